//! Lists a lane's deliveries and loads their events, as far ahead as the endpoint and the memory allow.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use futures::FutureExt;
use jiff::Timestamp;

use super::{
    AFTER_ERROR, BATCH, Done, Job, Lane, LaneConfig, Ready,
    finder::{Runs, Wanted},
    loader::{Loaded, Loader, Unsendable},
    send_policy::{Place, Sent},
    sending::jitter,
};
use crate::{
    dispatch::memory::MemoryPermit,
    policy::retry::Verdict,
    sink::{Attempt, Outcome},
    store::{self, queue::PendingDelivery},
};

/// How many deliveries a lane lists ahead of need, and also how many it loads ahead.
const AHEAD: usize = 2 * BATCH;

/// A delivery whose event is being loaded.
pub struct Loading {
    pub job: Job,
    pub permit: MemoryPermit,
    pub ends_request: bool,
}

impl Lane {
    pub(super) fn read(&mut self, config: &LaneConfig, slots: usize, now: Instant) -> Option<Instant> {
        if self.is_reading {
            return None;
        }
        // Events are loaded ahead only while the endpoint keeps up. Otherwise they would just hold memory.
        let is_flowing = self.policy.is_flowing(config);
        let ahead = if is_flowing { AHEAD.max(slots) } else { slots.saturating_sub(self.in_flight) };
        let (is_probing, updates, batch) =
            (self.policy.is_probing(), self.policy.updates(config), config.sink.limits().batch);
        let list_ahead = match batch {
            Some(batch) => AHEAD.max(2 * batch.max_events as usize),
            None if is_flowing => AHEAD,
            None => ahead,
        };
        let wants_list = if is_probing { self.held.is_empty() } else { self.listed.len() < list_ahead };
        let load_at = match batch {
            _ if !updates.is_empty() => None,
            Some(batch) => self.load_batches(config, &batch, slots, now),
            None => self.load_singly(config, ahead, now),
        };
        if self.is_reading || (!wants_list && updates.is_empty()) {
            return load_at;
        }
        let wanted = match (config.is_suspended, is_probing) {
            (true, _) => Wanted::Test,
            (false, true) => Wanted::Probe,
            (false, false) => Wanted::All,
        };
        let Some(mut search) = self.finder.next_search(updates, wanted, &self.held, now) else {
            return [load_at, self.finder.next_search_at()].into_iter().flatten().min();
        };
        search.runs = batch.filter(|_| config.spec.order_by().is_some()).map(|batch| Runs {
            max_length: batch.max_events as usize,
            unbatched: self.listed.iter().map(|job| job.pending.id).collect(),
        });
        let (database, id) = (self.database(), self.id.clone());
        self.start_reading(async move { Done::Listed(delay_on_error(search.run(database, id)).await) });
        None
    }

    /// Starts loading as many events as the lane can get memory for, so that up to `ahead` are loaded. If it is too early to
    /// load any, returns when to try again.
    fn load_singly(&mut self, config: &LaneConfig, ahead: usize, now: Instant) -> Option<Instant> {
        let awaits_memo = config.sink.keeps_memos() && self.in_flight + self.unrecorded > 0;
        let soon = self.policy.requests_soon(config, now);
        let loadable = ahead.min(soon.unwrap_or(0));
        if loadable == 0 {
            self.awaited = None;
        } else if self.loaded.len() <= self.refill_at.min(loadable / 2) && !awaits_memo {
            let mut loading = Vec::new();
            while let Some(job) = self.listed.front().copied().filter(|_| self.loaded.len() + loading.len() < loadable)
            {
                let Some(permit) = self.try_memory(config, &job) else {
                    self.await_memory(config, &job);
                    break;
                };
                self.listed.pop_front();
                loading.push(Loading { job, permit, ends_request: true });
            }
            if !loading.is_empty() {
                self.start_load(config, loading);
            }
        }
        soon.err().filter(|_| !self.listed.is_empty())
    }

    pub(super) fn try_memory(&mut self, config: &LaneConfig, job: &Job) -> Option<MemoryPermit> {
        let awaited = self.awaited.take().filter(|(id, _)| *id == job.pending.id).map(|(_, permit)| permit);
        awaited.or_else(|| self.lane_memory.try_take(memory_for(config, job)))
    }

