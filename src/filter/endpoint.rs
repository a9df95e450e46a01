//! Decides which of its customer's events an endpoint wants.
//!
//! Customers write these filters, so they have no globs and no programs, and matching one is always cheap. The field names are
//! stored as JSON, so they cannot be changed.

use serde::{Deserialize, Serialize};

use super::timeline::Boundary;
use crate::event::Event;

/// The most periods that a timeline keeps. With more edits than that while routing lags, the oldest filter is forgotten.
const MAX_PERIODS: usize = 4;
/// Where an event's data names its collection.
pub const COLLECTION: &str = "collection";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EndpointFilter {
    /// Each is a type, `prefix.*` or `*`.
    pub events: Vec<String>,
    /// If there are any, an event whose data has a `collection` must have one of them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub collections: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

/// Whether a type is `pattern`, or begins with what comes before the star at its end.
pub fn type_matches(pattern: &str, type_: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == type_, |prefix| type_.starts_with(prefix))
}

impl EndpointFilter {
    /// Checks all but the collection, for which the data has to be read.
    pub fn takes_attributes(&self, event: &Event) -> bool {
        self.events.iter().any(|pattern| type_matches(pattern, &event.type_))
            && self.source.as_ref().is_none_or(|source| *source == event.source)
    }

    pub fn takes_collection(&self, collection: Option<&str>) -> bool {
        self.collections.is_empty() || collection.is_none_or(|name| self.collections.iter().any(|it| it == name))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Period {
    start: Boundary,
    filter: EndpointFilter,
}

/// An endpoint's latest filters, each with the point in commit order from which it applies. As with a subscription's timeline,
/// an event is routed by the filter that was in force when it committed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EndpointTimeline(Vec<Period>);

impl EndpointTimeline {
    pub fn current(&self) -> Option<&EndpointFilter> {
        self.0.last().map(|period| &period.filter)
    }

    /// Returns None for an event that was committed before the endpoint was made.
    pub fn at_commit_of(&self, event: &Event) -> Option<&EndpointFilter> {
        self.0.iter().rfind(|period| period.start.precedes(event)).map(|period| &period.filter)
    }

    pub fn change(&mut self, filter: EndpointFilter, now: Boundary) {
        if self.current() == Some(&filter) {
            return;
        }
        self.0.push(Period { start: now, filter });
        if self.0.len() > MAX_PERIODS {
            // The second filter takes over the first one's time, so that its events are still routed.
            self.0[0].start = self.0.remove(0).start;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(events: &[&str]) -> EndpointFilter {
        EndpointFilter { events: events.iter().map(|it| (*it).to_owned()).collect(), ..EndpointFilter::default() }
    }

    #[test]
    fn only_a_final_star_is_special() {
        let takes = |pattern| of(&[pattern]).takes_attributes(&Event::sample("order.paid", ""));
        assert_eq!(["order.paid", "order.*", "*"].map(takes), [true; 3]);
        assert_eq!(["order", "order.pai?", "*.paid", "order.paid.*", "Order.*"].map(takes), [false; 5]);
    }

    #[test]
    fn an_event_without_a_collection_passes() {
        let filter = EndpointFilter { collections: vec!["posts".to_owned()], ..of(&["*"]) };
        assert_eq!([Some("posts"), Some("users"), None].map(|it| filter.takes_collection(it)), [true, false, true]);
    }

    #[test]
    fn an_event_gets_the_filter_of_its_commit_and_many_edits_leave_no_gap() {
        let mut timeline = EndpointTimeline::default();
        for edit in 1..=6 {
            timeline.change(of(&[&edit.to_string()]), Boundary { last_event: edit * 10, ..Boundary::default() });
        }
        let at = |number| timeline.at_commit_of(&Event { number, ..Event::default() }).map(|it| &*it.events[0]);
        assert_eq!([10, 11, 40, 41, 60, 61].map(at), [None, Some("3"), Some("3"), Some("4"), Some("5"), Some("6")]);
    }
}
