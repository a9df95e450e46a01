//! Records who has changed what through the API, in the log and as a Kubernetes Event.

use kube::runtime::events::EventType;

use super::Api;
use crate::store::scope::ScopedSubscription;

impl Api {
    /// `action` is the Event's reason, such as `Replayed`. `what` completes a sentence that starts with the user's name,
    /// and must not quote an event's attributes, which may be personal data.
    pub(super) fn audit(&self, user: &str, subscription: &ScopedSubscription, action: &str, what: &str) {
        let ScopedSubscription { identity, uid, .. } = subscription;
        tracing::info!(user, action, subscription = %identity, "{what}");
        if let Some(events) = &self.events {
            events.publish(identity, uid, EventType::Normal, action, &format!("{user} {what}"));
        }
    }

    /// Like `audit`, for an action that concerns no single subscription.
    pub(super) fn audit_in_namespace(&self, user: &str, namespace: &str, action: &str, what: &str) {
        tracing::info!(user, action, namespace, "{what}");
        if let Some(events) = &self.events {
            events.publish_about_namespace(namespace, action, &format!("{user} {what}"));
        }
    }
}
