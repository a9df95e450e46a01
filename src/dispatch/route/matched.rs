//! The result of matching a batch, and how it is written to the database.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use uuid::Uuid;

use super::matching::Route;
use crate::{
    event::Event,
    filter::dampen,
    resources::CustomerFrom,
    store::{
        self, RoutingLock,
        new_deliveries::{NewDeliveries, NewDelivery},
        routing::Skipped,
    },
};

/// An event that a route takes.
#[derive(Clone)]
pub struct Hit {
    pub route: Arc<Route>,
    /// Whom the deliveries are for: the route's subscription or, if that is a portal, one of its endpoints.
    pub subscription: i64,
    /// An index into `Matched::events`.
    pub event: usize,
    pub seq: i64,
    pub lanes: Vec<String>,
    pub window: Option<Duration>,
    /// Set if the route is a portal.
    pub customer_from: Option<Arc<CustomerFrom>>,
}

#[derive(Default)]
pub struct Matched {
    pub events: Vec<Event>,
    /// The hits of one route are next to each other.
    pub hits: Vec<Hit>,
    pub skipped: HashMap<i64, Skipped>,
    /// The routes that could not be matched against all of their events, each with the seq of the first such event.
    pub unfinished: BTreeMap<i64, i64>,
}

impl Matched {
    /// Returns the deliveries to queue, if nothing else has to be written: no unfinished route, filter error or dampening.
    /// Such a batch can be routed in a single statement.
    pub fn plain_deliveries(&self) -> Option<NewDeliveries<'_>> {
        let is_plain =
            self.unfinished.is_empty() && self.skipped.is_empty() && self.hits.iter().all(|hit| hit.window.is_none());
        is_plain.then(|| self.deliveries())
    }

    /// Drops all that was found for the routes that `is_dropped` names.
    pub fn forget(&mut self, is_dropped: impl Fn(i64) -> bool) {
        self.hits.retain(|hit| !is_dropped(hit.route.id));
        self.skipped.retain(|id, _| !is_dropped(*id));
    }

    fn deliveries(&self) -> NewDeliveries<'_> {
        let each_lane = self.hits.iter().flat_map(|hit| hit.lanes.iter().map(move |lane| (hit, lane)));
        let deliveries = each_lane.map(|(Hit { route, subscription, event, .. }, lane)| NewDelivery {
            subscription: *subscription,
            order_by: route.order_by,
            lane,
            event: &self.events[*event],
        });
        deliveries.collect()
    }

    /// Returns each subscription that gets deliveries, with the number of its events and the first of them.
    pub fn recipients(&self) -> impl Iterator<Item = (i64, usize, &Event)> {
        let by_route = self.hits.chunk_by(|a, b| a.route.id == b.route.id);
        by_route.map(|hits| (hits[0].route.id, hits.len(), &self.events[hits[0].event]))
    }

    /// Drops the matches that dampening suppresses, counts what was skipped, and queues the remaining deliveries.
    pub async fn write(&mut self, locked: &mut RoutingLock<'_>, origin: Option<Uuid>) -> store::Result<()> {
        let key_of = |hit: &Hit| hit.window.map(|window| (dampen::key(hit.route.id, &self.events[hit.event]), window));
        let keys: Vec<dampen::Key> = self.hits.iter().filter_map(key_of).map(|(key, _)| key).collect();
        let mut dampers = locked.dampers(&keys).await?;
        self.hits.retain(|hit| {
            let created_at = self.events[hit.event].created_at;
            let is_admitted = key_of(hit).is_none_or(|(key, window)| dampers.admits(key, created_at, window));
            if !is_admitted {
                self.skipped.entry(hit.route.id).or_default().dampened += 1;
            }
            is_admitted
        });
        locked.save_dampers(&dampers).await?;
        locked.count_skipped(&self.skipped).await?;
        locked.enqueue(origin, &self.deliveries()).await
    }
}
