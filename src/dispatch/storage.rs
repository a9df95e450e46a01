//! Holds a dispatcher's connection pools and its event cache.

use std::sync::Arc;

use super::event_cache::EventCache;
use crate::store::{Database, Epoch};

pub struct Storage {
    /// The main pool, which the lanes and the background tasks use.
    pub deliveries: Database,
    /// The pool for the heartbeat, the feed, the router and the leases, which must never queue behind deliveries.
    pub control: Database,
    /// The single connection for lanes whose endpoints are timing out. Those lanes are not urgent, and many of them may
    /// record at once, which would otherwise delay the healthy lanes.
    pub for_timeouts: Database,
    pub event_cache: EventCache,
}

impl Storage {
    pub fn new(deliveries: Database) -> Self {
        Self {
            control: deliveries.sibling(4),
            for_timeouts: deliveries.sibling(1),
            deliveries,
            event_cache: EventCache::default(),
        }
    }

    /// Returns the same pools pinned to one session's epoch, with an empty event cache. A task that outlives its
    /// session then cannot use its ids in a later epoch, or fill the next session's cache.
    pub fn in_epoch(&self, epoch: Epoch) -> Arc<Self> {
        Arc::new(Self {
            deliveries: self.deliveries.in_epoch(epoch),
            control: self.control.in_epoch(epoch),
            for_timeouts: self.for_timeouts.in_epoch(epoch),
            event_cache: EventCache::default(),
        })
    }
}
