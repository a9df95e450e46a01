//! When to tell lanes of new deliveries.
//!
//! A backlog that is spread over many subscriptions gives each only a few from every batch, which its lane would read and
//! record in statements of their own. So while more of a namespace wait to be routed, its deliveries are gathered.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::dispatch::lane::BATCH;

const LONGEST_WAIT: Duration = Duration::from_secs(1);

struct Owed {
    deliveries: usize,
    since: Instant,
    expects_more: bool,
}

#[derive(Default)]
pub struct Wakes(HashMap<i64, Owed>);

impl Wakes {
    pub fn owe(&mut self, subscription: i64, deliveries: usize, expects_more: bool) {
        let owed = self.0.entry(subscription).or_insert(Owed { deliveries: 0, since: Instant::now(), expects_more });
        owed.deliveries += deliveries;
        owed.expects_more &= expects_more;
    }

    /// `is_last` says that nothing waits to be routed.
    pub fn take_due(&mut self, is_last: bool, now: Instant) -> impl Iterator<Item = i64> {
        let is_due = move |_: &i64, owed: &mut Owed| {
            is_last || !owed.expects_more || owed.deliveries >= BATCH || now >= owed.since + LONGEST_WAIT
        };
        self.0.extract_if(is_due).map(|(subscription, _)| subscription)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_few_deliveries_with_more_to_come_wait_and_not_for_long() {
        let mut wakes = Wakes::default();
        for (subscription, deliveries, expects_more) in
            [(1, 1, true), (2, 1, false), (3, BATCH - 1, true), (3, 1, true)]
        {
            wakes.owe(subscription, deliveries, expects_more);
        }
        let due = |wakes: &mut Wakes, is_last, after| -> std::collections::BTreeSet<i64> {
            wakes.take_due(is_last, Instant::now() + after).collect()
        };
        assert_eq!(due(&mut wakes, false, Duration::ZERO), [2, 3].into());
        assert_eq!(due(&mut wakes, false, LONGEST_WAIT), [1].into());
        wakes.owe(4, 1, true);
        assert_eq!(due(&mut wakes, true, Duration::ZERO), [4].into());
    }
}
