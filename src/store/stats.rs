//! Reads the counters and state from which a subscription's status and metrics are computed.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{Connection, Lenient, Result, portals::Totals, queue::LaneHealth};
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
    /// Whether the resource's spec suspends the subscription.
    pub suspend: bool,
    /// Whether it is an endpoint that its customer has paused.
    pub is_paused: bool,
    /// The reason that nothing can be sent, as found by the operator.
    pub problem: Option<String>,
    /// The reason that nothing can be sent, as found by the dispatcher.
    pub obstacle: Option<String>,
    /// The reason that the dispatcher suspended the subscription. It is set until a user resumes it.
    pub suspension: Option<String>,
    pub suspensions: i32,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub expired: i64,
    pub dampened: i64,
    pub filter_errors: i64,
    pub retrying: bool,
    /// The time since which the oldest pending delivery has been waiting.
    pub oldest: Option<Timestamp>,
    /// The time since which the oldest event that has not been matched against the filter has been waiting. It is known
    /// only for a subscription that is catching up, or while the router is far behind.
    pub unmatched_since: Option<Timestamp>,
    pub last_delivery_at: Option<Timestamp>,
    pub last_failure: Lenient<Option<Failure>>,
    pub last_filter_error: Lenient<Option<Failure>>,
    /// The values are boxed because a map takes the room for eleven, and most subscriptions have one lane.
    pub lanes: Lenient<BTreeMap<String, Box<LaneHealth>>>,
    /// Set for a portal, whose counts above are then these totals.
    pub totals: Lenient<Option<Totals>>,
}

impl SubscriptionStats {
    fn with_totals(self) -> Self {
        let Some(Totals { delivered, pending, failed, expired, oldest, last_delivery_at, .. }) = self.totals.0 else {
            return self;
        };
        Self { delivered, pending, failed, expired, oldest, last_delivery_at, ..self }
    }
}

from_row!(SubscriptionStats {
    id,
    uid,
    generation,
    is_deleted,
    is_held,
    suspend,
    is_paused,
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
    unmatched_since,
    last_delivery_at,
    last_failure,
    last_filter_error,
    lanes,
    totals,
});

impl Connection {
    pub async fn subscription_stats(&mut self, ids: &[i64]) -> Result<Vec<SubscriptionStats>> {
        let statement = query(
            "SELECT r.id, s.uid, s.generation, s.deleted_at IS NOT NULL AS is_deleted, s.problem, p.obstacle,
                 coalesce(portal.suspend, s.suspend) AS suspend, p.portal IS NOT NULL AND s.suspend AS is_paused,
                 CASE WHEN r.kind = 'WebhookPortal' THEN coalesce(p.totals, '{}') END AS totals,
                 coalesce(s.deleted_at, portal.deleted_at) IS NOT NULL AND s.deletion_policy <> 'Drain' AS is_held,
                 p.suspension, p.suspensions, p.delivered, r.queued - p.finished AS pending, p.failed, p.expired, r.dampened,
                 r.filter_errors, b.retrying, p.last_delivery_at, p.last_failure, r.last_filter_error, p.lanes,
                 CASE WHEN b.oldest IS NOT NULL THEN greatest(b.oldest, r.backfilled_at) END AS oldest,
                 outbox.unmatched_since(c.route, (SELECT outbox.long_unrouted())) AS unmatched_since
             FROM outbox.read_counters($1) c, LATERAL (SELECT (c.route).*) r, LATERAL (SELECT (c.progress).*) p
                 LEFT JOIN LATERAL (SELECT * FROM outbox.subscriptions WHERE id = p.portal LIMIT 1) portal ON true,
                 outbox.subscriptions s, outbox.backlog(r.id, r.queued - p.finished) b
             WHERE s.id = r.id AND s.id = ANY ($1)",
        );
        Ok(self.all(statement.bind(ids)).await?.into_iter().map(SubscriptionStats::with_totals).collect())
    }

    /// Returns the subscriptions that have an `unmatched_since`.
    pub async fn lagging_subscriptions(&mut self) -> Result<Vec<i64>> {
        let statement = query(
            "SELECT id FROM outbox.routes r, outbox.long_unrouted() AS unrouted
             WHERE kind <> 'CustomerEndpoint' AND (behind IS NOT NULL OR unrouted IS NOT NULL) AND outbox.unmatched_since(r, unrouted) IS NOT NULL",
        );
        self.column(statement).await
    }
}
