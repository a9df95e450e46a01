//! Lists a lane's deliveries and loads their events, as far ahead as the endpoint and the memory allow.

use std::time::{Duration, Instant};

use futures::FutureExt;
use jiff::Timestamp;

use super::{
    AFTER_ERROR, BATCH, Done, Job, Lane, LaneConfig,
    finder::Wanted,
    loader::{Loaded, Loader, Unsendable},
    send_policy::Sent,
};
use crate::{
    dispatch::memory::MemoryPermit,
    policy::retry::Verdict,
    sink::{Attempt, Outcome},
    store::{self, queue::PendingDelivery},
};

/// How many deliveries a lane lists ahead of need, and also how many it loads ahead.
const AHEAD: usize = 2 * BATCH;

impl Lane {
    pub(super) fn read(&mut self, config: &LaneConfig, slots: usize, now: Instant) -> Option<Instant> {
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
        let wanted = match (config.is_suspended, is_probing) {
            (true, _) => Wanted::Test,
            (false, true) => Wanted::Probe,
            (false, false) => Wanted::All,
        };
        let Some(search) = self.finder.next_search(updates, wanted, &self.held, now) else {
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
        self.start_database_work(read);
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

    pub(super) fn pair_up(&mut self, batch: Vec<(Job, MemoryPermit)>, loaded: Vec<Loaded>) {
        let mut unsendable = Vec::new();
        for ((job, permit), loaded) in batch.into_iter().zip(loaded) {
            match loaded {
                Ok(loaded_event) => self.loaded.push_back((job, loaded_event, permit)),
                Err((why, type_label)) => unsendable.push((job, why, type_label)),
            }
        }
        self.refill_at = self.loaded.len() / 2;
        // Unsendable deliveries are settled last, because a failure can make the lane start over, which must also drop
        // the deliveries that were loaded above.
        for (job, why, type_label) in unsendable {
            let Some(config) = self.config.clone() else {
                self.held.remove(&job.pending.id);
                continue;
            };
            let (started_at, took) = (Timestamp::now(), Duration::ZERO);
            let sent = Sent { job, config, memo_key: None, type_label, is_first_of_request: true, started_at, took };
            let outcome = match why {
                Unsendable::Permanently(why) => {
                    Outcome::Attempted(Attempt::without_reply(Verdict::Rejected { unhealthy: false }, why))
                }
                Unsendable::Postponed(why) => Outcome::Attempted(Attempt::without_reply(Verdict::Postponed, why)),
                Unsendable::ForNow(why) => Outcome::Refused(why),
            };
            self.settle(sent, outcome);
        }
    }
}

/// Keeps a failing read from being retried in a tight loop.
async fn delay_on_error<T>(read: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    let result = read.await;
    if result.is_err() {
        tokio::time::sleep(AFTER_ERROR).await;
    }
    result
}
