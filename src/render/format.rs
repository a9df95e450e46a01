//! Renders an event as the body and headers of a webhook request.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{
    batch,
    dialect::{Dialect, RenderInput},
    template::{Escape, Variables},
};
use crate::{
    event::{Event, json},
    resources::{Format, Identity, Problem, Reason, SecretRef, WebhookSubscriptionSpec},
    sandbox::{Language, Program},
};

const CE_HEADER_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// Returns the `webhook-id`. It is the same on every attempt, and comes from a random salt, usually the event's, so that the
/// publisher cannot choose it. The SQL function `outbox.webhook_id` computes the same.
pub fn message_id(subscription: &Identity, salt: uuid::Uuid) -> String {
    // The id must never change, so this does not rely on how an `Identity` is displayed.
    let name = [subscription.kind.as_str(), "/", &subscription.namespace, "/", &subscription.name];
    let digest = name.into_iter().fold(Sha256::new(), Digest::chain_update).chain_update(salt).finalize();
    let mut digits = [0; 32];
    hex::encode_to_slice(&digest[..16], &mut digits).expect("each byte makes two digits");
    ["msg_", str::from_utf8(&digits).expect("digits are ASCII")].concat()
}

/// Returns the first four bytes of a `webhook-id`, by which the history finds it.
pub fn id_prefix(message_id: &str) -> Option<i32> {
    u32::from_str_radix(message_id.get(4..12)?, 16).ok().map(u32::cast_signed)
}

/// Returns the bytes of a `webhook-id`, or None if the text is not one.
pub fn parse_message_id(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.trim().to_ascii_lowercase().strip_prefix("msg_")?).ok().filter(|bytes| bytes.len() == 16)
}

/// Adds the headers that let a receiver drop duplicates and stale requests, unless the signature has brought them.
/// The id must be ASCII.
pub fn identify(message_id: &str, now: jiff::Timestamp, headers: &mut HeaderMap) {
    const WEBHOOK_ID: HeaderName = HeaderName::from_static("webhook-id");
    const WEBHOOK_TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
    headers.entry(WEBHOOK_ID).or_insert_with(|| message_id.try_into().expect("an id is ASCII"));
    headers.entry(WEBHOOK_TIMESTAMP).or_insert_with(|| now.as_second().into());
}

/// A webhook's `format`, together with the template or dialect that is needed to render it.
pub enum Shape {
    CloudEvents,
    CloudEventsBinary,
    Data,
    Template { program: Arc<Program>, content_type: HeaderValue },
    Dialect(&'static Dialect),
}

impl Shape {
    /// For when no Secret is read. A template gets placeholders for its secrets.
    pub fn without_secrets(spec: &WebhookSubscriptionSpec) -> Result<Self, Problem> {
        Self::of(spec, |reference| Ok(reference.placeholder()))
    }

    pub fn of(
        spec: &WebhookSubscriptionSpec,
        secret: impl Fn(&SecretRef) -> Result<String, Problem>,
    ) -> Result<Self, Problem> {
        let is_batch = spec.batch.is_some();
        if is_batch && !matches!(spec.format, Format::CloudEvents | Format::Data | Format::Template) {
            return Err(Reason::InvalidSpec.because("spec.batch needs the format CloudEvents, Data or Template"));
        }
        let invalid = |cause: &str| Reason::InvalidTemplate.because(format!("spec.template{cause}"));
        Ok(match spec.format {
            Format::CloudEvents => Self::CloudEvents,
            Format::CloudEventsBinary => Self::CloudEventsBinary,
            Format::Data => Self::Data,
            Format::Template => {
                let spec =
                    spec.template.as_ref().ok_or_else(|| invalid(" is missing, and format: Template needs it"))?;
                let secrets = spec.secrets.iter().map(|(name, reference)| Ok((name.clone(), secret(reference)?)));
                let variables = Variables { is_batch, secrets: secrets.collect::<Result<_, Problem>>()? };
                Self::Template {
                    program: Program::new(
                        Language::Template,
                        &(&spec.body, Escape::for_content_type(&spec.content_type), variables),
                    ),
                    content_type: spec.content_type.parse().map_err(|_| invalid(".contentType is not a media type"))?,
                }
            }
            other => Dialect::of(other).map_or(Self::CloudEvents, Self::Dialect),
        })
    }

