//! Inspects, requeues and purges deliveries at a user's request.

use super::{Connection, Result};
use crate::{
    postgres::{Json, query},
    records::{AttemptRecord, Delivery, DeliveryStatus},
};

const PURGE_BATCH: i32 = 2000;

impl Connection {
    pub async fn attempts(&mut self, delivery: &Delivery) -> Result<Vec<AttemptRecord>> {
        let statement = query(
            "SELECT to_jsonb(attempt) FROM (
                 SELECT started_at, duration_ms, status_code, error, reply FROM outbox.setbacks WHERE delivery = $2
                 UNION ALL
                 SELECT started_at, duration_ms, status_code, NULL, reply FROM outbox.history WHERE subscription = $1 AND id = $2 AND NOT failed
                 ORDER BY started_at DESC LIMIT 1000
             ) attempt ORDER BY started_at",
        );
        let rows: Vec<Json<_>> = self.column(statement.bind(delivery.subscription_id).bind(delivery.id)).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    /// Returns the id of the earlier delivery that this pending one is waiting for because of `orderBy`, if any.
    pub async fn ahead_in_line(&mut self, delivery: &Delivery) -> Result<Option<i64>> {
        let statement = query(
            "SELECT first.id FROM outbox.queue q, LATERAL (
                 SELECT id FROM outbox.queue earlier
                 WHERE earlier.subscription = q.subscription AND earlier.lane = q.lane AND earlier.order_key BETWEEN q.order_key AND q.order_key
                     AND outbox.holds_back(earlier)
                 ORDER BY earlier.order_key, earlier.id LIMIT 1
             ) first WHERE q.subscription = $1 AND q.lane = $2 AND q.id = $3 AND first.id < q.id",
        );
        let lane = delivery.channel.as_deref().unwrap_or_default();
        Ok(self.column(statement.bind(delivery.subscription_id).bind(lane).bind(delivery.id)).await?.pop())
    }

    /// Requeues those of `ids` that are failed and belong to one of the subscriptions, and returns how many.
    pub async fn requeue(&mut self, subscriptions: &[i64], ids: &[i64]) -> Result<i64> {
        let owners = query(
            "SELECT id FROM outbox.progress p WHERE id = ANY ($1) AND failed > 0
                 AND EXISTS (SELECT FROM outbox.history WHERE subscription = p.id AND id = ANY ($2) AND failed)",
        );
        let owners: Vec<i64> = self.column(owners.bind(subscriptions).bind(ids)).await?;
        let mut locked = self.lock_routing().await?;
        let statement = query("SELECT coalesce(sum(outbox.requeue(owner, $2)), 0)::bigint FROM unnest($1) AS owner");
        let requeued = locked.value(statement.bind(&owners).bind(ids)).await?;
        locked.mark_edited(&owners).await?;
        locked.commit().await.map(|()| requeued)
    }

    /// Requeues all of a subscription's failed deliveries, and returns how many there were.
    pub async fn requeue_failed(&mut self, subscription: i64) -> Result<i64> {
        let (mut after, mut requeued) = (0_i64, 0);
        loop {
            let page = query(
                "SELECT id FROM outbox.history WHERE subscription = $1 AND failed AND id > $2 ORDER BY id LIMIT 1000",
            );
            let ids: Vec<i64> = self.column(page.bind(subscription).bind(after)).await?;
            let Some(last) = ids.last() else { return Ok(requeued) };
            after = *last;
            requeued += self.requeue(&[subscription], &ids).await?;
        }
    }

    /// Removes the subscription's existing deliveries that have one of `statuses`, and returns how many. Deliveries
    /// queued during the purge are kept. If `statuses` includes `Pending`, and the subscription is deleted and has no
    /// pending or failed deliveries left, the subscription itself is removed too.
    pub async fn purge(&mut self, subscription: i64, statuses: &[DeliveryStatus]) -> Result<i64> {
        let last_id: i64 = self.value(query("SELECT last_value FROM outbox.queue_id_seq")).await?;
        let mut purged = 0;
        for status in statuses {
            let mut removed = PURGE_BATCH;
            while removed == PURGE_BATCH {
                let mut locked = self.lock_routing().await?;
                let statement = query("SELECT outbox.purge($1, $2, $3, $4)").bind(subscription).bind(status.as_str());
                removed = locked.value(statement.bind(last_id).bind(PURGE_BATCH)).await?;
                locked.mark_edited(&[subscription]).await?;
                locked.commit().await?;
                purged += i64::from(removed);
            }
        }
        let mut locked = self.lock_routing().await?;
        let is_spent = query(
            "SELECT id FROM outbox.subscriptions s JOIN outbox.routes r USING (id) JOIN outbox.progress p USING (id)
             WHERE id = $1 AND $2 AND s.deleted_at IS NOT NULL AND r.queued = p.finished AND p.failed = 0",
        );
        let spent: Vec<i64> =
            locked.column(is_spent.bind(subscription).bind(statuses.contains(&DeliveryStatus::Pending))).await?;
        if !spent.is_empty() {
            locked.discard(&spent).await?;
        }
        locked.commit().await.map(|()| purged)
    }
}
