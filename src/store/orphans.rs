//! Undelivered deliveries whose lane is no longer part of their subscription.

use super::{Connection, Result, Turn};
use crate::postgres::{from_row, query};

pub struct Stray {
    pub id: i64,
    pub event: i64,
    pub lane: String,
}

from_row!(Stray { id, event, lane });

impl Connection {
    /// The first after an id that are in none of `lanes`. Failed ones are looked for only if `with_failed`.
    pub async fn strays(
        &mut self,
        subscription: i64,
        lanes: &[String],
        with_failed: bool,
        after: i64,
        most: usize,
    ) -> Result<Vec<Stray>> {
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

    /// Drops what is known of the health of every lane but these.
    pub async fn keep_lanes(&mut self, subscription: i64, lanes: &[String]) -> Result<()> {
        let statement = query(
            "UPDATE outbox.progress SET lanes = lanes - ARRAY(SELECT jsonb_object_keys(lanes) EXCEPT SELECT unnest($2))
             WHERE id = $1 AND lanes - $2::text[] <> '{}'",
        );
        self.run(statement.bind(subscription).bind(lanes)).await
    }
}

impl Turn<'_> {
    /// Returns whether anything changed.
    pub async fn reroute(&mut self, subscription: i64, stray: &Stray, lanes: &[String]) -> Result<bool> {
        self.value(
            query("SELECT outbox.reroute($1, $2, $3, $4)")
                .bind(subscription)
                .bind(stray.id)
                .bind(&stray.lane)
                .bind(lanes),
        )
        .await
    }
}
