//! Explains what became of an event at each subscription.

use std::collections::{BTreeSet, HashMap};

use axum::{Json, extract::State};
use jiff::Timestamp;
use serde::Deserialize;

use super::{
    Api, Shared,
    auth::access::{Allowed, ListDeliveries, ListEvents, Right},
    events::cloud_event,
    explain_portal,
    extract::{Params, Segments},
    lookup::{find_events, search_without_endpoints},
    model::{Delivery, DeliveryStatus, EventReference, ExplainedEvent, Explanation, Fate, Order, Sort},
    problem::Result,
    waiting::waiting_for,
};
use crate::{
    event::{Event, TEST_TYPE},
    filter::{Filter, answers::Answers},
    resources::{CustomerFrom, Span},
    share::Tenant,
    store::{Database, routing::RouteRow, scope::ScopedSubscription, search::Search},
};

/// The most events that one request explains. Several events have the same id if different sources used it.
const MAX_EVENTS: usize = 5;
const MAX_DELIVERIES: usize = 2000;
/// The most other namespaces in which the caller's rights are checked.
const MAX_OTHER_NAMESPACES: usize = 64;

#[derive(Deserialize)]
pub struct EventPath {
    event_id: String,
}

/// Explain an event
///
/// For each subscription of the namespace: when the event was delivered, what it waits for, or what turned it away. It also
/// shows the deliveries in other namespaces in which the caller may list deliveries. Needs `list events` and `list deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/explain", params(EventReference), responses((status = 200, description = "Its fates", body = Explanation)))]
pub async fn explain(
    State(api): Shared,
    allowed: Allowed<ListEvents>,
    _: Allowed<ListDeliveries>,
    Params(reference): Params<EventReference>,
) -> Result<Json<Explanation>> {
    let _permit = api.shares.readers.take(&allowed.tenant, 1).await;
    let mut connection = allowed.database(&api).connect().await?;
    let mut numbers = find_events(&mut connection, allowed.namespace(), &reference).await?;
    numbers.truncate(MAX_EVENTS);
    // No connection is held while rights are checked or filters run, which can be slow. Later connections are pinned to
    // this one's epoch, because the ids read so far are valid only in that epoch.
    let (events, database) = (connection.events(&numbers).await?, allowed.database(&api).in_epoch(connection.epoch()));
    drop(connection);
    let mut explained = Vec::new();
    for event in events {
        let subscriptions = visible_subscriptions(&api, &allowed, &database, &event).await?;
        let subscriptions = fates(&event, &subscriptions, &database, &allowed.tenant).await?;
        explained.push(ExplainedEvent { event: cloud_event(&event), published_at: event.created_at, subscriptions });
    }
    Ok(Json(Explanation { events: explained }))
}

/// Explain an event, by its id in the path
///
/// The same as `…/explain?id=`. Clients change some ids in a path, such as `..`, so prefer that route.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/events/{event_id}", responses((status = 200, description = "Its fates", body = Explanation)))]
pub async fn explain_by_path(
    api: Shared,
    may_list_events: Allowed<ListEvents>,
    may_list_deliveries: Allowed<ListDeliveries>,
    Segments(path): Segments<EventPath>,
) -> Result<Json<Explanation>> {
    explain(api, may_list_events, may_list_deliveries, Params(EventReference { id: path.event_id, source: None })).await
}

/// Returns the subscriptions of the route's namespace, and then those elsewhere that have a delivery of the event and that
/// the caller may see.
async fn visible_subscriptions(
    api: &Api,
    allowed: &Allowed<ListEvents>,
    database: &Database,
    event: &Event,
) -> Result<Vec<ScopedSubscription>> {
    let mut connection = database.connect().await?;
    let mut subscriptions = connection.scope(Some(allowed.namespace()), None).await?;
    let recipients = connection.count_deliveries_of(&[event.number]).await?;
    drop(connection);
    let others: BTreeSet<&str> =
        recipients.iter().map(|it| &*it.namespace).filter(|it| *it != allowed.namespace()).collect();
    let user = allowed.user(api).await?;
    for namespace in others.into_iter().take(MAX_OTHER_NAMESPACES) {
        if api.reviews.allows(&user, ListDeliveries::VERB, ListDeliveries::RESOURCE, Some(namespace)).await? {
            let theirs = database.connect().await?.scope(Some(namespace), None).await?;
            subscriptions.extend(theirs.into_iter().filter(|it| recipients.iter().any(|to| to.subscription == it.id)));
        }
    }
    Ok(subscriptions)
}

