//! Defines the WebhookPortal custom resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    BodyTemplate, CircuitBreaker, Common, CustomSigning, DeletionPolicy, Format, Match, OrderBy, RateLimit, Retry,
    Scheme, Signing, Span, Status, WebhookSubscriptionSpec,
    common::{default_timeout, timeout_rules},
    webhook::default_max_in_flight,
};

/// Which events customers may get, and how they are sent to each endpoint.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "outboxd.dev",
    version = "v1",
    kind = "WebhookPortal",
    doc = "Lets an application's own customers register endpoints, and delivers to each the events addressed to it.",
    namespaced,
    shortname = "whp",
    category = "outboxd",
    status = "Status",
    printcolumn = r#"{"name": "Customers", "type": "integer", "jsonPath": ".status.customers"}"#,
    printcolumn = r#"{"name": "Endpoints", "type": "integer", "jsonPath": ".status.endpoints"}"#,
    printcolumn = r#"{"name": "Failing", "type": "integer", "jsonPath": ".status.failingEndpoints"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "(self.format == 'Template') == has(self.template)", "message": "format: Template and template go together: set both or neither"},
    {"rule": "!has(self.template) || !has(self.template.secrets)", "message": "every customer would be sent these values: remove template.secrets"},
]))]
pub struct WebhookPortalSpec {
    /// The most that any customer can get: the events that match any entry. outboxd's own events are never offered.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "an empty list offers nothing: add an entry, such as {types: [order.*]}"},
    ]))]
    pub matches: Vec<Match>,
    /// Where an event names its customer. An event that names none goes to none.
    #[serde(default)]
    pub customer_from: CustomerFrom,
    /// The most endpoints that one customer may have. Lowering it removes none.
    #[serde(default = "default_max_endpoints")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_endpoints: i32,
    /// Lets customers register http:// URLs. Without it, nothing is sent to an endpoint that is not https.
    #[serde(default)]
    pub allow_http: bool,
    /// The request's shape, as for a WebhookSubscription.
    #[serde(default)]
    pub format: Format,
    /// The body for `format: Template`. It cannot have `secrets`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<BodyTemplate>,
    /// How requests are signed. Each endpoint has a secret of its own.
    #[serde(default)]
    pub signing: PortalSigning,
    /// How long one attempt may take, from looking up the host to reading the reply. At most `2m`.
    #[serde(default = "default_timeout")]
    #[schemars(extend("x-kubernetes-validations" = timeout_rules()))]
    pub timeout: Span,
    /// When to try again after a failed attempt. The defaults keep trying for about a day and a half.
    #[serde(default)]
    pub retry: Retry,
    /// The most requests that may be open to one endpoint at once.
    #[serde(default = "default_max_in_flight")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_in_flight: i32,
    /// The most requests to one endpoint per span of time. Leave it out for no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// The order of each endpoint's deliveries, as for a WebhookSubscription. Leave it out for no order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order_by: Option<OrderBy>,
    /// Stops sending to an endpoint that is down, and probes it with one delivery at a time until it is back.
    #[serde(default)]
    pub circuit_breaker: CircuitBreaker,
    /// Suspends an endpoint after this many of its deliveries in a row have ended `failed`, until its customer resumes
    /// it. Leave it out to never suspend.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub suspend_after_failures: Option<i32>,
    /// Stops sending to every endpoint. Events are still collected, and are sent when this is false again.
    #[serde(default)]
    pub suspend: bool,
    /// How the customers' page looks, and who may embed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
}

fn default_max_endpoints() -> i32 {
    20
}

impl WebhookPortalSpec {
    /// The fields that every kind of subscription has. Those that a portal lacks have their defaults.
    pub fn common(&self) -> Common {
        Common {
            matches: Some(self.matches.clone()),
            from_namespaces: None,
            backfill: None,
            timeout: self.timeout,
            retry: self.retry.clone(),
            dampen: Vec::new(),
            suspend_after_failures: self.suspend_after_failures,
            suspend: self.suspend,
            deletion_policy: DeletionPolicy::Hold,
        }
    }

    /// The spec by which an endpoint with this URL is sent to.
    pub fn webhook(&self, url: &str) -> WebhookSubscriptionSpec {
        let PortalSigning { scheme, custom, rotation_grace } = self.signing.clone();
        WebhookSubscriptionSpec {
            url: Some(url.to_owned()),
            url_secret_ref: None,
            format: self.format,
            template: self.template.clone(),
            batch: None,
            signing: Signing { secret_ref: None, scheme, custom, rotation_grace },
            headers: Vec::new(),
            oauth2: None,
            tls: None,
            http_version: None,
            max_in_flight: self.max_in_flight,
            rate_limit: self.rate_limit,
            order_by: self.order_by,
            circuit_breaker: self.circuit_breaker,
            common: Common { matches: None, ..self.common() },
        }
    }

    /// The spec of an endpoint that does not exist, with which to check or preview the portal's settings.
    pub fn sample_webhook(&self) -> WebhookSubscriptionSpec {
        self.webhook("https://customer.invalid/")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "[has(self.extension), has(self.data), has(self.source)].filter(it, it).size() == 1",
     "message": "set exactly one of extension, data and source"},
    {"rule": "!has(self.source) || self.source", "message": "write source: true, or set extension or data in its place"},
]))]
pub struct CustomerFrom {
    /// The name of the CloudEvents extension that holds the customer's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^[a-z0-9]+$')", "message": "write an extension's name, which is lower-case letters and digits, such as tenant"},
    ]))]
    pub extension: Option<String>,
    /// A dotted path to a string or a number in the event's data, such as `account.id`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = super::source::path_rules()))]
    pub data: Option<String>,
    /// `true` makes the event's whole `source` the customer's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<bool>,
}

impl Default for CustomerFrom {
    fn default() -> Self {
        Self { extension: Some("customer".to_owned()), data: None, source: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.scheme) || (self.scheme == 'Custom') == has(self.custom)", "message": "scheme: Custom and custom go together: set both or neither"},
]))]
pub struct PortalSigning {
    /// `StandardWebhooks`, `Custom`, which is described by `custom`, or `None`. Leave it out for the format's own scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    /// An HMAC-SHA256 signature in a header of your choice, keyed with the secret's own bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub custom: Option<CustomSigning>,
    /// How long after a customer rotates a secret requests carry the old signature beside the new. A scheme that has
    /// room for only one signature always switches at once.
    pub rotation_grace: Span,
}

impl Default for PortalSigning {
    fn default() -> Self {
        Self { scheme: None, custom: None, rotation_grace: Signing::default().rotation_grace }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Page {
    /// The page's heading. Leave it out for `Webhooks`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 100))]
    pub title: Option<String>,
    /// The colour of buttons and links, such as `"#4f46e5"`. Put it in quotes, since `#` begins a comment in YAML.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 7), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^#([0-9a-fA-F]{3}){1,2}$')", "message": "write # and three or six hexadecimal digits, such as #4f46e5"},
    ]))]
    pub accent_color: Option<String>,
    /// The origins that may embed the page in a frame, such as `https://app.example.com` or `https://*.example.com`.
    /// Leave it out for none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 256)), extend("x-kubernetes-validations" = [
        {"rule": format!("self.all(it, it.matches('{ORIGIN}'))"),
         "message": "each item must be an origin, such as https://app.example.com, with no path"},
    ]))]
    pub frame_ancestors: Vec<String>,
}

/// An origin as the Content-Security-Policy header takes it. It has no character that could begin another directive.
const ORIGIN: &str = "^https?://([*][.])?[-.a-zA-Z0-9]+(:([0-9]{1,5}|[*]))?/?$";
