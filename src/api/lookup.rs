//! Finds the subscriptions and deliveries that a request names.

use jiff::Timestamp;
use serde::Deserialize;

use super::{
    model::{ANY_KIND, Delivery, EventReference, Order, Sort},
    problem::{Problem, Result},
};
use crate::{
    filter::selection::Selection,
    health,
    render::format::parse_message_id,
    resources::Kind,
    store::{Connection, Reading, scope::ScopedSubscription, search::Search},
};

#[derive(Deserialize)]
pub struct DeliveryPath {
    pub id: i64,
}

/// Splits `[<namespace>/][<kind>/]<name>`. A first part that is the name of a kind is never taken as a namespace.
fn split_namespace(reference: &str) -> (Option<&str>, &str) {
    match reference.split_once('/') {
        Some((namespace, rest)) if rest.contains('/') || Kind::split(reference).is_err() => (Some(namespace), rest),
        _ => (None, reference),
    }
}

/// Finds the subscriptions that `[<namespace>/][<kind>/]<name>` refers to, in any letter case. Within a namespace that is
/// exactly one. Without a namespace it is one for each namespace that has the name.
pub async fn find_subscriptions(
    connection: &mut Connection,
    scope: Option<&str>,
    reference: &str,
) -> Result<Vec<ScopedSubscription>> {
    // PostgreSQL rejects text that contains NUL, and no name has one.
    let typed = reference.trim().to_lowercase().replace('\0', " ");
    let (namespace, rest) = split_namespace(&typed);
    if let (Some(named), Some(scope)) = (namespace, scope)
        && named != scope
    {
        return Err(Problem::bad_request(format!(
            "{named:?} is neither this namespace, {scope}, nor a kind of subscription"
        )));
    }
    let namespace = namespace.or(scope);
    let (kind, name) = Kind::split(rest).map_err(Problem::bad_request)?;
    let mut subscriptions = connection.scope(namespace, Some(name)).await?;
    subscriptions.retain(|subscription| kind.is_none_or(|kind| subscription.identity.kind == kind));
    match subscriptions.first() {
        None => {
            let all = connection.scope(namespace, None).await?;
            let similar = all.iter().map(|it| &*it.identity.name).filter(|it| it.contains(name) && *it != name);
            let similar = similar.take(5).collect::<Vec<_>>().join(", ");
            let hint = if similar.is_empty() { similar } else { format!("; did you mean {similar}?") };
            let place = namespace.unwrap_or("any namespace");
            Err(Problem::not_found(format!("there is no subscription {reference:?} in {place}{hint}")))
        }
        Some(first) if subscriptions.iter().any(|subscription| subscription.identity.kind != first.identity.kind) => {
            Err(Problem::bad_request(format!(
                "more than one kind of subscription is called {name:?}; write whs/{name}, slr/{name} or whp/{name}"
            )))
        }
        Some(_) => Ok(subscriptions),
    }
}

/// Returns a search for all deliveries of these subscriptions, which the caller can then narrow. A portal's are those of its
/// endpoints. With `customer`, it is only for the deliveries to that customer's endpoints.
pub async fn search_in(
    connection: &mut Connection,
    subscriptions: &[ScopedSubscription],
    customer: Option<&str>,
) -> Result<Search> {
    let mut search = search_without_endpoints(if customer.is_some() { &[] } else { subscriptions });
    let portals: Vec<i64> =
        subscriptions.iter().filter(|it| it.identity.kind == Kind::WebhookPortal).map(|it| it.id).collect();
    if !portals.is_empty() {
        let (endpoints, in_flight) = connection.endpoints_to_search(&portals, customer).await?;
        search.subscriptions.extend(endpoints);
        search.in_flight.extend(in_flight);
    }
    Ok(search)
}

pub fn search_without_endpoints(subscriptions: &[ScopedSubscription]) -> Search {
    let in_flight = subscriptions.iter().flat_map(|subscription| subscription.in_flight.iter().copied()).collect();
    Search {
        subscriptions: subscriptions.iter().map(|subscription| subscription.id).collect(),
        in_flight,
        ..Search::default()
    }
}

/// Finds a delivery by its id, with its subscription. A delivery of another namespace gets the same 404 as one that does
/// not exist. For a delivery to a customer, the subscription has the endpoint's id and its portal's identity.
pub async fn find_delivery(
    connection: &mut Connection,
    namespace: &str,
    id: i64,
) -> Result<(Delivery, ScopedSubscription)> {
    let mut snapshot = connection.begin_reading().await?;
    let found = find_delivery_in(&mut snapshot, namespace, id).await?;
    snapshot.end().await?;
    found.ok_or_else(|| no_such_delivery(namespace, id))
}

