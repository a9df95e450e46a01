//! Handles the requests that read an endpoint's deliveries, or send one again.

use axum::{Json, extract::State};
use serde::Deserialize;

use super::{
    model::{Deliveries, DeliveriesQuery, Delivery, DeliveryWithEvent},
    service::Shared,
    session::{EndpointPath, Input, Reader, Writer},
};
use crate::{
    api::{
        events::cloud_event,
        extract::{Params, Segments, page_size},
        idempotency::{IdempotencyKey, Start},
        model::{self, AttemptRecord, Order, ResendRequest, Resent, Sort},
        problem::{Problem, Result},
    },
    ingest::cloudevents::random_uuid,
    portal::messages::for_customer,
    schema::registry::Stage,
    store::{Reading, endpoints::EndpointRow, search::Search},
};

const MAX_OFFSET: u32 = 100_000;

#[derive(Deserialize)]
pub struct DeliveryPath {
    id: String,
    delivery: String,
}

fn for_its_customer(delivery: model::Delivery) -> Delivery {
    Delivery {
        id: delivery.id,
        status: delivery.status,
        attempts: delivery.attempts,
        type_: delivery.type_,
        subject: delivery.subject,
        event_id: delivery.event_id,
        webhook_id: delivery.webhook_id,
        redelivery: delivery.redelivery,
        created_at: delivery.created_at,
        next_attempt_at: delivery.next_attempt_at,
        delivered_at: delivery.delivered_at,
        status_code: delivery.status_code,
        last_error: delivery.last_error.as_deref().map(for_customer),
    }
}

async fn search_in(snapshot: &mut Reading<'_>, endpoint: &EndpointRow) -> Result<Search> {
    Ok(Search {
        subscriptions: vec![endpoint.id],
        in_flight: snapshot.in_flight_to(endpoint.id).await?,
        ..Search::default()
    })
}

async fn find(snapshot: &mut Reading<'_>, endpoint: &EndpointRow, id: &str) -> Result<Option<model::Delivery>> {
    let search = Search { ids: Some(id.parse().into_iter().collect()), ..search_in(snapshot, endpoint).await? };
    Ok(snapshot.search(&search, Sort::Id, Order::Desc, 1, 0).await?.pop())
}

fn no_such_delivery() -> Problem {
    Problem::not_found("the endpoint has no such delivery, or its record is no longer kept")
}

/// List deliveries
#[utoipa::path(get, path = "/v1/webhooks/{id}/deliveries", params(DeliveriesQuery), responses((status = 200, description = "A page", body = Deliveries)))]
pub async fn list_deliveries(
    reader: Reader,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
    Params(DeliveriesQuery { status, limit, offset }): Params<DeliveriesQuery>,
) -> Result<Json<Deliveries>> {
    if offset > Some(MAX_OFFSET) {
        return Err(Problem::bad_request("offset may be at most 100,000"));
    }
    let (endpoint, limit, offset) = (reader.row(&id).await?, page_size(limit), i64::from(offset.unwrap_or_default()));
    let mut connection = reader.database.connect().await?;
    let mut snapshot = connection.begin_reading().await?;
    let search = Search { status, ..search_in(&mut snapshot, &endpoint).await? };
    let counts = snapshot.count(&search).await?;
    let total = counts.of(status);
    let rows =
        if offset < total { snapshot.search(&search, Sort::Id, Order::Desc, limit, offset).await? } else { Vec::new() };
    snapshot.end().await?;
    Ok(Json(Deliveries { deliveries: rows.into_iter().map(for_its_customer).collect(), counts, total, limit, offset }))
}

/// Get a delivery
#[utoipa::path(get, path = "/v1/webhooks/{id}/deliveries/{delivery}", responses((status = 200, description = "With its event and its attempts", body = DeliveryWithEvent)))]
pub async fn get_delivery(
    State(service): Shared,
    reader: Reader,
    Segments(path): Segments<DeliveryPath>,
) -> Result<Json<DeliveryWithEvent>> {
    let endpoint = reader.row(&path.id).await?;
    let mut connection = reader.database.connect().await?;
    // One snapshot, so that a delivery never shows as pending beside the attempt that delivered it.
    let mut snapshot = connection.begin_reading().await?;
    let found = find(&mut snapshot, &endpoint, &path.delivery).await?;
    let attempts = match &found {
        Some(delivery) => snapshot.attempts(delivery).await?,
        None => Vec::new(),
    };
    snapshot.end().await?;
    let delivery = found.ok_or_else(no_such_delivery)?;
    let mut event = connection.events(&[delivery.event_number]).await?.pop();
    drop(connection);
    // A schema may be what keeps an internal field from customers, so what it does not let out is not shown either.
    if let Some(stored) = &event {
        let objection = service.config.schemas.preview(stored, Stage::Delivery).await?;
        event.take_if(|_| objection.is_some_and(|it| it.withholds()));
    }
    let event = event.as_ref().map(cloud_event);
    let history = attempts
        .into_iter()
        .map(|attempt| AttemptRecord { error: attempt.error.as_deref().map(for_customer), ..attempt });
    Ok(Json(DeliveryWithEvent { delivery: for_its_customer(delivery), history: history.collect(), event }))
}

/// Send a delivery again
///
/// It is a 409 while that event is pending for the webhook. Takes `Idempotency-Key`.
#[utoipa::path(post, path = "/v1/webhooks/{id}/deliveries/{delivery}/resend", request_body = Option<ResendRequest>, responses((status = 200, description = "Queued", body = Resent)))]
pub async fn resend(
    writer: Writer,
    Segments(path): Segments<DeliveryPath>,
    key: IdempotencyKey,
    Input(ResendRequest { new_ids }): Input<ResendRequest>,
) -> Result<Json<Resent>> {
    let endpoint = writer.row(&path.id).await?;
    let mut connection = writer.database.connect().await?;
    let mut snapshot = connection.begin_reading().await?;
    let found = find(&mut snapshot, &endpoint, &path.delivery).await?;
    snapshot.end().await?;
    let (delivery, now) = (found.ok_or_else(no_such_delivery)?, connection.bound(endpoint.id).await?);
    let bound = match key.start(&mut connection, endpoint.id, &(delivery.id, new_ids), now).await? {
        Start::Run(bound) => bound,
        Start::Answered(answer) => return Ok(Json(answer)),
    };
    let delivery_id = connection.resend(&delivery, bound, new_ids.then(random_uuid)).await?;
    let delivery_id = delivery_id.ok_or_else(|| Problem::conflict("this event is waiting to be sent already"))?;
    writer.log(&path.id, &format!("resent delivery {}", delivery.id));
    let answer = Resent { delivery_id, warnings: Vec::new() };
    key.finish(&mut connection, endpoint.id, &answer).await.map(|()| Json(answer))
}
