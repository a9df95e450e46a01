//! What is particular to a WebhookPortal: whom an event goes to, what a customer may set, and what a customer is told.
//!
//! The sending itself is that of any subscription. "Portals" in `docs/architecture.md` says how the two fit together.

pub mod audience;
pub mod catalogue;
pub mod draft;
pub mod messages;
pub mod token;

use sha2::{Digest, Sha256};

use crate::{
    resources::{Identity, Spec, WebhookPortalSpec},
    seal::{Keyring, Settings},
    store::portals::PortalRow,
};

/// A portal with its settings unsealed.
pub struct Portal {
    pub identity: Identity,
    pub spec: Box<WebhookPortalSpec>,
}

impl Portal {
    /// The error is for the team, and says why the settings cannot be read.
    pub fn open(PortalRow { identity, sealed }: PortalRow, keyring: &Keyring) -> Result<Self, String> {
        let sealed = sealed.ok_or("the portal has never had a valid spec")?;
        match keyring.unseal::<Settings>(&identity, &sealed).map_err(|error| error.to_string())?.settings.spec {
            Spec::Portal(spec) => Ok(Self { identity, spec }),
            Spec::Webhook(_) | Spec::Slack(_) => Err("the portal's settings are those of another kind".to_owned()),
        }
    }

    /// The path of the portal's page on the public listener. It has a hash of the names, so that customers do not see those.
    pub fn page_path(&self) -> String {
        let digest = Sha256::digest(format!("{}/{}", self.identity.namespace, self.identity.name));
        format!("/portal/{}", hex::encode(&digest[..12]))
    }
}
