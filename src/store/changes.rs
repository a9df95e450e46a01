//! The feed through which dispatchers hear of new deliveries and edited subscriptions.

use uuid::Uuid;

use super::{Connection, Result, Turn};
use crate::postgres::{from_row, query};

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

    /// None if some of them have been pruned, so that the caller must read everything again.
    pub async fn changes_after(&mut self, seq: i64) -> Result<Option<Vec<Change>>> {
        let statement = query(
            "SELECT seq, origin, queued, edited FROM outbox.changes_after($1)
             UNION ALL SELECT 0, NULL, '{}', '{}' WHERE outbox.has_missed_changes($1)",
        );
        let changes: Vec<Change> = self.all(statement.bind(seq)).await?;
        Ok(Some(changes).filter(|changes| changes.iter().all(|change| change.seq > 0)))
    }

    /// Has the subscriptions' rows read again, in a turn of its own.
    pub async fn tell_edited(&mut self, subscriptions: &[i64]) -> Result<()> {
        let mut turn = self.take_turn().await?;
        turn.mark_edited(subscriptions).await?;
        turn.commit().await
    }
}

impl Turn<'_> {
    pub async fn mark_edited(&mut self, subscriptions: &[i64]) -> Result<()> {
        self.run(query("INSERT INTO outbox.changes (edited) VALUES ($1)").bind(subscriptions)).await
    }
}
