//! Gives the operator and the dispatcher one interface to the spec of any kind of subscription.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Batch, Common, OrderBy, SecretRef, Signing, SlackRouteSpec, WebhookPortalSpec, WebhookSubscriptionSpec};

/// The name of the only lane of a subscription that has no channels.
pub const SOLE_LANE: &str = "";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Spec {
    Webhook(Box<WebhookSubscriptionSpec>),
    Slack(Box<SlackRouteSpec>),
    Portal(Box<WebhookPortalSpec>),
}

impl Spec {
    pub fn common(&self) -> Cow<'_, Common> {
        match self {
            Self::Webhook(spec) => Cow::Borrowed(&spec.common),
            Self::Slack(spec) => Cow::Borrowed(&spec.common),
            Self::Portal(spec) => Cow::Owned(spec.common()),
        }
    }

    /// Returns the spec as it appears in a manifest, without the enum's tag.
    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Webhook(spec) => serde_json::json!(spec),
            Self::Slack(spec) => serde_json::json!(spec),
            Self::Portal(spec) => serde_json::json!(spec),
        }
    }

    /// The names of the subscription's lanes, which send independently of each other.
    pub fn lanes(&self) -> Vec<String> {
        match self {
            Self::Webhook(_) | Self::Portal(_) => vec![SOLE_LANE.to_owned()],
            Self::Slack(spec) => spec.lanes(),
        }
    }

    /// The order within each lane.
    pub fn order_by(&self) -> Option<OrderBy> {
        match self {
            Self::Webhook(spec) => spec.order_by,
            Self::Slack(_) => Some(OrderBy::All),
            Self::Portal(spec) => spec.order_by,
        }
    }

    pub fn batch(&self) -> Option<Batch> {
        match self {
            Self::Webhook(spec) => spec.batch,
            Self::Slack(_) | Self::Portal(_) => None,
        }
    }

    /// Every reference to a Secret, by name and key, in the spec.
    pub fn secret_refs(&self) -> Vec<SecretRef> {
        match self {
            Self::Webhook(spec) => spec.secret_refs(),
            Self::Slack(spec) => {
                spec.bot_token_secret_ref.iter().chain(&spec.webhook_url_secret_ref).cloned().collect()
            }
            Self::Portal(_) => Vec::new(),
        }
    }

    /// How requests are signed, if they are. A portal has no secret of its own, since each of its endpoints has one.
    pub fn signing(&self) -> Option<&Signing> {
        match self {
            Self::Webhook(spec) => spec.is_signed().then_some(&spec.signing),
            Self::Slack(_) | Self::Portal(_) => None,
        }
    }

    /// Whether the operator has to make a signing secret.
    pub fn generates_secret(&self) -> bool {
        self.signing().is_some_and(|signing| signing.secret_ref.is_none())
    }

    pub fn signing_secret(&self) -> Option<&SecretRef> {
        self.signing()?.secret_ref.as_ref()
    }
}
