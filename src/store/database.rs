//! The handle through which the rest of the program gets connections, each checked for the schema and the epoch.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{
    Charset, Error, Result,
    connection::{Connection, DEADLINE},
    pool::{Epoch, Pool, Pooled, Server},
};
use crate::{
    postgres::{Client, Settings},
    share::{Permit, Tenant},
};

const ADDRESS_CHECK_INTERVAL: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Database {
    pool: Arc<Pool>,
    /// If set, `connect` fails in any other epoch.
    pinned: Option<Epoch>,
    /// The tenant whose share of the pool this handle's connections count against.
    tenant: Tenant,
}

impl Database {
    /// Creates an empty pool. No connection is opened until one is needed.
    pub fn new(settings: Settings, max_connections: u32) -> Self {
        Self {
            pool: Pool::new(Arc::new(Server::new(settings)), max_connections),
            pinned: None,
            tenant: Tenant::default(),
        }
    }

    /// Creates a separate pool for the same server, so that its users never wait for this pool's connections.
    pub fn sibling(&self, max_connections: u32) -> Self {
        Self { pool: Pool::new(self.pool.server.clone(), max_connections), ..self.clone() }
    }

    /// Returns a handle to the same pool that fails to connect once `epoch` has ended. Use it for work that carries ids
    /// from one connection to the next.
    pub fn in_epoch(&self, epoch: Epoch) -> Self {
        Self { pinned: Some(epoch), ..self.clone() }
    }

    /// Returns a handle to the same pool whose connections count against a tenant's share. Use it for all work that a
    /// tenant can cause. Its holder must not wait for a second connection while it has one.
    pub fn for_tenant(&self, tenant: &Tenant) -> Self {
        Self { pool: self.pool.clone(), pinned: self.pinned, tenant: tenant.clone() }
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

    /// Opens a new connection every `ADDRESS_CHECK_INTERVAL`, and never returns. This is the only way to notice that
    /// the address now leads to another server while the old server still accepts writes on the pooled connections.
    pub async fn watch_address(&self) {
        loop {
            sleep(ADDRESS_CHECK_INTERVAL).await;
            if let Ok(slot) = self.take_slot().await {
                self.pool.make_room();
                self.open(slot).await.map(Connection::close).ok();
            }
        }
    }

    async fn take_slot(&self) -> Result<Permit> {
        timeout(DEADLINE, self.pool.slots.take(&self.tenant, 1)).await.map_err(|_| Error::TimedOut)
    }

    async fn open(&self, slot: Permit) -> Result<Connection> {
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
