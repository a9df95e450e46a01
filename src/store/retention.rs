//! Deletes expired and discarded data, a batch at a time.

use std::time::Duration;

use super::{Connection, Result};
use crate::postgres::{Interval, query};

pub const BATCH: i64 = 500;

pub struct PrunedPage {
    /// The last seq examined, or `None` if no row was old enough.
    pub last_seq: Option<i64>,
    /// For how long the next row has been old enough, or `None` if it is not.
    pub next_overdue: Option<Duration>,
}

impl Connection {
    /// Prunes the expired deliveries and events of one batch of journal rows: those after the seq `after` that are
    /// older than `older_than`.
    pub async fn prune_journal(
        &mut self,
        after: i64,
        older_than: Duration,
        retain: Duration,
        retain_undelivered: Option<Duration>,
    ) -> Result<PrunedPage> {
        let sql = "SELECT *, outbox.next_overdue_ms(last_seq, $3) FROM outbox.prune_journal($1, $2, $3, $4, $5)";
        let statement = query(sql).bind(after).bind(BATCH as i32);
        let (last_seq, touched, overdue_ms): (Option<i64>, Vec<i64>, Option<i64>) = self
            .one(statement.bind(Interval(older_than)).bind(Interval(retain)).bind(retain_undelivered.map(Interval)))
            .await?;
        if !touched.is_empty() {
            self.notify_edited(&touched).await?;
        }
        Ok(PrunedPage { last_seq, next_overdue: overdue_ms.map(|ms| Duration::from_millis(ms.unsigned_abs())) })
    }

    /// Returns the history's size on disk and a sum of its newest events. Hardly any new rows leave both as they are.
    pub async fn history_mark(&mut self) -> Result<(i64, i64)> {
        let statement = query(
            "SELECT pg_relation_size('outbox.history') + pg_relation_size('outbox.history_bundles'),
                 coalesce((SELECT max(event) FROM outbox.history), 0)
                     + coalesce((SELECT max(lower(event_range)) FROM outbox.history_bundles), 0)",
        );
        self.one(statement).await
    }

    /// Returns how many successful deliveries the history holds, across all subscriptions.
    pub async fn delivered_rows(&mut self) -> Result<i64> {
        self.value(query("SELECT coalesce(sum(retained), 0)::bigint FROM outbox.progress")).await
    }

    /// Removes one batch of the oldest records of successful deliveries, at most `excess` of them. Returns the event after which
    /// the next batch may start, and how many were removed.
    pub async fn prune_delivered(&mut self, after_event: i64, excess: i64) -> Result<(i64, i32)> {
        self.one(query("SELECT * FROM outbox.prune_delivered($1, $2)").bind(after_event).bind(excess.min(BATCH) as i32))
            .await
    }

    /// Removes one batch of a discarded subscription's rows. Returns whether there may be more.
    pub async fn prune_discarded(&mut self) -> Result<bool> {
        self.value(query("SELECT outbox.prune_discarded($1)").bind(BATCH as i32)).await
    }

    /// Removes one batch each of expired changes, dampers, seen types, memos and tokens. Returns whether there may be more. A
    /// damper is kept for `retain` after its window ends, because events from that window can be routed until then.
    ///
    /// A change is kept until the one after it has expired too. A reader that is up to date therefore still finds the
    /// last change that it saw, which proves that it has missed none.
    pub async fn prune_auxiliary_tables(&mut self, retain: Duration) -> Result<bool> {
        let statement = query(
            "WITH news AS (
                 DELETE FROM outbox.changes WHERE seq < (
                     SELECT max(seq) FROM (SELECT seq, at FROM outbox.changes ORDER BY seq LIMIT $1 + 1) oldest
                     WHERE at < now() - interval '2 minutes'
                 ) RETURNING 1
             ), dampers AS (
                 DELETE FROM outbox.dampers WHERE ctid = ANY (ARRAY(
                     SELECT ctid FROM outbox.dampers WHERE expires_at < now() - $2 LIMIT $1
                 )) RETURNING 1
             ), types AS (
                 DELETE FROM outbox.seen_types WHERE ctid = ANY (ARRAY(
                     SELECT ctid FROM outbox.seen_types WHERE seen_at < now() - $2 - interval '1 minute' LIMIT $1
                 )) RETURNING 1
             ), consents AS (
                 DELETE FROM outbox.consents WHERE until < now() - $2
             ), keys AS (
                 DELETE FROM outbox.idempotency_keys WHERE created_at < now() - interval '1 day'
             ), totals AS (
                 DELETE FROM outbox.stale_totals t WHERE NOT EXISTS (SELECT FROM outbox.routes WHERE id = t.portal)
             ), tokens AS (
                 DELETE FROM outbox.customer_tokens WHERE hash = ANY (ARRAY(
                     SELECT hash FROM outbox.customer_tokens WHERE expires_at < now() - interval '1 day' LIMIT $1
                 )) RETURNING 1
             ), memos AS (
                 DELETE FROM outbox.memos WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.memos WHERE used_at < now() - $2 LIMIT $1))
                 RETURNING 1
             )
             SELECT greatest(
                 (SELECT count(*) FROM news), (SELECT count(*) FROM dampers), (SELECT count(*) FROM types), (SELECT count(*) FROM memos),
                 (SELECT count(*) FROM tokens)
             ) = $1",
        );
        self.value(statement.bind(BATCH).bind(Interval(retain))).await
    }

    /// Removes the subscriptions that were deleted more than `retain` ago and have nothing left to send.
    pub async fn forget_deleted(&mut self, retain: Duration) -> Result<()> {
        let forgettable = || {
            query(
                "SELECT id FROM outbox.subscriptions s JOIN outbox.routes r USING (id) JOIN outbox.progress p USING (id)
                 WHERE s.deleted_at < now() - $1 AND r.queued = p.finished AND p.failed = 0 AND r.behind IS NULL
                     AND s.deleted_at < coalesce((
                         SELECT created_at FROM outbox.events WHERE number = (SELECT min(event) FROM outbox.inbox)
                     ), 'infinity')",
            )
            .bind(Interval(retain))
        };
        if self.rows(forgettable()).await?.is_empty() {
            return Ok(());
        }
        let mut locked = self.lock_routing().await?;
        let ids: Vec<i64> = locked.column(forgettable()).await?;
        locked.discard(&ids).await?;
        locked.commit().await
    }
}
