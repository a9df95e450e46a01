//! Deletes the rows that are past their retention, in batches small enough not to slow delivery.

use std::time::{Duration, Instant};

use crate::{
    runtime::retrier::Retrier,
    store::{self, Connection, Database, retention::PrunedPage},
};

#[derive(Clone, Copy)]
pub struct Retention {
    /// How long events are kept.
    pub events: Duration,
    /// The maximum number of records of successful deliveries that are kept.
    pub delivered_rows: i64,
    /// How long pending and failed deliveries are kept. `None` keeps them forever.
    pub undelivered: Option<Duration>,
}

/// The position that pruning has reached in a table. Without it, every batch would rescan the rows that earlier batches
/// had to keep.
struct Cursor {
    after: i64,
    pass_started_at: Instant,
    /// How long a row may outlive its retention: a tenth of that, or an hour if that is shorter.
    grace: Duration,
}

impl Cursor {
    fn new(age: Duration) -> Self {
        Self { after: 0, pass_started_at: Instant::now(), grace: (age / 10).min(Duration::from_secs(3600)) }
    }

    /// Returns to the start once in each `grace`, so that the rows which had to be kept are checked again.
    fn note_caught_up(&mut self) {
        if self.pass_started_at.elapsed() > self.grace {
            self.restart();
        }
    }

    fn restart(&mut self) {
        (self.after, self.pass_started_at) = (0, Instant::now());
    }
}

/// The pruning of what expires at one age, which follows the journal.
struct Expiry {
    age: Duration,
    cursor: Cursor,
    /// Whether the cursor has come to a row that is overdue by more than its `grace`, since it last had nothing to do.
    is_late: bool,
}

impl Expiry {
    fn new(age: Duration) -> Self {
        Self { age, cursor: Cursor::new(age), is_late: false }
    }

    /// Moves the cursor past a page. Returns whether the next row is due too.
    fn advance(&mut self, PrunedPage { last_seq, next_overdue }: PrunedPage) -> bool {
        self.cursor.after = last_seq.unwrap_or(self.cursor.after);
        self.is_late = next_overdue.is_some_and(|overdue| self.is_late || overdue > self.cursor.grace);
        if next_overdue.is_none() {
            self.cursor.note_caught_up();
        }
        next_overdue.is_some()
    }
}

const RECOUNT_INTERVAL: Duration = Duration::from_secs(120);
/// The journal and the history get several batches in each round, since the round's other statements cost as much as a batch.
const BATCHES_PER_ROUND: i64 = 8;
/// The most records that are removed before they are counted again.
const PER_COUNT: i64 = BATCHES_PER_ROUND * store::retention::BATCH;

#[derive(Clone, Copy)]
struct Count {
    rows: i64,
    /// What `history_mark` returned just before.
    mark: (i64, i64),
    at: Instant,
}

struct Pruner {
    retention: Retention,
    by_age: Vec<Expiry>,
    /// The cursor through the history, for removing the delivered rows in excess of `Retention::delivered_rows`.
    by_count: Cursor,
    last_count: Option<Count>,
}

pub async fn run(database: &Database, retention: Retention) {
    let by_age = [retention.events].into_iter().chain(retention.undelivered).map(Expiry::new).collect();
    let mut pruner = Pruner { retention, by_age, by_count: Cursor::new(Duration::from_secs(600)), last_count: None };
    let shortest = retention.undelivered.map_or(retention.events, |undelivered| undelivered.min(retention.events));
    let idle_pause = (shortest / 10).clamp(Duration::from_secs(2), Duration::from_secs(10));
    let mut retrier = Retrier::new("prune");
    loop {
        let started = Instant::now();
        let pause = match async { pruner.run_once(&mut database.connect().await?).await }.await {
            // Pausing for as long as the work took limits pruning to half of one connection's time. On a busy server that
            // can be too little to keep up with the publishers.
            Ok(true) if pruner.by_age.iter().any(|expiry| expiry.is_late) => continue,
            Ok(true) => started.elapsed(),
            Ok(false) => idle_pause,
            Err(error) => {
                retrier.warn(error);
                idle_pause
            }
        };
        tokio::time::sleep(pause).await;
    }
}

impl Pruner {
    /// Counts the records of successful deliveries. That reads a row for each subscription and endpoint, so a count that was
    /// within the limit is used again for some time, unless the history has grown.
    async fn count_delivered(&mut self, connection: &mut Connection) -> store::Result<i64> {
        let mark = connection.history_mark().await?;
        let is_usable = |last: &Count| {
            last.mark == mark && last.rows <= self.retention.delivered_rows && last.at.elapsed() < RECOUNT_INTERVAL
        };
        let count = match self.last_count.filter(is_usable) {
            Some(last) => last,
            None => Count { rows: connection.delivered_rows().await?, mark, at: Instant::now() },
        };
        Ok(self.last_count.insert(count).rows)
    }

    /// Removes some of the records in excess of `Retention::delivered_rows`. Returns whether it can remove more.
    async fn prune_by_count(&mut self, connection: &mut Connection) -> store::Result<bool> {
        let excess = self.count_delivered(connection).await? - self.retention.delivered_rows;
        let mut rows_left = excess.min(PER_COUNT);
        while rows_left > 0 {
            let (last_event, removed) = connection.prune_delivered(self.by_count.after, rows_left).await?;
            if removed == 0 {
                // Any rows that are still to be removed lie before the cursor. If it is at the start, there are none: the
                // count is too high, as it is after someone has emptied the history by hand.
                let has_skipped = self.by_count.after > 0;
                self.by_count.restart();
                return Ok(has_skipped);
            }
            self.by_count.after = last_event;
            rows_left -= i64::from(removed);
        }
        Ok(excess > PER_COUNT)
    }

    /// Runs one round of each kind of pruning. Returns whether any of them has more to do.
    async fn run_once(&mut self, connection: &mut Connection) -> store::Result<bool> {
        let Retention { events, undelivered, .. } = self.retention;
        let mut has_more = connection.prune_discarded().await? | connection.prune_auxiliary_tables(events).await?;
        for expiry in &mut self.by_age {
            let mut batches = 0;
            while batches < BATCHES_PER_ROUND
                && expiry.advance(connection.prune_journal(expiry.cursor.after, expiry.age, events, undelivered).await?)
            {
                batches += 1;
            }
            has_more |= batches == BATCHES_PER_ROUND;
        }
        has_more |= self.prune_by_count(connection).await?;
        if !has_more {
            self.by_count.note_caught_up();
            connection.forget_deleted(events).await?;
        }
        Ok(has_more)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pruning_that_has_fallen_behind_is_late_until_it_has_caught_up() {
        let mut expiry = Expiry::new(Duration::from_secs(1000));
        let mut step = |last_seq, overdue: Option<u64>| {
            let has_more = expiry.advance(PrunedPage { last_seq, next_overdue: overdue.map(Duration::from_secs) });
            (has_more, expiry.is_late, expiry.cursor.after)
        };
        assert_eq!(step(Some(500), Some(100)), (true, false, 500));
        assert_eq!(step(Some(1000), Some(101)), (true, true, 1000));
        assert_eq!(step(Some(1500), Some(1)), (true, true, 1500));
        assert_eq!(step(Some(1600), None), (false, false, 1600));
        assert_eq!(step(None, None), (false, false, 1600));
    }
}
