//! Keeps the history of a subscription's filters, to decide which of them routes an event.
//!
//! Routing can lag behind edits, so a filter applies to the events that were committed while it was in force, however
//! late they are routed. "The timeline" in `docs/architecture.md` has a worked example.
//!
//! The field names of these types are stored as JSON, so they cannot be changed.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::selection::Selection;
use crate::event::Event;

/// A point in commit order, as returned by `outbox.boundary()`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Boundary {
    /// The highest event number that had been drawn.
    pub last_event: i64,
    /// The ids of the transactions that PostgreSQL's snapshot listed as running.
    pub running: Vec<i64>,
    /// The snapshot's `xmax`. Transactions with this id or a higher one had not ended either, but are not in `running`.
    pub unseen_xid: i64,
    /// The first transaction id that had not been assigned yet.
    pub next_xid: i64,
}

impl Boundary {
    /// Whether the event was committed after this boundary: it has a later number, or its transaction was still running.
    ///
    /// An event with an earlier number and a transaction id from `next_xid` up cannot come from this server. It was
    /// restored from another server's dump, so it does not count as running.
    pub(super) fn precedes(&self, event: &Event) -> bool {
        event.number > self.last_event
            || self.running.contains(&event.xid)
            || (self.unseen_xid..self.next_xid).contains(&event.xid)
    }
}

/// The time from one change of a subscription's filter to the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Period {
    /// None while the resource is deleted.
    pub selection: Option<Selection>,
    /// Events that were committed after this point belong to this period or to a later one.
    pub start: Boundary,
    /// The journal's last `seq` when the period started.
    pub start_seq: i64,
    /// If set, the period also reaches into the past: it takes the events that were published from this time on, even
    /// if they were committed before `start`. For a new resource this is its creation time, because the operator stores
    /// it a little later.
    pub since: Option<Timestamp>,
    /// A subscription can be made to read the journal again from an earlier `seq`. This period had already routed the
    /// events up to this `seq` by then, so it must not route them a second time.
    pub routed_through: i64,
}

/// The current state of routing, read while holding the `outbox.turn` lock.
#[derive(Clone)]
pub struct RoutingState {
    pub boundary: Boundary,
    /// The journal's last `seq`.
    pub head: i64,
    /// The lowest number of an event that is not yet routed to this subscription.
    pub first_unrouted: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timeline(pub Vec<Period>);

impl Timeline {
    /// The indexes of the periods that may route the event: first the one in which it was committed, then any later
    /// ones whose `since` is not after the event was published.
    pub fn periods_of(&self, event: &Event) -> impl Iterator<Item = usize> {
        let own = self.0.iter().rposition(|period| period.start.precedes(event));
        let reaches_back = |index: &usize| self.0[*index].since.is_some_and(|since| event.created_at >= since);
        own.into_iter().chain((own.map_or(0, |own| own + 1)..self.0.len()).filter(reaches_back))
    }

    /// Frees spare capacity. A `Vec` read from JSON has capacity for at least four items, which adds up over ten
    /// thousand routes.
    pub fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
        let selections = self.0.iter_mut().flat_map(|period| &mut period.selection);
        selections.flat_map(|selection| &mut selection.matches).for_each(Vec::shrink_to_fit);
    }

    pub fn is_of_portal(&self) -> bool {
        self.0.iter().flat_map(|period| &period.selection).any(|selection| selection.customer_from.is_some())
    }

    pub fn current(&self) -> Option<&Selection> {
        self.0.last()?.selection.as_ref()
    }

    /// Starts a period for an edited filter or, with None, for a deletion. It also drops the earliest periods whose
    /// events have all been routed.
    pub fn change(&mut self, selection: Option<Selection>, now: RoutingState) {
        let is_routed = |end: &Boundary| now.first_unrouted.is_none_or(|first| first > end.last_event);
        let fully_routed = self.0.iter().skip(1).take_while(|next| is_routed(&next.start)).count();
        self.0.drain(..fully_routed);
        self.0.push(Period { selection, start: now.boundary, start_seq: now.head, since: None, routed_through: 0 });
    }

    /// Starts the period of a new resource, which also gets the events published from `since` on. `routed_seq` is the
    /// journal `seq` up to which the subscription has been routed.
    pub fn start_new_resource(&mut self, selection: Selection, since: Timestamp, now: &RoutingState, routed_seq: i64) {
        self.mark_routed_through(routed_seq);
        self.add_period_from(selection, since, now);
    }

