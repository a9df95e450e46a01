//! Describes the request format (headers, body and signature) of each system that outboxd replaces.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use outboxd::Scheme;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use crate::{
    event::{Event, envelope_names, json},
    resources::Format,
};

/// Details of the delivery attempt, which some dialects send along with the event.
pub struct AttemptContext {
    pub delivery: i64,
    /// The attempt's number, counting from 1.
    pub attempt: i32,
    /// The previous attempt's error. It is needed only by a dialect that has `sends_last_error` set.
    pub last_error: Option<String>,
    /// Set if the delivery was replayed or resent. Its `webhook-id` then comes from this salt, not from the event's.
    pub redelivery_salt: Option<uuid::Uuid>,
    pub dispatcher: Arc<str>,
}

impl AttemptContext {
    /// Returns placeholder values for a preview.
    pub fn sample() -> Self {
        Self { delivery: 1, attempt: 1, last_error: None, redelivery_salt: None, dispatcher: "preview".into() }
    }
}

/// Everything that a request is rendered from.
pub struct RenderInput<'a> {
    pub event: &'a Event,
    pub attempt_context: &'a AttemptContext,
    pub message_id: &'a str,
    pub now: Timestamp,
}

/// A header's name, and the function that computes its value.
type Header = (&'static str, fn(&RenderInput) -> String);

/// The request format of one other product, which lets that product's receivers work unchanged.
pub struct Dialect {
    /// The request's content type, or None to use that of the event's data.
    content_type: Option<&'static str>,
    headers: &'static [Header],
    body: fn(&RenderInput) -> Bytes,
    /// The product's signature scheme, or None if it does not sign its requests.
    pub scheme: Option<fn() -> Scheme>,
    pub sends_last_error: bool,
}

const JSON: &str = "application/json";

const DELTAGLIDER: Dialect = Dialect {
    content_type: Some(JSON),
    headers: &[("user-agent", |_| "deltaglider-proxy-event-outbox".to_owned())],
    body: deltaglider_body,
    scheme: None,
    sends_last_error: true,
};

const S3_ORCHESTRATOR: Dialect = Dialect {
    content_type: Some("application/cloudevents+json"),
    headers: &[],
    body: |it| json::with_data(it.event.attributes().without_extensions().for_receivers()).into(),
    scheme: Some(Scheme::s3_orchestrator),
    sends_last_error: false,
};

const DOCSTORE: Dialect = Dialect { scheme: Some(Scheme::docstore), ..S3_ORCHESTRATOR };

const SLOPPY: Dialect = Dialect {
    content_type: None,
    headers: &[
        ("user-agent", |_| "Sloppy-Webhooks/1".to_owned()),
        ("sloppy-webhook-id", |it| format!("whdel_{}", message_id_as_uuid(it.message_id))),
        ("sloppy-webhook-event", |it| it.event.type_.clone()),
        ("sloppy-webhook-timestamp", |it| it.now.as_second().to_string()),
        ("sloppy-webhook-attempt", |it| it.attempt_context.attempt.to_string()),
    ],
    body: |it| if it.event.size > 0 { it.event.data.clone() } else { Bytes::from_static(b"null") },
    scheme: Some(Scheme::sloppy),
    sends_last_error: false,
};

const ZERO: Dialect = Dialect {
    content_type: Some(JSON),
    headers: &[
        ("x-zero-event", |it| it.event.type_.clone()),
        ("x-zero-delivery", |it| it.attempt_context.delivery.to_string()),
        ("x-zero-timestamp", |it| it.now.as_second().to_string()),
    ],
    body: |RenderInput { event, .. }| {
        let project = event.extension("project").unwrap_or(&event.namespace);
        let head = json!({"id": event.id, "event": event.type_, "createdAt": event.occurred_at, "project": project});
        json::with_member(head.to_string().into(), "data", &json::data_as_json(event).1).into()
    },
    scheme: Some(Scheme::zero),
    sends_last_error: false,
};

impl Dialect {
    /// Returns the format's dialect, or None for one of outboxd's native formats.
    pub fn of(format: Format) -> Option<&'static Self> {
        match format {
            Format::DeltaGlider => Some(&DELTAGLIDER),
            Format::S3Orchestrator => Some(&S3_ORCHESTRATOR),
            Format::Sloppy => Some(&SLOPPY),
            Format::Zero => Some(&ZERO),
            Format::DocStore => Some(&DOCSTORE),
            Format::CloudEvents | Format::CloudEventsBinary | Format::Data | Format::Template => None,
        }
    }

    /// Whether the dialect sets this header itself.
    pub fn sets(&self, header: &HeaderName) -> bool {
        self.headers.iter().any(|(name, _)| header == name)
    }

    /// Adds the dialect's headers to `headers`, and returns the content type and the body.
    pub fn render(&self, input: &RenderInput, headers: &mut http::HeaderMap) -> (Option<HeaderValue>, Bytes) {
        let values =
            self.headers.iter().map(|(name, value)| (HeaderName::from_static(name), value(input).into_bytes()));
        headers.extend(values.filter_map(|(name, value)| Some((name, value.try_into().ok()?))));
        let event_content_type = input.event.content_type.as_deref().filter(|_| input.event.size > 0);
        (self.content_type.or(event_content_type).unwrap_or(JSON).try_into().ok(), (self.body)(input))
    }
}

