//! Retries with backoff while the database or the API server is unavailable, and paces polling.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

const REPEAT_WARNING: Duration = Duration::from_secs(30);

/// Backs off between attempts at one task, and limits its warnings so that an outage does not fill the log.
pub struct Retrier {
    task: &'static str,
    failures: u32,
    warned_at: Option<Instant>,
}

impl Retrier {
    pub fn new(task: &'static str) -> Self {
        Self { task, failures: 0, warned_at: None }
    }

    pub fn warn(&mut self, error: impl Display) {
        if self.warned_at.is_none_or(|warned_at| warned_at.elapsed() > REPEAT_WARNING) {
            tracing::warn!(%error, "could not {}; trying again", self.task);
            self.warned_at = Some(Instant::now());
        }
    }

    /// Logs the failure, and returns the wait before the next try: from 50 ms, doubling to under two seconds.
    pub fn wait_after(&mut self, error: impl Display) -> tokio::time::Sleep {
        self.warn(error);
        self.failures += 1;
        tokio::time::sleep(Duration::from_millis(25 << self.failures.min(6)))
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }

    pub async fn until_ok<T, E: Display, F: Future<Output = Result<T, E>>>(
        mut self,
        mut attempt: impl FnMut() -> F,
    ) -> T {
        loop {
            let wait = match attempt().await {
                Ok(value) => return value,
                Err(error) => self.wait_after(error),
            };
            wait.await;
        }
    }
}

/// Returns how long a poller should sleep. Right after work, that is until the timer's next tick, which comes every
/// millisecond. The interval then grows with the idle time, up to 50 ms after two seconds.
pub fn poll_interval(last_work: Instant) -> Duration {
    (last_work.elapsed() / 40).clamp(Duration::from_micros(1), Duration::from_millis(50))
}
