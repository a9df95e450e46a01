//! The relay: moves the rows of an application's own outbox table to the HTTP API.
//!
//! A row is deleted only after the API has committed its event, and its `id` is the event's. So a crash at any point
//! loses nothing, and what is sent twice is stored once. That also makes two relays on one table harmless.

mod layout;
mod row;
mod table;

use std::time::{Duration, Instant};

use prometheus_client::{metrics::counter::Counter, registry::Registry};

use self::row::{Outgoing, Row};
pub use self::{
    layout::{Columns, Engine, Identifier, Layout},
    table::{Source, Table},
};
use crate::{patience::Patience, telemetry::Readiness};

const BATCH_ROWS: usize = 500;
const SHORTEST_WAIT: Duration = Duration::from_millis(5);

pub enum Refusal {
    /// One of them, at least, will never be taken.
    OfTheEvents(String),
    ForNow(anyhow::Error),
}

pub trait Publisher {
    /// Publishes a JSON array of CloudEvents, all or none, and returns how many were confirmed.
    async fn publish(&self, batch: String, deliver_after: Option<String>) -> Result<usize, Refusal>;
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

pub struct Relay<P> {
    pub table: Table,
    pub publisher: P,
    pub namespace: String,
    pub poll_interval: Duration,
    pub metrics: Metrics,
    pub readiness: Readiness,
}

impl<P: Publisher> Relay<P> {
    pub async fn run(mut self) {
        let (mut patience, mut last_work, mut most) = (Patience::with("relay"), Instant::now(), BATCH_ROWS);
        loop {
            let relayed = self.run_once(most).await;
            match relayed {
                Ok(count) => {
                    if self.readiness.why_not().is_some() {
                        tracing::info!(namespace = self.namespace, "relaying");
                        self.readiness.ready();
                    }
                    patience.reset();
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
                    patience.after(error).await;
                }
            }
        }
    }

    /// Returns how many rows it has dealt with.
    async fn run_once(&mut self, most: usize) -> anyhow::Result<usize> {
        // The first request shows a wrong address or token at once, and not when there is something to lose time over.
        if self.readiness.why_not().is_some() {
            self.send(&[]).await?.map_err(anyhow::Error::msg)?;
        }
        let (rows, mut outgoing) = (self.table.read(most).await?, Vec::new());
        for row in &rows {
            match row.outgoing(self.table.columns(), &self.namespace) {
                Ok(event) => outgoing.push(event),
                Err(reason) => self.set_aside(row, &reason).await?,
            }
        }
        // A stack, with the earliest rows on top.
        let mut batches: Vec<&[Outgoing]> =
            outgoing.chunk_by(|a, b| a.deliver_after == b.deliver_after).rev().collect();
        while let Some(batch) = batches.pop() {
            match (self.send(batch).await?, batch) {
                (Ok(()), _) => {
                    self.table.delete(&batch.iter().map(|event| event.row).collect::<Vec<_>>()).await?;
                    self.metrics.published.inc_by(batch.len() as u64);
                }
                (Err(reason), [only]) => self.set_aside(only.row, &reason).await?,
                (Err(_), _) => batches.extend([&batch[batch.len() / 2..], &batch[..batch.len() / 2]]),
            }
        }
        Ok(rows.len())
    }

    /// The inner error is why the events will never be taken.
    async fn send(&self, batch: &[Outgoing<'_>]) -> anyhow::Result<Result<(), String>> {
        let json = format!("[{}]", batch.iter().map(|event| event.json.as_str()).collect::<Vec<_>>().join(","));
        match self.publisher.publish(json, batch.first().and_then(|event| event.deliver_after.clone())).await {
            Ok(confirmed) if confirmed == batch.len() => Ok(Ok(())),
            Ok(_) => anyhow::bail!("the server did not confirm every event; is it outboxd's API?"),
            Err(Refusal::OfTheEvents(why)) => Ok(Err(why)),
            Err(Refusal::ForNow(error)) => Err(error),
        }
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        let reason = crate::event::text::line(reason, 1000);
        self.table.set_aside(row, &reason).await?;
        tracing::warn!(id = crate::event::text::line(&row.event_id(), 256), reason, "a row was set aside");
        self.metrics.rejected.inc();
        Ok(())
    }
}
