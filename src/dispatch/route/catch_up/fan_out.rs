//! Turns the events that a portal has matched into deliveries to its customers' endpoints.

use std::collections::HashSet;

use jiff::Timestamp;

use super::PAGE;
use crate::{
    dispatch::route::{
        batch::note_error,
        matched::{Hit, Matched},
    },
    portal::audience::{self, FilterAt},
    store::{self, Database, RoutingLock, new_deliveries::SHORTEST_BUNDLE},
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

/// How many pages to read in the turn after the one that `address` has made `matched` of.
pub fn pages_after(matched: &Matched) -> usize {
    let is_plain_portal = |hit: &Hit| hit.customer_from.is_some() && !hit.route.has_programs && !hit.route.reads_data;
    if !matched.hits.first().is_some_and(is_plain_portal) || !matched.unfinished.is_empty() {
        return 1;
    }
    let endpoints = matched.hits.chunk_by(|one, next| one.subscription == next.subscription).count();
    pages_for(matched.events.len(), matched.hits.len(), endpoints)
}

/// A backlog is read in as many pages as a turn can queue, if that gives its endpoints enough deliveries each for bundles.
fn pages_for(events: usize, deliveries: usize, endpoints: usize) -> usize {
    let makes_bundles = events >= PAGE && endpoints * SHORTEST_BUNDLE <= MAX_DELIVERIES;
    if makes_bundles { (MAX_DELIVERIES * events / deliveries.max(events) / PAGE).max(1) } else { 1 }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_backlog_for_a_few_endpoints_is_read_in_several_pages() {
        assert_eq!(pages_for(500, 500, 100), 4);
        assert_eq!(pages_for(2000, 10, 1), 4, "any of the next events may have a delivery");
        assert_eq!(pages_for(500, 1000, 100), 2, "each event has two deliveries");
        assert_eq!(pages_for(500, 2050, 100), 1);
        assert_eq!(pages_for(500, 500, 500), 1, "an announcement makes no bundles");
        assert_eq!(pages_for(20, 20, 5), 1, "a stream is no backlog");
    }
}
