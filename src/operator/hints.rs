//! Keeps each subscription's `status.hint` up to date with the event types known in the namespaces that it reads.
//!
//! The hint names the subscription's type globs that match no known type, and so may be misspelt.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::{Notify, watch};

use super::{Operator, lock};
use crate::{
    filter::{
        hint,
        selection::{Selection, covers_namespace},
    },
    resources::Identity,
    runtime::{offload, retrier::Retrier},
    store::event_types::MOST_LISTED,
};

const INTERVAL: Duration = Duration::from_secs(5);

/// The known event types, by namespace.
type KnownTypes = HashMap<String, Vec<String>>;

/// The hint that was last returned for a subscription. The outer `None` means that none has been computed yet, and
/// `Some(None)` that the subscription needed no hint.
type LastHint = Option<Option<String>>;

/// The parts of a subscription's filter that its hint depends on: the namespaces that it reads, and its type globs.
struct Interest {
    namespaces: Vec<String>,
    globs: Vec<String>,
}

impl Interest {
    fn reads(&self, namespace: &str) -> bool {
        covers_namespace(&self.namespaces, namespace)
    }

    fn hint(&self, known: &KnownTypes) -> Option<String> {
        let lists: Vec<_> =
            known.iter().filter(|(namespace, _)| self.reads(namespace)).map(|(_, types)| types).collect();
        // A truncated list may lack the type that a glob matches, so no hint is given if any list is truncated.
        let is_complete = lists.iter().all(|types| types.len() <= MOST_LISTED as usize);
        let types: Vec<&str> = lists.into_iter().flatten().map(String::as_str).collect();
        is_complete.then(|| hint::about(&self.globs, &types)).flatten()
    }
}

#[derive(Default)]
pub struct Hints {
    /// This is `None` until the types have been read from the database for the first time.
    known: watch::Sender<Option<Arc<KnownTypes>>>,
    interests: Mutex<HashMap<Identity, (Arc<Interest>, LastHint)>>,
    refresh_requested: Notify,
}

impl Hints {
    /// Returns the hint for a subscription, and registers it to be reconciled again when that hint changes.
    pub async fn about(&self, identity: &Identity, selection: &Selection) -> Option<String> {
        let interest = Arc::new(Interest { namespaces: selection.namespaces.clone(), globs: selection.type_globs() });
        if interest.globs.is_empty() {
            self.forget(identity);
            return None;
        }
        // Register the interest before reading the types, or a change between the two steps would be missed.
        lock(&self.interests).insert(identity.clone(), (interest.clone(), None));
        let known = self.known.subscribe().wait_for(Option::is_some).await.ok()?.clone()?;
        let hint = offload::blocking(move || interest.hint(&known)).await;
        lock(&self.interests).entry(identity.clone()).and_modify(|(_, last_hint)| *last_hint = Some(hint.clone()));
        hint
    }

    pub fn forget(&self, identity: &Identity) {
        lock(&self.interests).remove(identity);
    }

    /// Makes `run` read the known types now, instead of at its next interval.
    pub fn refresh_now(&self) {
        self.refresh_requested.notify_one();
    }

    /// Replaces the known types, and returns the subscriptions whose hints are now out of date.
    async fn replace_known_types(&self, known: KnownTypes) -> Vec<Identity> {
        let known = Arc::new(known);
        let before = self.known.send_replace(Some(known.clone())).unwrap_or_default();
        let changed: HashSet<&String> = known
            .keys()
            .chain(before.keys())
            .filter(|namespace| known.get(*namespace) != before.get(*namespace))
            .collect();
        let affected: Vec<_> = (lock(&self.interests).iter())
            .filter(|(_, (interest, _))| changed.iter().any(|namespace| interest.reads(namespace)))
            .map(|(identity, entry)| (identity.clone(), entry.clone()))
            .collect();
        offload::blocking(move || {
            let outdated =
                affected.into_iter().filter(|(_, (interest, last_hint))| *last_hint != Some(interest.hint(&known)));
            outdated.map(|(identity, _)| identity).collect()
        })
        .await
    }
}

/// Polls the database for the known types forever, and reconciles the subscriptions whose hints have changed.
pub async fn run(operator: &Operator) {
    let mut retrier = Retrier::new("read the types of events");
    loop {
        match async { operator.config.database.connect().await?.type_names().await }.await {
            Ok(known) => {
                let outdated = operator.hints.replace_known_types(known.into_iter().collect()).await;
                outdated.iter().for_each(|identity| operator.controllers.reconcile(identity));
            }
            Err(error) => retrier.warn(error),
        }
        tokio::time::timeout(INTERVAL, operator.hints.refresh_requested.notified()).await.ok();
    }
}
