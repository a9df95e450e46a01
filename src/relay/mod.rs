//! The relay: moves the rows of an application's own outbox table to the HTTP API.
//!
//! A row is deleted only after the API has committed an event with its content, and it has the same event id each time
//! that it is read. So a crash at any point loses nothing, and what is sent twice is stored once. That also makes two
//! relays on one table harmless.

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

const BATCH_ROWS: usize = 500;
const SHORTEST_WAIT: Duration = Duration::from_millis(5);

pub enum PublishError {
    /// One of them, at least, will never be taken.
    OfTheEvents(String),
    /// The ids of the events at these places are those of other events.
    IdsTaken(Vec<usize>),
    ForNow(anyhow::Error),
}

pub struct Receipt {
    pub events: usize,
    /// Whether an event whose id was there already is known to have had the same data. An older API does not look.
    pub compared_data: bool,
}

pub trait Publisher {
    /// Publishes a JSON array of CloudEvents, all or none.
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
    pub async fn run(mut self) {
        let (mut retrier, mut last_work, mut most) = (Retrier::new("relay"), Instant::now(), BATCH_ROWS);
        loop {
            let relayed = self.run_once(most).await;
            match relayed {
                Ok(count) => {
                    if self.readiness.why_not().is_some() {
                        tracing::info!(namespace = self.namespace, "relaying");
                        self.readiness.ready();
                    }
                    retrier.reset();
                    if count > 0 {
                        // Large rows make short batches, and what is read beyond a batch is wasted.
                        (last_work, most) = (Instant::now(), (2 * count).clamp(16, BATCH_ROWS));
                    } else {
                        tokio::time::sleep((last_work.elapsed() / 10).min(self.poll_interval).max(SHORTEST_WAIT)).await;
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

    /// Returns how many rows it has dealt with.
    async fn run_once(&mut self, most: usize) -> anyhow::Result<usize> {
        // The first request shows a wrong address or token at once, and not when there is something to lose time over.
        if self.readiness.why_not().is_some() {
            match self.send(&[]).await {
                Err(PublishError::OfTheEvents(why)) => bail!(why),
                Err(PublishError::ForNow(error)) => return Err(error),
                Ok(()) | Err(PublishError::IdsTaken(_)) => {}
            }
        }
        let (rows, mut batches) = (self.table.read(most).await?, Vec::<Vec<Outgoing>>::new());
        for row in &rows {
            let Some(event) = self.event_of(row, false).await? else { continue };
            match batches.last_mut().filter(|batch| batch[0].deliver_after == event.deliver_after) {
                Some(batch) => batch.push(event),
                None => batches.push(vec![event]),
            }
        }
        // A stack, with the earliest rows on top.
        batches.reverse();
        while let Some(mut batch) = batches.pop() {
            match self.send(&batch).await {
                Ok(()) => {
                    self.table.delete(&batch.iter().map(|event| event.row).collect::<Vec<_>>()).await?;
                    self.metrics.published.inc_by(batch.len() as u64);
                }
                Err(PublishError::IdsTaken(places)) => {
                    batches.extend(Some(self.with_free_ids(batch, &places).await?).filter(|batch| !batch.is_empty()));
                }
                Err(PublishError::OfTheEvents(reason)) if batch.len() == 1 => {
                    self.set_aside(batch[0].row, &reason).await?
                }
                Err(PublishError::OfTheEvents(_)) => batches.extend([batch.split_off(batch.len() / 2), batch]),
                Err(PublishError::ForNow(error)) => return Err(error),
            }
        }
        Ok(rows.len())
    }

    /// None for a row that can never be published, which is set aside.
    async fn event_of<'a>(&mut self, row: &'a Row, is_id_taken: bool) -> anyhow::Result<Option<Outgoing<'a>>> {
        match row.outgoing(self.table.columns(), &self.namespace, is_id_taken) {
            Ok(event) => Ok(Some(event)),
            Err(reason) => self.set_aside(row, &reason).await.map(|()| None),
        }
    }

    /// A counter's id is taken by chance, and gets a suffix. One that the application chose twice is its mistake.
    async fn with_free_ids<'a>(
        &mut self,
        batch: Vec<Outgoing<'a>>,
        taken: &[usize],
    ) -> anyhow::Result<Vec<Outgoing<'a>>> {
        ensure!(taken.iter().all(|place| *place < batch.len()), "the server names events that were not sent");
        let mut kept = Vec::new();
        for (place, event) in batch.into_iter().enumerate() {
            if !taken.contains(&place) {
                kept.push(event);
            } else if event.has_plain_id && event.row.origin.is_some() {
                kept.extend(self.event_of(event.row, true).await?);
            } else {
                self.set_aside(event.row, "its id was already published from this source with other content").await?;
            }
        }
        Ok(kept)
    }

    /// Succeeds only if the outbox now has the content of every row.
    async fn send(&self, batch: &[Outgoing<'_>]) -> Result<(), PublishError> {
        let json = format!("[{}]", batch.iter().map(|event| event.json.as_str()).collect::<Vec<_>>().join(","));
        let receipt = self.publisher.publish(json, batch.first().and_then(|event| event.deliver_after.clone())).await?;
        let doubt = if receipt.events != batch.len() {
            "the server did not confirm every event; is it outboxd's API?"
        } else if !receipt.compared_data && !batch.iter().all(Outgoing::has_unique_id) {
            "the API is too old to tell a repeated row from another with its id, so rows are kept; upgrade outboxd"
        } else {
            return Ok(());
        };
        Err(PublishError::ForNow(anyhow!(doubt)))
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        // In ASCII, which any database can store.
        let escape = |c: char| if c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() };
        let reason: String = text::line(reason, 1000).chars().map(escape).collect();
        self.table.set_aside(row, &reason).await?;
        tracing::warn!(id = text::line(&row.plain_id(), 256), reason, "a row was set aside");
        self.metrics.rejected.inc();
        Ok(())
    }
}
