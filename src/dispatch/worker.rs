//! One leased subscription: turns its rows into a setup, and keeps its lanes running with that.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicI32, Ordering},
    },
};

use futures::FutureExt;
use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::{
    Dispatcher,
    lane::{self, Crew, Setup},
    leases::Member,
    route,
    storage::Storage,
};
use crate::{
    resources::{SOLE_LANE, Spec},
    runtime::retrier::Patience,
    seal::Keyring,
    sink::{self, Sink},
    store::{self, leases::Assignment},
};

/// A sink, with the sealed bytes that it came from. While they stay the same it keeps its connections and its token.
struct Opened {
    sealed: Vec<u8>,
    spec: Arc<Spec>,
    sink: Arc<dyn Sink>,
}

struct Worker {
    crew: Arc<Crew>,
    opened: Option<Opened>,
    setup: watch::Sender<Option<Arc<Setup>>>,
    lanes: JoinSet<String>,
    lane_stops: HashMap<String, CancellationToken>,
    catch_up: JoinSet<()>,
    is_first_reading: bool,
    /// It has had nothing to send so far, and keeps no sink and no lane, which are half of a subscription's memory.
    is_dormant: bool,
}

/// Returns when it has been stopped and all is recorded, or when the lease turns out to be lost.
pub async fn run(dispatcher: Arc<Dispatcher>, storage: Arc<Storage>, member: Arc<Member>) {
    let (mut keys, mut queued) = (dispatcher.config.keys.clone(), member.queued.subscribe());
    let mut worker = Worker {
        crew: Arc::new(Crew { dispatcher, storage, member: member.clone(), failed_in_a_row: AtomicI32::new(0) }),
        opened: None,
        setup: watch::Sender::new(None),
        lanes: JoinSet::new(),
        lane_stops: HashMap::new(),
        catch_up: JoinSet::new(),
        is_first_reading: true,
        is_dormant: false,
    };
    let mut patience = Patience::with("read a subscription");
    let mut must_reread = true;
    while !member.stop.is_cancelled() {
        let keyring = keys.borrow().clone();
        let refresh = Box::pin(async {
            if must_reread {
                worker.reread(&keyring).await?;
            }
            worker.reroute(must_reread).await
        });
        if let Some(Err(error)) = member.stop.run_until_cancelled(refresh).await {
            patience.after(error).await;
            continue;
        }
        patience.reset();
        must_reread = true;
        let has_channels = worker.spec_with_channels().is_some();
        tokio::select! {
            () = member.stop.cancelled() => {}
            () = member.edited.notified() => {}
            Ok(()) = keys.changed() => {}
            Some(_) = worker.catch_up.join_next() => {}
            // Events from before an edit can still be routed to a channel that it removed.
            Ok(()) = queued.changed(), if has_channels || worker.is_dormant => must_reread = worker.is_dormant,
            Some(ended) = worker.lanes.join_next() => {
                // A lane that ends unasked has lost the lease, or has crashed.
                if !ended.is_ok_and(|name| worker.lane_stops.remove(&name).is_some_and(|stop| stop.is_cancelled())) {
                    member.stop.cancel();
                }
            }
        }
    }
    worker.catch_up.abort_all();
    while worker.lanes.join_next().await.is_some() {}
}

