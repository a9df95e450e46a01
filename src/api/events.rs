//! Lists and filters the routed events in the journal.

use std::collections::HashMap;

use axum::{Json, extract::State};
use serde_json::value::RawValue;

use super::{
    Shared,
    auth::access::{Allowed, ListEvents},
    extract::{Params, page_size},
    model::{EventPage, EventsQuery, JournalRow},
    problem::{Problem, Result},
};
use crate::{
    event::{Event, json},
    filter::{answers::Answers, entry::Entry, glob},
    resources::{Globs, Match},
    sandbox::Task,
    share::Tenant,
    store::{Database, events::JournalEntry},
};

const SCAN_PAGE: usize = 1000;
/// The most journal entries that one request scans. It then returns what it has found, with a cursor from which the
/// client can continue.
const MAX_SCANNED: usize = 20_000;
const MAX_PAGE_BYTES: usize = 4 << 20;

/// The `types`, `source` and `subject` globs of a request, by which events are filtered.
pub struct EventQuery {
    entry: Entry,
    hides_own_events: bool,
    tenant: Tenant,
}

/// The journal entries that `EventQuery::choose` found to match.
pub struct Chosen {
    pub entries: Vec<JournalEntry>,
    /// The total size of the matching events' data.
    pub bytes: usize,
    /// How many entries were examined, whether they matched or not. The caller continues after the last of them.
    pub examined: usize,
}

impl EventQuery {
    /// With `hides_own_events`, outboxd's own events pass only if a glob in `types` that starts with `outboxd.` matches
    /// them. Subscriptions follow the same rule.
    pub fn new(
        types: Option<String>,
        source: Option<String>,
        subject: Option<String>,
        hides_own_events: bool,
        tenant: &Tenant,
    ) -> Result<Self> {
        if [&types, &source, &subject].iter().any(|globs| globs.as_ref().is_some_and(|globs| globs.len() > 2048)) {
            return Err(Problem::bad_request("types, source and subject may each be 2,048 bytes long"));
        }
        let types = types.map(|types| Globs(glob::split(&types)));
        let [sources, subjects] = [source, subject].map(|glob| glob.map(|glob| Globs(vec![glob])));
        for glob in [&types, &sources, &subjects].into_iter().flatten().flat_map(|globs| &globs.0) {
            glob::parse(glob).map_err(Problem::bad_request)?;
        }
        let entry = Entry::new(&Match { types, sources, subjects, ..Match::default() });
        Ok(Self { entry, hides_own_events, tenant: tenant.clone() })
    }

    async fn ask(&self, events: &[Event]) -> Result<Answers> {
        let candidates =
            events.iter().filter(|event| self.entry.quick_mismatch(event, !self.hides_own_events).is_none());
        let tasks =
            candidates.filter_map(|event| Some(Task { program: self.entry.program.as_ref()?, event: Some(event) }));
        Ok(Answers::to(&self.tenant, &tasks.collect::<Vec<_>>()).await?)
    }

    fn matches(&self, event: &Event, answers: &Answers) -> Result<bool> {
        Ok(self.entry.mismatch(event, answers, !self.hides_own_events).map_err(Problem::bad_request)?.is_none())
    }

    /// Returns the events that match the query.
    pub async fn matching(&self, events: Vec<Event>) -> Result<Vec<Event>> {
        let answers = self.ask(&events).await?;
        let judged = events.into_iter().map(|event| Ok(self.matches(&event, &answers)?.then_some(event)));
        judged.filter_map(Result::transpose).collect()
    }

    /// Chooses the entries whose events match the query, and stops once it has `max_events` events or `max_bytes` of
    /// data. Only the attributes of the events are read here. `Chosen::load` reads their data.
    pub async fn choose(
        &self,
        database: &Database,
        entries: &[JournalEntry],
        max_events: usize,
        max_bytes: usize,
    ) -> Result<Chosen> {
        let events = database.connect().await?.events_without_data(&event_numbers(entries)).await?;
        let answers = self.ask(&events).await?;
        let (events, mut chosen) = (by_number(events), Chosen { entries: Vec::new(), bytes: 0, examined: 0 });
        while let Some(entry) =
            entries.get(chosen.examined).filter(|_| chosen.entries.len() < max_events && chosen.bytes < max_bytes)
        {
            chosen.examined += 1;
            let Some(event) = events.get(&entry.event) else { continue };
            if self.matches(event, &answers)? {
                chosen.bytes += event.size.unsigned_abs() as usize;
                chosen.entries.push(*entry);
            }
        }
        Ok(chosen)
    }
}

impl Chosen {
    /// Loads the events, in order and each with its seq.
    pub async fn load(&self, database: &Database) -> Result<Vec<(i64, Event)>> {
        if self.entries.is_empty() {
            return Ok(Vec::new());
        }
        let mut events = by_number(database.connect().await?.events(&event_numbers(&self.entries)).await?);
        Ok(self.entries.iter().filter_map(|entry| Some((entry.seq, events.remove(&entry.event)?))).collect())
    }
}

fn event_numbers(entries: &[JournalEntry]) -> Vec<i64> {
    entries.iter().map(|entry| entry.event).collect()
}

fn by_number(events: Vec<Event>) -> HashMap<i64, Event> {
    events.into_iter().map(|event| (event.number, event)).collect()
}

/// Puts events, which the database returns in any order, in the order of `numbers`.
pub fn in_order(numbers: &[i64], events: Vec<Event>) -> Vec<Event> {
    let mut events = by_number(events);
    numbers.iter().filter_map(|number| events.remove(number)).collect()
}

/// Renders an event as a structured CloudEvent in JSON, without reformatting its data.
pub fn cloud_event(event: &Event) -> Box<RawValue> {
    serde_json::from_slice(&json::structured(event)).unwrap_or_default()
}

/// List events
///
/// The retained events that have been routed, newest first. Needs `list events`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/events", params(EventsQuery), responses((status = 200, description = "A page", body = EventPage)))]
pub async fn list_events(
    State(api): Shared,
    allowed: Allowed<ListEvents>,
    Params(query): Params<EventsQuery>,
) -> Result<Json<EventPage>> {
    let (event_query, limit) = (
        EventQuery::new(query.types, query.source, query.subject, false, &allowed.tenant)?,
        page_size(query.limit) as usize,
    );
    let (database, _permit) = (allowed.database(&api), api.shares.readers.take(&allowed.tenant, 1).await);
    let (mut rows, mut before, mut scanned, mut bytes) = (Vec::new(), query.before_seq.unwrap_or(i64::MAX), 0, 0);
    while rows.len() < limit && scanned < MAX_SCANNED && bytes < MAX_PAGE_BYTES {
        // The first read is small because it usually fills the response. Its one extra entry shows whether more follow.
        let page = if scanned == 0 { limit + 1 } else { SCAN_PAGE };
        let entries = database.connect().await?.journal_before(before, allowed.namespace(), page).await?;
        let chosen = event_query.choose(&database, &entries, limit - rows.len(), MAX_PAGE_BYTES - bytes).await?;
        let (events, examined) = (chosen.load(&database).await?, chosen.examined);
        bytes += chosen.bytes;
        rows.extend(events.iter().map(|(seq, event)| JournalRow { seq: *seq, event: cloud_event(event) }));
        if examined == entries.len() && examined < page {
            return Ok(Json(EventPage { rows, next_before_seq: None }));
        }
        (before, scanned) = (entries[examined - 1].seq, scanned + examined);
    }
    Ok(Json(EventPage { rows, next_before_seq: Some(before) }))
}
