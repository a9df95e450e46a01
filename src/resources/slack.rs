//! Defines the SlackRoute custom resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Common, Match, SecretRef, Status};

/// The name of the only lane of a route that uses an incoming webhook, since only Slack knows that webhook's channel.
pub const INCOMING_WEBHOOK: &str = "incoming webhook";

/// Which events to post, in which channels, and how they look.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "outboxd.dev",
    version = "v1",
    kind = "SlackRoute",
    doc = "Posts the events of a namespace in Slack channels, in order and at Slack's pace.",
    namespaced,
    shortname = "slr",
    category = "outboxd",
    status = "Status",
    printcolumn = r#"{"name": "Mode", "type": "string", "jsonPath": ".status.mode"}"#,
    printcolumn = r#"{"name": "Channels", "type": "string", "jsonPath": ".status.channels"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.botTokenSecretRef) != has(self.webhookUrlSecretRef)",
     "message": "set exactly one of botTokenSecretRef and webhookUrlSecretRef"},
    {"rule": "!has(self.botTokenSecretRef) || has(self.channel) || has(self.routes)",
     "message": "a bot token needs somewhere to post: set channel or routes. In YAML, put quotes around a #name"},
    {"rule": "!has(self.webhookUrlSecretRef) || !(has(self.channel) || has(self.routes))",
     "message": "an incoming webhook is bound to its own channel: remove channel and routes, or use botTokenSecretRef"},
    {"rule": "!has(self.webhookUrlSecretRef) || !has(self.threadBy)",
     "message": "an incoming webhook cannot reply in threads: remove threadBy, or use botTokenSecretRef"},
]))]
pub struct SlackRouteSpec {
    /// A Slack app's bot token, which starts with `xoxb-` and can post in any channel that the app is in. Set this or
    /// `webhookUrlSecretRef`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bot_token_secret_ref: Option<SecretRef>,

    /// The URL of an incoming webhook, which posts in the one channel that it was made for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webhook_url_secret_ref: Option<SecretRef>,

    /// Sends an event that passed `matches` to the channel of every route that it matches, once for each channel.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 50), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "add a route, or leave routes out"},
    ]))]
    pub routes: Option<Vec<ChannelRoute>>,

    /// Where events go that match no route: a name such as `"#orders"`, or an id, which a private channel needs.
    /// Leave it out, and those events are not posted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 81), extend("x-kubernetes-validations" = channel_rules()))]
    pub channel: Option<String>,

    /// The name to post under, in place of the app's. It needs the scope `chat:write.customize`, and of incoming
    /// webhooks only legacy ones honour it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 80))]
    pub username: Option<String>,

    /// An emoji to post under, such as `":package:"`. What holds for `username` holds for this too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = [
        {"rule": r"self.matches('^:\\S+:$')", "message": "write an emoji's name between colons, such as \":package:\""},
    ]))]
    pub icon_emoji: Option<String>,

    /// Your own message. Leave it out for a header, the subject, the first fields of the data and a context line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<MessageTemplate>,

    /// Posts later events with the same `Subject`, `Source` or `PartitionKey` as replies to the first, in each channel.
    /// Leave it out for no threads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread_by: Option<ThreadBy>,

    #[serde(flatten)]
    pub common: Common,
}

fn channel_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": r"self.matches('^#?[^#@<>,\\s\\x00-\\x1f]+$')", "message": "write one channel's name, such as \"#orders\", or its id, such as C0123456789"},
    ])
}

/// Normalises a channel so that it has one spelling: an id stays as it is, and a name is put in lower case after `#`.
pub fn canonical_channel(channel: &str) -> String {
    let is_id = channel.len() >= 9
        && channel.starts_with(['C', 'G', 'D', 'U', 'W'])
        && channel.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    if is_id { channel.to_owned() } else { format!("#{}", channel.trim_start_matches('#').to_lowercase()) }
}

impl SlackRouteSpec {
    /// The lane for the events that match no route, or `None` if they are not posted.
    pub fn fallback(&self) -> Option<String> {
        match self.webhook_url_secret_ref {
            Some(_) => Some(INCOMING_WEBHOOK.to_owned()),
            None => self.channel.as_deref().map(canonical_channel),
        }
    }

    pub fn lanes(&self) -> Vec<String> {
        channels(self.routes.as_deref().unwrap_or_default(), self.fallback())
    }
}

/// Returns the channels of the routes and then the fallback, in the order of the spec and without duplicates.
pub fn channels(routes: &[ChannelRoute], fallback: Option<String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    routes
        .iter()
        .map(|route| canonical_channel(&route.channel))
        .chain(fallback)
        .filter(|lane| seen.insert(lane.clone()))
        .collect()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ChannelRoute {
    /// What to call the route in messages about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128))]
    pub name: Option<String>,

    /// Which events take this route: those that match any entry. Leave it out for all.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "an empty list matches nothing: add an entry, or leave matches out for every event"},
    ]))]
    pub matches: Option<Vec<Match>>,

    /// A name such as `"#orders"`, or an id, which a private channel needs.
    #[schemars(length(max = 81), extend("x-kubernetes-validations" = channel_rules()))]
    pub channel: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.text) || has(self.blocks)", "message": "set text or blocks, or leave template out for the default message"},
]))]
pub struct MessageTemplate {
    /// A minijinja template over `event` and `data`, in Slack's mrkdwn. Alone it is the whole message; beside `blocks`
    /// it is what notifications show. Values cannot mention anyone or make links; write `<!here>` yourself for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 16_384))]
    pub text: Option<String>,

    /// A minijinja template that renders a JSON array of Block Kit blocks. Text that is too long for Slack is cut.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 16_384))]
    pub blocks: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum ThreadBy {
    Subject,
    Source,
    PartitionKey,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_has_one_spelling() {
        assert_eq!(
            ["ops", "#Ops", "C0123456789", "CUSTOMERS-EU"].map(canonical_channel),
            ["#ops", "#ops", "C0123456789", "#customers-eu"]
        );
    }
}
