//! An outbox table in any engine, behind a connection that is made again after each failure.

use std::{collections::HashSet, time::Duration};

use anyhow::{anyhow, ensure};

use super::{
    layout::{Columns, Layout},
    row::Row,
};
use crate::ingest::cloudevents::MAX_DATA;

/// For a server that does not answer at all. Each engine is told to end a statement itself after `STATEMENT_SECONDS`.
const DEADLINE: Duration = Duration::from_secs(30);
pub const STATEMENT_SECONDS: u32 = 25;
pub const BATCH_BYTES: usize = 2 << 20;
/// Of a value that is too large, only enough is read to know that.
pub const ENOUGH_BYTES: usize = MAX_DATA + 1;

/// A connection to one engine, and the SQL for one table there.
pub trait Driver: Sized {
    type Options;

    /// Fails unless the tables fit the layout. Also returns what is worth a warning.
    async fn open(options: &Self::Options, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)>;

    /// The first rows, up to a number and about `BATCH_BYTES`.
    async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>>;

    /// Deletes only rows that are still as they were read, and returns how many. Others may have the same ids.
    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64>;

    /// Like `delete`, and copies the row to the table of the rejected in the same transaction.
    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64>;

    /// Ends a statement that is still running, where the server's own time limit may not.
    async fn abandon(&self) {}
}

pub struct Table<D: Driver> {
    layout: Layout,
    options: D::Options,
    driver: Option<D>,
    warned_of: HashSet<String>,
    has_been_read: bool,
}

impl<D: Driver> Table<D> {
    pub fn new(layout: Layout, options: D::Options) -> Self {
        Self { layout, options, driver: None, warned_of: HashSet::new(), has_been_read: false }
    }

    pub fn columns(&self) -> Columns {
        self.layout.columns
    }

    /// A connection is kept only after work that has succeeded. Closing one also rolls back.
    async fn work<T>(&mut self, work: impl AsyncFnOnce(&mut D) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let attempt = async {
            let driver = match &mut self.driver {
                Some(driver) => driver,
                closed => {
                    let (driver, warnings) = D::open(&self.options, &self.layout).await?;
                    let news = warnings.into_iter().filter(|warning| self.warned_of.insert(warning.clone()));
                    news.for_each(|warning| tracing::warn!("{warning}"));
                    closed.insert(driver)
                }
            };
            work(driver).await
        };
        let result =
            tokio::time::timeout(DEADLINE, attempt).await.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        if let Some(driver) = self.driver.take_if(|_| result.is_err()) {
            driver.abandon().await;
        }
        result.map_err(|error| anyhow!("the application's database: {error}"))
    }

    pub async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>> {
        let rows = self.work(async |driver| driver.read(most).await).await?;
        // Debezium reads the log, so many applications never empty their table.
        if !std::mem::replace(&mut self.has_been_read, true) && self.columns() == Columns::Debezium && !rows.is_empty()
        {
            tracing::warn!("the table holds rows already, and all are published, also any that Debezium has sent");
        }
        Ok(rows)
    }

    pub async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<()> {
        some_went(self.work(async |driver| driver.delete(rows).await).await?)
    }

    pub async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        some_went(self.work(async |driver| driver.set_aside(row, reason).await).await?)
    }
}

/// Otherwise a policy or a trigger that keeps the rows would have them sent in a tight loop.
fn some_went(deleted: u64) -> anyhow::Result<()> {
    ensure!(
        deleted > 0,
        "deleting rows deleted none; unless another relay was quicker or they were updated, look for a trigger or a row policy"
    );
    Ok(())
}
