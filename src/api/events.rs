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
    event::{Event, OWN_PREFIX, json},
    filter::glob::GlobList,
    store::{self, Connection, events::JournalEntry},
};

const SCAN_PAGE: usize = 1000;
/// The most journal entries that one request scans. It then returns what it has found, with a cursor from which the
/// client can continue.
const MAX_SCANNED: usize = 20_000;
const MAX_PAGE_BYTES: usize = 4 << 20;

/// The compiled `types`, `source` and `subject` globs of a request, by which events are filtered.
pub struct EventQuery {
    types: Option<GlobList>,
    own_types: Option<GlobList>,
    source: Option<GlobList>,
    subject: Option<GlobList>,
}

impl EventQuery {
    /// With `hides_own`, outboxd's own events pass only if a glob in `types` that starts with `OWN_PREFIX` matches
    /// them. Subscriptions follow the same rule.
    pub fn new(
        types: Option<String>,
        source: Option<String>,
        subject: Option<String>,
        hides_own: bool,
    ) -> Result<Self> {
        if [&types, &source, &subject].iter().any(|globs| globs.as_ref().is_some_and(|globs| globs.len() > 2048)) {
            return Err(Problem::bad_request("types, source and subject may each be 2,048 bytes long"));
        }
        let compile = |globs: Option<Vec<String>>| {
            globs.map(|globs| GlobList::compile(&globs)).transpose().map_err(Problem::bad_request)
        };
        let types: Option<Vec<String>> =
            types.map(|types| types.split(',').map(|glob| glob.trim().to_owned()).collect());
        let own_types = types.iter().flatten().filter(|glob| glob.starts_with(OWN_PREFIX)).cloned().collect();
        Ok(Self {
            own_types: compile(Some(own_types).filter(|_| hides_own))?,
            types: compile(types)?,
            source: compile(source.map(|glob| vec![glob]))?,
            subject: compile(subject.map(|glob| vec![glob]))?,
        })
    }

    fn passes(&self, event: &Event) -> bool {
        let test = |globs: &Option<GlobList>, value: Option<&str>| {
            globs.as_ref().is_none_or(|globs| value.is_some_and(|value| globs.matches(value)))
        };
        test(&self.types, Some(&event.type_))
            && (!event.is_own() || test(&self.own_types, Some(&event.type_)))
            && test(&self.source, Some(&event.source))
            && test(&self.subject, event.subject.as_deref())
    }

    /// Loads the events of `entries` that match the query, in order and each with its seq. It stops once it has `most`
    /// events or `bytes` of data. It also returns how many entries it consumed, so that the caller can continue.
    pub async fn load(
        &self,
        connection: &mut Connection,
        entries: &[JournalEntry],
        most: usize,
        bytes: usize,
    ) -> store::Result<(Vec<(i64, Event)>, usize)> {
        let by_number =
            |events: Vec<Event>| events.into_iter().map(|event| (event.number, event)).collect::<HashMap<_, _>>();
        let heads = by_number(
            connection.events_without_data(&entries.iter().map(|entry| entry.event).collect::<Vec<_>>()).await?,
        );
        let (mut chosen, mut size, mut used) = (Vec::new(), 0, 0);
        while let Some(entry) = entries.get(used).filter(|_| chosen.len() < most && size < bytes) {
            used += 1;
            if let Some(event) = heads.get(&entry.event).filter(|event| self.passes(event)) {
                size += event.size.unsigned_abs() as usize;
                chosen.push(*entry);
            }
        }
        let mut events =
            by_number(connection.events(&chosen.iter().map(|entry| entry.event).collect::<Vec<_>>()).await?);
        Ok((chosen.into_iter().filter_map(|entry| Some((entry.seq, events.remove(&entry.event)?))).collect(), used))
    }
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
    let (event_query, limit) =
        (EventQuery::new(query.types, query.source, query.subject, false)?, page_size(query.limit) as usize);
    let mut connection = api.database.connect().await?;
    let (mut rows, mut before, mut scanned, mut bytes) = (Vec::new(), query.before_seq.unwrap_or(i64::MAX), 0, 0);
    while rows.len() < limit && scanned < MAX_SCANNED && bytes < MAX_PAGE_BYTES {
        let page = if scanned == 0 { limit + 1 } else { SCAN_PAGE };
        let entries = connection.journal_before(before, allowed.namespace(), page).await?;
        let (events, used) =
            event_query.load(&mut connection, &entries, limit - rows.len(), MAX_PAGE_BYTES - bytes).await?;
        bytes += events.iter().map(|(_, event)| event.data.len()).sum::<usize>();
        rows.extend(events.iter().map(|(seq, event)| JournalRow { seq: *seq, event: cloud_event(event) }));
        if used == entries.len() && used < page {
            return Ok(Json(EventPage { rows, next_before_seq: None }));
        }
        (before, scanned) = (entries[used - 1].seq, scanned + used);
    }
    Ok(Json(EventPage { rows, next_before_seq: Some(before) }))
}
