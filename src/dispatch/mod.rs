//! The dispatcher: routes events, sends deliveries, prunes, and reports how it goes.
//!
//! A `session` keeps this replica alive in the database and leases its `share` of the subscriptions. Each of those has
//! a `worker`, which runs a `lane` per destination. The oldest replica also runs the router and retention.

mod checkup;
mod counters;
mod event_cache;
mod feed;
mod in_flight;
mod lane;
mod leases;
mod lifecycle;
mod memory;
mod metrics;
mod prune;
mod rebalance;
mod route;
mod session;
mod status;
mod storage;
mod worker;

use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio::sync::{Notify, watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub use self::prune::Retention;
use self::{lane::Linger, leases::Roster, memory::Memory, metrics::Metrics, storage::Storage};
use crate::{
    cluster::{Cluster, NotReady},
    schema::registry::Schemas,
    seal::Keyring,
    sink::Network,
    store::Database,
    telemetry::{Readiness, traces::Traces},
};

pub struct Config {
    /// The replica's name, for people.
    pub name: Arc<str>,
    pub schemas: Arc<Schemas>,
    pub database: Database,
    pub cluster: Cluster,
    /// Filled in here, for the API.
    pub not_ready: NotReady,
    pub keys: watch::Receiver<Arc<Keyring>>,
    pub network: Arc<Network>,
    pub retention: Retention,
    pub readiness: Readiness,
    pub traces: Arc<Traces>,
}

pub struct Dispatcher {
    config: Config,
    /// Each session has its own view of this.
    storage: Storage,
    roster: Arc<Roster>,
    memory: Memory,
    linger: Linger,
    routed: watch::Sender<feed::Routed>,
    /// The router has come across a change that is not its own.
    news: Notify,
    metrics: Arc<Metrics>,
}

impl Dispatcher {
    pub fn new(config: Config, registry: &mut Registry) -> Arc<Self> {
        let roster = Arc::new(Roster::default());
        let metrics = Metrics::register(registry, roster.clone());
        Arc::new(Self {
            storage: Storage::new(config.database.clone()),
            roster,
            memory: Memory::new(),
            linger: Linger::default(),
            routed: watch::Sender::default(),
            news: Notify::new(),
            metrics,
            config,
        })
    }

    /// Runs until `stop`, and then until all that is in flight has been recorded.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let _reporter = AbortOnDropHandle::new(tokio::spawn(status::writer::run(self.clone())));
        tokio::select! {
            () = lifecycle::run_each(&self, &stop) => {}
            () = self.storage.control.watch_address() => {}
        }
    }
}
