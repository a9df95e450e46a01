//! The circuit breaker, which stops sending to a failing endpoint and probes it until it recovers.

use std::time::{Duration, Instant};

use crate::resources::CircuitBreaker;

const FIRST_PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The breaker's state. While it is closed, `failures` counts consecutive unhealthy attempts, and `first_delivery` is
/// their delivery's id for as long as they all belong to the same one. While it is open, `interval` is the wait between
/// probes, which doubles after each failed probe.
#[derive(Debug)]
pub enum Breaker {
    Closed { failures: i32, first_delivery: Option<i64> },
    Open { interval: Duration, probe_at: Instant },
}

impl Breaker {
    pub const CLOSED: Self = Self::Closed { failures: 0, first_delivery: None };

    /// Returns an open breaker that allows a probe at once.
    pub fn probing(now: Instant) -> Self {
        Self::Open { interval: FIRST_PROBE_INTERVAL / 2, probe_at: now }
    }

    /// Returns when the next probe may be sent, or None if the breaker is closed.
    pub fn probe_at(&self) -> Option<Instant> {
        match self {
            Self::Closed { .. } => None,
            Self::Open { probe_at, .. } => Some(*probe_at),
        }
    }

    pub fn is_open(&self) -> bool {
        self.probe_at().is_some()
    }

    /// Updates the breaker with the result of one attempt. `unhealthy` means that the attempt failed and the endpoint
    /// was at fault. Setting `policy.failures` to 0 disables the breaker. `delivery` is None for a request that had several.
    pub fn observe(&mut self, delivery: Option<i64>, unhealthy: bool, policy: &CircuitBreaker, now: Instant) {
        let open = |interval: Duration| {
            let interval = interval.min(policy.max_probe_interval.0);
            Self::Open { interval, probe_at: now + interval }
        };
        *self = match *self {
            _ if !unhealthy || policy.failures == 0 => Self::CLOSED,
            // This request started before the breaker opened. It is not a probe, so it must not lengthen the interval.
            Self::Open { probe_at, .. } if now < probe_at => return,
            Self::Open { interval, .. } => open(interval * 2),
            Self::Closed { failures, first_delivery } => {
                let failures = failures.saturating_add(1);
                // One bad event must not stop the rest, so the breaker opens only after two different deliveries have
                // failed. From then on `first_delivery` is None, and matches no delivery.
                let is_only_failing_delivery = delivery.is_some() && (failures == 1 || first_delivery == delivery);
                if failures >= policy.failures && !is_only_failing_delivery {
                    open(FIRST_PROBE_INTERVAL)
                } else {
                    Self::Closed { failures, first_delivery: delivery.filter(|_| is_only_failing_delivery) }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resources::Span;

    const POLICY: CircuitBreaker = CircuitBreaker { failures: 3, max_probe_interval: Span::seconds(3) };

    fn after(attempts: &[(i64, bool)], policy: &CircuitBreaker) -> Breaker {
        let mut breaker = Breaker::CLOSED;
        for (delivery, unhealthy) in attempts {
            breaker.observe(Some(*delivery), *unhealthy, policy, Instant::now());
        }
        breaker
    }

    #[test]
    fn opens_after_failures_in_a_row_over_more_than_one_delivery() {
        assert!(after(&[(1, true), (2, true), (1, true)], &POLICY).is_open());
        assert!(!after(&[(1, true); 9], &POLICY).is_open());
        assert!(!after(&[(1, true), (2, true), (3, false), (4, true)], &POLICY).is_open());
        assert!(!after(&[(1, true), (2, true), (3, true)], &CircuitBreaker { failures: 0, ..POLICY }).is_open());
    }

    #[test]
    fn probes_ever_more_slowly_until_one_is_answered() {
        let mut breaker = after(&[(1, true), (2, true), (3, true)], &POLICY);
        let waits = [(); 3].map(|()| {
            let now = breaker.probe_at().unwrap();
            breaker.observe(Some(1), true, &POLICY, now);
            (breaker.probe_at().unwrap() - now).as_secs()
        });
        assert_eq!(waits, [2, 3, 3]);
        breaker.observe(Some(1), false, &POLICY, Instant::now());
        assert!(!breaker.is_open());
    }
}
