//! Decides what to do about an event that the database refuses to route. The event is retried a few times before it is
//! skipped, because skipping it lets later events with the same order key overtake it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// The wait before each retry. No namespace is routed meanwhile, so the waits add up to less than a second.
const WAITS: [Duration; 3] = [Duration::from_millis(100), Duration::from_millis(200), Duration::from_millis(400)];
/// How long after an event is skipped the router tries the skipped events again.
const RETRY_PASSED_OVER: Duration = Duration::from_secs(15);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Debug, PartialEq)]
pub enum Step {
    TryAgainIn(Duration),
    /// Skip the event for now. `is_first` is true only the first time that this event is skipped, so it is logged once.
    Skip {
        is_first: bool,
    },
}

#[derive(Default)]
pub struct Refusals {
    /// How many times each event has been refused, by event number.
    counts: HashMap<i64, usize>,
    first_passed_over: Option<Instant>,
}

impl Refusals {
    pub fn note(&mut self, event: i64, now: Instant) -> Step {
        if self.counts.len() > MAX_REMEMBERED {
            self.counts.clear();
        }
        let count = self.counts.entry(event).or_default();
        let earlier = std::mem::replace(count, *count + 1);
        WAITS.get(earlier).map(|wait| Step::TryAgainIn(*wait)).unwrap_or_else(|| {
            self.first_passed_over.get_or_insert(now);
            Step::Skip { is_first: earlier == WAITS.len() }
        })
    }

    /// Whether the skipped events are due for a retry, for which the inbox must be searched from its start. After
    /// returning true, it returns false until another event has been skipped.
    pub fn take_retry(&mut self, now: Instant) -> bool {
        self.first_passed_over.take_if(|first| now > *first + RETRY_PASSED_OVER).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_holds_the_others_up_only_the_first_time() {
        let (mut refusals, now) = (Refusals::default(), Instant::now());
        assert_eq!([(); 3].map(|()| refusals.note(7, now)), WAITS.map(Step::TryAgainIn));
        assert!(!refusals.take_retry(now + 2 * RETRY_PASSED_OVER));
        assert_eq!([(); 2].map(|()| refusals.note(7, now)), [true, false].map(|is_first| Step::Skip { is_first }));
        assert_eq!([0, 2, 2].map(|times| refusals.take_retry(now + times * RETRY_PASSED_OVER)), [false, true, false]);
    }
}
