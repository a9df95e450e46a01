//! Tracks the subscriptions that this replica has leased, and carries the signals to their workers.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Instant,
};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::counters::DeliveryCounters;
use crate::{
    runtime::lock,
    store::{leases::Lease, stats::SubscriptionStats},
};

/// The state of one leased subscription that its worker shares with the dispatcher's other tasks.
pub struct LeasedSubscription {
    pub lease: Lease,
    /// Signals that new deliveries are in the queue.
    pub queued: watch::Sender<()>,
    /// Signals that the worker must read the subscription's rows again.
    pub edited: Notify,
    /// Tells the worker to finish the requests in flight and end, so that the lease can be handed over.
    pub stop: CancellationToken,
    pub counters: DeliveryCounters,
    /// The start time of each open request, by delivery id.
    open: Mutex<HashMap<i64, Instant>>,
    /// The statistics that the status writer last read. The metrics use them too.
    pub stats: watch::Sender<Option<Arc<SubscriptionStats>>>,
}

impl LeasedSubscription {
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
}

impl LeaseTable {
    pub fn add(&self, lease: Lease) -> Arc<LeasedSubscription> {
        let leased = Arc::new(LeasedSubscription {
            lease,
            queued: watch::Sender::new(()),
            edited: Notify::new(),
            stop: CancellationToken::new(),
            counters: DeliveryCounters::default(),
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
        let Some(leased) = self.get(subscription) else { return false };
        leased.queued.send_replace(());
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

    pub fn take_stale(&self) -> Vec<i64> {
        std::mem::take(&mut *lock(&self.stale)).into_iter().collect()
    }
}
