//! Connections on which nothing waits for ever.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use sqlx::{
    ConnectOptions, Execute, Executor, FromRow, PgConnection, PgPool, Postgres,
    pool::PoolConnection,
    postgres::{PgConnectOptions, PgPoolOptions, PgRow},
};
use tokio::time::timeout;

use super::{Error, Result};

/// sqlx has no time-out and no TCP keepalive, so a server that vanishes would hang a query for good.
const DEADLINE: Duration = Duration::from_secs(8);

#[derive(Clone)]
pub struct Database {
    pool: PgPool,
}

impl Database {
    /// Connects only when first used.
    pub fn new(options: &PgConnectOptions, max_connections: u32) -> Self {
        // PgBouncer refuses the startup parameter extra_float_digits.
        let options = options.clone().extra_float_digits(None).disable_statement_logging();
        let pool = PgPoolOptions::new()
            .max_connections(max_connections)
            .acquire_timeout(DEADLINE)
            .test_before_acquire(false)
            .connect_lazy_with(options);
        Self { pool }
    }

    /// Another pool, whose users never queue behind this one's.
    pub fn sibling(&self, max_connections: u32) -> Self {
        Self::new(&self.pool.connect_options(), max_connections)
    }

    pub async fn connect(&self) -> Result<Connection> {
        Ok(Connection { inner: Some(self.pool.acquire().await?), is_busy: false, in_transaction: false })
    }

    /// A connection outside the pool. Unlike the pool, it says at once why it cannot be made.
    pub(super) async fn connect_directly(&self) -> Result<PgConnection> {
        Ok(timeout(DEADLINE, self.pool.connect_options().connect()).await.map_err(|_| Error::TimedOut)??)
    }
}

/// Goes back to the pool only in a known state. Otherwise it is closed, which also rolls back.
pub struct Connection {
    inner: Option<PoolConnection<Postgres>>,
    is_busy: bool,
    in_transaction: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_busy || self.in_transaction {
            drop(self.inner.take().map(PoolConnection::detach));
        }
    }
}

impl Connection {
    pub(super) async fn rows<'q>(&mut self, query: impl Execute<'q, Postgres> + 'q) -> Result<Vec<PgRow>> {
        let connection: &mut PgConnection = self.inner.as_mut().expect("taken only on drop");
        self.is_busy = true;
        let rows = timeout(DEADLINE, connection.fetch_all(query)).await.map_err(|_| Error::TimedOut)??;
        self.is_busy = false;
        Ok(rows)
    }

    pub(super) async fn run<'q>(&mut self, query: impl Execute<'q, Postgres> + 'q) -> Result<()> {
        self.rows(query).await.map(drop)
    }

    pub(super) async fn all<'q, T: for<'r> FromRow<'r, PgRow>>(
        &mut self,
        query: impl Execute<'q, Postgres> + 'q,
    ) -> Result<Vec<T>> {
        Ok(self.rows(query).await?.iter().map(T::from_row).collect::<sqlx::Result<_>>()?)
    }

    pub(super) async fn one<'q, T: for<'r> FromRow<'r, PgRow>>(
        &mut self,
        query: impl Execute<'q, Postgres> + 'q,
    ) -> Result<T> {
        Ok(self.all(query).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
    }

    /// The one column of every row.
    pub(super) async fn column<'q, T>(&mut self, query: impl Execute<'q, Postgres> + 'q) -> Result<Vec<T>>
    where
        (T,): for<'r> FromRow<'r, PgRow>,
    {
        Ok(self.all(query).await?.into_iter().map(|(value,)| value).collect())
    }

    pub(super) async fn value<'q, T>(&mut self, query: impl Execute<'q, Postgres> + 'q) -> Result<T>
    where
        (T,): for<'r> FromRow<'r, PgRow>,
    {
        self.one(query).await.map(|(value,)| value)
    }

    /// Starts a transaction that holds `outbox.turn`. The server ends it if this process freezes or vanishes.
    pub async fn take_turn(&mut self) -> Result<Turn<'_>> {
        self.in_transaction = true;
        self.run(sqlx::raw_sql(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
             SET LOCAL idle_in_transaction_session_timeout = '5s';
             SET LOCAL lock_timeout = '7s';
             LOCK outbox.turn IN EXCLUSIVE MODE",
        ))
        .await?;
        Ok(Turn(self))
    }

    /// Its statements are planned for their values, and are ended by the server before our own deadline.
    pub async fn begin_reading(&mut self) -> Result<Reading<'_>> {
        self.in_transaction = true;
        self.run(sqlx::raw_sql(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
             SET LOCAL idle_in_transaction_session_timeout = '5s';
             SET LOCAL statement_timeout = '7s';
             SET LOCAL plan_cache_mode = force_custom_plan;
             SET LOCAL jit = off",
        ))
        .await?;
        Ok(Reading(self))
    }

    async fn commit(&mut self) -> Result<()> {
        self.run(sqlx::raw_sql("COMMIT")).await?;
        self.in_transaction = false;
        Ok(())
    }
}

/// Proof that no one else is routing, queueing or changing a route. Without `commit`, the connection must be dropped.
pub struct Turn<'a>(&'a mut Connection);

impl Turn<'_> {
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }
}

impl Deref for Turn<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.0
    }
}

impl DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        self.0
    }
}

/// A read-only transaction, for statements that must agree with each other. Without `end`, the connection must be dropped.
pub struct Reading<'a>(&'a mut Connection);

impl Reading<'_> {
    pub async fn end(self) -> Result<()> {
        self.0.commit().await
    }
}

impl Deref for Reading<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.0
    }
}

impl DerefMut for Reading<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        self.0
    }
}
