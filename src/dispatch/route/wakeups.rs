//! Decides when to wake lanes for new deliveries.
//!
//! When a backlog is spread over many subscriptions, each batch gives each of them only a few deliveries. Waking the
//! lanes after every batch would make them read and record in many small statements. So while more events of the
//! namespace wait to be routed, a wakeup is delayed until its deliveries fill a batch or `LONGEST_WAIT` has passed.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::dispatch::lane::BATCH;

const LONGEST_WAIT: Duration = Duration::from_secs(1);

struct PendingWakeup {
    deliveries: usize,
    since: Instant,
    expects_more: bool,
}

#[derive(Default)]
pub struct Wakeups(HashMap<i64, PendingWakeup>);

impl Wakeups {
    /// Returns how many deliveries the subscription has not been woken for, these included.
    pub fn add(&mut self, subscription: i64, deliveries: usize, expects_more: bool) -> usize {
        let wakeup =
            self.0.entry(subscription).or_insert(PendingWakeup { deliveries: 0, since: Instant::now(), expects_more });
        wakeup.deliveries += deliveries;
        wakeup.expects_more &= expects_more;
        wakeup.deliveries
    }

    /// Removes and returns the subscriptions to wake now. `is_last` means that no event waits to be routed, which makes
    /// all of them due.
    pub fn take_due(&mut self, is_last: bool, now: Instant) -> impl Iterator<Item = i64> {
        let is_due = move |_: &i64, wakeup: &mut PendingWakeup| {
            is_last || !wakeup.expects_more || wakeup.deliveries >= BATCH || now >= wakeup.since + LONGEST_WAIT
        };
        self.0.extract_if(is_due).map(|(subscription, _)| subscription)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_few_deliveries_with_more_to_come_wait_and_not_for_long() {
        let mut wakeups = Wakeups::default();
        for (subscription, deliveries, expects_more) in
            [(1, 1, true), (2, 1, false), (3, BATCH - 1, true), (3, 1, true)]
        {
            wakeups.add(subscription, deliveries, expects_more);
        }
        let due = |wakeups: &mut Wakeups, is_last, after| -> std::collections::BTreeSet<i64> {
            wakeups.take_due(is_last, Instant::now() + after).collect()
        };
        assert_eq!(due(&mut wakeups, false, Duration::ZERO), [2, 3].into());
        assert_eq!(due(&mut wakeups, false, LONGEST_WAIT), [1].into());
        wakeups.add(4, 1, true);
        assert_eq!(due(&mut wakeups, true, Duration::ZERO), [4].into());
    }
}
