//! Events that the database refuses to route. Each is tried a few times first, since passing it over lets later events
//! with its key overtake it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// The waits before each further try. All namespaces wait meanwhile, so together they are under a second.
const WAITS: [Duration; 3] = [Duration::from_millis(100), Duration::from_millis(200), Duration::from_millis(400)];
/// When the events that were passed over get another try.
const RETRY_PASSED_OVER: Duration = Duration::from_secs(15);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Debug, PartialEq)]
pub enum Step {
    TryAgainIn(Duration),
    /// `is_news` the first time for each event.
    PassOver {
        is_news: bool,
    },
}

#[derive(Default)]
pub struct Refusals {
    /// By event number.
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
            Step::PassOver { is_news: earlier == WAITS.len() }
        })
    }

    /// Whether the inbox is to be searched from its start again. It says so once.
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
        assert_eq!([(); 2].map(|()| refusals.note(7, now)), [true, false].map(|is_news| Step::PassOver { is_news }));
        assert_eq!([0, 2, 2].map(|times| refusals.take_retry(now + times * RETRY_PASSED_OVER)), [false, true, false]);
    }
}
