//! One connection to a PostgreSQL server. Statements have no timeout here, so callers must set their own.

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

/// The size at which a connection's cache of prepared statements is emptied. The cache needs a bound because the
/// delivery search (`store/search.rs`) builds its SQL at run time, in a few hundred variants.
const MAX_CACHED_STATEMENTS: usize = 150;
/// How long an abandoned statement may take to finish by itself before it is cancelled. Waiting is worthwhile because a
/// connection cannot be reused after a cancel request.
const CANCEL_GRACE_PERIOD: Duration = Duration::from_millis(200);
/// How long to wait for a cancel request to take effect before sending the next one.
const CANCEL_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How many cancel requests `Client::abandon` sends before it gives up.
const MAX_CANCEL_REQUESTS: usize = 4;

/// An open connection. Dropping it closes the socket, which rolls back an open transaction but does not stop a
/// statement that is still running. Use `abandon` to stop such a statement.
pub struct Client {
    driver: tokio_postgres::Client,
    /// Kept for cancel requests, each of which is sent over a new connection.
    tls: MakeRustlsConnect,
    /// The statements that have been prepared on this connection, by their SQL text.
    prepared: HashMap<String, Statement>,
    /// The task that owns the socket and performs the driver's I/O.
    _io_task: AbortOnDropHandle<()>,
}

impl Client {
    /// Tries the URL's hosts in order, and returns a connection to the first one that accepts writes.
    pub async fn connect(settings: &Settings) -> Result<Self> {
        let tls = MakeRustlsConnect::new(settings.tls.client_config().map_err(Error::Connect)?);
        let mut causes = Vec::new();
        for host in &settings.hosts {
            let attempt = Self::connect_to(host, settings, &tls);
            match timeout(settings.timeout_per_host, attempt).await {
                Ok(Ok(client)) => return Ok(client),
                Ok(Err(error)) => causes.push(describe_connect_error(&error)),
                Err(_) => causes.push("no answer in time".to_owned()),
            }
        }
        if causes.len() > 1 {
            causes.iter_mut().zip(1..).for_each(|(cause, number)| *cause = format!("host {number}: {cause}"));
        }
        Err(Error::Connect(causes.join("; ")))
    }

