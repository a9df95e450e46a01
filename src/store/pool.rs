//! Pools of connections, and the epoch that they are in. `functions/epochs.sql` explains epochs.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};

use super::{Charset, Connection, Error, Result, connection::DEADLINE};
use crate::{
    postgres::{Client, Settings},
    runtime::lock,
};

/// A server process grows with what it has cached.
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 60);
/// A firewall may forget an idle connection without telling either end.
const LONGEST_IDLE: Duration = Duration::from_secs(4 * 60);
const ADDRESS_CHECK: Duration = Duration::from_secs(20);

/// Ids that were read in one epoch mean nothing in another. A later epoch has a higher number.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Epoch(pub(super) i64);

/// What all the pools of a process share.
struct Server {
    settings: Settings,
    /// The latest that any connection has found.
    epoch: watch::Sender<Epoch>,
    /// Connections that were opened before this are not used again.
    doubted_at: Mutex<Instant>,
}

pub(super) struct Pool {
    server: Arc<Server>,
    /// A slot is taken until the server has finished with the connection, so the server never has more than these.
    slots: Arc<Semaphore>,
    idle: Mutex<Vec<(Pooled, Instant)>>,
}

/// An open connection, and what it has learnt of its server.
pub(super) struct Pooled {
    pub client: Client,
    pub epoch: Epoch,
    pub charset: Charset,
    opened_at: Instant,
}

impl Pool {
    fn new(server: Arc<Server>, max_connections: u32) -> Arc<Self> {
        Arc::new(Self { server, slots: Arc::new(Semaphore::new(max_connections as usize)), idle: Mutex::default() })
    }

    pub fn put_back(&self, pooled: Pooled) {
        lock(&self.idle).push((pooled, Instant::now()));
    }

    /// Makes every pool connect anew, to wherever the URL now leads.
    pub fn doubt_server(&self, failed: &Pooled) {
        let mut doubted_at = lock(&self.server.doubted_at);
        if failed.opened_at >= *doubted_at {
            *doubted_at = Instant::now();
        }
    }

    fn take_idle(&self) -> Option<Pooled> {
        let (epoch, doubted_at, now) = (*self.server.epoch.borrow(), *lock(&self.server.doubted_at), Instant::now());
        let mut idle = lock(&self.idle);
        idle.retain(|(pooled, idle_since)| {
            let is_fresh = now - pooled.opened_at < LONGEST_LIFE && now - *idle_since < LONGEST_IDLE;
            is_fresh && pooled.epoch == epoch && pooled.opened_at >= doubted_at && !pooled.client.is_closed()
        });
        idle.pop().map(|(pooled, _)| pooled)
    }
}

#[derive(Clone)]
pub struct Database {
    pool: Arc<Pool>,
    /// The only epoch that it works in, if there is one.
    pinned: Option<Epoch>,
}

impl Database {
    /// Connects only when first used.
    pub fn new(settings: Settings, max_connections: u32) -> Self {
        let server = Server { settings, epoch: watch::Sender::default(), doubted_at: Mutex::new(Instant::now()) };
        Self { pool: Pool::new(Arc::new(server), max_connections), pinned: None }
    }

    /// Another pool, whose users never queue behind this one's.
    pub fn sibling(&self, max_connections: u32) -> Self {
        Self { pool: Pool::new(self.pool.server.clone(), max_connections), pinned: self.pinned }
    }

    /// The same pool, for work that carries ids from one connection to the next. It fails once the epoch has ended.
    pub fn in_epoch(&self, epoch: Epoch) -> Self {
        Self { pool: self.pool.clone(), pinned: Some(epoch) }
    }

    /// The latest epoch that this process has heard of.
    pub fn epoch(&self) -> Epoch {
        *self.pool.server.epoch.borrow()
    }

    /// Returns when this process has heard of a later epoch.
    pub async fn epoch_ends(&self, epoch: Epoch) {
        self.pool.server.epoch.subscribe().wait_for(|latest| *latest > epoch).await.ok();
    }

    /// All the statements of the connection run in one epoch, on a writable server whose schema is up to date.
    pub async fn connect(&self) -> Result<Connection> {
        let slot = self.take_slot().await?;
        let connection = match self.pool.take_idle() {
            Some(pooled) => Connection::new(self.pool.clone(), pooled, slot),
            None => self.open(slot).await?,
        };
        match self.pinned {
            Some(epoch) if epoch != connection.epoch() => Err(Error::EpochEnded),
            _ => Ok(connection),
        }
    }

    /// Opens a new connection now and then, and never returns. When the address has moved to another server and the old
    /// one still takes writes, nothing else would tell.
    pub async fn watch_address(&self) {
        loop {
            sleep(ADDRESS_CHECK).await;
            if let Ok(slot) = self.take_slot().await {
                drop(self.pool.take_idle());
                self.open(slot).await.ok();
            }
        }
    }

    async fn take_slot(&self) -> Result<OwnedSemaphorePermit> {
        let slot = timeout(DEADLINE, self.pool.slots.clone().acquire_owned()).await;
        slot.ok().and_then(std::result::Result::ok).ok_or(Error::TimedOut)
    }

    async fn open(&self, slot: OwnedSemaphorePermit) -> Result<Connection> {
        let (opened_at, client) = (Instant::now(), self.connect_directly().await?);
        // Its epoch is none at first, so if the rest fails it is not used again.
        let pooled = Pooled { client, epoch: Epoch::default(), charset: Charset::default(), opened_at };
        let mut connection = Connection::new(self.pool.clone(), pooled, slot);
        connection.check_schema().await?;
        let epoch = connection.join_epoch(self.epoch()).await?;
        self.pool.server.epoch.send_if_modified(|latest| {
            let is_later = epoch > *latest;
            *latest = if is_later { epoch } else { *latest };
            is_later
        });
        Ok(connection)
    }

    /// A connection outside the pool, to a database whose schema may be missing or old.
    pub(super) async fn connect_directly(&self) -> Result<Client> {
        Ok(timeout(DEADLINE, Client::connect(&self.pool.server.settings)).await.map_err(|_| Error::TimedOut)??)
    }
}
