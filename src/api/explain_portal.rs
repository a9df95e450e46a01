//! Explains why an event that a portal offers has no delivery to some or all of its customer's endpoints.

use super::problem::Result;
use crate::{
    event::Event,
    filter::customer::{customer_of, place_of},
    portal::audience::collection_of,
    resources::CustomerFrom,
    store::{Database, customers::Customer, endpoints::EndpointRow, routing::RouteRow},
};

/// The id of an endpoint, or None for the customer as a whole, and why it would have no delivery.
type Reason = (Option<String>, String);

/// Returns the event's customer, and a reason for each of its endpoints. The caller leaves out those that have a delivery.
pub async fn missed(
    database: &Database,
    portal: &RouteRow,
    event: &Event,
    from: &CustomerFrom,
) -> Result<(Option<String>, Vec<Reason>)> {
    let customer = match customer_of(event, from) {
        Ok(Some(id)) => Customer { portal: portal.id, id },
        Ok(None) => return Ok((None, vec![(None, format!("not sent: it names no customer in {}", place_of(from)))])),
        Err(error) => {
            return Ok((None, vec![(None, format!("not sent: its customer cannot be read, because {error}"))]));
        }
    };
    let mut connection = database.connect().await?;
    let endpoints = connection.endpoints(portal.id, &[&customer.id]).await?;
    let reasons = if !endpoints.is_empty() {
        let unread = connection
            .journal_after(portal.behind.unwrap_or(i64::MAX), std::slice::from_ref(&event.namespace), 1)
            .await?;
        let may_wait = unread.first().is_some_and(|next| next.event <= event.number);
        let collection = collection_of(event);
        endpoints
            .iter()
            .map(|it| (Some(it.public_id.clone()), why_not(it, event, collection.as_deref(), may_wait)))
            .collect()
    } else if connection.customer_since(&customer).await?.is_some() {
        vec![(None, "not sent: its customer has no endpoint".to_owned())]
    } else {
        vec![(None, "not sent: the portal has no such customer; one is made with its first token".to_owned())]
    };
    Ok((Some(customer.id), reasons))
}

fn why_not(endpoint: &EndpointRow, event: &Event, collection: Option<&str>, may_wait: bool) -> String {
    match endpoint.timeline.at_commit_of(event) {
        None => {
            "published before the endpoint was added; a replay would send it if the endpoint asks for it".to_owned()
        }
        Some(filter) if !filter.takes_attributes(event) => {
            let source = filter.source.as_ref().map(|source| format!(" from {source}")).unwrap_or_default();
            format!("filtered out: the endpoint asks for {}{source}", filter.events.join(", "))
        }
        Some(filter) if !filter.takes_collection(collection) => {
            format!("filtered out: the endpoint asks for the collections {}", filter.collections.join(", "))
        }
        Some(_) if may_wait => "waiting to be routed".to_owned(),
        Some(_) => "matched, and the record of its delivery has since been purged or pruned".to_owned(),
    }
}
