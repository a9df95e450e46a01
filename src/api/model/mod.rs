//! Defines the bodies and query strings of the API, which the command line uses too. The doc comments of these types go
//! into the OpenAPI document.

mod actions;
mod customers;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

pub use self::{actions::*, customers::*};
pub use crate::records::{AttemptRecord, Counts, Delivery, DeliveryStatus, Order, Sort};

/// The header by which a publisher asks that a repeated id be refused if its data differs.
pub const COMPARE_DATA: &str = "outboxd-compare-data";
/// The path segment that stands in for a kind. It finds a subscription of any kind, if only one kind has that name.
pub const ANY_KIND: &str = "subscriptions";

/// An error, as RFC 9457 has it.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProblemDetails {
    pub title: String,
    pub status: u16,
    /// The cause, and what to do.
    pub detail: String,
    /// With a 409 from publishing: the places in the batch, from 0, of the events whose ids are taken.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conflicts: Vec<usize>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PublishQuery {
    /// Makes the whole body the data of one event of this type.
    #[serde(rename = "type")]
    pub type_: Option<String>,
    /// With `type`.
    pub subject: Option<String>,
    /// With `type`, by default `/<namespace>`. With another product's envelope, in place of its own.
    pub source: Option<String>,
    /// With `type`. By default the header `Idempotency-Key`, or else a UUID.
    pub id: Option<String>,
    /// With `type`.
    pub partitionkey: Option<String>,
    /// Nothing of this request is sent before this time.
    #[param(format = DateTime)]
    pub deliver_after: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Published {
    pub ids: Vec<String>,
    /// Data that was taken though it does not fit its EventType, and records of a bucket notification that were skipped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// True if the request had `Outboxd-Compare-Data: true`. A release that does not know that header leaves this out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub compared_data: bool,
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StreamQuery {
    /// Globs, joined by commas. outboxd's own events match only one that starts with `outboxd.`.
    pub types: Option<String>,
    /// A glob.
    pub source: Option<String>,
    /// A glob.
    pub subject: Option<String>,
    /// Start after this `seq`; 0 is the oldest retained event. `Last-Event-ID` takes precedence. By default, start now.
    pub since_seq: Option<i64>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventsQuery {
    /// Globs, joined by commas.
    pub types: Option<String>,
    /// A glob.
    pub source: Option<String>,
    /// A glob.
    pub subject: Option<String>,
    /// The `next_before_seq` of the page before.
    pub before_seq: Option<i64>,
    /// 50 by default, and at most 500.
    pub limit: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct JournalRow {
    pub seq: i64,
    /// A CloudEvent in the JSON format.
    #[schema(value_type = Object)]
    pub event: Box<RawValue>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    /// Newest first.
    pub rows: Vec<JournalRow>,
    /// Null at the end. A page can be short, or empty, and still have more after it.
    pub next_before_seq: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EventTypes {
    pub rows: Vec<EventTypeRow>,
}

/// All but the first two fields are those of the type's EventType, and null if it has none.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct EventTypeRow {
    #[serde(rename = "type")]
    pub type_: String,
    /// To within a minute. Null if no such event is retained.
    pub last_seen_at: Option<Timestamp>,
    pub name: Option<String>,
    /// A string or a number.
    pub version: Option<serde_json::Value>,
    pub description: Option<String>,
    pub schema: Option<serde_json::Value>,
    pub example: Option<serde_json::Value>,
    pub on_invalid: Option<crate::resources::OnInvalid>,
    pub last_mismatch: Option<String>,
    pub last_mismatch_at: Option<Timestamp>,
    /// Why the EventType is not Ready. The other fields then describe an earlier spec, if one is in force.
    pub not_ready: Option<String>,
}

#[derive(Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeliveriesQuery {
    /// `<kind>/<name>`, or a name that is unique
    #[arg(long, short)]
    pub subscription: Option<String>,
    /// Only those to the endpoints of this customer of a portal
    #[arg(long)]
    pub customer: Option<String>,
    /// Only those in this status
    #[arg(long)]
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
    /// Only those of this event
    #[arg(long)]
    pub event_id: Option<String>,
    /// Only those that had this `webhook-id`, such as `msg_da971c468b0e616f78d23b45faa5c833`
    #[arg(long)]
    pub webhook_id: Option<String>,
    /// The event's type, in which `*` stands for any text
    #[serde(rename = "type")]
    #[arg(long = "type", value_name = "TYPE")]
    pub type_: Option<String>,
    /// The event's source, likewise
    #[arg(long)]
    pub source: Option<String>,
    /// The event's subject, likewise
    #[arg(long)]
    pub subject: Option<String>,
    /// Events that occurred from then on: an RFC 3339 time, or an age such as `2h`
    #[arg(long)]
    pub since: Option<String>,
    /// Events that occurred before then
    #[arg(long)]
    pub until: Option<String>,
    /// By default `id`
    #[arg(long)]
    #[param(inline)]
    pub sort: Option<Sort>,
    /// By default `desc`
    #[arg(long)]
    #[param(inline)]
    pub order: Option<Order>,
    /// 50 by default, and at most 500
    #[arg(long)]
    pub limit: Option<i64>,
    /// How many rows to skip
    #[arg(long)]
    pub offset: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeliveryPage {
    pub rows: Vec<Delivery>,
    /// Of the rows that match every filter but `status`.
    pub counts: Counts,
    /// Of the rows that match every filter.
    pub total: i64,
    pub limit: i64,
    pub offset: i64,
    pub sort: Sort,
    pub order: Order,
    pub status: Option<DeliveryStatus>,
    /// Some subscription in scope is not suspended.
    pub delivery_enabled: bool,
    /// That, and a dispatcher is sending for it.
    pub delivery_active: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeliveryDetail {
    #[serde(flatten)]
    pub delivery: Delivery,
    /// What keeps a pending delivery from being sent.
    pub waiting_for: Option<String>,
    /// Oldest first; the last 1,000.
    pub history: Vec<AttemptRecord>,
}

// The event is outside the flattened part, because serde would parse its data there, and refuse some valid JSON.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeliveryWithEvent {
    #[serde(flatten)]
    pub detail: DeliveryDetail,
    /// A CloudEvent in the JSON format.
    #[schema(value_type = Option<Object>)]
    pub event: Option<Box<RawValue>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PreviewBody {
    /// A WebhookSubscription, SlackRoute or WebhookPortal as an object. Or YAML in a string, which may hold several, and EventTypes too.
    #[schema(value_type = Object)]
    pub manifest: Box<RawValue>,
    /// A CloudEvent in the JSON format, of which only `type` is required. `outboxnamespace` says where it is published.
    #[schema(value_type = Option<Object>)]
    pub event: Option<Box<RawValue>>,
    /// In place of `event`, a stored one. That needs `list events` too.
    pub stored_event: Option<EventReference>,
}

#[derive(Serialize, Deserialize, ToSchema, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventReference {
    /// The event's id, or the `webhook-id` of one of its deliveries.
    pub id: String,
    /// The event's source, in case several sources have used the id.
    pub source: Option<String>,
}

/// The condition `Degraded`, while it is True.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Degraded {
    pub reason: String,
    /// What is wrong.
    pub cause: String,
    /// What is wrong, and what to do.
    pub message: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SubscriptionRow {
    pub namespace: String,
    /// `<kind>/<name>`.
    pub subscription: String,
    /// As in the resource's status, or `Held` for the backlog of one that is deleted.
    pub state: String,
    /// Why it is in that state.
    pub cause: String,
    /// The cause, and what to do with kubectl.
    pub message: String,
    /// Why the resource is not Ready. An earlier spec may still be in force.
    pub not_ready: Option<String>,
    pub degraded: Option<Degraded>,
    /// Whether it is not Ready, does not deliver or is degraded. `outboxd status` then exits with 3.
    #[serde(default)]
    pub needs_attention: bool,
    /// Why nothing that is queued now would be sent yet.
    pub not_sending: Option<String>,
    /// The resource is deleted. Its backlog is held, or is still being sent.
    #[serde(default)]
    pub deleted: bool,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub oldest_pending_at: Option<Timestamp>,
    /// Only for a WebhookPortal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub portal: Option<PortalCounts>,
    pub last_delivery_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
pub struct SubscriptionDetail {
    #[serde(flatten)]
    pub row: SubscriptionRow,
    /// `spec.suspend` is true, which only an edit can change.
    pub suspended_by_spec: bool,
    pub last_filter_error: Option<String>,
    /// Null if the resource is deleted or cannot be read, or the caller may not `get` it.
    pub declared: Option<Declared>,
}

/// A URL with more than a host, and every header's value, is replaced by a reference to the Secret `HIDDEN`.
#[derive(Serialize, ToSchema)]
pub struct Declared {
    /// The manifest.
    pub yaml: String,
    #[schema(value_type = Object)]
    pub spec: serde_json::Value,
    /// This and the next two are as in the resource's status.
    pub endpoint: Option<String>,
    pub channels: Option<String>,
    pub hint: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ActivityQuery {
    /// Joined by commas: `WebhookSubscription/billing`, or on the route without a namespace `shop/WebhookSubscription/billing`.
    pub subscriptions: String,
}

#[derive(Serialize, ToSchema)]
pub struct Activity {
    /// Of the first minute. The last is the present one.
    pub start: Timestamp,
    pub rows: Vec<ActivityRow>,
}

/// Each list has a number for each of the 60 minutes.
#[derive(Serialize, ToSchema)]
pub struct ActivityRow {
    pub namespace: String,
    /// `<kind>/<name>`.
    pub subscription: String,
    /// Attempts that delivered.
    pub succeeded: Vec<i64>,
    /// Attempts that did not.
    pub failed: Vec<i64>,
    /// How long all of them took together.
    pub total_ms: Vec<i64>,
    pub slowest_ms: Vec<i64>,
}

#[derive(Serialize, ToSchema)]
pub struct Access {
    pub user: String,
    /// Such as `list deliveries`.
    pub rights: Vec<String>,
    /// Without a namespace: those in use in which the caller may `list deliveries`. Unless it may in all, only the first 500
    /// are looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespaces: Option<Vec<String>>,
}

/// A WebhookSource.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SourceRow {
    pub namespace: String,
    pub name: String,
    pub provider: String,
    /// Where on the public listener to POST.
    pub path: String,
    /// Null unless the dispatchers have `--public-url`.
    pub url: Option<String>,
    /// The reason of the resource's `Accepting` condition.
    pub state: String,
    /// Why it is in that state, and what to do.
    pub message: String,
    /// Whether the sender's requests are refused or cannot arrive. `outboxd status` then exits with 3.
    pub needs_attention: bool,
    pub accepted: i64,
    pub refused: i64,
    pub last_accepted_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Overview {
    pub rows: Vec<SubscriptionRow>,
    #[serde(default)]
    pub sources: Vec<SourceRow>,
    /// How many are alive.
    pub dispatchers: usize,
    /// Events in scope that are committed and not yet routed.
    pub unrouted: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    /// More than one if several sources have used the id.
    pub events: Vec<ExplainedEvent>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExplainedEvent {
    /// A CloudEvent in the JSON format.
    #[schema(value_type = Object)]
    pub event: Box<RawValue>,
    pub published_at: Timestamp,
    pub subscriptions: Vec<Fate>,
}

/// What became of an event at one subscription.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Fate {
    /// The subscription's namespace. Another namespace's deliveries are listed for a caller who may list them there.
    #[serde(default)]
    pub namespace: String,
    /// `<kind>/<name>`.
    pub subscription: String,
    pub delivery: Option<Delivery>,
    /// For a WebhookPortal: the customer that the event names, and the id of the endpoint that this fate is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub customer: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// When it was delivered, what it waits for, why it failed, or what turned it away.
    pub explanation: String,
    /// Each entry of its `matches`, or of its routes, that cannot be evaluated for the event.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<String>,
}
