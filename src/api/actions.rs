//! Handles the requests that act on deliveries or on a subscription: requeue, resume, test and purge.

use axum::{Json, extract::State, http::StatusCode};

use super::{
    Shared,
    auth::access::{Allowed, DeleteDeliveries, UpdateDeliveries},
    extract::{Input, Params, Segments},
    lookup::{DeliveryPath, SubscriptionPath, find_delivery, find_subscriptions, selection_of},
    model::{DeliveryStatus, MAX_REQUEUE_IDS, PurgeQuery, Purged, RequeueRequest, Requeued, Resumed, TestQueued},
    problem::{Problem, Result},
};

/// Runs `work` in a task of its own. A handler is dropped when its client hangs up, which would leave work that commits
/// in several batches half done.
pub async fn run_detached<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(work).await.map_err(|_| Problem::unavailable("the request was not completed; try again"))?
}

/// Requeue a delivery
///
/// Turns a failed delivery into a pending one, due now, with fresh attempts. Any other is a 409. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/deliveries/{id}/requeue", responses((status = 200, description = "Requeued", body = Requeued)))]
pub async fn requeue_one(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(DeliveryPath { id }): Segments<DeliveryPath>,
) -> Result<Json<Requeued>> {
    let mut connection = allowed.database(&api).connect().await?;
    let delivery = find_delivery(&mut connection, allowed.namespace(), id).await?;
    match connection.requeue(&[delivery.subscription_id], &[id]).await? {
        0 => Err(Problem::conflict(format!(
            "delivery {id} is {}, and only a failed one can be requeued; replay sends a delivered one again",
            delivery.status.as_str()
        ))),
        requeued => Ok(Json(Requeued { requeued })),
    }
}

/// Requeue deliveries
///
/// By id, or all of a subscription. Those that are not failed are skipped. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/deliveries/requeue", request_body = RequeueRequest, responses((status = 200, description = "How many", body = Requeued)))]
pub async fn requeue_many(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Input(request): Input<RequeueRequest>,
) -> Result<Json<Requeued>> {
    let (mut connection, namespace) = (allowed.database(&api).connect().await?, Some(allowed.namespace()));
    let requeued = match (request.ids, request.subscription) {
        (Some(ids), None) if ids.len() > MAX_REQUEUE_IDS => {
            return Err(Problem::bad_request(format!("give at most {MAX_REQUEUE_IDS} ids at a time")));
        }
        (Some(ids), None) => {
            let subscriptions: Vec<i64> =
                connection.scope(namespace, None).await?.iter().map(|subscription| subscription.id).collect();
            connection.requeue(&subscriptions, &ids).await?
        }
        (None, Some(reference)) => {
            let id = find_subscriptions(&mut connection, namespace, &reference).await?[0].id;
            run_detached(async move { Ok(connection.requeue_failed(id).await?) }).await?
        }
        _ => return Err(Problem::bad_request(r#"give either "ids" or "subscription""#)),
    };
    Ok(Json(Requeued { requeued }))
}

/// Resume a subscription
///
/// Lifts a suspension by outboxd, and makes the retries due now. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/resume", responses((status = 200, description = "Resumed", body = Resumed)))]
pub async fn resume(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
) -> Result<Json<Resumed>> {
    let mut connection = allowed.database(&api).connect().await?;
    let id = path.find(&mut connection, allowed.namespace()).await?.id;
    let stats_before = connection.subscription_stats(&[id]).await?.pop().unwrap_or_default();
    connection.resume(id).await?;
    Ok(Json(Resumed { resumed: stats_before.suspension.is_some(), suspended_by_spec: stats_before.suspend }))
}

/// Send a test
///
/// Queues an event of the type `outboxd.test` for this subscription alone, in each of its channels, whatever its filter.
/// Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/test", responses((status = 202, description = "Queued", body = TestQueued)))]
pub async fn test(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
) -> Result<(StatusCode, Json<TestQueued>)> {
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let lanes = selection_of(&mut connection, &subscription).await?.lanes();
    let (event_id, delivery_ids) = connection.send_test(subscription.id, &lanes).await?;
    Ok((StatusCode::ACCEPTED, Json(TestQueued { event_id, delivery_ids })))
}

/// Purge deliveries
///
/// Removes a backlog for good. A deleted subscription whose backlog is purged is forgotten. Needs `delete deliveries`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/{kind}/{name}/deliveries", params(PurgeQuery), responses((status = 200, description = "How many", body = Purged)))]
pub async fn purge(
    State(api): Shared,
    allowed: Allowed<DeleteDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    Params(query): Params<PurgeQuery>,
) -> Result<Json<Purged>> {
    let statuses = match query.status {
        Some(DeliveryStatus::InProgress) => {
            return Err(Problem::bad_request(
                "a request that is open cannot be taken back; status=pending covers its retries",
            ));
        }
        Some(status) => vec![status],
        None => vec![DeliveryStatus::Pending, DeliveryStatus::Failed],
    };
    let mut connection = allowed.database(&api).connect().await?;
    let id = path.find(&mut connection, allowed.namespace()).await?.id;
    run_detached(async move { Ok(Json(Purged { purged: connection.purge(id, &statuses).await? })) }).await
}
