//! Explains what became of an event at each subscription of its namespace.

use std::collections::HashMap;

use axum::{Json, extract::State};
use jiff::Timestamp;
use serde::Deserialize;

use super::{
    Shared,
    auth::access::{Allowed, ListDeliveries, ListEvents},
    events::cloud_event,
    extract::Segments,
    lookup::search_in,
    model::{Delivery, DeliveryStatus, ExplainedEvent, Explanation, Fate, Order, Sort},
    problem::{Problem, Result},
};
use crate::{
    event::Event,
    filter::{Filter, answers::Answers},
    resources::{Span, State as Health},
    share::Tenant,
    store::{self, Connection, routing::RouteRow, search::Search},
};

/// The most events that one request explains. Several events have the same id if different sources used it.
const MAX_EVENTS: usize = 5;
const MAX_DELIVERIES: i64 = 2000;

#[derive(Deserialize)]
pub struct EventPath {
    event_id: String,
}

/// Explain an event
///
/// For each subscription of the namespace: when the event was delivered, what it waits for, or what turned it away. Needs
/// `list events` and `list deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/events/{event_id}", responses((status = 200, description = "Its fates", body = Explanation)))]
pub async fn explain(
    State(api): Shared,
    allowed: Allowed<ListEvents>,
    _: Allowed<ListDeliveries>,
    Segments(path): Segments<EventPath>,
) -> Result<Json<Explanation>> {
    let (database, _permit) = (allowed.database(&api), api.shares.readers.take(&allowed.tenant, 1).await);
    let (mut connection, namespace) = (database.connect().await?, allowed.namespace());
    let mut numbers = connection.numbers_of(&path.event_id, Some(namespace)).await?;
    numbers.truncate(MAX_EVENTS);
    let subscriptions = connection.scope(Some(namespace), None).await?;
    let search = Search { events: Some(numbers.clone()), ..search_in(&subscriptions) };
    let routes: HashMap<i64, RouteRow> =
        connection.routes(Some(&search.subscriptions)).await?.into_iter().map(|route| (route.id, route)).collect();
    let mut snapshot = connection.begin_reading().await?;
    let (deliveries, unrouted) = (
        snapshot.search(&search, Sort::Id, Order::Asc, MAX_DELIVERIES, 0).await?,
        snapshot.unrouted_of(&numbers).await?,
    );
    snapshot.end().await?;

    // The connection is released before filters run in the sandbox, which can be slow. Later connections are pinned to
    // its epoch, because the ids read so far are valid only in that epoch.
    let (events, database) = (connection.events(&numbers).await?, database.in_epoch(connection.epoch()));
    drop(connection);
    let mut explained = Vec::new();
    for event in events {
        let mut connection = database.connect().await?;
        let (mut fates, mut without_delivery) = (Vec::new(), Vec::new());
        for subscription in &subscriptions {
            let (reference, fates_before) = (subscription.identity.reference(), fates.len());
            for delivery in
                deliveries.iter().filter(|it| it.event_number == event.number && it.subscription_id == subscription.id)
            {
                let explanation =
                    describe_delivery(delivery, waiting_for(&mut connection, delivery, Timestamp::now()).await?);
                fates.push(Fate { subscription: reference.clone(), delivery: Some(delivery.clone()), explanation });
            }
            without_delivery.extend(
                routes.get(&subscription.id).filter(|_| fates.len() == fates_before).map(|route| (reference, route)),
            );
        }
        let (json, published_at, is_unrouted) =
            (cloud_event(&event), event.created_at, unrouted.contains(&event.number));
        drop(connection);
        for (subscription, route) in without_delivery {
            let explanation = explain_missing_delivery(route, &event, is_unrouted, &allowed.tenant).await?;
            fates.push(Fate { subscription, delivery: None, explanation });
        }
        explained.push(ExplainedEvent { event: json, published_at, subscriptions: fates });
    }
    if explained.is_empty() {
        let causes = "its transaction was rolled back or is still open, it went to another namespace, or retention has removed it";
        return Err(Problem::not_found(format!("{namespace} has no event with the id {:?}: {causes}", path.event_id)));
    }
    Ok(Json(Explanation { events: explained }))
}

