//! Defines the WebhookSubscription custom resource.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Batch, Common, SecretRef, Span, Status};

/// Which events to deliver, where to, and how.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "outboxd.dev",
    version = "v1",
    kind = "WebhookSubscription",
    doc = "Delivers the events of a namespace to an HTTP endpoint, signed and at least once.",
    namespaced,
    shortname = "whs",
    category = "outboxd",
    status = "Status",
    validation = Rule::new("size(self.metadata.name) <= 245")
        .message("shorten the name to 245 characters, so that the Secret <name>-signing can be made"),
    printcolumn = r#"{"name": "Endpoint", "type": "string", "jsonPath": ".status.endpoint"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.url) != has(self.urlSecretRef)", "message": "set exactly one of url and urlSecretRef"},
    {"rule": "(self.format == 'Template') == has(self.template)", "message": "format: Template and template go together: set both or neither"},
    {"rule": "self.format != 'DeltaGlider' || !has(self.signing.secretRef) || has(self.signing.scheme) || has(self.signing.custom)",
     "message": "format: DeltaGlider is unsigned: remove signing.secretRef, or set signing.scheme"},
    {"rule": "!has(self.oauth2) || !has(self.headers) || self.headers.all(h, h.name.lowerAscii() != 'authorization')",
     "message": "oauth2 sets the Authorization header: remove it from headers"},
    {"rule": "!has(self.batch) || self.format in ['CloudEvents', 'Data', 'Template']",
     "message": "this format has no room for several events: remove batch, or use the format CloudEvents, Data or Template"},
]))]
pub struct WebhookSubscriptionSpec {
    /// Where to POST each event: http or https, with no user name, password or fragment. Public addresses and Services
    /// of this namespace, such as `http://billing`, work at once; others need the admin's permission.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = url_rules()))]
    pub url: Option<String>,

    /// Takes the URL from a Secret, for one that holds a token. Set this or `url`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url_secret_ref: Option<SecretRef>,

    /// The request's shape. `CloudEvents` is the whole event as JSON. `CloudEventsBinary` is the data, with the
    /// attributes in `ce-` headers. `Data` is the data alone. `Template` is what `template` renders. `DeltaGlider`,
    /// `S3Orchestrator`, `Sloppy`, `Zero` and `DocStore` are the body, headers and signature of that system.
    #[serde(default)]
    pub format: Format,

    /// The body for `format: Template`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<BodyTemplate>,

    /// Sends several events in each request: `CloudEvents` as `application/cloudevents-batch+json`, `Data` as a JSON
    /// array, and to a template as `events`. Leave it out for one event in each.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch: Option<Batch>,

    /// How requests are signed. By default as the format has it, which for the first four is Standard Webhooks, with a
    /// secret that the operator generates.
    #[serde(default)]
    pub signing: Signing,

    /// More request headers. Those that outboxd or HTTP itself sets cannot be replaced.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub headers: Vec<Header>,

    /// Sends a bearer token, fetched with the OAuth 2.0 client credentials grant and renewed before it expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oauth2: Option<OAuth2>,

    /// A private CA or a client certificate, for the endpoint and the token URL. By default the system's roots are trusted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// `HTTP1` never offers HTTP/2. Leave it out for `Negotiated`, which uses HTTP/2 if an https server takes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_version: Option<HttpVersion>,

    /// The most requests that may be open at once, across all dispatchers.
    #[serde(default = "default_max_in_flight")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_in_flight: i32,

    /// The most requests per span of time, across all dispatchers. They are spaced evenly. Leave it out for no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,

    /// Makes an event wait until earlier ones with its key are delivered or failed. The key is its `Subject`, its
    /// `Source` or its `PartitionKey` extension, and one without waits for none; `All` puts every event in one line.
    /// Leave it out for no order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order_by: Option<OrderBy>,

    /// Stops sending to an endpoint that is down, and probes it with one delivery at a time until it is back.
    #[serde(default)]
    pub circuit_breaker: CircuitBreaker,

    #[serde(flatten)]
    pub common: Common,
}

pub(super) fn default_max_in_flight() -> i32 {
    32
}

