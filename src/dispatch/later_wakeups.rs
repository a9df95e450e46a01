//! Puts off waking the lanes to which a backlog is being routed from the journal.
//!
//! A page of the journal that is spread over many subscriptions gives each only a few deliveries. Woken after every page, their
//! lanes would list and record in many small statements. The router has `route/wakeups.rs` for the same purpose.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

const PER_SUBSCRIPTION: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(1);

/// When to wake each subscription.
#[derive(Default)]
pub struct LaterWakeups(HashMap<i64, Instant>);

impl LaterWakeups {
    /// Notes the subscriptions that got deliveries from one page. The more they are, the longer they wait.
    pub fn add(&mut self, subscriptions: &[i64], now: Instant) {
        let due_at = now + (PER_SUBSCRIPTION * subscriptions.len() as u32).min(LONGEST);
        subscriptions.iter().for_each(|id| _ = self.0.entry(*id).or_insert(due_at));
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.0.values().copied().min()
    }

    pub fn take_due(&mut self, now: Instant) -> impl Iterator<Item = i64> {
        self.0.extract_if(move |_, due_at| *due_at <= now).map(|(id, _)| id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_page_delays_only_its_own_subscriptions_and_later_pages_add_no_delay() {
        let (mut wakeups, start, crowd) = (LaterWakeups::default(), Instant::now(), Vec::from_iter(1..=500));
        wakeups.add(&crowd, start);
        wakeups.add(&[0], start);
        assert_eq!(Vec::from_iter(wakeups.take_due(start + PER_SUBSCRIPTION)), [0]);
        wakeups.add(&crowd, start + LONGEST / 2);
        assert_eq!(wakeups.take_due(start + LONGEST).count(), 500);
    }
}
