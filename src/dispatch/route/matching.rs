//! Matches a batch of events against routes, and writes the resulting deliveries.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use uuid::Uuid;

use crate::{
    event::{Event, data::EvalError},
    filter::{
        dampen,
        selection::{Candidate, Choice, Filter},
        timeline::Timeline,
    },
    resources::{Failure, OrderBy, whole_seconds},
    runtime::budget::Budget,
    store::{
        self, Connection, RoutingLock,
        routing::{NewDeliveries, RouteRow, Skipped},
    },
};

/// In a shared batch, each route's filter may run for this long plus `PER_EVENT` for each event that it considers. A
/// route that takes longer is marked as costly.
const ROUTE_BUDGET_WHEN_SHARED: Duration = Duration::from_millis(2);
const PER_EVENT: Duration = Duration::from_micros(25);
/// The time budget of a batch, for all its routes together. It applies to `BatchMode::Alone` too, because costly work
/// of every kind shares one thread.
const WHOLE_BATCH: Duration = Duration::from_millis(25);
/// A shared batch does not parse event data larger than this. A route that would need it is marked as costly.
const LARGEST_WHEN_SHARED: i32 = 64 << 10;
/// A batch takes no more events once it reaches either of these limits. Its first event may exceed them.
const MAX_DATA: usize = 1 << 20;
const MAX_EFFORT: usize = 5000;

pub struct Route {
    pub id: i64,
    pub timeline: Timeline,
    pub order_by: Option<OrderBy>,
    /// The compiled filter of each period of the timeline, at the same index.
    filters: Box<[Option<Filter>]>,
    /// Why this release cannot use the route, if it cannot. The subscription's events then wait in the journal for a
    /// release that can.
    pub unreadable: Option<String>,
    reads_data: bool,
    /// Whether any of the filters does more than compare attributes with globs.
    computes: bool,
}

impl Route {
    pub fn compile(row: RouteRow) -> Self {
        let mut timeline = row.timeline;
        timeline.shrink_to_fit();
        let filters = timeline.0.iter().map(|period| period.selection.as_ref().map(Filter::compile).transpose());
        let filters: Result<Box<[Option<Filter>]>, _> = filters.collect();
        let uncompiled = filters.as_ref().err().map(|problem| format!("its stored filter does not compile: {problem}"));
        let (unreadable, filters) = (row.unreadable.or(uncompiled), filters.unwrap_or_default());
        let reads_data = filters.iter().flatten().any(Filter::reads_data);
        let computes = filters.iter().flatten().any(Filter::computes);
        Self { id: row.id, timeline, order_by: row.order_by, filters, unreadable, reads_data, computes }
    }

    /// Whether the route may want the event. The answer depends only on the event's namespace and type, so the catalog
    /// can cache it.
    pub fn considers(&self, event: &Event) -> bool {
        self.unreadable.is_some()
            || self.filters.iter().flatten().any(|filter| filter.considers(&event.namespace, &event.type_))
    }

    pub fn namespaces(&self) -> Vec<String> {
        let mut namespaces: Vec<String> =
            self.filters.iter().flatten().flat_map(|filter| filter.namespaces.clone()).collect();
        namespaces.sort_unstable();
        namespaces.dedup();
        namespaces
    }

    /// Chooses the event's lanes and dampening window. Of the periods that apply to the event, the first whose filter
    /// matches decides. If that period has already routed the event, no lane is chosen, so that the event is not queued
    /// twice. `seq` is the event's position in the journal.
    fn choose<'a>(
        &'a self,
        candidate: &Candidate,
        seq: i64,
        shared: Option<&Budget>,
    ) -> (Choice<'a>, Option<Duration>) {
        let (event, mut error) = (candidate.event, None);
        for period in self.timeline.periods_of(event) {
            let Some(filter) = self.filters.get(period).and_then(Option::as_ref) else { continue };
            let is_routed = seq <= self.timeline.0[period].routed_through;
            let choice = match shared {
                _ if !filter.considers(&event.namespace, &event.type_) => continue,
                Some(budget) => filter.choose(candidate, budget),
                None => filter.choose(candidate, &filter.full_budget(candidate)),
            };
            match (choice.lanes.is_empty(), is_routed) {
                (false, false) => return (choice, filter.dampening_window(&event.type_)),
                (false, true) => break,
                (true, false) => error = choice.error,
                (true, true) => {}
            }
        }
        (Choice { lanes: Vec::new(), error }, None)
    }
}

