//! Handles the requests that have something sent to an endpoint: a test, its failed deliveries, or past events.

use axum::{Json, extract::State, http::StatusCode};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    model::{ReplayRequest, Replayed, TestQueued},
    service::{Shared, not_ready},
    session::{EndpointPath, Input, Writer},
};
use crate::{
    api::{
        detach::run_detached,
        endpoints::no_such_endpoint,
        extract::{Segments, bound_or},
        idempotency::IdempotencyKey,
        model::{self, DeliveryStatus},
        problem::{Problem, Result},
        replayer::{OneEndpoint, Prepared, Replay, Target},
    },
    filter::{endpoint::EndpointFilter, selection::Selection},
    portal::draft::read_events,
    resources::{SOLE_LANE, Spec},
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RequeueRequest {
    /// Only count them.
    #[serde(default)]
    dry_run: bool,
    /// The `bound` of a dry run, to send just what that counted.
    bound: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
pub struct Requeued {
    requeued: i64,
    bound: Timestamp,
}

/// Send a test
///
/// An event of the type `outboxd.test` goes before any backlog, and is tried once even while the webhook is paused.
#[utoipa::path(post, path = "/v1/webhooks/{id}/test", responses((status = 202, description = "Queued", body = TestQueued)))]
pub async fn test(
    State(service): Shared,
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
) -> Result<(StatusCode, Json<TestQueued>)> {
    let row = writer.row(&id).await?;
    if writer.portal.spec.suspend {
        return Err(Problem::conflict("the sender has paused all webhooks, so no test can be sent now"));
    }
    service.limits.tests.check(&writer.customer)?;
    let (event_id, ids) = writer.database.connect().await?.send_test(row.id, &[SOLE_LANE.to_owned()]).await?;
    Ok((StatusCode::ACCEPTED, Json(TestQueued { event_id, delivery_id: *ids.first().ok_or_else(no_such_endpoint)? })))
}

/// Recover failed deliveries
///
/// Each becomes pending again, with fresh attempts and the same `webhook-id`.
#[utoipa::path(post, path = "/v1/webhooks/{id}/requeue", request_body = Option<RequeueRequest>, responses((status = 200, description = "How many", body = Requeued)))]
pub async fn requeue(
    State(service): Shared,
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
    Input(request): Input<RequeueRequest>,
) -> Result<Json<Requeued>> {
    let row = writer.row(&id).await?;
    let mut connection = writer.database.connect().await?;
    let bound = bound_or(request.bound, connection.bound(row.id).await?)?;
    if request.dry_run {
        return Ok(Json(Requeued {
            requeued: connection.count_by(row.id, &[DeliveryStatus::Failed], bound).await?,
            bound,
        }));
    }
    service.limits.replays.check(&writer.customer)?;
    run_detached(async move {
        let requeued = connection.requeue_failed(row.id, bound).await?;
        writer.log(&id, &format!("requeued failed deliveries: {requeued}"));
        Ok(Json(Requeued { requeued, bound }))
    })
    .await
}

/// Replay events
///
/// Sends the events of a time range that the webhook asks for now, whether or not it has had them. Takes `Idempotency-Key`.
#[utoipa::path(post, path = "/v1/webhooks/{id}/replay", request_body = ReplayRequest, responses((status = 200, description = "How many", body = Replayed)))]
pub async fn replay(
    State(service): Shared,
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
    key: IdempotencyKey,
    Input(ReplayRequest { since, until, events, new_ids, dry_run, bound }): Input<ReplayRequest>,
) -> Result<Json<Replayed>> {
    let row = writer.row(&id).await?;
    let events = read_events("events", events.unwrap_or_else(|| vec!["*".to_owned()])).map_err(Problem::bad_request)?;
    // A dry run reads as much as a replay does, so it counts too.
    service.limits.replays.check(&writer.customer)?;
    let (namespace, narrowing) =
        (writer.portal.identity.namespace.clone(), EndpointFilter { events, ..EndpointFilter::default() });
    let target = Target {
        resource: writer.customer.portal,
        selection: Selection::of(&Spec::Portal(writer.portal.spec.clone()), vec![namespace.clone()]),
        namespace,
        endpoint: Some(OneEndpoint { id: row.id, customer: writer.customer.id.clone(), narrowing }),
    };
    let (types, source, subject, keep_order) = (None, None, None, writer.portal.spec.order_by.is_some());
    let request = model::ReplayRequest { since, until, types, source, subject, new_ids, keep_order, dry_run, bound };
    let answer = run_detached(async move {
        let mut replay = match Replay::prepare(
            &service.shares.readers,
            writer.database.clone(),
            &writer.tenant,
            target,
            key,
            request,
        )
        .await?
        {
            Prepared::Ready(replay) => replay,
            Prepared::Answered(answer) => return Ok(answer),
        };
        let result = replay.run().await;
        replay.describe().inspect(|what| writer.log(&id, what));
        result?;
        replay.finish(service.config.retain, None).await
    });
    // Any other error is about the portal's filter, which is the team's.
    let is_about_the_request =
        |problem: &Problem| matches!(problem.status(), StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY);
    let model::Replayed { replayed, skipped, since, until, bound, warnings } =
        answer.await.map_err(|problem| if is_about_the_request(&problem) { problem } else { not_ready() })?;
    Ok(Json(Replayed { replayed, skipped, since, until, bound, warnings }))
}
