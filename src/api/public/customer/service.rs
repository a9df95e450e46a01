//! The state that the customers' handlers share.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::limits::Limits;
use crate::{
    api::{
        problem::{Problem, Result},
        shares::Shares,
        sse::Streams,
    },
    portal::token::TokenHash,
    resources::Span,
    schema::registry::Schemas,
    seal::Keyring,
    server::Peer,
    share::Tenant,
    sink::Network,
    store::{Connection, Database, customers::Customer},
    telemetry::Readiness,
};

const MAX_KNOWN_TOKENS: u64 = 10_000;

pub struct Config {
    pub database: Database,
    pub keys: watch::Receiver<Arc<Keyring>>,
    pub network: Arc<Network>,
    pub schemas: Arc<Schemas>,
    pub retain: Span,
    pub readiness: Readiness,
    pub stop: CancellationToken,
}

pub struct Service {
    /// Its `database` is the pool for customers.
    pub config: Config,
    /// The one connection for requests that are not known to be a customer's, so that a flood of those delays no customer.
    for_unauthenticated: Database,
    /// The customers of recently used tokens. This only decides whom a request is charged to: every token is still
    /// checked in the database.
    pub known_tokens: moka::future::Cache<TokenHash, (Customer, Tenant)>,
    pub limits: Limits,
    pub shares: Shares,
    pub streams: Streams,
}

pub type Shared = axum::extract::State<Arc<Service>>;

impl Service {
    pub fn new(config: Config) -> Self {
        Self {
            for_unauthenticated: config.database.sibling(1),
            streams: Streams::start(config.database.sibling(1)),
            known_tokens: moka::future::Cache::builder()
                .max_capacity(MAX_KNOWN_TOKENS)
                .time_to_idle(Duration::from_secs(600))
                .build(),
            limits: Limits::new(),
            shares: Shares::new(),
            config: Config { database: config.database.sibling(3), ..config },
        }
    }

    /// While the dispatcher is not ready, the database may belong to another install.
    pub fn check_readiness(&self) -> Result<()> {
        self.config.readiness.why_not().map_or(Ok(()), |_| Err(not_ready()))
    }

    pub async fn connect_unauthenticated(&self, peer: &Peer) -> Result<Connection> {
        Ok(self.for_unauthenticated.for_tenant(&Tenant::new("strangers", peer.address)).connect().await?)
    }
}

pub fn not_ready() -> Problem {
    Problem::unavailable("this server is not ready; try again")
}
