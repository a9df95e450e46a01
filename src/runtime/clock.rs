//! Represents the current time as a value, so that tests can pass any time to code that depends on it.

use std::time::{Duration, Instant};

use jiff::Timestamp;

/// One reading of both clocks. The monotonic clock is used for waiting, and the wall clock for times that are stored.
#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub time: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), time: Timestamp::now() }
    }

    /// Converts a wall-clock time to a monotonic instant. Returns the current instant if the time is None or in the
    /// past.
    pub fn instant_of(self, time: Option<Timestamp>) -> Instant {
        self.instant + time.and_then(|time| time.duration_since(self.time).try_into().ok()).unwrap_or(Duration::ZERO)
    }

    /// Returns the wall-clock time after `wait`, or None if that is out of `Timestamp`'s range.
    pub fn time_in(self, wait: Duration) -> Option<Timestamp> {
        self.time.checked_add(wait).ok()
    }
}
