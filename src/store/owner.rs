//! Which install a database belongs to.

use super::{Connection, Result};
use crate::postgres::query;

impl Connection {
    /// Takes the database if it has no owner, or if `adopt_from` names the owner. Returns the owner afterwards.
    pub async fn claim(&mut self, install: &str, adopt_from: Option<&str>) -> Result<String> {
        self.run(query("INSERT INTO outbox.owner (install) VALUES ($1) ON CONFLICT DO NOTHING").bind(install)).await?;
        // The new cluster lacks the resources until they are applied again. That is no deletion, so nothing is purged.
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
