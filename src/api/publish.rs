//! `POST …/events`

use axum::{Json, extract::State, http::StatusCode};

use super::{
    Shared,
    access::{Allowed, CreateEvents},
    extract::{Body, Params},
    model::{PublishQuery, Published},
    problem::{Problem, Result},
};
use crate::event::inbound::{self, Plain};

/// Publish events
///
/// Takes a CloudEvent in structured or binary mode, a batch, or any body with `?type=`. It answers after the commit, and
/// a batch is all or nothing. A repeat of a source and id does nothing. Needs `create events`.
#[utoipa::path(
    post,
    path = "/v1/namespaces/{namespace}/events",
    params(PublishQuery, ("Idempotency-Key" = Option<String>, Header, description = "With `type`, the event's id")),
    request_body(content((Object = "application/cloudevents+json"), (Vec<Object> = "application/cloudevents-batch+json"), (Object = "application/json"))),
    responses((status = 202, description = "Committed", body = Published))
)]
pub async fn publish(
    State(api): Shared,
    allowed: Allowed<CreateEvents>,
    Params(query): Params<PublishQuery>,
    body: Body,
) -> Result<(StatusCode, Json<Published>)> {
    let PublishQuery { type_, subject, source, id, partitionkey, deliver_after } = query;
    if type_.is_none() && [&subject, &source, &id, &partitionkey].iter().any(|given| given.is_some()) {
        return Err(Problem::bad_request(
            "subject, source, id and partitionkey in the URL go with ?type=; a CloudEvent has its own",
        ));
    }
    let deliver_after = deliver_after.map(|text| inbound::parse_time("deliver_after", &text)).transpose()?;
    let Body { headers, bytes, room: _room } = body;
    let mut events = inbound::read(
        allowed.namespace(),
        &headers,
        Plain { type_, subject, source, id, partition_key: partitionkey },
        bytes,
    )?;
    events.iter_mut().for_each(|event| event.deliver_after = deliver_after);
    let ids = events.iter().map(|event| event.id.clone()).collect();
    api.committer.publish(events).await?;
    Ok((StatusCode::ACCEPTED, Json(Published { ids })))
}