fn describe_delivery(delivery: &Delivery, waiting_for: Option<String>) -> String {
    let (attempts, error) = (delivery.attempts, delivery.last_error.as_deref().unwrap_or_default());
    match delivery.status {
        DeliveryStatus::Delivered => {
            format!("delivered at {:.3}, on attempt {attempts}", delivery.delivered_at.unwrap_or_default())
        }
        DeliveryStatus::Failed => format!("failed on attempt {attempts}: {error}"),
        DeliveryStatus::Pending | DeliveryStatus::InProgress => {
            format!("waiting for {}", waiting_for.unwrap_or_default())
        }
    }
}

/// Says what keeps a delivery from finishing, as a phrase that follows the words "waiting for". Returns `None` if the
/// delivery is finished.
pub async fn waiting_for(
    connection: &mut Connection,
    delivery: &Delivery,
    now: Timestamp,
) -> store::Result<Option<String>> {
    match delivery.status {
        DeliveryStatus::Pending => {}
        DeliveryStatus::InProgress => return Ok(Some("the endpoint's answer".to_owned())),
        DeliveryStatus::Delivered | DeliveryStatus::Failed => return Ok(None),
    }
    let mut stats = connection.subscription_stats(&[delivery.subscription_id]).await?.pop().unwrap_or_default();
    // Only the delivery's own lane matters. Another Slack channel's pause or open circuit does not delay it.
    stats.lanes.0.retain(|lane, _| lane == delivery.channel.as_deref().unwrap_or_default());
    let paused_until = stats.lanes.0.values().find_map(|lane| lane.paused_until).filter(|until| *until > now);
    let (due, ahead) = (delivery.next_attempt_at.filter(|due| *due > now), connection.ahead_in_line(delivery).await?);
    let why = crate::health::diagnose(&stats, now);
    Ok(Some(match (why.state, paused_until, due, &delivery.last_error, ahead) {
        _ if stats.is_held => {
            "a resource of this name: the subscription is deleted, and its backlog is held".to_owned()
        }
        (Health::Suspended, ..) => format!("the subscription to be resumed: {why}"),
        (Health::Blocked, ..) => format!("a fix: {why}"),
        (_, Some(until), ..) => format!("the end of the pause that the far end asked for, at {until:.0}"),
        (_, _, Some(due), Some(error), _) => format!("its retry at {due:.0}, after: {error}"),
        (_, _, Some(due), None, _) => format!("its deliver_after, at {due:.0}"),
        (.., Some(ahead)) => format!("delivery {ahead}, which is before it in line"),
        (Health::CircuitOpen, ..) => format!("the circuit to close: {why}"),
        _ => format!("its turn among {} pending", stats.pending),
    }))
}

/// Explains why a subscription has no delivery of an event. The router does not record why it skips an event, so the
/// filter is evaluated again: the one that was in force when the event was published, or else the current one.
async fn explain_missing_delivery(
    route: &RouteRow,
    event: &Event,
    is_unrouted: bool,
    tenant: &Tenant,
) -> Result<String> {
    if let Some(why) = &route.unreadable {
        return Ok(format!("waiting to be routed, since {why}"));
    }
    let timeline = &route.timeline;
    let selection_at_publish = timeline.periods_of(event).find_map(|period| timeline.0[period].selection.as_ref());
    let Some(filter) = selection_at_publish.or(timeline.current()).map(Filter::compile) else {
        return Ok("not routed: the subscription is deleted, or has no valid spec".to_owned());
    };
    let answers = &Answers::to(tenant, &filter.tasks(event).collect::<Vec<_>>()).await?;
    Ok(match (selection_at_publish, !filter.choose(event, answers).lanes.is_empty()) {
        (Some(_), false) => format!("filtered out: {}", filter.why_not(event, answers)),
        (None, false) => format!(
            "published before the present filter, which would not take it either: {}",
            filter.why_not(event, answers)
        ),
        (None, true) => {
            "published before the subscription or its present filter existed; replay would send it".to_owned()
        }
        _ if is_unrouted || route.behind.is_some() => "waiting to be routed".to_owned(),
        _ => match filter.dampening_window(event, answers) {
            Some(window) => {
                format!("matched, so it was dampened (one per {}), or its record was purged or pruned", Span(window))
            }
            None => "matched, and the record of its delivery has since been purged or pruned".to_owned(),
        },
    })
}
