//! Sends one lane's deliveries.
//!
//! A delivery goes through four stages: it is listed, its event is loaded, it is sent, and its result is recorded. The
//! stages run concurrently, and all but sending work in batches. `Finder` decides what to list and `SendPolicy` decides
//! when to send; this file carries out their decisions.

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

pub use self::flush_delay::FlushDelay;
use self::{
    finder::{Finder, Found},
    loader::{Loaded, LoadedEvent, Loader, Unsendable},
    recorder::{LeaseLost, Recorder, Refused},
    send_policy::{Gate, Observation, SendPolicy, Sent, Settled},
};
use super::{
    Dispatcher,
    leases::LeasedSubscription,
    memory::{LaneMemory, MemoryPermit},
    storage::Storage,
};
use crate::{
    policy::retry::Verdict,
    render::dialect::AttemptContext,
    resources::Spec,
    runtime::{clock::Now, retrier::Retrier},
    share::{Permit, Tenant},
    sink::{Attempt, Outcome, OutgoingEvent, SecondTry, SendRequest, Sink},
    store::{
        self, Database,
        queue::{LaneHealth, LaneId, PendingDelivery},
    },
};

/// The size of a batch: large enough to make a statement's fixed cost small.
pub const BATCH: usize = 256;
/// How many deliveries a lane lists ahead of need, and also how many it loads ahead.
const AHEAD: usize = 2 * BATCH;
/// Sending pauses while this many results are not yet recorded. A crash would lose those results, and their deliveries
/// would be sent again, so this bounds the duplicates.
const MAX_UNRECORDED: usize = 2 * BATCH;
const AFTER_ERROR: Duration = Duration::from_millis(250);

/// What the lanes of one subscription share.
pub struct WorkerContext {
    pub dispatcher: Arc<Dispatcher>,
    pub storage: Arc<Storage>,
    pub leased: Arc<LeasedSubscription>,
    pub tenant: Tenant,
    pub failed_in_a_row: AtomicI32,
}

/// The settings that a lane sends with. While a lane has no config, it sends nothing.
pub struct LaneConfig {
    pub spec: Arc<Spec>,
    pub sink: Arc<dyn Sink>,
    pub revision: i64,
    pub order_changes: i32,
}

#[derive(Clone, Copy)]
struct Job {
    pending: PendingDelivery,
    listed_at: Instant,
    second_try: SecondTry,
}

enum Done {
    Listed(store::Result<Found>),
    Loaded(Vec<(Job, MemoryPermit)>, store::Result<Vec<Loaded>>),
    HasMemory(i64, MemoryPermit),
    MayRequest(Permit),
    Sent(Vec<Sent>, Outcome),
    Recorded(Vec<Settled>, Result<Option<Box<Refused>>, LeaseLost>),
}

struct Lane {
    id: LaneId,
    context: Arc<WorkerContext>,
    config: Option<Arc<LaneConfig>>,
    finder: Finder,
    policy: SendPolicy,
    lane_memory: LaneMemory,
    /// The id of every delivery from when it is listed until its result is recorded, so that none is listed twice.
    held: HashSet<i64>,
    listed: VecDeque<Job>,
    loaded: VecDeque<(Job, LoadedEvent, MemoryPermit)>,
    /// The next load waits until `loaded` has shrunk to this length, which is half of its length after the last load.
    /// Loading whenever any memory is free would make tiny batches while memory is short.
    refill_at: usize,
    /// A memory permit that the lane had to wait for, and the id of the delivery that it is for.
    awaited: Option<(i64, MemoryPermit)>,
    /// The permit for a request that the lane had to wait for. It is used or dropped in the next `advance`.
    request_permit: Option<Permit>,
    work: FuturesUnordered<BoxFuture<'static, Done>>,
    in_flight: usize,
    unrecorded: usize,
    flush_delay: Option<FlushDelay>,
    is_reading: bool,
    /// Whether the read under way began before the last `start_over`, in which case its result is discarded.
    is_read_stale: bool,
    is_awaiting_memory: bool,
    is_awaiting_request: bool,
    is_recording: bool,
    retrier: Retrier,
}

