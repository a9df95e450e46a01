//! Shares a limited resource, such as connections or memory, between namespaces.
//!
//! Two rules keep one namespace from hurting another. A namespace may hold only a portion of what the others leave free,
//! so there is nearly always some left for the next. And of those who wait, whoever has used the least goes first: first
//! among the namespaces, and then among the members of one namespace.

mod last_namespace;
mod ledger;
mod threads;

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Mutex},
    time::Instant,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use self::ledger::{Grant, Ledger, Ticket};
pub use self::{last_namespace::LastNamespace, ledger::Portion, threads::Threads};
use crate::runtime::lock;

/// Whom a use is charged to. The default is outboxd itself, which may hold the whole of a pool.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tenant {
    pub namespace: Arc<str>,
    member: u64,
    /// Whether the member is held to a portion too, of what its namespace may hold.
    has_portion: bool,
}

impl Tenant {
    /// `member` tells apart those who compete within the namespace, such as its subscriptions.
    pub fn new(namespace: &str, member: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        member.hash(&mut hasher);
        Self { namespace: namespace.into(), member: hasher.finish(), has_portion: false }
    }

    /// A customer of a portal in `namespace`. The customers count as a namespace of their own, so that they cannot hold up the
    /// team's subscriptions. Within it, each is limited as a namespace is within the pool.
    pub fn customer(namespace: &str, customer: impl Hash) -> Self {
        Self { has_portion: true, ..Self::new(&format!("{namespace}/customers"), customer) }
    }
}

#[derive(Clone)]
pub struct FairPool(Arc<Mutex<Ledger<oneshot::Sender<Permit>>>>);

/// A part of a pool. Dropping it gives the part back, and charges the tenant for the time that it was held.
pub struct Permit {
    pool: FairPool,
    grant: Grant,
    since: Instant,
}

impl FairPool {
    pub fn new(capacity: usize, portion: Portion) -> Self {
        Self(Arc::new(Mutex::new(Ledger::new(capacity, portion))))
    }

    pub fn try_take(&self, tenant: &Tenant, amount: usize) -> Option<Permit> {
        let grant = lock(&self.0).try_take(tenant, amount)?;
        Some(self.permit(grant))
    }

    /// Waits for the tenant's turn. An amount above the capacity counts as the capacity.
    pub async fn take(&self, tenant: &Tenant, amount: usize) -> Permit {
        if let Some(permit) = self.try_take(tenant, amount) {
            return permit;
        }
        let (sender, receiver) = oneshot::channel();
        let ticket = self.change(|ledger| ledger.enqueue(tenant, amount, sender));
        let mut waiting = Waiting { pool: self, ticket: Some(ticket) };
        let permit = receiver.await.expect("a waiter leaves the queue only with a permit, or when it is dropped");
        waiting.ticket = None;
        permit
    }

    fn permit(&self, grant: Grant) -> Permit {
        Permit { pool: self.clone(), grant, since: Instant::now() }
    }

    /// Changes the ledger, and then serves the waiters that now fit.
    fn change<T>(&self, change: impl FnOnce(&mut Ledger<oneshot::Sender<Permit>>) -> T) -> T {
        let mut ledger = lock(&self.0);
        let result = change(&mut ledger);
        let served: Vec<_> = std::iter::from_fn(|| ledger.serve_next()).collect();
        // A permit for a waiter that has just left is dropped at once, which takes the lock again.
        drop(ledger);
        served.into_iter().for_each(|(grant, waiter)| _ = waiter.send(self.permit(grant)));
        result
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.pool.change(|ledger| ledger.release(&self.grant, self.since.elapsed()));
    }
}

/// Attaches a memory permit to a body, so that the permit is released when the body is freed.
pub fn with_permit(body: Bytes, permit: Box<dyn Send>) -> Bytes {
    struct Held(Bytes, #[expect(dead_code, reason = "held for its Drop")] Box<dyn Send>);

    impl AsRef<[u8]> for Held {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(Held(body, permit))
}

/// Takes a waiter out of the queue if its future is dropped.
struct Waiting<'a> {
    pool: &'a FairPool,
    ticket: Option<Ticket>,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.pool.change(|ledger| ledger.cancel(&ticket));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_waiter_that_gives_up_keeps_nothing_and_blocks_nobody() {
        let (pool, tenant) = (FairPool::new(1, Portion::HALF), Tenant::new("shop", 1));
        let held = pool.try_take(&tenant, 1).unwrap();
        let [mut early, mut served, mut last] = [(); 3].map(|()| pool.take(&tenant, 1).boxed());
        assert!([&mut early, &mut served, &mut last].into_iter().all(|it| it.now_or_never().is_none()));
        drop(early);
        drop(held);
        drop(served);
        assert!(last.now_or_never().is_some());
    }
}
