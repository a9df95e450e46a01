//! The bodies and query strings of the customers' API. Their doc comments go into its OpenAPI document, so they are written for
//! someone who knows nothing of outboxd.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};
use utoipa::{IntoParams, ToSchema};

use crate::{
    api::model::{AttemptRecord, Counts, DeliveryStatus},
    portal::draft::Changes,
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    /// Where to POST. It must be a public address.
    pub url: String,
    /// Each is an event type, a prefix such as `order.*`, or `*` for all.
    pub events: Vec<String>,
    /// Only the events whose data has one of these as its `collection`, and those whose data has none.
    pub collections: Option<Vec<String>>,
    /// What requests are signed with. Leave it out to have one made.
    pub secret: Option<String>,
    /// False pauses it. Events are then collected, and sent when it is active again.
    pub active: Option<bool>,
    pub description: Option<String>,
    /// Up to 16 more request headers. Their values are never shown again.
    pub headers: Option<BTreeMap<String, String>>,
}

/// A field that is left out, or null, stays as it is. The fields are as for a new webhook.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookChanges {
    pub url: Option<String>,
    pub events: Option<Vec<String>>,
    pub collections: Option<Vec<String>>,
    pub secret: Option<String>,
    pub active: Option<bool>,
    pub description: Option<String>,
    /// Replaces all headers.
    pub headers: Option<BTreeMap<String, String>>,
}

impl From<NewWebhook> for Changes {
    fn from(NewWebhook { url, events, collections, secret, active, description, headers }: NewWebhook) -> Self {
        Self {
            url: Some(url),
            events: Some(events),
            collections,
            secret,
            active,
            description,
            headers,
            ..Self::default()
        }
    }
}

impl From<WebhookChanges> for Changes {
    fn from(WebhookChanges { url, events, collections, secret, active, description, headers }: WebhookChanges) -> Self {
        Self { url, events, collections, secret, active, description, headers, ..Self::default() }
    }
}

/// `Idle`: nothing was sent yet. `Healthy`: deliveries succeed. `Retrying`: one waits for another attempt. `Failing`: the last one
/// was given up. `CircuitOpen`: the endpoint is down, and is tried with one delivery at a time. `Paused`: you have paused it.
/// `Suspended`: it answered 410 or kept failing, and has to be resumed. `Blocked`: nothing can be sent, as `message` says.
#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
pub enum WebhookState {
    Idle,
    Healthy,
    Retrying,
    Failing,
    CircuitOpen,
    Paused,
    Suspended,
    Blocked,
}

