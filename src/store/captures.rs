//! Looks after the list of captured tables, which applications change through SQL alone.

use super::{Connection, Result};
use crate::postgres::query;

impl Connection {
    /// Forgets the captures of tables that have been dropped, and returns the problems of the others: each is a namespace,
    /// a table and a message.
    pub async fn check_captures(&mut self) -> Result<Vec<(String, String, String)>> {
        self.all(query(
            "WITH dropped AS (
                 DELETE FROM outbox.captured_tables WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = relation)
             )
             SELECT namespace, outbox.as_unicode(relation::text), outbox.as_unicode(problem) FROM outbox.captures
             WHERE problem IS NOT NULL",
        ))
        .await
    }
}