    /// Adds a period that reaches back to the events published from `since` on. An event that an earlier period's filter
    /// takes stays with that period. A new resource gets one such period, and one more for each later time at which
    /// another namespace began to share its events.
    pub fn add_period_from(&mut self, selection: Selection, since: Timestamp, now: &RoutingState) {
        let (start, start_seq) = (now.boundary.clone(), now.head);
        self.0.push(Period { selection: Some(selection), start, start_seq, since: Some(since), routed_through: 0 });
    }

    /// Applies a re-created resource's filter to the time since its deletion, and returns the journal `seq` from which
    /// routing must start again. Returns None if the last period is not a deletion.
    pub fn resume_after_deletion(&mut self, selection: Selection, routed_seq: i64) -> Option<i64> {
        let deleted = self.0.pop_if(|period| period.selection.is_none())?;
        self.mark_routed_through(routed_seq);
        let back_to = deleted.start_seq;
        self.0.push(Period { selection: Some(selection), ..deleted });
        Some(back_to)
    }

    /// Notes that every existing period has routed its events up to the journal `seq` given.
    fn mark_routed_through(&mut self, routed_seq: i64) {
        for period in &mut self.0 {
            period.routed_through = period.routed_through.max(routed_seq);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNROUTED: i64 = i64::MAX;

    impl Timeline {
        /// The first period that has a filter and has not routed the event yet.
        fn period_of(&self, event: &Event, seq: i64) -> Option<usize> {
            self.periods_of(event)
                .find(|index| self.0[*index].selection.is_some() && seq > self.0[*index].routed_through)
        }
    }

    fn now(last_event: i64, running: &[i64], head: i64) -> RoutingState {
        let boundary = Boundary { last_event, running: running.to_vec(), unseen_xid: 500, next_xid: 503 };
        RoutingState { boundary, head, first_unrouted: Some(0) }
    }

    fn event(number: i64, xid: i64, second: i64) -> Event {
        Event { number, xid, created_at: Timestamp::from_second(second).unwrap(), ..Event::default() }
    }

    fn created_at_event_10() -> Timeline {
        let mut timeline = Timeline::default();
        timeline.start_new_resource(Selection::default(), Timestamp::from_second(100).unwrap(), &now(10, &[7], 0), 0);
        timeline
    }

    #[test]
    fn a_new_subscription_gets_what_was_published_since_or_committed_after() {
        let timeline = created_at_event_10();
        assert_eq!(timeline.period_of(&event(5, 1, 99), UNROUTED), None);
        assert_eq!(timeline.period_of(&event(6, 1, 100), UNROUTED), Some(0));
        assert_eq!(timeline.period_of(&event(4, 7, 50), UNROUTED), Some(0));
    }

    #[test]
    fn an_edit_splits_events_by_when_they_committed() {
        let mut timeline = created_at_event_10();
        timeline.change(Some(Selection::default()), now(20, &[8], 0));
        let period = |number, xid| timeline.period_of(&event(number, xid, 200), UNROUTED);
        assert_eq!([period(20, 1), period(21, 1), period(15, 8), period(15, 501)], [0, 1, 1, 1].map(Some));
        assert_eq!(period(15, 9_000_000), Some(0), "restored from a server with higher transaction ids");
    }

    #[test]
    fn a_held_subscription_gets_each_missed_event_once() {
        let mut timeline = created_at_event_10();
        timeline.change(None, now(20, &[], 15));
        assert_eq!(timeline.period_of(&event(21, 1, 200), UNROUTED), None);

        assert_eq!(timeline.resume_after_deletion(Selection::default(), 30), Some(15));
        assert_eq!(timeline.period_of(&event(18, 1, 200), 18), None, "routed while it was held");
        assert_eq!(timeline.period_of(&event(19, 1, 200), 31), Some(0));
        assert_eq!(timeline.period_of(&event(21, 1, 200), 21), Some(1));
    }

    #[test]
    fn a_resource_created_after_a_drained_one_reaches_back_only_to_its_creation() {
        let mut timeline = created_at_event_10();
        timeline.change(None, now(20, &[], 20));
        timeline.start_new_resource(Selection::default(), Timestamp::from_second(300).unwrap(), &now(30, &[], 30), 30);
        let period = |number, second| timeline.period_of(&event(number, 1, second), number);
        assert_eq!(
            [period(20, 299), period(21, 299), period(22, 300), period(31, 301)],
            [None, None, Some(2), Some(2)]
        );
    }

    #[test]
    fn periods_whose_events_are_all_routed_are_forgotten() {
        let mut timeline = created_at_event_10();
        for last_event in 11..100 {
            timeline
                .change(Some(Selection::default()), RoutingState { first_unrouted: None, ..now(last_event, &[], 0) });
        }
        assert_eq!(timeline.0.len(), 2);
    }
}
