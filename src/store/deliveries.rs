//! Inspects, cancels, requeues and purges deliveries at a user's request.
//!
//! What counts, requeues or purges all deliveries of a subscription does so for all endpoints if it is a portal.

use jiff::Timestamp;

use super::{Connection, Result, portals::Having};
use crate::{
    postgres::{Json, query},
    records::{AttemptRecord, Delivery, DeliveryStatus},
};

const PURGE_BATCH: i32 = 2000;

/// The time by which a finished delivery must have finished to be purged. One that has failed since the bound was pending
/// then, so it belongs to the purge only if that also takes the pending ones.
fn finished_by(statuses: &[DeliveryStatus], bound: Timestamp) -> Timestamp {
    if statuses.contains(&DeliveryStatus::Pending) { Timestamp::MAX } else { bound }
}

impl Connection {
    /// Returns a delivery's most recent 1000 attempts, oldest first.
    pub async fn attempts(&mut self, delivery: &Delivery) -> Result<Vec<AttemptRecord>> {
        let statement = query(
            "SELECT to_jsonb(attempt) FROM (
                 SELECT started_at, duration_ms, status_code, error, reply FROM outbox.setbacks WHERE delivery = $2
                 UNION ALL
                 SELECT started_at, duration_ms, status_code, NULL, reply FROM outbox.find_finished($1, $2) WHERE NOT failed
                 ORDER BY started_at DESC LIMIT 1000
             ) attempt ORDER BY started_at",
        );
        let rows: Vec<Json<_>> = self.column(statement.bind(delivery.subscription_id).bind(delivery.id)).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    /// Returns the id of the earlier delivery that this pending one is waiting for because of `orderBy`, if any.
    pub async fn blocking_delivery(&mut self, delivery: &Delivery) -> Result<Option<i64>> {
        // The equal keys are compared as a range, so that only the index `queue_order` can provide the order.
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

    /// Ends a pending delivery as failed, with `why` as its error. Returns false if it is no longer pending.
    pub async fn cancel(&mut self, delivery: &Delivery, why: &str) -> Result<bool> {
        let (lane, why) = (delivery.channel.as_deref().unwrap_or_default(), self.charset().escape(why));
        let mut locked = self.lock_routing().await?;
        let statement = query("SELECT outbox.give_up($1, $2, $3, $4)").bind(delivery.subscription_id).bind(lane);
        let was_pending = locked.value(statement.bind(delivery.id).bind(why)).await?;
        // The lane drops what it has loaded, and finds the next delivery with the same order key.
        locked.mark_edited(&[delivery.subscription_id]).await?;
        locked.commit().await.map(|()| was_pending)
    }

    /// Returns those of `ids` that had failed by `bound`, each after the id of its subscription, which is one of
    /// `subscriptions`, and the id of that one's resource.
    pub async fn failed_of(
        &mut self,
        subscriptions: &[i64],
        ids: &[i64],
        bound: Timestamp,
    ) -> Result<Vec<(i64, i64, i64)>> {
        let statement = query(
            "SELECT p.id, coalesce(p.portal, p.id), h.id FROM outbox.progress p, LATERAL (
                 SELECT id FROM outbox.history WHERE subscription = p.id AND id = ANY ($2) AND failed AND finished_at <= $3 OFFSET 0
             ) h WHERE p.id = ANY ($1) AND p.failed > 0 ORDER BY p.id",
        );
        self.all(statement.bind(subscriptions).bind(ids).bind(bound)).await
    }

    /// Returns how many of a subscription's pending deliveries may be sent now, and how many wait for their `deliver_after`.
    pub async fn count_due_and_scheduled(&mut self, subscription: i64) -> Result<(i64, i64)> {
        let statement = query(
            "SELECT count(*) FILTER (WHERE since <= now()), count(*) FILTER (WHERE since > now())
             FROM outbox.pending WHERE subscription = ANY ($1)",
        );
        let ids = self.with_endpoints(subscription, Having::Pending).await?;
        self.one(statement.bind(ids)).await
    }

