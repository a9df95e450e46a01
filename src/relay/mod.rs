//! The relay: moves the rows of an application's own outbox table to the HTTP API.
//!
//! A row is deleted only after the API has committed an event with the row's content, and a row yields the same event
//! id each time that it is read. So a crash at any point loses nothing, and the API stores a row that is sent twice
//! only once. For the same reason, running two relays on one table is harmless.
//!
//! A row that can never be published is *set aside*: it is moved to the table `<table>_rejected`, with the reason.

mod layout;
mod mysql;
mod postgres;
mod row;
mod schema;
mod sqlite;
mod table;

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use prometheus_client::{metrics::counter::Counter, registry::Registry};

use self::row::{Outgoing, Row};
pub use self::{
    layout::{Columns, Engine, Identifier, Layout},
    mysql::MysqlTable,
    postgres::PostgresTable,
    schema::schema,
    sqlite::SqliteTable,
    table::{Driver, Table},
};
use crate::{runtime::retrier::Retrier, telemetry::Readiness, text};

/// The most rows that are read at once.
const MAX_BATCH_ROWS: usize = 500;
/// The shortest wait before an empty table is polled again.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Why a batch was not published.
pub enum PublishError {
    /// At least one event of the batch is invalid, so sending the same batch again cannot succeed.
    InvalidEvents(String),
    /// The events at these indexes of the batch have ids that already belong to different events.
    IdsTaken(Vec<usize>),
    /// A failure that is not caused by the events, such as an outage. The rows stay in the table and are retried.
    Transient(anyhow::Error),
}

/// The API's confirmation of a published batch.
pub struct Receipt {
    /// How many events the API confirmed, including duplicates of events that it already had.
    pub events: usize,
    /// Whether the API checked that each duplicate has the same data as the stored event with its id. An older API
    /// compares only the ids.
    pub compared_data: bool,
}

pub trait Publisher {
    /// Publishes a JSON array of CloudEvents atomically.
    async fn publish(&self, batch: String, deliver_after: Option<String>) -> Result<Receipt, PublishError>;
}

#[derive(Default)]
pub struct Metrics {
    published: Counter,
    rejected: Counter,
    errors: Counter,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register("outboxd_relay_published", "Rows that were published and deleted", metrics.published.clone());
        registry.register("outboxd_relay_rejected", "Rows that were set aside", metrics.rejected.clone());
        registry.register("outboxd_relay_errors", "Tries that the database or the API failed", metrics.errors.clone());
        metrics
    }
}

pub struct Relay<D: Driver, P> {
    pub table: Table<D>,
    pub publisher: P,
    pub namespace: String,
    pub poll_interval: Duration,
    pub metrics: Metrics,
    pub readiness: Readiness,
}

impl<D: Driver, P: Publisher> Relay<D, P> {
    /// Relays rows forever, and retries with backoff after any error.
    pub async fn run(mut self) {
        let (mut retrier, mut last_work, mut max_rows) = (Retrier::new("relay"), Instant::now(), MAX_BATCH_ROWS);
        loop {
            let relayed = self.run_once(max_rows).await;
            match relayed {
                Ok(count) => {
                    if self.readiness.why_not().is_some() {
                        tracing::info!(namespace = self.namespace, "relaying");
                        self.readiness.ready();
                    }
                    retrier.reset();
                    if count > 0 {
                        // Large rows fill a batch's byte limit early, and rows that are read beyond it are wasted. So
                        // the next read asks for only twice as many rows as this one returned.
                        (last_work, max_rows) = (Instant::now(), (2 * count).clamp(16, MAX_BATCH_ROWS));
                    } else {
                        // The wait grows with the time since the last row, up to the poll interval.
                        tokio::time::sleep((last_work.elapsed() / 10).min(self.poll_interval).max(MIN_POLL_INTERVAL))
                            .await;
                    }
                }
                Err(error) => {
                    self.metrics.errors.inc();
                    self.readiness.not_ready(&error);
                    retrier.wait_after(error).await;
                }
            }
        }
    }

