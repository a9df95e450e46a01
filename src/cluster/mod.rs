//! Access to the Kubernetes API, shared by the operator and the dispatcher.

mod events;
mod install;
pub mod install_secrets;
mod not_ready;

use std::{fmt::Debug, time::Duration};

use futures::{Stream, StreamExt};
use k8s_openapi::{NamespaceResourceScope, api::core::v1::Namespace};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, ListParams, Patch, PatchParams},
    runtime::{WatchStreamExt, watcher},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::{events::Events, install::Install, not_ready::NotReady};
use crate::{
    resources::{Identity, Kind, Status},
    runtime::retrier::Retrier,
};

pub const DEFAULT_DOMAIN: &str = "cluster.local";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Kube(#[from] kube::Error),
    #[error("the Kubernetes API did not answer in time")]
    TimedOut,
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => format!("the Kubernetes API answered {}: {}", status.code, status.message),
        _ => {
            let root = std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source()).last();
            format!("the Kubernetes API cannot be reached: {}", root.unwrap_or(error))
        }
    }
}

impl Error {
    /// The HTTP status code, if the API server answered.
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Kube(kube::Error::Api(status)) => Some(status.code),
            _ => None,
        }
    }
}

/// Runs a Kubernetes request with a timeout, because the client has none of its own.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    Ok(tokio::time::timeout(REQUEST_TIMEOUT, request).await.map_err(|_| Error::TimedOut)??)
}

/// A namespace to watch, or `None` for all namespaces.
pub type Scope = Option<String>;

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    pub install_namespace: String,
    pub scopes: Vec<Scope>,
    /// The suffix of Services' DNS names.
    pub domain: String,
}

impl Cluster {
    pub fn watches(&self, namespace: &str) -> bool {
        self.scopes.iter().any(|scope| scope.as_deref().is_none_or(|only| only == namespace))
    }

    /// Returns an untyped API. Callers decode each resource separately, so one that cannot be decoded does not stop the
    /// watch.
    pub fn untyped(&self, resource: &ApiResource, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, resource),
            None => Api::all_with(self.client.clone(), resource),
        }
    }

    pub fn subscriptions(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        self.untyped(&kind.api_resource(), namespace)
    }

    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(
        &self,
        namespace: Option<&str>,
    ) -> Api<K> {
        namespace
            .map_or_else(|| Api::all(self.client.clone()), |namespace| Api::namespaced(self.client.clone(), namespace))
    }

    pub async fn get(&self, identity: &Identity) -> Result<Option<DynamicObject>, Error> {
        call(self.subscriptions(identity.kind, Some(&identity.namespace)).get_opt(&identity.name)).await
    }

    /// Like `get`, but uses a list request, because the dispatcher has permission to list resources and not to get
    /// them.
    pub async fn find(&self, identity: &Identity) -> Result<Option<DynamicObject>, Error> {
        let by_name = ListParams::default().fields(&format!("metadata.name={}", identity.name));
        Ok(call(self.subscriptions(identity.kind, Some(&identity.namespace)).list(&by_name)).await?.items.pop())
    }

    /// Identifies this install. The UID of the `kube-system` namespace serves as the cluster's identifier.
    pub async fn install(&self) -> Result<Install, Error> {
        let system = call(Api::<Namespace>::all(self.client.clone()).get_metadata("kube-system")).await?;
        Ok(Install::new(&system.uid().unwrap_or_default(), &self.install_namespace))
    }

    /// Sets all the status fields that `manager` owns. `version` is the expected resource version, which keeps the
    /// write from reaching a resource that has been re-created under the same name.
    pub async fn apply_status(
        &self,
        manager: &str,
        identity: &Identity,
        version: &str,
        status: &impl Serialize,
    ) -> Result<DynamicObject, Error> {
        let Identity { kind, namespace, name } = identity;
        self.apply_status_of(manager, &kind.api_resource(), (namespace, name), version, status).await
    }

    /// Like `apply_status`, but for a resource of any kind, such as an EventType.
    pub async fn apply_status_of(
        &self,
        manager: &str,
        resource: &ApiResource,
        (namespace, name): (&str, &str),
        version: &str,
        status: &impl Serialize,
    ) -> Result<DynamicObject, Error> {
        let patch = Patch::Apply(serde_json::json!({
            "apiVersion": resource.api_version,
            "kind": resource.kind,
            "metadata": {"name": name, "resourceVersion": version},
            "status": status,
        }));
        let api = self.untyped(resource, Some(namespace));
        call(api.patch_status(name, &PatchParams::apply(manager).force(), &patch)).await
    }
}

/// Watches forever, retrying after errors. It strips each object's managed fields, and all annotations but outboxd's
/// own, because they can be large and can contain secrets.
pub fn watch<K>(api: Api<K>) -> impl Stream<Item = watcher::Event<K>> + Send + 'static
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let events = watcher(api, watcher::Config::default()).modify(|object| {
        object.meta_mut().managed_fields = None;
        object.annotations_mut().retain(|name, _| name.starts_with("outboxd.dev/"));
    });
    futures::stream::unfold((events.boxed(), Retrier::new("watch the cluster")), async |(mut events, mut retrier)| {
        loop {
            match events.next().await? {
                // `Init` is emitted before the list request is made, so it is no sign of success and does not reset the
                // backoff.
                Ok(watcher::Event::Init) => return Some((watcher::Event::Init, (events, retrier))),
                Ok(event) => {
                    retrier.reset();
                    return Some((event, (events, retrier)));
                }
                Err(error) => retrier.wait_after(describe_watch_error(error)).await,
            }
        }
    })
}

fn describe_watch_error(error: watcher::Error) -> String {
    use watcher::Error::{InitialListFailed, WatchFailed, WatchStartFailed};
    match error {
        InitialListFailed(kube::Error::Api(status)) if status.code == 404 => {
            "the CRDs are not installed; run `outboxd crds | kubectl apply -f -`".to_owned()
        }
        InitialListFailed(error) | WatchStartFailed(error) | WatchFailed(error) => describe(&error),
        other => other.to_string(),
    }
}

pub fn identity_of(kind: Kind, object: &DynamicObject) -> Identity {
    Identity { kind, namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
}

/// Decodes an object's status. A status that is missing or cannot be decoded is returned as an empty one.
pub fn status_of(object: &DynamicObject) -> Status {
    Status::deserialize(&object.data["status"]).unwrap_or_default()
}
