//! Builds the router's next batch, and decides which routes fall behind so that the batch is quick for all the others.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{
    batch::{Batch, LARGEST_FOR_ROUTER, UNROUTED},
    catalog::Catalog,
    matched::Matched,
    matching::Route,
    waiting::Waiting,
};
use crate::{
    dispatch::event_cache,
    event::Event,
    filter::answers::Answers,
    sandbox::{self, Task},
    share::Tenant,
    store::{self, Connection, discovery::Preload},
};

/// A few events are about to be sent, so their data is read with them and cached for the lanes.
pub const PRELOAD: Preload = Preload { events: 64, bytes: event_cache::LARGEST };
/// While filters read most events' data, a larger batch is read with its data too, if that is no larger than this.
const PRELOAD_FOR_FILTERS: i32 = 4 << 10;
/// How long a batch may look for its events' routes, and how long it then waits for the sandbox.
const LOOKUP_TIME: Duration = Duration::from_millis(10);
const SANDBOX_TIME: Duration = Duration::from_millis(50);
/// About how long the database takes to queue a delivery, which is the unit of effort.
const EFFORT: Duration = Duration::from_micros(6);
/// The effort of moving an event to the journal.
const EVENT_EFFORT: usize = 2;
/// An event has a wide fan-out if it takes more effort than this.
const WIDE: usize = 32;
/// The routes of such an event fall behind if its namespace has at least this many events waiting, and those would take
/// at least this much effort if they were all alike.
const BURST_EVENTS: usize = 16;
const BURST_EFFORT: usize = 10_000;

pub struct Intake {
    batch: Batch,
    /// The routes that fall behind before this batch.
    left_out: BTreeSet<i64>,
    /// The effort of each of the numbers that the batch has used.
    efforts: Vec<usize>,
}

/// Whether the events that wait behind this one should not have to wait for its deliveries. Its routes then catch up by
/// themselves, while the router goes on to the events for other subscriptions.
fn is_wide_burst(effort: usize, waiting: usize) -> bool {
    effort > WIDE && waiting >= BURST_EVENTS && effort.saturating_mul(waiting) >= BURST_EFFORT
}

/// Reads the events for a batch. `expects_data_filters` is what `Intake::mostly_reads_data` said of the batch before.
pub async fn read_events(
    connection: &mut Connection,
    numbers: &[i64],
    expects_data_filters: bool,
) -> store::Result<Vec<Event>> {
    match numbers.len() <= PRELOAD.events {
        true => connection.events_with_small_data(numbers, PRELOAD.bytes).await,
        false if expects_data_filters => connection.events_with_small_data(numbers, PRELOAD_FOR_FILTERS).await,
        false => connection.events_without_data(numbers).await,
    }
}

impl Intake {
    /// Takes `events` in the order of `numbers`, until the batch is full.
    pub async fn take(
        connection: &mut Connection,
        catalog: &mut Catalog,
        waiting: &Waiting,
        numbers: &[i64],
        events: Vec<Event>,
    ) -> store::Result<Self> {
        let mut events: HashMap<_, _> = events.into_iter().map(|event| (event.number, event)).collect();
        let mut intake = Self { batch: Batch::default(), left_out: BTreeSet::new(), efforts: Vec::new() };
        let started = Instant::now();
        for number in numbers {
            let mut effort = EVENT_EFFORT;
            // An event that is missing has been erased.
            if let Some(event) = events.remove(number) {
                let looked_up = Instant::now();
                let routes = intake.admit(catalog.candidates(&event), &event, waiting);
                effort +=
                    looked_up.elapsed().div_duration_f32(EFFORT) as usize + intake.batch.push(event, UNROUTED, routes);
            }
            intake.efforts.push(effort);
            if intake.batch.is_full() || started.elapsed() > LOOKUP_TIME {
                break;
            }
        }
        intake.batch.load_data(connection).await?;
        Ok(intake)
    }

    pub fn mostly_reads_data(&self) -> bool {
        self.batch.mostly_reads_data()
    }

    pub fn has_programs(&self) -> bool {
        self.batch.tasks().next().is_some()
    }

    /// Returns the routes that stay in the batch for this event, and notes the others.
    fn admit(&mut self, routes: Arc<[Arc<Route>]>, event: &Event, waiting: &Waiting) -> Arc<[Arc<Route>]> {
        let is_burst = is_wide_burst(routes.iter().map(|route| route.effort).sum(), waiting.count_of(&event.namespace));
        let stays = |route: &Route| !is_burst && (!route.reads_data || event.size <= LARGEST_FOR_ROUTER);
        if routes.iter().all(|route| stays(route)) {
            return routes;
        }
        self.left_out.extend(routes.iter().filter(|route| !stays(route)).map(|route| route.id));
        routes.iter().filter(|route| stays(route)).cloned().collect()
    }

    /// Collects the answers that the sandbox gives in time. A route that lacks one falls behind, and is asked again then.
    pub async fn ask(&self) -> Answers {
        let mut by_namespace: HashMap<&str, Vec<Task>> = HashMap::new();
        self.batch.tasks().for_each(|(route, task)| by_namespace.entry(&route.namespace).or_default().push(task));
        let mut all = Answers::default();
        if by_namespace.is_empty() {
            return all;
        }
        by_namespace.retain(|namespace, _| !sandbox::is_slow(namespace));
        let asking = by_namespace.into_iter().map(async |(namespace, tasks)| {
            let (tenant, mut answers) = (Tenant::new(namespace, "router"), Answers::default());
            tokio::time::timeout(SANDBOX_TIME, answers.ask_all(&tenant, &tasks)).await.ok();
            answers
        });
        futures::future::join_all(asking.collect::<Vec<_>>()).await.into_iter().for_each(|answers| all.merge(answers));
        all
    }

    /// Returns the matches and the `efforts`. The routes in `unfinished` fall behind, and get nothing of this batch.
    pub fn finish(self, answers: &Answers) -> (Matched, Vec<usize>) {
        let mut matched = self.batch.finish(answers, Timestamp::now());
        let mut behind = std::mem::take(&mut matched.unfinished);
        behind.extend(self.left_out.into_iter().map(|id| (id, UNROUTED)));
        matched.forget(|id| behind.contains_key(&id));
        (Matched { unfinished: behind, ..matched }, self.efforts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_events_with_a_wide_fan_out_are_a_burst() {
        let cases = [(100, 2000), (10, 1_000_000), (10_000, 1), (100, 50)];
        assert_eq!(cases.map(|(effort, waiting)| is_wide_burst(effort, waiting)), [true, false, false, false]);
    }
}
