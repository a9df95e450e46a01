//! Reads the counters and state from which a subscription's status and metrics are computed.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{Connection, Lenient, Result, queue::LaneHealth};
use crate::{
    postgres::{from_row, query},
    resources::Failure,
};

#[derive(Clone, Default)]
pub struct SubscriptionStats {
    pub id: i64,
    pub uid: String,
    pub generation: i64,
    pub is_deleted: bool,
    /// Whether the resource is deleted and its deletion policy is not `Drain`.
    pub is_held: bool,
    pub suspend: bool,
    pub problem: Option<String>,
    pub obstacle: Option<String>,
    pub suspension: Option<String>,
    pub suspensions: i32,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub expired: i64,
    pub dampened: i64,
    pub filter_errors: i64,
    pub retrying: bool,
    pub oldest: Option<Timestamp>,
    pub last_delivery_at: Option<Timestamp>,
    pub last_failure: Lenient<Option<Failure>>,
    pub last_filter_error: Lenient<Option<Failure>>,
    pub lanes: Lenient<BTreeMap<String, LaneHealth>>,
}

from_row!(SubscriptionStats {
    id,
    uid,
    generation,
    is_deleted,
    is_held,
    suspend,
    problem,
    obstacle,
    suspension,
    suspensions,
    delivered,
    pending,
    failed,
    expired,
    dampened,
    filter_errors,
    retrying,
    oldest,
    last_delivery_at,
    last_failure,
    last_filter_error,
    lanes,
});

impl Connection {
    pub async fn subscription_stats(&mut self, ids: &[i64]) -> Result<Vec<SubscriptionStats>> {
        let statement = query(
            "SELECT r.id, s.uid, s.generation, s.deleted_at IS NOT NULL AS is_deleted, s.suspend, s.problem, p.obstacle,
                 s.deleted_at IS NOT NULL AND s.deletion_policy <> 'Drain' AS is_held,
                 p.suspension, p.suspensions, p.delivered, r.queued - p.finished AS pending, p.failed, p.expired, r.dampened,
                 r.filter_errors, b.retrying, b.oldest, p.last_delivery_at, p.last_failure, r.last_filter_error, p.lanes
             FROM outbox.read_counters($1) c, LATERAL (SELECT (c.route).*) r, LATERAL (SELECT (c.progress).*) p,
                 outbox.subscriptions s, outbox.backlog(r.id, r.queued - p.finished) b
             WHERE s.id = r.id AND s.id = ANY ($1)",
        );
        self.all(statement.bind(ids)).await
    }
}
