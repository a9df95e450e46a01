//! Matching a batch of events against routes, and writing the result.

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
        self, Connection, Turn,
        routing::{NewDeliveries, RouteRow, Skipped},
    },
};

/// What a route may use of a batch while others wait: this, and `PER_EVENT` for each event.
const IN_COMPANY: Duration = Duration::from_millis(2);
const PER_EVENT: Duration = Duration::from_micros(25);
/// For all routes together. Alone too, since costly work of every kind takes turns on one thread.
const WHOLE_BATCH: Duration = Duration::from_millis(25);
/// Larger data is not parsed while others wait.
const LARGEST_IN_COMPANY: i32 = 64 << 10;
/// The limits of a batch, unless its first event alone is beyond them.
const MAX_DATA: usize = 1 << 20;
const MAX_EFFORT: usize = 5000;

pub struct Route {
    pub id: i64,
    pub timeline: Timeline,
    pub order_by: Option<OrderBy>,
    /// One for each period.
    filters: Box<[Option<Filter>]>,
    /// Why this release cannot route by it. Its events then wait in the journal for one that can.
    pub unreadable: Option<String>,
    reads_data: bool,
    /// It does more than compare attributes with globs.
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

    /// Depends on the event's namespace and type alone.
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

    /// The first of the event's filters to match it decides, unless it has routed the event before. `seq` is the event's
    /// place in the journal.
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

/// Whether others are waiting for the batch.
#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    Shared,
    Alone,
}

/// Events in routing order, and for each route the places of those that it may want.
pub struct Batch {
    company: Company,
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
    /// Routes that are too costly for company. In a shared batch, nothing was matched for them.
    pub costly: Vec<i64>,
    /// The seq after which a batch that is alone ran out of time. The rest of it is still to be matched.
    pub stopped_at: Option<i64>,
}

impl Batch {
    pub fn new(company: Company) -> Self {
        Self {
            company,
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
            && (self.company == Company::Alone || event.size <= LARGEST_IN_COMPANY)
        {
            self.needs_data.push(place);
            self.data_bytes += event.size.unsigned_abs() as usize;
        }
        self.events.push(event);
        self.seqs.push(seq);
    }

    /// Returns whether matching may take long enough to need a thread of its own.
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

    pub fn evaluate(self) -> Matched {
        let candidates: Vec<Candidate> = self.events.iter().map(Candidate::new).collect();
        let mut matched = Matched::default();
        let (is_shared, whole) = (self.company == Company::Shared, Budget::start(WHOLE_BATCH));
        for (route, places) in self.wanted.values() {
            let own = Budget::start(IN_COMPANY + PER_EVENT * places.len() as u32);
            let (mut hits, mut skipped) = (Vec::new(), Skipped::default());
            let mut is_costly = route.unreadable.is_some() || (is_shared && route.computes && whole.is_spent());
            for &place in places {
                let candidate = &candidates[place];
                is_costly |= own.is_spent() || (route.reads_data && candidate.event.size > LARGEST_IN_COMPANY);
                if is_shared && is_costly {
                    break;
                }
                let (Choice { lanes, error }, window) =
                    route.choose(candidate, self.seqs[place], is_shared.then_some(&own));
                if let Some(error) = error {
                    note_error(&mut skipped, candidate.event, &error);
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

fn note_error(skipped: &mut Skipped, event: &Event, error: &EvalError) {
    skipped.filter_errors += 1;
    let message = format!("an event of the type {} was not matched: {error}", event.type_);
    skipped.last_filter_error = Some(Failure { time: whole_seconds(Timestamp::now()), status_code: None, message });
}

impl Matched {
    /// What is to be queued, if that is all there is to write.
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

    /// The subscriptions that get deliveries, each with how many events, and one of them.
    pub fn takers(&self) -> impl Iterator<Item = (i64, usize, &Event)> {
        let by_route = self.hits.chunk_by(|a, b| a.route.id == b.route.id);
        by_route.map(|hits| (hits[0].route.id, hits.len(), &self.events[hits[0].event]))
    }

    /// Dampens and queues.
    pub async fn write(&mut self, turn: &mut Turn<'_>, origin: Option<Uuid>) -> store::Result<()> {
        let key_of = |hit: &Hit| hit.window.map(|window| (dampen::key(hit.route.id, &self.events[hit.event]), window));
        let keys: Vec<dampen::Key> = self.hits.iter().filter_map(key_of).map(|(key, _)| key).collect();
        let mut dampers = turn.dampers(&keys).await?;
        self.hits.retain(|hit| {
            let created_at = self.events[hit.event].created_at;
            let is_admitted = key_of(hit).is_none_or(|(key, window)| dampers.admits(key, created_at, window));
            if !is_admitted {
                self.skipped.entry(hit.route.id).or_default().dampened += 1;
            }
            is_admitted
        });
        turn.save_dampers(&dampers).await?;
        turn.count_skipped(&self.skipped).await?;
        turn.enqueue(origin, &self.deliveries()).await
    }
}