    /// Returns the tenant's template program, if the format uses one.
    pub fn program(&self) -> Option<&Arc<Program>> {
        if let Self::Template { program, .. } = self { Some(program) } else { None }
    }

    /// Adds the format's headers and returns the body. `output` is the result of running `program` in the sandbox, or
    /// empty if there is no program.
    pub fn render(&self, input: &RenderInput, output: Bytes, headers: &mut HeaderMap) -> Bytes {
        let event = input.event;
        let data = || (event.data_content_type().and_then(|name| name.try_into().ok()), event.data.clone());
        let (content_type, body) = match self {
            Self::CloudEvents => (
                Some(HeaderValue::from_static("application/cloudevents+json")),
                json::with_data(event.attributes().for_receivers()).into(),
            ),
            Self::CloudEventsBinary => {
                headers.extend(ce_headers(event));
                data()
            }
            Self::Data => data(),
            Self::Template { content_type, .. } => (Some(content_type.clone()), output),
            Self::Dialect(dialect) => dialect.render(input, headers),
        };
        headers.extend(content_type.map(|content_type| (CONTENT_TYPE, content_type)));
        body
    }

    /// Like `render`, for a spec with `batch`. There must be at least one event.
    pub fn render_batch(&self, events: &[&Event], output: Bytes, headers: &mut HeaderMap) -> Bytes {
        let (content_type, body) = match self {
            Self::Template { content_type, .. } => (content_type.clone(), output),
            Self::Data => (HeaderValue::from_static("application/json"), batch::of_data(events)),
            _ => (HeaderValue::from_static(batch::CLOUDEVENTS_TYPE), batch::of_cloudevents(events)),
        };
        headers.insert(CONTENT_TYPE, content_type);
        body
    }
}

/// Returns the event's attributes as the `ce-` headers of CloudEvents binary mode.
fn ce_headers(event: &Event) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    event.attributes().for_receivers().to_map().into_iter().filter(|(name, _)| name != "datacontenttype").filter_map(
        |(name, value)| {
            let text = match value {
                Value::String(text) => utf8_percent_encode(&text, CE_HEADER_ESCAPES).to_string(),
                other => other.to_string(),
            };
            Some((format!("ce-{name}").try_into().ok()?, text.try_into().ok()?))
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{render::dialect::AttemptContext, resources::Kind};

    const DATA: &str = r#"{"z": 1e999999, "a": "\u0000"}"#;

    fn render(shape: Shape) -> (HeaderMap, Bytes) {
        let mut event = Event::sample("order.created", DATA).about("é \"100%\"");
        event.extensions.insert("tries".into(), 3.into());
        let mut headers = HeaderMap::new();
        let input = RenderInput {
            event: &event,
            attempt_context: &AttemptContext::sample(),
            message_id: "",
            now: event.created_at,
        };
        let body = shape.render(&input, Bytes::new(), &mut headers);
        (headers, body)
    }

    #[test]
    fn a_structured_event_carries_the_data_untouched() {
        let expected = concat!(
            r#"{"specversion":"1.0","id":"1","source":"/shop","type":"order.created","time":"1970-01-01T00:00:00Z","#,
            r#""subject":"é \"100%\"","datacontenttype":"application/json","outboxnamespace":"shop","tries":3,"#,
            r#""data":{"z": 1e999999, "a": "\u0000"}}"#
        );
        assert_eq!(render(Shape::CloudEvents).1, expected);
    }

    #[test]
    fn binary_mode_percent_encodes_its_headers() {
        let (headers, body) = render(Shape::CloudEventsBinary);
        assert_eq!(body, DATA);
        assert_eq!(headers["ce-subject"], "%C3%A9%20%22100%25%22");
        assert_eq!(headers["ce-tries"], "3");
        assert!(!headers.contains_key("ce-datacontenttype"));
    }

    #[test]
    fn the_message_id_is_fixed_by_subscription_and_salt() {
        let named =
            |name: &str| Identity { kind: Kind::WebhookSubscription, namespace: "shop".into(), name: name.into() };
        let event = Event::sample("a", "{}");
        assert_eq!(message_id(&named("billing"), event.salt), "msg_da971c468b0e616f78d23b45faa5c833");
        assert_ne!(message_id(&named("billing"), event.salt), message_id(&named("crm"), event.salt));
    }
}
