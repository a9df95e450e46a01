//! Finds and reroutes orphaned deliveries: pending or failed ones whose lane is no longer part of their subscription.

use super::{Connection, Result, RoutingLock};
use crate::postgres::{from_row, query};

pub struct OrphanedDelivery {
    pub id: i64,
    pub event: i64,
    pub lane: String,
}

from_row!(OrphanedDelivery { id, event, lane });

impl Connection {
    /// Returns the first `most` undelivered deliveries after the id `after` whose lane is not in `lanes`. Failed
    /// deliveries are included only if `with_failed` is set.
    pub async fn orphans(
        &mut self,
        subscription: i64,
        lanes: &[String],
        with_failed: bool,
        after: i64,
        most: usize,
    ) -> Result<Vec<OrphanedDelivery>> {
        let statement = query(
            "SELECT pending.* FROM outbox.busy_lanes($1) AS busy, LATERAL (
                 SELECT id, event, lane FROM outbox.queue WHERE subscription = $1 AND lane = busy AND id > $4 ORDER BY id LIMIT $5
             ) pending WHERE busy <> ALL ($2)
             UNION ALL (
                 SELECT id, event, lane FROM outbox.history
                 WHERE $3 AND subscription = $1 AND failed AND id > $4 AND lane <> ALL ($2) ORDER BY id LIMIT $5
             )
             ORDER BY id LIMIT $5",
        );
        self.all(statement.bind(subscription).bind(lanes).bind(with_failed).bind(after).bind(most as i64)).await
    }

    /// Removes the stored health of every lane that is not in `lanes`.
    pub async fn keep_lanes(&mut self, subscription: i64, lanes: &[String]) -> Result<()> {
        let statement = query(
            "UPDATE outbox.progress SET lanes = lanes - ARRAY(SELECT jsonb_object_keys(lanes) EXCEPT SELECT unnest($2))
             WHERE id = $1 AND lanes - $2::text[] <> '{}'",
        );
        self.run(statement.bind(subscription).bind(lanes)).await
    }
}

impl RoutingLock<'_> {
    /// Moves an orphaned delivery into those of `lanes` that do not have its event yet, or fails it if `lanes` is
    /// empty. Returns whether anything changed.
    pub async fn reroute(&mut self, subscription: i64, orphan: &OrphanedDelivery, lanes: &[String]) -> Result<bool> {
        self.value(
            query("SELECT outbox.reroute($1, $2, $3, $4)")
                .bind(subscription)
                .bind(orphan.id)
                .bind(&orphan.lane)
                .bind(lanes),
        )
        .await
    }
}
