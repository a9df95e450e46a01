//! Collects the requests for `services.rs` to check subscriptions.

use std::{collections::HashSet, sync::Mutex};

use tokio::sync::Notify;

use super::lock;

/// The subscriptions to check.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Scope {
    All,
    Namespace(String),
    /// A namespace and a name.
    Subscription(String, String),
}

#[derive(Default)]
pub struct ServiceChecks {
    wanted: Mutex<HashSet<Scope>>,
    is_wanted: Notify,
}

impl ServiceChecks {
    pub fn request(&self, scope: Scope) {
        lock(&self.wanted).insert(scope);
        self.is_wanted.notify_one();
    }

    /// Waits for requests, and takes all of them.
    pub async fn next(&self) -> HashSet<Scope> {
        self.is_wanted.notified().await;
        std::mem::take(&mut *lock(&self.wanted))
    }
}
