//! The dispatcher routes events, sends deliveries, prunes old rows, and reports status and metrics.
//!
//! `lifecycle` keeps this replica's session alive in the database, and `rebalance` leases an even share of the
//! subscriptions. Each leased subscription has a `worker`, which runs one `lane` for each destination. The oldest
//! replica also runs the router and retention. Customers' endpoints are leased by `endpoints`, and only while they
//! have something to send.

mod checkup;
mod counters;
mod endpoints;
mod event_cache;
mod feed;
mod in_flight;
mod journal_news;
mod lane;
mod later_wakeups;
mod leases;
mod lifecycle;
mod memory;
mod metrics;
mod portal;
mod prune;
mod rebalance;
mod requests;
mod route;
mod session;
mod status;
mod storage;
mod totals;
mod waking;
mod worker;

use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio::sync::{Notify, watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub use self::prune::Retention;
use self::{
    journal_news::JournalNews, lane::FlushDelay, leases::LeaseTable, memory::Memory, metrics::Metrics,
    requests::Requests, storage::Storage, waking::Waking,
};
use crate::{
    cluster::{Cluster, NotReady},
    schema::registry::Schemas,
    seal::Keyring,
    share::Threads,
    sink::Network,
    store::Database,
    telemetry::{Readiness, traces::Traces},
};

pub struct Config {
    /// The replica's human-readable name.
    pub name: Arc<str>,
    pub schemas: Arc<Schemas>,
    pub database: Database,
    /// None for `outboxd dev`, which has no statuses to write and is no install.
    pub cluster: Option<Cluster>,
    /// The resources that are not ready. The status writer keeps this up to date, and the HTTP API reads it.
    pub not_ready: NotReady,
    pub keys: watch::Receiver<Arc<Keyring>>,
    pub network: Arc<Network>,
    /// What customers' endpoints may reach.
    pub customer_network: Arc<Network>,
    pub retention: Retention,
    /// Whether the delivery counters have the label `type`.
    pub labels_types: bool,
    /// Set if this replica has a public listener. It is empty if the listener's URL is not known.
    pub public_url: Option<String>,
    pub readiness: Readiness,
    pub traces: Arc<Traces>,
}

pub struct Dispatcher {
    config: Config,
    /// The connection pools. Each session uses them through its own copy, which is pinned to the session's epoch.
    storage: Storage,
    leases: Arc<LeaseTable>,
    memory: Memory,
    requests: Requests,
    threads: Threads,
    waking: Waking,
    flush_delay: FlushDelay,
    routed: watch::Sender<feed::Routed>,
    /// Wakes the feed when the router comes across a change that it did not make itself.
    news: Notify,
    journal_news: JournalNews,
    metrics: Arc<Metrics>,
}

impl Dispatcher {
    pub fn new(config: Config, registry: &mut Registry) -> Arc<Self> {
        let leases = Arc::new(LeaseTable::default());
        let metrics = Metrics::register(registry, leases.clone());
        Arc::new(Self {
            storage: Storage::new(config.database.clone()),
            leases,
            memory: Memory::new(),
            requests: Requests::new(),
            threads: Threads::of_runtime(),
            waking: Waking::new(),
            flush_delay: FlushDelay::default(),
            routed: watch::Sender::default(),
            news: Notify::new(),
            journal_news: JournalNews::default(),
            metrics,
            config,
        })
    }

    /// Runs until `stop` is cancelled and the results of all requests in flight have been recorded.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let report = |cluster| AbortOnDropHandle::new(tokio::spawn(status::writer::run(self.clone(), cluster)));
        let _reporter = self.config.cluster.clone().map(report);
        tokio::select! {
            () = lifecycle::run_sessions(&self, &stop) => {}
            () = self.storage.control.watch_address() => {}
        }
    }
}
