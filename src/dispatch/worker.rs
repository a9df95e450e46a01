//! Runs one leased subscription: builds a `LaneConfig` from its database rows, and keeps its lanes running with it.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicI32, Ordering},
    },
    time::Instant,
};

use futures::FutureExt;
use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::{
    Dispatcher,
    lane::{self, LaneConfig, LaneExit, WorkerContext},
    leases::{Idle, LeasedSubscription},
    route::{self, CatchUp},
    storage::Storage,
};
use crate::{
    portal::{Portal, draft},
    resources::{Identity, SOLE_LANE, Spec},
    runtime::{lock, retrier::Retrier},
    seal::{EndpointSettings, Keyring, Settings},
    share::Permit,
    sink::{self, Sink},
    store::{self, leases::Assignment, portals::PortalRow},
};

/// A sink, and the sealed settings that it was built from. The sink is reused while those bytes and the revision
/// stay the same, so that it keeps its connections and its token. A resume therefore gets new ones.
struct CachedSink {
    sealed: Vec<u8>,
    revision: i64,
    spec: Arc<Spec>,
    sink: Arc<dyn Sink>,
}

struct Worker {
    context: Arc<WorkerContext>,
    opened: Option<CachedSink>,
    config: watch::Sender<Option<Arc<LaneConfig>>>,
    lanes: JoinSet<(String, LaneExit)>,
    lane_stops: HashMap<String, CancellationToken>,
    catch_up_groups: Arc<CatchUp>,
    catch_up: JoinSet<()>,
    is_first_reading: bool,
    /// Whether the subscription has nothing to send. The worker then keeps no lane and usually no sink, which account for most
    /// of a subscription's memory.
    is_dormant: bool,
    /// When its last lane came to rest.
    rested_at: Option<Instant>,
}

/// Runs the worker until it has been stopped and every result is recorded, or until the lease turns out to be lost.
pub async fn run(
    dispatcher: Arc<Dispatcher>,
    storage: Arc<Storage>,
    groups: Arc<CatchUp>,
    leased: Arc<LeasedSubscription>,
) {
    let (mut keys, mut queued) = (dispatcher.config.keys.clone(), leased.queued.subscribe());
    let mut worker = Worker {
        context: Arc::new(WorkerContext {
            dispatcher,
            storage,
            leased: leased.clone(),
            tenant: leased.lease.tenant(),
            failed_in_a_row: AtomicI32::new(0),
            starting: Mutex::default(),
        }),
        opened: None,
        config: watch::Sender::new(None),
        lanes: JoinSet::new(),
        lane_stops: HashMap::new(),
        catch_up_groups: groups,
        catch_up: JoinSet::new(),
        is_first_reading: true,
        is_dormant: false,
        rested_at: None,
    };
    let mut retrier = Retrier::new("read a subscription");
    let mut must_reread = true;
    while !leased.stop.is_cancelled() {
        if let Some(Err(error)) = leased.stop.run_until_cancelled(worker.refresh(&keys, must_reread)).await {
            retrier.wait_after(error).await;
            continue;
        }
        retrier.reset();
        must_reread = true;
        let has_channels = worker.spec_with_channels().is_some();
        tokio::select! {
            () = leased.stop.cancelled() => {}
            () = leased.edited.notified() => {}
            Ok(()) = keys.changed() => {}
            Some(_) = worker.catch_up.join_next() => {}
            // New deliveries wake a dormant worker. They also call for a check for orphaned deliveries, because an
            // event from before an edit can still be routed to a channel that the edit removed.
            Ok(()) = queued.changed(), if has_channels || worker.is_dormant => must_reread = worker.is_dormant,
            Some(ended) = worker.lanes.join_next() => match ended {
                Ok((name, LaneExit::AtRest { config, wakeups })) => {
                    // An edit or a delivery may have come just after the lane's last look.
                    let is_edited = !worker.config.borrow().as_ref().is_some_and(|it| Arc::ptr_eq(it, &config));
                    must_reread = is_edited || queued.borrow_and_update().count > wakeups;
                    worker.rest(&name);
                }
                Ok((name, LaneExit::Stopped)) if worker.lane_stops.remove(&name).is_some_and(|stop| stop.is_cancelled()) => {}
                // A lane that ends without having been stopped has lost the lease or has crashed.
                _ => leased.stop.cancel(),
            },
        }
    }
    worker.catch_up.abort_all();
    while worker.lanes.join_next().await.is_some() {}
}

