//! Bounds the event data in memory, and divides it so that stuck endpoints cannot starve the other lanes.
//!
//! There are three pools, each shared between namespaces. A lane always gets its turn at the one for small events, up to
//! a small amount. It borrows from the second to load ahead, when that has room. An event that fits neither waits for the
//! third, of which a lane may hold only one event at a time.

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
        let access = |pool: &FairPool, limit: u32| Access {
            pool: pool.clone(),
            limit: Arc::new(Semaphore::new(limit as usize)),
        };
        LaneMemory {
            small: access(&self.small, SMALL_PER_LANE),
            ahead: access(&self.ahead, AHEAD_PER_LANE),
            large: access(&self.large, 1),
            tenant: tenant.clone(),
        }
    }
}

/// The memory granted for one event. Dropping the permit releases it.
pub struct MemoryPermit {
    pub bytes: u32,
    _permits: (OwnedSemaphorePermit, Permit),
}

/// A pool, and one lane's limit in it.
#[derive(Clone)]
struct Access {
    pool: FairPool,
    limit: Arc<Semaphore>,
}

#[derive(Clone)]
pub struct LaneMemory {
    small: Access,
    ahead: Access,
    /// This limit counts events, not bytes.
    large: Access,
    tenant: Tenant,
}

impl LaneMemory {
    pub fn try_take(&self, bytes: u32) -> Option<MemoryPermit> {
        let counted = bytes.saturating_add(OVERHEAD);
        let take = |Access { pool, limit }: &Access| {
            Some((limit.clone().try_acquire_many_owned(counted).ok()?, pool.try_take(&self.tenant, counted as usize)?))
        };
        take(&self.small).or_else(|| take(&self.ahead)).map(|_permits| MemoryPermit { bytes, _permits })
    }

    /// Waits for the pool of small events, or for that of large ones. It never waits for the pool for loading ahead,
    /// which other lanes may hold for minutes.
    pub async fn take(self, bytes: u32) -> MemoryPermit {
        let counted = bytes.saturating_add(OVERHEAD);
        let (Access { pool, limit }, units) =
            if counted <= SMALL_PER_LANE { (self.small, counted) } else { (self.large, 1) };
        let within_limit = limit.acquire_many_owned(units).await.expect("never closed");
        MemoryPermit { bytes, _permits: (within_limit, pool.take(&self.tenant, counted as usize).await) }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const MIB: u32 = 1 << 20;

    /// Takes all the large events that the lanes can get.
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
