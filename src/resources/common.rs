//! The fields that every kind of subscription has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Globs, Match, Span};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Common {
    /// Which events to deliver: those that match any entry. Leave it out for every event of the namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "an empty list matches nothing: add an entry, or leave matches out for every event"},
    ]))]
    pub matches: Option<Vec<Match>>,

    /// The namespaces whose events to deliver, in place of the resource's own. Another namespace must consent with the
    /// annotation `outboxd.dev/share-with`, unless the admin made this one global, which may also say `*`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), inner(length(max = 63)), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "name at least one namespace, or leave fromNamespaces out for the resource's own"},
        {"rule": "self.all(n, n == '*' || n.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$'))",
         "message": "each item must be the name of a namespace, or *"},
    ]))]
    pub from_namespaces: Option<Vec<String>>,

    /// Makes a new subscription start this long before its creation, such as `7d`. The retained events of that time are
    /// queued before any new ones, but arrive in order only with `orderBy` or in a Slack channel. Changing it later has no
    /// effect: use a replay then. Leave it out to start now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backfill: Option<Span>,

    /// How long one attempt may take, from looking up the host to reading the reply. At most `2m`.
    #[serde(default = "default_timeout")]
    #[schemars(extend("x-kubernetes-validations" = timeout_rules()))]
    pub timeout: Span,

    /// When to try again after a failed attempt. The defaults keep trying for about a day and a half.
    #[serde(default)]
    pub retry: Retry,

    /// Quiets repeats: of the events with the same type and subject, at most one per window is delivered. The first
    /// entry whose `types` match applies.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub dampen: Vec<Dampen>,

    /// Suspends sending after this many deliveries in a row have ended `failed`, until the annotation
    /// `outboxd.dev/resume` gets a new value. Leave it out to never suspend.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub suspend_after_failures: Option<i32>,

    /// Stops sending. Events are still collected, and are sent when this is false again.
    #[serde(default)]
    pub suspend: bool,

    /// What happens to undelivered events when the resource is deleted. `Hold` keeps them for a resource of the same
    /// name, which also gets the events that it missed. `Drain` sends them with the last settings. `Purge` drops them.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

pub(super) fn timeout_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": "self.matches('^([0-9]{1,6}(ms|s|m))+$') && duration(self) > duration('0s') && duration(self) <= duration('2m')",
         "message": "write a duration from 1ms to 2m, such as 10s"},
    ])
}

pub(super) fn default_timeout() -> Span {
    Span::seconds(10)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Retry {
    /// How many attempts a delivery gets, the first included, before it ends `failed`.
    #[schemars(range(min = 1, max = 10_000))]
    pub max_attempts: i32,

    /// The wait after the first failed attempt. Every wait is varied by up to 20%.
    pub initial_delay: Span,

    /// The longest wait that `Exponential` grows to.
    pub max_delay: Span,

    /// `Exponential` doubles the wait after each attempt. `Fixed` always waits `initialDelay`.
    pub backoff: Backoff,

    /// The only HTTP statuses to retry; any other fails the delivery at once. Network errors are always retried.
    /// Leave it out to retry every status.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300), inner(range(min = 300, max = 599)), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "list at least one status, or leave onStatus out to retry every status"},
    ]))]
    pub on_status: Option<Vec<i32>>,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            max_attempts: 20,
            initial_delay: Span::seconds(1),
            max_delay: Span::seconds(6 * 3600),
            backoff: Backoff::Exponential,
            on_status: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Backoff {
    Exponential,
    Fixed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Dampen {
    /// Globs for the types to quiet. Leave it out for every type.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Globs>,

    /// How long after a delivered event others with its type and subject are dropped, such as `1h`.
    pub window: Span,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Hold,
    Drain,
    Purge,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The name of a Secret in the resource's own namespace.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,

    /// The key in that Secret. A newline at the end of its value is ignored.
    #[schemars(length(min = 1, max = 253), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

impl SecretRef {
    pub fn new(name: &str, key: &str) -> Self {
        Self { name: name.to_owned(), key: key.to_owned() }
    }

    /// What stands for the value where no Secret is read, as in a preview.
    pub fn placeholder(&self) -> String {
        format!("<secret:{}/{}>", self.name, self.key)
    }
}

impl std::fmt::Display for SecretRef {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "key {:?} of the Secret {:?}", self.key, self.name)
    }
}
