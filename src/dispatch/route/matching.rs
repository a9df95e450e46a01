//! Matching a batch of events against routes, and writing the result.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use uuid::Uuid;

use crate::{
    event::{
        Event,
        budget::Budget,
        dampen,
        data::EvalError,
        filter::{Candidate, Choice, Filter},
        timeline::Timeline,
    },
    resources::{Failure, OrderBy, whole_seconds},
    store::{
        self, Connection, Turn,
        routing::{NewDeliveries, RouteRow, Skipped},
    },
};

/// What a route may use of a batch while others wait: this, and `PER_EVENT` for each event.
const IN_COMPANY: Duration = Duration::from_millis(2);
const PER_EVENT: Duration = Duration::from_micros(25);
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
    filters: Vec<Option<Filter>>,
    /// It has a filter that this release cannot compile. Its events wait in the journal for one that can.
    pub is_unreadable: bool,
    reads_data: bool,
}

impl Route {
    pub fn compile(row: RouteRow) -> Self {
        let timeline = row.timeline.0;
        let filters = timeline.0.iter().map(|period| period.selection.as_ref().map(Filter::compile).transpose());
        let filters: Result<Vec<Option<Filter>>, _> = filters.collect();
        let (is_unreadable, filters) = (filters.is_err(), filters.unwrap_or_default());
        let reads_data = filters.iter().flatten().any(Filter::reads_data);
        Self { id: row.id, timeline, order_by: row.order_by, filters, is_unreadable, reads_data }
    }

    /// Depends on the event's namespace and type alone.
    pub fn considers(&self, event: &Event) -> bool {
        self.is_unreadable
            || self.filters.iter().flatten().any(|filter| filter.considers(&event.namespace, &event.type_))
    }

    pub fn namespaces(&self) -> Vec<String> {
        let mut namespaces: Vec<String> =
            self.filters.iter().flatten().flat_map(|filter| filter.namespaces.clone()).collect();
        namespaces.sort_unstable();
        namespaces.dedup();
        namespaces
    }

    fn filter_for(&self, event: &Event, seq: i64) -> Option<&Filter> {
        self.filters
            .get(self.timeline.period_of(event, seq)?)?
            .as_ref()
            .filter(|filter| filter.considers(&event.namespace, &event.type_))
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

pub struct Matched {
    pub events: Vec<Event>,
    hits: Vec<Hit>,
    skipped: HashMap<i64, Skipped>,
    /// Routes that are too costly for company. In a shared batch, nothing was matched for them.
    pub costly: Vec<i64>,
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

    /// Adds an event that was read without its data. `seq` is `i64::MAX` if it is not in the journal yet.
    pub fn push(&mut self, event: Event, seq: i64, routes: &[Arc<Route>]) {
        let place = self.events.len();
        for route in routes {
            self.wanted.entry(route.id).or_insert_with(|| (route.clone(), Vec::new())).1.push(place);
            self.effort += if route.reads_data { 5 } else { 1 };
        }
        if routes.iter().any(|route| route.reads_data)
            && (self.company == Company::Alone || event.size <= LARGEST_IN_COMPANY)
        {
            self.needs_data.push(place);
            self.data_bytes += event.size.unsigned_abs() as usize;
        }
        self.events.push(event);
        self.seqs.push(seq);
    }

    /// Returns whether any filter reads data.
    pub async fn load_data(&mut self, connection: &mut Connection) -> store::Result<bool> {
        if self.needs_data.is_empty() {
            return Ok(false);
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
        let (mut all_hits, mut all_skipped, mut costly) = (Vec::new(), HashMap::new(), Vec::new());
        let is_shared = self.company == Company::Shared;
        for (route, places) in self.wanted.values() {
            let shared = Budget::start(IN_COMPANY + PER_EVENT * places.len() as u32);
            let (mut hits, mut skipped, mut is_costly) = (Vec::new(), Skipped::default(), route.is_unreadable);
            for &place in places {
                let candidate = &candidates[place];
                let Some(filter) = route.filter_for(candidate.event, self.seqs[place]) else { continue };
                is_costly |= shared.is_spent() || (route.reads_data && candidate.event.size > LARGEST_IN_COMPANY);
                let Choice { lanes, error } = match is_shared {
                    true if is_costly => break,
                    true => filter.choose(candidate, &shared),
                    false => filter.choose(candidate, &filter.full_budget(candidate)),
                };
                if let Some(error) = error {
                    note_error(&mut skipped, candidate.event, &error);
                }
                if !lanes.is_empty() {
                    let (lanes, window) = (
                        lanes.into_iter().map(str::to_owned).collect(),
                        filter.dampening_window(&candidate.event.type_),
                    );
                    hits.push(Hit { route: route.clone(), event: place, lanes, window });
                }
            }
            if is_costly || shared.is_spent() {
                costly.push(route.id);
                if is_shared {
                    continue;
                }
            }
            all_hits.append(&mut hits);
            all_skipped.extend((skipped.filter_errors > 0).then_some((route.id, skipped)));
        }
        drop(candidates);
        Matched { events: self.events, hits: all_hits, skipped: all_skipped, costly }
    }
}

fn note_error(skipped: &mut Skipped, event: &Event, error: &EvalError) {
    skipped.filter_errors += 1;
    let message = format!("an event of the type {} was not matched: {error}", event.type_);
    skipped.last_filter_error = Some(Failure { time: whole_seconds(Timestamp::now()), status_code: None, message });
}

impl Matched {
    /// Dampens and queues. Returns the subscriptions that got deliveries.
    pub async fn write(mut self, turn: &mut Turn<'_>, origin: Option<Uuid>) -> store::Result<Vec<i64>> {
        let key_of = |hit: &Hit| hit.window.map(|window| (dampen::key(hit.route.id, &self.events[hit.event]), window));
        let keys: Vec<dampen::Key> = self.hits.iter().filter_map(key_of).map(|(key, _)| key).collect();
        let mut dampers = turn.dampers(&keys).await?;
        let mut deliveries = NewDeliveries::default();
        for hit in &self.hits {
            let event = &self.events[hit.event];
            if key_of(hit).is_none_or(|(key, window)| dampers.admits(key, event.created_at, window)) {
                hit.lanes.iter().for_each(|lane| deliveries.push(hit.route.id, hit.route.order_by, lane, event));
            } else {
                self.skipped.entry(hit.route.id).or_default().dampened += 1;
            }
        }
        turn.save_dampers(&dampers).await?;
        turn.count_skipped(&self.skipped).await?;
        turn.enqueue(origin, &deliveries).await?;
        deliveries.subscriptions.dedup();
        Ok(deliveries.subscriptions)
    }
}
