//! The custom resources. `kubectl explain` prints the doc comments of the types that derive `JsonSchema`, so notes for
//! developers on those types go in `//` comments.

mod batch;
mod common;
mod crd;
mod duration;
mod event_type;
mod kind;
pub mod manifest;
mod matches;
mod portal;
mod problem;
mod slack;
mod source;
mod spec;
mod status;
mod strict;
mod webhook;

use std::fmt;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub use self::{
    batch::*, common::*, duration::*, event_type::*, kind::*, matches::*, portal::*, problem::*, slack::*, source::*,
    spec::*, status::*, strict::*, webhook::*,
};

/// This annotation and the next two are commands: the operator acts once each time that the value changes.
pub const RESUME: &str = "outboxd.dev/resume";
pub const REQUEUE: &str = "outboxd.dev/requeue";
pub const ROTATE: &str = "outboxd.dev/rotate";

pub fn generated_secret_name(resource: &str) -> String {
    format!("{resource}-signing")
}

pub fn crds() -> Vec<CustomResourceDefinition> {
    Kind::ALL.map(Kind::crd).into_iter().chain([EventType::crd(), WebhookSource::crd()]).collect()
}

/// Identifies a subscription. It stays the same when the resource is deleted and created again.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Identity {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.kind.as_str(), self.namespace, self.name)
    }
}

impl Identity {
    /// The tenant that is charged for the subscription's use of shared resources.
    pub fn tenant(&self) -> crate::share::Tenant {
        match self.kind {
            Kind::CustomerEndpoint => crate::share::Tenant::customer(&self.namespace, self),
            _ => crate::share::Tenant::new(&self.namespace, self),
        }
    }

    /// The identity of a new endpoint of this portal.
    pub fn endpoint(&self, random: u128) -> Self {
        let name = format!("{}.{random:032x}", self.name);
        Self { kind: Kind::CustomerEndpoint, namespace: self.namespace.clone(), name }
    }

    /// The portal that this is an endpoint of, if it is one.
    pub fn portal(&self) -> Option<Self> {
        let (name, _) = self.name.rsplit_once('.').filter(|_| self.kind == Kind::CustomerEndpoint)?;
        Some(Self { kind: Kind::WebhookPortal, namespace: self.namespace.clone(), name: name.to_owned() })
    }

    /// `<kind>/<name>`, as the API writes it.
    pub fn reference(&self) -> String {
        format!("{}/{}", self.kind.as_str(), self.name)
    }
}

/// Trims `text`, and checks that it is a valid name for a Kubernetes namespace.
pub fn namespace_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_label =
        name.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-')) && name.trim_matches('-') == name;
    (is_label && (1..=63).contains(&name.len()))
        .then(|| name.to_owned())
        .ok_or("a namespace's name is 1 to 63 lower-case letters, digits and dashes")
}
