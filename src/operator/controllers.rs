//! Runs one kube-runtime controller for each kind of subscription and watched scope.

use std::sync::Arc;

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

use super::{Error, Operator, RETRY_DELAY, reconcile::reconcile};
use crate::{
    cluster::{self, Cluster, Scope},
    resources::{Identity, Kind},
};

type Key = ObjectRef<DynamicObject>;

/// Gives access to the controller for one kind in one scope: its cache, and a channel to request reconciles.
struct ControllerHandle {
    kind: Kind,
    scope: Scope,
    store: Store<DynamicObject>,
    trigger: mpsc::UnboundedSender<Key>,
}

/// The cache writer and the trigger receiver of each controller, which `run` consumes.
pub struct ControllerInputs(Vec<(Writer<DynamicObject>, mpsc::UnboundedReceiver<Key>)>);

/// The handles of all controllers, through which the operator's other tasks read resources and request reconciles.
pub struct Controllers(Vec<ControllerHandle>);

fn object_ref(identity: &Identity) -> Key {
    ObjectRef::new_with(&identity.name, identity.kind.api_resource()).within(&identity.namespace)
}

impl Controllers {
    pub fn new(cluster: &Cluster) -> (Self, ControllerInputs) {
        let pairs =
            Kind::ALL.into_iter().flat_map(|kind| cluster.scopes.iter().map(move |scope| (kind, scope.clone())));
        let (handles, inputs) = pairs
            .map(|(kind, scope)| {
                let (writer, (trigger, triggered)) = (Writer::new(kind.api_resource()), mpsc::unbounded());
                (ControllerHandle { kind, scope, store: writer.as_reader(), trigger }, (writer, triggered))
            })
            .unzip();
        (Self(handles), ControllerInputs(inputs))
    }

    fn controller_for(&self, identity: &Identity) -> Option<&ControllerHandle> {
        self.0.iter().find(|controller| {
            controller.kind == identity.kind
                && controller.scope.as_ref().is_none_or(|namespace| *namespace == identity.namespace)
        })
    }

    /// Waits until the watches have completed their initial lists. That of portals is left out, so that an install whose CRDs
    /// are still those of an earlier release goes on working.
    pub async fn listed(&self) {
        let awaited = self.0.iter().filter(|controller| controller.kind != Kind::WebhookPortal);
        future::join_all(awaited.map(|controller| controller.store.wait_until_ready())).await;
    }

    pub fn get(&self, identity: &Identity) -> Option<Arc<DynamicObject>> {
        self.controller_for(identity)?.store.get(&object_ref(identity))
    }

    pub fn all(&self) -> Vec<(Identity, Arc<DynamicObject>)> {
        let objects = self
            .0
            .iter()
            .flat_map(|controller| controller.store.state().into_iter().map(|object| (controller.kind, object)));
        objects.map(|(kind, object)| (cluster::identity_of(kind, &object), object)).collect()
    }

    /// Requests a reconcile, and returns without waiting for it.
    pub fn reconcile(&self, identity: &Identity) {
        if let Some(controller) = self.controller_for(identity) {
            controller.trigger.unbounded_send(object_ref(identity)).ok();
        }
    }

    pub fn reconcile_all(&self) {
        self.all().iter().for_each(|(identity, _)| self.reconcile(identity));
    }
}

pub async fn run(operator: &Arc<Operator>, inputs: ControllerInputs) {
    let controllers = operator.controllers.0.iter().zip(inputs.0).map(|(controller, (writer, triggered))| {
        let (kind, for_audit) = (controller.kind, operator.clone());
        let changes = cluster::watch(operator.config.cluster.subscriptions(kind, controller.scope.as_deref()))
            .map(Ok)
            .reflect(writer)
            .inspect(move |event| {
                // The audit applies deletion policies. A new list wakes it too, because resources may have been deleted
                // while the watch was down.
                if matches!(event, Ok(watcher::Event::Delete(_) | watcher::Event::InitDone)) {
                    for_audit.audit_now.notify_one();
                }
            })
            .applied_objects()
            // A status write changes neither the generation nor the annotations, so it triggers no reconcile.
            .predicate_filter(predicates::generation.combine(predicates::annotations), Default::default());
        Controller::for_stream_with(changes, controller.store.clone(), kind.api_resource())
            .reconcile_on(triggered)
            .run(
                move |object, operator: Arc<Operator>| async move {
                    // The controller polls all of its running reconciles whenever one of them wakes. Each is therefore
                    // spawned as a task, so that the controller only polls a join handle, which is cheap.
                    let task = AbortOnDropHandle::new(tokio::spawn(reconcile_in_turn(operator, kind, object)));
                    task.await?.map(|()| Action::await_change())
                },
                move |object, error, _| {
                    tracing::warn!(subscription = %cluster::identity_of(kind, &object), %error, "could not reconcile; trying again");
                    Action::requeue(RETRY_DELAY)
                },
                operator.clone(),
            )
            .for_each(|_| future::ready(()))
    });
    future::join_all(controllers).await;
}

/// Waits for a permit, and then reconciles the latest version of the resource. The controllers do not limit their
/// concurrency, so the limit is applied here, by a pool that serves namespaces in turn.
async fn reconcile_in_turn(operator: Arc<Operator>, kind: Kind, object: Arc<DynamicObject>) -> Result<(), Error> {
    let identity = cluster::identity_of(kind, &object);
    let _permit = operator.reconciles.take(&identity.tenant(), 1).await;
    // The resource may have been edited or deleted during the wait.
    let Some(object) = operator.controllers.get(&identity) else { return Ok(()) };
    operator.metrics.count(kind.as_str(), Box::pin(reconcile(&operator, kind, &object))).await
}
