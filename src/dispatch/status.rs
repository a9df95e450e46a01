//! The dispatcher's part of a resource's status, worked out from the facts in the database.

use jiff::Timestamp;

use crate::{
    resources::{DELIVERING, Delivery, State, Status, whole_seconds},
    store::{
        queue::{Ending, LaneHealth},
        standing::Standing,
    },
};

/// The state, and a sentence for the person on call.
pub fn diagnose(standing: &Standing, now: Timestamp) -> (State, String) {
    let lanes = || standing.lanes.0.values();
    let last_error = standing.last_failure.0.as_ref().map_or("", |failure| &failure.message);
    let error_of = |lane: &LaneHealth| lane.error.clone().unwrap_or_else(|| last_error.to_owned());
    let refusal = lanes().find_map(|lane| lane.refusal.as_ref()).filter(|_| standing.pending > 0);

    if standing.suspend {
        (State::Suspended, "spec.suspend is true; events are collected, and sent when it is false".to_owned())
    } else if let Some(why) = &standing.suspension {
        (State::Suspended, format!("{why}; to resume, give the annotation outboxd.dev/resume a new value"))
    } else if let Some(why) = standing.problem.as_ref().or(standing.obstacle.as_ref()).or(refusal) {
        (State::Blocked, why.clone())
    } else if let Some(lane) = lanes().find(|lane| lane.circuit_open) {
        (State::CircuitOpen, format!("{}; probing with one delivery at a time", error_of(lane)))
    } else if let Some(lane) = lanes().find(|lane| lane.last_ending == Some(Ending::Failed) && standing.failed > 0) {
        let fix = "to send the failed again, give the annotation outboxd.dev/requeue a new value";
        (State::Failing, format!("{}; {fix}", error_of(lane)))
    } else if let Some(until) =
        lanes().filter_map(|lane| lane.paused_until).find(|until| *until > now && standing.pending > 0)
    {
        (State::Retrying, format!("{last_error}; paused until {:.0}, as it asked", until))
    } else if standing.retrying {
        (State::Retrying, format!("{last_error}; trying again"))
    } else if standing.delivered > 0 {
        (State::Healthy, "deliveries succeed".to_owned())
    } else {
        (State::Idle, "nothing has been delivered yet".to_owned())
    }
}

/// The fields that the dispatcher owns, or None if `current` has them already.
pub fn update(standing: &Standing, current: &Status, now: Timestamp) -> Option<Status> {
    let (state, message) = diagnose(standing, now);
    let time = |time: Option<jiff_sqlx::Timestamp>| time.map(|time| whole_seconds(time.to_jiff()));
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

#[cfg(test)]
mod tests {
    use super::*;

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
            assert_eq!(diagnose(&standing, Timestamp::now()).0, expected);
        }
    }

    #[test]
    fn a_status_that_was_written_and_read_back_needs_no_update() {
        let standing =
            Standing { delivered: 1, last_delivery_at: Some(Timestamp::now().into()), ..Standing::default() };
        let written = update(&standing, &Status::default(), Timestamp::now()).unwrap();
        let read_back = serde_json::from_value(serde_json::to_value(written).unwrap()).unwrap();
        assert_eq!(update(&standing, &read_back, Timestamp::MAX), None);
    }
}