    /// Reads up to `max_rows` rows, and publishes or sets aside each of them. Returns how many rows it read.
    async fn run_once(&mut self, max_rows: usize) -> anyhow::Result<usize> {
        // At startup and after a failure, an empty batch is sent first. That reveals a wrong URL or token right away,
        // and not only when the first row arrives.
        if self.readiness.why_not().is_some() {
            match self.send(&[]).await {
                Err(PublishError::InvalidEvents(why)) => bail!(why),
                Err(PublishError::Transient(error)) => return Err(error),
                Ok(()) | Err(PublishError::IdsTaken(_)) => {}
            }
        }
        let (rows, mut batches) = (self.table.read(max_rows).await?, Vec::<Vec<Outgoing>>::new());
        // `deliver_after` applies to a whole request, so a batch holds consecutive rows that have the same value.
        for row in &rows {
            let Some(event) = self.event_or_set_aside(row, false).await? else { continue };
            match batches.last_mut().filter(|batch| batch[0].deliver_after == event.deliver_after) {
                Some(batch) => batch.push(event),
                None => batches.push(vec![event]),
            }
        }
        // From here on `batches` is a stack with the earliest rows on top, so a batch that is pushed back is sent next.
        batches.reverse();
        while let Some(mut batch) = batches.pop() {
            match self.send(&batch).await {
                Ok(()) => {
                    self.table.delete(&batch.iter().map(|event| event.row).collect::<Vec<_>>()).await?;
                    self.metrics.published.inc_by(batch.len() as u64);
                }
                Err(PublishError::IdsTaken(indexes)) => {
                    let kept = self.resolve_id_conflicts(batch, &indexes).await?;
                    if !kept.is_empty() {
                        batches.push(kept);
                    }
                }
                Err(PublishError::InvalidEvents(reason)) if batch.len() == 1 => {
                    self.set_aside(batch[0].row, &reason).await?
                }
                // Halving the batch repeatedly isolates the invalid event.
                Err(PublishError::InvalidEvents(_)) => batches.extend([batch.split_off(batch.len() / 2), batch]),
                Err(PublishError::Transient(error)) => return Err(error),
            }
        }
        Ok(rows.len())
    }

    /// Converts a row to an event. If the row can never be published, sets it aside and returns `None`.
    async fn event_or_set_aside<'a>(
        &mut self,
        row: &'a Row,
        is_id_taken: bool,
    ) -> anyhow::Result<Option<Outgoing<'a>>> {
        match row.to_event(self.table.columns(), &self.namespace, is_id_taken) {
            Ok(event) => Ok(Some(event)),
            Err(reason) => self.set_aside(row, &reason).await.map(|()| None),
        }
    }

    /// Handles the events at the indexes `taken`, whose ids already belong to different events, and returns the batch
    /// to send again.
    ///
    /// A numeric id can collide by chance, so its event gets the id `<id>-<hash>` instead. Any other collision means
    /// that the application used an id twice, so that row is set aside.
    async fn resolve_id_conflicts<'a>(
        &mut self,
        batch: Vec<Outgoing<'a>>,
        taken: &[usize],
    ) -> anyhow::Result<Vec<Outgoing<'a>>> {
        ensure!(taken.iter().all(|index| *index < batch.len()), "the server names events that were not sent");
        let mut kept = Vec::new();
        for (index, event) in batch.into_iter().enumerate() {
            if !taken.contains(&index) {
                kept.push(event);
            } else if event.has_plain_id && event.row.origin.is_some() {
                kept.extend(self.event_or_set_aside(event.row, true).await?);
            } else {
                self.set_aside(event.row, "its id was already published from this source with other content").await?;
            }
        }
        Ok(kept)
    }

    /// Publishes a batch. Succeeds only if the API is known to have stored every row's content, so that the rows can
    /// safely be deleted.
    async fn send(&self, batch: &[Outgoing<'_>]) -> Result<(), PublishError> {
        let json = format!("[{}]", batch.iter().map(|event| event.json.as_str()).collect::<Vec<_>>().join(","));
        let receipt = self.publisher.publish(json, batch.first().and_then(|event| event.deliver_after.clone())).await?;
        let problem = if receipt.events != batch.len() {
            "the server did not confirm every event; is it outboxd's API?"
        } else if !receipt.compared_data && !batch.iter().all(Outgoing::has_unique_id) {
            "the API is too old to tell a repeated row from another with its id, so rows are kept; upgrade outboxd"
        } else {
            return Ok(());
        };
        Err(PublishError::Transient(anyhow!(problem)))
    }

    /// Moves a row to the rejected table, and logs and counts that.
    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        // The reason is escaped to ASCII, so that a database with any encoding can store it.
        let escape = |c: char| if c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() };
        let reason: String = text::line(reason, 1000).chars().map(escape).collect();
        self.table.set_aside(row, &reason).await?;
        tracing::warn!(id = text::line(&row.plain_id(), 256), reason, "a row was set aside");
        self.metrics.rejected.inc();
        Ok(())
    }
}