/// Whether a batch is matched while other subscriptions wait for it (`Shared`), or for one subscription that is
/// catching up by itself (`Alone`).
#[derive(Clone, Copy, PartialEq)]
pub enum BatchMode {
    Shared,
    Alone,
}

/// Events in routing order, and for each route the indexes of the events that it may want.
pub struct Batch {
    mode: BatchMode,
    pub events: Vec<Event>,
    seqs: Vec<i64>,
    wanted: BTreeMap<i64, (Arc<Route>, Vec<usize>)>,
    needs_data: Vec<usize>,
    data_bytes: usize,
    effort: usize,
}

struct Hit {
    route: Arc<Route>,
    event: usize,
    lanes: Vec<String>,
    window: Option<Duration>,
}

#[derive(Default)]
pub struct Matched {
    pub events: Vec<Event>,
    hits: Vec<Hit>,
    skipped: HashMap<i64, Skipped>,
    /// The routes that are too costly to match in a shared batch. If this batch was shared, it holds no matches for
    /// them.
    pub costly: Vec<i64>,
    /// The seq of the last event matched, if a `BatchMode::Alone` batch ran out of time. The events after it still have
    /// to be matched.
    pub stopped_at: Option<i64>,
}

impl Batch {
    pub fn new(mode: BatchMode) -> Self {
        Self {
            mode,
            events: Vec::new(),
            seqs: Vec::new(),
            wanted: BTreeMap::new(),
            needs_data: Vec::new(),
            data_bytes: 0,
            effort: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.data_bytes >= MAX_DATA || self.effort >= MAX_EFFORT
    }

    /// Adds an event that may have been read without its data. `seq` is `i64::MAX` if it is not in the journal yet.
    pub fn push(&mut self, event: Event, seq: i64, routes: &[Arc<Route>]) {
        let place = self.events.len();
        for route in routes {
            self.wanted.entry(route.id).or_insert_with(|| (route.clone(), Vec::new())).1.push(place);
            self.effort += if route.reads_data { 5 } else { 1 };
        }
        if routes.iter().any(|route| route.reads_data)
            && !event.is_whole()
            && (self.mode == BatchMode::Alone || event.size <= LARGEST_WHEN_SHARED)
        {
            self.needs_data.push(place);
            self.data_bytes += event.size.unsigned_abs() as usize;
        }
        self.events.push(event);
        self.seqs.push(seq);
    }

    /// Reads the event data that the filters need. Returns whether matching may take long enough to need its own
    /// thread.
    pub async fn load_data(&mut self, connection: &mut Connection) -> store::Result<bool> {
        if self.needs_data.is_empty() {
            return Ok(self.wanted.values().any(|(route, _)| route.computes || route.reads_data));
        }
        let numbers: Vec<i64> = self.needs_data.iter().map(|place| self.events[*place].number).collect();
        let mut data: HashMap<_, _> =
            connection.events(&numbers).await?.into_iter().map(|event| (event.number, event.data)).collect();
        for place in &self.needs_data {
            let event = &mut self.events[*place];
            event.data = data.remove(&event.number).unwrap_or_default();
        }
        Ok(true)
    }

    /// `now` is the time that a filter's error is reported with.
    pub fn evaluate(self, now: Timestamp) -> Matched {
        let candidates: Vec<Candidate> = self.events.iter().map(Candidate::new).collect();
        let mut matched = Matched::default();
        let (is_shared, whole) = (self.mode == BatchMode::Shared, Budget::start(WHOLE_BATCH));
        for (route, places) in self.wanted.values() {
            let own = Budget::start(ROUTE_BUDGET_WHEN_SHARED + PER_EVENT * places.len() as u32);
            let (mut hits, mut skipped) = (Vec::new(), Skipped::default());
            let mut is_costly = route.unreadable.is_some() || (is_shared && route.computes && whole.is_spent());
            for &place in places {
                let candidate = &candidates[place];
                is_costly |= own.is_spent() || (route.reads_data && candidate.event.size > LARGEST_WHEN_SHARED);
                if is_shared && is_costly {
                    break;
                }
                let (Choice { lanes, error }, window) =
                    route.choose(candidate, self.seqs[place], is_shared.then_some(&own));
                if let Some(error) = error {
                    note_error(&mut skipped, candidate.event, &error, now);
                }
                if !lanes.is_empty() {
                    hits.push(Hit {
                        route: route.clone(),
                        event: place,
                        lanes: lanes.into_iter().map(str::to_owned).collect(),
                        window,
                    });
                }
                if !is_shared && whole.is_spent() {
                    matched.stopped_at = Some(self.seqs[place]);
                    break;
                }
            }
            if is_costly || own.is_spent() {
                matched.costly.push(route.id);
                if is_shared {
                    continue;
                }
            }
            matched.hits.append(&mut hits);
            matched.skipped.extend((skipped.filter_errors > 0).then_some((route.id, skipped)));
        }
        drop(candidates);
        Matched { events: self.events, ..matched }
    }
}

fn note_error(skipped: &mut Skipped, event: &Event, error: &EvalError, now: Timestamp) {
    skipped.filter_errors += 1;
    let message = format!("an event of the type {} was not matched: {error}", event.type_);
    skipped.last_filter_error = Some(Failure { time: whole_seconds(now), status_code: None, message });
}

impl Matched {
    /// Returns the deliveries to queue, if nothing else has to be written: no costly route, filter error or dampening.
    /// Such a batch can be routed in a single statement.
    pub fn plain_deliveries(&self) -> Option<NewDeliveries> {
        let is_plain =
            self.costly.is_empty() && self.skipped.is_empty() && self.hits.iter().all(|hit| hit.window.is_none());
        is_plain.then(|| self.deliveries())
    }

