//! Defines the WebhookSource custom resource.

use std::fmt;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Encoding, SecretRef, SignedContent, Span};

pub const WEBHOOK_SOURCE: &str = "WebhookSource";
pub const ACCEPTING: &str = "Accepting";

/// Who sends the webhooks, and how they are checked.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "outboxd.dev",
    version = "v1",
    kind = "WebhookSource",
    doc = "Takes another system's webhooks at /in/<namespace>/<name>, checks them, and publishes each as an event.",
    namespaced,
    shortname = "whsrc",
    category = "outboxd",
    status = "SourceStatus",
    validation = Rule::new(
        "has(self.spec.typePrefix) || (size(self.metadata.name) <= 127 && !(self.metadata.name + '.').startsWith('outboxd.'))"
    ).message("a name that is outboxd, starts with outboxd. or has over 127 characters cannot begin a type: set spec.typePrefix"),
    printcolumn = r#"{"name": "Provider", "type": "string", "jsonPath": ".spec.provider"}"#,
    printcolumn = r#"{"name": "Path", "type": "string", "jsonPath": ".status.path"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "State", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Accepting\")].reason"}"#,
    printcolumn = r#"{"name": "Accepted", "type": "integer", "jsonPath": ".status.accepted"}"#,
    printcolumn = r#"{"name": "Refused", "type": "integer", "jsonPath": ".status.refused"}"#,
    printcolumn = r#"{"name": "Last Accepted", "type": "date", "jsonPath": ".status.lastAcceptedTime"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name": "Last Refusal", "type": "string", "jsonPath": ".status.lastRefusal.cause", "priority": 1}"#,
    printcolumn = r#"{"name": "URL", "type": "string", "jsonPath": ".status.url", "priority": 1}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "(self.provider == 'Custom') == has(self.custom)", "message": "provider: Custom and custom go together: set both or neither"},
]))]
pub struct WebhookSourceSpec {
    /// The system that sends. It decides how a request is checked, and where its id and its type are. `GitLab`,
    /// `DeltaGlider` and `MinIO` send the secret itself as a token, and the others sign. `Custom` is described by `custom`.
    pub provider: Provider,

    /// The secret that the sender signs with, or its token. At most 4 KiB.
    pub secret_ref: SecretRef,

    /// How long after the secret changes the old one is still accepted. `0s` revokes it at once.
    #[serde(default = "default_rotation_grace")]
    pub rotation_grace: Span,

    /// The sender's scheme, for `provider: Custom`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub custom: Option<CustomSource>,

    /// Text before the sender's own type, so that its events cannot pass for the application's. It may be empty. Leave it
    /// out for the resource's name and a dot, as in `github.pull_request.opened`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = [
        {"rule": "!self.startsWith('outboxd.')", "message": "types that start with outboxd. are outboxd's own: choose another prefix"},
        {"rule": "self.matches('^[!-~]*$')", "message": "write the prefix in ASCII without spaces, such as github."},
    ]))]
    pub type_prefix: Option<String>,

    /// How far from now a request's timestamp may be, either way, if the sender gives one.
    #[serde(default = "default_tolerance")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^([0-9]+(s|m|h|d))+$') && self.matches('[1-9]')", "message": "write a duration of at least 1s, such as 5m"},
    ]))]
    pub tolerance: Span,

    /// Answers the sender with 503, and stores nothing. A sender that does not retry, such as GitHub, loses those events.
    #[serde(default)]
    pub suspend: bool,
}

fn default_rotation_grace() -> Span {
    Span::seconds(24 * 3600)
}

fn default_tolerance() -> Span {
    Span::seconds(300)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Provider {
    GitHub,
    GitLab,
    Stripe,
    Slack,
    Shopify,
    StandardWebhooks,
    DeltaGlider,
    S3Orchestrator,
    Sloppy,
    Zero,
    DocStore,
    #[serde(rename = "MinIO")]
    MinIo,
    Custom,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.header) != has(self.tokenHeader)", "message": "set exactly one of header, for a signature, and tokenHeader"},
    {"rule": "!has(self.tokenHeader) || !(has(self.encoding) || has(self.content) || has(self.timestampHeader))",
     "message": "a token is no signature: remove encoding, content and timestampHeader, or set header in place of tokenHeader"},
    {"rule": "!has(self.content) || self.content != 'TimestampDotBody' || has(self.timestampHeader)",
     "message": "content: TimestampDotBody needs timestampHeader"},
    {"rule": "!(has(self.idHeader) && has(self.idPath))", "message": "set at most one of idHeader and idPath"},
    {"rule": "!(has(self.typeHeader) && has(self.typePath))", "message": "set at most one of typeHeader and typePath"},
]))]
pub struct CustomSource {
    /// The header that carries an HMAC-SHA256 signature, keyed with the secret's own bytes. Set this or `tokenHeader`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_rules()))]
    pub header: Option<String>,

