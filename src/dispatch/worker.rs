//! One leased subscription: turns its rows into a setup, and keeps its lanes running with that.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicI32},
};

use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::{
    Dispatcher,
    lane::{self, Crew, Setup},
    roster::Member,
    route,
};
use crate::{
    patience::Patience,
    resources::Spec,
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
    lanes: JoinSet<()>,
    lane_stops: HashMap<String, CancellationToken>,
    catch_up: JoinSet<()>,
    is_first_reading: bool,
}

/// Returns when it has been stopped and all is recorded, or when the lease turns out to be lost.
pub async fn run(dispatcher: Arc<Dispatcher>, member: Arc<Member>) {
    let mut keys = dispatcher.config.keys.clone();
    let mut worker = Worker {
        crew: Arc::new(Crew { dispatcher, member: member.clone(), failed_in_a_row: AtomicI32::new(0) }),
        opened: None,
        setup: watch::Sender::new(None),
        lanes: JoinSet::new(),
        lane_stops: HashMap::new(),
        catch_up: JoinSet::new(),
        is_first_reading: true,
    };
    let mut patience = Patience::with("read a subscription");
    while !member.stop.is_cancelled() {
        let keyring = keys.borrow_and_update().clone();
        match Box::pin(worker.reread(&keyring)).await {
            Ok(true) => patience.reset(),
            Ok(false) => return,
            Err(error) => {
                patience.after(error).await;
                continue;
            }
        }
        tokio::select! {
            () = member.stop.cancelled() => {}
            () = member.edited.notified() => {}
            Ok(()) = keys.changed() => {}
            Some(_) = worker.catch_up.join_next() => {}
            // A lane that ends unasked has lost the lease, or has crashed.
            Some(_) = worker.lanes.join_next() => member.stop.cancel(),
        }
    }
    worker.catch_up.abort_all();
    while worker.lanes.join_next().await.is_some() {}
}

impl Worker {
    /// Returns false if the lease is lost.
    async fn reread(&mut self, keyring: &Keyring) -> store::Result<bool> {
        let Crew { dispatcher, member, .. } = &*self.crew.clone();
        let mut connection = dispatcher.config.database.connect().await?;
        let Some(assignment) = connection.assignment(&member.lease).await? else { return Ok(false) };
        let obstacle = self.open(&assignment, keyring).err();
        if obstacle != assignment.obstacle {
            connection.set_obstacle(&member.lease, obstacle.as_deref()).await?;
        }
        if std::mem::take(&mut self.is_first_reading) {
            self.crew.failed_in_a_row.store(assignment.failed_in_a_row, std::sync::atomic::Ordering::Relaxed);
        }
        if assignment.is_behind && self.catch_up.is_empty() {
            self.catch_up.spawn(route::catch_up(dispatcher.clone(), member.lease.subscription));
        }

        let sends = obstacle.is_none() && !assignment.is_suspended && !assignment.is_held;
        let setup = self.opened.as_ref().filter(|_| sends).map(|Opened { spec, sink, .. }| {
            Arc::new(Setup { spec: spec.clone(), sink: sink.clone(), revision: assignment.revision })
        });
        self.setup.send_replace(setup.clone());
        for name in setup.iter().flat_map(|setup| setup.sink.lanes()) {
            self.lane_stops.entry(name.clone()).or_insert_with(|| {
                let stop = member.stop.child_token();
                let health = assignment.lanes.0.get(&name).cloned().unwrap_or_default();
                self.lanes.spawn(lane::run(self.crew.clone(), name, health, self.setup.subscribe(), stop.clone()));
                stop
            });
        }
        dispatcher.roster.mark_stale(member.lease.subscription);
        Ok(true)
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