    fn deliveries(&self) -> NewDeliveries {
        let mut deliveries = NewDeliveries::default();
        for Hit { route, event, lanes, .. } in &self.hits {
            lanes.iter().for_each(|lane| deliveries.push(route.id, route.order_by, lane, &self.events[*event]));
        }
        deliveries
    }

    /// Returns each subscription that gets deliveries, with the number of its events and the first of them.
    pub fn recipients(&self) -> impl Iterator<Item = (i64, usize, &Event)> {
        let by_route = self.hits.chunk_by(|a, b| a.route.id == b.route.id);
        by_route.map(|hits| (hits[0].route.id, hits.len(), &self.events[hits[0].event]))
    }

    /// Drops the matches that dampening suppresses, counts what was skipped, and queues the remaining deliveries.
    pub async fn write(&mut self, locked: &mut RoutingLock<'_>, origin: Option<Uuid>) -> store::Result<()> {
        let key_of = |hit: &Hit| hit.window.map(|window| (dampen::key(hit.route.id, &self.events[hit.event]), window));
        let keys: Vec<dampen::Key> = self.hits.iter().filter_map(key_of).map(|(key, _)| key).collect();
        let mut dampers = locked.dampers(&keys).await?;
        self.hits.retain(|hit| {
            let created_at = self.events[hit.event].created_at;
            let is_admitted = key_of(hit).is_none_or(|(key, window)| dampers.admits(key, created_at, window));
            if !is_admitted {
                self.skipped.entry(hit.route.id).or_default().dampened += 1;
            }
            is_admitted
        });
        locked.save_dampers(&dampers).await?;
        locked.count_skipped(&self.skipped).await?;
        locked.enqueue(origin, &self.deliveries()).await
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{
        filter::{
            selection::Selection,
            timeline::{Boundary, Period},
        },
        resources::Kind,
    };

    const NOT_IN_JOURNAL: i64 = i64::MAX;

    /// A period that covers the events with numbers above `after`.
    fn period(after: i64, matches: Value) -> Period {
        let spec = Kind::WebhookSubscription.decode(&json!({"matches": matches})).unwrap();
        Period {
            selection: Some(Selection::of(&spec, vec!["shop".to_owned()])),
            start: Boundary { last_event: after, ..Boundary::default() },
            start_seq: 0,
            since: None,
            routed_through: 0,
        }
    }

    fn row(id: i64, periods: Vec<Period>) -> RouteRow {
        RouteRow { id, timeline: Timeline(periods), order_by: None, behind: None, unreadable: None }
    }

    fn event(number: i64, type_: &str, data: &str) -> Event {
        let (namespace, type_, size) = ("shop".to_owned(), type_.to_owned(), data.len() as i32);
        Event { number, namespace, type_, size, data: data.to_owned().into(), ..Event::default() }
    }

    fn evaluate(mode: BatchMode, rows: &[RouteRow], events: Vec<(Event, i64)>) -> Matched {
        let routes: Vec<_> = rows.iter().cloned().map(Route::compile).map(Arc::new).collect();
        let mut batch = Batch::new(mode);
        events.into_iter().for_each(|(event, seq)| batch.push(event, seq, &routes));
        batch.evaluate(Timestamp::UNIX_EPOCH)
    }

    /// Each match, as the route's id and the event's number.
    fn hits(matched: &Matched) -> Vec<(i64, i64)> {
        matched.hits.iter().map(|hit| (hit.route.id, matched.events[hit.event].number)).collect()
    }

    #[test]
    fn an_event_is_matched_by_the_filter_of_its_own_period() {
        let edited = row(1, vec![period(0, json!([{"types": ["a"]}])), period(2, json!([{"types": ["b"]}]))]);
        let events = [(1, "a"), (2, "b"), (3, "a"), (4, "b")];
        let events = events.map(|(number, type_)| (event(number, type_, "1"), NOT_IN_JOURNAL));
        assert_eq!(hits(&evaluate(BatchMode::Alone, &[edited], events.into())), [(1, 1), (1, 4)]);
    }

    #[test]
    fn going_back_in_the_journal_does_not_match_an_event_twice() {
        let route = row(1, vec![Period { routed_through: 7, ..period(0, json!([{"types": ["a"]}])) }]);
        let events = vec![(event(1, "a", "1"), 7), (event(2, "a", "1"), 8)];
        assert_eq!(hits(&evaluate(BatchMode::Alone, &[route], events)), [(1, 2)]);
    }

    #[test]
    fn a_route_that_is_unreadable_or_must_parse_large_data_leaves_a_shared_batch() {
        let rows = [
            row(1, vec![period(0, json!([{"types": ["a"]}]))]),
            row(2, vec![period(0, json!([{"cel": "size(data) > 0"}]))]),
            RouteRow { unreadable: Some("a newer release wrote it".to_owned()), ..row(3, Vec::new()) },
        ];
        let large = json!("x".repeat(LARGEST_WHEN_SHARED as usize)).to_string();
        let events = || vec![(event(1, "a", &large), NOT_IN_JOURNAL)];
        let shared = evaluate(BatchMode::Shared, &rows, events());
        assert_eq!((hits(&shared), shared.costly), (vec![(1, 1)], vec![2, 3]));
        assert_eq!(hits(&evaluate(BatchMode::Alone, &rows[1..2], events())), [(2, 1)]);
    }

    #[test]
    fn a_filter_that_fails_is_counted_and_matches_nothing() {
        let route = row(1, vec![period(0, json!([{"cel": "data.missing > 1"}]))]);
        let matched = evaluate(BatchMode::Alone, &[route], vec![(event(1, "a", "{}"), 1)]);
        let skipped = &matched.skipped[&1];
        assert_eq!((hits(&matched), skipped.filter_errors), (vec![], 1));
        assert!(skipped.last_filter_error.as_ref().unwrap().message.contains("of the type a was not matched"));
    }
}
