//! Classifies the result of an attempt, and decides whether and when to retry.

use std::time::{Duration, SystemTime};

use crate::resources::{Backoff, Retry};

const JITTER: f64 = 0.2;
/// A pause does not count as an attempt, so without this minimum, `Retry-After: 0` would cause an endless busy loop.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const POSTPONEMENT: Duration = Duration::from_secs(30);

/// The result of one attempt, as classified by the sink.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Delivered,
    /// A retry may succeed. `unhealthy` means that the endpoint is at fault rather than the event, and `after` is the
    /// delay that the receiver asked for.
    Retry {
        unhealthy: bool,
        after: Option<Duration>,
    },
    /// The delivery has failed and must not be retried.
    Rejected {
        unhealthy: bool,
    },
    /// The receiver asks for a pause.
    Throttled(Duration),
    /// The receiver asks never to be called again (HTTP 410).
    Gone,
    /// The event could not be checked against another namespace's schema. Only this delivery waits, and it costs no attempt.
    Postponed,
}

impl Verdict {
    pub const UNREACHABLE: Self = Self::Retry { unhealthy: true, after: None };

    pub fn of_status(status: u16, retry_after: Option<Duration>, policy: &Retry) -> Self {
        let unhealthy = matches!(status, 401 | 403 | 404 | 500..);
        let is_retried = policy.on_status.as_ref().is_none_or(|listed| listed.contains(&status.into()));
        match (status, retry_after) {
            (200..=299, _) => Self::Delivered,
            (410, _) => Self::Gone,
            _ if !is_retried => Self::Rejected { unhealthy },
            (429, Some(pause)) => Self::Throttled(pause),
            (_, after) => Self::Retry { unhealthy, after },
        }
    }

    pub fn is_unhealthy(&self) -> bool {
        matches!(self, Self::Retry { unhealthy: true, .. } | Self::Rejected { unhealthy: true })
    }
}

/// The action that a lane takes after an attempt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    Done,
    RetryIn(Duration),
    GiveUp,
    /// Send nothing for this long. The request does not count against `maxAttempts`.
    Pause(Duration),
    /// Send nothing until a user resumes the subscription. The delivery stays pending.
    Suspend,
}

impl Next {
    /// How long the delivery waits for its next attempt, or None if it has ended.
    pub fn retry_in(self) -> Option<Duration> {
        match self {
            Self::Done | Self::GiveUp => None,
            Self::RetryIn(wait) | Self::Pause(wait) => Some(wait),
            Self::Suspend => Some(Duration::ZERO),
        }
    }
}

/// Decides what to do after an attempt. `attempt` counts from 1 since the last requeue, and `jitter` is a random number
/// in -1..=1. A delay that the receiver asks for is capped at `maxDelay` or one hour, whichever is longer.
pub fn next_step(verdict: &Verdict, attempt: i32, policy: &Retry, jitter: f64) -> Next {
    let capped = |asked: Duration| asked.min(policy.max_delay.0.max(Duration::from_secs(3600)));
    match *verdict {
        Verdict::Delivered => Next::Done,
        Verdict::Gone => Next::Suspend,
        Verdict::Postponed => Next::RetryIn(POSTPONEMENT.mul_f64(1.0 + JITTER * jitter)),
        Verdict::Throttled(pause) => Next::Pause(capped(pause).max(SHORTEST_PAUSE)),
        Verdict::Retry { after, .. } if attempt < policy.max_attempts => {
            Next::RetryIn(backoff(attempt, policy, jitter).max(after.map(capped).unwrap_or_default()))
        }
        Verdict::Retry { .. } | Verdict::Rejected { .. } => Next::GiveUp,
    }
}

fn backoff(attempt: i32, policy: &Retry, jitter: f64) -> Duration {
    let doublings = attempt.clamp(1, 32).unsigned_abs() - 1;
    let delay = match policy.backoff {
        Backoff::Fixed => policy.initial_delay.0,
        Backoff::Exponential => policy.initial_delay.0.saturating_mul(1 << doublings).min(policy.max_delay.0),
    };
    delay.mul_f64(1.0 + JITTER * jitter)
}

/// Parses a `Retry-After` header, which holds either a number of seconds or an HTTP date.
pub fn retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let value = value.trim();
    if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    httpdate::parse_http_date(value).ok().map(|date| date.duration_since(now).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn after(status: u16, retry_after: Option<u64>, attempt: i32, policy: &str) -> Next {
        let policy = serde_saphyr::from_str(policy).unwrap();
        next_step(&Verdict::of_status(status, retry_after.map(seconds), &policy), attempt, &policy, 0.0)
    }

    #[test]
    fn doubles_up_to_the_limit_and_then_gives_up() {
        let waits = [1, 2, 3, 4, 5].map(|attempt| after(500, None, attempt, "{maxAttempts: 5, maxDelay: 5s}"));
        assert_eq!(waits[..4], [1, 2, 4, 5].map(|wait| Next::RetryIn(seconds(wait))));
        assert_eq!(waits[4], Next::GiveUp);
        assert_eq!(after(500, None, 9, "{backoff: Fixed, initialDelay: 3s}"), Next::RetryIn(seconds(3)));
    }

    #[test]
    fn statuses_have_their_meanings() {
        assert_eq!(after(204, None, 1, "{}"), Next::Done);
        assert_eq!(after(302, None, 1, "{}"), Next::RetryIn(seconds(1)));
        assert_eq!(after(400, None, 1, "{onStatus: [503]}"), Next::GiveUp);
        assert_eq!(after(410, None, 20, "{onStatus: [503]}"), Next::Suspend);
        assert_eq!(after(429, None, 1, "{}"), Next::RetryIn(seconds(1)));
        assert_eq!(after(429, Some(30), 20, "{}"), Next::Pause(seconds(30)));
        assert_eq!(after(429, Some(0), 1, "{}"), Next::Pause(seconds(1)));
    }

    #[test]
    fn retry_after_is_capped_up_to_an_hour_or_max_delay() {
        assert_eq!(after(503, Some(90), 1, "{maxDelay: 2s}"), Next::RetryIn(seconds(90)));
        assert_eq!(after(503, Some(u64::MAX), 1, "{maxDelay: 2s}"), Next::RetryIn(seconds(3600)));
        assert_eq!(after(429, Some(u64::MAX), 1, "{}"), Next::Pause(seconds(6 * 3600)));
    }

    #[test]
    fn reads_every_form_of_retry_after() {
        let now = SystemTime::UNIX_EPOCH + seconds(1_700_000_000 - 5);
        for date in
            ["5", "Tue, 14 Nov 2023 22:13:20 GMT", "Tuesday, 14-Nov-23 22:13:20 GMT", "Tue Nov 14 22:13:20 2023"]
        {
            assert_eq!(retry_after(date, now), Some(seconds(5)), "{date}");
        }
        assert_eq!(retry_after("Mon, 13 Nov 2023 22:13:20 GMT", now), Some(Duration::ZERO));
        assert_eq!(retry_after("99999999999999999999999", now), Some(seconds(u64::MAX)));
        assert_eq!([retry_after("-1", now), retry_after("", now), retry_after("soon", now)], [None; 3]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn jitter_stays_within_a_fifth(attempt in 1..10_000, jitter in -1.0..=1.0) {
            let ratio = backoff(attempt, &Retry::default(), jitter).div_duration_f64(backoff(attempt, &Retry::default(), 0.0));
            prop_assert!((0.799..=1.201).contains(&ratio));
        }
    }
}
