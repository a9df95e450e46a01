//! The facts that a subscription's status and metrics are made from.

use std::collections::BTreeMap;

use jiff_sqlx::Timestamp as SqlTime;
use sqlx::{FromRow, query};

use super::{Connection, Lenient, Result, queue::LaneHealth};
use crate::resources::Failure;

#[derive(Clone, Default, FromRow)]
pub struct Standing {
    pub id: i64,
    pub uid: String,
    pub generation: i64,
    pub is_deleted: bool,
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
    pub oldest: Option<SqlTime>,
    pub last_delivery_at: Option<SqlTime>,
    pub last_failure: Lenient<Option<Failure>>,
    pub last_filter_error: Lenient<Option<Failure>>,
    pub lanes: Lenient<BTreeMap<String, LaneHealth>>,
}

impl Connection {
    pub async fn standings(&mut self, ids: &[i64]) -> Result<Vec<Standing>> {
        let statement = query(
            "SELECT id, s.uid, s.generation, s.deleted_at IS NOT NULL AS is_deleted, s.suspend, s.problem, p.obstacle,
                 p.suspension, p.suspensions, p.delivered, r.queued - p.finished AS pending, p.failed, p.expired, r.dampened,
                 r.filter_errors, b.retrying, b.oldest, p.last_delivery_at, p.last_failure, r.last_filter_error, p.lanes
             FROM outbox.routes r JOIN outbox.progress p USING (id) JOIN outbox.subscriptions s USING (id),
                 outbox.backlog(id, r.queued - p.finished) b
             WHERE id = ANY ($1)",
        );
        self.all(statement.bind(ids)).await
    }
}
