//! Runs one kube-runtime controller for each kind of subscription and watched scope.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, channel::mpsc, future};
use kube::{
    api::DynamicObject,
    runtime::{
        Controller, Predicate, WatchStreamExt,
        controller::Action,
        predicates,
        reflector::{ObjectRef, Store, store::Writer},
        watcher,
    },
};

use tokio_util::task::AbortOnDropHandle;

use super::{Error, Operator, reconcile::reconcile};
use crate::{
    cluster::{self, Cluster, Scope},
    resources::{Identity, Kind},
};

const AFTER_ERROR: Duration = Duration::from_secs(2);

type Key = ObjectRef<DynamicObject>;

struct Watched {
    kind: Kind,
    scope: Scope,
    store: Store<DynamicObject>,
    trigger: mpsc::UnboundedSender<Key>,
}

/// The cache writer and the trigger receiver of each controller, which `run` consumes.
pub struct ControllerInputs(Vec<(Writer<DynamicObject>, mpsc::UnboundedReceiver<Key>)>);

pub struct Controllers(Vec<Watched>);

fn key(identity: &Identity) -> Key {
    ObjectRef::new_with(&identity.name, identity.kind.api_resource()).within(&identity.namespace)
}

impl Controllers {
    pub fn new(cluster: &Cluster) -> (Self, ControllerInputs) {
        let pairs =
            Kind::ALL.into_iter().flat_map(|kind| cluster.scopes.iter().map(move |scope| (kind, scope.clone())));
        let (watched, inputs) = pairs
            .map(|(kind, scope)| {
                let (writer, (trigger, triggered)) = (Writer::new(kind.api_resource()), mpsc::unbounded());
                (Watched { kind, scope, store: writer.as_reader(), trigger }, (writer, triggered))
            })
            .unzip();
        (Self(watched), ControllerInputs(inputs))
    }

    fn watching(&self, identity: &Identity) -> Option<&Watched> {
        self.0.iter().find(|watched| {
            watched.kind == identity.kind && watched.scope.as_ref().is_none_or(|only| *only == identity.namespace)
        })
    }

    /// Waits until every watch has completed its initial list.
    pub async fn listed(&self) {
        future::join_all(self.0.iter().map(|watched| watched.store.wait_until_ready())).await;
    }

    pub fn get(&self, identity: &Identity) -> Option<Arc<DynamicObject>> {
        self.watching(identity)?.store.get(&key(identity))
    }

    pub fn all(&self) -> Vec<(Identity, Arc<DynamicObject>)> {
        let objects =
            self.0.iter().flat_map(|watched| watched.store.state().into_iter().map(|object| (watched.kind, object)));
        objects.map(|(kind, object)| (cluster::identity_of(kind, &object), object)).collect()
    }

    pub fn reconcile(&self, identity: &Identity) {
        if let Some(watched) = self.watching(identity) {
            watched.trigger.unbounded_send(key(identity)).ok();
        }
    }

    pub fn reconcile_all(&self) {
        self.all().iter().for_each(|(identity, _)| self.reconcile(identity));
    }
}

pub async fn run(operator: &Arc<Operator>, inputs: ControllerInputs) {
    let controllers = operator.controllers.0.iter().zip(inputs.0).map(|(watched, (writer, triggered))| {
        let (kind, sweeper) = (watched.kind, operator.clone());
        let changes = cluster::watch(operator.config.cluster.subscriptions(kind, watched.scope.as_deref()))
            .map(Ok)
            .reflect(writer)
            .inspect(move |event| {
                if matches!(event, Ok(watcher::Event::Delete(_) | watcher::Event::InitDone)) {
                    sweeper.audit_now.notify_one();
                }
            })
            .applied_objects()
            // A status write changes neither the generation nor the annotations, so it triggers no reconcile.
            .predicate_filter(predicates::generation.combine(predicates::annotations), Default::default());
        Controller::for_stream_with(changes, watched.store.clone(), kind.api_resource())
            .reconcile_on(triggered)
            .run(
                move |object, operator: Arc<Operator>| async move {
                    // The controller polls all its reconciles whenever one wakes, which is cheap only for a task's handle.
                    let task = AbortOnDropHandle::new(tokio::spawn(reconcile_in_turn(operator, kind, object)));
                    task.await?.map(|()| Action::await_change())
                },
                move |object, error, _| {
                    tracing::warn!(subscription = %cluster::identity_of(kind, &object), %error, "could not reconcile; trying again");
                    Action::requeue(AFTER_ERROR)
                },
                operator.clone(),
            )
            .for_each(|_| future::ready(()))
    });
    future::join_all(controllers).await;
}

/// The controllers start any number of reconciles, and these wait here, where namespaces take turns.
async fn reconcile_in_turn(operator: Arc<Operator>, kind: Kind, object: Arc<DynamicObject>) -> Result<(), Error> {
    let identity = cluster::identity_of(kind, &object);
    let _permit = operator.reconciles.take(&identity.tenant(), 1).await;
    // The resource may have been edited or deleted during the wait.
    let Some(object) = operator.controllers.get(&identity) else { return Ok(()) };
    operator.metrics.count(kind, Box::pin(reconcile(&operator, kind, &object))).await
}
