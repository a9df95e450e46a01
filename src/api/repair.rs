//! Handles the requests that act on one delivery: requeue, cancel and resend.

use axum::{Json, extract::State};

use super::{
    Shared,
    auth::access::{Allowed, UpdateDeliveries},
    detach::run_detached,
    extract::{Input, Params, Segments},
    idempotency::{IdempotencyKey, Start},
    lookup::{DeliveryPath, find_delivery, warn_if_not_sending},
    model::{Cancelled, DeliveryStatus, Requeued, ResendRequest, Resent},
    problem::{Problem, Result},
};
use crate::{ingest::cloudevents::random_uuid, text};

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
    let (delivery, subscription) = find_delivery(&mut connection, allowed.namespace(), id).await?;
    run_detached(async move {
        let requeued = connection.requeue(subscription.id, &[id]).await?;
        if requeued == 0 {
            return Err(Problem::conflict(format!(
                "delivery {id} is {}, and only a failed one can be requeued; resend sends a delivered one again",
                delivery.status.as_str()
            )));
        }
        api.audit(&allowed.user_name, &subscription, "Requeued", &format!("requeued delivery {id}"));
        let warnings = warn_if_not_sending(&mut connection, &subscription).await?.into_iter().collect();
        Ok(Json(Requeued { requeued, bound: None, warnings }))
    })
    .await
}

/// Cancel a delivery
///
/// Turns a pending delivery into a failed one, whose error names the caller. The next delivery with its order key goes on,
/// and it can be requeued later. A finished one is a 409. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/deliveries/{id}/cancel", responses((status = 200, description = "Cancelled", body = Cancelled)))]
pub async fn cancel(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(DeliveryPath { id }): Segments<DeliveryPath>,
) -> Result<Json<Cancelled>> {
    let mut connection = allowed.database(&api).connect().await?;
    let (delivery, subscription) = find_delivery(&mut connection, allowed.namespace(), id).await?;
    run_detached(async move {
        if !connection.cancel(&delivery, &format!("cancelled by {}", text::line(&allowed.user_name, 400))).await? {
            let status = find_delivery(&mut connection, allowed.namespace(), id).await?.0.status.as_str();
            return Err(Problem::conflict(format!(
                "delivery {id} is {status}, and only a pending one can be cancelled"
            )));
        }
        api.audit(&allowed.user_name, &subscription, "Cancelled", &format!("cancelled delivery {id}"));
        let was_open = (delivery.status == DeliveryStatus::InProgress)
            .then(|| format!("a request of delivery {id} was open, and may still arrive"));
        Ok(Json(Cancelled { cancelled: 1, warnings: was_open.into_iter().collect() }))
    })
    .await
}

/// Resend a delivery
///
/// Sends a delivered or failed one again, with the header `outboxd-redelivery: true` and outside any order. It is a 409 while
/// the event is pending there. Takes `Idempotency-Key`, and `new_ids` also in the query. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/deliveries/{id}/resend", request_body = Option<ResendRequest>, responses((status = 200, description = "Queued", body = Resent)))]
pub async fn resend(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(DeliveryPath { id }): Segments<DeliveryPath>,
    Params(query): Params<ResendRequest>,
    key: IdempotencyKey,
    Input(body): Input<ResendRequest>,
) -> Result<Json<Resent>> {
    let (mut connection, new_ids) = (allowed.database(&api).connect().await?, query.new_ids || body.new_ids);
    let (delivery, subscription) = find_delivery(&mut connection, allowed.namespace(), id).await?;
    let now = connection.bound(subscription.id).await?;
    let bound = match key.start(&mut connection, subscription.id, &(id, new_ids), now).await? {
        Start::Run(bound) => bound,
        Start::Answered(answer) => return Ok(Json(answer)),
    };
    run_detached(async move {
        let delivery_id = connection.resend(&delivery, bound, new_ids.then(random_uuid)).await?.ok_or_else(|| {
            Problem::conflict(format!("the event of delivery {id} is pending there already, so it is not queued again"))
        })?;
        let with = if new_ids { " with a new webhook-id" } else { "" };
        api.audit(&allowed.user_name, &subscription, "Resent", &format!("resent delivery {id}{with}"));
        let warnings = warn_if_not_sending(&mut connection, &subscription).await?.into_iter().collect();
        let answer = Resent { delivery_id, warnings };
        key.finish(&mut connection, subscription.id, &answer).await.map(|()| Json(answer))
    })
    .await
}
