//! Finds the customers that events are addressed to, and the endpoints of theirs that want them.
//!
//! Endpoints are looked up in the database for each page of events, so a dispatcher keeps nothing of those that are idle.

use std::{collections::HashMap, sync::Arc};

use crate::{
    event::{
        Event,
        data::{self, EvalError},
    },
    filter::{
        customer::customer_of,
        endpoint::{COLLECTION, EndpointFilter},
    },
    resources::CustomerFrom,
    runtime::{batch, offload},
    store::{self, Database, endpoints::EndpointRoute},
};

const ENDPOINT_PAGE: usize = 1000;
/// How many bytes of event data are in memory at a time.
const CHUNK_BYTES: usize = 1 << 20;

/// The customer that an event names, if it names one that can be read.
pub type Named = Result<Option<String>, EvalError>;

/// Which of an endpoint's filters decides.
#[derive(Clone, Copy)]
pub enum FilterAt {
    Commit,
    Present,
}

/// Returns the customer of each event. The events may have been read without their data.
pub async fn customers_of(database: &Database, events: &[(&Event, &Arc<CustomerFrom>)]) -> store::Result<Vec<Named>> {
    let in_data: HashMap<i64, Arc<CustomerFrom>> = events
        .iter()
        .filter(|(_, from)| from.data.is_some())
        .map(|(event, from)| (event.number, (*from).clone()))
        .collect();
    let to_read: Vec<&Event> =
        events.iter().map(|(event, _)| *event).filter(|it| in_data.contains_key(&it.number)).collect();
    let mut read = read_each(database, &to_read, move |event| customer_of(event, &in_data[&event.number])).await?;
    let customers = events.iter().map(|(event, from)| match from.data {
        Some(_) => read.remove(&event.number).unwrap_or(Ok(None)),
        None => customer_of(event, from),
    });
    Ok(customers.collect())
}

/// Keeps the events that are addressed to one customer.
pub async fn addressed_to(
    database: &Database,
    events: Vec<Event>,
    from: &Arc<CustomerFrom>,
    customer: &str,
) -> store::Result<Vec<Event>> {
    let customers = customers_of(database, &events.iter().map(|event| (event, from)).collect::<Vec<_>>()).await?;
    let is_theirs = |named: &Named| named.as_ref().is_ok_and(|id| id.as_deref() == Some(customer));
    Ok(events.into_iter().zip(customers).filter(|(_, named)| is_theirs(named)).map(|(event, _)| event).collect())
}

/// Returns the endpoints that want each event. `named` is what `customers_of` said of the events. `only` leaves out all endpoints but one.
pub async fn endpoints_for(
    database: &Database,
    portal: i64,
    events: &[&Event],
    named: &[Named],
    filter_at: FilterAt,
    only: Option<i64>,
) -> store::Result<Vec<Vec<i64>>> {
    let mut by_customer: HashMap<&str, Vec<usize>> = HashMap::new();
    for (place, named) in named.iter().enumerate() {
        if let Ok(Some(customer)) = named {
            by_customer.entry(customer).or_default().push(place);
        }
    }
    let customers: Vec<&str> = by_customer.keys().copied().collect();
    let mut wanting = vec![Vec::new(); events.len()];
    let mut last: Option<EndpointRoute> = None;
    let mut has_more = !customers.is_empty();
    while has_more {
        let mut page =
            database.connect().await?.endpoint_routes(portal, &customers, last.as_ref(), ENDPOINT_PAGE).await?;
        let mut matches: Vec<(usize, i64, &EndpointFilter)> = Vec::new();
        for endpoint in page.iter().filter(|endpoint| only.is_none_or(|only| only == endpoint.id)) {
            for place in by_customer.get(&*endpoint.customer).into_iter().flatten() {
                let event = events[*place];
                let filter = match filter_at {
                    FilterAt::Commit => endpoint.timeline.at_commit_of(event),
                    FilterAt::Present => endpoint.timeline.current(),
                };
                matches.extend(filter.filter(|it| it.takes_attributes(event)).map(|it| (*place, endpoint.id, it)));
            }
        }
        let by_collection = matches.iter().filter(|(.., filter)| !filter.collections.is_empty());
        let to_read: HashMap<i64, &Event> =
            by_collection.map(|(place, ..)| (events[*place].number, events[*place])).collect();
        let collections = read_each(database, &to_read.into_values().collect::<Vec<_>>(), collection_of).await?;
        for (place, endpoint, filter) in matches {
            if filter.takes_collection(collections.get(&events[place].number).and_then(Option::as_deref)) {
                wanting[place].push(endpoint);
            }
        }
        (has_more, last) = (page.len() == ENDPOINT_PAGE, page.pop());
    }
    Ok(wanting)
}

/// The event must have its data.
pub fn collection_of(event: &Event) -> Option<String> {
    // No filter has a name this long, so cutting it changes no match.
    data::text_at(event.json(), COLLECTION).ok()?.map(|name| crate::text::cut(&name, 1024).to_owned())
}

/// Loads the events with their data, a few at a time, and returns what `read` makes of each, by its number.
async fn read_each<T: Send + 'static>(
    database: &Database,
    mut events: &[&Event],
    read: impl Fn(&Event) -> T + Send + Sync + 'static,
) -> store::Result<HashMap<i64, T>> {
    let (mut results, read) = (HashMap::new(), Arc::new(read));
    while !events.is_empty() {
        let count = batch::fitting(events.iter().map(|event| event.size.unsigned_abs() as usize), CHUNK_BYTES);
        let numbers: Vec<i64> = events[..count].iter().map(|event| event.number).collect();
        let (loaded, read) = (database.connect().await?.events(&numbers).await?, read.clone());
        results
            .extend(offload::blocking(move || loaded.iter().map(|it| (it.number, read(it))).collect::<Vec<_>>()).await);
        events = &events[count..];
    }
    Ok(results)
}
