//! Writes `status.delivery` for the subscriptions that this replica holds.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject, runtime::watcher};

use super::{
    fields,
    throttle::{self, Change, TICK, Write},
};
use crate::{
    cluster::{self, Events},
    dispatch::Dispatcher,
    resources::{DELIVERING, Identity, Kind, Status},
    runtime::retrier::Retrier,
    store,
};

/// The field manager for server-side apply. All replicas use the same name, so that each replaces what another wrote.
const MANAGER: &str = "outboxd-dispatcher";
/// After reading the statistics, the writer waits this many times as long as the read took, up to `LONGEST_REST`. That
/// limits the load when reads become slow, as they do while an open transaction keeps dead rows in the queue.
const REST_PER_READ: u32 = 30;
const LONGEST_REST: Duration = Duration::from_secs(3);
/// How often the statistics of subscriptions with pending deliveries are read even though no change was signalled. They
/// can change without any write, when a delivery's `deliver_after` passes.
const BACKLOG_INTERVAL: Duration = Duration::from_secs(30);

/// A resource as the API server last showed it.
struct Seen {
    uid: String,
    version: String,
    status: Status,
}

struct Reporter {
    dispatcher: Arc<Dispatcher>,
    events: Events,
    seen: HashMap<Identity, Seen>,
    /// The id of each subscription that has been read, and when a write of its status was last tried.
    known: HashMap<Identity, (i64, Option<Instant>)>,
    /// The resources whose status may differ from their latest `SubscriptionStats`.
    unsettled: HashSet<Identity>,
    retrier: Retrier,
}

pub async fn run(dispatcher: Arc<Dispatcher>) {
    let cluster = &dispatcher.config.cluster;
    let scopes =
        Kind::ALL.into_iter().flat_map(|kind| cluster.scopes.iter().map(move |scope| (kind, scope.as_deref())));
    let mut watch = stream::select_all(scopes.map(|(kind, scope)| {
        cluster::watch(cluster.subscriptions(kind, scope)).map(move |event| (kind, event)).boxed()
    }));
    let mut reporter = Reporter {
        events: Events::start(cluster, MANAGER, &dispatcher.config.name),
        dispatcher: dispatcher.clone(),
        seen: HashMap::new(),
        known: HashMap::new(),
        unsettled: HashSet::new(),
        retrier: Retrier::new("write a status"),
    };
    let (mut next_tick, [mut next_read, mut backlogs_read]) = (tokio::time::Instant::now(), [Instant::now(); 2]);
    loop {
        match tokio::time::timeout_at(next_tick, watch.next()).await {
            Ok(Some((kind, watcher::Event::Apply(object) | watcher::Event::InitApply(object)))) => {
                reporter.see(kind, &object)
            }
            Ok(Some((kind, watcher::Event::Delete(object)))) => reporter.forget(&cluster::identity_of(kind, &object)),
            Ok(_) => {}
            Err(_) => {
                if backlogs_read.elapsed() > BACKLOG_INTERVAL {
                    backlogs_read = Instant::now();
                    reporter.mark_backlogs_stale();
                }
                let started = Instant::now();
                if started >= next_read {
                    if let Err(error) = reporter.read_stats().await {
                        reporter.retrier.warn(error);
                    }
                    next_read = Instant::now() + (started.elapsed() * REST_PER_READ).min(LONGEST_REST);
                }
                reporter.write_statuses().await;
                next_tick = tokio::time::Instant::now() + TICK;
            }
        }
    }
}

impl Reporter {
    fn see(&mut self, kind: Kind, object: &DynamicObject) {
        let identity = cluster::identity_of(kind, object);
        let (uid, version) = (object.uid().unwrap_or_default(), object.resource_version().unwrap_or_default());
        if self.known.contains_key(&identity) {
            self.unsettled.insert(identity.clone());
        }
        let status = cluster::status_of(object);
        self.dispatcher.config.not_ready.see(&identity, &status);
        self.seen.insert(identity, Seen { uid, version, status });
    }

