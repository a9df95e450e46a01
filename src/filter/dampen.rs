//! Implements `dampen`, which allows at most one delivery per type and subject in each window.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;
use uuid::Uuid;

use crate::event::Event;

/// A subscription's id, and a hash of an event's namespace, type and subject.
pub type Key = (i64, Uuid);

pub fn key(subscription: i64, event: &Event) -> Key {
    (subscription, event.key(&[&event.type_, event.subject.as_deref().unwrap_or_default()]))
}

/// Tracks the dampening windows. They are measured by when events were published, so that the result does not depend on
/// when they are routed.
#[derive(Default)]
pub struct Dampers {
    pub last_taken: HashMap<Key, Timestamp>,
    /// The keys that `admits` has started a window for, with the window's end.
    pub renewed: HashMap<Key, Timestamp>,
}

impl Dampers {
    pub fn admits(&mut self, key: Key, published: Timestamp, window: Duration) -> bool {
        if self.last_taken.get(&key).is_some_and(|taken| published.duration_since(*taken).unsigned_abs() < window) {
            return false;
        }
        self.last_taken.insert(key, published);
        self.renewed.insert(key, published.saturating_add(window).unwrap_or(published));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_starts_with_the_event_that_was_admitted() {
        let mut dampers = Dampers::default();
        let mut admits = |subject, second| {
            let key = key(1, &Event::sample("disk.full", "{}").about(subject));
            dampers.admits(key, Timestamp::from_second(second).unwrap(), Duration::from_secs(60))
        };
        assert_eq!([admits("a", 0), admits("a", 59), admits("b", 59), admits("a", 60)], [true, false, true, true]);
    }
}