/// Like `find_delivery`, for a caller that reads more from the same snapshot.
pub async fn find_delivery_in(
    snapshot: &mut Reading<'_>,
    namespace: &str,
    id: i64,
) -> Result<Option<(Delivery, ScopedSubscription)>> {
    let subscriptions = snapshot.scope(Some(namespace), None).await?;
    let search = Search { ids: Some(vec![id]), ..search_in(snapshot, &subscriptions, None).await? };
    let found = snapshot.search(&search, Sort::Id, Order::Desc, 1, 0).await?.pop();
    Ok(found.and_then(|delivery| {
        let resource = subscriptions.into_iter().find(|it| it.id == delivery.resource_id)?;
        let subscription = ScopedSubscription { id: delivery.subscription_id, ..resource };
        Some((delivery, subscription))
    }))
}

pub fn no_such_delivery(namespace: &str, id: i64) -> Problem {
    Problem::not_found(format!("there is no delivery {id} in {namespace}"))
}

/// Returns the numbers of the events that a reference may mean, among the namespace's own and those that it was sent.
/// There are several if several sources have used the id, or if it is the `webhook-id` of a batch.
pub async fn find_events(connection: &mut Connection, namespace: &str, reference: &EventReference) -> Result<Vec<i64>> {
    let id = &reference.id;
    let mut numbers = connection.numbers_of(id, reference.source.as_deref(), Some(namespace)).await?;
    let webhook_id = parse_message_id(id);
    if let Some(webhook_id) = webhook_id.as_ref().filter(|_| numbers.is_empty()) {
        let in_namespace = connection.scope(Some(namespace), None).await?;
        let subscriptions = search_in(connection, &in_namespace, None).await?.subscriptions;
        numbers
            .extend(connection.find_webhook_id(&subscriptions, webhook_id).await?.into_iter().map(|(_, event)| event));
        numbers.sort_unstable();
        numbers.dedup();
    }
    if !numbers.is_empty() {
        return Ok(numbers);
    }
    Err(Problem::not_found(match webhook_id {
        Some(_) => format!(
            "no delivery in {namespace} has the webhook-id {id:?}: its subscription is in another namespace, or its record has been purged, erased or removed by retention"
        ),
        None => format!(
            "{namespace} has no event with the id {id:?}: its transaction was rolled back or is still open, it went to another namespace, or it has been erased or removed by retention"
        ),
    }))
}

/// Returns a warning if what is queued for the subscription now would not be sent yet.
pub async fn warn_if_not_sending(
    connection: &mut Connection,
    subscription: &ScopedSubscription,
) -> Result<Option<String>> {
    let stats = connection.subscription_stats(&[subscription.id]).await?.pop().unwrap_or_default();
    let why = health::diagnose(&stats, Timestamp::now()).why_not_sending(&stats);
    Ok(why.map(|why| format!("nothing is sent to {} yet, because {why}", subscription.identity.name)))
}

/// The `{kind}/{name}` segments of a route. The kind may be `ANY_KIND`.
#[derive(Deserialize)]
pub struct SubscriptionPath {
    pub kind: String,
    pub name: String,
}

impl SubscriptionPath {
    pub async fn find(&self, connection: &mut Connection, namespace: &str) -> Result<ScopedSubscription> {
        let reference = if self.kind == ANY_KIND { self.name.clone() } else { format!("{}/{}", self.kind, self.name) };
        Kind::split(&reference).map_err(Problem::bad_request)?;
        Ok(find_subscriptions(connection, Some(namespace), &reference).await?.swap_remove(0))
    }
}

/// Returns the selection that is in force for a subscription now, or a 409 if it has none that can be read.
pub async fn selection_of(connection: &mut Connection, subscription: &ScopedSubscription) -> Result<Selection> {
    let route = connection.routes(Some(&[subscription.id])).await?.pop();
    if let Some(why) = route.as_ref().and_then(|route| route.unreadable.as_ref()) {
        return Err(Problem::conflict(format!(
            "{} needs a newer dispatcher: {why}",
            subscription.identity.reference()
        )));
    }
    let selection = route.and_then(|route| route.timeline.current().cloned());
    selection.ok_or_else(|| {
        Problem::conflict(format!("{} is deleted, or has never had a valid spec", subscription.identity.reference()))
    })
}