    /// The header that carries the secret itself, such as `Authorization`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_rules()))]
    pub token_header: Option<String>,

    /// Text before the signature or the token, such as `sha256=`, or `Bearer` and a space.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64), pattern(r"^[ -~]*$"))]
    pub prefix: String,

    /// How the signature is written: `Hex`, or padded `Base64`. Leave it out for `Hex`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,

    /// What is signed: the `Body`, or `TimestampDotBody`, which is Unix seconds, a dot and the body. Leave it out for `Body`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content: Option<SignedContent>,

    /// The header with the time of the request, in Unix seconds. It must be within `tolerance`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_rules()))]
    pub timestamp_header: Option<String>,

    /// The header with the event's id, by which a retry is recognised. Without this or `idPath`, it is `Idempotency-Key`,
    /// and a request that has none is always a new event.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_rules()))]
    pub id_header: Option<String>,

    /// Where the id is in a JSON body, such as `event.id`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = path_rules()))]
    pub id_path: Option<String>,

    /// The header with the event's type. Without this or `typePath`, a CloudEvent or a known envelope has its own type, and
    /// any other body has the type `received`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_rules()))]
    pub type_header: Option<String>,

    /// Where the type is in a JSON body, such as `event.type`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = path_rules()))]
    pub type_path: Option<String>,
}

fn header_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": "self.matches('^[-_.a-zA-Z0-9]+$')", "message": "write a header name of letters, digits and dashes, such as X-Signature"},
    ])
}

pub(super) fn path_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": "self.matches('^[^.$][^.]*([.][^.]+){0,7}$')", "message": "write up to 8 names joined by dots, such as event.id"},
    ])
}

/// Whether the spec is in force, and what has become of the sender's requests.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SourceStatus {
    /// The generation of the spec that the operator last looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Where on the public listener to POST.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,

    /// The URL to give to the sender, if the dispatchers have `--public-url`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,

    /// `Ready` says whether requests are checked by this spec, and if not what to fix. `Accepting` is False while the
    /// sender's requests are refused, or cannot arrive.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// How many requests were answered with 200, repeats included. The counts are a few seconds old.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accepted: Option<i64>,

    /// How many were not, strangers' included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<i64>,

    /// When a request was last accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_accepted_time: Option<Time>,

    /// The last request that was refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_refusal: Option<Refusal>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Refusal {
    /// When it happened.
    pub time: Time,

    /// `MissingSignature`, `WrongSecret`, `StaleTimestamp`, `TooLarge`, `InvalidBody`, `IdConflict`, `Suspended`,
    /// `NotReady` or `Unavailable`.
    // It is text, so that a cause which only a newer dispatcher knows can still be shown.
    pub cause: String,

    /// What was wrong, and what to do.
    pub message: String,
}

/// Why a request was refused. `docs/webhooksource.md` says what to do about each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RefusalCause {
    MissingSignature,
    WrongSecret,
    StaleTimestamp,
    TooLarge,
    InvalidBody,
    IdConflict,
    Suspended,
    NotReady,
    Unavailable,
}

/// The reason of the `Accepting` condition, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SourceState {
    Unknown,
    NotReady,
    NoListener,
    Refusing,
    Suspended,
    Healthy,
    Idle,
}

impl SourceState {
    pub fn is_accepting(self) -> bool {
        matches!(self, Self::Healthy | Self::Idle)
    }
}

/// Identifies a WebhookSource.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourceName {
    pub namespace: String,
    pub name: String,
}

impl fmt::Display for SourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{WEBHOOK_SOURCE}/{}/{}", self.namespace, self.name)
    }
}

impl SourceName {
    pub fn path(&self) -> String {
        format!("/in/{}/{}", self.namespace, self.name)
    }

    /// The URL to give to the sender. `public_url` is empty if the listener's own is not known.
    pub fn url(&self, public_url: Option<&str>) -> Option<String> {
        public_url.filter(|base| !base.is_empty()).map(|base| format!("{base}{}", self.path()))
    }

    pub fn tenant(&self) -> crate::share::Tenant {
        crate::share::Tenant::new(&self.namespace, self)
    }
}
