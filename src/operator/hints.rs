//! Keeps each subscription's `status.hint` in step with the types that its namespaces know.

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
        selection::{EVERY_NAMESPACE, Selection},
    },
    resources::Identity,
    runtime::{offload, retrier::Patience},
    store::event_types::MOST_LISTED,
};

const INTERVAL: Duration = Duration::from_secs(5);

/// The types of each namespace.
type Known = HashMap<String, Vec<String>>;

/// The answer that was last given, once there is one.
type Given = Option<Option<String>>;

struct Interest {
    namespaces: Vec<String>,
    globs: Vec<String>,
}

impl Interest {
    fn reads(&self, namespace: &str) -> bool {
        self.namespaces.iter().any(|source| source == namespace || source == EVERY_NAMESPACE)
    }

    fn hint(&self, known: &Known) -> Option<String> {
        let lists: Vec<_> =
            known.iter().filter(|(namespace, _)| self.reads(namespace)).map(|(_, types)| types).collect();
        // Of a list that was cut short, nothing can be said.
        let is_whole = lists.iter().all(|types| types.len() <= MOST_LISTED as usize);
        let types: Vec<&str> = lists.into_iter().flatten().map(String::as_str).collect();
        is_whole.then(|| hint::about(&self.globs, &types)).flatten()
    }
}

#[derive(Default)]
pub struct Hints {
    known: watch::Sender<Option<Arc<Known>>>,
    interests: Mutex<HashMap<Identity, (Arc<Interest>, Given)>>,
    is_stale: Notify,
}

impl Hints {
    /// The subscription is reconciled again when the answer changes.
    pub async fn about(&self, identity: &Identity, selection: &Selection) -> Option<String> {
        let interest = Arc::new(Interest { namespaces: selection.namespaces.clone(), globs: selection.type_globs() });
        if interest.globs.is_empty() {
            self.forget(identity);
            return None;
        }
        // Before the types are read, or a change in between would be missed.
        lock(&self.interests).insert(identity.clone(), (interest.clone(), None));
        let known = self.known.subscribe().wait_for(Option::is_some).await.ok()?.clone()?;
        let hint = offload::blocking(move || interest.hint(&known)).await;
        lock(&self.interests).entry(identity.clone()).and_modify(|(_, given)| *given = Some(hint.clone()));
        hint
    }

    pub fn forget(&self, identity: &Identity) {
        lock(&self.interests).remove(identity);
    }

    pub fn refresh_now(&self) {
        self.is_stale.notify_one();
    }

    /// Returns the subscriptions whose hints are no longer right.
    async fn learn(&self, known: Known) -> Vec<Identity> {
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
            let outdated = affected.into_iter().filter(|(_, (interest, given))| *given != Some(interest.hint(&known)));
            outdated.map(|(identity, _)| identity).collect()
        })
        .await
    }
}

pub async fn run(operator: &Operator) {
    let mut patience = Patience::with("read the types of events");
    loop {
        match async { operator.config.database.connect().await?.type_names().await }.await {
            Ok(known) => {
                let outdated = operator.hints.learn(known.into_iter().collect()).await;
                outdated.iter().for_each(|identity| operator.controllers.reconcile(identity));
            }
            Err(error) => patience.warn(error),
        }
        tokio::time::timeout(INTERVAL, operator.hints.is_stale.notified()).await.ok();
    }
}
