//! The custom resources. Their doc comments are what `kubectl explain` prints; notes on the Rust go in `//` comments.

mod common;
mod crd;
mod duration;
mod event_type;
pub mod manifest;
mod matches;
mod problem;
mod slack;
mod spec;
mod status;
mod strict;
mod webhook;

use std::fmt;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{CustomResourceExt, api::ApiResource};

pub use self::{
    common::*, duration::*, event_type::*, matches::*, problem::*, slack::*, spec::*, status::*, strict::*, webhook::*,
};

/// Annotations of which each new value asks the operator to do something once.
pub const RESUME: &str = "outboxd.dev/resume";
pub const REQUEUE: &str = "outboxd.dev/requeue";
pub const ROTATE: &str = "outboxd.dev/rotate";

pub fn generated_secret_name(resource: &str) -> String {
    format!("{resource}-signing")
}

pub fn crds() -> Vec<CustomResourceDefinition> {
    Kind::ALL.map(Kind::crd).into_iter().chain([EventType::crd()]).collect()
}

/// The kinds of resource that events are delivered to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    WebhookSubscription,
    SlackRoute,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::WebhookSubscription, Self::SlackRoute];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::WebhookSubscription => "WebhookSubscription",
            Self::SlackRoute => "SlackRoute",
        }
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::WebhookSubscription => "webhooksubscriptions",
            Self::SlackRoute => "slackroutes",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == name)
    }

    /// Splits `<kind>/<name>`, in which the kind is spelt as kubectl would take it, or may be left out.
    pub fn split(reference: &str) -> Result<(Option<Self>, &str), String> {
        let Some((spelling, name)) = reference.split_once('/') else { return Ok((None, reference)) };
        let kind = match spelling.to_ascii_lowercase().trim_end_matches(".outboxd.dev") {
            "webhooksubscription" | "webhooksubscriptions" | "whs" => Self::WebhookSubscription,
            "slackroute" | "slackroutes" | "slr" => Self::SlackRoute,
            _ => {
                return Err(format!(
                    "{spelling:?} is no kind of subscription; write webhooksubscriptions or slackroutes"
                ));
            }
        };
        Ok((Some(kind), name))
    }

    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::WebhookSubscription => WebhookSubscription::api_resource(),
            Self::SlackRoute => SlackRoute::api_resource(),
        }
    }

    pub fn crd(self) -> CustomResourceDefinition {
        match self {
            Self::WebhookSubscription => crd::finish(WebhookSubscription::crd(), &["mode", "channels"]),
            Self::SlackRoute => crd::finish(SlackRoute::crd(), &["endpoint", "signingSecretName"]),
        }
    }

    pub fn decode(self, spec: &serde_json::Value) -> Result<Spec, serde_path_to_error::Error<serde_json::Error>> {
        match self {
            Self::WebhookSubscription => serde_path_to_error::deserialize(spec).map(Spec::Webhook),
            Self::SlackRoute => serde_path_to_error::deserialize(spec).map(Spec::Slack),
        }
    }

    /// Also refuses a field that only a newer release knows. The error completes the sentence "the spec …".
    pub fn decode_strictly(self, spec: &serde_json::Value) -> Result<Spec, String> {
        match self {
            Self::WebhookSubscription => decode_strictly(spec).map(Spec::Webhook),
            Self::SlackRoute => decode_strictly(spec).map(Spec::Slack),
        }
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

impl Identity {
    /// `<kind>/<name>`, as the API writes it.
    pub fn reference(&self) -> String {
        format!("{}/{}", self.kind.as_str(), self.name)
    }
}

pub fn namespace_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_label =
        name.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-')) && name.trim_matches('-') == name;
    (is_label && (1..=63).contains(&name.len()))
        .then(|| name.to_owned())
        .ok_or("a namespace's name is 1 to 63 lower-case letters, digits and dashes")
}
