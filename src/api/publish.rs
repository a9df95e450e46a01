//! Handles `POST …/events`, which checks events and publishes them.

use axum::{Json, extract::State, http::StatusCode};
use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

use super::{
    Shared,
    auth::access::{Allowed, CreateEvents},
    committer::Batch,
    extract::{Body, LenientParams},
    model::{COMPARE_DATA, PublishQuery, Published},
    problem::{Problem, Result},
    shares::MAX_INLINE_BODY,
};
use crate::{
    ingest::cloudevents::{self, Inbound, Plain},
    schema::registry::{Consequence, Stage},
};

/// The metric that counts, for each namespace, the records of bucket notifications that were skipped as invalid.
#[derive(Clone, Default)]
pub struct SkippedRecords(Family<[(&'static str, String); 1], Counter>);

impl SkippedRecords {
    pub fn register(registry: &mut Registry) -> Self {
        let help = "Records of bucket notifications that could never be accepted";
        let skipped = Self::default();
        registry.register("outboxd_skipped_records", help, skipped.0.clone());
        skipped
    }

    /// Counts the skipped records of one request, and logs why the first was skipped.
    pub(super) fn count(&self, namespace: &str, reasons: &[String]) {
        if let Some(first) = reasons.first() {
            tracing::warn!(namespace, skipped = reasons.len(), "of a bucket notification, {first}");
            self.0.get_or_create(&[("namespace", namespace.to_owned())]).inc_by(reasons.len() as u64);
        }
    }
}

/// Publish events
///
/// Takes a CloudEvent in structured or binary mode, a batch, any body with `?type=`, or the webhook of DeltaGlider, Zero,
/// S3 or MinIO. It answers after the commit, and a batch is all or nothing. A repeat of a source and id does nothing. Data
/// that its EventType rejects is a 422. Needs `create events`.
#[utoipa::path(
    post,
    path = "/v1/namespaces/{namespace}/events",
    params(
        PublishQuery,
        ("Idempotency-Key" = Option<String>, Header, description = "With `type`, the event's id"),
        ("Outboxd-Compare-Data" = Option<bool>, Header, description = "Makes a repeated id a 409 if its data differs too"),
    ),
    request_body(content((Object = "application/cloudevents+json"), (Vec<Object> = "application/cloudevents-batch+json"), (Object = "application/json"))),
    responses((status = 202, description = "Committed", body = Published))
)]
pub async fn publish(
    State(api): Shared,
    allowed: Allowed<CreateEvents>,
    LenientParams(query): LenientParams<PublishQuery>,
    body: Body,
) -> Result<(StatusCode, Json<Published>)> {
    let PublishQuery { type_, subject, source, id, partitionkey, deliver_after } = query;
    let deliver_after = deliver_after.map(|text| cloudevents::parse_time("deliver_after", &text)).transpose()?;
    let Body { headers, bytes, permits } = body;
    let compares_data = headers.get(COMPARE_DATA).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true"));
    let (plain, is_large) =
        (Plain { type_, subject, source, id, partition_key: partitionkey }, bytes.len() > MAX_INLINE_BODY);
    let namespace = allowed.tenant.namespace.clone();
    let read = move || crate::ingest::request::read(&namespace, &headers, plain, bytes);
    let Inbound { mut events, skipped, cannot_be_refused } =
        if is_large { api.shares.compute(&allowed.tenant, read).await } else { read() }?;
    api.skipped_records.count(allowed.namespace(), &skipped);
    let mut warnings = skipped;
    for (index, objection) in api.schemas.check(&events, Stage::Publishing).await? {
        let message =
            if events.len() > 1 { cloudevents::in_batch(index, &objection.message) } else { objection.message };
        match objection.consequence {
            Consequence::Wait => return Err(Problem::unavailable(message)),
            Consequence::Reject if !cannot_be_refused => {
                return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, message));
            }
            Consequence::Reject | Consequence::Warn => warnings.push(message),
        }
    }
    events.iter_mut().for_each(|event| event.deliver_after = deliver_after);
    let ids = events.iter().map(|event| event.id.clone()).collect();
    api.committer
        .publish(&allowed.tenant, Batch { events, compares_data, cannot_be_refused, _memory: permits })
        .await?;
    Ok((StatusCode::ACCEPTED, Json(Published { ids, warnings, compared_data: compares_data })))
}
