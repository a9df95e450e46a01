//! Counts the requests to sources in memory, and adds the counts to the database every two seconds. So a flood of
//! requests writes no more than a single one does.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use jiff::Timestamp;
use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

use crate::{
    resources::{RefusalCause, SourceName},
    runtime::{lock, retrier::Retrier},
    store::{self, Database, sources::RequestCount},
    text,
};

const FLUSH_INTERVAL: Duration = Duration::from_secs(2);

type Labels = [(&'static str, String); 3];

#[derive(Clone, Default)]
pub struct SourceMetrics {
    requests: Family<Labels, Counter>,
    unknown: Counter,
    /// The series of each source, so that they can be removed with it.
    series: Arc<Mutex<HashMap<SourceName, HashSet<Labels>>>>,
}

impl SourceMetrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register(
            "outboxd_source_requests",
            "Requests to WebhookSources, by outcome",
            metrics.requests.clone(),
        );
        registry.register(
            "outboxd_unknown_source_requests",
            "Requests to a source that does not exist",
            metrics.unknown.clone(),
        );
        metrics
    }

    fn counter(&self, source: &SourceName, cause: Option<RefusalCause>) -> Counter {
        let outcome = cause.map_or("Accepted".to_owned(), |cause| format!("{cause:?}"));
        let labels = [("namespace", source.namespace.clone()), ("source", source.name.clone()), ("outcome", outcome)];
        lock(&self.series).entry(source.clone()).or_default().insert(labels.clone());
        self.requests.get_or_create_owned(&labels)
    }

    pub fn forget(&self, source: &SourceName) {
        lock(&self.series).remove(source).into_iter().flatten().for_each(|labels| _ = self.requests.remove(&labels));
    }
}

/// A source, its uid, and the cause of a refusal. The cause is `None` for accepted requests.
type Key = (SourceName, String, Option<RefusalCause>);

struct Count {
    count: i64,
    last_at: Timestamp,
    message: String,
    metric: Counter,
}

pub struct RequestCounter {
    database: Database,
    metrics: SourceMetrics,
    counts: Mutex<BTreeMap<Key, Count>>,
}

impl RequestCounter {
    pub fn new(database: Database, metrics: SourceMetrics) -> Self {
        Self { database, metrics, counts: Mutex::default() }
    }

    pub fn count_unknown(&self) {
        self.metrics.unknown.inc();
    }

    /// Counts one request. `refusal` is its cause and message, unless it was accepted.
    pub fn count(&self, source: &SourceName, uid: &str, refusal: Option<(RefusalCause, &str)>) {
        let ((cause, message), now) = (refusal.unzip(), Timestamp::now());
        let new =
            || Count { count: 0, last_at: now, message: String::new(), metric: self.metrics.counter(source, cause) };
        let mut counts = lock(&self.counts);
        let count = counts.entry((source.clone(), uid.to_owned(), cause)).or_insert_with(new);
        count.count += 1;
        count.last_at = now;
        count.message = text::line(message.unwrap_or_default(), 512);
        count.metric.inc();
    }

    pub async fn flush_periodically(&self) {
        let mut retrier = Retrier::new("count the requests to sources");
        loop {
            tokio::time::sleep(FLUSH_INTERVAL).await;
            self.flush().await.unwrap_or_else(|error| retrier.warn(error));
        }
    }

    /// Counts that cannot be written are kept for the next flush.
    pub async fn flush(&self) -> store::Result<()> {
        let snapshot: Vec<_> = lock(&self.counts)
            .iter()
            .map(|(key, it)| (key.clone(), it.count, it.last_at, it.message.clone()))
            .collect();
        for chunk in snapshot.chunks(500) {
            let rows = chunk.iter().map(|((source, uid, cause), count, last_at, message)| RequestCount {
                namespace: &source.namespace,
                name: &source.name,
                uid,
                cause: *cause,
                count: *count,
                last_at: *last_at,
                message,
            });
            let rows: Vec<_> = rows.collect();
            self.database.connect().await?.count_requests(&rows).await?;
            let mut counts = lock(&self.counts);
            for (key, written, ..) in chunk {
                counts.entry(key.clone()).and_modify(|it| it.count -= written);
            }
            counts.retain(|_, it| it.count > 0);
        }
        Ok(())
    }
}
