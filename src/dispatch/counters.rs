//! Counts a subscription's attempts in memory, for `metrics.rs` to export.

use std::{
    collections::BTreeMap,
    sync::{Mutex, OnceLock},
    time::Duration,
};

use prometheus_client::metrics::histogram::Histogram;

use crate::{policy::retry::Next, runtime::lock};

const DURATION_BUCKETS: [f64; 9] = [0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0];
const LAG_BUCKETS: [f64; 10] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, 3600.0, 86_400.0];

/// The most values of the label `type` that one subscription's counters have. Further types are counted without the label.
const MAX_TYPE_LABELS: usize = 100;

/// The event's type, if the counters are to be labelled with it and an EventType declares it.
pub type TypeLabel = Option<String>;

#[derive(Clone, Copy, Default)]
pub struct Outcomes {
    pub succeeded: u64,
    pub unsuccessful: u64,
    pub throttled: u64,
    pub gave_up: u64,
}

/// The counters that all lanes of one subscription share.
#[derive(Default)]
pub struct DeliveryCounters {
    /// The counts without a label, and those for each type.
    outcomes: Mutex<(Outcomes, BTreeMap<String, Outcomes>)>,
    /// The histograms of request duration and delivery lag. They are created on the first attempt to save memory, since
    /// with ten thousand subscriptions most are idle.
    pub histograms: OnceLock<[Histogram; 2]>,
}

impl DeliveryCounters {
    /// Counts one attempt. `next` is the retry policy's decision, `took` is the attempt's duration, and `lag` is the
    /// time since the event was published.
    pub fn count_attempt(&self, type_label: TypeLabel, next: Next, took: Duration, lag: Duration) {
        let [durations, lags] =
            self.histograms.get_or_init(|| [Histogram::new(DURATION_BUCKETS), Histogram::new(LAG_BUCKETS)]);
        durations.observe(took.as_secs_f64());
        let (unlabelled, by_type) = &mut *lock(&self.outcomes);
        let type_label = type_label.filter(|type_| by_type.len() < MAX_TYPE_LABELS || by_type.contains_key(type_));
        let outcomes = type_label.map_or(unlabelled, |type_| by_type.entry(type_).or_default());
        match next {
            Next::Done => {
                lags.observe(lag.as_secs_f64());
                outcomes.succeeded += 1;
            }
            Next::Pause(_) => outcomes.throttled += 1,
            Next::RetryIn(_) | Next::Suspend => outcomes.unsuccessful += 1,
            Next::GiveUp => {
                (outcomes.gave_up, outcomes.unsuccessful) = (outcomes.gave_up + 1, outcomes.unsuccessful + 1)
            }
        }
    }

    /// The counts for each label. Those without a label are always there, so that the series exist from the start.
    pub fn outcomes(&self) -> BTreeMap<TypeLabel, Outcomes> {
        let (unlabelled, by_type) = lock(&self.outcomes).clone();
        by_type.into_iter().map(|(type_, outcomes)| (Some(type_), outcomes)).chain([(None, unlabelled)]).collect()
    }
}
