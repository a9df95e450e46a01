//! A stream of events, each published in a transaction of its own and timed until it arrives.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use harness::eventually;
use sqlx::{Connection, PgConnection};
use tokio::{task::JoinSet, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{counter::Log, rig::Rig};

const CLIENTS: usize = 16;
/// Under `Pace::AsFastAsDelivered`, publishers pause while any event has waited for longer than this.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub enum Pace {
    PerSecond(u32),
    /// This finds the highest rate at which delivery keeps up, and follows it as it changes.
    AsFastAsDelivered,
}

/// When an event was published, counted from the start of the flow, and how long it then took to arrive.
pub struct Timed {
    pub at: Duration,
    pub took: Duration,
}

struct Events {
    started: Instant,
    count: usize,
    under_way: BTreeMap<usize, Instant>,
    arrived: Vec<Timed>,
}

impl Events {
    /// Returns the number of the next event, or how long to wait before asking again.
    fn next(&mut self, pace: Pace, now: Instant) -> Result<usize, Duration> {
        let wait = match pace {
            Pace::PerSecond(rate) => {
                (self.started + Duration::from_secs(self.count as u64) / rate).checked_duration_since(now)
            }
            Pace::AsFastAsDelivered => {
                self.under_way.values().next().filter(|since| now - **since > LONGEST_WAIT).map(|_| TICK)
            }
        };
        wait.map_or(Ok(()), Err)?;
        self.under_way.insert(self.count, now);
        self.count += 1;
        Ok(self.count - 1)
    }

    fn note_arrivals(&mut self, log: &Log) {
        for (arrived_at, number) in log.lock().unwrap().drain(..) {
            let since = self.under_way.remove(&number);
            self.arrived.extend(since.map(|since| Timed { at: since - self.started, took: arrived_at - since }));
        }
    }
}

pub struct Flow {
    events: Arc<Mutex<Events>>,
    stop: CancellationToken,
    publishers: JoinSet<anyhow::Result<()>>,
    _collector: AbortOnDropHandle<()>,
}

impl Flow {
    /// `statement` publishes the JSON `$1`.
    pub async fn start(rig: &Rig, statement: &str, pace: Pace) -> anyhow::Result<Self> {
        let connect = |_| PgConnection::connect(&rig.database_url);
        let connections = futures::future::try_join_all((0..CLIENTS).map(connect)).await?;
        let events = Events { started: Instant::now(), count: 0, under_way: BTreeMap::new(), arrived: Vec::new() };
        let (events, stop, mut publishers) = (Arc::new(Mutex::new(events)), CancellationToken::new(), JoinSet::new());
        // The publishers wait in line, so that only one of them wakes when an event is due.
        let line = Arc::new(tokio::sync::Mutex::new(()));
        for mut connection in connections {
            let (events, stop, line) = (events.clone(), stop.clone(), line.clone());
            let (statement, payload) = (Arc::<str>::from(statement), rig.payload.clone());
            publishers.spawn(async move {
                while let Some(number) = stop.run_until_cancelled(next_number(&line, &events, pace)).await {
                    let query = sqlx::query(sqlx::AssertSqlSafe(statement.clone()));
                    query.bind(format!("[{number},{payload}]")).execute(&mut connection).await?;
                }
                Ok(())
            });
        }
        let (collected, log) = (events.clone(), rig.counter.arrivals.clone());
        let collector = tokio::spawn(async move {
            loop {
                sleep(TICK).await;
                collected.lock().unwrap().note_arrivals(&log);
            }
        });
        Ok(Self { events, stop, publishers, _collector: AbortOnDropHandle::new(collector) })
    }

    /// Stops publishing, and returns once every event has arrived.
    pub async fn finish(self) -> anyhow::Result<Vec<Timed>> {
        self.stop.cancel();
        self.publishers.join_all().await.into_iter().collect::<anyhow::Result<()>>()?;
        let arrived = async || match &mut *self.events.lock().unwrap() {
            events if events.under_way.is_empty() => Ok(std::mem::take(&mut events.arrived)),
            events => Err(format!("{} events have not arrived", events.under_way.len())),
        };
        Ok(eventually(arrived).await)
    }
}

async fn next_number(line: &tokio::sync::Mutex<()>, events: &Mutex<Events>, pace: Pace) -> usize {
    let _first_in_line = line.lock().await;
    loop {
        let next = events.lock().unwrap().next(pace, Instant::now());
        match next {
            Ok(number) => return number,
            Err(wait) => sleep(wait).await,
        }
    }
}

pub fn p99_millis(events: &[Timed]) -> f64 {
    let mut waits: Vec<Duration> = events.iter().map(|event| event.took).collect();
    let place = waits.len() * 99 / 100;
    waits.select_nth_unstable(place).1.as_secs_f64() * 1000.0
}
