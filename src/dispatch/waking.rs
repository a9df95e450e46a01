//! Keeps the number of running lanes low, since a subscription with a lane takes several times the memory of a dormant one.
//!
//! When thousands of subscriptions get an event at once, only a few hundred start their lanes at a time. Each of those lanes ends
//! soon after it has sent, unless its subscription has shown that it will be woken again.

use std::{sync::Arc, time::Duration};

use crate::share::{FairPool, Permit, Portion, Tenant};

const STARTING_AT_ONCE: usize = 256;
/// With more lanes than this, those that are not in regular use end after `SHORT`.
const CROWD: usize = 256;
const SHORT: Duration = Duration::from_secs(1);
/// As long as a lane keeps an idle connection.
const LONG: Duration = Duration::from_secs(30);

pub struct Waking {
    starting: FairPool,
    /// Counts the lanes that may come to rest, by its reference count.
    lanes: Arc<()>,
}

/// Decides how long one lane stays once it has nothing to do.
pub struct Linger {
    lanes: Arc<()>,
    is_regular: bool,
}

impl Waking {
    pub fn new() -> Self {
        Self { starting: FairPool::new(STARTING_AT_ONCE, Portion::THREE_QUARTERS), lanes: Arc::default() }
    }

    pub async fn turn_to_start(&self, tenant: &Tenant) -> Permit {
        self.starting.take(tenant, 1).await
    }

    /// `rested_for` is the time since the subscription's last lane came to rest.
    pub fn linger(&self, rested_for: Option<Duration>) -> Linger {
        Linger { lanes: self.lanes.clone(), is_regular: rested_for.is_some_and(|time| time < LONG) }
    }
}

impl Linger {
    pub fn time(&self) -> Duration {
        if self.is_regular || Arc::strong_count(&self.lanes) <= CROWD { LONG } else { SHORT }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_crowd_only_a_lane_that_was_soon_woken_again_stays_for_long() {
        let waking = Waking::new();
        let [first, regular, rare] = [None, Some(SHORT), Some(2 * LONG)].map(|rested_for| waking.linger(rested_for));
        assert_eq!(first.time(), LONG);
        let _crowd = Vec::from_iter((0..CROWD).map(|_| waking.linger(None)));
        assert_eq!([first.time(), regular.time(), rare.time()], [SHORT, LONG, SHORT]);
    }
}
