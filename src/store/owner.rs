//! Records which install of outboxd owns the database.

use super::{Connection, Database, Result};
use crate::postgres::{Client, query};

impl Database {
    /// Takes the lock that keeps two runs of `outboxd dev` from undoing each other's work. It lasts as long as the returned
    /// connection. Returns None if another has it.
    ///
    /// The lock belongs to a transaction that stays open, because a pooler would keep a session's lock after the client has gone.
    pub async fn lock_for_dev(&self) -> Result<Option<Client>> {
        let mut client = self.connect_directly().await?;
        client.script("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        let taken =
            client.rows(&query("SELECT WHERE pg_try_advisory_xact_lock(hashtextextended('outboxd dev', 0))")).await?;
        // Coming last, this also ends the snapshot of the query above, which would hold vacuum back.
        client.script("SET LOCAL idle_in_transaction_session_timeout = 0").await?;
        Ok((!taken.is_empty()).then_some(client))
    }
}

impl Connection {
    /// Makes `install` the owner if the database has none, or if `adopt_from` names the current owner. Returns the
    /// install that owns the database afterwards.
    pub async fn claim(&mut self, install: &str, adopt_from: Option<&str>) -> Result<String> {
        self.run(query("INSERT INTO outbox.owner (install) VALUES ($1) ON CONFLICT DO NOTHING").bind(install)).await?;
        // The adopting cluster does not have the resources until they are applied again, so the operator would treat
        // them as deleted. Every subscription's deletion policy is therefore set to `Hold`, so that nothing is purged.
        let adopt = query(
            "WITH adopted AS (UPDATE outbox.owner SET install = $1 WHERE install = $2 AND install <> $1 RETURNING true)
             UPDATE outbox.subscriptions SET deletion_policy = 'Hold' WHERE deleted_at IS NULL AND EXISTS (SELECT FROM adopted)",
        );
        self.run(adopt.bind(install).bind(adopt_from)).await?;
        self.value(query("SELECT install FROM outbox.owner")).await
    }

    pub async fn owner(&mut self) -> Result<Option<String>> {
        self.value(query("SELECT (SELECT install FROM outbox.owner)")).await
    }
}
