//! The dispatcher's part of a resource's status, worked out from the facts in the database.

use jiff::Timestamp;

use super::throttle::News;
use crate::{
    resources::{DELIVERING, Delivery, Status, whole_seconds},
    store::stats::Standing,
};

/// The fields that the dispatcher owns, or None if `current` has them already.
pub fn update(standing: &Standing, current: &Status, now: Timestamp) -> Option<Status> {
    let diagnosis = crate::health::diagnose(standing, now);
    let (state, message) = (diagnosis.state, diagnosis.to_string());
    let time = |time: Option<Timestamp>| time.map(whole_seconds);
    let unless_zero = |count: i64| Some(count).filter(|count| *count > 0);
    let delivery = Some(Delivery {
        state,
        delivered: standing.delivered,
        pending: standing.pending,
        failed: standing.failed,
        oldest_pending_time: time(standing.oldest),
        last_delivery_time: time(standing.last_delivery_at),
        last_failure: standing.last_failure.0.clone(),
        suspensions: standing.suspensions,
        dampened: unless_zero(standing.dampened),
        filter_errors: unless_zero(standing.filter_errors),
        last_filter_error: standing.last_filter_error.0.clone(),
    });
    let condition =
        current.next_condition(DELIVERING, Some(state.is_delivering()), state, message, standing.generation, now);
    (delivery != current.delivery || Some(&condition) != current.condition(DELIVERING)).then(|| Status {
        delivery,
        conditions: vec![condition],
        ..Status::default()
    })
}

pub fn news(update: &Status, current: &Status) -> News {
    let (Some(next), Some(before)) = (&update.delivery, &current.delivery) else { return News::FirstState };
    let is_same_but_for_failure = *before == Delivery { last_failure: before.last_failure.clone(), ..next.clone() };
    if next.state != before.state {
        News::State
    } else if is_same_but_for_failure && update.condition(DELIVERING) == current.condition(DELIVERING) {
        News::RepeatedFailure
    } else {
        News::Counts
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
    fn the_gravest_fact_decides_the_state() {
        let mut standing = Standing::default();
        type Step = fn(&mut Standing);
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
            step(&mut standing);
            assert_eq!(crate::health::diagnose(&standing, Timestamp::now()).state, expected);
        }
    }

    #[test]
    fn a_failure_is_a_repeat_only_while_nothing_else_changes() {
        let status = |second, message: &str, pending| {
            let mut standing = Standing { retrying: true, pending, ..Standing::default() };
            let time = whole_seconds(Timestamp::from_second(second).unwrap());
            standing.last_failure.0 = Some(Failure { time, status_code: None, message: message.to_owned() });
            update(&standing, &Status::default(), Timestamp::UNIX_EPOCH).unwrap()
        };
        let current = status(1, "timed out", 5);
        assert_eq!(news(&current, &Status::default()), News::FirstState);
        assert_eq!(news(&status(2, "timed out", 5), &current), News::RepeatedFailure);
        assert_eq!(news(&status(2, "refused", 5), &current), News::Counts);
        assert_eq!(news(&status(2, "timed out", 6), &current), News::Counts);
    }

    #[test]
    fn a_status_that_was_written_and_read_back_needs_no_update() {
        let standing = Standing { delivered: 1, last_delivery_at: Some(Timestamp::now()), ..Standing::default() };
        let written = update(&standing, &Status::default(), Timestamp::now()).unwrap();
        let read_back = serde_json::from_value(serde_json::to_value(written).unwrap()).unwrap();
        assert_eq!(update(&standing, &read_back, Timestamp::MAX), None);
    }
}
