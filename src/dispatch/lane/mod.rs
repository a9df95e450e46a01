//! Sends one lane's deliveries.
//!
//! A delivery is listed, has its event loaded, is sent and is recorded. The four stages overlap, and all but sending
//! work in batches. `Finder` decides what to list and `Conduct` when to send; this file only acts.

mod finder;
mod flush_delay;
mod loader;
mod recorder;
mod send_policy;

use std::{
    collections::{HashSet, VecDeque},
    sync::{Arc, atomic::AtomicI32},
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use jiff::Timestamp;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::flush_delay::Linger;
use self::{
    finder::{Finder, Found},
    loader::{Cargo, Loaded, Loader, Unsendable},
    recorder::{LeaseLost, Recorder, Refused},
    send_policy::{Conduct, Gate, Sent, Settled},
};
use super::{
    Dispatcher,
    leases::Member,
    memory::{Allowance, Room},
    storage::Storage,
};
use crate::{
    policy::retry::Verdict,
    render::dialect::Occasion,
    resources::Spec,
    runtime::retrier::Patience,
    sink::{Attempt, Outcome, Parcel, SecondTry, Sink},
    store::{
        self, Database,
        queue::{LaneHealth, LaneId, Ticket},
    },
};

/// The size of a batch: large enough to make a statement's fixed cost small.
pub const BATCH: usize = 256;
/// How many are listed, and as many loaded, before they are needed.
const AHEAD: usize = 2 * BATCH;
/// Results that a crash would forget, and so send again. Sending waits when there are this many.
const MAX_UNRECORDED: usize = 2 * BATCH;
const AFTER_ERROR: Duration = Duration::from_millis(250);

/// What the lanes of one subscription share.
pub struct Crew {
    pub dispatcher: Arc<Dispatcher>,
    pub storage: Arc<Storage>,
    pub member: Arc<Member>,
    pub failed_in_a_row: AtomicI32,
}

/// How to send. A lane that has none sends nothing.
pub struct Setup {
    pub spec: Arc<Spec>,
    pub sink: Arc<dyn Sink>,
    pub revision: i64,
    pub order_changes: i32,
}

#[derive(Clone, Copy)]
struct Job {
    ticket: Ticket,
    listed_at: Instant,
    second_try: SecondTry,
}

enum Done {
    Listed(store::Result<Found>),
    Loaded(Vec<(Job, Room)>, store::Result<Vec<Loaded>>),
    HasRoom(i64, Room),
    Sent(Sent, Outcome),
    Recorded(Vec<Settled>, Result<Option<Refused>, LeaseLost>),
}

struct Lane {
    id: LaneId,
    crew: Arc<Crew>,
    setup: Option<Arc<Setup>>,
    finder: Finder,
    conduct: Conduct,
    allowance: Allowance,
    /// Every delivery from when it is listed until it is recorded, so that none is listed twice.
    held: HashSet<i64>,
    listed: VecDeque<Job>,
    loaded: VecDeque<(Job, Cargo, Room)>,
    /// Half of what the last load left. Loading whenever there is room would make tiny batches while memory is short.
    refill_at: usize,
    /// Room that was waited for, and the delivery that it is for.
    awaited: Option<(i64, Room)>,
    work: FuturesUnordered<BoxFuture<'static, Done>>,
    in_flight: usize,
    unrecorded: usize,
    linger: Option<Linger>,
    is_reading: bool,
    /// The read under way began before the lane started over.
    is_read_stale: bool,
    is_awaiting_room: bool,
    is_recording: bool,
    patience: Patience,
}

/// Returns when stopped and all is recorded, or when the lease is lost.
pub async fn run(
    crew: Arc<Crew>,
    name: String,
    health: LaneHealth,
    mut setups: watch::Receiver<Option<Arc<Setup>>>,
    stop: CancellationToken,
) {
    let mut queued = crew.member.queued.subscribe();
    let mut lane = Lane {
        conduct: Conduct::new(&name, health, crew.member.lease.handed_over),
        id: LaneId { subscription: crew.member.lease.subscription, name },
        allowance: crew.dispatcher.memory.allowance(),
        crew,
        setup: None,
        finder: Finder::new(),
        held: HashSet::new(),
        listed: VecDeque::new(),
        loaded: VecDeque::new(),
        refill_at: 0,
        awaited: None,
        work: FuturesUnordered::new(),
        in_flight: 0,
        unrecorded: 0,
        linger: None,
        is_reading: false,
        is_read_stale: false,
        is_awaiting_room: false,
        is_recording: false,
        patience: Patience::with("read the queue"),
    };
    lane.adopt(setups.borrow_and_update().clone());
    let mut is_stopping = false;
    loop {
        let wake_at = lane.advance(Instant::now());
        if is_stopping && lane.in_flight == 0 && !lane.is_recording && lane.conduct.unreported_since().is_none() {
            return;
        }
        let timer = tokio::time::sleep_until(wake_at.unwrap_or_else(Instant::now).into());
        tokio::select! {
            biased;
            () = stop.cancelled(), if !is_stopping => {
                is_stopping = true;
                lane.adopt(None);
            }
            Ok(()) = setups.changed(), if !is_stopping => lane.adopt(setups.borrow_and_update().clone()),
            Some(mut done) = lane.work.next() => loop {
                if !lane.finish(done) {
                    return;
                }
                let Some(Some(next)) = lane.work.next().now_or_never() else { break };
                done = next;
            },
            Ok(()) = queued.changed() => lane.finder.has_fresh = true,
            () = timer, if wake_at.is_some() => {}
        }
        if queued.has_changed().unwrap_or_default() {
            queued.mark_unchanged();
            lane.finder.has_fresh = true;
        }
    }
}

impl Lane {
    fn adopt(&mut self, setup: Option<Arc<Setup>>) {
        if let Some(setup) = &setup {
            self.conduct.adopt(setup, Instant::now());
        }
        self.setup = setup;
        self.start_over();
    }

    fn database(&self) -> Database {
        let storage = &self.crew.storage;
        if self.conduct.is_silent() { storage.for_silent.clone() } else { storage.deliveries.clone() }
    }

    /// Forgets all that is not yet sent, which frees its memory and lets the queue be read afresh.
    fn start_over(&mut self) {
        for job in self.listed.drain(..).chain(self.loaded.drain(..).map(|(job, ..)| job)) {
            self.held.remove(&job.ticket.id);
        }
        self.awaited = None;
        self.is_read_stale = self.is_reading;
        self.finder = Finder::new();
    }

    /// Starts all that can be started, and returns when time alone may allow more.
    fn advance(&mut self, now: Instant) -> Option<Instant> {
        for dropped in self.conduct.drop_postponed_if_probing() {
            self.unrecorded -= 1;
            self.held.remove(&dropped.id);
            self.start_over();
        }
        let record_at = [self.conduct.retry_postponed(now), self.record(now)].into_iter().flatten().min();
        let Some(setup) = self.setup.clone() else { return record_at };
        if !self.crew.dispatcher.roster.is_valid(now) {
            return Some(now + AFTER_ERROR);
        }
        let send_at = match self.conduct.gate(&setup, now) {
            Gate::Closed { until } => until,
            Gate::Open { slots } => {
                let send_at = self.send(&setup, slots);
                [send_at, self.read(&setup, slots, now)].into_iter().flatten().min()
            }
        };
        [record_at, send_at].into_iter().flatten().min()
    }

    fn send(&mut self, setup: &Arc<Setup>, slots: usize) -> Option<Instant> {
        while self.in_flight < slots && self.unrecorded < MAX_UNRECORDED && !self.loaded.is_empty() {
            // Read together, so that the time on record is the one that the rate limit counted.
            let (started, started_at) = (Instant::now(), Timestamp::now());
            if let Err(next_slot) = self.conduct.take_slot(setup, started) {
                return Some(next_slot);
            }
            let (job, Cargo { event, memo, last_error }, room) = self.loaded.pop_front()?;
            let Crew { dispatcher, member, .. } = &*self.crew;
            let (delivery, attempt) = (job.ticket.id, job.ticket.attempts + 1);
            let (span, trace) = dispatcher.config.traces.attempt(&member.lease.identity, &event, attempt);
            let occasion = Occasion { delivery, attempt, last_error, dispatcher: dispatcher.config.name.clone() };
            let memo_key = setup.sink.memo_key(&event);
            let mut sent = Sent { job, setup: setup.clone(), memo_key, started_at, took: Duration::ZERO };
            let (lane, weight, room) = (self.id.name.clone(), room.weight, Box::new(room));
            let sending = setup.sink.clone().send(Parcel {
                lane,
                event,
                occasion,
                memo,
                room,
                weight,
                trace,
                second_try: job.second_try,
            });
            member.open_requests().insert(job.ticket.id, started);
            self.in_flight += 1;
            self.work.push(Box::pin(async move {
                let outcome = sending.await;
                sent.took = started.elapsed();
                if let Outcome::Attempted(attempt) = &outcome {
                    span.end(attempt.status, &attempt.error);
                }
                Done::Sent(sent, outcome)
            }));
        }
        None
    }

    fn read(&mut self, setup: &Setup, slots: usize, now: Instant) -> Option<Instant> {
        if self.is_reading {
            return None;
        }
        // Events are loaded ahead only for an endpoint that is taking them.
        let is_flowing = self.conduct.is_flowing(setup);
        let ahead = if is_flowing { AHEAD.max(slots) } else { slots.saturating_sub(self.in_flight) };
        let is_probing = self.conduct.is_probing();
        let wants_list =
            if is_probing { self.held.is_empty() } else { self.listed.len() < if is_flowing { AHEAD } else { ahead } };
        let chores = self.conduct.chores(setup);
        let awaits_memo = setup.sink.keeps_memos() && self.in_flight + self.unrecorded > 0;
        if self.loaded.len() <= self.refill_at.min(ahead / 2)
            && chores.is_empty()
            && !awaits_memo
            && self.load(setup, ahead - self.loaded.len())
        {
            return None;
        }
        if !wants_list && chores.is_empty() {
            return None;
        }
        let Some(search) = self.finder.next_search(chores, is_probing, &self.held, now) else {
            return self.finder.next_search_at();
        };
        let (database, id) = (self.database(), self.id.clone());
        self.start_reading(async move { Done::Listed(paced(search.run(database, id)).await) });
        None
    }

    /// Starts loading as many events as there is room for, and returns whether that is any.
    fn load(&mut self, setup: &Setup, most: usize) -> bool {
        let mut batch = Vec::new();
        while let Some(job) = self.listed.front().copied().filter(|_| batch.len() < most) {
            let weight = setup.sink.weight(job.ticket.size.unsigned_abs());
            let awaited = self.awaited.take().filter(|(id, _)| *id == job.ticket.id).map(|(_, room)| room);
            let Some(room) = awaited.or_else(|| self.allowance.try_take(weight)) else {
                if !std::mem::replace(&mut self.is_awaiting_room, true) {
                    self.work.push(
                        self.allowance.clone().take(weight).map(move |room| Done::HasRoom(job.ticket.id, room)).boxed(),
                    );
                }
                break;
            };
            self.listed.pop_front();
            batch.push((job, room));
        }
        if batch.is_empty() {
            return false;
        }
        let loader = Loader {
            crew: self.crew.clone(),
            database: self.database(),
            is_silent: self.conduct.is_silent(),
            lane: self.id.clone(),
            sink: setup.sink.clone(),
        };
        self.start_reading(async move {
            let tickets: Vec<Ticket> = batch.iter().map(|(job, _)| job.ticket).collect();
            let cargo = paced(loader.load(&tickets)).await;
            Done::Loaded(batch, cargo)
        });
        true
    }

    fn start_reading(&mut self, read: impl Future<Output = Done> + Send + 'static) {
        (self.is_reading, self.is_read_stale) = (true, false);
        self.work.push(read.boxed());
    }

    /// Starts recording if a batch is full, has waited long enough, or holds up something else.
    fn record(&mut self, now: Instant) -> Option<Instant> {
        let waiting_since = self.conduct.unreported_since().filter(|_| !self.is_recording)?;
        let has_company = self.unrecorded < self.held.len() && self.unrecorded < BATCH;
        if has_company && !self.conduct.is_urgent() {
            let due_at = waiting_since + self.linger.get_or_insert_with(|| self.crew.dispatcher.linger.clone()).time();
            if now < due_at {
                return Some(due_at);
            }
        }
        self.linger = None;
        let (report, settled) = self.conduct.take_report(&self.crew.failed_in_a_row);
        let member = self.crew.member.clone();
        let recorder = Recorder { database: self.database(), lane: self.id.clone(), fence: member.lease.fence };
        self.is_recording = true;
        self.work.push(Box::pin(async move {
            let suspends = report.suspension.is_some();
            let recorded = recorder.record(report).await;
            if suspends {
                member.edited.notify_one();
            }
            Done::Recorded(settled, recorded)
        }));
        None
    }

    /// Returns false if the lease is lost.
    fn finish(&mut self, done: Done) -> bool {
        match done {
            Done::Listed(found) => {
                if let Some(found) = self.end_read(found) {
                    self.conduct.chores_done(found.chores);
                    let (listed_at, second_try) = (Instant::now(), SecondTry::default());
                    let tickets =
                        self.finder.absorb(found, listed_at).into_iter().filter(|ticket| self.held.insert(ticket.id));
                    self.listed.extend(tickets.map(|ticket| Job { ticket, listed_at, second_try }));
                }
            }
            Done::Loaded(batch, events) => match self.end_read(events) {
                Some(events) => self.pair_up(batch, events),
                None => batch.iter().for_each(|(job, _)| _ = self.held.remove(&job.ticket.id)),
            },
            Done::HasRoom(id, room) => {
                self.is_awaiting_room = false;
                self.awaited = Some((id, room)).filter(|_| self.listed.front().is_some_and(|job| job.ticket.id == id));
            }
            Done::Sent(sent, outcome) => {
                self.in_flight -= 1;
                self.crew.member.open_requests().remove(&sent.job.ticket.id);
                self.settle(sent, outcome);
            }
            Done::Recorded(_, Err(LeaseLost)) => return false,
            Done::Recorded(settled, Ok(refused)) => {
                self.is_recording = false;
                let settled = self.conduct.recorded(settled, refused, Instant::now());
                self.unrecorded -= settled.len();
                for settled in settled {
                    self.held.remove(&settled.id);
                    self.finder.expect(&settled, Instant::now());
                }
                self.crew.dispatcher.roster.mark_stale(self.id.subscription);
            }
        }
        true
    }

    /// The result of a read, unless it failed or no longer counts.
    fn end_read<T>(&mut self, result: store::Result<T>) -> Option<T> {
        self.is_reading = false;
        let result = result.map_err(|error| {
            self.patience.warn(error);
            self.start_over();
        });
        result.ok().filter(|_| !self.is_read_stale)
    }

    fn pair_up(&mut self, batch: Vec<(Job, Room)>, loaded: Vec<Loaded>) {
        let mut hopeless = Vec::new();
        for ((job, room), loaded) in batch.into_iter().zip(loaded) {
            match loaded {
                Ok(cargo) => self.loaded.push_back((job, cargo, room)),
                Err(why) => hopeless.push((job, why)),
            }
        }
        self.refill_at = self.loaded.len() / 2;
        // Afterwards, since a failure can make the lane start over.
        for (job, why) in hopeless {
            let Some(setup) = self.setup.clone() else {
                self.held.remove(&job.ticket.id);
                continue;
            };
            let sent = Sent { job, setup, memo_key: None, started_at: Timestamp::now(), took: Duration::ZERO };
            let outcome = match why {
                Unsendable::Ever(why) => {
                    Outcome::Attempted(Attempt::without_reply(Verdict::Rejected { unhealthy: false }, why))
                }
                Unsendable::ByThisRelease(why) => Outcome::Refused(why),
            };
            self.settle(sent, outcome);
        }
    }

    fn settle(&mut self, sent: Sent, outcome: Outcome) {
        let (job, before) = (sent.job, self.conduct.mode());
        match outcome {
            Outcome::Attempted(attempt) => {
                self.unrecorded += 1;
                self.conduct.settle(&self.crew, sent, attempt);
            }
            Outcome::Again(second_try) => self.listed.push_front(Job { second_try, ..job }),
            Outcome::Refused(refusal) => {
                self.held.remove(&job.ticket.id);
                self.conduct.refused(&sent, refusal);
                self.start_over();
            }
        }
        if self.conduct.mode() != before {
            self.start_over();
        }
    }
}

/// Keeps a failing read from being retried in a tight loop.
async fn paced<T>(read: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    let result = read.await;
    if result.is_err() {
        tokio::time::sleep(AFTER_ERROR).await;
    }
    result
}
