//! Bounds the event data in memory, and divides it so that stuck endpoints cannot starve the other lanes.
//!
//! There are three pools, and each is shared fairly between namespaces. The `small` pool gives every lane a small
//! allowance, which the lane may wait for. The `ahead` pool lets a lane load more events ahead of sending them, but
//! only while that pool has room. An event that is too big for the allowance, and finds no room in `ahead`, waits for
//! the `large` pool, in which a lane may hold only one event at a time.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::share::{FairPool, Permit, Portion, Tenant};

const SMALL_POOL: usize = 32 << 20;
const SMALL_PER_LANE: u32 = 64 << 10;
const AHEAD_POOL: usize = 24 << 20;
const AHEAD_PER_LANE: u32 = 8 << 20;
const LARGE_POOL: usize = 128 << 20;
/// The bytes that are counted for each event in addition to its data.
pub const OVERHEAD: u32 = 512;

pub struct Memory {
    small: FairPool,
    ahead: FairPool,
    large: FairPool,
}

impl Memory {
    pub fn new() -> Self {
        let [small, ahead, large] =
            [SMALL_POOL, AHEAD_POOL, LARGE_POOL].map(|bytes| FairPool::new(bytes, Portion::HALF));
        Self { small, ahead, large }
    }

    pub fn lane_memory(&self, tenant: &Tenant) -> LaneMemory {
        let lane_pool = |pool: &FairPool, limit: u32| LanePool {
            pool: pool.clone(),
            limit: Arc::new(Semaphore::new(limit as usize)),
        };
        LaneMemory {
            small: lane_pool(&self.small, SMALL_PER_LANE),
            ahead: lane_pool(&self.ahead, AHEAD_PER_LANE),
            large: lane_pool(&self.large, 1),
            tenant: tenant.clone(),
        }
    }
}

/// The memory granted for one event. Dropping the permit releases it.
pub struct MemoryPermit {
    pub bytes: u32,
    _permits: (OwnedSemaphorePermit, Permit),
}

/// A shared pool, with a semaphore that limits how much of it one lane may hold.
#[derive(Clone)]
struct LanePool {
    pool: FairPool,
    limit: Arc<Semaphore>,
}

/// One lane's access to the three pools.
#[derive(Clone)]
pub struct LaneMemory {
    small: LanePool,
    ahead: LanePool,
    /// This limit counts events, not bytes.
    large: LanePool,
    tenant: Tenant,
}

impl LaneMemory {
    pub fn is_in_use(&self) -> bool {
        let limits = [(&self.small, SMALL_PER_LANE), (&self.ahead, AHEAD_PER_LANE), (&self.large, 1)];
        limits.iter().any(|(pool, limit)| pool.limit.available_permits() < *limit as usize)
    }

    /// Takes memory for one event without waiting: from the `small` pool if possible, and otherwise from `ahead`.
    pub fn try_take(&self, bytes: u32) -> Option<MemoryPermit> {
        let charged_bytes = bytes.saturating_add(OVERHEAD);
        let take = |LanePool { pool, limit }: &LanePool| {
            Some((
                limit.clone().try_acquire_many_owned(charged_bytes).ok()?,
                pool.try_take(&self.tenant, charged_bytes as usize)?,
            ))
        };
        take(&self.small).or_else(|| take(&self.ahead)).map(|_permits| MemoryPermit { bytes, _permits })
    }

    /// Waits for memory for one event, from the `small` or the `large` pool according to its size. It never waits for
    /// the `ahead` pool, which other lanes may hold for minutes.
    pub async fn take(self, bytes: u32) -> MemoryPermit {
        let charged_bytes = bytes.saturating_add(OVERHEAD);
        let (LanePool { pool, limit }, units) =
            if charged_bytes <= SMALL_PER_LANE { (self.small, charged_bytes) } else { (self.large, 1) };
        let within_limit = limit.acquire_many_owned(units).await.expect("never closed");
        MemoryPermit { bytes, _permits: (within_limit, pool.take(&self.tenant, charged_bytes as usize).await) }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const MIB: u32 = 1 << 20;

    /// Simulates lanes whose endpoints are stuck: each takes memory for as many 1 MiB events as it can get.
    fn stuck(memory: &Memory, namespace: &str, lanes: usize) -> Vec<MemoryPermit> {
        let lanes = (0..lanes).map(|number| memory.lane_memory(&Tenant::new(namespace, number)));
        let all_of = |lane: LaneMemory| {
            std::iter::from_fn(move || lane.try_take(MIB).or_else(|| lane.clone().take(MIB).now_or_never()))
        };
        lanes.flat_map(all_of).collect()
    }

    #[test]
    fn stuck_lanes_leave_room_for_another_of_their_namespace() {
        let memory = Memory::new();
        let _stuck = stuck(&memory, "shop", 60);
        let healthy = memory.lane_memory(&Tenant::new("shop", "healthy"));
        assert!(healthy.try_take(1024).is_some());
        assert!(healthy.take(MIB).now_or_never().is_some());
    }

    #[test]
    fn no_number_of_stuck_lanes_takes_all_from_another_namespace() {
        let memory = Memory::new();
        let held = ["a", "b", "c", "shop"].map(|namespace| stuck(&memory, namespace, 1000));
        assert_eq!(held.each_ref().map(Vec::len), [74, 38, 19, 9]);
    }
}
