//! Connections on which nothing waits for ever, and nothing depends on the server's defaults.
//!
//! Every statement runs in a transaction that sets its own isolation level and time limit, and checks the epoch. Settings
//! on a session would be cheaper, but behind a transaction pooler each transaction may run on another session, or server.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    Charset, Epoch, Error, Result,
    pool::{Pool, Pooled},
};
use crate::postgres::{self, Client, FromRow, Query, Row, query};

/// For a server that does not answer at all. One that is only slow ends the statement itself, a second earlier.
pub(super) const DEADLINE: Duration = Duration::from_secs(8);
/// The second of these frees our locks if this process freezes or vanishes.
const LIMITS: &str = "SET LOCAL statement_timeout = '7s'; SET LOCAL idle_in_transaction_session_timeout = '5s'";

/// When it is dropped, whatever it left running or open on the server is ended before its slot in the pool is free.
pub struct Connection {
    pool: Arc<Pool>,
    /// None only while it is dropped.
    held: Option<(Pooled, OwnedSemaphorePermit)>,
    is_busy: bool,
    in_transaction: bool,
    is_spoilt: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some((pooled, slot)) = self.held.take() else { return };
        let (pool, is_spoilt) = (self.pool.clone(), self.is_spoilt);
        if self.is_busy || self.in_transaction {
            tokio::spawn(async move {
                if pooled.client.abandon().await && !is_spoilt {
                    pool.put_back(pooled);
                }
                drop(slot);
            });
        } else if !is_spoilt {
            pool.put_back(pooled);
        }
    }
}

impl Connection {
    pub(super) fn new(pool: Arc<Pool>, pooled: Pooled, slot: OwnedSemaphorePermit) -> Self {
        Self { pool, held: Some((pooled, slot)), is_busy: false, in_transaction: false, is_spoilt: false }
    }

    fn pooled(&self) -> &Pooled {
        &self.held.as_ref().expect("taken only on drop").0
    }

    fn pooled_mut(&mut self) -> &mut Pooled {
        &mut self.held.as_mut().expect("taken only on drop").0
    }

    pub fn epoch(&self) -> Epoch {
        self.pooled().epoch
    }

    pub fn charset(&self) -> Charset {
        self.pooled().charset.clone()
    }

    /// Makes one round trip, within the deadline.
    async fn exchange<T>(&mut self, work: impl AsyncFnOnce(&mut Client) -> postgres::Result<T>) -> Result<T> {
        self.is_busy = true;
        let answer = timeout(DEADLINE, work(&mut self.pooled_mut().client)).await;
        self.is_busy = answer.is_err();
        answer.map_or(Err(Error::TimedOut), |answer| Ok(answer?)).inspect_err(|error| {
            // Any other error may come from what the session has prepared or cached, and so come again.
            self.is_spoilt |= !error.is_about_a_row() && !error.is_contention();
            // A connection that has not joined an epoch yet is new, and says nothing about the others.
            if error.casts_doubt_on_server() && self.epoch() != Epoch::default() {
                self.pool.doubt_server(self.pooled());
            }
        })
    }

    fn begin_sql(&self, mode: &str) -> String {
        format!("BEGIN ISOLATION LEVEL {mode}; {LIMITS}; SELECT outbox.check_epoch({})", self.epoch().0)
    }

    pub(super) async fn rows(&mut self, query: Query<'_>) -> Result<Vec<Row>> {
        if self.in_transaction {
            return self.exchange(async |client| client.rows(&query).await).await;
        }
        let begin = self.begin_sql("READ COMMITTED");
        self.exchange(async |client| client.rows_in_transaction(&begin, &query).await).await
    }

    /// For a new connection, which has no epoch to check.
    pub(super) async fn rows_before_epoch(&mut self, query: Query<'_>) -> Result<Vec<Row>> {
        let begin = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {LIMITS}");
        self.exchange(async |client| client.rows_in_transaction(&begin, &query).await).await
    }

    /// `known` is the latest epoch that this process has heard of.
    pub(super) async fn join_epoch(&mut self, known: Epoch) -> Result<Epoch> {
        let statement = query("SELECT outbox.join_epoch($1), outbox.storable_characters()").bind(known.0);
        let joined = decode::<(i64, Option<String>)>(&self.rows_before_epoch(statement).await?)?.pop();
        let ((epoch, characters), pooled) = (joined.ok_or(Error::MissingRow)?, self.pooled_mut());
        (pooled.epoch, pooled.charset) = (Epoch(epoch), Charset(characters.map(Arc::from)));
        Ok(pooled.epoch)
    }

    /// Text that changes whenever a transaction that has written ends. It reads no table and needs no transaction of
    /// ours, so it is the cheapest thing to poll.
    pub async fn snapshot(&mut self) -> Result<String> {
        let statement = query("SELECT pg_current_snapshot()::text");
        let rows = self.exchange(async |client| client.rows(&statement).await).await?;
        Ok(decode::<(String,)>(&rows)?.pop().ok_or(Error::MissingRow)?.0)
    }

    pub(super) async fn run(&mut self, query: Query<'_>) -> Result<()> {
        self.rows(query).await.map(drop)
    }

    pub(super) async fn all<T: FromRow>(&mut self, query: Query<'_>) -> Result<Vec<T>> {
        decode(&self.rows(query).await?)
    }

    pub(super) async fn one<T: FromRow>(&mut self, query: Query<'_>) -> Result<T> {
        self.all(query).await?.pop().ok_or(Error::MissingRow)
    }

    /// The one column of every row.
    pub(super) async fn column<T>(&mut self, query: Query<'_>) -> Result<Vec<T>>
    where
        (T,): FromRow,
    {
        Ok(self.all(query).await?.into_iter().map(|(value,)| value).collect())
    }

    pub(super) async fn value<T>(&mut self, query: Query<'_>) -> Result<T>
    where
        (T,): FromRow,
    {
        self.one(query).await.map(|(value,)| value)
    }

    /// Starts a transaction that holds `outbox.turn`.
    pub async fn take_turn(&mut self) -> Result<Turn<'_>> {
        self.begin("READ COMMITTED", "LOCK outbox.turn IN EXCLUSIVE MODE").await?;
        Ok(Turn(self))
    }

    /// Its statements are planned for their values.
    pub async fn begin_reading(&mut self) -> Result<Reading<'_>> {
        self.begin("REPEATABLE READ READ ONLY", "SET LOCAL plan_cache_mode = force_custom_plan; SET LOCAL jit = off")
            .await?;
        Ok(Reading(self))
    }

    async fn begin(&mut self, mode: &str, first: &str) -> Result<()> {
        self.in_transaction = true;
        let script = format!("{}; {first}", self.begin_sql(mode));
        self.exchange(async |client| client.script(&script).await).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.exchange(async |client| client.script("COMMIT").await).await?;
        self.in_transaction = false;
        Ok(())
    }
}

pub(super) fn decode<T: FromRow>(rows: &[Row]) -> Result<Vec<T>> {
    rows.iter().map(T::from_row).collect::<postgres::Result<_>>().map_err(Error::UnreadableRow)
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
