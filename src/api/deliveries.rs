//! Handles the requests that list deliveries or fetch one.

use axum::{Json, extract::State};
use jiff::Timestamp;

use super::{
    Shared,
    auth::access::{Allowed, GetDeliveries, ListDeliveries},
    events::cloud_event,
    extract::{Params, Segments, page_size, parse_time_or_age},
    lookup::{DeliveryPath, find_delivery_in, find_subscriptions, no_such_delivery, search_in},
    model::{DeliveriesQuery, DeliveryDetail, DeliveryPage, DeliveryWithEvent},
    problem::{Problem, Result},
    waiting::waiting_for,
};
use crate::{render::format::parse_message_id, store::search::Search};

/// List deliveries
///
/// Needs `list deliveries`. The rows have the events' attributes, and not their data.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/deliveries", params(DeliveriesQuery), responses((status = 200, description = "A page", body = DeliveryPage)))]
pub async fn list_deliveries(
    State(api): Shared,
    allowed: Allowed<ListDeliveries>,
    Params(query): Params<DeliveriesQuery>,
) -> Result<Json<DeliveryPage>> {
    let since = parse_time_or_age("since", query.since.as_deref(), Timestamp::now())?;
    let until = parse_time_or_age("until", query.until.as_deref(), Timestamp::now())?;
    let (limit, offset) = (page_size(query.limit), query.offset.unwrap_or_default().into());
    let (sort, order, status) = (query.sort.unwrap_or_default(), query.order.unwrap_or_default(), query.status);
    let mut connection = allowed.database(&api).connect().await?;
    let subscriptions = match &query.subscription {
        Some(reference) => find_subscriptions(&mut connection, allowed.scope.as_deref(), reference).await?,
        None => connection.scope(allowed.scope.as_deref(), None).await?,
    };
    // An event id is unique only within its source, so one id can belong to several events.
    let event_numbers = match &query.event_id {
        Some(id) => Some(connection.numbers_of(id, None, allowed.scope.as_deref()).await?),
        None => None,
    };
    let all = search_in(&mut connection, &subscriptions, query.customer.as_deref()).await?;
    let ids = match &query.webhook_id {
        Some(id) => {
            let id =
                parse_message_id(id).ok_or(Problem::bad_request("a webhook-id is msg_ and 32 hexadecimal digits"))?;
            Some(connection.find_webhook_id(&all.subscriptions, &id).await?.into_iter().map(|(id, _)| id).collect())
        }
        None => None,
    };
    let search = Search {
        status,
        ids,
        events: event_numbers,
        type_: query.type_,
        source: query.source,
        subject: query.subject,
        since,
        until,
        ..all
    };

    // The counts and the rows are read from one snapshot, so that they agree with each other.
    let mut snapshot = connection.begin_reading().await?;
    let counts = snapshot.count(&search).await?;
    let total = counts.of(status);
    let rows = if offset < total { snapshot.search(&search, sort, order, limit, offset).await? } else { Vec::new() };
    snapshot.end().await?;
    // A subscription is enabled if it is neither suspended nor held after its deletion. It is served if a live
    // dispatcher holds its lease. Its deliveries are sent only when both are true.
    let delivery_enabled = subscriptions.iter().any(|subscription| subscription.is_enabled);
    let delivery_active = subscriptions.iter().any(|subscription| subscription.is_enabled && subscription.is_served);
    Ok(Json(DeliveryPage {
        rows,
        counts,
        total,
        limit,
        offset,
        sort,
        order,
        status,
        delivery_enabled,
        delivery_active,
    }))
}

/// Get a delivery
///
/// With its event and its attempts. Needs `get deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/deliveries/{id}", responses((status = 200, description = "The delivery", body = DeliveryWithEvent)))]
pub async fn get_delivery(
    State(api): Shared,
    allowed: Allowed<GetDeliveries>,
    Segments(path): Segments<DeliveryPath>,
) -> Result<Json<DeliveryWithEvent>> {
    let mut connection = allowed.database(&api).connect().await?;
    // One snapshot, so that a delivery never shows as pending beside the attempt that delivered it.
    let mut snapshot = connection.begin_reading().await?;
    let Some((delivery, _)) = find_delivery_in(&mut snapshot, allowed.namespace(), path.id).await? else {
        snapshot.end().await?;
        return Err(no_such_delivery(allowed.namespace(), path.id));
    };
    let history = snapshot.attempts(&delivery).await?;
    snapshot.end().await?;
    let event = connection.events(&[delivery.event_number]).await?.first().map(cloud_event);
    let waiting_for = waiting_for(&mut connection, &delivery, Timestamp::now()).await?;
    Ok(Json(DeliveryWithEvent { detail: DeliveryDetail { delivery, waiting_for, history }, event }))
}