impl Worker {
    async fn refresh(&mut self, keys: &watch::Receiver<Arc<Keyring>>, must_reread: bool) -> store::Result<()> {
        let context = self.context.clone();
        if must_reread {
            let turn = match self.lane_stops.is_empty() {
                true => Some(context.dispatcher.waking.turn_to_start(&context.tenant).await),
                false => None,
            };
            let keyring = keys.borrow().clone();
            // These futures are boxed so that their state does not add to the size of every dormant worker.
            Box::pin(self.reread(&keyring, turn)).await?;
        }
        Box::pin(self.reroute(must_reread)).await
    }

    /// Becomes dormant, now that the only lane has come to rest.
    fn rest(&mut self, lane: &str) {
        self.lane_stops.remove(lane);
        self.lane_stops.shrink_to_fit();
        let leased = &self.context.leased;
        leased.open_requests().shrink_to_fit();
        leased.queued.send_if_modified(|last| {
            last.newly_queued = None;
            false
        });
        tracing::debug!(subscription = %leased.lease.identity, "dormant until its next delivery");
        self.config.send_replace(None);
        self.opened.take_if(|opened| !opened.sink.has_learned());
        (self.is_dormant, self.rested_at) = (true, Some(Instant::now()));
    }

    /// Reads the subscription's rows again, and updates its sink and lanes to match. Stops the worker if the lease is
    /// lost.
    async fn reread(&mut self, keyring: &Keyring, mut turn: Option<Permit>) -> store::Result<()> {
        let WorkerContext { dispatcher, storage, leased, tenant, failed_in_a_row, starting } = &*self.context.clone();
        let database = storage.deliveries.for_tenant(tenant);
        let Some(assignment) = database.connect().await?.assignment(&leased.lease).await? else {
            leased.stop.cancel();
            return Ok(());
        };
        let mut obstacle = self.open(&assignment, keyring).err();
        // The router marks a subscription as behind if it cannot read its filter, so that may be the reason here.
        if assignment.is_behind && obstacle.is_none() {
            obstacle = route::why_unreadable(&database, tenant, leased.lease.subscription).await?;
        }
        if obstacle != assignment.obstacle {
            database.connect().await?.set_obstacle(&leased.lease, obstacle.as_deref()).await?;
        }
        // Suspension resets the count of consecutive failures, so that a resumed subscription starts from zero.
        if std::mem::take(&mut self.is_first_reading) || assignment.is_suspended {
            failed_in_a_row
                .store(if assignment.is_suspended { 0 } else { assignment.failed_in_a_row }, Ordering::Relaxed);
        }
        if assignment.is_behind && self.catch_up.is_empty() {
            self.catch_up.spawn(self.catch_up_groups.clone().run(tenant.clone(), leased.lease.subscription));
        }

        let sends = obstacle.is_none() && (!assignment.is_suspended || assignment.has_test) && !assignment.is_held;
        // A rate limit and an open circuit need a lane even while there is nothing to send.
        let is_at_rest = !assignment.has_pending
            && self.lane_stops.is_empty()
            && !assignment.lanes.0.values().any(|lane| lane.circuit_open);
        self.is_dormant = sends && is_at_rest && self.opened.as_ref().is_some_and(|it| it.sink.limits().rate.is_none());
        self.opened.take_if(|opened| self.is_dormant && !opened.sink.has_learned());
        let sends = sends && !self.is_dormant;

        let lanes = self.opened.as_ref().map(|opened| opened.spec.lanes());
        let has_left = |name: &String| lanes.as_ref().is_some_and(|lanes| !lanes.contains(name));
        self.lane_stops.iter().filter(|(name, _)| has_left(name)).for_each(|(_, stop)| stop.cancel());
        let config = self.opened.as_ref().filter(|_| sends).map(|CachedSink { spec, sink, .. }| {
            Arc::new(LaneConfig {
                spec: spec.clone(),
                sink: sink.clone(),
                revision: assignment.revision,
                order_changes: assignment.order_changes,
                is_suspended: assignment.is_suspended,
                has_test: assignment.has_test,
            })
        });
        self.config.send_replace(config);
        for name in lanes.into_iter().flatten().filter(|_| sends) {
            self.lane_stops.entry(name.clone()).or_insert_with(|| {
                let stop = leased.stop.child_token();
                let health = assignment.lanes.0.get(&name).cloned().unwrap_or_default();
                if turn.is_some() {
                    *lock(starting) = turn.take();
                }
                // A customer's endpoint is released as a whole when it is idle.
                let may_rest = name == SOLE_LANE && leased.portal().is_none();
                let linger = may_rest.then(|| dispatcher.waking.linger(self.rested_at.map(|at| at.elapsed())));
                let (context, configs) = (self.context.clone(), self.config.subscribe());
                let lane = lane::run(context, name.clone(), health, configs, stop.clone(), linger);
                self.lanes
                    .spawn(dispatcher.threads.clone().run(tenant.clone(), Box::pin(lane)).map(|exit| (name, exit)));
                stop
            });
        }
        *leased.idle() = self.lane_stops.is_empty().then(|| Idle { since: Instant::now(), until: None });
        dispatcher.leases.mark_stale(leased.lease.subscription);
        Ok(())
    }

