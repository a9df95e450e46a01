//! The requests and answers of the routes that change something.
//!
//! A dry run of an action on many rows answers with a `bound`. Passed to the action, it limits that to what the dry run
//! counted, however much has happened in between.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::records::DeliveryStatus;

pub const MAX_REQUEUE_IDS: usize = 500;
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";

/// Unset flags are left out of a request, so that an earlier release, which does not know them, accepts it.
fn is_false(flag: &bool) -> bool {
    !flag
}

/// Give either `ids` or `subscription`.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RequeueRequest {
    /// At most 500.
    pub ids: Option<Vec<i64>>,
    /// `<kind>/<name>`, or a name that is unique.
    pub subscription: Option<String>,
    /// Only count them.
    #[serde(default, skip_serializing_if = "is_false")]
    pub dry_run: bool,
    /// The `bound` of a dry run. Deliveries that have failed since then stay failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Requeued {
    pub requeued: i64,
    /// Only in the answer to a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound: Option<Timestamp>,
    /// Why they will not be sent yet, if that is so.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Cancelled {
    pub cancelled: i64,
    /// Says so if a request was open, which may still arrive.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ResendRequest {
    /// Give it a new `webhook-id`, for a receiver that drops duplicates.
    #[serde(default)]
    pub new_ids: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Resent {
    /// The pending delivery. A failed one keeps its id, and a delivered one gets a successor.
    pub delivery_id: i64,
    /// Why it will not be sent yet, if that is so.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ResumeQuery {
    /// Only count what would be sent.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Resumed {
    /// Whether outboxd had suspended it.
    pub resumed: bool,
    /// `spec.suspend` is true, which only an edit can change.
    pub suspended_by_spec: bool,
    /// In a dry run: the pending deliveries that become due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<i64>,
    /// In a dry run: those that go on waiting for their `deliver_after`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheduled: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct ReplayRequest {
    /// Events that were published from then on: an RFC 3339 time, or an age such as `2h`
    #[arg(long)]
    pub since: String,
    /// And before then. By default, now
    #[arg(long)]
    pub until: Option<String>,
    /// Only types that match one of these globs, joined by commas
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "joined")]
    #[arg(long, short, alias = "type", value_name = "GLOBS")]
    pub types: Option<String>,
    /// Only sources that match this glob
    #[serde(skip_serializing_if = "Option::is_none")]
    #[arg(long, value_name = "GLOB")]
    pub source: Option<String>,
    /// Only subjects that match this glob
    #[serde(skip_serializing_if = "Option::is_none")]
    #[arg(long, value_name = "GLOB")]
    pub subject: Option<String>,
    /// Give each a new `webhook-id`, for a receiver that drops duplicates
    #[serde(default, skip_serializing_if = "is_false")]
    #[arg(long)]
    pub new_ids: bool,
    /// Send them in the subscription's `orderBy`, or one at a time if it has none
    #[serde(default, skip_serializing_if = "is_false")]
    #[arg(long)]
    pub keep_order: bool,
    /// Only count them
    #[serde(default)]
    #[arg(long)]
    pub dry_run: bool,
    /// The bound of a dry run. Ages are counted back from it, and the replay can be repeated without queueing anything twice
    #[serde(skip_serializing_if = "Option::is_none")]
    #[arg(long)]
    pub bound: Option<Timestamp>,
}

/// Also accepts the globs as a JSON array.
fn joined<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "globs, as an array or joined by commas")]
    enum Globs {
        Joined(String),
        Listed(Vec<String>),
    }
    Ok(Option::deserialize(deserializer)?.map(|globs| match globs {
        Globs::Joined(text) => text,
        Globs::Listed(globs) => globs.join(","),
    }))
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Replayed {
    /// Deliveries, of which an event can make one for each Slack channel.
    pub replayed: usize,
    /// Those that were left out because they are pending, or have been since the bound.
    pub skipped: usize,
    /// The start of the range, by the database's clock.
    pub since: Timestamp,
    /// The end of the range.
    pub until: Timestamp,
    pub bound: Timestamp,
    /// Says so if some were skipped, if the range reaches past retention, or if nothing will be sent yet.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TestQueued {
    pub event_id: String,
    pub delivery_ids: Vec<i64>,
}

#[derive(Clone, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PurgeQuery {
    /// `pending`, `failed` or `delivered`. By default the first two.
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
    /// Only count them.
    #[serde(default, skip_serializing_if = "is_false")]
    pub dry_run: bool,
    /// The `bound` of a dry run. Deliveries that have been queued since then are kept.
    pub bound: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Purged {
    pub purged: i64,
    /// Only in the answer to a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound: Option<Timestamp>,
}

#[derive(Clone, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EraseQuery {
    /// Only the events with exactly this subject
    #[arg(long)]
    pub subject: Option<String>,
    /// Only those with exactly this source
    #[arg(long)]
    pub source: Option<String>,
    /// Only those with this id
    #[arg(long)]
    pub id: Option<String>,
    /// Only those whose extension `customer` has this value
    #[arg(long)]
    pub customer: Option<String>,
    /// Only count them
    #[serde(default)]
    #[arg(long)]
    pub dry_run: bool,
    /// The bound of a dry run. Events that have been published since then are kept
    #[arg(long)]
    pub bound: Option<Timestamp>,
}

impl EraseQuery {
    /// The attributes that select the events, each with its name.
    pub fn attributes(&self) -> [(&'static str, Option<&String>); 4] {
        let Self { subject, source, id, customer, .. } = self;
        [("subject", subject), ("source", source), ("id", id), ("customer", customer)]
            .map(|(name, it)| (name, it.as_ref()))
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Erased {
    /// Events.
    pub erased: usize,
    /// Their deliveries, in every namespace.
    pub deliveries: i64,
    /// Of those, the pending and failed ones, which will now never be sent.
    pub undelivered: i64,
    /// The `outboxd.delivery.failed` events that quote one of the events, and are erased too.
    pub notices: usize,
    pub bound: Timestamp,
}