    /// Connects to one host. After a failure it tries again with each fallback that applies: the other TLS mode of
    /// `sslmode=allow` or `prefer`, then ordinary instead of direct TLS negotiation, then optional channel binding.
    async fn connect_to(
        host: &Host,
        settings: &Settings,
        tls: &MakeRustlsConnect,
    ) -> std::result::Result<Self, tokio_postgres::Error> {
        let (first_mode, mut fallback_mode) =
            if host.is_socket { (SslMode::Disable, None) } else { settings.tls.ssl_modes_to_try() };
        let mut config = host.config.clone();
        config.ssl_mode(first_mode).ssl_negotiation(settings.tls.negotiation);
        let mut first_error = None;
        loop {
            let requires_binding = config.get_channel_binding() == ChannelBinding::Require;
            let error = match Self::open(&config, tls).await {
                Ok(client) => {
                    settings.has_used_channel_binding.fetch_or(requires_binding, Ordering::Relaxed);
                    return Ok(client);
                }
                Err(error) => error,
            };
            // The server sends this code when no line of its `pg_hba.conf` allows the connection. Those lines can
            // depend on whether TLS is used, so the other mode may succeed.
            let is_rejected_by_hba = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
            if let Some(mode) = fallback_mode.take_if(|_| is_rejected_by_hba) {
                config.ssl_mode(mode);
                first_error = Some(error);
            } else if config.get_ssl_negotiation() == SslNegotiation::Direct && !host.is_socket {
                // Servers before version 17 do not support direct TLS. The client must first send them an SSLRequest
                // message, which is equally secure.
                config.ssl_negotiation(SslNegotiation::Postgres);
            } else if requires_binding
                && lacks_channel_binding(&error)
                && !settings.has_used_channel_binding.load(Ordering::Relaxed)
            {
                // For compatibility, `channel_binding=require` is only a warning as long as no server has supported it:
                // URLs in use may set it for a server that cannot comply.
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
        let _io_task = AbortOnDropHandle::new(tokio::spawn(async { drop(socket.await) }));
        // Session settings are normally unsafe behind a transaction pooler, but poolers track these two per client.
        driver.batch_execute("SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'").await?;
        Ok(Self { driver, tls: tls.clone(), prepared: HashMap::new(), _io_task })
    }

    pub fn is_closed(&self) -> bool {
        self.driver.is_closed()
    }

    /// Runs statements that take no parameters, and ignores their rows.
    pub async fn script(&self, sql: &str) -> Result<()> {
        Ok(self.driver.batch_execute(sql).await?)
    }

    /// Runs the query as a prepared statement, and returns all of its rows.
    pub async fn rows(&mut self, query: &Query<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(query).await?;
        Ok(self.driver.query(&statement, &query.values()).await?)
    }

    /// Sends `begin` (SQL that opens a transaction), the query and a COMMIT in one round trip. If `begin` or the query
    /// fails, the transaction is aborted, and the server treats the COMMIT as a ROLLBACK.
    pub async fn rows_in_transaction(&mut self, begin: &str, query: &Query<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(query).await?;
        let rows = async { self.driver.query(&statement, &query.values()).await };
        // The driver sends each request when it is first polled, and `join3` polls in this order.
        let (begun, rows, committed) = futures::future::join3(self.script(begin), rows, self.script("COMMIT")).await;
        begun.and(rows.map_err(Error::from)).and_then(|rows| committed.map(|()| rows))
    }

    /// Returns the query's prepared statement from the cache, preparing it on first use.
    async fn prepare(&mut self, query: &Query<'_>) -> Result<Statement> {
        if let Some(statement) = self.prepared.get(query.sql()) {
            return Ok(statement.clone());
        }
        if self.prepared.len() >= MAX_CACHED_STATEMENTS {
            self.prepared.clear();
        }
        let statement = self.driver.prepare_typed(query.sql(), query.types()).await?;
        self.prepared.insert(query.sql().to_owned(), statement.clone());
        Ok(statement)
    }

    /// Stops any running statement and rolls back any open transaction. Returns whether the connection can be reused.
    ///
    /// Closing the socket would not be enough, because the server does not notice that while it waits for a lock or for
    /// a synchronous standby. So a statement that does not finish within `CANCEL_GRACE_PERIOD` is cancelled. The
    /// connection must then be discarded, since a cancel request can arrive late and cancel an unrelated statement.
    pub async fn abandon(&self) -> bool {
        // The rollback is queued behind any running statement, so its completion shows that the connection is idle. A
        // bare ROLLBACK outside a transaction would put a warning in the server's log, so BEGIN is sent first. Inside
        // an aborted transaction that BEGIN fails, and a bare ROLLBACK is sent instead.
        let rollback = async { self.script("BEGIN; ROLLBACK").await.is_ok() || self.script("ROLLBACK").await.is_ok() };
        let mut rollback = std::pin::pin!(rollback);
        if let Ok(is_idle) = timeout(CANCEL_GRACE_PERIOD, &mut rollback).await {
            return is_idle;
        }
        // A cancel request stops only the current statement. The next statement of the same round trip may block too,
        // so several requests may be needed.
        for _ in 0..MAX_CANCEL_REQUESTS {
            let cancel = async {
                self.driver.cancel_token().cancel_query(self.tls.clone()).await.ok();
                rollback.as_mut().await
            };
            if timeout(CANCEL_RETRY_INTERVAL, cancel).await.is_ok() {
                break;
            }
        }
        false
    }
}

const NO_CHANNEL_BINDING: &str = "DATABASE_URL: channel_binding=require is not met, since the server does not offer \
    SCRAM over TLS; connecting without it";

/// Returns whether connecting failed because the server does not offer channel binding. The driver has no error kind
/// for this, so the message is matched.
fn lacks_channel_binding(error: &tokio_postgres::Error) -> bool {
    error.source().is_some_and(|cause| cause.to_string().contains("channel binding")) && error.code().is_none()
}

/// Describes a failure to connect, with advice if the server's certificate is not trusted.
fn describe_connect_error(error: &tokio_postgres::Error) -> String {
    let io = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>());
    match io.and_then(|io| io.get_ref()?.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            rustls::CertificateError::UnknownIssuer | rustls::CertificateError::BadSignature,
        )) => "the server's certificate is not signed by a trusted CA; give its CA in sslrootcert, which is the \
               chart's database.tls.caSecret"
            .to_owned(),
        Some(error) => crate::tls::describe(
            error,
            &crate::tls::Advice { ca: "sslrootcert", client_certificate: "sslcert and sslkey" },
        ),
        None => describe(error),
    }
}