    fn spec_with_channels(&self) -> Option<Arc<Spec>> {
        self.opened.as_ref().map(|opened| opened.spec.clone()).filter(|spec| spec.lanes() != [SOLE_LANE])
    }

    /// Routes orphaned deliveries again. While the lane of a removed channel is still stopping, it may have a request
    /// in flight, so this does nothing and leaves the work to a later call.
    async fn reroute(&self, with_failed: bool) -> store::Result<()> {
        let WorkerContext { dispatcher, storage, leased, tenant, .. } = &*self.context;
        if let Some(spec) =
            self.spec_with_channels().filter(|_| !self.lane_stops.values().any(CancellationToken::is_cancelled))
        {
            route::reroute(
                &storage.deliveries.for_tenant(tenant),
                tenant,
                leased.lease.subscription,
                spec,
                with_failed,
            )
            .await?;
            dispatcher.leases.mark_stale(leased.lease.subscription);
        }
        Ok(())
    }

    /// Brings the sink up to date. The error says why this dispatcher cannot send.
    fn open(&mut self, assignment: &Assignment, keyring: &Keyring) -> Result<(), String> {
        let WorkerContext { dispatcher, leased, .. } = &*self.context;
        let sealed = assignment.sealed.as_ref().filter(|_| !assignment.has_problem);
        self.opened.take_if(|opened| Some(&opened.sealed) != sealed || opened.revision != assignment.revision);
        if let (None, Some(sealed)) = (&self.opened, sealed) {
            let identity = &leased.lease.identity;
            let (settings, network) = match identity.portal() {
                Some(portal) => {
                    let portal = PortalRow { identity: portal, sealed: assignment.portal_sealed.clone() };
                    (endpoint_settings(identity, sealed, portal, keyring)?, &dispatcher.config.customer_network)
                }
                None => (
                    keyring.unseal::<Settings>(identity, sealed).map_err(|error| error.to_string())?.settings,
                    &dispatcher.config.network,
                ),
            };
            let sink = sink::build(identity, &settings, network).map_err(|problem| problem.message)?;
            self.opened = Some(CachedSink {
                sealed: sealed.clone(),
                revision: assignment.revision,
                spec: Arc::new(settings.spec),
                sink,
            });
        }
        self.opened.as_ref().and_then(|opened| opened.sink.why_blocked()).map_or(Ok(()), Err)
    }
}

/// Joins what a customer has set for an endpoint with how its portal sends.
fn endpoint_settings(
    identity: &Identity,
    sealed: &[u8],
    portal: PortalRow,
    keyring: &Keyring,
) -> Result<Settings, String> {
    let portal = Portal::open(portal, keyring)?;
    let endpoint = keyring.unseal::<EndpointSettings>(identity, sealed).map_err(|error| error.to_string())?.settings;
    match draft::allows_scheme(&portal.spec, &endpoint.url) {
        true => Ok(endpoint.under(&portal.spec)),
        false => Err(format!("{}; the portal no longer has allowHttp", draft::NEEDS_HTTPS)),
    }
}
