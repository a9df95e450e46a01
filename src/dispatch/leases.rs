//! The subscriptions that this replica holds the leases of, and the signals that reach their workers.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Instant,
};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::counters::Meters;
use crate::{
    runtime::lock,
    store::{leases::Lease, stats::Standing},
};

pub struct Member {
    pub lease: Lease,
    /// New deliveries are in the queue.
    pub queued: watch::Sender<()>,
    /// Its rows must be read again.
    pub edited: Notify,
    /// Finish what is in flight, and hand the lease over.
    pub stop: CancellationToken,
    pub meters: Meters,
    /// The deliveries whose requests are open, and since when.
    open: Mutex<HashMap<i64, Instant>>,
    /// As last read for the status.
    pub standing: watch::Sender<Option<Arc<Standing>>>,
}

impl Member {
    pub fn open_requests(&self) -> MutexGuard<'_, HashMap<i64, Instant>> {
        lock(&self.open)
    }
}

#[derive(Default)]
pub struct Roster {
    members: Mutex<HashMap<i64, Arc<Member>>>,
    stale: Mutex<HashSet<i64>>,
    valid_until: Mutex<Option<Instant>>,
}

impl Roster {
    pub fn add(&self, lease: Lease) -> Arc<Member> {
        let member = Arc::new(Member {
            lease,
            queued: watch::Sender::new(()),
            edited: Notify::new(),
            stop: CancellationToken::new(),
            meters: Meters::default(),
            open: Mutex::default(),
            standing: watch::Sender::new(None),
        });
        lock(&self.members).insert(member.lease.subscription, member.clone());
        member
    }

    pub fn remove(&self, subscription: i64) {
        lock(&self.members).remove(&subscription);
    }

    pub fn clear(&self) {
        self.renew(None);
        lock(&self.members).clear();
    }

    pub fn get(&self, subscription: i64) -> Option<Arc<Member>> {
        lock(&self.members).get(&subscription).cloned()
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        lock(&self.members).values().cloned().collect()
    }

    pub fn renew(&self, until: Option<Instant>) {
        *lock(&self.valid_until) = until;
    }

    /// Whether the leases are sure to be ours still. A replica that was frozen or cut off starts no request.
    pub fn is_valid(&self, now: Instant) -> bool {
        lock(&self.valid_until).is_some_and(|until| now < until)
    }

    /// Tells a subscription of new deliveries, and returns whether it is one of ours.
    pub fn wake(&self, subscription: i64) -> bool {
        let Some(member) = self.get(subscription) else { return false };
        member.queued.send_replace(());
        self.mark_stale(subscription);
        true
    }

    /// For when news may have been missed.
    pub fn reread_all(&self) {
        self.members().iter().for_each(|member| member.edited.notify_one());
    }

    /// Notes that a subscription's status may have changed.
    pub fn mark_stale(&self, subscription: i64) {
        lock(&self.stale).insert(subscription);
    }

    pub fn take_stale(&self) -> Vec<i64> {
        std::mem::take(&mut *lock(&self.stale)).into_iter().collect()
    }
}
