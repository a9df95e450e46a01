//! Bounds the event data in memory, and divides the allowance so that stuck endpoints cannot starve the other lanes.
//!
//! Every lane has a small allowance of its own, and borrows from a common pool when the pool has bytes free. If it
//! cannot borrow, an event too large for the lane's own allowance waits for a shared reserve, in which each lane may
//! hold only one event at a time.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const OWN: u32 = 64 << 10;
const POOL: u32 = 16 << 20;
const POOL_PER_LANE: u32 = 8 << 20;
const RESERVE: u32 = 128 << 20;
/// The bytes that are counted for each event in addition to its data.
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

    pub fn lane_memory(&self) -> LaneMemory {
        LaneMemory {
            own: semaphore(OWN),
            pool_limit: semaphore(POOL_PER_LANE),
            reserve_limit: semaphore(1),
            pool: self.pool.clone(),
            reserve: self.reserve.clone(),
        }
    }
}

/// The memory granted for one event. Dropping the permit releases it.
pub struct MemoryPermit {
    pub bytes: u32,
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

/// One lane's own allowance, and its limited access to the shared pool and reserve.
#[derive(Clone)]
pub struct LaneMemory {
    own: Arc<Semaphore>,
    pool_limit: Arc<Semaphore>,
    reserve_limit: Arc<Semaphore>,
    pool: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

impl LaneMemory {
    pub fn try_take(&self, bytes: u32) -> Option<MemoryPermit> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(bytes.saturating_add(OVERHEAD)).ok();
        take(&self.own)
            .map(|own| (own, None))
            .or_else(|| Some((take(&self.pool_limit)?, Some(take(&self.pool)?))))
            .map(|_permits| MemoryPermit { bytes, _permits })
    }

    /// Waits for the lane's own allowance, or for the reserve if the event is too large for that. It never waits for
    /// the pool, which other lanes may hold for minutes.
    pub async fn take(self, bytes: u32) -> MemoryPermit {
        let counted = bytes.saturating_add(OVERHEAD).min(RESERVE);
        let acquire =
            async |from: Arc<Semaphore>, permits| from.acquire_many_owned(permits).await.expect("never closed");
        if counted <= OWN {
            return MemoryPermit { bytes, _permits: (acquire(self.own, counted).await, None) };
        }
        MemoryPermit {
            bytes,
            _permits: (acquire(self.reserve_limit, 1).await, Some(acquire(self.reserve, counted).await)),
        }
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
        for lane in (0..100).map(|_| memory.lane_memory()) {
            stuck.extend(std::iter::from_fn(|| lane.try_take(MIB).or_else(|| lane.clone().take(MIB).now_or_never())));
        }
        assert!((100..=116).contains(&stuck.len()));

        let healthy = memory.lane_memory();
        assert!(healthy.try_take(1024).is_some());
        assert!(healthy.take(MIB).now_or_never().is_some());
    }
}
