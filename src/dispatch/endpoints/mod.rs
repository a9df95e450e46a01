//! Leases customers' endpoints while they have something to send, and runs a worker for each.
//!
//! A replica holds a limited number of them. When more are due, they take turns, as `turns.rs` decides.

mod turns;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::{self, JoinSet};

use self::turns::Standing;
use super::{Dispatcher, leases::LeasedSubscription, route::CatchUp, session::Session, worker};
use crate::{
    runtime::retrier::Retrier,
    share::{FairPool, Permit, Portion, Tenant},
    store::{
        self,
        endpoint_leases::{Due, Peer},
    },
};

/// How many endpoints a replica holds at most, of those that work and again of those that are failing. The two have separate
/// places, so that endpoints which hang cannot keep the others waiting.
const PLACES: usize = 1024;
/// How many endpoints of a portal are leased in one statement.
const BATCH: i32 = 128;
/// How often places are made and filled while endpoints wait for one.
const CROWDED_INTERVAL: Duration = Duration::from_millis(50);

struct Held {
    leased: Arc<LeasedSubscription>,
    since: Instant,
    is_failing: bool,
    /// When it next has something to do, as that was known when it was stopped.
    due_at: Option<Instant>,
    _place: Permit,
}

struct Holder<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    session: &'a Session,
    catch_up: &'a Arc<CatchUp>,
    /// The places of the endpoints that work, and of those that are failing.
    places: [FairPool; 2],
    workers: JoinSet<()>,
    held: HashMap<task::Id, Held>,
    /// The endpoints whose workers have ended, each with how long it has nothing to do.
    to_release: BTreeMap<i64, Duration>,
    /// Whether the database may list leases for this session that have no worker, because a reply was lost.
    may_have_unknown_leases: bool,
    may_have_due: bool,
}

/// Returns once the session has been drained. Dropping the future aborts the workers.
pub async fn hold(dispatcher: &Arc<Dispatcher>, session: &Session, catch_up: &Arc<CatchUp>) {
    let mut holder = Holder {
        dispatcher,
        session,
        catch_up,
        places: [(); 2].map(|()| FairPool::new(PLACES, Portion::THREE_QUARTERS)),
        workers: JoinSet::new(),
        held: HashMap::new(),
        to_release: BTreeMap::new(),
        may_have_unknown_leases: false,
        may_have_due: false,
    };
    let (mut heartbeat, mut retrier) = (session.heartbeat.subscribe(), Retrier::new("lease customers' endpoints"));
    let mut is_draining = false;
    while !(is_draining && holder.workers.is_empty() && holder.to_release.is_empty()) {
        tokio::select! {
            _ = heartbeat.changed() => holder.may_have_due |= heartbeat.borrow().has_waiting_endpoints,
            () = session.endpoints_due.notified() => holder.may_have_due = true,
            () = tokio::time::sleep(CROWDED_INTERVAL), if holder.may_have_due => {}
            Some(ended) = holder.workers.join_next_with_id() => holder.note_ended(ended),
            () = session.drain.cancelled(), if !is_draining => is_draining = true,
        }
        let started = Instant::now();
        match holder.adjust(is_draining).await {
            // Releasing takes the routing lock, so the pause leaves that free for at least half of the time.
            Ok(()) => {
                retrier.reset();
                tokio::time::sleep(started.elapsed().min(CROWDED_INTERVAL)).await;
            }
            Err(error) => {
                holder.may_have_unknown_leases = true;
                retrier.wait_after(error).await;
            }
        }
    }
}

impl Held {
    fn standing(&self) -> Standing {
        Standing { leased_at: self.since, idle: *self.leased.idle() }
    }

    fn stop(&mut self, now: Instant) {
        self.due_at.get_or_insert(self.standing().due_at(now));
        self.leased.stop.cancel();
    }
}

