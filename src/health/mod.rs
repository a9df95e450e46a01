//! Judges a subscription's health from its counts and its lanes. The status, the metrics and the API all go by this.

mod degraded;
mod portal;
mod source;

use std::fmt;

use jiff::Timestamp;

pub use self::{degraded::Degradation, source::diagnose_source};
use crate::{
    resources::State,
    store::{
        queue::{Ending, LaneHealth},
        stats::SubscriptionStats,
    },
};

/// A subscription's state, and why it is in that state.
pub struct Diagnosis {
    pub state: State,
    pub cause: String,
    /// What the user can do, written as a suffix to `cause`. It is empty if there is no advice.
    fix: &'static str,
    /// What else is wrong, worst first. The subscription is `Degraded` unless this is empty.
    pub degradations: Vec<Degradation>,
}

impl Diagnosis {
    /// Says why a delivery that is queued now would not be sent yet, unless it would.
    pub fn why_not_sending(&self, stats: &SubscriptionStats) -> Option<String> {
        match self.state {
            _ if stats.is_held => Some("it is deleted, and its backlog is held until it is created again".to_owned()),
            State::Suspended => Some(format!("it is suspended: {}", self.cause)),
            State::Blocked => Some(format!("it is blocked: {}", self.cause)),
            State::CircuitOpen => Some(format!("its circuit is open: {}", self.cause)),
            _ => None,
        }
    }

    /// The message of the `Degraded` condition: each cause with its next step.
    pub fn degraded_message(&self) -> String {
        let parts = self.degradations.iter().map(|it| format!("{}; {}", it.cause, it.next_step));
        parts.collect::<Vec<_>>().join(". Also, ")
    }
}

/// Whether someone has to act. `state` is the name of a `State`, or any other word for a subscription that sends nothing.
/// Retries need no one, as they end in a success or a failed delivery by themselves.
pub fn needs_attention(state: &str, is_degraded: bool, is_ready: bool) -> bool {
    let is_delivering = serde_json::from_value(state.into()).is_ok_and(State::is_delivering);
    !is_delivering || is_degraded || !is_ready
}

/// Formats the cause and any fix as one sentence, written for an on-call engineer who has kubectl.
impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.cause, self.fix)
    }
}

pub fn diagnose(stats: &SubscriptionStats, now: Timestamp) -> Diagnosis {
    let (state, cause) = state_and_cause(stats, now);
    let fix = match state {
        State::Retrying | State::Failing if stats.totals.0.is_some() => {
            "; `outboxd customers list --failing` says whose, and why"
        }
        State::Suspended if !stats.suspend && !stats.is_paused => {
            "; to resume, give the annotation outboxd.dev/resume a new value"
        }
        State::Failing => "; to send the failed again, give the annotation outboxd.dev/requeue a new value",
        _ => "",
    };
    Diagnosis { state, cause, fix, degradations: degraded::degradations(stats, state, now) }
}

/// Several states can apply at once, so they are tested in order of severity and the first one is returned.
fn state_and_cause(stats: &SubscriptionStats, now: Timestamp) -> (State, String) {
    let lanes = || stats.lanes.0.values();
    let last_error = stats.last_failure.0.as_ref().map_or("", |failure| &failure.message);
    let error_of = |lane: &LaneHealth| lane.error.clone().unwrap_or_else(|| last_error.to_owned());
    let refusal = lanes().find_map(|lane| lane.refusal.as_ref()).filter(|_| stats.pending > 0);

    if stats.suspend {
        (State::Suspended, "spec.suspend is true; events are collected, and sent when it is false".to_owned())
    } else if stats.is_paused {
        (State::Suspended, "its customer has paused it".to_owned())
    } else if let Some(why) = &stats.suspension {
        (State::Suspended, why.clone())
    } else if let Some(why) = stats.problem.as_ref().or(stats.obstacle.as_ref()).or(refusal) {
        (State::Blocked, why.clone())
    } else if let Some(totals) = &stats.totals.0 {
        portal::state_and_cause(totals)
    } else if let Some(lane) = lanes().find(|lane| lane.circuit_open) {
        (State::CircuitOpen, format!("{}; probing with one delivery at a time", error_of(lane)))
    } else if let Some(lane) = lanes().find(|lane| lane.last_ending == Some(Ending::Failed) && stats.failed > 0) {
        (State::Failing, error_of(lane))
    } else if let Some(until) =
        lanes().filter_map(|lane| lane.paused_until).find(|until| *until > now && stats.pending > 0)
    {
        (State::Retrying, format!("{last_error}; paused until {:.0}, as it asked", until))
    } else if let Some(why) = lanes().find_map(|lane| lane.unrecorded.as_ref()).filter(|_| stats.pending > 0) {
        (State::Retrying, format!("{why}; trying again"))
    } else if stats.retrying {
        (State::Retrying, format!("{last_error}; trying again"))
    } else if stats.delivered > 0 {
        (State::Healthy, "deliveries succeed".to_owned())
    } else {
        (State::Idle, "nothing has been delivered yet".to_owned())
    }
}
