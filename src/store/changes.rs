//! Reads and writes `outbox.changes`, the feed that tells dispatchers of new deliveries and edited subscriptions.

use uuid::Uuid;

use super::{Connection, Result, RoutingLock};
use crate::postgres::{from_row, query};

/// The `origin` of a change after which the same subscriptions can expect more deliveries at once, because a backlog is being
/// routed to them.
pub const FROM_BACKLOG: Uuid = Uuid::nil();

/// One row of the feed. `queued` has the ids of subscriptions with new deliveries or counts, and `edited` has the ids
/// of those that must be reloaded. `origin` is the dispatcher that wrote the row, if it is recorded.
pub struct Change {
    pub seq: i64,
    pub origin: Option<Uuid>,
    pub queued: Vec<i64>,
    pub edited: Vec<i64>,
}

from_row!(Change { seq, origin, queued, edited });

impl Connection {
    pub async fn last_change(&mut self) -> Result<i64> {
        self.value(query("SELECT coalesce(max(seq), 0) FROM outbox.changes")).await
    }

    /// Returns the changes after `seq`, or `None` if some may have been pruned. The caller must then reload everything.
    pub async fn changes_after(&mut self, seq: i64) -> Result<Option<Vec<Change>>> {
        let statement = query(
            "SELECT seq, origin, queued, edited FROM outbox.changes_after($1)
             UNION ALL SELECT 0, NULL, '{}', '{}' WHERE outbox.has_missed_changes($1)",
        );
        let changes: Vec<Change> = self.all(statement.bind(seq)).await?;
        Ok(Some(changes).filter(|changes| changes.iter().all(|change| change.seq > 0)))
    }

    /// Tells the dispatchers to reload these subscriptions. It takes the routing lock in a transaction of its own.
    pub async fn notify_edited(&mut self, subscriptions: &[i64]) -> Result<()> {
        let mut locked = self.lock_routing().await?;
        locked.mark_edited(subscriptions).await?;
        locked.commit().await
    }
}

impl RoutingLock<'_> {
    /// Tells the dispatchers to reload these subscriptions once this transaction commits.
    pub async fn mark_edited(&mut self, subscriptions: &[i64]) -> Result<()> {
        let statement = query("INSERT INTO outbox.changes (edited) SELECT $1 FROM outbox.wake_endpoints($1)");
        self.run(statement.bind(subscriptions)).await
    }
}
