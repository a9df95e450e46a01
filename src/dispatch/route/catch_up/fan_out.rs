//! Turns the events that a portal has matched into deliveries to its customers' endpoints.

use std::collections::HashSet;

use jiff::Timestamp;

use crate::{
    dispatch::route::{
        batch::note_error,
        matched::{Hit, Matched},
    },
    portal::audience::{self, FilterAt},
    store::{self, Database, RoutingLock},
};

/// A turn ends with the event that brings it to this many deliveries, since it holds the routing lock while it queues them.
const MAX_DELIVERIES: usize = 2000;

/// Replaces each of a portal's hits by one for every endpoint that wants the event. A portal is alone in its turn, and for any
/// other subscriptions this does nothing.
pub async fn address(database: &Database, matched: &mut Matched) -> store::Result<()> {
    let Some(portal) = matched.hits.first().filter(|hit| hit.customer_from.is_some()).map(|hit| hit.route.id) else {
        return Ok(());
    };
    let (hits, events) = (std::mem::take(&mut matched.hits), &matched.events);
    let named: Vec<_> = hits.iter().filter_map(|hit| Some((&events[hit.event], hit.customer_from.as_ref()?))).collect();
    let customers = audience::customers_of(database, &named).await?;
    let offered: Vec<_> = named.iter().map(|(event, _)| *event).collect();
    let wanting = audience::endpoints_for(database, portal, &offered, &customers, FilterAt::Commit, None).await?;
    for ((hit, customer), endpoints) in hits.iter().zip(&customers).zip(wanting) {
        if matched.hits.len() >= MAX_DELIVERIES {
            matched.unfinished.insert(portal, hit.seq);
            break;
        }
        if let Err(error) = customer {
            let why = format!("its customer cannot be read, because {error}");
            note_error(matched.skipped.entry(portal).or_default(), &events[hit.event], &why, Timestamp::now());
        }
        matched.hits.extend(endpoints.into_iter().map(|subscription| Hit { subscription, ..hit.clone() }));
    }
    // One endpoint's deliveries then get consecutive ids, which makes them cheaper to record.
    matched.hits.sort_by_key(|hit| hit.subscription);
    Ok(())
}

/// Has the endpoints leased that are about to get deliveries, and drops the hits of those that have been removed meanwhile.
pub async fn wake(locked: &mut RoutingLock<'_>, matched: &mut Matched) -> store::Result<()> {
    let mut ids: Vec<i64> =
        matched.hits.iter().filter(|hit| hit.customer_from.is_some()).map(|hit| hit.subscription).collect();
    ids.dedup();
    if !ids.is_empty() {
        let existing: HashSet<i64> = locked.wake_endpoints(&ids).await?.into_iter().collect();
        matched.hits.retain(|hit| existing.contains(&hit.subscription));
    }
    Ok(())
}