impl Holder<'_> {
    fn note_ended(&mut self, ended: Result<(task::Id, ()), task::JoinError>) {
        let Some(held) = self.held.remove(&ended.map_or_else(|crash| crash.id(), |(task, ())| task)) else { return };
        let wait = held.due_at.map_or(turns::AFTER_CRASH, |due_at| due_at.saturating_duration_since(Instant::now()));
        self.dispatcher.leases.remove(held.leased.lease.subscription);
        self.to_release.insert(held.leased.lease.subscription, wait);
    }

    async fn adjust(&mut self, is_draining: bool) -> store::Result<()> {
        let (now, session) = (Instant::now(), self.session);
        self.held
            .values_mut()
            .filter(|held| is_draining || held.standing().is_at_rest(now))
            .for_each(|held| held.stop(now));
        while let Some(ended) = self.workers.try_join_next_with_id() {
            self.note_ended(ended);
        }
        if self.may_have_unknown_leases {
            let listed = session.storage.control.connect().await?.leased_endpoints(session.id).await?;
            for id in listed.into_iter().filter(|id| self.dispatcher.leases.get(*id).is_none()) {
                self.to_release.entry(id).or_default();
            }
            self.may_have_unknown_leases = false;
        }
        if !self.to_release.is_empty() {
            session.storage.control.connect().await?.release_endpoints(session.id, &self.to_release).await?;
            self.to_release.clear();
            // One that was woken while it was stopping is due again at once.
            self.may_have_due = true;
        }
        let peers = session.heartbeat.borrow().peers.clone();
        let place = peers.iter().position(|peer| *peer == session.id).filter(|_| !is_draining);
        if let (Some(place), true) = (place, std::mem::take(&mut self.may_have_due)) {
            let peer = Peer { id: session.id, place: place as i32, count: peers.len() as i32 };
            let mut all_due = session.storage.control.connect().await?.due_endpoints(peer, BATCH).await?;
            // Portals of one namespace share its places, so the one that holds the fewest goes first.
            all_due.sort_by_cached_key(|due| {
                self.held.values().filter(|held| held.leased.portal() == Some(due.portal)).count()
            });
            for due in all_due {
                self.lease(peer, &due).await?;
            }
        }
        Ok(())
    }

    async fn lease(&mut self, peer: Peer, due: &Due) -> store::Result<()> {
        let (tenant, wanted) = (Tenant::new(&due.namespace, ()), due.count as usize);
        let pool = &self.places[usize::from(due.is_failing)];
        let places: Vec<Permit> = std::iter::from_fn(|| pool.try_take(&tenant, 1)).take(wanted).collect();
        self.may_have_due |= places.len() < wanted || wanted == BATCH as usize;
        self.make_room(due, wanted - places.len());
        if places.is_empty() {
            return Ok(());
        }
        let Self { dispatcher, session, catch_up, .. } = *self;
        let leases = session.storage.control.connect().await?.acquire_endpoints(peer, due, places.len()).await?;
        self.may_have_due |= leases.len() < places.len();
        for (lease, _place) in leases.into_iter().zip(places) {
            // Its worker is still running if its rows were reset by hand. That one ends when it finds out.
            if dispatcher.leases.get(lease.subscription).is_none() {
                let leased = dispatcher.leases.add(lease);
                let worker = worker::run(dispatcher.clone(), session.storage.clone(), catch_up.clone(), leased.clone());
                let held = Held { leased, since: Instant::now(), is_failing: due.is_failing, due_at: None, _place };
                self.held.insert(self.workers.spawn(worker).id(), held);
            }
        }
        Ok(())
    }

    /// Stops endpoints of the same namespace, so that `wanted` of those that are due get their places.
    fn make_room(&mut self, due: &Due, wanted: usize) {
        let is_rival = |held: &&mut Held| {
            held.is_failing == due.is_failing && held.leased.lease.identity.namespace == due.namespace
        };
        let (stopping, mut running): (Vec<&mut Held>, Vec<&mut Held>) =
            self.held.values_mut().filter(is_rival).partition(|held| held.leased.stop.is_cancelled());
        // One with an open request may take long to stop, so its place is not counted on.
        let soon_free = stopping.iter().filter(|held| held.leased.open_requests().is_empty()).count();
        let (now, standings) = (Instant::now(), running.iter().map(|held| held.standing()).collect::<Vec<_>>());
        turns::give_way(&standings, wanted.saturating_sub(soon_free), now)
            .into_iter()
            .for_each(|place| running[place].stop(now));
    }
}
