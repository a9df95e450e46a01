//! Computes the dispatcher's part of a resource's status from the subscription's statistics.

use jiff::Timestamp;

use super::throttle::Change;
use crate::{
    resources::{DEGRADED, DELIVERING, Delivery, Status, whole_seconds},
    store::stats::SubscriptionStats,
    text,
};

/// The reason of the `Degraded` condition while it is False.
#[derive(Debug)]
struct AsExpected;

/// Returns the status fields that the dispatcher owns, or None if `current` already has the same values.
pub fn update(stats: &SubscriptionStats, current: &Status, now: Timestamp) -> Option<Status> {
    let diagnosis = crate::health::diagnose(stats, now);
    let (state, message) = (diagnosis.state, diagnosis.to_string());
    let time = |time: Option<Timestamp>| time.map(whole_seconds);
    let unless_zero = |count: i64| Some(count).filter(|count| *count > 0);
    let delivery = Some(Delivery {
        state,
        delivered: stats.delivered,
        pending: stats.pending,
        failed: stats.failed,
        oldest_pending_time: time(stats.oldest),
        last_delivery_time: time(stats.last_delivery_at),
        last_failure: stats.last_failure.0.clone(),
        suspensions: stats.suspensions,
        dampened: unless_zero(stats.dampened),
        filter_errors: unless_zero(stats.filter_errors),
        last_filter_error: stats.last_filter_error.0.clone(),
    });
    let generation = stats.generation;
    let delivering = current.next_condition(DELIVERING, Some(state.is_delivering()), state, message, generation, now);
    let degraded = match diagnosis.degradations.first() {
        Some(worst) => {
            let message = text::line(&diagnosis.degraded_message(), 2048);
            current.next_condition(DEGRADED, Some(true), worst.reason, message, generation, now)
        }
        None => {
            let message = "no delivery has failed or waits without a cause, and no filter drops events".to_owned();
            current.next_condition(DEGRADED, Some(false), AsExpected, message, generation, now)
        }
    };
    let conditions = vec![delivering, degraded];
    let totals = stats.totals.0;
    let (customers, endpoints, failing_endpoints) =
        (totals.map(|it| it.customers), totals.map(|it| it.endpoints), totals.map(|it| it.failing));
    let has_changed = delivery != current.delivery
        || (customers, endpoints, failing_endpoints)
            != (current.customers, current.endpoints, current.failing_endpoints)
        || conditions.iter().any(|it| Some(it) != current.condition(&it.type_));
    has_changed.then(|| Status { delivery, conditions, customers, endpoints, failing_endpoints, ..Status::default() })
}

/// Whether `update` gives the `Degraded` condition another reason than it has.
pub fn changes_degraded(update: &Status, current: &Status) -> bool {
    update.condition(DEGRADED).map(|it| &it.reason) != current.condition(DEGRADED).map(|it| &it.reason)
}

/// Classifies how `update` differs from `current`, which decides how urgently it is written.
pub fn change(update: &Status, current: &Status) -> Change {
    let (Some(next), Some(before)) = (&update.delivery, &current.delivery) else { return Change::FirstState };
    let differs_only_in_last_failure = *before
        == Delivery { last_failure: before.last_failure.clone(), ..next.clone() }
        && (update.customers, update.endpoints) == (current.customers, current.endpoints);
    if next.state != before.state || changes_degraded(update, current) {
        Change::State
    } else if differs_only_in_last_failure && update.condition(DELIVERING) == current.condition(DELIVERING) {
        Change::RepeatedFailure
    } else {
        Change::Counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        resources::{Failure, State},
        store::queue::Ending,
    };

    #[test]
    fn the_most_severe_condition_decides_the_state() {
        let mut stats = SubscriptionStats::default();
        type Step = fn(&mut SubscriptionStats);
        let steps: [(State, Step); 7] = [
            (State::Idle, |it| it.pending = 1),
            (State::Healthy, |it| it.delivered = 1),
            (State::Retrying, |it| it.retrying = true),
            (State::Failing, |it| {
                it.failed = 1;
                it.lanes.0.entry(String::new()).or_default().last_ending = Some(Ending::Failed);
            }),
            (State::CircuitOpen, |it| it.lanes.0.entry("#ops".into()).or_default().circuit_open = true),
            (State::Blocked, |it| it.problem = Some("a Secret is missing".into())),
            (State::Suspended, |it| it.suspend = true),
        ];
        for (expected, step) in steps {
            step(&mut stats);
            assert_eq!(crate::health::diagnose(&stats, Timestamp::now()).state, expected);
        }
    }

    #[test]
    fn a_failure_is_a_repeat_only_while_nothing_else_changes() {
        let status = |second, message: &str, pending| {
            let mut stats = SubscriptionStats { retrying: true, pending, ..SubscriptionStats::default() };
            let time = whole_seconds(Timestamp::from_second(second).unwrap());
            stats.last_failure.0 = Some(Failure { time, status_code: None, message: message.to_owned() });
            update(&stats, &Status::default(), Timestamp::UNIX_EPOCH).unwrap()
        };
        let current = status(1, "timed out", 5);
        assert_eq!(change(&current, &Status::default()), Change::FirstState);
        assert_eq!(change(&status(2, "timed out", 5), &current), Change::RepeatedFailure);
        assert_eq!(change(&status(2, "refused", 5), &current), Change::Counts);
        assert_eq!(change(&status(2, "timed out", 6), &current), Change::Counts);
    }

    #[test]
    fn a_status_that_was_written_and_read_back_needs_no_update() {
        let stats = SubscriptionStats {
            delivered: 1,
            last_delivery_at: Some(Timestamp::now()),
            ..SubscriptionStats::default()
        };
        let written = update(&stats, &Status::default(), Timestamp::now()).unwrap();
        let read_back = serde_json::from_value(serde_json::to_value(written).unwrap()).unwrap();
        assert_eq!(update(&stats, &read_back, Timestamp::MAX), None);
    }
}
