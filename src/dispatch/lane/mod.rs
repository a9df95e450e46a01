//! Sends one lane's deliveries.
//!
//! A delivery goes through four stages: it is listed, its event is loaded, it is sent, and its result is recorded. The
//! stages run concurrently, and all but sending work in batches. `Finder` decides what to list, `Batcher` what shares a
//! request, and `SendPolicy` when to send. `reading`, `batching` and `sending` carry out their decisions, and this
//! file has the loop that drives them.

mod batcher;
mod batching;
mod finder;
mod flush_delay;
mod loader;
mod reading;
mod recorder;
mod send_policy;
mod sending;

use std::{
    collections::{HashSet, VecDeque},
    sync::{Arc, Mutex, atomic::AtomicI32},
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub use self::flush_delay::FlushDelay;
use self::{
    batcher::Batcher,
    finder::{Finder, Found},
    loader::{Loaded, LoadedEvent},
    reading::Loading,
    recorder::{LeaseLost, Recorder, Refused},
    send_policy::{Gate, SendPolicy, Sent, Settled},
};
use super::{
    Dispatcher,
    leases::{Idle, LeasedSubscription, Wakeup},
    memory::{LaneMemory, MemoryPermit},
    storage::Storage,
    waking::Linger,
};
use crate::{
    resources::Spec,
    runtime::{clock::Now, lock, retrier::Retrier},
    share::{Permit, Tenant},
    sink::{Outcome, SecondTry, Sink},
    store::{
        self, Database,
        queue::{LaneHealth, LaneId, PendingDelivery},
    },
};

/// How many rows a statement should handle, to make its fixed cost small.
pub const BATCH: usize = 256;
const AFTER_ERROR: Duration = Duration::from_millis(250);

/// What the lanes of one subscription share.
pub struct WorkerContext {
    pub dispatcher: Arc<Dispatcher>,
    pub storage: Arc<Storage>,
    pub leased: Arc<LeasedSubscription>,
    pub tenant: Tenant,
    pub failed_in_a_row: AtomicI32,
    /// Held from when the worker wakes until a lane has done its first reading. `waking.rs` explains it.
    pub starting: Mutex<Option<Permit>>,
}

/// The settings that a lane sends with. While a lane has no config, it sends nothing.
pub struct LaneConfig {
    pub spec: Arc<Spec>,
    pub sink: Arc<dyn Sink>,
    pub revision: i64,
    pub order_changes: i32,
    /// A suspended subscription sends nothing but tests.
    pub is_suspended: bool,
    /// Whether a test delivery waits for its first attempt.
    pub has_test: bool,
}

#[derive(Clone, Copy)]
struct Job {
    pending: PendingDelivery,
    listed_at: Instant,
    second_try: SecondTry,
}

/// A delivery whose event is loaded.
struct Ready {
    job: Job,
    event: LoadedEvent,
    permit: MemoryPermit,
    /// Whether it is the last delivery of its request.
    ends_request: bool,
}

enum Done {
    Listed(store::Result<Found>),
    Loaded(Vec<Loading>, store::Result<Vec<Loaded>>),
    HasMemory(i64, MemoryPermit),
    MayRequest(Permit),
    Sent(Vec<Sent>, Outcome),
    Recorded(Vec<Settled>, Result<Option<Box<Refused>>, LeaseLost>),
    Crashed,
}

struct Lane {
    id: LaneId,
    context: Arc<WorkerContext>,
    config: Option<Arc<LaneConfig>>,
    finder: Finder,
    batcher: Batcher,
    policy: SendPolicy,
    lane_memory: LaneMemory,
    /// The id of every delivery from when it is listed until its result is recorded, so that none is listed twice.
    held: HashSet<i64>,
    listed: VecDeque<Job>,
    /// Whether a search has found all that there is since the last load, so that a batch will not fill by searching more.
    is_list_current: bool,
    loaded: VecDeque<Ready>,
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
    /// When the last recording began.
    recorded_at: Option<Instant>,
    /// The `count` of the last wakeup that it has acted on.
    wakeups: u64,
    is_reading: bool,
    /// Whether the read under way began before the last `start_over`, in which case its result is discarded.
    is_read_stale: bool,
    is_awaiting_memory: bool,
    is_awaiting_request: bool,
    is_recording: bool,
    retrier: Retrier,
}

/// Why `run` has returned.
pub enum LaneExit {
    /// It was stopped and has recorded every result, or the lease is lost.
    Stopped,
    /// It has had nothing to do for a while, as of this config and the wakeup with this `count`.
    AtRest { config: Arc<LaneConfig>, wakeups: u64 },
}

/// Runs the lane. It may come to rest only if it has a `linger`.
pub async fn run(
    context: Arc<WorkerContext>,
    name: String,
    health: LaneHealth,
    mut configs: watch::Receiver<Option<Arc<LaneConfig>>>,
    stop: CancellationToken,
    linger: Option<Linger>,
) -> LaneExit {
    let mut queued = context.leased.queued.subscribe();
    let mut lane = Lane {
        policy: SendPolicy::new(&name, health, context.leased.lease.handed_over, Now::read()),
        id: LaneId { subscription: context.leased.lease.subscription, name },
        lane_memory: context.dispatcher.memory.lane_memory(&context.tenant),
        context,
        config: None,
        finder: Finder::new(Instant::now()),
        batcher: Batcher::default(),
        held: HashSet::new(),
        is_list_current: false,
        listed: VecDeque::new(),
        loaded: VecDeque::new(),
        refill_at: 0,
        awaited: None,
        request_permit: None,
        work: FuturesUnordered::new(),
        in_flight: 0,
        unrecorded: 0,
        flush_delay: None,
        recorded_at: None,
        wakeups: queued.borrow().count,
        is_reading: false,
        is_read_stale: false,
        is_awaiting_memory: false,
        is_awaiting_request: false,
        is_recording: false,
        retrier: Retrier::new("read the queue"),
    };
    lane.policy.stores_probes = lane.context.leased.portal().is_some();
    lane.adopt(configs.borrow_and_update().clone());
    let mut is_stopping = false;
    loop {
        let now = Instant::now();
        let wake_at = lane.advance(now);
        if !lane.is_reading || lane.in_flight > 0 {
            lock(&lane.context.starting).take();
        }
        if is_stopping && lane.in_flight == 0 && !lane.is_recording && lane.policy.unreported_since().is_none() {
            return LaneExit::Stopped;
        }
        if lane.context.leased.portal().is_some() {
            *lane.context.leased.idle() = lane.work.is_empty().then(|| Idle { since: Instant::now(), until: wake_at });
        }
        let rest_at = linger.as_ref().filter(|_| wake_at.is_none() && lane.may_rest()).map(|it| now + it.time());
        let timer = tokio::time::sleep_until(wake_at.or(rest_at).unwrap_or(now).into());
        tokio::select! {
            biased;
            () = stop.cancelled(), if !is_stopping => {
                is_stopping = true;
                lane.adopt(None);
            }
            Ok(()) = configs.changed(), if !is_stopping => lane.adopt(configs.borrow_and_update().clone()),
            Some(mut done) = lane.work.next() => loop {
                if !lane.finish(done) {
                    return LaneExit::Stopped;
                }
                let Some(Some(next)) = lane.work.next().now_or_never() else { break };
                done = next;
            },
            Ok(()) = queued.changed() => {}
            () = timer, if wake_at.or(rest_at).is_some() => if let Some(config) = lane.config.take_if(|_| rest_at.is_some()) {
                return LaneExit::AtRest { config, wakeups: lane.wakeups };
            },
        }
        lane.hear(&queued.borrow_and_update());
    }
}

impl Lane {
    fn adopt(&mut self, config: Option<Arc<LaneConfig>>) {
        if let Some(config) = &config {
            self.policy.adopt(config, Instant::now());
            if self.config.as_ref().is_none_or(|old| old.revision != config.revision) {
                self.batcher.forget_refusals();
            }
        }
        self.config = config;
        self.start_over();
    }

    /// Takes the deliveries that a new wakeup brings along if it can, and otherwise has them searched for.
    fn hear(&mut self, wakeup: &Wakeup) {
        let before = std::mem::replace(&mut self.wakeups, wakeup.count);
        let has_room = self.listed.len() < BATCH && self.config.as_ref().is_some_and(|it| self.policy.is_flowing(it));
        match wakeup.newly_queued.as_ref().filter(|_| wakeup.count == before + 1 && has_room) {
            Some(new) if self.finder.admit_unlisted(new.deliveries.len(), new.since) => self.hold(&new.deliveries),
            _ => self.finder.has_fresh |= wakeup.count > before,
        }
    }

    /// Adds to `listed` those of the deliveries that the lane does not hold yet.
    fn hold(&mut self, deliveries: &[PendingDelivery]) {
        let (listed_at, second_try) = (Instant::now(), SecondTry::default());
        let new = deliveries.iter().filter(|pending| self.held.insert(pending.id));
        self.listed.extend(new.map(|pending| Job { pending: *pending, listed_at, second_try }));
    }

    /// Whether a new lane could later carry on from what the database holds.
    fn may_rest(&self) -> bool {
        let is_healthy =
            self.config.as_ref().is_some_and(|it| self.policy.is_flowing(it) && it.sink.limits().rate.is_none());
        is_healthy && self.work.is_empty() && self.held.is_empty()
    }

    fn database(&self) -> Database {
        let storage = &self.context.storage;
        let pool = if self.policy.is_timing_out() { &storage.for_timeouts } else { &storage.deliveries };
        pool.for_tenant(&self.context.tenant)
    }

    /// Lets go of a delivery that has no result, so that it can be listed again.
    fn release(&mut self, job: &Job) {
        self.forget(job.pending.id, job.pending.order_key);
    }

    fn forget(&mut self, id: i64, order_key: Option<i64>) {
        self.held.remove(&id);
        self.batcher.forget(id, order_key);
    }

    /// Drops the deliveries that are listed or loaded but not yet sent. That frees their memory, and the queue is then
    /// read again from its start.
    fn start_over(&mut self) {
        let loaded = self.loaded.drain(..).map(|ready| ready.job);
        let dropped: Vec<Job> = self.listed.drain(..).chain(loaded).chain(self.batcher.take_returned()).collect();
        dropped.iter().for_each(|job| self.release(job));
        self.is_list_current = false;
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
            self.forget(dropped.id, dropped.order_key);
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

    /// The work gets a task of its own, so that it does not hold a connection while the lane waits for its turn at a thread.
    fn start_database_work(&mut self, work: impl Future<Output = Done> + Send + 'static) {
        let task = AbortOnDropHandle::new(tokio::spawn(work));
        self.work.push(task.map(|done| done.unwrap_or(Done::Crashed)).boxed());
    }

    /// Starts recording if the results fill a batch, have waited long enough or are urgent, or if no more are expected.
    /// If they are to wait longer, returns the time at which they are due.
    fn record(&mut self, now: Instant) -> Option<Instant> {
        let waiting_since = self.policy.unreported_since().filter(|_| !self.is_recording)?;
        // In a stream of events, more are about to be listed even when the lane has sent all that it holds.
        let is_in_stream = self.config.as_ref().is_some_and(|it| self.policy.is_flowing(it) && !it.sink.keeps_memos())
            && self.recorded_at.is_some_and(|at| waiting_since < at + flush_delay::SHORTEST);
        let expects_more = (self.unrecorded < self.held.len() || is_in_stream) && self.unrecorded < BATCH;
        if expects_more && !self.policy.is_urgent() {
            let due_at = waiting_since
                + self.flush_delay.get_or_insert_with(|| self.context.dispatcher.flush_delay.clone()).time();
            if now < due_at {
                return Some(due_at);
            }
        }
        (self.flush_delay, self.recorded_at) = (None, Some(now));
        let (report, settled) = self.policy.take_report(&self.context.failed_in_a_row);
        let leased = self.context.leased.clone();
        let recorder = Recorder { database: self.database(), lane: self.id.clone(), fence: leased.lease.fence };
        self.is_recording = true;
        self.start_database_work(async move {
            let suspends = report.suspension.is_some();
            let recorded = recorder.record(report).await;
            if suspends {
                leased.edited.notify_one();
            }
            Done::Recorded(settled, recorded.map(|refused| refused.map(Box::new)))
        });
        None
    }

    /// Handles a piece of work that has completed. Returns false if the lane must end.
    fn finish(&mut self, done: Done) -> bool {
        match done {
            Done::Listed(found) => {
                if let Some(found) = self.end_read(found) {
                    self.policy.updates_done(found.updates, Instant::now());
                    let (has_more, has_due, before) = (found.has_more, found.were_due > 0, self.listed.len());
                    let deliveries = self.finder.absorb(found, Instant::now());
                    self.hold(&deliveries);
                    self.is_list_current = !has_more || self.listed.len() == before;
                    self.batcher.is_hurried |= has_due && !self.listed.is_empty();
                }
            }
            Done::Loaded(loading, events) => match self.end_read(events) {
                Some(events) => self.pair_up(loading, events),
                None => loading.iter().for_each(|it| self.release(&it.job)),
            },
            Done::HasMemory(id, permit) => {
                self.is_awaiting_memory = false;
                let is_wanted =
                    self.listed.front().is_some_and(|job| job.pending.id == id) || self.batcher.has_returned();
                self.awaited = is_wanted.then_some((id, permit));
            }
            Done::MayRequest(permit) => (self.is_awaiting_request, self.request_permit) = (false, Some(permit)),
            Done::Sent(deliveries, outcome) => self.end_request(deliveries, outcome),
            Done::Recorded(_, Err(LeaseLost)) | Done::Crashed => return false,
            Done::Recorded(settled, Ok(refused)) => {
                self.is_recording = false;
                let settled = self.policy.recorded(settled, refused.map(|refused| *refused), Instant::now());
                self.unrecorded -= settled.len();
                for settled in settled {
                    self.forget(settled.id, settled.order_key);
                    self.batcher.note_recorded(&settled).iter().for_each(|job| self.release(job));
                    self.finder.expect(&settled, Instant::now());
                }
                self.context.dispatcher.leases.mark_stale(self.id.subscription);
            }
        }
        true
    }
}