    /// Returns how many deliveries `purge` would remove. For `Failed` alone, that is also how many `requeue_failed` takes.
    pub async fn count_by(&mut self, subscription: i64, statuses: &[DeliveryStatus], bound: Timestamp) -> Result<i64> {
        let statement = query(
            "SELECT (SELECT count(*) FROM outbox.pending WHERE $2 AND subscription = ANY ($1) AND created_at <= $5)
                 + (SELECT count(*) FROM outbox.history WHERE $3 AND subscription = ANY ($1) AND failed AND created_at <= $5 AND finished_at <= $6)
                 + (SELECT count(*) FROM outbox.history WHERE $4 AND subscription = ANY ($1) AND NOT failed AND finished_at <= $6)
                 + (SELECT coalesce(sum(count), 0) FROM outbox.history_bundles WHERE $4 AND subscription = ANY ($1) AND finished_at <= $6)",
        );
        let [pending, failed, delivered] = [DeliveryStatus::Pending, DeliveryStatus::Failed, DeliveryStatus::Delivered]
            .map(|it| statuses.contains(&it));
        let ids = self.with_endpoints(subscription, Having::Deliveries).await?;
        let statement = statement.bind(ids).bind(pending).bind(failed).bind(delivered);
        self.value(statement.bind(bound).bind(finished_by(statuses, bound))).await
    }

    /// Requeues those of a subscription's deliveries `ids` that are failed, and returns how many.
    pub async fn requeue(&mut self, subscription: i64, ids: &[i64]) -> Result<i64> {
        let mut locked = self.lock_routing().await?;
        let requeued = locked.value(query("SELECT outbox.requeue($1, $2)").bind(subscription).bind(ids)).await?;
        // This makes the lanes read their queues from the start, where the requeued rows are.
        locked.mark_edited(&[subscription]).await?;
        locked.commit().await.map(|()| requeued)
    }

    /// Requeues all of a subscription's deliveries that had failed by `bound`, and returns how many there were.
    pub async fn requeue_failed(&mut self, subscription: i64, bound: Timestamp) -> Result<i64> {
        let mut requeued = 0;
        for id in self.with_endpoints(subscription, Having::Failed).await? {
            requeued += self.requeue_failed_of_one(id, bound).await?;
        }
        Ok(requeued)
    }

    async fn requeue_failed_of_one(&mut self, subscription: i64, bound: Timestamp) -> Result<i64> {
        let (mut after, mut requeued) = (0_i64, 0);
        loop {
            let page = query(
                "SELECT id FROM outbox.history WHERE subscription = $1 AND failed AND id > $2 AND finished_at <= $3
                 ORDER BY id LIMIT 1000",
            );
            let ids: Vec<i64> = self.column(page.bind(subscription).bind(after).bind(bound)).await?;
            let Some(last) = ids.last() else { return Ok(requeued) };
            after = *last;
            requeued += self.requeue(subscription, &ids).await?;
        }
    }

    /// Removes the subscription's deliveries that had one of `statuses` at `bound`, and returns how many. If `statuses`
    /// includes `Pending`, and the subscription is deleted and has no pending or failed deliveries left, the subscription
    /// itself is removed too, and with a portal its customers.
    pub async fn purge(&mut self, subscription: i64, statuses: &[DeliveryStatus], bound: Timestamp) -> Result<i64> {
        let last_id: i64 = self.value(query("SELECT last_value FROM outbox.queue_id_seq")).await?;
        let mut purged = 0;
        let ids = self
            .with_endpoints(
                subscription,
                if statuses.contains(&DeliveryStatus::Delivered) { Having::Deliveries } else { Having::Backlog },
            )
            .await?;
        for (subscription, status) in
            ids.into_iter().flat_map(|id| statuses.iter().map(move |status| (id, status))).collect::<Vec<_>>()
        {
            let mut removed = PURGE_BATCH;
            while removed == PURGE_BATCH {
                let mut locked = self.lock_routing().await?;
                let statement =
                    query("SELECT outbox.purge($1, $2, $3, $4, $5, $6)").bind(subscription).bind(status.as_str());
                let statement = statement.bind(last_id).bind(PURGE_BATCH);
                removed = locked.value(statement.bind(bound).bind(finished_by(statuses, bound))).await?;
                locked.mark_edited(&[subscription]).await?;
                locked.commit().await?;
                purged += i64::from(removed);
            }
        }
        let find_removable = || {
            let statement = query(
                "SELECT id FROM outbox.subscriptions s JOIN outbox.routes r USING (id) JOIN outbox.progress p USING (id)
                 WHERE id = $1 AND $2 AND s.deleted_at IS NOT NULL AND r.queued = p.finished AND p.failed = 0",
            );
            statement.bind(subscription).bind(statuses.contains(&DeliveryStatus::Pending))
        };
        if self.rows(find_removable()).await?.is_empty()
            || !self.endpoints_having(subscription, Having::Backlog).await?.is_empty()
        {
            return Ok(purged);
        }
        self.remove_all_customers(subscription).await?;
        let mut locked = self.lock_routing().await?;
        let removable: Vec<i64> = locked.column(find_removable()).await?;
        if !removable.is_empty() {
            locked.discard(&removable).await?;
        }
        locked.commit().await.map(|()| purged)
    }
}
