//! Decides which of a lane's listed deliveries share a request, and when it goes.
//!
//! Batches are formed before their events are loaded, so one that waits to fill holds no memory. A new batch takes all of an
//! order key's deliveries that it is going to, and the lane lists the later ones again once its results are recorded. So
//! order needs care only when a batch is split. Its parts then go one after another, as far as they share keys.

use std::{
    collections::{BTreeSet, HashSet, VecDeque},
    time::{Duration, Instant},
};

use super::{Job, send_policy::Settled};
use crate::resources::Batch;

/// The most deliveries that are remembered as refused. Any more are batched again, which only costs requests.
const MAX_REFUSED: usize = 10_000;

#[derive(Default)]
pub struct Batcher {
    /// The batches, and parts of batches, that were given back. They go before any new batch.
    returned: VecDeque<Vec<Job>>,
    /// The order key and the id of each delivery with a key, from when it is put in a batch until it is forgotten.
    keyed: BTreeSet<(i64, i64)>,
    /// The deliveries that the receiver has refused by themselves. Their retries go alone, so as to spoil no other batch.
    refused: HashSet<i64>,
    /// Whether what is listed goes without waiting to fill a batch, as retries and tests do.
    pub is_hurried: bool,
}

pub enum Next {
    /// The deliveries are in the order of their ids.
    Batch(Vec<Job>),
    /// A batch that is not full will be due then.
    At(Instant),
    Nothing,
}

impl Batcher {
    /// Takes the next batch. `bytes` guesses a delivery's part of the body. Without `allows_partial`, only a full batch goes.
    pub fn next(
        &mut self,
        listed: &mut VecDeque<Job>,
        limits: &Batch,
        bytes: impl Fn(&Job) -> u32,
        allows_partial: bool,
        now: Instant,
    ) -> Next {
        if let Some(free) = self.returned.iter().position(|batch| !self.must_wait(batch)) {
            return Next::Batch(self.returned.remove(free).unwrap_or_default());
        }
        let (count, is_full) = self.measure(listed, limits, bytes);
        let due_at = |job: &Job| {
            let age = Duration::from_millis(job.pending.age_ms.max(0).unsigned_abs());
            job.listed_at + limits.max_wait.0.saturating_sub(age)
        };
        match listed.range(..count).map(due_at).min() {
            None => return Next::Nothing,
            Some(_) if is_full => {}
            Some(_) if !allows_partial => return Next::Nothing,
            Some(due_at) if now < due_at && !self.is_hurried => return Next::At(due_at),
            Some(_) => {}
        }
        let mut batch: Vec<Job> = listed.drain(..count).collect();
        batch.sort_unstable_by_key(|job| job.pending.id);
        self.keyed.extend(batch.iter().filter_map(place_of));
        self.is_hurried &= !listed.is_empty();
        Next::Batch(batch)
    }

    /// Returns how many of the first deliveries can share a request, and whether that batch can take no more.
    fn measure(&self, listed: &VecDeque<Job>, limits: &Batch, bytes: impl Fn(&Job) -> u32) -> (usize, bool) {
        let Some(first) = listed.front() else { return (0, false) };
        let (max_events, max_bytes) = (limits.max_events.max(1) as usize, i64::from(limits.max_bytes));
        let mut total = i64::from(bytes(first));
        if total >= max_bytes || self.refused.contains(&first.pending.id) {
            return (1, true);
        }
        // A request has one header that says whether it is a redelivery.
        let is_alike = |job: &Job| job.pending.redelivery_salt.is_some() == first.pending.redelivery_salt.is_some();
        let others = listed.iter().take(max_events).skip(1).take_while(|job| {
            total += i64::from(bytes(job));
            total <= max_bytes && is_alike(job) && !self.refused.contains(&job.pending.id)
        });
        let count = 1 + others.count();
        (count, count == max_events || count < listed.len())
    }

    /// Whether a delivery outside the batch comes before one in it, with the same key.
    fn must_wait(&self, batch: &[Job]) -> bool {
        let before = |(key, id)| self.keyed.range((key, i64::MIN)..(key, id)).next_back();
        let is_outside = |(_, id): &(i64, i64)| batch.binary_search_by_key(id, |job| job.pending.id).is_err();
        batch.iter().filter_map(place_of).filter_map(before).any(is_outside)
    }

    /// Removes and returns the listed deliveries that are in line behind a batch. They must not start another.
    pub fn take_followers(listed: &mut VecDeque<Job>, batch: &[Job]) -> Vec<Job> {
        let keys: HashSet<i64> = batch.iter().filter_map(|job| job.pending.order_key).collect();
        let follows = |job: &Job| job.pending.order_key.is_some_and(|key| keys.contains(&key));
        let followers = listed.iter().copied().filter(follows).collect();
        listed.retain(|job| !follows(job));
        followers
    }

    /// Takes back a batch that was not sent. Its first `count` deliveries go next, and any others in a request of their own.
    pub fn give_back(&mut self, mut batch: Vec<Job>, count: usize) {
        let rest = batch.split_off(count);
        [rest, batch].into_iter().filter(|part| !part.is_empty()).for_each(|part| self.returned.push_front(part));
    }

    pub fn has_returned(&self) -> bool {
        !self.returned.is_empty()
    }

    pub fn take_returned(&mut self) -> Vec<Job> {
        self.returned.drain(..).flatten().collect()
    }

    pub fn note_refused(&mut self, id: i64) {
        if self.refused.len() < MAX_REFUSED {
            self.refused.insert(id);
        }
    }

    /// Call it when the settings have changed, since the receiver may take those deliveries now.
    pub fn forget_refusals(&mut self) {
        self.refused = HashSet::new();
    }

    /// Notes a recorded result. If the delivery stays in the queue, this removes and returns those that are behind it in line.
    pub fn note_recorded(&mut self, &Settled { id, order_key, retry_in }: &Settled) -> Vec<Job> {
        if retry_in.is_none() && !self.refused.is_empty() {
            self.refused.remove(&id);
        }
        let Some(key) = order_key.filter(|_| retry_in.is_some()) else { return Vec::new() };
        let follows = |job: &mut Job| job.pending.order_key == Some(key) && job.pending.id > id;
        let followers = self.returned.iter_mut().flat_map(|batch| batch.extract_if(.., follows)).collect();
        self.returned.retain(|batch| !batch.is_empty());
        followers
    }

    /// Call it for each delivery that the lane no longer holds.
    pub fn forget(&mut self, id: i64, order_key: Option<i64>) {
        if let Some(key) = order_key {
            self.keyed.remove(&(key, id));
        }
    }
}

fn place_of(job: &Job) -> Option<(i64, i64)> {
    Some((job.pending.order_key?, job.pending.id))
}

#[cfg(test)]
mod tests;
