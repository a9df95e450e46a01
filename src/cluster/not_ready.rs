//! Tracks which resources have a spec that is not in force, and why.
//!
//! An invalid edit never reaches the database, so this can only be learned by watching the resources' status.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use crate::{
    resources::{Identity, READY, Status},
    runtime::lock,
};

/// The message of the `Ready` condition, for each resource on which that condition is not True.
#[derive(Clone, Default)]
pub struct NotReady(Arc<Mutex<HashMap<Identity, String>>>);

impl NotReady {
    fn reasons(&self) -> MutexGuard<'_, HashMap<Identity, String>> {
        lock(&self.0)
    }

    /// Records or clears a resource's message, according to its latest status.
    pub fn see(&self, identity: &Identity, status: &Status) {
        self.set(
            identity,
            status.condition(READY).filter(|ready| ready.status != "True").map(|ready| ready.message.clone()),
        );
    }

    pub fn set(&self, identity: &Identity, why: Option<String>) {
        match why {
            Some(why) => _ = self.reasons().insert(identity.clone(), why),
            None => self.forget(identity),
        }
    }

    pub fn forget(&self, identity: &Identity) {
        self.reasons().remove(identity);
    }

    pub fn why(&self, identity: &Identity) -> Option<String> {
        self.reasons().get(identity).cloned()
    }
}
