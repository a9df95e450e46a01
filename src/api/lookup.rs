//! Finds the subscriptions and deliveries that a request names.

use serde::Deserialize;

use super::{
    model::{ANY_KIND, Delivery, Order, Sort},
    problem::{Problem, Result},
};
use crate::{
    filter::selection::Selection,
    resources::Kind,
    store::{Connection, scope::ScopedSubscription, search::Search},
};

#[derive(Deserialize)]
pub struct DeliveryPath {
    pub id: i64,
}

/// Finds the subscriptions that `<kind>/<name>` or a bare name refers to. Within a namespace that is exactly one.
/// Without a namespace it is one for each namespace that has the name.
pub async fn find_subscriptions(
    connection: &mut Connection,
    namespace: Option<&str>,
    reference: &str,
) -> Result<Vec<ScopedSubscription>> {
    let (kind, name) = Kind::split(reference).map_err(Problem::bad_request)?;
    // PostgreSQL rejects text that contains NUL, so such a name is replaced by the empty name, which matches nothing.
    let mut subscriptions =
        connection.scope(namespace, Some(name).filter(|name| !name.contains('\0')).or(Some(""))).await?;
    subscriptions.retain(|subscription| kind.is_none_or(|kind| subscription.identity.kind == kind));
    match subscriptions.first() {
        None => Err(Problem::not_found(format!(
            "there is no subscription {reference:?} in {}",
            namespace.unwrap_or("any namespace")
        ))),
        Some(first) if subscriptions.iter().any(|subscription| subscription.identity.kind != first.identity.kind) => {
            Err(Problem::bad_request(format!(
                "more than one kind of subscription is called {name:?}; write whs/{name} or slr/{name}"
            )))
        }
        Some(_) => Ok(subscriptions),
    }
}

/// Returns a search for all deliveries of these subscriptions, which the caller can then narrow.
pub fn search_in(subscriptions: &[ScopedSubscription]) -> Search {
    let in_flight = subscriptions.iter().flat_map(|subscription| subscription.in_flight.iter().copied()).collect();
    Search {
        subscriptions: subscriptions.iter().map(|subscription| subscription.id).collect(),
        in_flight,
        ..Search::default()
    }
}

/// Finds a delivery by its id. A delivery of another namespace gets the same 404 as one that does not exist.
pub async fn find_delivery(connection: &mut Connection, namespace: &str, id: i64) -> Result<Delivery> {
    let mut snapshot = connection.begin_reading().await?;
    let search = Search { id: Some(id), ..search_in(&snapshot.scope(Some(namespace), None).await?) };
    let found = snapshot.search(&search, Sort::Id, Order::Desc, 1, 0).await?.pop();
    snapshot.end().await?;
    found.ok_or_else(|| Problem::not_found(format!("there is no delivery {id} in {namespace}")))
}

/// The `{kind}/{name}` segments of a route. The kind may be `ANY_KIND`.
#[derive(Deserialize)]
pub struct SubscriptionPath {
    kind: String,
    name: String,
}

impl SubscriptionPath {
    pub async fn find(&self, connection: &mut Connection, namespace: &str) -> Result<ScopedSubscription> {
        let reference = if self.kind == ANY_KIND { self.name.clone() } else { format!("{}/{}", self.kind, self.name) };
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
