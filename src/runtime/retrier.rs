//! Retries with backoff while the database or the API server is unavailable.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_millis(1600);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(LONGEST_WAIT)
    .without_max_times();

/// Backs off between attempts at one task, and limits its warnings so that an outage does not fill the log.
pub struct Retrier {
    task: &'static str,
    /// None until the first failure since the last success.
    waits: Option<Box<ExponentialBackoff>>,
    warned_at: Option<Instant>,
}

impl Retrier {
    /// `task` completes the log message "could not …", so it should start with a verb.
    pub fn new(task: &'static str) -> Self {
        Self { task, waits: None, warned_at: None }
    }

    /// Logs the error, unless a warning was already logged within `WARNING_INTERVAL`.
    pub fn warn(&mut self, error: impl Display) {
        if self.warned_at.is_none_or(|warned_at| warned_at.elapsed() > WARNING_INTERVAL) {
            tracing::warn!(%error, "could not {}; trying again", self.task);
            self.warned_at = Some(Instant::now());
        }
    }

    /// Logs the failure, and returns the wait before the next try: from 50 ms, doubling to under two seconds.
    pub fn wait_after(&mut self, error: impl Display) -> tokio::time::Sleep {
        self.warn(error);
        let waits = self.waits.get_or_insert_with(|| Box::new(BACKOFF.build()));
        tokio::time::sleep(waits.next().unwrap_or(LONGEST_WAIT))
    }

    /// Resets the backoff to its shortest wait. Call it after a success.
    pub fn reset(&mut self) {
        self.waits = None;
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