impl Worker {
    /// Stops the worker if the lease is lost.
    async fn reread(&mut self, keyring: &Keyring) -> store::Result<()> {
        let Crew { dispatcher, storage, member, failed_in_a_row } = &*self.crew.clone();
        let mut connection = storage.deliveries.connect().await?;
        let Some(assignment) = connection.assignment(&member.lease).await? else {
            member.stop.cancel();
            return Ok(());
        };
        let mut obstacle = self.open(&assignment, keyring).err();
        // The router leaves behind a subscription whose filter it does not understand.
        if assignment.is_behind && obstacle.is_none() {
            obstacle = route::why_unreadable(&mut connection, member.lease.subscription).await?;
        }
        if obstacle != assignment.obstacle {
            connection.set_obstacle(&member.lease, obstacle.as_deref()).await?;
        }
        // A resume starts the count anew.
        if std::mem::take(&mut self.is_first_reading) || assignment.is_suspended {
            failed_in_a_row
                .store(if assignment.is_suspended { 0 } else { assignment.failed_in_a_row }, Ordering::Relaxed);
        }
        if assignment.is_behind && self.catch_up.is_empty() {
            self.catch_up.spawn(route::catch_up(storage.deliveries.clone(), member.lease.subscription));
        }

        let sends = obstacle.is_none() && !assignment.is_suspended && !assignment.is_held;
        // A rate limit and an open circuit need a lane even while there is nothing to send.
        let is_at_rest = !assignment.has_pending
            && self.lane_stops.is_empty()
            && !assignment.lanes.0.values().any(|lane| lane.circuit_open);
        self.is_dormant =
            self.opened.take_if(|opened| sends && is_at_rest && opened.sink.limits().rate.is_none()).is_some();

        let lanes = self.opened.as_ref().map(|opened| opened.spec.lanes());
        let has_left = |name: &String| lanes.as_ref().is_some_and(|lanes| !lanes.contains(name));
        self.lane_stops.iter().filter(|(name, _)| has_left(name)).for_each(|(_, stop)| stop.cancel());
        let setup = self.opened.as_ref().filter(|_| sends).map(|Opened { spec, sink, .. }| {
            Arc::new(Setup {
                spec: spec.clone(),
                sink: sink.clone(),
                revision: assignment.revision,
                order_changes: assignment.order_changes,
            })
        });
        self.setup.send_replace(setup);
        for name in lanes.into_iter().flatten().filter(|_| sends) {
            self.lane_stops.entry(name.clone()).or_insert_with(|| {
                let stop = member.stop.child_token();
                let health = assignment.lanes.0.get(&name).cloned().unwrap_or_default();
                let lane = lane::run(self.crew.clone(), name.clone(), health, self.setup.subscribe(), stop.clone());
                self.lanes.spawn(lane.map(|()| name));
                stop
            });
        }
        dispatcher.roster.mark_stale(member.lease.subscription);
        Ok(())
    }

    fn spec_with_channels(&self) -> Option<Arc<Spec>> {
        self.opened.as_ref().map(|opened| opened.spec.clone()).filter(|spec| spec.lanes() != [SOLE_LANE])
    }

    /// Waits for a later call while a lane that has left may still have a request in flight.
    async fn reroute(&self, with_failed: bool) -> store::Result<()> {
        let Crew { dispatcher, storage, member, .. } = &*self.crew;
        if let Some(spec) =
            self.spec_with_channels().filter(|_| !self.lane_stops.values().any(CancellationToken::is_cancelled))
        {
            route::reroute(&storage.deliveries, member.lease.subscription, spec, with_failed).await?;
            dispatcher.roster.mark_stale(member.lease.subscription);
        }
        Ok(())
    }

    /// Brings the sink up to date. The error says why this dispatcher cannot send.
    fn open(&mut self, assignment: &Assignment, keyring: &Keyring) -> Result<(), String> {
        let Crew { dispatcher, member, .. } = &*self.crew;
        let sealed = assignment.sealed.as_ref().filter(|_| !assignment.has_problem);
        self.opened.take_if(|opened| Some(&opened.sealed) != sealed);
        if let (None, Some(sealed)) = (&self.opened, sealed) {
            let identity = &member.lease.identity;
            let settings = keyring.unseal(identity, sealed).map_err(|error| error.to_string())?.settings;
            let sink =
                sink::build(identity, &settings, &dispatcher.config.network).map_err(|problem| problem.message)?;
            self.opened = Some(Opened { sealed: sealed.clone(), spec: Arc::new(settings.spec), sink });
        }
        self.opened.as_ref().and_then(|opened| opened.sink.obstacle()).map_or(Ok(()), Err)
    }
}
