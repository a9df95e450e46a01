//! The operator: keeps `outbox.subscriptions` equal to what the cluster declares.

mod audit;
mod consent;
mod controllers;
mod event_type_checks;
mod event_types;
mod failover;
mod generated_secret;
mod hints;
mod leader;
mod lookup;
mod metrics;
mod reconcile;
mod references;
mod reseal;
mod service_checks;
mod services;
mod sources;
mod watchdog;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use self::{
    controllers::Controllers, hints::Hints, references::References, service_checks::ServiceChecks, sources::Sources,
};
pub use self::{
    lookup::{ServiceName, value_of},
    metrics::Metrics,
};
use crate::{
    cluster::{self, Cluster, Events, Install},
    resources::{Identity, Problem, Reason},
    runtime::{lock, retrier::Retrier},
    sandbox,
    seal::Keyring,
    share::{FairPool, Portion},
    store::{self, Database},
    telemetry::Readiness,
};

/// The operator's field manager for server-side apply, which is also its name in Kubernetes Events.
const MANAGER: &str = "outboxd-operator";
const MAX_CONCURRENT_RECONCILES: usize = 32;
/// The wait before a failed reconcile is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// After this many failed reconciles in a row, the status says that the resource is not in force.
const FAILURES_TO_REPORT: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Store(#[from] store::Error),
    #[error("{0}")]
    Cluster(#[from] cluster::Error),
    #[error("{0}")]
    Sandbox(#[from] sandbox::Unavailable),
    #[error("{0}")]
    Crash(#[from] tokio::task::JoinError),
}

pub struct Config {
    /// The replica's name, as shown in the leader Lease and in Kubernetes Events.
    pub name: String,
    pub database: Database,
    pub cluster: Cluster,
    /// Whether the operator may migrate the database's schema.
    pub migrates: bool,
    /// The identifier of another install whose database this one may take over.
    pub adopt_from: Option<String>,
    /// The namespaces whose subscriptions may read any namespace's events without its consent.
    pub global_namespaces: Vec<String>,
    pub readiness: Readiness,
}

/// The operator's state for one term as the leader. Each new term starts with a new one.
struct Operator {
    config: Arc<Config>,
    install: Install,
    keys: watch::Receiver<Arc<Keyring>>,
    events: Events,
    metrics: Arc<Metrics>,
    controllers: Controllers,
    sources: Sources,
    references: References,
    hints: Hints,
    /// The fingerprint of each subscription's rows after its last reconcile. The audit compares against it to detect
    /// changes made by someone else.
    fingerprints: Mutex<HashMap<Identity, i64>>,
    /// Wakes the audit early, when a resource has been deleted or the database may have lost commits.
    audit_now: Notify,
    /// Wakes `consent.rs` after a reconcile that relied on another namespace's consent. The consent may have been
    /// withdrawn between being read and the route being stored, so it has to be checked again.
    consents_used: Notify,
    service_checks: ServiceChecks,
    /// Limits how many reconciles run at once, and shares that limit between namespaces.
    reconciles: FairPool,
    /// The number of consecutive failed reconciles of each subscription. A successful reconcile removes the entry.
    failures: Mutex<HashMap<Identity, u32>>,
}

/// Prepares the database and takes part in the leader election, until `stop` is cancelled. The operator's tasks run
/// only while this replica is the leader.
pub async fn run(config: Config, keys: watch::Receiver<Arc<Keyring>>, metrics: Arc<Metrics>, stop: CancellationToken) {
    let config = Arc::new(config);
    let started = Retrier::new("start")
        .until_ok(|| async { prepare(&config).await.inspect_err(|why| config.readiness.not_ready(why)) });
    let Some(install) = stop.run_until_cancelled(started).await else { return };
    config.readiness.ready();
    let events = Events::start(&config.cluster, MANAGER, &config.name);

    let lead = || async {
        let (controllers, triggers) = Controllers::new(&config.cluster);
        let (sources, source_inputs) = Sources::new(&config.cluster);
        let operator = Arc::new(Operator {
            config: config.clone(),
            install: install.clone(),
            keys: keys.clone(),
            events: events.clone(),
            metrics: metrics.clone(),
            controllers,
            sources,
            references: References::default(),
            hints: Hints::default(),
            fingerprints: Mutex::default(),
            audit_now: Notify::new(),
            consents_used: Notify::new(),
            service_checks: ServiceChecks::default(),
            reconciles: FairPool::new(MAX_CONCURRENT_RECONCILES, Portion::HALF),
            failures: Mutex::default(),
        });
        let _term = metrics.begin_term();
        tokio::select! {
            () = controllers::run(&operator, triggers) => {}
            () = references::follow(&operator) => {}
            () = consent::run(&operator) => {}
            () = services::run(&operator) => {}
            () = audit::run(&operator) => {}
            () = failover::run(&operator) => {}
            () = event_types::run(&operator) => {}
            () = sources::run(&operator, source_inputs) => {}
            () = hints::run(&operator) => {}
            () = watchdog::run(&operator) => {}
            () = reseal_when_keys_change(&operator) => {}
            () = reseal::run(&operator) => {}
        }
    };
    tokio::select! {
        () = leader::run(&config, &stop, lead) => {}
        () = metrics.count_dispatchers(&config) => {}
        () = config.database.watch_address() => {}
    }
}

/// Migrates the database if necessary, and claims it. It fails instead of waiting when something is unavailable, so
/// that the caller can report what is missing. A database that another install owns is not migrated.
async fn prepare(config: &Config) -> Result<Install, Error> {
    let install = config.cluster.install().await?;
    let database = &config.database;
    if let Err(connect_error) = database.connect().await.map(drop) {
        if !config.migrates || !matches!(connect_error, store::Error::NotMigrated) {
            return Err(connect_error.into());
        }
        let owner = database.owner_before_migration().await?;
        if owner.is_some_and(|owner| owner != install.as_str() && Some(&owner) != config.adopt_from.as_ref()) {
            return Err(connect_error.into());
        }
        database.migrate().await?;
        tracing::info!(version = store::migrate::VERSION, "migrated the database");
    }
    let owner = database.connect().await?.claim(install.as_str(), config.adopt_from.as_deref()).await?;
    if owner != install.as_str() {
        tracing::error!("{}", Install::why_not_ours(&owner));
    }
    Ok(install)
}

/// Reconciles every subscription and source when the sealing keys change, so that its settings are encrypted with the new key.
async fn reseal_when_keys_change(operator: &Operator) {
    let mut keys = operator.keys.clone();
    keys.mark_unchanged();
    while keys.changed().await.is_ok() {
        operator.controllers.reconcile_all();
        operator.sources.reconcile_where(|_| true);
    }
    std::future::pending().await
}

/// The problem of a resource whose reconciles keep failing.
fn sync_failing(error: &Error) -> Problem {
    Reason::SyncFailing.because(format!(
        "the operator keeps failing to apply this resource, and what it applied last stays in force: {error}"
    ))
}

/// The problem of every resource while the database belongs to the install `owner`.
fn owned_elsewhere(owner: &str) -> Problem {
    Reason::DatabaseOwnedElsewhere.because(Install::why_not_ours(owner))
}

impl Operator {
    /// Returns the owner of the database if that is another install. A database with no owner is claimed for this one.
    async fn other_owner(&self, connection: &mut store::Connection) -> store::Result<Option<String>> {
        let owner = match connection.owner().await? {
            Some(owner) => owner,
            None => connection.claim(self.install.as_str(), None).await?,
        };
        Ok(Some(owner).filter(|owner| owner != self.install.as_str()))
    }
}