fn url_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": r"self.matches('^(?i)https?://[^/?#\\s]+\\S*$')",
         "message": "write an http:// or https:// URL with a host and no spaces, such as https://example.com/hooks"},
        {"rule": "!self.matches('^[^/]*//[^/?#]*@')",
         "message": "take the user name and password out of the URL, and send them in an Authorization header from a Secret"},
        {"rule": "!self.contains('#')", "message": "take the #fragment out of the URL: it is never sent"},
    ])
}

impl WebhookSubscriptionSpec {
    /// The signing scheme that the spec chooses, or None if the format's default applies.
    pub fn scheme(&self) -> Option<Scheme> {
        self.signing.scheme.or(self.signing.custom.as_ref().map(|_| Scheme::Custom))
    }

    pub fn is_signed(&self) -> bool {
        self.scheme().map_or(self.format != Format::DeltaGlider, |scheme| scheme != Scheme::None)
    }

    pub fn template_secrets(&self) -> impl Iterator<Item = &SecretRef> {
        self.template.iter().flat_map(|template| template.secrets.values())
    }

    pub fn secret_refs(&self) -> Vec<SecretRef> {
        let tls = self.tls.as_ref();
        [&self.url_secret_ref, &self.signing.secret_ref]
            .into_iter()
            .chain(self.headers.iter().map(|header| &header.secret_ref))
            .chain(tls.map(|tls| &tls.ca_secret_ref))
            .flatten()
            .chain(self.oauth2.as_ref().map(|oauth2| &oauth2.client_secret_ref))
            .chain(self.template_secrets())
            .cloned()
            .chain(tls.and_then(Tls::client_cert_refs).into_iter().flatten())
            .collect()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Format {
    #[default]
    CloudEvents,
    CloudEventsBinary,
    Data,
    Template,
    DeltaGlider,
    S3Orchestrator,
    Sloppy,
    Zero,
    DocStore,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum HttpVersion {
    Negotiated,
    #[serde(rename = "HTTP1")]
    Http1,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BodyTemplate {
    /// A minijinja template over `event` and `data`, such as `{"text": "Order {{ data.id }}", "total": {{ data.total }}}`.
    /// With `batch` it is over `events`, each of which has its attributes and its `data`. Values are escaped for the
    /// content type. At most 16,384 characters, rendering at most 2 MiB.
    #[schemars(length(min = 1, max = 16_384))]
    pub body: String,

    /// The request's Content-Type. JSON, XML, HTML and form types escape values; any other takes them as they are.
    #[serde(default = "default_content_type")]
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^[-+.a-zA-Z0-9]+/[-+.a-zA-Z0-9]+( *;[ -~]*)?$')", "message": "write a media type, such as application/json"},
    ]))]
    pub content_type: String,

    /// Values from Secrets, each of which the template reads as `secrets.NAME`. At most 16, each of text up to 16 KiB.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub secrets: BTreeMap<String, SecretRef>,
}

fn default_content_type() -> String {
    "application/json".to_owned()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.scheme) || (self.scheme == 'Custom') == has(self.custom)", "message": "scheme: Custom and custom go together: set both or neither"},
    {"rule": "!has(self.scheme) || self.scheme != 'None' || !has(self.secretRef)", "message": "scheme: None signs nothing: remove secretRef, or choose another scheme"},
]))]
pub struct Signing {
    /// The secret to sign with. Leave it out, and the operator makes the Secret `<name>-signing` with the key `secret`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,

    /// `StandardWebhooks` takes a base64 secret, with or without `whsec_`. `Custom` is described by `custom`. `None`
    /// sends no signature. Leave it out for the format's own scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,

    /// An HMAC-SHA256 signature in a header of your choice, keyed with the secret's own bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub custom: Option<CustomSigning>,

    /// How long after the secret changes requests carry the old signature beside the new. `0s` revokes the old secret
    /// at once. A scheme that has room for only one signature always switches at once.
    pub rotation_grace: Span,
}

