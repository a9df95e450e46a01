//! Keeps `outbox.sources` equal to the cluster's WebhookSources.
//!
//! A controller stores each source when it or its Secret changes. `status.rs` writes all the statuses, repairs rows that
//! someone else has changed, and removes those of deleted sources.

mod status;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use futures::{StreamExt, channel::mpsc, future};
use k8s_openapi::api::core::v1::Secret;
use kube::{
    CustomResourceExt, ResourceExt,
    api::DynamicObject,
    runtime::{
        Controller, WatchStreamExt,
        controller::Action,
        predicates,
        reflector::{ObjectRef, Store, store::Writer},
        watcher,
    },
};
use tokio::sync::Notify;
use uuid::Uuid;

use super::{Error, Operator, RETRY_DELAY, lock, lookup::value_of, owned_elsewhere, sync_failing};
use crate::{
    cluster::{self, Cluster, call},
    declare::source::{SourceDeclaration, declare_source},
    resources::{Problem, SecretRef, SourceName, WEBHOOK_SOURCE, WebhookSource},
};

type Key = ObjectRef<DynamicObject>;

/// What the last reconcile of a source came to.
#[derive(Clone)]
struct Reconciled {
    uid: Option<String>,
    generation: Option<i64>,
    /// The revision of the source's row, or `None` if the row could not be written.
    revision: Option<Uuid>,
    problem: Option<Problem>,
    /// How many reconciles in a row have failed.
    failures: u32,
}

/// The state of the controllers, of which there is one for each watched scope.
pub struct Sources {
    controllers: Vec<(Store<DynamicObject>, mpsc::UnboundedSender<Key>)>,
    reconciled: Mutex<HashMap<SourceName, Reconciled>>,
    /// Wakes `status.rs` after a reconcile or a deletion.
    changed: Notify,
}

/// The cache writer and the trigger receiver of each controller, which `run` consumes.
pub struct SourceInputs(Vec<(Writer<DynamicObject>, mpsc::UnboundedReceiver<Key>)>);

fn name_of(object: &DynamicObject) -> SourceName {
    SourceName { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
}

fn key_of(object: &DynamicObject) -> Key {
    ObjectRef::from_obj_with(object, WebhookSource::api_resource())
}

impl Sources {
    pub fn new(cluster: &Cluster) -> (Self, SourceInputs) {
        let controller = |_| {
            let (writer, (trigger, triggered)) = (Writer::new(WebhookSource::api_resource()), mpsc::unbounded());
            ((writer.as_reader(), trigger), (writer, triggered))
        };
        let (controllers, inputs) = cluster.scopes.iter().map(controller).unzip();
        (Self { controllers, reconciled: Mutex::default(), changed: Notify::new() }, SourceInputs(inputs))
    }

    /// Requests a reconcile of each source for which `is_affected` holds.
    pub fn reconcile_where(&self, is_affected: impl Fn(&DynamicObject) -> bool) {
        for (store, trigger) in &self.controllers {
            for object in store.state().iter().filter(|object| is_affected(object)) {
                trigger.unbounded_send(key_of(object)).ok();
            }
        }
    }

    /// A source with an invalid edit may still use an earlier Secret than its spec names, so any change affects it.
    pub fn secret_changed(&self, namespace: &str, name: &str) {
        self.reconcile_where(|object| {
            object.metadata.namespace.as_deref() == Some(namespace)
                && (object.data["spec"]["secretRef"]["name"] == name
                    || cluster::status_of(object).conditions.iter().any(|it| it.reason == "InvalidSpec"))
        });
    }
}

pub async fn run(operator: &Arc<Operator>, inputs: SourceInputs) {
    let (cluster, resource) = (&operator.config.cluster, WebhookSource::api_resource());
    let scopes = cluster.scopes.iter().zip(&operator.sources.controllers).zip(inputs.0);
    let controllers = scopes.map(|((scope, (store, _)), (writer, triggered))| {
        let watching = operator.clone();
        let changes = cluster::watch(cluster.untyped(&resource, scope.as_deref()))
            .map(Ok)
            .reflect(writer)
            .inspect(move |event| {
                if matches!(event, Ok(watcher::Event::Delete(_) | watcher::Event::InitDone)) {
                    watching.sources.changed.notify_one();
                }
            })
            .applied_objects()
            .predicate_filter(predicates::generation, Default::default());
        let try_again = |object: Arc<DynamicObject>, error: &Error, _| {
            tracing::warn!(source = %name_of(&object), %error, "could not reconcile; trying again");
            Action::requeue(RETRY_DELAY)
        };
        Controller::for_stream_with(changes, store.clone(), resource.clone())
            .reconcile_on(triggered)
            .run(reconcile, try_again, operator.clone())
            .for_each(|_| future::ready(()))
    });
    future::join(future::join_all(controllers), status::run(operator)).await;
}

async fn reconcile(object: Arc<DynamicObject>, operator: Arc<Operator>) -> Result<Action, Error> {
    let name = name_of(&object);
    let _permit = operator.reconciles.take(&name.tenant(), 1).await;
    // The resource may have been edited or deleted during the wait.
    let latest = operator.sources.controllers.iter().find_map(|(store, _)| store.get(&key_of(&object)));
    let Some(object) = latest else { return Ok(Action::await_change()) };
    let outcome = operator.metrics.count(WEBHOOK_SOURCE, Box::pin(sync(&operator, &name, &object))).await;

    let mut reconciled = lock(&operator.sources.reconciled);
    let (revision, problem, failures) = match &outcome {
        Ok((revision, problem)) => (*revision, problem.clone(), 0),
        Err(error) => (None, Some(sync_failing(error)), reconciled.get(&name).map_or(0, |it| it.failures) + 1),
    };
    reconciled.insert(
        name,
        Reconciled { uid: object.uid(), generation: object.metadata.generation, revision, problem, failures },
    );
    operator.sources.changed.notify_one();
    outcome.map(|_| Action::await_change())
}

async fn sync(
    operator: &Operator,
    name: &SourceName,
    object: &DynamicObject,
) -> Result<(Option<Uuid>, Option<Problem>), Error> {
    let database = operator.config.database.for_tenant(&name.tenant());
    let other_owner = operator.other_owner(&mut database.connect().await?).await?;
    if let Some(owner) = other_owner {
        return Ok((None, Some(owned_elsewhere(&owner))));
    }
    let (uid, generation) = (object.uid().unwrap_or_default(), object.metadata.generation.unwrap_or_default());
    let secrets = operator.config.cluster.api::<Secret>(Some(&name.namespace));
    let look_up = |reference: SecretRef| async move {
        Ok::<_, Error>(value_of(call(secrets.get_opt(&reference.name)).await?.as_ref(), &reference))
    };
    let (declaration, keyring) =
        (SourceDeclaration { name, uid, generation, spec: &object.data["spec"] }, operator.keys.borrow().clone());
    let (revision, problem) = declare_source(&database, &keyring, declaration, look_up).await?;
    Ok((Some(revision), problem))
}
