//! Writes the Kubernetes Events that `kubectl describe` shows for a resource.

use k8s_openapi::{api::core::v1::ObjectReference, apimachinery::pkg::apis::meta::v1::Condition};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use tokio::sync::mpsc;

use super::{Cluster, call};
use crate::{resources::Identity, runtime::retrier::Retrier, text};

/// Writes Events from a background task. When too many are waiting it drops new ones, so that they never delay the
/// status, which carries the same information.
#[derive(Clone)]
pub struct Events(mpsc::Sender<(Event, ObjectReference)>);

impl Events {
    pub fn start(cluster: &Cluster, controller: &str, instance: &str) -> Self {
        let reporter = Reporter { controller: controller.to_owned(), instance: Some(instance.to_owned()) };
        let client = cluster.client.clone();
        let (sender, mut receiver) = mpsc::channel(256);
        tokio::spawn(async move {
            let mut retrier = Retrier::new("write a Kubernetes Event");
            while let Some((event, about)) = receiver.recv().await {
                // Each Event gets a new `Recorder`, because a recorder merges Events with the same reason into a series
                // and keeps only the first one's message.
                if let Err(error) = call(Recorder::new(client.clone(), reporter.clone()).publish(&event, &about)).await
                {
                    retrier.warn(error);
                }
            }
        });
        Self(sender)
    }

    /// Publishes an Event with the condition's reason and message. It is a warning unless the condition is True and its
    /// reason is not `Retrying`.
    pub fn condition_changed(&self, identity: &Identity, uid: &str, condition: &Condition) {
        let is_good = condition.status == "True" && condition.reason != "Retrying";
        let type_ = if is_good { EventType::Normal } else { EventType::Warning };
        self.publish(identity, uid, type_, &condition.reason, &condition.message);
    }

    pub fn publish(&self, identity: &Identity, uid: &str, type_: EventType, reason: &str, note: &str) {
        let resource = identity.kind.api_resource();
        let about = ObjectReference {
            api_version: Some(resource.api_version),
            kind: Some(resource.kind),
            namespace: Some(identity.namespace.clone()),
            name: Some(identity.name.clone()),
            uid: Some(uid.to_owned()),
            ..Default::default()
        };
        let event = Event {
            type_,
            reason: reason.to_owned(),
            note: Some(text::line(note, 1000)),
            action: reason.to_owned(),
            secondary: None,
        };
        self.0.try_send((event, about)).ok();
    }
}
