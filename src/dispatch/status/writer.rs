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
    cluster::{self, Cluster, Events},
    dispatch::Dispatcher,
    health,
    resources::{DEGRADED, DELIVERING, Identity, Kind, State, Status},
    runtime::retrier::Retrier,
    store::{self, stats::SubscriptionStats},
};

/// The field manager for server-side apply. All replicas use the same name, so that each replaces what another wrote.
const MANAGER: &str = "outboxd-dispatcher";
/// After reading the statistics, the writer waits this many times as long as the read took, up to `MAX_READ_PAUSE`.
/// That limits the load when reads become slow, as they do while an open transaction keeps dead rows in the queue.
const READ_PAUSE_FACTOR: u32 = 30;
const MAX_READ_PAUSE: Duration = Duration::from_secs(3);
/// How often statistics are read although no change was signalled, for the subscriptions whose health can change by the mere
/// passing of time: a wait grows long, a `deliver_after` passes, or a filter's error grows old.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

/// How many subscriptions' statistics one statement reads.
const STATS_PAGE: usize = 500;

/// A resource as the API server last showed it.
struct ObservedResource {
    uid: String,
    version: String,
    status: Status,
}

struct Reporter {
    dispatcher: Arc<Dispatcher>,
    cluster: Cluster,
    events: Events,
    observed: HashMap<Identity, ObservedResource>,
    /// For each subscription whose statistics have been read: its id in the database, and when a write of its status
    /// was last tried.
    tracked: HashMap<Identity, (i64, Option<Instant>)>,
    /// The resources whose status may differ from their latest `SubscriptionStats`.
    maybe_outdated: HashSet<Identity>,
    /// Those that were found to differ, and wait for their turn to be written.
    outdated: HashMap<Identity, Change>,
    retrier: Retrier,
}

/// Watches the resources forever. On each tick it reads the statistics that may have changed, and writes the statuses
/// that the throttle allows.
pub async fn run(dispatcher: Arc<Dispatcher>, cluster: Cluster) {
    let cluster = &cluster;
    let scopes =
        Kind::ALL.into_iter().flat_map(|kind| cluster.scopes.iter().map(move |scope| (kind, scope.as_deref())));
    let mut watch = stream::select_all(scopes.map(|(kind, scope)| {
        cluster::watch(cluster.subscriptions(kind, scope)).map(move |event| (kind, event)).boxed()
    }));
    let mut reporter = Reporter {
        events: Events::start(cluster, MANAGER, &dispatcher.config.name),
        dispatcher: dispatcher.clone(),
        cluster: cluster.clone(),
        observed: HashMap::new(),
        tracked: HashMap::new(),
        maybe_outdated: HashSet::new(),
        outdated: HashMap::new(),
        retrier: Retrier::new("write a status"),
    };
    let (mut next_tick, [mut next_read, mut rechecked_at]) = (tokio::time::Instant::now(), [Instant::now(); 2]);
    loop {
        match tokio::time::timeout_at(next_tick, watch.next()).await {
            Ok(Some((kind, watcher::Event::Apply(object) | watcher::Event::InitApply(object)))) => {
                reporter.observe(kind, &object)
            }
            Ok(Some((kind, watcher::Event::Delete(object)))) => reporter.forget(&cluster::identity_of(kind, &object)),
            Ok(_) => {}
            // The timeout has elapsed, so the next tick is due.
            Err(_) => {
                if rechecked_at.elapsed() > RECHECK_INTERVAL {
                    rechecked_at = Instant::now();
                    if let Err(error) = reporter.recheck().await {
                        reporter.retrier.warn(error);
                    }
                }
                let started = Instant::now();
                if started >= next_read {
                    if let Err(error) = reporter.read_stats().await {
                        reporter.retrier.warn(error);
                    }
                    next_read = Instant::now() + (started.elapsed() * READ_PAUSE_FACTOR).min(MAX_READ_PAUSE);
                }
                reporter.write_statuses().await;
                next_tick = tokio::time::Instant::now() + TICK;
            }
        }
    }
}

impl Reporter {
    /// Records the latest version of a resource, which comes from the watch or from the reply to a write.
    fn observe(&mut self, kind: Kind, object: &DynamicObject) {
        let identity = cluster::identity_of(kind, object);
        let (uid, version) = (object.uid().unwrap_or_default(), object.resource_version().unwrap_or_default());
        if self.tracked.contains_key(&identity) {
            self.maybe_outdated.insert(identity.clone());
        }
        let status = cluster::status_of(object);
        self.dispatcher.config.not_ready.see(&identity, &status);
        self.observed.insert(identity, ObservedResource { uid, version, status });
    }

    fn forget(&mut self, identity: &Identity) {
        self.dispatcher.config.not_ready.forget(identity);
        self.observed.remove(identity);
    }

