//! The user-facing records of deliveries and attempts, which the store reads, the API serves and the CLI prints.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum DeliveryStatus {
    Pending,
    InProgress,
    Delivered,
    Failed,
}

impl DeliveryStatus {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::InProgress => "in_progress",
            Self::Delivered => "delivered",
            Self::Failed => "failed",
        }
    }
}

/// One event on its way to one subscription, or to one Slack channel.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Delivery {
    pub id: i64,
    /// The subscription's namespace.
    pub namespace: String,
    /// `<kind>/<name>`.
    pub subscription: String,
    pub channel: Option<String>,
    /// For a WebhookPortal's delivery: the customer, and the id of its endpoint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub customer: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    pub status: DeliveryStatus,
    pub attempts: i32,
    pub event_id: Option<String>,
    /// The `webhook-id` header of its requests, or of the last one if that was a batch. A Slack message has none.
    pub webhook_id: Option<String>,
    /// Whether its last request had other events too.
    #[serde(default)]
    pub batched: bool,
    /// Whether it was replayed or resent.
    #[serde(default)]
    pub redelivery: bool,
    #[serde(rename = "type")]
    pub type_: Option<String>,
    pub source: Option<String>,
    pub subject: Option<String>,
    pub occurred_at: Option<Timestamp>,
    pub created_at: Timestamp,
    /// The earliest that a pending delivery may be sent.
    pub next_attempt_at: Option<Timestamp>,
    pub delivered_at: Option<Timestamp>,
    /// The last attempt's HTTP status.
    pub status_code: Option<i16>,
    /// The last attempt's error, unless it succeeded.
    pub last_error: Option<String>,
    #[serde(skip_serializing, default)]
    #[schema(ignore)]
    pub subscription_id: i64,
    /// The id of the subscription's row or, if that is an endpoint, of its portal's.
    #[serde(skip_serializing, default)]
    #[schema(ignore)]
    pub resource_id: i64,
    /// The event's primary key in the database. `event_id` is the id that its publisher gave it.
    #[serde(skip_serializing, default)]
    #[schema(ignore)]
    pub event_number: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AttemptRecord {
    pub started_at: Timestamp,
    pub duration_ms: i32,
    pub status_code: Option<i16>,
    /// Null for the attempt that succeeded.
    pub error: Option<String>,
    /// The first 1 KiB of the reply, with secrets masked.
    pub reply: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Sort {
    #[default]
    Id,
    OccurredAt,
    CreatedAt,
    NextAttemptAt,
    DeliveredAt,
    Attempts,
    Status,
    #[serde(alias = "kind")]
    #[value(alias = "kind")]
    Type,
    Source,
    #[serde(alias = "key")]
    #[value(alias = "key")]
    Subject,
    // The field `bucket` of the event's data, by which DeltaGlider's users sort.
    Bucket,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    Asc,
    #[default]
    Desc,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    pub pending: i64,
    pub in_progress: i64,
    pub delivered: i64,
    pub failed: i64,
}

impl Counts {
    pub fn of(self, status: Option<DeliveryStatus>) -> i64 {
        match status {
            None => self.pending + self.in_progress + self.delivered + self.failed,
            Some(DeliveryStatus::Pending) => self.pending,
            Some(DeliveryStatus::InProgress) => self.in_progress,
            Some(DeliveryStatus::Delivered) => self.delivered,
            Some(DeliveryStatus::Failed) => self.failed,
        }
    }
}
