//! A dispatcher's ways to the database.

use std::sync::Arc;

use super::event_cache::Recent;
use crate::store::{Database, Epoch};

pub struct Storage {
    pub deliveries: Database,
    /// For the heartbeat, the feed, the router and the leases, which must never queue behind deliveries.
    pub control: Database,
    /// For lanes whose endpoints are timing out. They are in no hurry, and many may report at once.
    pub for_silent: Database,
    pub recent: Recent,
}

impl Storage {
    pub fn new(deliveries: Database) -> Self {
        Self {
            control: deliveries.sibling(4),
            for_silent: deliveries.sibling(1),
            deliveries,
            recent: Recent::default(),
        }
    }

    /// The same pools for one session, with nothing remembered. A task that outlives its session can then do no harm.
    pub fn in_epoch(&self, epoch: Epoch) -> Arc<Self> {
        Arc::new(Self {
            deliveries: self.deliveries.in_epoch(epoch),
            control: self.control.in_epoch(epoch),
            for_silent: self.for_silent.in_epoch(epoch),
            recent: Recent::default(),
        })
    }
}