/// Returns a fate for each delivery, and one for each subscription that has none.
async fn fates(
    event: &Event,
    subscriptions: &[ScopedSubscription],
    database: &Database,
    tenant: &Tenant,
) -> Result<Vec<Fate>> {
    let mut search = Search { events: Some(vec![event.number]), ..search_without_endpoints(subscriptions) };
    let mut connection = database.connect().await?;
    let routes: HashMap<i64, RouteRow> =
        connection.routes(Some(&search.subscriptions)).await?.into_iter().map(|route| (route.id, route)).collect();
    let portals: Vec<i64> =
        routes.values().filter(|route| route.timeline.is_of_portal()).map(|route| route.id).collect();
    if !portals.is_empty() {
        search.subscriptions.extend(connection.endpoints_with_event(&portals, event.number).await?);
        search.in_flight.extend(connection.in_flight_to_endpoints(&portals).await?);
    }
    let mut snapshot = connection.begin_reading().await?;
    let deliveries = snapshot.search(&search, Sort::Id, Order::Asc, MAX_DELIVERIES as i64, 0).await?;
    let is_unrouted = !snapshot.unrouted_of(&[event.number]).await?.is_empty();
    snapshot.end().await?;
    let is_cut_short = deliveries.len() == MAX_DELIVERIES;
    let mut described: HashMap<i64, Vec<(Option<Delivery>, String)>> = HashMap::new();
    for delivery in deliveries {
        let explanation =
            describe_delivery(&delivery, waiting_for(&mut connection, &delivery, Timestamp::now()).await?);
        described.entry(delivery.resource_id).or_default().push((Some(delivery), explanation));
    }
    drop(connection);

    let mut fates = Vec::new();
    for ScopedSubscription { id, identity, .. } in subscriptions {
        let Some(route) = routes.get(id) else { continue };
        let evaluation = Evaluation::of(route, event, tenant).await?;
        let errors = evaluation.filter.as_ref().filter(|_| evaluation.was_in_force);
        let errors = errors.map(|filter| filter.errors(event, &evaluation.answers)).unwrap_or_default();
        let fate = |delivery: Option<Delivery>, explanation| Fate {
            namespace: identity.namespace.clone(),
            subscription: identity.reference(),
            customer: delivery.as_ref().and_then(|it| it.customer.clone()),
            endpoint: delivery.as_ref().and_then(|it| it.endpoint.clone()),
            delivery,
            explanation,
            errors: errors.clone(),
        };
        let mut own: Vec<Fate> = described
            .remove(id)
            .into_iter()
            .flatten()
            .map(|(delivery, explanation)| fate(delivery, explanation))
            .collect();
        if let Some(from) = evaluation.customer_from(event).filter(|_| !is_unrouted && !is_cut_short) {
            let (customer, missed) = explain_portal::missed(database, route, event, from).await?;
            let missed: Vec<_> = missed
                .into_iter()
                .filter(|(id, _)| own.is_empty() || (id.is_some() && own.iter().all(|it| it.endpoint != *id)))
                .collect();
            own.extend(missed.into_iter().map(|(endpoint, why)| Fate {
                customer: customer.clone(),
                endpoint,
                ..fate(None, why)
            }));
        } else if own.is_empty() {
            own.push(fate(None, evaluation.why_no_delivery(route, event, is_unrouted, is_cut_short)));
        }
        fates.extend(own);
    }
    Ok(fates)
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

/// What a subscription's filter says of an event. The router does not record why it skips an event, so the filter is
/// evaluated again: the one that was in force when the event was published, or else the current one.
struct Evaluation {
    filter: Option<Filter>,
    was_in_force: bool,
    answers: Answers,
}

impl Evaluation {
    async fn of(route: &RouteRow, event: &Event, tenant: &Tenant) -> Result<Self> {
        let timeline = &route.timeline;
        let at_publish = timeline.periods_of(event).find_map(|period| timeline.0[period].selection.as_ref());
        let filter = at_publish.or(timeline.current()).filter(|_| event.type_ != TEST_TYPE).map(Filter::compile);
        let tasks: Vec<_> = filter.iter().flat_map(|filter| filter.tasks(event)).collect();
        let answers = Answers::to(tenant, &tasks).await?;
        Ok(Self { filter, was_in_force: at_publish.is_some(), answers })
    }

    /// Where the event names its customer, if the filter is that of a portal and took the event.
    fn customer_from(&self, event: &Event) -> Option<&CustomerFrom> {
        let filter = self
            .filter
            .as_ref()
            .filter(|filter| self.was_in_force && !filter.choose(event, &self.answers).lanes.is_empty())?;
        filter.customer_from.as_deref()
    }

    /// `is_cut_short` means that the event has more deliveries than were read.
    fn why_no_delivery(&self, route: &RouteRow, event: &Event, is_unrouted: bool, is_cut_short: bool) -> String {
        let Self { filter, was_in_force, answers } = self;
        let filter = match (&route.unreadable, filter) {
            _ if event.type_ == TEST_TYPE => {
                return format!("not routed: it is a test, for {} alone", event.subject.as_deref().unwrap_or_default());
            }
            (Some(why), _) => return format!("waiting to be routed, since {why}"),
            (_, None) => return "not routed: the subscription is deleted, or has no valid spec".to_owned(),
            (_, Some(filter)) => filter,
        };
        let (choice, why_not) = (filter.choose(event, answers), || filter.why_not(event, answers));
        match (was_in_force, !choice.lanes.is_empty()) {
            (true, false) if choice.error.is_some() => format!("dropped by a filter error: {}", why_not()),
            (true, false) => format!("filtered out: {}", why_not()),
            (false, false) => {
                format!("published before the present filter, which would not take it either: {}", why_not())
            }
            (false, true) => {
                "published before the subscription or its present filter existed; replay would send it".to_owned()
            }
            _ if is_cut_short => {
                format!(
                    "matched; only {MAX_DELIVERIES} deliveries are explained, so list this subscription's by the event's id"
                )
            }
            _ if is_unrouted || route.behind.is_some() => "waiting to be routed".to_owned(),
            _ => match filter.dampening_window(event, answers) {
                Some(window) => {
                    format!(
                        "matched, so it was dampened (one per {}), or its record was purged or pruned",
                        Span(window)
                    )
                }
                None => "matched, and the record of its delivery has since been purged or pruned".to_owned(),
            },
        }
    }
}
