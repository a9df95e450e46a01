//! A pooled connection that puts a time limit on every statement and does not depend on the server's default settings.
//!
//! Every statement runs in a transaction that sets its own isolation level and time limit, and checks the epoch.
//! Setting these once per session would be cheaper, but behind a transaction pooler each transaction may run on a
//! different session, or even a different server.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
    time::Duration,
};

use tokio::time::timeout;

use super::{
    Charset, Epoch, Error, Result,
    pool::{Pool, Pooled},
};
use crate::{
    postgres::{self, Client, FromRow, Query, Row, query},
    share::Permit,
};

/// The client-side time limit, for a server that does not answer at all. A server that is merely slow cancels the
/// statement itself a second earlier, through the `statement_timeout` in `SET_TIMEOUTS`.
pub(super) const DEADLINE: Duration = Duration::from_secs(8);
/// The server-side time limits. The idle timeout releases our locks if this process freezes or dies in a transaction.
const SET_TIMEOUTS: &str = "SET LOCAL statement_timeout = '7s'; SET LOCAL idle_in_transaction_session_timeout = '5s'";

/// A connection borrowed from the pool. When it is dropped, any statement or transaction that it left on the server is
/// ended before its slot in the pool is released.
pub struct Connection {
    pool: Arc<Pool>,
    /// This is `None` only during `drop`.
    held: Option<(Pooled, Permit)>,
    /// Whether a statement may still be running on the server, because its future was dropped or timed out.
    is_busy: bool,
    in_transaction: bool,
    must_discard: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some((pooled, slot)) = self.held.take() else { return };
        let (pool, must_discard) = (self.pool.clone(), self.must_discard);
        if self.is_busy || self.in_transaction {
            tokio::spawn(async move {
                if pooled.client.abandon().await && !must_discard {
                    pool.put_back(pooled);
                }
                drop(slot);
            });
        } else if !must_discard {
            pool.put_back(pooled);
        }
    }
}

impl Connection {
    pub(super) fn new(pool: Arc<Pool>, pooled: Pooled, slot: Permit) -> Self {
        Self { pool, held: Some((pooled, slot)), is_busy: false, in_transaction: false, must_discard: false }
    }

    /// Closes it, so that it does not take the place of a connection that has its statements prepared.
    pub(super) fn close(mut self) {
        self.must_discard = true;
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

    /// Makes one round trip to the server, and gives up after `DEADLINE`.
    async fn round_trip<T>(&mut self, work: impl AsyncFnOnce(&mut Client) -> postgres::Result<T>) -> Result<T> {
        self.is_busy = true;
        let answer = timeout(DEADLINE, work(&mut self.pooled_mut().client)).await;
        self.is_busy = answer.is_err();
        answer.map_or(Err(Error::TimedOut), |answer| Ok(answer?)).inspect_err(|error| {
            // Bad row data and lock contention leave the session usable. Any other error may be caused by the session's
            // prepared statements or caches, and would then recur, so the connection is not reused.
            self.must_discard |= !error.is_about_a_row() && !error.is_contention();
            // A connection that has not joined an epoch yet was only just opened, so its failure is no reason to
            // discard the other connections.
            if error.suggests_server_changed() && self.epoch() != Epoch::default() {
                self.pool.invalidate_connections(self.pooled());
            }
        })
    }

    fn begin_sql(&self, mode: &str) -> String {
        format!("BEGIN ISOLATION LEVEL {mode}; {SET_TIMEOUTS}; SELECT outbox.check_epoch({})", self.epoch().0)
    }

    /// Runs a statement in the open transaction, or in a transaction of its own if none is open.
    pub(super) async fn rows(&mut self, query: Query<'_>) -> Result<Vec<Row>> {
        if self.in_transaction {
            return self.round_trip(async |client| client.rows(&query).await).await;
        }
        let begin = self.begin_sql("READ COMMITTED");
        self.round_trip(async |client| client.rows_in_transaction(&begin, &query).await).await
    }

    /// Runs a statement without the epoch check, for a new connection that has not joined an epoch yet.
    pub(super) async fn rows_before_epoch(&mut self, query: Query<'_>) -> Result<Vec<Row>> {
        let begin = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {SET_TIMEOUTS}");
        self.round_trip(async |client| client.rows_in_transaction(&begin, &query).await).await
    }

    /// Joins the database's current epoch, and reads which characters it can store. `known` is the latest epoch that
    /// this process has seen. A new epoch begins if the database has none, or an earlier one.
    pub(super) async fn join_epoch(&mut self, known: Epoch) -> Result<Epoch> {
        let statement = query("SELECT outbox.join_epoch($1), outbox.storable_characters()").bind(known.0);
        let joined = decode::<(i64, Option<String>)>(&self.rows_before_epoch(statement).await?)?.pop();
        let ((epoch, characters), pooled) = (joined.ok_or(Error::MissingRow)?, self.pooled_mut());
        (pooled.epoch, pooled.charset) = (Epoch(epoch), Charset(characters.map(Arc::from)));
        Ok(pooled.epoch)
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

    /// Runs a query that selects a single column, and returns its value from every row.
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

    /// Starts a transaction that holds the routing lock, an exclusive lock on the table `outbox.turn`.
    pub async fn lock_routing(&mut self) -> Result<RoutingLock<'_>> {
        self.begin("READ COMMITTED", "LOCK outbox.turn IN EXCLUSIVE MODE").await?;
        Ok(RoutingLock(self))
    }

    /// Starts a read-only transaction with one snapshot. Each statement in it is planned for its actual parameter
    /// values, never with a generic plan.
    pub async fn begin_reading(&mut self) -> Result<Reading<'_>> {
        self.begin("REPEATABLE READ READ ONLY", "SET LOCAL plan_cache_mode = force_custom_plan; SET LOCAL jit = off")
            .await?;
        Ok(Reading(self))
    }

    async fn begin(&mut self, mode: &str, first: &str) -> Result<()> {
        self.in_transaction = true;
        let script = format!("{}; {first}", self.begin_sql(mode));
        self.round_trip(async |client| client.script(&script).await).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.round_trip(async |client| client.script("COMMIT").await).await?;
        self.in_transaction = false;
        Ok(())
    }
}

pub(super) fn decode<T: FromRow>(rows: &[Row]) -> Result<Vec<T>> {
    rows.iter().map(T::from_row).collect::<postgres::Result<_>>().map_err(Error::UnreadableRow)
}

/// A transaction that holds the routing lock, so nobody else can route, queue or change a route meanwhile. If `commit`
/// is not called, the transaction stays open and the caller must drop the connection to end it.
pub struct RoutingLock<'a>(&'a mut Connection);

impl RoutingLock<'_> {
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }
}

impl Deref for RoutingLock<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.0
    }
}

impl DerefMut for RoutingLock<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        self.0
    }
}

/// A read-only transaction, for statements that must see the same snapshot. If `end` is not called, the transaction
/// stays open and the caller must drop the connection to end it.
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
