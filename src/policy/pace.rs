//! Spaces requests evenly, so that no window of length `per` holds more than `requests` of them.

use std::time::{Duration, Instant};

use crate::resources::RateLimit;

/// Timers fire late, so a request may start this much after its slot without delaying the next slot. `interval` adds
/// the same amount to `per`, so that the limit still holds.
const SLACK: Duration = Duration::from_millis(4);

/// Returns the time between two consecutive slots. A slot is the earliest instant at which a request may start.
pub fn interval(limit: &RateLimit) -> Duration {
    (limit.per.0 + SLACK) / limit.requests.max(1).unsigned_abs() + Duration::from_nanos(1)
}

/// Returns when the next request may start. The current request's slot was `allowed_at`, and it starts at `now`.
pub fn next_slot(limit: &RateLimit, allowed_at: Instant, now: Instant) -> Instant {
    allowed_at.max(now.checked_sub(SLACK).unwrap_or(now)) + interval(limit)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::resources::Span;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_window_holds_more_than_the_limit(
            requests in 1..50usize,
            per_ms in 1..200u64,
            lateness_us in prop::collection::vec(prop_oneof![Just(0), 0..20_000u64], 200),
        ) {
            let limit = RateLimit { requests: requests as i32, per: Span(Duration::from_millis(per_ms)) };
            let (mut now, mut allowed_at) = (Instant::now(), Instant::now());
            let starts: Vec<_> = lateness_us.iter().map(|late| {
                now = now.max(allowed_at) + Duration::from_micros(*late);
                allowed_at = next_slot(&limit, allowed_at, now);
                now
            }).collect();
            prop_assert!(starts.windows(requests + 1).all(|run| run[requests] - run[0] >= limit.per.0));
        }
    }
}
