//! Loads whole batches, for a lane whose sink takes them.

use std::time::{Duration, Instant};

use super::{
    BATCH, Lane, LaneConfig,
    batcher::{Batcher, Next},
    reading::Loading,
};
use crate::{resources::Batch, runtime::clock::Now};

/// How soon to look again whether the lane's earlier requests have been written. That frees their memory, but wakes no one.
const MEMORY_POLL: Duration = Duration::from_millis(10);

impl Lane {
    /// Starts loading the batches that are ready. If none is, returns when to try again even if nothing else happens.
    pub(super) fn load_batches(
        &mut self,
        config: &LaneConfig,
        limits: &Batch,
        slots: usize,
        now: Instant,
    ) -> Option<Instant> {
        let soon = match self.policy.requests_soon(config, now) {
            Ok(soon) => soon,
            Err(at) => {
                self.awaited = None;
                return (!self.listed.is_empty() || self.batcher.has_returned()).then_some(at);
            }
        };
        // Only full batches are loaded ahead of a free slot. One that is not full goes on filling until it can be sent.
        let free = slots.saturating_sub(self.in_flight);
        let ahead = if self.policy.is_flowing(config) { BATCH.div_ceil(limits.max_events.max(1) as usize) } else { 0 };
        let has_listed_all = self.is_list_current || !self.finder.wants_search(now);
        self.batcher.is_hurried |= self.policy.is_probing() && !self.listed.is_empty();

        let (mut loading, mut wake_at) = (Vec::new(), None);
        for place in self.loaded.iter().filter(|it| it.ends_request).count()..soon.min(free + ahead) {
            let bytes = |job: &super::Job| config.sink.memory_for(job.pending.size.unsigned_abs());
            let batch = match self.batcher.next(&mut self.listed, limits, bytes, place < free && has_listed_all, now) {
                Next::Batch(batch) => batch,
                Next::At(due_at) => {
                    self.policy.note_filling(Some(due_at), Now::read());
                    wake_at = Some(due_at);
                    break;
                }
                Next::Nothing => break,
            };
            self.policy.note_filling(None, Now::read());
            Batcher::take_followers(&mut self.listed, &batch).iter().for_each(|job| self.release(job));

            // A batch waits for memory only while it holds none. If the lane has none to free either, it is cut to what fits.
            let will_free_memory = self.lane_memory.is_in_use() && (self.awaited.is_none() || !loading.is_empty());
            let permits: Vec<_> = batch.iter().map_while(|job| self.try_memory(config, job)).collect();
            let count = permits.len();
            if count < batch.len() && (will_free_memory || count == 0) {
                if will_free_memory {
                    wake_at = Some(now + MEMORY_POLL);
                } else {
                    self.await_memory(config, &batch[0]);
                }
                self.batcher.give_back(batch, 0);
                break;
            }
            self.batcher.give_back(batch[count..].to_vec(), 0);
            let jobs = batch.into_iter().zip(permits).zip(1..);
            loading.extend(jobs.map(|((job, permit), number)| Loading { job, permit, ends_request: number == count }));
        }
        // A permit that no batch has used would otherwise be held while a batch waits to fill.
        self.awaited = None;
        if loading.is_empty() {
            return wake_at;
        }
        self.is_list_current = false;
        self.start_load(config, loading);
        None
    }
}
