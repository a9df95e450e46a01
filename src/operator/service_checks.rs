//! The queue of requests to check subscriptions' Services.
//!
//! A subscription's sealed settings list the Kubernetes Services that it sends to, and a check compares that list with
//! the cluster. Checks are requested when a Service changes, after a reconcile that used a Service, and after a
//! database failover. The task in `services.rs` takes the requests from this queue and runs them.

use std::{collections::HashSet, sync::Mutex};

use tokio::sync::Notify;

use super::lock;

/// Which subscriptions a request covers.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Scope {
    /// Every subscription.
    All,
    /// Every subscription in this namespace.
    Namespace(String),
    /// The subscriptions, of any kind, with this namespace and name.
    Subscription(String, String),
}

/// The requests that have not been taken yet. They form a set, so repeated requests for one scope cause one check.
#[derive(Default)]
pub struct ServiceChecks {
    pending: Mutex<HashSet<Scope>>,
    has_pending: Notify,
}

impl ServiceChecks {
    /// Queues a check, and wakes the task that runs the checks.
    pub fn request(&self, scope: Scope) {
        lock(&self.pending).insert(scope);
        self.has_pending.notify_one();
    }

    /// Waits until a check has been requested, then removes and returns all pending requests. The set is empty if the
    /// previous call already took the request that caused the wake-up.
    pub async fn next(&self) -> HashSet<Scope> {
        self.has_pending.notified().await;
        std::mem::take(&mut *lock(&self.pending))
    }
}
