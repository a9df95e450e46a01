//! A batch of events with the routes that may want them: what it needs to ask the sandbox, and what the answers mean.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use jiff::Timestamp;

use super::{
    matched::{Hit, Matched},
    matching::Route,
};
use crate::{
    event::Event,
    filter::{Choice, answers::Answers},
    resources::{Failure, whole_seconds},
    sandbox::Task,
    store::{self, Connection, routing::Skipped},
};

/// The seq of an event that is not in the journal yet.
pub const UNROUTED: i64 = i64::MAX;
/// A batch takes no more events once it reaches either limit. Its first event may exceed them. Effort is counted in
/// deliveries, and this many take the database about 30 ms, for which it holds the routing lock.
const MAX_DATA: usize = 1 << 20;
const MAX_EFFORT: usize = 5000;
/// The router does not wait for larger data than this to be parsed. A route that needs it falls behind.
pub const LARGEST_FOR_ROUTER: i32 = 64 << 10;

struct Entry {
    event: Event,
    seq: i64,
    routes: Arc<[Arc<Route>]>,
}

/// Events in routing order.
#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    needs_data: Vec<usize>,
    data_bytes: usize,
    effort: usize,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.data_bytes >= MAX_DATA || self.effort >= MAX_EFFORT
    }

    /// Whether filters read the data of more than half of the events.
    pub fn mostly_reads_data(&self) -> bool {
        2 * self.entries.iter().filter(|entry| entry.routes.iter().any(|route| route.reads_data)).count()
            > self.entries.len()
    }

    /// Adds an event that may have been read without its data, and returns the effort that it adds.
    pub fn push(&mut self, event: Event, seq: i64, routes: Arc<[Arc<Route>]>) -> usize {
        if !event.is_whole() && routes.iter().any(|route| route.reads_data) {
            self.needs_data.push(self.entries.len());
            self.data_bytes += event.size.unsigned_abs() as usize;
        }
        let effort = routes.iter().map(|route| route.effort).sum();
        self.effort += effort;
        self.entries.push(Entry { event, seq, routes });
        effort
    }

    /// Reads the event data that the filters need.
    pub async fn load_data(&mut self, connection: &mut Connection) -> store::Result<()> {
        if self.needs_data.is_empty() {
            return Ok(());
        }
        let numbers: Vec<i64> = self.needs_data.iter().map(|place| self.entries[*place].event.number).collect();
        let mut data: HashMap<_, _> =
            connection.events(&numbers).await?.into_iter().map(|event| (event.number, event.data)).collect();
        for place in &self.needs_data {
            let event = &mut self.entries[*place].event;
            event.data = data.remove(&event.number).unwrap_or_default();
        }
        Ok(())
    }

    /// The tasks for the sandbox, each with its route. They go event by event, so that each event is parsed once.
    pub fn tasks(&self) -> impl Iterator<Item = (&Route, Task<'_>)> {
        self.entries.iter().flat_map(|Entry { event, routes, .. }| {
            let routes = routes.iter().filter(|route| route.has_programs);
            routes.flat_map(move |route| route.tasks(event).map(move |task| (&**route, task)))
        })
    }

    /// Matches each route against its events, up to the first for which an answer is missing. `now` is the time that a
    /// filter's error is reported with.
    pub fn finish(self, answers: &Answers, now: Timestamp) -> Matched {
        let mut wanted: BTreeMap<i64, (&Arc<Route>, Vec<usize>)> = BTreeMap::new();
        for (place, entry) in self.entries.iter().enumerate() {
            entry.routes.iter().for_each(|route| wanted.entry(route.id).or_insert((route, Vec::new())).1.push(place));
        }
        let mut matched = Matched::default();
        for (id, (route, places)) in wanted {
            for place in places {
                let Entry { event, seq, .. } = &self.entries[place];
                if !route.can_decide(event, answers) {
                    matched.unfinished.insert(id, *seq);
                    break;
                }
                let (Choice { lanes, error }, filter) = route.choose(event, *seq, answers);
                if let Some(error) = error {
                    note_error(matched.skipped.entry(id).or_default(), event, &error, now);
                }
                if let Some(filter) = filter {
                    let lanes = lanes.into_iter().map(str::to_owned).collect();
                    matched.hits.push(Hit {
                        route: route.clone(),
                        subscription: id,
                        event: place,
                        seq: *seq,
                        lanes,
                        window: filter.dampening_window(event, answers),
                        customer_from: filter.customer_from.clone(),
                    });
                }
            }
        }
        Matched { events: self.entries.into_iter().map(|entry| entry.event).collect(), ..matched }
    }
}

