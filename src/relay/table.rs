//! The interface that each database engine implements, and a wrapper that adds timeouts and reconnects after a failure.

use std::{collections::HashSet, time::Duration};

use anyhow::{anyhow, ensure};

use super::{
    layout::{Columns, Layout},
    row::Row,
};
use crate::ingest::cloudevents::MAX_DATA;

/// The client-side limit on one operation, for a server that does not answer at all. It is longer than
/// `STATEMENT_TIMEOUT_SECONDS`, so that the server's own timeout normally expires first.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(30);
/// The server-side timeout: of a statement in PostgreSQL, and of a wait for a lock in MySQL.
pub const STATEMENT_TIMEOUT_SECONDS: u32 = 25;
/// A batch takes no further row once its rows hold this many bytes.
pub const BATCH_BYTES: usize = 2 << 20;
/// The length at which queries truncate a value. It is one more than an event's data may have, so an oversized value is
/// still recognized as such without being read in full.
pub const VALUE_READ_LIMIT: usize = MAX_DATA + 1;

/// A connection to one engine, and the SQL for one table there.
pub trait Driver: Sized {
    type Options;

    /// Connects, and fails unless the outbox table and the rejected table match the layout. Also returns warnings for
    /// the caller to log.
    async fn open(options: &Self::Options, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)>;

    /// Reads the first rows in publishing order: at most `max_rows`, and about `BATCH_BYTES` at most.
    async fn read(&mut self, max_rows: usize) -> anyhow::Result<Vec<Row>>;

    /// Deletes those of `rows` that have not changed since they were read, and returns how many it deleted. Matching by
    /// id alone would be unsafe, because an updated or new row that has not been published may have the same id.
    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64>;

    /// Like `delete`, but also copies the row and `reason` to the rejected table in the same transaction.
    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64>;

    /// Cancels a statement that is still running, before the connection is dropped. An engine needs this only if its
    /// server-side timeout does not cover every kind of wait.
    async fn abandon(&self) {}
}

/// An outbox table in any engine. It connects on first use, and again after each failure.
pub struct Table<D: Driver> {
    layout: Layout,
    options: D::Options,
    driver: Option<D>,
    /// The warnings that have been logged, so that reconnecting does not repeat them.
    logged_warnings: HashSet<String>,
    has_been_read: bool,
}

impl<D: Driver> Table<D> {
    pub fn new(layout: Layout, options: D::Options) -> Self {
        Self { layout, options, driver: None, logged_warnings: HashSet::new(), has_been_read: false }
    }

    pub fn columns(&self) -> Columns {
        self.layout.columns
    }

    /// Runs `operation` within `OPERATION_TIMEOUT`, connecting first if necessary. After any failure the connection is
    /// dropped, which also rolls back an open transaction.
    async fn with_driver<T>(&mut self, operation: impl AsyncFnOnce(&mut D) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let attempt = async {
            let driver = match &mut self.driver {
                Some(driver) => driver,
                closed => {
                    let (driver, warnings) = D::open(&self.options, &self.layout).await?;
                    let new_warnings =
                        warnings.into_iter().filter(|warning| self.logged_warnings.insert(warning.clone()));
                    new_warnings.for_each(|warning| tracing::warn!("{warning}"));
                    closed.insert(driver)
                }
            };
            operation(driver).await
        };
        let result = tokio::time::timeout(OPERATION_TIMEOUT, attempt)
            .await
            .unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        if let Some(driver) = self.driver.take_if(|_| result.is_err()) {
            driver.abandon().await;
        }
        result.map_err(|error| anyhow!("the application's database: {error}"))
    }

    pub async fn read(&mut self, max_rows: usize) -> anyhow::Result<Vec<Row>> {
        let rows = self.with_driver(async |driver| driver.read(max_rows).await).await?;
        // Debezium reads the database's log and not the table, so many of its users never delete rows that were sent.
        if !std::mem::replace(&mut self.has_been_read, true) && self.columns() == Columns::Debezium && !rows.is_empty()
        {
            tracing::warn!("the table holds rows already, and all are published, also any that Debezium has sent");
        }
        Ok(rows)
    }

    pub async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<()> {
        ensure_some_deleted(self.with_driver(async |driver| driver.delete(rows).await).await?)
    }

    pub async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        ensure_some_deleted(self.with_driver(async |driver| driver.set_aside(row, reason).await).await?)
    }
}

/// Fails if no row was deleted, which makes the relay back off. Otherwise, if a trigger or a row security policy
/// prevents deletion, the relay would publish the same rows in a tight loop.
fn ensure_some_deleted(deleted: u64) -> anyhow::Result<()> {
    ensure!(
        deleted > 0,
        "deleting rows deleted none; unless another relay was quicker or they were updated, look for a trigger or a row policy"
    );
    Ok(())
}
