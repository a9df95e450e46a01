//! Pools database connections, and tracks which epoch they belong to. `functions/epochs.sql` explains epochs.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::watch;

use super::Charset;
use crate::{
    postgres::{Client, Settings},
    runtime::lock,
    share::{FairPool, Portion, Tenant},
};

/// A connection this old is replaced, because its server process uses more memory the more it has cached.
const MAX_LIFETIME: Duration = Duration::from_secs(30 * 60);
/// A connection idle for this long is not reused, because a firewall may have dropped it without telling either end.
const MAX_IDLE_TIME: Duration = Duration::from_secs(4 * 60);

/// A period in which the database cannot have lost a commit. Ids read in one epoch must not be used in another. A later
/// epoch has a higher number.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Epoch(pub(super) i64);

/// The connection settings and server state that all the pools of a process share.
pub(super) struct Server {
    pub settings: Settings,
    /// The latest epoch that any connection has seen.
    pub epoch: watch::Sender<Epoch>,
    /// Connections that were opened before this are not used again.
    invalidated_at: Mutex<Instant>,
}

impl Server {
    pub fn new(settings: Settings) -> Self {
        Self { settings, epoch: watch::Sender::default(), invalidated_at: Mutex::new(Instant::now()) }
    }
}

pub(super) struct Pool {
    pub server: Arc<Server>,
    /// One permit per connection. A permit is held until the server has finished with the connection, so the server
    /// never has more connections from this pool than there are permits.
    pub slots: FairPool,
    idle: Mutex<Vec<(Pooled, Instant)>>,
}

/// An open connection, with the epoch and the character set that it read from its server.
pub(super) struct Pooled {
    pub client: Client,
    pub epoch: Epoch,
    pub charset: Charset,
    pub opened_at: Instant,
}

impl Pool {
    pub fn new(server: Arc<Server>, max_connections: u32) -> Arc<Self> {
        let slots = FairPool::new(max_connections as usize, Portion::THREE_QUARTERS);
        Arc::new(Self { server, slots, idle: Mutex::default() })
    }

    pub fn put_back(&self, pooled: Pooled) {
        lock(&self.idle).push((pooled, Instant::now()));
    }

    /// Closes an idle connection if one more, for which the caller holds a slot, would be more than the pool may have.
    pub fn make_room(&self) {
        let idle = lock(&self.idle).len();
        if idle > 0 && self.slots.try_take(&Tenant::default(), idle).is_none() {
            drop(self.take_idle());
        }
    }

    /// Makes every pool discard its connections and open new ones to whichever server the URL now leads to. It does
    /// nothing if `failed` was opened before the previous invalidation, because that invalidation already covers it.
    pub fn invalidate_connections(&self, failed: &Pooled) {
        let mut invalidated_at = lock(&self.server.invalidated_at);
        if failed.opened_at >= *invalidated_at {
            *invalidated_at = Instant::now();
        }
    }

    /// Closes the idle connections that must not be reused, and returns the most recently used of the rest.
    pub fn take_idle(&self) -> Option<Pooled> {
        let (epoch, invalidated_at, now) =
            (*self.server.epoch.borrow(), *lock(&self.server.invalidated_at), Instant::now());
        let mut idle = lock(&self.idle);
        idle.retain(|(pooled, idle_since)| {
            let is_fresh = now - pooled.opened_at < MAX_LIFETIME && now - *idle_since < MAX_IDLE_TIME;
            is_fresh && pooled.epoch == epoch && pooled.opened_at >= invalidated_at && !pooled.client.is_closed()
        });
        idle.pop().map(|(pooled, _)| pooled)
    }
}
