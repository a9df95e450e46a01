//! Waits in the database for new work, and finds the events that are new in the inbox.

use std::time::Duration;

use super::{Connection, Error, Result, connection::decode};
use crate::{
    event::Event,
    postgres::{Interval, Query, from_row, query},
};

/// How long one statement waits. After a quiet second it waits longer, because starting a statement is then most of the cost. Even so
/// it ends well within the two seconds that a migration waits for a lock.
pub fn longest_wait(quiet: Duration) -> Duration {
    Duration::from_millis(if quiet < Duration::from_secs(1) { 200 } else { 900 })
}

/// How to wait for work.
#[derive(Clone, Copy)]
pub struct Wait {
    /// A later change than this ends the wait.
    pub seen_change: i64,
    /// If set, so does a later entry of the journal.
    pub seen_seq: Option<i64>,
    /// How long there has been no work. The server looks less often as this grows.
    pub quiet: Duration,
    pub longest: Duration,
}

impl Wait {
    /// Binds the six arguments of `outbox.await_work`.
    fn query<'a>(self, sql: &'static str, lows: &'a [i64], highs: &'a [i64]) -> Query<'a> {
        let statement = query(sql).bind(lows).bind(highs).bind(self.seen_change).bind(self.seen_seq);
        statement.bind(Interval(self.quiet)).bind(Interval(self.longest))
    }
}

/// A search that finds at most `events` also reads them, with their data unless that is over `bytes`.
#[derive(Clone, Copy)]
pub struct Preload {
    pub events: usize,
    pub bytes: i32,
}

/// The result of one search of the inbox, with the transaction state that the router needs to decide when no more
/// events can appear in a gap.
#[derive(Default)]
pub struct Discovery {
    /// The numbers of the events found, in ascending order. `namespaces` has the namespace of each at the same index.
    pub events: Vec<i64>,
    pub namespaces: Vec<String>,
    /// The ids of the transactions that were running. Any transaction from `unseen_xid` up may have been running too.
    pub running: Vec<i64>,
    pub unseen_xid: i64,
    /// This is above the id of every transaction that has drawn a missing number below the events found.
    pub next_xid: i64,
    /// The highest seq in `outbox.changes`. It is included to save an idle dispatcher a second poll.
    pub last_change: i64,
}

from_row!(Discovery { events, namespaces, running, unseen_xid, next_xid, last_change });

impl Discovery {
    /// Returns how many transactions with an id below `xid` were running, or `None` if the snapshot cannot tell.
    pub fn running_below(&self, xid: i64) -> Option<usize> {
        (xid <= self.unseen_xid).then(|| self.running.iter().filter(|running| **running < xid).count())
    }
}

impl Connection {
    pub async fn await_work(&mut self, wait: Wait) -> Result<()> {
        self.run(wait.query("SELECT outbox.await_work($1, $2, $3, $4, $5, $6)", &[], &[])).await
    }

    /// Waits for an event in the inclusive ranges `lows[i]` to `highs[i]`, and finds the `most` lowest-numbered ones. Returns
    /// with them the preloaded events.
    pub async fn discover(
        &mut self,
        (lows, highs): (&[i64], &[i64]),
        wait: Wait,
        most: usize,
        preload: Preload,
    ) -> Result<(Discovery, Vec<Event>)> {
        // Each function takes an argument from the one before, which makes them run in this order.
        let sql = "SELECT e.*, found.* FROM outbox.await_work($1, $2, $3, $4, $5, $6) AS waited,
            outbox.discover($1, $2, CASE WHEN waited IS NOT NULL THEN $7 END) found
            LEFT JOIN outbox.read_events(CASE WHEN cardinality(found.events) <= $8 THEN found.events END, $9) e ON true";
        let statement = wait.query(sql, lows, highs).bind(most as i32).bind(preload.events as i32).bind(preload.bytes);
        let rows = self.rows(statement).await?;
        let found = decode(rows.get(..1).unwrap_or_default())?.pop().ok_or(Error::MissingRow)?;
        // If no event was read, the only row has NULL in their columns. The router meets any other error again when it reads them.
        Ok((found, decode(&rows).unwrap_or_default()))
    }
}