fn message_id_as_uuid(message_id: &str) -> uuid::Uuid {
    let digest = u128::from_str_radix(message_id.trim_start_matches("msg_"), 16).unwrap_or_default();
    uuid::Builder::from_random_bytes(digest.to_be_bytes()).into_uuid()
}

fn deltaglider_body(RenderInput { event, attempt_context, now, .. }: &RenderInput) -> Bytes {
    #[derive(Default, Deserialize)]
    struct Object<'a> {
        bucket: Option<&'a RawValue>,
        key: Option<&'a RawValue>,
        #[serde(borrow)]
        payload: Option<&'a RawValue>,
    }
    let json = event.json();
    let is_object = json.trim_ascii_start().starts_with(b"{");
    let object: Object = serde_json::from_slice(json).ok().filter(|_| is_object).unwrap_or_default();
    let text = |member: Option<&RawValue>| serde_json::from_str::<String>(member?.get()).ok();
    let from_deltaglider = event.extension(envelope_names::EXTENSION) == Some(envelope_names::DELTAGLIDER);
    let fields = json!({
        "id": event.id.parse::<i64>().ok().filter(|id| id.to_string() == event.id).unwrap_or(event.number),
        "kind": event.type_,
        "bucket": text(object.bucket).unwrap_or_default(),
        // If the event came from DeltaGlider, use the key in its data, which unlike the subject has kept its control
        // characters.
        "key": text(object.key.filter(|_| from_deltaglider)).or(event.subject.clone()).unwrap_or_default(),
        "source": event.source,
        "occurred_at": event.occurred_at.as_second(),
        "status": "in_progress",
        "attempts": attempt_context.attempt,
        "next_attempt_at": Value::Null,
        "claimed_by": format!("event-delivery:{}", attempt_context.dispatcher),
        "claimed_at": now.as_second(),
        "delivered_at": Value::Null,
        "last_error": attempt_context.last_error,
        "created_at": event.created_at.as_second(),
    });
    let payload = match from_deltaglider {
        true => object.payload.map_or("null", RawValue::get).as_bytes().into(),
        false => json::data_as_json(event).1,
    };
    let head = json!({"schema": envelope_names::DELTAGLIDER_SCHEMA}).to_string();
    json::with_member(head.into(), "event", &json::with_member(fields.to_string().into(), "payload", &payload)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order() -> Event {
        let at = |second| Timestamp::from_second(second).unwrap();
        let mut event = Event::sample("order.created", r#"{"orderId":"o_1"}"#).about("orders/7");
        event.extensions.insert("partitionkey".into(), "7".into());
        Event { id: "e-1".into(), number: 41, occurred_at: at(1777899990), created_at: at(1777899995), ..event }
    }

    /// The request as text, signed with `test-secret`.
    fn request(format: Format, event: &Event) -> String {
        let last_error = Some("HTTP 503 Service Unavailable".to_owned());
        let attempt_context =
            AttemptContext { delivery: 9, attempt: 2, last_error, redelivery_salt: None, dispatcher: "pod-0".into() };
        let (message_id, now) = ("msg_da971c468b0e616f78d23b45faa5c833", Timestamp::from_second(1777900000).unwrap());
        let (dialect, mut headers) = (Dialect::of(format).unwrap(), http::HeaderMap::new());
        let (content_type, body) =
            dialect.render(&RenderInput { event, attempt_context: &attempt_context, message_id, now }, &mut headers);
        headers.insert("content-type", content_type.unwrap());
        if let Some(scheme) = dialect.scheme {
            headers
                .extend(outboxd::Signer::new(scheme(), ["test-secret"]).unwrap().sign("", now.into(), &body).unwrap());
        }
        let mut lines: Vec<_> =
            headers.iter().map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap())).collect();
        lines.sort();
        format!("{}\n{}\n", lines.concat(), String::from_utf8_lossy(&body))
    }

    #[test]
    fn each_format_makes_its_golden_request() {
        use Format::*;
        for format in [DeltaGlider, S3Orchestrator, Sloppy, Zero, DocStore] {
            let name = format!("{format:?}").to_lowercase();
            let golden = std::fs::read_to_string(format!("{}/tests/golden/{name}.http", env!("CARGO_MANIFEST_DIR")));
            assert_eq!(request(format, &order()), golden.unwrap());
        }
    }

    #[test]
    fn data_that_is_not_json_is_not_lost() {
        let csv = Event { content_type: Some("text/csv".into()), ..Event::sample("t", "a,b") };
        assert!(request(Format::Zero, &csv).contains(r#""data":"a,b"}"#));
        assert!(request(Format::DeltaGlider, &csv).contains(r#""payload":"a,b"}}"#));
        assert!(request(Format::Sloppy, &csv).starts_with("content-type: text/csv"));
        assert!(request(Format::Sloppy, &Event::sample("t", "")).ends_with("\nnull\n"));
    }
}
