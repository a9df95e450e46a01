//! Limits the rate of each customer's requests. Each replica counts for itself.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use governor::{DefaultKeyedRateLimiter, Quota, clock::Clock};

use crate::{
    api::problem::{Problem, Result},
    store::customers::Customer,
};

/// After this many checks, the customers that have not used their allowance lately are forgotten.
const SWEEP_EVERY: usize = 10_000;

pub struct Limits {
    pub requests: Limit,
    /// These take the routing lock, or make retries due.
    pub changes: Limit,
    pub tests: Limit,
    pub replays: Limit,
}

pub struct Limit {
    what: &'static str,
    limiter: DefaultKeyedRateLimiter<Customer>,
    checks: AtomicUsize,
}

impl Limits {
    pub fn new() -> Self {
        Self {
            requests: Limit::new("requests", 200, Duration::from_millis(50)),
            changes: Limit::new("changes", 120, Duration::from_millis(500)),
            tests: Limit::new("tests", 10, Duration::from_secs(2)),
            replays: Limit::new("replays", 10, Duration::from_secs(6)),
        }
    }
}

impl Limit {
    /// Allows `burst` at once, and then one for each `interval`.
    fn new(what: &'static str, burst: u32, interval: Duration) -> Self {
        let quota =
            Quota::with_period(interval).zip(NonZeroU32::new(burst)).map(|(quota, burst)| quota.allow_burst(burst));
        Self {
            what,
            limiter: DefaultKeyedRateLimiter::keyed(quota.expect("neither is zero")),
            checks: AtomicUsize::new(0),
        }
    }

    pub fn check(&self, customer: &Customer) -> Result<()> {
        if self.checks.fetch_add(1, Ordering::Relaxed).is_multiple_of(SWEEP_EVERY) {
            self.limiter.retain_recent();
        }
        self.limiter.check_key(customer).map_err(|refusal| {
            let wait = refusal.wait_time_from(self.limiter.clock().now());
            Problem::too_many(format!("too many {} at once; wait a moment, and try again", self.what), wait)
        })
    }
}
