//! A limit on the processor time that a filter may use.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Measures this thread's processor time instead of elapsed time, so that a busy or paused machine does not make a
/// filter run out of time and turn a match into an error.
pub struct Budget {
    limit: Duration,
    started: Instant,
    used_before: Duration,
}

impl Budget {
    pub fn start(limit: Duration) -> Self {
        Self { limit, started: Instant::now(), used_before: thread_time() }
    }

    pub fn is_spent(&self) -> bool {
        // Elapsed time is checked first. It is far cheaper to read, and is never less than the thread's processor time.
        self.started.elapsed() > self.limit && thread_time().saturating_sub(self.used_before) > self.limit
    }
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
