//! Defines what is sealed of a customer's endpoint.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{SecretValue, Settings, SigningSecrets, keyring::Sealable};
use crate::resources::{Header, Identity, Scheme, SecretRef, Spec, WebhookPortalSpec};

/// All that a customer has set, apart from the filter. How requests are sent is not copied here, so that an edit of the portal
/// applies to every endpoint without rewriting any.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EndpointSettings {
    pub url: String,
    pub headers: Vec<(String, SecretValue)>,
    /// Without a current secret, requests are not signed.
    pub signing: SigningSecrets,
    pub description: String,
    /// The `user` of the token with which it was made.
    pub created_by: Option<String>,
    pub paused_at: Option<Timestamp>,
    /// Whether it was imported, and its customer has not edited it since. Only then may another import change it.
    pub is_as_imported: bool,
}

impl Sealable for EndpointSettings {
    type Owner = Identity;
}

impl EndpointSettings {
    /// The settings to send with under a portal's spec.
    pub fn under(&self, portal: &WebhookPortalSpec) -> Settings {
        let (mut spec, mut secrets) = (portal.webhook(&self.url), Vec::new());
        // The values go in as secrets, so that they are masked in stored replies.
        for (name, value) in &self.headers {
            let reference = SecretRef::new("headers", name);
            spec.headers.push(Header { name: name.clone(), value: None, secret_ref: Some(reference.clone()) });
            secrets.push((reference, value.clone()));
        }
        if self.signing.current.is_none() {
            (spec.signing.scheme, spec.signing.custom) = (Some(Scheme::None), None);
        }
        Settings { spec: Spec::Webhook(Box::new(spec)), secrets, signing: self.signing.clone(), services: Vec::new() }
    }
}