/// Runs the lane until it has been stopped and has recorded every result, or until the lease is lost.
pub async fn run(
    context: Arc<WorkerContext>,
    name: String,
    health: LaneHealth,
    mut configs: watch::Receiver<Option<Arc<LaneConfig>>>,
    stop: CancellationToken,
) {
    let mut queued = context.leased.queued.subscribe();
    let mut lane = Lane {
        policy: SendPolicy::new(&name, health, context.leased.lease.handed_over, Now::read()),
        id: LaneId { subscription: context.leased.lease.subscription, name },
        lane_memory: context.dispatcher.memory.lane_memory(&context.tenant),
        context,
        config: None,
        finder: Finder::new(Instant::now()),
        held: HashSet::new(),
        listed: VecDeque::new(),
        loaded: VecDeque::new(),
        refill_at: 0,
        awaited: None,
        request_permit: None,
        work: FuturesUnordered::new(),
        in_flight: 0,
        unrecorded: 0,
        flush_delay: None,
        is_reading: false,
        is_read_stale: false,
        is_awaiting_memory: false,
        is_awaiting_request: false,
        is_recording: false,
        retrier: Retrier::new("read the queue"),
    };
    lane.adopt(configs.borrow_and_update().clone());
    let mut is_stopping = false;
    loop {
        let wake_at = lane.advance(Instant::now());
        if is_stopping && lane.in_flight == 0 && !lane.is_recording && lane.policy.unreported_since().is_none() {
            return;
        }
        let timer = tokio::time::sleep_until(wake_at.unwrap_or_else(Instant::now).into());
        tokio::select! {
            biased;
            () = stop.cancelled(), if !is_stopping => {
                is_stopping = true;
                lane.adopt(None);
            }
            Ok(()) = configs.changed(), if !is_stopping => lane.adopt(configs.borrow_and_update().clone()),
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
    fn adopt(&mut self, config: Option<Arc<LaneConfig>>) {
        if let Some(config) = &config {
            self.policy.adopt(config, Instant::now());
        }
        self.config = config;
        self.start_over();
    }

    fn database(&self) -> Database {
        let storage = &self.context.storage;
        let pool = if self.policy.is_timing_out() { &storage.for_timeouts } else { &storage.deliveries };
        pool.for_tenant(&self.context.tenant)
    }

    /// Drops the deliveries that are listed or loaded but not yet sent. That frees their memory, and the queue is then
    /// read again from its start.
    fn start_over(&mut self) {
        for job in self.listed.drain(..).chain(self.loaded.drain(..).map(|(job, ..)| job)) {
            self.held.remove(&job.pending.id);
        }
        self.awaited = None;
        self.is_read_stale = self.is_reading;
        self.finder = Finder::new(Instant::now());
    }

    /// Starts all the recording, sending and reading that is possible now. Returns the time at which to call it again
    /// even if nothing else happens.
    fn advance(&mut self, now: Instant) -> Option<Instant> {
        let request_permit = self.request_permit.take();
        for dropped in self.policy.drop_postponed_if_probing() {
            self.unrecorded -= 1;
            self.held.remove(&dropped.id);
            self.start_over();
        }
        let record_at = [self.policy.retry_postponed(now), self.record(now)].into_iter().flatten().min();
        let Some(config) = self.config.clone() else { return record_at };
        if !self.context.dispatcher.leases.is_valid(now) {
            return Some(now + AFTER_ERROR);
        }
        let send_at = match self.policy.gate(&config, now) {
            Gate::Closed { until } => {
                if !self.loaded.is_empty() || self.awaited.is_some() {
                    self.start_over();
                }
                until
            }
            Gate::Open { slots } => {
                let send_at = self.send(&config, slots, request_permit);
                [send_at, self.read(&config, slots, now)].into_iter().flatten().min()
            }
        };
        [record_at, send_at].into_iter().flatten().min()
    }

    fn send(&mut self, config: &Arc<LaneConfig>, slots: usize, mut awaited: Option<Permit>) -> Option<Instant> {
        while self.in_flight < slots && self.unrecorded < MAX_UNRECORDED && !self.loaded.is_empty() {
            let permit = awaited.take().or_else(|| self.try_request_permit())?;
            // Both clocks are read together, so that the recorded start time is the one that the rate limit counted.
            let now = Now::read();
            if let Err(next_slot) = self.policy.take_slot(config, now, jitter()) {
                return Some(next_slot);
            }
            self.start_request(config, now, permit);
        }
        None
    }

    /// A lane with an open request tries again when that one ends. Any other has to wait in line.
    fn try_request_permit(&mut self) -> Option<Permit> {
        let WorkerContext { dispatcher, tenant, .. } = &*self.context;
        let pool = dispatcher.requests.pool(self.in_flight, self.policy.is_timing_out());
        let permit = pool.try_take(tenant, 1);
        if permit.is_none() && self.in_flight == 0 && !std::mem::replace(&mut self.is_awaiting_request, true) {
            let (pool, tenant) = (pool.clone(), tenant.clone());
            self.work.push(Box::pin(async move { Done::MayRequest(pool.take(&tenant, 1).await) }));
        }
        permit
    }

    /// Hands the sink as many of the loaded events as it takes in one request. There must be at least one.
    fn start_request(&mut self, config: &Arc<LaneConfig>, now: Now, request_permit: Permit) {
        let Now { instant: started, time: started_at } = now;
        let WorkerContext { dispatcher, leased, .. } = &*self.context;
        let (first, LoadedEvent { event, .. }, _) = &self.loaded[0];
        let (span, trace) = dispatcher.config.traces.attempt(&leased.lease.identity, event, first.pending.attempts + 1);
        let mut request =
            SendRequest { lane: self.id.name.clone(), events: Vec::new(), trace, second_try: first.second_try };
        let (count, mut deliveries) = (self.loaded.len().min(config.sink.limits().max_events), Vec::new());
        for (job, LoadedEvent { event, memo, last_error }, permit) in self.loaded.drain(..count) {
            let (delivery, attempt) = (job.pending.id, job.pending.attempts + 1);
            leased.open_requests().insert(delivery, started);
            deliveries.push(Sent {
                job,
                config: config.clone(),
                memo_key: config.sink.memo_key(&event),
                is_first_of_request: deliveries.is_empty(),
                started_at,
                took: Duration::ZERO,
            });
            request.events.push(OutgoingEvent {
                event,
                attempt_context: AttemptContext {
                    delivery,
                    attempt,
                    last_error,
                    dispatcher: dispatcher.config.name.clone(),
                },
                memo,
                permit_bytes: permit.bytes,
                permit: Box::new(permit),
            });
        }
        let sending = config.sink.clone().send(request);
        self.in_flight += 1;
        self.work.push(Box::pin(async move {
            let outcome = sending.await;
            drop(request_permit);
            let took = started.elapsed();
            deliveries.iter_mut().for_each(|sent| sent.took = took);
            if let Outcome::Attempted(attempt) = &outcome {
                span.end(attempt.status, &attempt.error);
            }
            Done::Sent(deliveries, outcome)
        }));
    }

    fn read(&mut self, config: &LaneConfig, slots: usize, now: Instant) -> Option<Instant> {
        if self.is_reading {
            return None;
        }
        // Events are loaded ahead only while the endpoint keeps up. Otherwise they would just hold memory.
        let is_flowing = self.policy.is_flowing(config);
        let ahead = if is_flowing { AHEAD.max(slots) } else { slots.saturating_sub(self.in_flight) };
        let is_probing = self.policy.is_probing();
        let wants_list =
            if is_probing { self.held.is_empty() } else { self.listed.len() < if is_flowing { AHEAD } else { ahead } };
        let updates = self.policy.updates(config);
        let awaits_memo = config.sink.keeps_memos() && self.in_flight + self.unrecorded > 0;
        let soon = self.policy.requests_soon(config, now);
        let loadable = ahead.min(soon.unwrap_or(0).saturating_mul(config.sink.limits().max_events));
        if loadable == 0 {
            self.awaited = None;
        } else if self.loaded.len() <= self.refill_at.min(loadable / 2)
            && updates.is_empty()
            && !awaits_memo
            && self.load(config, loadable - self.loaded.len())
        {
            return None;
        }
        let load_at = soon.err().filter(|_| !self.listed.is_empty());
        if !wants_list && updates.is_empty() {
            return load_at;
        }
        let Some(search) = self.finder.next_search(updates, is_probing, &self.held, now) else {
            return [load_at, self.finder.next_search_at()].into_iter().flatten().min();
        };
        let (database, id) = (self.database(), self.id.clone());
        self.start_reading(async move { Done::Listed(delay_on_error(search.run(database, id)).await) });
        None
    }

    /// Starts loading as many events as the lane can get memory permits for, up to `most`. Returns whether it started a
    /// load.
    fn load(&mut self, config: &LaneConfig, most: usize) -> bool {
        let mut batch = Vec::new();
        while let Some(job) = self.listed.front().copied().filter(|_| batch.len() < most) {
            let bytes = config.sink.memory_for(job.pending.size.unsigned_abs());
            let awaited = self.awaited.take().filter(|(id, _)| *id == job.pending.id).map(|(_, permit)| permit);
            let Some(permit) = awaited.or_else(|| self.lane_memory.try_take(bytes)) else {
                if !std::mem::replace(&mut self.is_awaiting_memory, true) {
                    self.work.push(
                        self.lane_memory
                            .clone()
                            .take(bytes)
                            .map(move |permit| Done::HasMemory(job.pending.id, permit))
                            .boxed(),
                    );
                }
                break;
            };
            self.listed.pop_front();
            batch.push((job, permit));
        }
        if batch.is_empty() {
            return false;
        }
        let loader = Loader {
            context: self.context.clone(),
            database: self.database(),
            is_timing_out: self.policy.is_timing_out(),
            lane: self.id.clone(),
            sink: config.sink.clone(),
        };
        self.start_reading(async move {
            let deliveries: Vec<PendingDelivery> = batch.iter().map(|(job, _)| job.pending).collect();
            let loaded_event = delay_on_error(loader.load(&deliveries)).await;
            Done::Loaded(batch, loaded_event)
        });
        true
    }

    fn start_reading(&mut self, read: impl Future<Output = Done> + Send + 'static) {
        (self.is_reading, self.is_read_stale) = (true, false);
        self.work.push(read.boxed());
    }

    /// Starts recording if the results fill a batch, have waited long enough or are urgent, or if no more are expected.
    /// If they are to wait longer, returns the time at which they are due.
    fn record(&mut self, now: Instant) -> Option<Instant> {
        let waiting_since = self.policy.unreported_since().filter(|_| !self.is_recording)?;
        let expects_more = self.unrecorded < self.held.len() && self.unrecorded < BATCH;
        if expects_more && !self.policy.is_urgent() {
            let due_at = waiting_since
                + self.flush_delay.get_or_insert_with(|| self.context.dispatcher.flush_delay.clone()).time();
            if now < due_at {
                return Some(due_at);
            }
        }
        self.flush_delay = None;
        let (report, settled) = self.policy.take_report(&self.context.failed_in_a_row);
        let leased = self.context.leased.clone();
        let recorder = Recorder { database: self.database(), lane: self.id.clone(), fence: leased.lease.fence };
        self.is_recording = true;
        self.work.push(Box::pin(async move {
            let suspends = report.suspension.is_some();
            let recorded = recorder.record(report).await;
            if suspends {
                leased.edited.notify_one();
            }
            Done::Recorded(settled, recorded.map(|refused| refused.map(Box::new)))
        }));
        None
    }

    /// Handles a piece of work that has completed. Returns false if the lease is lost.
    fn finish(&mut self, done: Done) -> bool {
        match done {
            Done::Listed(found) => {
                if let Some(found) = self.end_read(found) {
                    self.policy.updates_done(found.updates, Instant::now());
                    let (listed_at, second_try) = (Instant::now(), SecondTry::default());
                    let deliveries =
                        self.finder.absorb(found, listed_at).into_iter().filter(|pending| self.held.insert(pending.id));
                    self.listed.extend(deliveries.map(|pending| Job { pending, listed_at, second_try }));
                }
            }
            Done::Loaded(batch, events) => match self.end_read(events) {
                Some(events) => self.pair_up(batch, events),
                None => batch.iter().for_each(|(job, _)| _ = self.held.remove(&job.pending.id)),
            },
            Done::HasMemory(id, permit) => {
                self.is_awaiting_memory = false;
                self.awaited =
                    Some((id, permit)).filter(|_| self.listed.front().is_some_and(|job| job.pending.id == id));
            }
            Done::MayRequest(permit) => (self.is_awaiting_request, self.request_permit) = (false, Some(permit)),
            Done::Sent(mut deliveries, outcome) => {
                self.in_flight -= 1;
                // Deliveries that are to be sent again go to the front one by one, so the last has to go first.
                if matches!(outcome, Outcome::Again(_)) {
                    deliveries.reverse();
                }
                for (outcome, sent) in std::iter::repeat_n(outcome, deliveries.len()).zip(deliveries) {
                    self.context.leased.open_requests().remove(&sent.job.pending.id);
                    self.settle(sent, outcome);
                }
            }
            Done::Recorded(_, Err(LeaseLost)) => return false,
            Done::Recorded(settled, Ok(refused)) => {
                self.is_recording = false;
                let settled = self.policy.recorded(settled, refused.map(|refused| *refused), Instant::now());
                self.unrecorded -= settled.len();
                for settled in settled {
                    self.held.remove(&settled.id);
                    self.finder.expect(&settled, Instant::now());
                }
                self.context.dispatcher.leases.mark_stale(self.id.subscription);
            }
        }
        true
    }

    /// Ends the read under way and returns its result, unless it failed or began before the last `start_over`.
    fn end_read<T>(&mut self, result: store::Result<T>) -> Option<T> {
        self.is_reading = false;
        let result = result.map_err(|error| {
            self.retrier.warn(error);
            self.start_over();
        });
        result.ok().filter(|_| !self.is_read_stale)
    }

    fn pair_up(&mut self, batch: Vec<(Job, MemoryPermit)>, loaded: Vec<Loaded>) {
        let mut unsendable = Vec::new();
        for ((job, permit), loaded) in batch.into_iter().zip(loaded) {
            match loaded {
                Ok(loaded_event) => self.loaded.push_back((job, loaded_event, permit)),
                Err(why) => unsendable.push((job, why)),
            }
        }
        self.refill_at = self.loaded.len() / 2;
        // Unsendable deliveries are settled last, because a failure can make the lane start over, which must also drop
        // the deliveries that were loaded above.
        for (job, why) in unsendable {
            let Some(config) = self.config.clone() else {
                self.held.remove(&job.pending.id);
                continue;
            };
            let (started_at, took) = (Timestamp::now(), Duration::ZERO);
            let sent = Sent { job, config, memo_key: None, is_first_of_request: true, started_at, took };
            let outcome = match why {
                Unsendable::Permanently(why) => {
                    Outcome::Attempted(Attempt::without_reply(Verdict::Rejected { unhealthy: false }, why))
                }
                Unsendable::ForNow(why) => Outcome::Refused(why),
            };
            self.settle(sent, outcome);
        }
    }

    fn settle(&mut self, sent: Sent, outcome: Outcome) {
        let (job, before) = (sent.job, self.policy.mode());
        match outcome {
            Outcome::Attempted(attempt) => {
                self.unrecorded += 1;
                let took = sent.took;
                let seen = self.policy.settle(sent, attempt, &self.context.failed_in_a_row, Now::read(), jitter());
                self.count_and_log(job.pending.id, took, seen);
            }
            Outcome::Again(second_try) => self.listed.push_front(Job { second_try, ..job }),
            Outcome::Refused(refusal) => {
                self.held.remove(&job.pending.id);
                self.policy.refused(&sent, refusal, Instant::now());
                self.start_over();
            }
        }
        if self.policy.mode() != before {
            self.start_over();
        }
    }

    fn count_and_log(
        &self,
        delivery: i64,
        took: Duration,
        Observation { next, lag, error, is_new_error }: Observation,
    ) {
        self.context.leased.counters.count_attempt(next, took, lag);
        let subscription = &self.context.leased.lease.identity;
        match error {
            Some(error) if is_new_error => tracing::warn!(%subscription, delivery, error, "an attempt failed"),
            Some(error) => tracing::debug!(%subscription, delivery, error, "an attempt failed"),
            None => {}
        }
    }
}

fn jitter() -> f64 {
    rand::random_range(-1.0..=1.0)
}

/// Keeps a failing read from being retried in a tight loop.
async fn delay_on_error<T>(read: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    let result = read.await;
    if result.is_err() {
        tokio::time::sleep(AFTER_ERROR).await;
    }
    result
}