    pub(super) fn await_memory(&mut self, config: &LaneConfig, job: &Job) {
        if !std::mem::replace(&mut self.is_awaiting_memory, true) {
            let (id, permit) = (job.pending.id, self.lane_memory.clone().take(memory_for(config, job)));
            self.work.push(permit.map(move |permit| Done::HasMemory(id, permit)).boxed());
        }
    }

    pub(super) fn start_load(&mut self, config: &LaneConfig, loading: Vec<Loading>) {
        let loader = Loader {
            context: self.context.clone(),
            database: self.database(),
            is_timing_out: self.policy.is_timing_out(),
            lane: self.id.clone(),
            sink: config.sink.clone(),
        };
        self.start_reading(async move {
            let deliveries: Vec<PendingDelivery> = loading.iter().map(|it| it.job.pending).collect();
            let loaded = delay_on_error(loader.load(&deliveries)).await;
            Done::Loaded(loading, loaded)
        });
    }

    fn start_reading(&mut self, read: impl Future<Output = Done> + Send + 'static) {
        (self.is_reading, self.is_read_stale) = (true, false);
        // A load often finds all its events in the cache, and then needs no task.
        let mut read = read.boxed();
        match (&mut read).now_or_never() {
            Some(done) => self.work.push(std::future::ready(done).boxed()),
            None => self.start_database_work(read),
        }
    }

    /// Ends the read under way and returns its result, unless it failed or began before the last `start_over`.
    pub(super) fn end_read<T>(&mut self, result: store::Result<T>) -> Option<T> {
        self.is_reading = false;
        let result = result.map_err(|error| {
            self.retrier.warn(error);
            self.start_over();
        });
        result.ok().filter(|_| !self.is_read_stale)
    }

    pub(super) fn pair_up(&mut self, loading: Vec<Loading>, loaded: Vec<Loaded>) {
        let (mut unsendable, mut waiting_keys) = (Vec::new(), HashSet::new());
        for (Loading { job, permit, ends_request }, loaded) in loading.into_iter().zip(loaded) {
            match loaded {
                _ if job.pending.order_key.is_some_and(|key| waiting_keys.contains(&key)) => self.release(&job),
                Ok(event) => self.loaded.push_back(Ready { job, event, permit, ends_request }),
                Err((why, type_label)) => {
                    waiting_keys.extend(job.pending.order_key.filter(|_| !matches!(why, Unsendable::Permanently(_))));
                    unsendable.push((job, why, type_label));
                }
            }
            // If the last delivery of a batch has dropped out, the one before it ends the request.
            if let Some(last) = self.loaded.back_mut() {
                last.ends_request |= ends_request;
            }
        }
        self.refill_at = self.loaded.len() / 2;
        // Unsendable deliveries are settled last, because a failure can make the lane start over, which must also drop
        // the deliveries that were loaded above.
        for (job, why, type_label) in unsendable {
            let Some(config) = self.config.clone() else {
                self.release(&job);
                continue;
            };
            let (started_at, took) = (Timestamp::now(), Duration::ZERO);
            let sent =
                Sent { job, config, memo_key: None, type_label, summary: None, place: Place::Alone, started_at, took };
            let outcome = match why {
                Unsendable::Permanently(why) => {
                    Outcome::Attempted(Attempt::without_reply(Verdict::Rejected { unhealthy: false }, why))
                }
                Unsendable::Postponed(why) => Outcome::Attempted(Attempt::without_reply(Verdict::Postponed, why)),
                Unsendable::ForNow(why) => Outcome::Refused(why),
            };
            self.settle(sent, outcome, jitter());
        }
    }
}

fn memory_for(config: &LaneConfig, job: &Job) -> u32 {
    config.sink.memory_for(job.pending.size.unsigned_abs()).max(job.second_try.memory)
}

/// Keeps a failing read from being retried in a tight loop.
async fn delay_on_error<T>(read: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    let result = read.await;
    if result.is_err() {
        tokio::time::sleep(AFTER_ERROR).await;
    }
    result
}
