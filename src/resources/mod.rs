//! The custom resources. Their doc comments are what `kubectl explain` prints; notes on the Rust go in `//` comments.

mod columns;
mod common;
mod duration;
mod matches;
mod problem;
mod status;
mod webhook;

use std::{fmt, time::Duration};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{CustomResourceExt, api::ApiResource};
use serde::{Deserialize, Serialize};

pub use self::{common::*, duration::*, matches::*, problem::*, status::*, webhook::*};

/// The kinds of resource that events are delivered to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    WebhookSubscription,
}

impl Kind {
    pub const ALL: [Self; 1] = [Self::WebhookSubscription];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::WebhookSubscription => "WebhookSubscription",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == name)
    }

    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::WebhookSubscription => WebhookSubscription::api_resource(),
        }
    }

    pub fn crd(self) -> CustomResourceDefinition {
        columns::append_to(match self {
            Self::WebhookSubscription => WebhookSubscription::crd(),
        })
    }

    pub fn decode(self, spec: &serde_json::Value) -> serde_json::Result<Spec> {
        match self {
            Self::WebhookSubscription => Deserialize::deserialize(spec).map(Spec::Webhook),
        }
    }
}

/// The spec of a subscription of any kind.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Spec {
    Webhook(Box<WebhookSubscriptionSpec>),
}

impl Spec {
    pub fn common(&self) -> &Common {
        match self {
            Self::Webhook(spec) => &spec.common,
        }
    }

    pub fn order_by(&self) -> Option<OrderBy> {
        match self {
            Self::Webhook(spec) => spec.order_by,
        }
    }

    /// Every key of a Secret that the spec names.
    pub fn secret_refs(&self) -> Vec<SecretRef> {
        match self {
            Self::Webhook(spec) => spec.secret_refs(),
        }
    }

    pub fn signing_secret(&self) -> Option<&SecretRef> {
        match self {
            Self::Webhook(spec) => spec.signing.secret_ref.as_ref(),
        }
    }

    pub fn rotation_grace(&self) -> Duration {
        match self {
            Self::Webhook(spec) => spec.signing.rotation_grace.0,
        }
    }

    /// Whether the operator has to make a signing secret.
    pub fn generates_secret(&self) -> bool {
        matches!(self, Self::Webhook(spec) if spec.generates_secret())
    }
}

/// What a subscription is known by, across deletion and re-creation.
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