impl Default for Signing {
    fn default() -> Self {
        Self { secret_ref: None, scheme: None, custom: None, rotation_grace: Span::seconds(24 * 3600) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Scheme {
    StandardWebhooks,
    Custom,
    None,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.content != 'TimestampDotBody' || has(self.timestampHeader)",
     "message": "content: TimestampDotBody needs timestampHeader, or the receiver cannot check the signature"},
]))]
pub struct CustomSigning {
    /// The header that carries the signature, such as `X-Hub-Signature-256`.
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_name_rules()))]
    pub header: String,

    /// Text before the signature, such as `sha256=`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64), pattern(r"^[ -~]*$"))]
    pub prefix: String,

    /// How the signature is written: lower-case `Hex`, or padded `Base64`.
    #[serde(default)]
    pub encoding: Encoding,

    /// What is signed: the `Body`, or `TimestampDotBody`, which is Unix seconds, a dot and the body.
    #[serde(default)]
    pub content: SignedContent,

    /// A header for the time of the attempt, in Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_name_rules()))]
    pub timestamp_header: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Encoding {
    #[default]
    Hex,
    Base64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum SignedContent {
    #[default]
    Body,
    TimestampDotBody,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.value) != has(self.secretRef)", "message": "set exactly one of value and secretRef"},
]))]
pub struct Header {
    /// The header's name, such as `X-Api-Key`.
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = header_name_rules()))]
    pub name: String,

    /// The header's value. Whoever can read this resource can read it, so put credentials in `secretRef`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096), extend("x-kubernetes-validations" = [
        {"rule": r"!self.matches('[\\x00-\\x08\\x0a-\\x1f\\x7f]')", "message": "take line breaks and other control characters out of the value"},
    ]))]
    pub value: Option<String>,

    /// Takes the value from a Secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// The headers that HTTP or outboxd sets, in lower case. All names that start with `ce-` are reserved too.
const RESERVED_HEADERS: [&str; 19] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "traceparent",
    "tracestate",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "user-agent",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
];

pub fn is_reserved_header(lower_case: &str) -> bool {
    RESERVED_HEADERS.contains(&lower_case) || lower_case.starts_with("ce-")
}

fn header_name_rules() -> serde_json::Value {
    serde_json::json!([
        {"rule": "self.matches('^[-_.!#$%&*+^|~a-zA-Z0-9]+$')", "message": "write a header name of letters, digits and dashes, such as X-Api-Key"},
        {"rule": format!("!self.matches('^(?i)(ce-.*|{})$')", RESERVED_HEADERS.join("|")),
         "message": "outboxd or HTTP itself sets this header: choose another name"},
    ])
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OAuth2 {
    /// Where to ask for a token. The rules for `url` apply to it too.
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = url_rules()))]
    pub token_url: String,

    /// The client's id.
    #[schemars(length(min = 1, max = 512))]
    pub client_id: String,

    /// The client's secret.
    pub client_secret_ref: SecretRef,

    /// The scopes to ask for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(min = 1, max = 512)))]
    pub scopes: Vec<String>,

    /// The API that the token is for, which some providers require.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub audience: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// PEM certificates to trust in place of the system's roots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret_ref: Option<SecretRef>,

    /// The name of a `kubernetes.io/tls` Secret whose `tls.crt` and `tls.key` are presented to the server.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub client_cert_secret_name: Option<String>,
}

impl Tls {
    /// The client's certificate and its key.
    pub fn client_cert_refs(&self) -> Option<[SecretRef; 2]> {
        self.client_cert_secret_name.as_ref().map(|name| ["tls.crt", "tls.key"].map(|key| SecretRef::new(name, key)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.per.matches('[1-9]')", "message": "per must be longer than zero, such as 1s"},
]))]
pub struct RateLimit {
    /// How many requests, retries included.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub requests: i32,

    /// In how long, such as `1s` or `1m`.
    pub per: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum OrderBy {
    Subject,
    Source,
    PartitionKey,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CircuitBreaker {
    /// It opens after this many connection errors, time-outs, 401, 403, 404 or 5xx in a row, over more than one
    /// delivery. Waiting behind it costs no attempts. 0 turns it off.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub failures: i32,

    /// The wait between probes starts at a second and doubles up to this.
    pub max_probe_interval: Span,
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self { failures: 10, max_probe_interval: Span::seconds(60) }
    }
}
