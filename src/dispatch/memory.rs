//! The bound on event data in memory, shared so that stuck endpoints cannot starve the others.
//!
//! Every lane has a little room of its own, and borrows from a common pool when that has some free. An event too large
//! for its own room waits for a reserve, of which a lane may hold one event's worth.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const OWN: u32 = 64 << 10;
const POOL: u32 = 16 << 20;
const POOL_PER_LANE: u32 = 8 << 20;
const RESERVE: u32 = 128 << 20;
/// What an event takes beside its data.
pub const OVERHEAD: u32 = 512;

pub struct Memory {
    pool: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

fn semaphore(permits: u32) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits as usize))
}

impl Memory {
    pub fn new() -> Self {
        Self { pool: semaphore(POOL), reserve: semaphore(RESERVE) }
    }

    pub fn allowance(&self) -> Allowance {
        Allowance {
            own: semaphore(OWN),
            pool_limit: semaphore(POOL_PER_LANE),
            reserve_limit: semaphore(1),
            pool: self.pool.clone(),
            reserve: self.reserve.clone(),
        }
    }
}

/// The room for one event, given back when dropped.
pub struct Room {
    pub weight: u32,
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

/// One lane's access to memory.
#[derive(Clone)]
pub struct Allowance {
    own: Arc<Semaphore>,
    pool_limit: Arc<Semaphore>,
    reserve_limit: Arc<Semaphore>,
    pool: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

impl Allowance {
    pub fn try_take(&self, weight: u32) -> Option<Room> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(weight.saturating_add(OVERHEAD)).ok();
        take(&self.own)
            .map(|own| (own, None))
            .or_else(|| Some((take(&self.pool_limit)?, Some(take(&self.pool)?))))
            .map(|_permits| Room { weight, _permits })
    }

    /// Never waits for the pool, which others may keep for minutes.
    pub async fn take(self, weight: u32) -> Room {
        let bytes = weight.saturating_add(OVERHEAD).min(RESERVE);
        let acquire =
            async |from: Arc<Semaphore>, permits| from.acquire_many_owned(permits).await.expect("never closed");
        if bytes <= OWN {
            return Room { weight, _permits: (acquire(self.own, bytes).await, None) };
        }
        Room { weight, _permits: (acquire(self.reserve_limit, 1).await, Some(acquire(self.reserve, bytes).await)) }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const MIB: u32 = 1 << 20;

    #[test]
    fn a_hundred_stuck_lanes_leave_room_for_another_and_stay_within_the_bound() {
        let memory = Memory::new();
        let mut stuck = Vec::new();
        for lane in (0..100).map(|_| memory.allowance()) {
            stuck.extend(std::iter::from_fn(|| lane.try_take(MIB).or_else(|| lane.clone().take(MIB).now_or_never())));
        }
        assert!((100..=116).contains(&stuck.len()));

        let healthy = memory.allowance();
        assert!(healthy.try_take(1024).is_some());
        assert!(healthy.take(MIB).now_or_never().is_some());
    }
}
