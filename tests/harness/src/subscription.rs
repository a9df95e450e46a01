//! A subscription, seen as its author sees it.

use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams};
use serde_json::{Value, json};

use crate::{Install, eventually};

const API_VERSION: &str = "outboxd.dev/v1";

pub struct Subscription<'a> {
    install: &'a Install,
    pub kind: String,
    pub namespace: String,
    pub name: String,
}

impl Install {
    /// A handle on a resource, which need not exist.
    pub fn resource(&self, kind: &str, name: &str) -> Subscription<'_> {
        Subscription { install: self, kind: kind.to_owned(), namespace: self.namespace.clone(), name: name.to_owned() }
    }

    pub fn webhook(&self, name: &str) -> Subscription<'_> {
        self.resource("WebhookSubscription", name)
    }

    /// Applies a WebhookSubscription and waits until it is Ready.
    pub async fn subscribe(&self, name: &str, spec: Value) -> Subscription<'_> {
        let subscription = self.webhook(name);
        subscription.set(spec).await;
        subscription
    }
}

/// Whether `actual` has everything that `expected` has. A string that starts with `~` only has to be contained.
pub fn covers(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (_, Value::Object(fields)) => fields.iter().all(|(name, expected)| covers(&actual[name], expected)),
        (Value::String(actual), Value::String(expected)) if expected.starts_with('~') => {
            actual.contains(&expected[1..])
        }
        _ => actual == expected,
    }
}

impl Subscription<'_> {
    fn api(&self) -> kube::Api<DynamicObject> {
        self.install.api(API_VERSION, &self.kind, &self.namespace)
    }

    pub fn in_namespace(self, namespace: &str) -> Self {
        Self { namespace: namespace.to_owned(), ..self }
    }

    pub async fn try_apply(&self, spec: Value) -> Result<(), String> {
        let metadata = json!({"name": self.name, "namespace": self.namespace});
        self.install
            .apply(json!({"apiVersion": API_VERSION, "kind": self.kind, "metadata": metadata, "spec": spec}))
            .await
            .map(drop)
    }

    pub async fn apply(&self, spec: Value) {
        self.try_apply(spec).await.expect("the API server takes the spec");
    }

    /// Applies the spec and waits until it is Ready.
    pub async fn set(&self, spec: Value) {
        self.apply(spec).await;
        self.ready().await;
    }

    pub async fn patch(&self, patch: Value) {
        self.api()
            .patch(&self.name, &PatchParams::default(), &Patch::Merge(patch))
            .await
            .expect("the API server takes the patch");
    }

    /// Merges fields into the spec and waits until it is Ready.
    pub async fn edit(&self, fields: Value) {
        self.patch(json!({"spec": fields})).await;
        self.ready().await;
    }

    pub async fn annotate(&self, name: &str, value: &str) {
        self.patch(json!({"metadata": {"annotations": {name: value}}})).await;
    }

    pub async fn delete(&self) {
        self.api().delete(&self.name, &DeleteParams::default()).await.expect("the resource exists");
    }

    pub async fn get(&self) -> DynamicObject {
        self.api().get(&self.name).await.expect("the resource exists")
    }

    /// Waits until the status covers `expected`, and returns it. Each current condition is also a field, by its type.
    pub async fn shows(&self, expected: Value) -> Value {
        eventually(async || {
            let object = self.get().await;
            let mut status = object.data["status"].clone();
            for condition in status["conditions"].as_array().cloned().unwrap_or_default() {
                if condition["observedGeneration"].as_i64() == object.metadata.generation {
                    status[condition["type"].as_str().unwrap_or_default()] = condition.clone();
                }
            }
            if covers(&status, &expected) {
                Ok(status)
            } else {
                Err(format!("{} to show {expected}, not {}", self.name, object.data["status"]))
            }
        })
        .await
    }

    pub async fn ready(&self) {
        self.shows(json!({"Ready": {"status": "True"}})).await;
    }

    /// Waits until it is not Ready for the reason, and returns the message.
    pub async fn not_ready(&self, reason: &str) -> String {
        let status = self.shows(json!({"Ready": {"status": "False", "reason": reason}})).await;
        status["Ready"]["message"].as_str().unwrap_or_default().to_owned()
    }

    /// Waits until `status.delivery` covers `expected`, and returns it.
    pub async fn delivery(&self, expected: Value) -> Value {
        self.shows(json!({"delivery": expected})).await["delivery"].take()
    }

    /// Waits until everything published so far is routed and has left the queue.
    pub async fn drained(&self) {
        // A portal is always behind, and its deliveries are those of its endpoints.
        let own = match &*self.kind {
            "WebhookPortal" => {
                "(SELECT count(*) FROM outbox.journal WHERE seq > r.behind AND namespace = r.namespace) + (
                    SELECT coalesce(sum(queued - finished), 0)::bigint FROM outbox.routes JOIN outbox.progress USING (id) WHERE portal = r.id
                )"
            }
            _ => "r.queued - p.finished + (r.behind IS NOT NULL)::int",
        };
        let left = format!(
            "SELECT (SELECT count(*) FROM outbox.inbox) + {own}
             FROM outbox.routes r JOIN outbox.progress p USING (id) WHERE (namespace, kind, name) = ('{}', '{}', '{}')",
            self.namespace, self.kind, self.name
        );
        eventually(async || match self.install.count(&left).await {
            0 => Ok(()),
            left => Err(format!("{} to drain; {left} left", self.name)),
        })
        .await;
    }
}
