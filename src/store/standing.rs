//! The facts that a subscription's status and metrics are made from.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;

use super::{
    Connection, Lenient, Result,
    queue::{Ending, LaneHealth},
};
use crate::{
    postgres::{from_row, query},
    resources::{Failure, State},
};

#[derive(Clone, Default)]
pub struct Standing {
    pub id: i64,
    pub uid: String,
    pub generation: i64,
    pub is_deleted: bool,
    /// Deleted, and not being drained.
    pub is_held: bool,
    pub suspend: bool,
    pub problem: Option<String>,
    pub obstacle: Option<String>,
    pub suspension: Option<String>,
    pub suspensions: i32,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub expired: i64,
    pub dampened: i64,
    pub filter_errors: i64,
    pub retrying: bool,
    pub oldest: Option<Timestamp>,
    pub last_delivery_at: Option<Timestamp>,
    pub last_failure: Lenient<Option<Failure>>,
    pub last_filter_error: Lenient<Option<Failure>>,
    pub lanes: Lenient<BTreeMap<String, LaneHealth>>,
}

from_row!(Standing {
    id,
    uid,
    generation,
    is_deleted,
    is_held,
    suspend,
    problem,
    obstacle,
    suspension,
    suspensions,
    delivered,
    pending,
    failed,
    expired,
    dampened,
    filter_errors,
    retrying,
    oldest,
    last_delivery_at,
    last_failure,
    last_filter_error,
    lanes,
});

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

impl Standing {
    pub fn diagnose(&self, now: Timestamp) -> Diagnosis {
        let (state, cause) = self.cause(now);
        let fix = match state {
            State::Suspended if !self.suspend => "; to resume, give the annotation outboxd.dev/resume a new value",
            State::Failing => "; to send the failed again, give the annotation outboxd.dev/requeue a new value",
            _ => "",
        };
        Diagnosis { state, cause, fix }
    }

    fn cause(&self, now: Timestamp) -> (State, String) {
        let lanes = || self.lanes.0.values();
        let last_error = self.last_failure.0.as_ref().map_or("", |failure| &failure.message);
        let error_of = |lane: &LaneHealth| lane.error.clone().unwrap_or_else(|| last_error.to_owned());
        let refusal = lanes().find_map(|lane| lane.refusal.as_ref()).filter(|_| self.pending > 0);

        if self.suspend {
            (State::Suspended, "spec.suspend is true; events are collected, and sent when it is false".to_owned())
        } else if let Some(why) = &self.suspension {
            (State::Suspended, why.clone())
        } else if let Some(why) = self.problem.as_ref().or(self.obstacle.as_ref()).or(refusal) {
            (State::Blocked, why.clone())
        } else if let Some(lane) = lanes().find(|lane| lane.circuit_open) {
            (State::CircuitOpen, format!("{}; probing with one delivery at a time", error_of(lane)))
        } else if let Some(lane) = lanes().find(|lane| lane.last_ending == Some(Ending::Failed) && self.failed > 0) {
            (State::Failing, error_of(lane))
        } else if let Some(until) =
            lanes().filter_map(|lane| lane.paused_until).find(|until| *until > now && self.pending > 0)
        {
            (State::Retrying, format!("{last_error}; paused until {:.0}, as it asked", until))
        } else if let Some(why) = lanes().find_map(|lane| lane.unrecorded.as_ref()).filter(|_| self.pending > 0) {
            (State::Retrying, format!("{why}; trying again"))
        } else if self.retrying {
            (State::Retrying, format!("{last_error}; trying again"))
        } else if self.delivered > 0 {
            (State::Healthy, "deliveries succeed".to_owned())
        } else {
            (State::Idle, "nothing has been delivered yet".to_owned())
        }
    }
}

impl Connection {
    pub async fn standings(&mut self, ids: &[i64]) -> Result<Vec<Standing>> {
        let statement = query(
            "SELECT r.id, s.uid, s.generation, s.deleted_at IS NOT NULL AS is_deleted, s.suspend, s.problem, p.obstacle,
                 s.deleted_at IS NOT NULL AND s.deletion_policy <> 'Drain' AS is_held,
                 p.suspension, p.suspensions, p.delivered, r.queued - p.finished AS pending, p.failed, p.expired, r.dampened,
                 r.filter_errors, b.retrying, b.oldest, p.last_delivery_at, p.last_failure, r.last_filter_error, p.lanes
             FROM outbox.read_counters($1) c, LATERAL (SELECT (c.route).*) r, LATERAL (SELECT (c.progress).*) p,
                 outbox.subscriptions s, outbox.backlog(r.id, r.queued - p.finished) b
             WHERE s.id = r.id AND s.id = ANY ($1)",
        );
        self.all(statement.bind(ids)).await
    }
}
