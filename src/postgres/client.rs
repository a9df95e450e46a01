//! One connection to a server. Nothing here has a deadline: that is for the caller to set.

use std::{
    collections::HashMap,
    error::Error as _,
    sync::{Once, atomic::Ordering},
    time::Duration,
};

use tokio::time::timeout;
use tokio_postgres::{
    Config, Row, Statement,
    config::{ChannelBinding, SslMode, SslNegotiation},
    error::SqlState,
};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::{Error, Query, Result, Settings, error::describe, settings::Host};

/// A search is one of a few hundred statements. Beyond this many, all are prepared anew.
const MAX_PREPARED: usize = 150;
/// How long a statement that nobody waits for any more may take to end by itself, which saves the connection.
const BEFORE_CANCELLING: Duration = Duration::from_millis(200);
const BETWEEN_CANCELS: Duration = Duration::from_secs(1);
const CANCELS: usize = 4;

/// Dropping it closes the socket. That ends a transaction, but not a statement that is running: see `abandon`.
pub struct Client {
    driver: tokio_postgres::Client,
    tls: MakeRustlsConnect,
    prepared: HashMap<String, Statement>,
    _socket: AbortOnDropHandle<()>,
}

impl Client {
    /// Connects to the first host that takes writes.
    pub async fn connect(settings: &Settings) -> Result<Self> {
        let tls = MakeRustlsConnect::new(settings.tls.client_config().map_err(Error::Connect)?);
        let mut causes = Vec::new();
        for host in &settings.hosts {
            let attempt = Self::connect_to(host, settings, &tls);
            match timeout(settings.time_for_host, attempt).await {
                Ok(Ok(client)) => return Ok(client),
                Ok(Err(error)) => causes.push(why_not_connected(&error)),
                Err(_) => causes.push("no answer in time".to_owned()),
            }
        }
        if causes.len() > 1 {
            causes.iter_mut().zip(1..).for_each(|(cause, number)| *cause = format!("host {number}: {cause}"));
        }
        Err(Error::Connect(causes.join("; ")))
    }

    async fn connect_to(
        host: &Host,
        settings: &Settings,
        tls: &MakeRustlsConnect,
    ) -> std::result::Result<Self, tokio_postgres::Error> {
        let (first, mut second) = if host.is_socket { (SslMode::Disable, None) } else { settings.tls.ways() };
        let mut config = host.config.clone();
        config.ssl_mode(first).ssl_negotiation(settings.tls.negotiation);
        let mut first_error = None;
        loop {
            let requires_binding = config.get_channel_binding() == ChannelBinding::Require;
            let error = match Self::open(&config, tls).await {
                Ok(client) => {
                    settings.has_bound_channel.fetch_or(requires_binding, Ordering::Relaxed);
                    return Ok(client);
                }
                Err(error) => error,
            };
            let is_turned_away = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
            if let Some(way) = second.take_if(|_| is_turned_away) {
                config.ssl_mode(way);
                first_error = Some(error);
            } else if config.get_ssl_negotiation() == SslNegotiation::Direct && !host.is_socket {
                // Servers before version 17 must be asked for TLS first, which is just as safe.
                config.ssl_negotiation(SslNegotiation::Postgres);
            } else if requires_binding
                && lacks_channel_binding(&error)
                && !settings.has_bound_channel.load(Ordering::Relaxed)
            {
                // Earlier releases ignored channel_binding, and a URL that worked then must keep working.
                static WARNED: Once = Once::new();
                WARNED.call_once(|| tracing::warn!("{NO_CHANNEL_BINDING}"));
                config.channel_binding(ChannelBinding::Prefer);
            } else {
                return Err(first_error.unwrap_or(error));
            }
        }
    }

    async fn open(config: &Config, tls: &MakeRustlsConnect) -> std::result::Result<Self, tokio_postgres::Error> {
        let (driver, socket) = config.connect(tls.clone()).await?;
        let _socket = AbortOnDropHandle::new(tokio::spawn(async { drop(socket.await) }));
        // A transaction pooler keeps these two for each client.
        driver.batch_execute("SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'").await?;
        Ok(Self { driver, tls: tls.clone(), prepared: HashMap::new(), _socket })
    }

    pub fn is_closed(&self) -> bool {
        self.driver.is_closed()
    }

    /// Runs statements that take no parameters, and ignores their rows.
    pub async fn script(&self, sql: &str) -> Result<()> {
        Ok(self.driver.batch_execute(sql).await?)
    }

    pub async fn rows(&mut self, query: &Query<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(query).await?;
        Ok(self.driver.query(&statement, &query.values()).await?)
    }

    /// Runs `begin`, the query and a COMMIT in one round trip. If either of the first two fails, the COMMIT rolls back.
    pub async fn rows_in_transaction(&mut self, begin: &str, query: &Query<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(query).await?;
        let rows = async { self.driver.query(&statement, &query.values()).await };
        // The driver sends each request when it is first polled, and `join3` polls in this order.
        let (begun, rows, committed) = futures::future::join3(self.script(begin), rows, self.script("COMMIT")).await;
        begun.and(rows.map_err(Error::from)).and_then(|rows| committed.map(|()| rows))
    }

    async fn prepare(&mut self, query: &Query<'_>) -> Result<Statement> {
        if let Some(statement) = self.prepared.get(query.sql()) {
            return Ok(statement.clone());
        }
        if self.prepared.len() >= MAX_PREPARED {
            self.prepared.clear();
        }
        let statement = self.driver.prepare_typed(query.sql(), query.types()).await?;
        self.prepared.insert(query.sql().to_owned(), statement.clone());
        Ok(statement)
    }

    /// Ends whatever the server is still doing for this connection, and returns whether it can be used again.
    ///
    /// A server does not notice a closed socket while it waits for a lock or for a synchronous standby, so the statement
    /// is cancelled. A cancel request may arrive late and hit another statement, so the connection is then of no more use.
    pub async fn abandon(&self) -> bool {
        // The BEGIN spares the server's log a warning when no transaction is open. In a failed one it is an error.
        let idle = async { self.script("BEGIN; ROLLBACK").await.is_ok() || self.script("ROLLBACK").await.is_ok() };
        let mut idle = std::pin::pin!(idle);
        if let Ok(is_idle) = timeout(BEFORE_CANCELLING, &mut idle).await {
            return is_idle;
        }
        // One request cancels one statement, and the next of the same round trip may wait too.
        for _ in 0..CANCELS {
            let cancel = async {
                self.driver.cancel_token().cancel_query(self.tls.clone()).await.ok();
                idle.as_mut().await
            };
            if timeout(BETWEEN_CANCELS, cancel).await.is_ok() {
                break;
            }
        }
        false
    }
}

const NO_CHANNEL_BINDING: &str = "DATABASE_URL: channel_binding=require is not met, since the server does not offer \
    SCRAM over TLS; connecting without it";

/// The driver has no kind of error for this, only the text.
fn lacks_channel_binding(error: &tokio_postgres::Error) -> bool {
    error.source().is_some_and(|cause| cause.to_string().contains("channel binding")) && error.code().is_none()
}

fn why_not_connected(error: &tokio_postgres::Error) -> String {
    let io = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>());
    match io.and_then(|io| io.get_ref()?.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            rustls::CertificateError::UnknownIssuer | rustls::CertificateError::BadSignature,
        )) => "the server's certificate is not signed by a trusted CA; give its CA in sslrootcert, which is the \
               chart's database.tls.caSecret"
            .to_owned(),
        _ => describe(error),
    }
}
