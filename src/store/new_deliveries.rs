//! Lays out the deliveries that are to be queued: as bundles where possible, and otherwise as rows of the queue.

use std::collections::BTreeMap;

use jiff::Timestamp;
use uuid::Uuid;

use super::queue::PendingDelivery;
use crate::{
    event::Event,
    postgres::{Query, query},
    resources::{OrderBy, SOLE_LANE},
};

/// Fewer deliveries than this are cheaper as rows.
pub const SHORTEST_BUNDLE: usize = 12;
/// The table `queue_bundles` enforces this limit.
const LONGEST_BUNDLE: usize = 512;

pub struct NewDelivery<'a> {
    pub subscription: i64,
    pub order_by: Option<OrderBy>,
    pub lane: &'a str,
    pub event: &'a Event,
}

impl NewDelivery<'_> {
    /// Whether it can be sent at once, by a subscription's only lane.
    fn is_plain(&self) -> bool {
        self.order_by.is_none() && self.lane == SOLE_LANE && self.event.deliver_after.is_none()
    }

    /// The time of publishing is cut to the millisecond, so that a bundle has equal values, which compress.
    fn waiting_since(&self) -> Timestamp {
        let published = Timestamp::from_millisecond(self.event.created_at.as_millisecond()).unwrap_or_default();
        self.event.deliver_after.map_or(published, |after| after.max(published))
    }
}

/// Deliveries in the order in which they get their ids: first the rows, and then the bundles.
pub struct NewDeliveries<'a> {
    all: Vec<NewDelivery<'a>>,
    rows: usize,
    /// How many deliveries each subscription gets, and how many of those are plain.
    counts: BTreeMap<i64, (usize, usize)>,
}

impl<'a> FromIterator<NewDelivery<'a>> for NewDeliveries<'a> {
    fn from_iter<I: IntoIterator<Item = NewDelivery<'a>>>(deliveries: I) -> Self {
        let (mut all, mut counts) = (Vec::from_iter(deliveries), BTreeMap::<i64, (usize, usize)>::new());
        for run in all.chunk_by(|one, next| one.subscription == next.subscription) {
            let (count, plain) = counts.entry(run[0].subscription).or_default();
            (*count, *plain) = (*count + run.len(), *plain + run.iter().filter(|it| it.is_plain()).count());
        }
        let bundle_of = |it: &NewDelivery| {
            (it.is_plain() && counts[&it.subscription].1 >= SHORTEST_BUNDLE).then_some(it.subscription)
        };
        // The sort is stable, so a subscription's deliveries keep their order among the rows and in its bundles.
        all.sort_by_cached_key(bundle_of);
        Self { rows: all.partition_point(|it| bundle_of(it).is_none()), all, counts }
    }
}

impl NewDeliveries<'_> {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The subscription and the length of each bundle.
    fn bundles(&self) -> impl Iterator<Item = (i64, i32)> {
        let by_subscription = self.all[self.rows..].chunk_by(|one, next| one.subscription == next.subscription);
        by_subscription.flat_map(|all| all.chunks(LONGEST_BUNDLE)).map(|it| (it[0].subscription, it.len() as i32))
    }

    /// Binds the eleven arguments of `outbox.enqueue`.
    pub(super) fn query(&self, sql: &'static str, origin: Option<Uuid>) -> Query<'_> {
        let (events, sizes, sinces): (Vec<_>, Vec<_>, Vec<_>) =
            self.all.iter().map(|it| (it.event.number, it.event.size, it.waiting_since())).collect();
        let (subscriptions, lanes, order_bys): (Vec<_>, Vec<_>, Vec<_>) =
            self.all[..self.rows].iter().map(|it| (it.subscription, it.lane, it.order_by)).collect();
        let (bundle_subscriptions, bundle_lengths): (Vec<_>, Vec<_>) = self.bundles().collect();
        let (recipients, counts): (Vec<_>, Vec<_>) = self.counts.iter().map(|(id, it)| (*id, it.0 as i64)).collect();
        let statement = query(sql).bind(origin).bind(events).bind(sizes).bind(sinces);
        let statement = statement.bind(subscriptions).bind(lanes).bind(order_bys);
        statement.bind(bundle_subscriptions).bind(bundle_lengths).bind(recipients).bind(counts)
    }

    /// Returns what a lane would list at the database's time `now`, for each subscription that got at most `most` deliveries,
    /// all of them plain. `first_id` is the id that the first delivery got.
    pub fn as_listed(&self, first_id: i64, now: Timestamp, most: usize) -> BTreeMap<i64, Vec<PendingDelivery>> {
        let mut listed = BTreeMap::<i64, Vec<_>>::new();
        for (new, id) in self.all.iter().zip(first_id..) {
            let (count, plain) = self.counts[&new.subscription];
            if count == plain && count <= most {
                let pending = PendingDelivery::untried(id, new.event.number, new.event.size, new.waiting_since(), now);
                listed.entry(new.subscription).or_default().push(pending);
            }
        }
        listed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_several_plain_deliveries_of_one_subscription_are_bundled() {
        let (now, later) = (Event::default(), Event { deliver_after: Some(Timestamp::MAX), ..Event::default() });
        let to = |subscription, order_by, lane, event, count| {
            (0..count).map(move |_| NewDelivery { subscription, order_by, lane, event })
        };
        let groups = [
            to(1, None, "", &now, 600),
            to(2, None, "", &now, SHORTEST_BUNDLE - 1),
            to(3, Some(OrderBy::All), "", &now, 20),
            to(4, None, "#alerts", &now, 20),
            to(5, None, "", &now, 3),
            to(5, None, "", &later, 20),
            to(6, None, "", &now, 12),
            to(5, None, "", &now, 9),
        ];
        let new: NewDeliveries = groups.into_iter().flatten().collect();
        assert_eq!((new.rows, Vec::from_iter(new.bundles())), (71, vec![(1, 512), (1, 88), (5, 12), (6, 12)]));

        let listed = new.as_listed(1000, Timestamp::UNIX_EPOCH, 64);
        let ids = listed.iter().map(|(subscription, all)| (*subscription, all[0].id, all.len()));
        assert_eq!(Vec::from_iter(ids), [(2, 1000, 11), (6, 1683, 12)]);
    }
}
