//! Judges a subscription's state from its counts and its lanes' health. The status, the metrics and the API all go by this.

use std::fmt;

use jiff::Timestamp;

use crate::{
    resources::State,
    store::{
        queue::{Ending, LaneHealth},
        stats::Standing,
    },
};

pub struct Diagnosis {
    pub state: State,
    pub cause: String,
    fix: &'static str,
}

/// A sentence for the person on call who has kubectl.
impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.cause, self.fix)
    }
}

pub fn diagnose(standing: &Standing, now: Timestamp) -> Diagnosis {
    let (state, cause) = cause(standing, now);
    let fix = match state {
        State::Suspended if !standing.suspend => "; to resume, give the annotation outboxd.dev/resume a new value",
        State::Failing => "; to send the failed again, give the annotation outboxd.dev/requeue a new value",
        _ => "",
    };
    Diagnosis { state, cause, fix }
}

fn cause(standing: &Standing, now: Timestamp) -> (State, String) {
    let lanes = || standing.lanes.0.values();
    let last_error = standing.last_failure.0.as_ref().map_or("", |failure| &failure.message);
    let error_of = |lane: &LaneHealth| lane.error.clone().unwrap_or_else(|| last_error.to_owned());
    let refusal = lanes().find_map(|lane| lane.refusal.as_ref()).filter(|_| standing.pending > 0);

    if standing.suspend {
        (State::Suspended, "spec.suspend is true; events are collected, and sent when it is false".to_owned())
    } else if let Some(why) = &standing.suspension {
        (State::Suspended, why.clone())
    } else if let Some(why) = standing.problem.as_ref().or(standing.obstacle.as_ref()).or(refusal) {
        (State::Blocked, why.clone())
    } else if let Some(lane) = lanes().find(|lane| lane.circuit_open) {
        (State::CircuitOpen, format!("{}; probing with one delivery at a time", error_of(lane)))
    } else if let Some(lane) = lanes().find(|lane| lane.last_ending == Some(Ending::Failed) && standing.failed > 0) {
        (State::Failing, error_of(lane))
    } else if let Some(until) =
        lanes().filter_map(|lane| lane.paused_until).find(|until| *until > now && standing.pending > 0)
    {
        (State::Retrying, format!("{last_error}; paused until {:.0}, as it asked", until))
    } else if let Some(why) = lanes().find_map(|lane| lane.unrecorded.as_ref()).filter(|_| standing.pending > 0) {
        (State::Retrying, format!("{why}; trying again"))
    } else if standing.retrying {
        (State::Retrying, format!("{last_error}; trying again"))
    } else if standing.delivered > 0 {
        (State::Healthy, "deliveries succeed".to_owned())
    } else {
        (State::Idle, "nothing has been delivered yet".to_owned())
    }
}
