//! Retention, in batches small enough that delivery does not notice.

use std::time::{Duration, Instant};

use crate::{
    runtime::retrier::Patience,
    store::{self, Connection, Database},
};

#[derive(Clone, Copy)]
pub struct Retention {
    pub events: Duration,
    pub delivered_rows: i64,
    pub undelivered: Option<Duration>,
}

/// A place in a table, kept so that rows which must stay are not looked at again and again.
struct Walk {
    after: i64,
    began: Instant,
    lap: Duration,
}

impl Walk {
    /// What was passed over gets another look after a tenth of `age`, and at least once an hour.
    fn new(age: Duration) -> Self {
        Self { after: 0, began: Instant::now(), lap: (age / 10).min(Duration::from_secs(3600)) }
    }

    /// Returns whether there may be more.
    fn advance(&mut self, to: Option<i64>) -> bool {
        match to {
            Some(to) => self.after = to,
            None if self.began.elapsed() > self.lap => (self.after, self.began) = (0, Instant::now()),
            None => {}
        }
        to.is_some()
    }
}

struct Pruner {
    retention: Retention,
    /// Through the journal, once for each age at which something expires.
    by_age: Vec<(Duration, Walk)>,
    by_count: Walk,
}

pub async fn run(database: &Database, retention: Retention) {
    let ages = [retention.events].into_iter().chain(retention.undelivered);
    let by_age = ages.map(|age| (age, Walk::new(age))).collect();
    let mut pruner = Pruner { retention, by_age, by_count: Walk::new(Duration::from_secs(600)) };
    let shortest = retention.undelivered.map_or(retention.events, |undelivered| undelivered.min(retention.events));
    let idle = (shortest / 10).clamp(Duration::from_secs(2), Duration::from_secs(10));
    let mut patience = Patience::with("prune");
    loop {
        let started = Instant::now();
        let pause = match async { pruner.run_once(&mut database.connect().await?).await }.await {
            // It takes at most half of one connection's time.
            Ok(true) => started.elapsed(),
            Ok(false) => idle,
            Err(error) => {
                patience.warn(error);
                idle
            }
        };
        tokio::time::sleep(pause).await;
    }
}

impl Pruner {
    /// One batch of each chore. Returns whether any has more to do.
    async fn run_once(&mut self, connection: &mut Connection) -> store::Result<bool> {
        let Retention { events, delivered_rows, undelivered } = self.retention;
        let mut has_more = connection.prune_discarded().await? | connection.prune_notes(events).await?;
        for (age, walk) in &mut self.by_age {
            has_more |= walk.advance(connection.prune_journal(walk.after, *age, events, undelivered).await?);
        }
        let excess = connection.delivered_rows().await? - delivered_rows;
        // A few batches for each count, which reads a row per subscription.
        let mut left = excess.min(4 * store::retention::BATCH);
        while left > 0 && self.by_count.advance(connection.prune_history(self.by_count.after, left).await?) {
            left -= store::retention::BATCH;
        }
        if left > 0 {
            self.by_count.after = 0;
        }
        has_more |= excess > 4 * store::retention::BATCH;
        if !has_more {
            self.by_count.advance(None);
            connection.forget_deleted(events).await?;
        }
        Ok(has_more)
    }
}
