//! Tracks which subscriptions depend on which Secrets, Services and Namespaces.
//!
//! Only the metadata of those objects is watched, and none of it is cached. A change just triggers a reconcile of the
//! subscriptions that depend on the object.

use std::{
    collections::{HashMap, HashSet},
    fmt::Debug,
    sync::Mutex,
};

use futures::{StreamExt, stream, stream::BoxStream};
use k8s_openapi::api::core::v1::{Namespace, Secret, Service};
use kube::{Api, Resource, ResourceExt, api::PartialObjectMeta, runtime::watcher::Event};

use super::{Operator, lock, service_checks::Scope};
use crate::{cluster, resources::Identity};

/// Identifies a Secret, Service or Namespace that a subscription depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Reference {
    kind: String,
    namespace: Option<String>,
    name: String,
}

impl Reference {
    pub fn to<K: Resource<DynamicType = ()>>(namespace: Option<&str>, name: &str) -> Self {
        Self { kind: K::kind(&()).into_owned(), namespace: namespace.map(str::to_owned), name: name.to_owned() }
    }
}

#[derive(Default)]
pub struct References(Mutex<Index>);

/// The dependencies, indexed in both directions.
#[derive(Default)]
struct Index {
    dependents: HashMap<Reference, HashSet<Identity>>,
    dependencies: HashMap<Identity, Vec<Reference>>,
}

impl References {
    /// Records a dependency. Call it before reading the object, or a change between the two steps would be missed.
    pub fn add(&self, dependent: &Identity, reference: Reference) {
        let mut index = lock(&self.0);
        if index.dependents.entry(reference.clone()).or_default().insert(dependent.clone()) {
            index.dependencies.entry(dependent.clone()).or_default().push(reference);
        }
    }

    /// Removes all of a subscription's dependencies.
    pub fn forget(&self, dependent: &Identity) {
        let mut index = lock(&self.0);
        for reference in index.dependencies.remove(dependent).unwrap_or_default() {
            if index
                .dependents
                .get_mut(&reference)
                .is_some_and(|dependents| dependents.remove(dependent) && dependents.is_empty())
            {
                index.dependents.remove(&reference);
            }
        }
    }

    fn affected_by(&self, update: &WatchUpdate) -> Vec<Identity> {
        let index = lock(&self.0);
        match update {
            WatchUpdate::Changed(reference) => index.dependents.get(reference).into_iter().flatten().cloned().collect(),
            WatchUpdate::Listed { kind } => {
                let of_kind = index.dependents.iter().filter(|(reference, _)| reference.kind == *kind);
                of_kind.flat_map(|(_, dependents)| dependents.iter().cloned()).collect()
            }
        }
    }
}

enum WatchUpdate {
    Changed(Reference),
    /// The watch has listed all objects of a kind. A list does not show what was deleted while the watch was down, so
    /// every subscription that depends on an object of this kind is reconciled.
    Listed {
        kind: String,
    },
}

fn watch_updates<K>(api: Api<PartialObjectMeta<K>>) -> BoxStream<'static, WatchUpdate>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + serde::de::DeserializeOwned + 'static,
{
    let updates = cluster::watch(api).map(|event| match event {
        Event::Apply(object) | Event::Delete(object) => {
            Some(WatchUpdate::Changed(Reference::to::<K>(object.namespace().as_deref(), &object.name_any())))
        }
        Event::InitDone => Some(WatchUpdate::Listed { kind: K::kind(&()).into_owned() }),
        Event::Init | Event::InitApply(_) => None,
    });
    updates.filter_map(std::future::ready).boxed()
}

/// Watches Secrets, Services and Namespaces forever, and reconciles the subscriptions that depend on one that changes.
/// A change to a Service also requests a check by `services.rs`, and one to a Secret reconciles the sources that name it.
pub async fn follow(operator: &Operator) {
    let cluster = &operator.config.cluster;
    let scoped = cluster.scopes.iter().flat_map(|scope| {
        [
            watch_updates::<Secret>(cluster.api(scope.as_deref())),
            watch_updates::<Service>(cluster.api(scope.as_deref())),
        ]
    });
    let mut all = stream::select_all(scoped.chain([watch_updates::<Namespace>(Api::all(cluster.client.clone()))]));
    while let Some(update) = all.next().await {
        match &update {
            WatchUpdate::Changed(Reference { kind, namespace: Some(namespace), .. }) if *kind == Service::kind(&()) => {
                operator.service_checks.request(Scope::Namespace(namespace.clone()));
            }
            WatchUpdate::Listed { kind } if *kind == Service::kind(&()) => operator.service_checks.request(Scope::All),
            WatchUpdate::Changed(Reference { kind, namespace: Some(namespace), name })
                if *kind == Secret::kind(&()) =>
            {
                operator.sources.secret_changed(namespace, name);
            }
            WatchUpdate::Listed { kind } if *kind == Secret::kind(&()) => operator.sources.reconcile_where(|_| true),
            _ => {}
        }
        operator.references.affected_by(&update).iter().for_each(|dependent| operator.controllers.reconcile(dependent));
    }
}
