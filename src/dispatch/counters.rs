//! Counts a subscription's attempts in memory, for `metrics.rs` to export.

use std::{sync::OnceLock, time::Duration};

use prometheus_client::metrics::{counter::Counter, histogram::Histogram};

use crate::policy::retry::Next;

const DURATION_BUCKETS: [f64; 9] = [0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0];
const LAG_BUCKETS: [f64; 10] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, 3600.0, 86_400.0];

/// The counters that all lanes of one subscription share.
#[derive(Default)]
pub struct DeliveryCounters {
    pub succeeded: Counter,
    pub unsuccessful: Counter,
    pub throttled: Counter,
    pub gave_up: Counter,
    /// The histograms of request duration and delivery lag. They are created on the first attempt to save memory, since
    /// with ten thousand subscriptions most are idle.
    pub histograms: OnceLock<[Histogram; 2]>,
}

impl DeliveryCounters {
    /// Counts one attempt. `next` is the retry policy's decision, `took` is the attempt's duration, and `lag` is the
    /// time since the event was published.
    pub fn count_attempt(&self, next: Next, took: Duration, lag: Duration) {
        let [durations, lags] =
            self.histograms.get_or_init(|| [Histogram::new(DURATION_BUCKETS), Histogram::new(LAG_BUCKETS)]);
        durations.observe(took.as_secs_f64());
        match next {
            Next::Done => {
                lags.observe(lag.as_secs_f64());
                self.succeeded.inc()
            }
            Next::Pause(_) => self.throttled.inc(),
            Next::RetryIn(_) | Next::Suspend => self.unsuccessful.inc(),
            Next::GiveUp => {
                self.gave_up.inc();
                self.unsuccessful.inc()
            }
        };
    }
}
