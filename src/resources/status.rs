//! The status that every kind of subscription has.

use std::fmt::Debug;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const READY: &str = "Ready";
pub const DELIVERING: &str = "Delivering";
pub const DEGRADED: &str = "Degraded";

/// Whether the spec is in force, and how delivery is going.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The generation of the spec that the operator last looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// The host that deliveries go to. The rest of a URL may hold a token, and is never shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,

    /// The Secret that requests are signed with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signing_secret_name: Option<String>,

    /// `Bot` or `Webhook`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<String>,

    /// The channels that a bot posts in, joined by commas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channels: Option<String>,

    /// How many customers there are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub customers: Option<i64>,
    /// How many endpoints they have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoints: Option<i64>,
    /// How many of those failed their last attempt, or are suspended by outboxd or blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failing_endpoints: Option<i64>,
    /// The type globs that match no type which is declared or has been seen, and so may be misspelt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,

    /// `Ready` says whether the spec is in force, and if not what to fix. `Delivering` says whether the far end takes
    /// what is sent. `Degraded` is True while deliveries have failed or stalled, or a filter drops events by error.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// How delivery is going. The counts are a few seconds old.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
}

impl Status {
    /// The status without the fields that the dispatcher writes, apart from its conditions.
    pub fn without_delivery(self) -> Self {
        Self { delivery: None, customers: None, endpoints: None, failing_endpoints: None, ..self }
    }

    pub fn condition(&self, type_: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == type_)
    }

    /// Builds the new value of the condition `type_`, keeping its `lastTransitionTime` if its status has not changed.
    /// `holds` is None for Unknown.
    pub fn next_condition(
        &self,
        type_: &str,
        holds: Option<bool>,
        reason: impl Debug,
        message: String,
        generation: i64,
        now: Timestamp,
    ) -> Condition {
        let status = holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged = self.condition(type_).filter(|before| before.status == status);
        Condition {
            type_: type_.to_owned(),
            status: status.to_owned(),
            reason: format!("{reason:?}"),
            message,
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(whole_seconds(now), |before| before.last_transition_time.clone()),
        }
    }
}

/// Truncates a time to whole seconds, as the API server does, so that what was written equals what is read back.
pub fn whole_seconds(time: Timestamp) -> Time {
    Time(Timestamp::from_second(time.as_second()).unwrap_or(time))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    /// `Idle`: nothing was delivered yet. `Healthy`: deliveries succeed. `Retrying`: a delivery waits for another attempt.
    /// `Failing`: the last delivery ended `failed`. `CircuitOpen`: the endpoint is down and is being probed.
    /// `Suspended`: sending is stopped. `Blocked`: a Secret or the sealing key is missing, or the address is refused.
    /// `Unknown`: no dispatcher is alive, or the database is out of reach.
    pub state: State,

    /// How many deliveries have ever succeeded.
    #[serde(default)]
    #[schemars(!default)]
    pub delivered: i64,

    /// How many are waiting or being sent.
    #[serde(default)]
    #[schemars(!default)]
    pub pending: i64,

    /// How many have ended `failed`. A new value in the annotation `outboxd.dev/requeue` sends them again.
    #[serde(default)]
    #[schemars(!default)]
    pub failed: i64,

    /// Since when the oldest pending delivery has been waiting. Those that `deliver_after` holds are left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest_pending_time: Option<Time>,

    /// When a delivery last succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_delivery_time: Option<Time>,

    /// The last attempt that did not succeed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<Failure>,

    /// How often outboxd has suspended sending since it was last resumed.
    #[serde(default)]
    #[schemars(!default)]
    pub suspensions: i32,

    /// How many events `dampen` has dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dampened: Option<i64>,

    /// How many events did not match because a filter could not be evaluated for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter_errors: Option<i64>,

    /// The last of those.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_filter_error: Option<Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum State {
    Idle,
    Healthy,
    Retrying,
    Failing,
    CircuitOpen,
    Suspended,
    Blocked,
    Unknown,
}

impl State {
    pub fn is_delivering(self) -> bool {
        matches!(self, Self::Idle | Self::Healthy | Self::Retrying)
    }
}

/// The reason of the `Degraded` condition while it is True. `docs/operations.md` says what to do about each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DegradedReason {
    FailedDeliveries,
    StoppedEndpoints,
    FilterErrors,
    MatchingLags,
    DeliveriesWaiting,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Failure {
    /// When it happened.
    pub time: Time,

    /// The reply's HTTP status, if there was a reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_code: Option<i32>,

    /// What went wrong.
    pub message: String,
}
