//! Spaces out the router's searches while events come in a steady stream.
//!
//! Searching and routing cost about as much for one event as for twenty. Without a pause, a router that keeps up would take
//! events one or two at a time, and use most of a database core that the application could have.

use std::time::{Duration, Instant};

/// The time between searches that find something, on average.
const INTERVAL: Duration = Duration::from_millis(6);
/// How many such searches may follow each other without a pause, after a quieter time.
const BURST: u32 = 16;

pub struct Rounds {
    /// When the searches so far would have ended, had each taken `INTERVAL`.
    paid_until: Instant,
}

impl Rounds {
    pub fn new(now: Instant) -> Self {
        Self { paid_until: now }
    }

    /// Counts a search that has found events.
    pub fn count(&mut self, now: Instant) {
        self.paid_until = self.paid_until.max(now) + INTERVAL;
    }

    /// How long to wait before the next search.
    pub fn pause(&self, now: Instant) -> Duration {
        self.paid_until.saturating_duration_since(now + INTERVAL * BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_stream_has_to_pause_and_never_for_long() {
        let mut now = Instant::now();
        let mut rounds = Rounds::new(now);
        let mut pause_after = |quiet| {
            now += quiet;
            rounds.count(now);
            let pause = rounds.pause(now);
            now += pause;
            pause
        };
        assert!((0..BURST).all(|_| pause_after(Duration::ZERO).is_zero()));
        assert!((0..100).all(|_| pause_after(Duration::ZERO) == INTERVAL));
        assert!((0..100).all(|_| pause_after(2 * INTERVAL).is_zero()));
    }
}
