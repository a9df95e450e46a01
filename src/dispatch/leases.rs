//! Tracks the subscriptions that this replica has leased, and carries the signals to their workers.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::counters::DeliveryCounters;
use crate::{
    resources::{Identity, Kind},
    runtime::lock,
    store::{leases::Lease, queue::PendingDelivery, stats::SubscriptionStats},
};

/// How long a portal's counters are exported after this replica last held it or one of its endpoints.
const PORTAL_COUNTERS_KEPT: Duration = Duration::from_secs(3600);

/// A stretch of time in which a worker has nothing to do, unless it is woken.
#[derive(Clone, Copy)]
pub struct Idle {
    pub since: Instant,
    /// None if it waits for no time.
    pub until: Option<Instant>,
}

/// Deliveries that this replica's router has just queued, all of which can be sent at once.
pub struct NewlyQueued {
    /// A time before they were committed.
    pub since: Instant,
    pub deliveries: Vec<PendingDelivery>,
}

/// The last signal that a subscription has new deliveries.
#[derive(Default)]
pub struct Wakeup {
    /// How many signals there have been, so that a lane can tell whether it has missed one.
    pub count: u64,
    /// All the deliveries that this signal is for, if they are known.
    pub newly_queued: Option<NewlyQueued>,
}

/// The state of one leased subscription that its worker shares with the dispatcher's other tasks.
pub struct LeasedSubscription {
    pub lease: Lease,
    /// Signals that new deliveries are in the queue.
    pub queued: watch::Sender<Wakeup>,
    /// Signals that the worker must read the subscription's rows again.
    pub edited: Notify,
    /// Tells the worker to finish the requests in flight and end, so that the lease can be handed over.
    pub stop: CancellationToken,
    /// An endpoint has its portal's.
    pub counters: Arc<DeliveryCounters>,
    idle: Mutex<Option<Idle>>,
    /// The start time of each open request, by delivery id.
    open: Mutex<HashMap<i64, Instant>>,
    /// The statistics that the status writer last read. The metrics use them too.
    pub stats: watch::Sender<Option<Arc<SubscriptionStats>>>,
}

impl LeasedSubscription {
    /// The id of its portal, if it is a customer's endpoint.
    pub fn portal(&self) -> Option<i64> {
        self.lease.customer.as_ref().map(|customer| customer.portal)
    }

    /// None while the worker is at work.
    pub fn idle(&self) -> MutexGuard<'_, Option<Idle>> {
        lock(&self.idle)
    }

    pub fn open_requests(&self) -> MutexGuard<'_, HashMap<i64, Instant>> {
        lock(&self.open)
    }
}

#[derive(Default)]
pub struct LeaseTable {
    subscriptions: Mutex<HashMap<i64, Arc<LeasedSubscription>>>,
    /// The subscriptions whose statistics the status writer has to read again.
    stale: Mutex<HashSet<i64>>,
    valid_until: Mutex<Option<Instant>>,
    /// The counters of each portal that this replica has served, with the time when they were last seen in use.
    portal_counters: Mutex<HashMap<Identity, (Arc<DeliveryCounters>, Instant)>>,
}

impl LeaseTable {
    pub fn add(&self, lease: Lease) -> Arc<LeasedSubscription> {
        let portal = lease
            .identity
            .portal()
            .or_else(|| Some(lease.identity.clone()).filter(|it| it.kind == Kind::WebhookPortal));
        let counters = portal.map_or_else(Arc::default, |portal| {
            let mut all = lock(&self.portal_counters);
            let (counters, used_at) = all.entry(portal).or_insert_with(|| (Arc::default(), Instant::now()));
            *used_at = Instant::now();
            counters.clone()
        });
        let leased = Arc::new(LeasedSubscription {
            lease,
            queued: watch::Sender::default(),
            edited: Notify::new(),
            stop: CancellationToken::new(),
            counters,
            idle: Mutex::default(),
            open: Mutex::default(),
            stats: watch::Sender::new(None),
        });
        lock(&self.subscriptions).insert(leased.lease.subscription, leased.clone());
        leased
    }

    pub fn remove(&self, subscription: i64) {
        lock(&self.subscriptions).remove(&subscription);
    }

    pub fn clear(&self) {
        self.renew(None);
        lock(&self.subscriptions).clear();
    }

    pub fn get(&self, subscription: i64) -> Option<Arc<LeasedSubscription>> {
        lock(&self.subscriptions).get(&subscription).cloned()
    }

    pub fn subscriptions(&self) -> Vec<Arc<LeasedSubscription>> {
        lock(&self.subscriptions).values().cloned().collect()
    }

    /// The leased subscriptions without customers' endpoints.
    pub fn resources(&self) -> Vec<Arc<LeasedSubscription>> {
        self.select(|leased| leased.portal().is_none())
    }

    pub fn portals(&self) -> Vec<Arc<LeasedSubscription>> {
        self.select(|leased| leased.lease.identity.kind == Kind::WebhookPortal)
    }

    pub fn endpoints_of(&self, portals: &[i64]) -> Vec<Arc<LeasedSubscription>> {
        self.select(|leased| leased.portal().is_some_and(|portal| portals.contains(&portal)))
    }

    fn select(&self, is_wanted: impl Fn(&LeasedSubscription) -> bool) -> Vec<Arc<LeasedSubscription>> {
        lock(&self.subscriptions).values().filter(|leased| is_wanted(leased)).cloned().collect()
    }

    /// Returns the counters of each portal that this replica serves, or has lately served.
    pub fn portal_counters(&self, now: Instant) -> Vec<(Identity, Arc<DeliveryCounters>)> {
        let mut all = lock(&self.portal_counters);
        all.values_mut()
            .filter(|(counters, _)| Arc::strong_count(counters) > 1)
            .for_each(|(_, used_at)| *used_at = now);
        all.retain(|_, (_, used_at)| now - *used_at < PORTAL_COUNTERS_KEPT);
        all.iter().map(|(portal, (counters, _))| (portal.clone(), counters.clone())).collect()
    }

    /// Sets the time until which all leases are valid. `None` makes them invalid at once.
    pub fn renew(&self, until: Option<Instant>) {
        *lock(&self.valid_until) = until;
    }

    /// Whether the leases were renewed recently enough that no other replica can have taken them. Lanes check this so
    /// that a replica that was frozen or cut off starts no request.
    pub fn is_valid(&self, now: Instant) -> bool {
        lock(&self.valid_until).is_some_and(|until| now < until)
    }

    /// Tells a subscription's worker that there are new deliveries. Returns whether this replica holds the
    /// subscription.
    pub fn wake(&self, subscription: i64) -> bool {
        self.wake_with(subscription, None)
    }

    pub fn wake_with(&self, subscription: i64, newly_queued: Option<NewlyQueued>) -> bool {
        let Some(leased) = self.get(subscription) else { return false };
        leased.queued.send_modify(|last| *last = Wakeup { count: last.count + 1, newly_queued });
        self.mark_stale(subscription);
        true
    }

    /// Makes every worker read its subscription again. This is needed when changes may have been missed.
    pub fn reread_all(&self) {
        self.subscriptions().iter().for_each(|leased| leased.edited.notify_one());
    }

    /// Notes that a subscription's status may have changed.
    pub fn mark_stale(&self, subscription: i64) {
        lock(&self.stale).insert(subscription);
    }

    /// Leaves out customers' endpoints, which have no status.
    pub fn take_stale(&self) -> Vec<i64> {
        let stale = std::mem::take(&mut *lock(&self.stale));
        stale.into_iter().filter(|id| self.get(*id).is_some_and(|leased| leased.portal().is_none())).collect()
    }
}
