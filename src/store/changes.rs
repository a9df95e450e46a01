//! The feed through which dispatchers hear of new deliveries and edited subscriptions.

use sqlx::{FromRow, query};
use uuid::Uuid;

use super::{Connection, Result, Turn};

#[derive(FromRow)]
pub struct Change {
    pub seq: i64,
    pub origin: Option<Uuid>,
    pub queued: Vec<i64>,
    pub edited: Vec<i64>,
}

impl Connection {
    pub async fn last_change(&mut self) -> Result<i64> {
        self.value(query("SELECT coalesce(max(seq), 0) FROM outbox.changes")).await
    }

    pub async fn changes_after(&mut self, seq: i64) -> Result<Vec<Change>> {
        self.all(query("SELECT seq, origin, queued, edited FROM outbox.changes_after($1)").bind(seq)).await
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