pub fn note_error(skipped: &mut Skipped, event: &Event, error: &str, now: Timestamp) {
    skipped.filter_errors += 1;
    let message = format!("an event of the type {} was not matched: {error}", event.type_);
    skipped.last_filter_error = Some(Failure { time: whole_seconds(now), status_code: None, message });
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        dispatch::route::fixtures::{period, row},
        filter::timeline::Period,
        store::routing::RouteRow,
    };

    fn event(number: i64, type_: &str, data: &str) -> Event {
        let (namespace, type_, size) = ("shop".to_owned(), type_.to_owned(), data.len() as i32);
        Event { number, namespace, type_, size, data: data.to_owned().into(), ..Event::default() }
    }

    /// The sandbox answers only the first `answered` tasks.
    fn evaluate_some(rows: &[RouteRow], events: Vec<(Event, i64)>, answered: usize) -> Matched {
        let routes: Arc<[_]> = rows.iter().cloned().map(Route::compile).map(Arc::new).collect();
        let mut batch = Batch::default();
        events.into_iter().for_each(|(event, seq)| _ = batch.push(event, seq, routes.clone()));
        let answers = Answers::in_process(batch.tasks().map(|(_, task)| task).take(answered));
        batch.finish(&answers, Timestamp::UNIX_EPOCH)
    }

    fn evaluate(rows: &[RouteRow], events: Vec<(Event, i64)>) -> Matched {
        evaluate_some(rows, events, usize::MAX)
    }

    /// Each match, as the route's id and the event's number.
    fn hits(matched: &Matched) -> Vec<(i64, i64)> {
        matched.hits.iter().map(|hit| (hit.route.id, matched.events[hit.event].number)).collect()
    }

    #[test]
    fn an_event_is_matched_by_the_filter_of_its_own_period() {
        let edited =
            row(1, vec![period("shop", 0, json!([{"types": ["a"]}])), period("shop", 2, json!([{"types": ["b"]}]))]);
        let events = [(1, "a"), (2, "b"), (3, "a"), (4, "b")];
        let events = events.map(|(number, type_)| (event(number, type_, "1"), UNROUTED));
        assert_eq!(hits(&evaluate(&[edited], events.into())), [(1, 1), (1, 4)]);
    }

    #[test]
    fn going_back_in_the_journal_does_not_match_an_event_twice() {
        let route = row(1, vec![Period { routed_through: 7, ..period("shop", 0, json!([{"types": ["a"]}])) }]);
        let events = vec![(event(1, "a", "1"), 7), (event(2, "a", "1"), 8)];
        assert_eq!(hits(&evaluate(&[route], events)), [(1, 2)]);
    }

    #[test]
    fn a_route_stops_at_the_first_event_that_cannot_be_decided_and_the_others_go_on() {
        let rows = [
            row(1, vec![period("shop", 0, json!([{"types": ["a"]}]))]),
            row(2, vec![period("shop", 0, json!([{"cel": "data > 0"}]))]),
            RouteRow { unreadable: Some("a newer release wrote it".to_owned()), ..row(3, Vec::new()) },
            row(4, vec![period("shop", 0, json!([{"cel": "syntax of a newer release"}]))]),
        ];
        let matched = evaluate_some(&rows, vec![(event(1, "a", "1"), 7), (event(2, "a", "1"), 8)], 2);
        assert_eq!(hits(&matched), [(1, 1), (1, 2), (2, 1)]);
        assert_eq!(matched.unfinished, [(2, 8), (3, 7), (4, 7)].into());
    }

    #[test]
    fn a_filter_that_fails_is_counted_and_matches_nothing() {
        let route = row(1, vec![period("shop", 0, json!([{"cel": "data.missing > 1"}]))]);
        let matched = evaluate(&[route], vec![(event(1, "a", "{}"), 1)]);
        let skipped = &matched.skipped[&1];
        assert_eq!((hits(&matched), skipped.filter_errors), (vec![], 1));
        assert!(skipped.last_filter_error.as_ref().unwrap().message.contains("of the type a was not matched"));
    }
}
