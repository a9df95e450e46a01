//! Writes the Kubernetes Events that `kubectl describe` shows for a resource.

use jiff::Timestamp;
use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::{Condition, MicroTime},
};
use kube::{
    Resource,
    api::{ApiResource, DynamicObject, ObjectMeta},
    runtime::events::EventType,
};
use tokio::sync::mpsc;

use super::{Cluster, call};
use crate::{
    resources::{DEGRADED, Identity},
    runtime::retrier::Retrier,
    text,
};

/// Writes Events from a background task. When too many are waiting it drops new ones, so that they never delay the work
/// that they tell of. The status or the log has the same information.
#[derive(Clone)]
pub struct Events {
    queue: mpsc::Sender<Event>,
    controller: &'static str,
    instance: String,
}

impl Events {
    pub fn start(cluster: &Cluster, controller: &'static str, instance: &str) -> Self {
        let (cluster, (queue, mut receiver)) = (cluster.clone(), mpsc::channel::<Event>(256));
        tokio::spawn(async move {
            let mut retrier = Retrier::new("write a Kubernetes Event");
            while let Some(event) = receiver.recv().await {
                let api = cluster.api::<Event>(event.metadata.namespace.as_deref());
                if let Err(error) = call(api.create(&Default::default(), &event)).await {
                    retrier.warn(error);
                }
            }
        });
        Self { queue, controller, instance: text::cut(instance, 128).to_owned() }
    }

    /// Publishes an Event with the condition's reason and message.
    pub fn condition_changed(&self, identity: &Identity, uid: &str, condition: &Condition) {
        self.publish(identity, uid, type_for(condition), &condition.reason, &condition.message);
    }

    /// Like `condition_changed`, for a resource that is no subscription.
    pub fn condition_of_object_changed(&self, resource: &ApiResource, object: &DynamicObject, condition: &Condition) {
        let about = object.object_ref(resource);
        self.send(about, type_for(condition), &condition.reason, &condition.message);
    }

    pub fn publish(&self, identity: &Identity, uid: &str, type_: EventType, reason: &str, note: &str) {
        let resource = identity.kind.api_resource();
        let about = reference(&resource.api_version, &resource.kind, &identity.namespace, &identity.name);
        self.send(ObjectReference { uid: Some(uid.to_owned()), ..about }, type_, reason, note);
    }

    /// Publishes an Event in a namespace about the namespace itself.
    pub fn publish_about_namespace(&self, namespace: &str, reason: &str, note: &str) {
        self.send(reference("v1", "Namespace", namespace, namespace), EventType::Normal, reason, note);
    }

    fn send(&self, about: ObjectReference, type_: EventType, reason: &str, note: &str) {
        // The resource's name is shortened, because with a suffix it may be too long to be the Event's name.
        let prefix = text::cut(about.name.as_deref().unwrap_or_default(), 56).trim_end_matches(['.', '-']);
        let event = Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{prefix}-")),
                namespace: about.namespace.clone(),
                ..ObjectMeta::default()
            },
            event_time: Some(MicroTime(Timestamp::now())),
            type_: Some(format!("{type_:?}")),
            reason: Some(reason.to_owned()),
            action: Some(reason.to_owned()),
            note: Some(text::line(note, 1000)),
            regarding: Some(about),
            reporting_controller: Some(self.controller.to_owned()),
            reporting_instance: Some(self.instance.clone()),
            ..Event::default()
        };
        self.queue.try_send(event).ok();
    }
}

/// An Event about a condition is a warning unless the condition is good news.
fn type_for(condition: &Condition) -> EventType {
    let is_good = condition.status == "True" && condition.reason != "Retrying" && condition.type_ != DEGRADED;
    if is_good { EventType::Normal } else { EventType::Warning }
}

fn reference(api_version: &str, kind: &str, namespace: &str, name: &str) -> ObjectReference {
    let [api_version, kind, namespace, name] = [api_version, kind, namespace, name].map(|text| Some(text.to_owned()));
    ObjectReference { api_version, kind, namespace, name, ..ObjectReference::default() }
}
