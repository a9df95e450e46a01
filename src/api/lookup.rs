//! Finds the subscriptions and deliveries that a request names.

use serde::Deserialize;

use super::{
    model::{ANY_KIND, Delivery, Order, Sort},
    problem::{Problem, Result},
};
use crate::{
    filter::selection::Selection,
    resources::Kind,
    store::{Connection, scope::Member, search::Search},
};

#[derive(Deserialize)]
pub struct DeliveryPath {
    pub id: i64,
}

/// The subscriptions that `<kind>/<name>` or a bare name stands for: one, or across namespaces one in each.
pub async fn named(connection: &mut Connection, namespace: Option<&str>, reference: &str) -> Result<Vec<Member>> {
    let (kind, name) = Kind::split(reference).map_err(Problem::bad_request)?;
    let mut members = connection.scope(namespace, Some(name).filter(|name| !name.contains('\0')).or(Some(""))).await?;
    members.retain(|member| kind.is_none_or(|kind| member.identity.kind == kind));
    match members.first() {
        None => Err(Problem::not_found(format!(
            "there is no subscription {reference:?} in {}",
            namespace.unwrap_or("any namespace")
        ))),
        Some(first) if members.iter().any(|member| member.identity.kind != first.identity.kind) => {
            Err(Problem::bad_request(format!(
                "more than one kind of subscription is called {name:?}; write whs/{name} or slr/{name}"
            )))
        }
        Some(_) => Ok(members),
    }
}

pub fn among(members: &[Member]) -> Search {
    let in_flight = members.iter().flat_map(|member| member.in_flight.iter().copied()).collect();
    Search { subscriptions: members.iter().map(|member| member.id).collect(), in_flight, ..Search::default() }
}

/// Another namespace's delivery is as unknown as one that does not exist.
pub async fn find(connection: &mut Connection, namespace: &str, id: i64) -> Result<Delivery> {
    let mut reading = connection.begin_reading().await?;
    let search = Search { id: Some(id), ..among(&reading.scope(Some(namespace), None).await?) };
    let found = reading.search(&search, Sort::Id, Order::Desc, 1, 0).await?.pop();
    reading.end().await?;
    found.ok_or_else(|| Problem::not_found(format!("there is no delivery {id} in {namespace}")))
}

#[derive(Deserialize)]
pub struct SubscriptionPath {
    kind: String,
    name: String,
}

impl SubscriptionPath {
    pub async fn find(&self, connection: &mut Connection, namespace: &str) -> Result<Member> {
        let reference = if self.kind == ANY_KIND { self.name.clone() } else { format!("{}/{}", self.kind, self.name) };
        Ok(named(connection, Some(namespace), &reference).await?.swap_remove(0))
    }
}

/// What a subscription selects now.
pub async fn selection_of(connection: &mut Connection, member: &Member) -> Result<Selection> {
    let route = connection.routes(Some(&[member.id])).await?.pop();
    if let Some(why) = route.as_ref().and_then(|route| route.unreadable.as_ref()) {
        return Err(Problem::conflict(format!("{} needs a newer dispatcher: {why}", member.identity.reference())));
    }
    let selection = route.and_then(|route| route.timeline.current().cloned());
    selection.ok_or_else(|| {
        Problem::conflict(format!("{} is deleted, or has never had a valid spec", member.identity.reference()))
    })
}
