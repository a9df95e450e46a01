//! The present moment as a value, so that code which decides by the time can be tested at any time.

use std::time::{Duration, Instant};

use jiff::Timestamp;

/// One reading of both clocks. Waits go by the monotonic clock, and what is stored goes by the wall clock.
#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub time: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), time: Timestamp::now() }
    }

    /// The instant at which a stored time comes. A time that is past or missing gives the present.
    pub fn instant_of(self, time: Option<Timestamp>) -> Instant {
        self.instant + time.and_then(|time| time.duration_since(self.time).try_into().ok()).unwrap_or(Duration::ZERO)
    }

    /// The time to store for the end of a wait, or None if that is beyond the calendar.
    pub fn time_in(self, wait: Duration) -> Option<Timestamp> {
        self.time.checked_add(wait).ok()
    }
}