#[derive(Serialize, ToSchema)]
pub struct Webhook {
    pub id: String,
    pub url: String,
    pub events: Vec<String>,
    pub collections: Vec<String>,
    /// If set, it gets only the events with this source.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Left out in a list, for a read-only token, and if its requests are not signed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// False while it is `Paused` or `Suspended`.
    pub active: bool,
    pub description: String,
    pub header_names: Vec<String>,
    pub state: WebhookState,
    /// What is wrong, if anything is.
    pub message: Option<String>,
    /// How many deliveries have ever succeeded.
    pub delivered: i64,
    pub pending: i64,
    /// How many were given up, and can be requeued.
    pub failed: i64,
    pub last_delivery_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub created_by: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Webhooks {
    /// Oldest first.
    pub webhooks: Vec<Webhook>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeliveriesQuery {
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
    /// 50 by default, and at most 500.
    pub limit: Option<i64>,
    /// How many deliveries to skip, at most 100,000.
    pub offset: Option<u32>,
}

/// One event on its way to one webhook.
#[derive(Serialize, ToSchema)]
pub struct Delivery {
    pub id: i64,
    pub status: DeliveryStatus,
    pub attempts: i32,
    #[serde(rename = "type")]
    pub type_: Option<String>,
    pub subject: Option<String>,
    pub event_id: Option<String>,
    /// The `webhook-id` header of its requests.
    pub webhook_id: Option<String>,
    /// Whether it was replayed or resent.
    pub redelivery: bool,
    pub created_at: Timestamp,
    /// The earliest that a pending delivery may be sent.
    pub next_attempt_at: Option<Timestamp>,
    pub delivered_at: Option<Timestamp>,
    /// The last attempt's HTTP status.
    pub status_code: Option<i16>,
    /// The last attempt's error, unless it succeeded.
    pub last_error: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Deliveries {
    /// Newest first.
    pub deliveries: Vec<Delivery>,
    /// Of all statuses.
    pub counts: Counts,
    /// Of the status that was asked for.
    pub total: i64,
    pub limit: i64,
    pub offset: i64,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryWithEvent {
    #[serde(flatten)]
    pub delivery: Delivery,
    /// Its attempts, oldest first.
    pub history: Vec<AttemptRecord>,
    /// A CloudEvent in the JSON format. Null if it has been removed, or is invalid and so is not sent.
    #[schema(value_type = Option<Object>)]
    pub event: Option<Box<RawValue>>,
}

#[derive(Serialize, ToSchema)]
pub struct TestQueued {
    pub event_id: String,
    pub delivery_id: i64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplayRequest {
    /// Events from then on: an RFC 3339 time, or an age such as `2h`.
    pub since: String,
    /// And before then. By default, now.
    pub until: Option<String>,
    /// Only these, of the types that the webhook asks for.
    #[serde(alias = "types")]
    pub events: Option<Vec<String>>,
    /// Give each a new `webhook-id`, for a receiver that drops duplicates.
    #[serde(default)]
    pub new_ids: bool,
    /// Only count them.
    #[serde(default)]
    pub dry_run: bool,
    /// The `bound` of a dry run, to send just what that counted.
    pub bound: Option<Timestamp>,
}

// The team's `Replayed` has the same fields. Its schema cannot serve here, because its descriptions speak of Slack
// channels and the database, and it makes every field optional.
#[derive(Serialize, ToSchema)]
pub struct Replayed {
    pub replayed: usize,
    /// Those that were left out because they are pending.
    pub skipped: usize,
    pub since: Timestamp,
    pub until: Timestamp,
    pub bound: Timestamp,
    pub warnings: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StreamQuery {
    /// Event types or prefixes such as `order.*`, joined by commas.
    #[serde(alias = "events")]
    pub types: Option<String>,
    /// Only the events with exactly this source.
    pub source: Option<String>,
    /// Short for the source `/repos/<repo>`.
    pub repo: Option<String>,
    /// Start after this id; 0 is the oldest event that is kept. `Last-Event-ID` takes precedence. By default, start now.
    pub since_seq: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub struct EventTypes {
    pub event_types: Vec<EventType>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct EventType {
    #[serde(rename = "type")]
    pub type_: String,
    /// A string or a number.
    pub version: Option<Value>,
    pub description: Option<String>,
    /// The JSON Schema of its data.
    pub schema: Option<Value>,
    /// An example of its data.
    pub example: Option<Value>,
}

/// All but `openapi` are there only for a request with a token.
#[derive(Serialize, ToSchema)]
pub struct Discovery {
    /// The path of this document.
    pub openapi: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub customer: Option<String>,
    /// The event types, and patterns for any others, that can be asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub events: Option<Vec<String>>,
    /// The shape of a request's body, such as `CloudEvents`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signing: Option<Signing>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Allowances>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<TokenFacts>,
}

/// How to check a request. Every signature is an HMAC-SHA256.
#[derive(Default, Serialize, ToSchema)]
pub struct Signing {
    /// `StandardWebhooks`, whose key is the secret decoded from base64; `None`; or another name, whose key is the secret's own bytes.
    pub scheme: String,
    /// The header that has the signature.
    pub header: Option<String>,
    /// The text before the signature.
    pub prefix: String,
    /// What stands between the signatures, if the header can have several.
    pub separator: Option<&'static str>,
    /// `hex` or `base64`.
    pub encoding: &'static str,
    /// What is signed: `body`, `timestamp.body` or `id.timestamp.body`.
    pub content: &'static str,
    /// The header with the time of the request, in Unix seconds.
    pub timestamp_header: Option<String>,
    /// How long the old secret goes on signing, beside the new, after a rotation. Null if it stops at once.
    pub rotation_grace: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Allowances {
    pub max_endpoints: i32,
    /// Whether a URL may be http://.
    pub allow_http: bool,
    /// How long a request may take.
    pub timeout: String,
    pub max_attempts: i32,
    /// How long events are kept for a replay.
    pub retention: String,
}

#[derive(Serialize, ToSchema)]
pub struct TokenFacts {
    pub read_only: bool,
    pub user: Option<String>,
    pub expires_at: Option<Timestamp>,
}