    /// Marks the subscriptions that wait for something, or are degraded, to be read again. It also stops tracking those that
    /// are no longer leased.
    async fn recheck(&mut self) -> store::Result<()> {
        let (Dispatcher { leases, config, .. }, now) = (&*self.dispatcher, Timestamp::now());
        self.tracked.retain(|_, (id, _)| leases.get(*id).is_some());
        let may_change = |stats: &Arc<SubscriptionStats>| {
            stats.pending > 0
                || stats.unmatched_since.is_some()
                || !health::diagnose(stats, now).degradations.is_empty()
        };
        for leased in leases.subscriptions().iter().filter(|it| it.stats.borrow().as_ref().is_some_and(may_change)) {
            leases.mark_stale(leased.lease.subscription);
        }
        let lagging = config.database.connect().await?.lagging_subscriptions().await?;
        lagging.into_iter().filter(|id| leases.get(*id).is_some()).for_each(|id| leases.mark_stale(id));
        Ok(())
    }

    /// Reads the statistics of the subscriptions that are marked as stale. If the read fails, they are marked again.
    async fn read_stats(&mut self) -> store::Result<()> {
        let Dispatcher { leases, config, .. } = &*self.dispatcher;
        let stale = leases.take_stale();

        for (page, ids) in stale.chunks(STATS_PAGE).enumerate() {
            let read = async { config.database.connect().await?.subscription_stats(ids).await }.await;
            for stats in
                read.inspect_err(|_| stale[page * STATS_PAGE..].iter().for_each(|id| leases.mark_stale(*id)))?
            {
                let Some(leased) = leases.get(stats.id) else { continue };
                let identity = &leased.lease.identity;
                self.tracked.entry(identity.clone()).or_default().0 = stats.id;
                self.maybe_outdated.insert(identity.clone());
                leased.stats.send_replace(Some(Arc::new(stats)));
            }
        }
        Ok(())
    }

    /// Returns the status to write, or None if it is up to date or this replica must not write it now.
    fn update_for(&self, identity: &Identity, now: Timestamp) -> Option<Status> {
        let stats = self.dispatcher.leases.get(self.tracked.get(identity)?.0)?.stats.borrow().clone()?;
        // Wait for the operator to write its part of the status first. An earlier write from here would only make the
        // operator's write fail with a conflict.
        let observed = self
            .observed
            .get(identity)
            .filter(|observed| observed.uid == stats.uid && observed.status.observed_generation.is_some())?;
        fields::update(&stats, &observed.status, now)
    }

    /// Logs a new state or a new degradation, and publishes it as a Kubernetes Event.
    fn report_changes(&self, identity: &Identity, update: &Status) {
        let ObservedResource { uid, status: before, .. } = &self.observed[identity];
        let state_of = |status: &Status| status.delivery.as_ref().map_or(State::Idle, |delivery| delivery.state);
        if let Some(condition) = update.condition(DELIVERING).filter(|_| state_of(update) != state_of(before)) {
            tracing::info!(subscription = %identity, state = condition.reason, detail = condition.message, "the state changed");
            self.events.condition_changed(identity, uid, condition);
        }
        let degraded = update.condition(DEGRADED).filter(|it| it.status == "True");
        if let Some(condition) = degraded.filter(|_| fields::changes_degraded(update, before)) {
            tracing::info!(subscription = %identity, reason = condition.reason, detail = condition.message, "it is degraded");
            self.events.condition_changed(identity, uid, condition);
        }
    }

    /// Writes one tick's share of the outdated statuses. The others stay in `outdated` for a later tick.
    async fn write_statuses(&mut self) {
        if !self.dispatcher.leases.is_valid(Instant::now()) {
            return;
        }
        let now = Timestamp::now();
        for identity in std::mem::take(&mut self.maybe_outdated) {
            match self
                .update_for(&identity, now)
                .map(|update| fields::change(&update, &self.observed[&identity].status))
            {
                Some(change) => self.outdated.insert(identity, change),
                None => self.outdated.remove(&identity),
            };
        }
        let candidates = self.outdated.iter().map(|(identity, change)| Write {
            namespace: &identity.namespace,
            change: *change,
            tried_at: self.tracked.get(identity).and_then(|(_, tried_at)| *tried_at),
            payload: identity,
        });
        let chosen = throttle::choose(candidates.collect(), Instant::now());
        let chosen: Vec<Identity> = chosen.into_iter().map(|write| write.payload.clone()).collect();
        // Each is compared again in the next tick, however its write ends.
        chosen.iter().for_each(|identity| _ = self.outdated.remove(identity));
        self.maybe_outdated.extend(chosen.iter().cloned());
        if self.outdated.is_empty() {
            self.outdated.shrink_to_fit();
        }
        let due: Vec<_> = chosen.into_iter().filter_map(|it| Some((self.update_for(&it, now)?, it))).collect();
        let writes = due.iter().map(|(update, identity)| {
            self.cluster.apply_status(MANAGER, identity, &self.observed[identity].version, update)
        });
        let results = futures::future::join_all(writes).await;
        for (written, (update, identity)) in results.into_iter().zip(due) {
            self.tracked.entry(identity.clone()).and_modify(|(_, tried_at)| *tried_at = Some(Instant::now()));
            match written {
                Ok(object) => {
                    self.report_changes(&identity, &update);
                    self.observe(identity.kind, &object);
                }
                // The resource has changed (409) or is gone (404), and the watch is about to report that.
                Err(error) if error.code() == Some(409) => _ = self.maybe_outdated.remove(&identity),
                Err(error) if error.code() == Some(404) => self.forget(&identity),
                Err(error) => self.retrier.warn(error),
            }
        }
    }
}