    fn forget(&mut self, identity: &Identity) {
        self.dispatcher.config.not_ready.forget(identity);
        self.seen.remove(identity);
    }

    fn mark_backlogs_stale(&mut self) {
        let leases = &self.dispatcher.leases;
        self.known.retain(|_, (id, _)| leases.get(*id).is_some());
        for leased in leases.subscriptions() {
            if leased.stats.borrow().as_ref().is_some_and(|stats| stats.pending > 0) {
                leases.mark_stale(leased.lease.subscription);
            }
        }
    }

    async fn read_stats(&mut self) -> store::Result<()> {
        let Dispatcher { leases, config, .. } = &*self.dispatcher;
        let stale = leases.take_stale();
        if stale.is_empty() {
            return Ok(());
        }
        let subscription_stats = async { config.database.connect().await?.subscription_stats(&stale).await }.await;
        for stats in subscription_stats.inspect_err(|_| stale.iter().for_each(|id| leases.mark_stale(*id)))? {
            let Some(leased) = leases.get(stats.id) else { continue };
            let identity = &leased.lease.identity;
            self.known.entry(identity.clone()).or_default().0 = stats.id;
            self.unsettled.insert(identity.clone());
            leased.stats.send_replace(Some(Arc::new(stats)));
        }
        Ok(())
    }

    /// Returns the status to write, or None if it is up to date or this replica must not write it now.
    fn update_for(&self, identity: &Identity, now: Timestamp) -> Option<Status> {
        let stats = self.dispatcher.leases.get(self.known.get(identity)?.0)?.stats.borrow().clone()?;
        // Wait for the operator to write its part of the status first. An earlier write from here would only make the
        // operator's write fail with a conflict.
        let seen = self
            .seen
            .get(identity)
            .filter(|seen| seen.uid == stats.uid && seen.status.observed_generation.is_some())?;
        fields::update(&stats, &seen.status, now)
    }

    async fn write_statuses(&mut self) {
        if !self.dispatcher.leases.is_valid(Instant::now()) {
            return;
        }
        let (now, mut wanted) = (Timestamp::now(), Vec::new());
        for identity in std::mem::take(&mut self.unsettled) {
            let Some(update) = self.update_for(&identity, now) else { continue };
            let (change, tried_at) = (fields::change(&update, &self.seen[&identity].status), self.known[&identity].1);
            wanted.push(Write {
                namespace: identity.namespace.clone(),
                change,
                tried_at,
                what: (identity.clone(), update),
            });
            self.unsettled.insert(identity);
        }
        let (due, cluster) = (throttle::choose(wanted, Instant::now()), &self.dispatcher.config.cluster);
        let writes = due.iter().map(|Write { what: (identity, update), .. }| {
            cluster.apply_status(MANAGER, identity, &self.seen[identity].version, update)
        });
        let results = futures::future::join_all(writes).await;
        for (written, Write { change, what: (identity, update), .. }) in results.into_iter().zip(due) {
            self.known.entry(identity.clone()).and_modify(|(_, tried_at)| *tried_at = Some(Instant::now()));
            match written {
                Ok(object) => {
                    let is_worth_reporting =
                        |reason: &str| change == Change::State || (change == Change::FirstState && reason != "Idle");
                    if let Some(condition) = update.condition(DELIVERING).filter(|it| is_worth_reporting(&it.reason)) {
                        tracing::info!(subscription = %identity, state = condition.reason, detail = condition.message, "the state changed");
                        self.events.condition_changed(&identity, &self.seen[&identity].uid, condition);
                    }
                    self.see(identity.kind, &object);
                }
                // The resource has changed (409) or is gone (404), and the watch is about to report that.
                Err(error) if error.code() == Some(409) => _ = self.unsettled.remove(&identity),
                Err(error) if error.code() == Some(404) => self.forget(&identity),
                Err(error) => self.retrier.warn(error),
            }
        }
    }
}
