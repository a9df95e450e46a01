//! Pools database connections, and tracks which epoch they belong to. `functions/epochs.sql` explains epochs.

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

/// A connection this old is replaced, because its server process uses more memory the more it has cached.
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 60);
/// A connection idle for this long is not reused, because a firewall may have dropped it without telling either end.
const LONGEST_IDLE: Duration = Duration::from_secs(4 * 60);
const ADDRESS_CHECK: Duration = Duration::from_secs(20);

/// A period in which the database cannot have lost a commit. Ids read in one epoch must not be used in another. A later
/// epoch has a higher number.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Epoch(pub(super) i64);

/// What all the pools of a process share.
struct Server {
    settings: Settings,
    /// The latest epoch that any connection has seen.
    epoch: watch::Sender<Epoch>,
    /// Connections that were opened before this are not used again.
    doubted_at: Mutex<Instant>,
}

pub(super) struct Pool {
    server: Arc<Server>,
    /// One permit per connection. A permit is held until the server has finished with the connection, so the server
    /// never has more connections from this pool than there are permits.
    slots: Arc<Semaphore>,
    idle: Mutex<Vec<(Pooled, Instant)>>,
}

/// An open connection, with the epoch and the character set that it read from its server.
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

    /// Makes every pool discard its connections and open new ones to whichever server the URL now leads to. It does
    /// nothing if `failed` was opened before the last time that happened.
    pub fn invalidate_connections(&self, failed: &Pooled) {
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
    /// If set, `connect` fails in any other epoch.
    pinned: Option<Epoch>,
}

impl Database {
    /// Creates an empty pool. No connection is opened until one is needed.
    pub fn new(settings: Settings, max_connections: u32) -> Self {
        let server = Server { settings, epoch: watch::Sender::default(), doubted_at: Mutex::new(Instant::now()) };
        Self { pool: Pool::new(Arc::new(server), max_connections), pinned: None }
    }

    /// Creates a separate pool for the same server, so that its users never wait for this pool's connections.
    pub fn sibling(&self, max_connections: u32) -> Self {
        Self { pool: Pool::new(self.pool.server.clone(), max_connections), pinned: self.pinned }
    }

    /// Returns a handle to the same pool that fails to connect once `epoch` has ended. Use it for work that carries ids
    /// from one connection to the next.
    pub fn in_epoch(&self, epoch: Epoch) -> Self {
        Self { pool: self.pool.clone(), pinned: Some(epoch) }
    }

    /// Returns the latest epoch that this process has seen.
    pub fn epoch(&self) -> Epoch {
        *self.pool.server.epoch.borrow()
    }

    /// Waits until this process has seen an epoch later than `epoch`.
    pub async fn epoch_ends(&self, epoch: Epoch) {
        self.pool.server.epoch.subscribe().wait_for(|latest| *latest > epoch).await.ok();
    }

    /// Returns a connection to a writable server whose schema is up to date. All its statements run in one epoch.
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

    /// Opens a new connection every `ADDRESS_CHECK`, and never returns. This is the only way to notice that the address
    /// now leads to another server while the old server still accepts writes on the pooled connections.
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
        // The connection starts without an epoch, so `take_idle` discards it if one of the steps below fails.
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

    /// Opens a connection outside the pool and without the schema check, for a schema that may be missing or old.
    pub(super) async fn connect_directly(&self) -> Result<Client> {
        Ok(timeout(DEADLINE, Client::connect(&self.pool.server.settings)).await.map_err(|_| Error::TimedOut)??)
    }
}
