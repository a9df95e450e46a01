//! Turns a verified request into events.
//!
//! Many senders never retry, so a request is refused only if it cannot be stored. Whatever else is odd about it, such as
//! a missing type or a body that is not JSON, it becomes an event.

use bytes::Bytes;
use http::HeaderMap;
use sha2::{Digest, Sha256};

use super::fields::Fields;
use crate::{
    event::{Event, essence_of, is_json_type},
    ingest::{
        cloudevents::{self, Inbound, InputError, Plain},
        envelope, request,
    },
    resources::{Provider, SourceName, WebhookSourceSpec},
    text,
};

/// The type of a request that names none.
const UNTYPED: &str = "received";
/// The extension that keeps the `source` of an event that came in an envelope.
const SENDER_SOURCE: &str = "sendersource";

#[derive(Debug, Default)]
pub struct Received {
    pub inbound: Inbound,
    /// Whether a repeated id is a conflict if the data differs. An envelope's id is unique only within its own source.
    pub compares_data: bool,
    /// What Slack wants to hear back when it checks the URL. There are no events then.
    pub challenge: Option<String>,
}

pub fn read(
    source: &SourceName,
    spec: &WebhookSourceSpec,
    headers: &HeaderMap,
    body: Bytes,
) -> Result<Received, InputError> {
    let content_type = headers.get("content-type").and_then(|value| value.to_str().ok());
    let payload = form_payload(spec.provider, content_type, &body);
    let (content_type, body) = payload.map_or((content_type, body), |payload| (None, payload));
    let utf8 = cloudevents::utf8_json(content_type, body.clone()).unwrap_or_default();
    let fields = Fields { headers, json: cloudevents::parse_json(&utf8, 2).ok() };
    if spec.provider == Provider::Slack && fields.at("type").as_deref() == Some("url_verification") {
        return Ok(Received { challenge: Some(fields.at("challenge").unwrap_or_default()), ..Received::default() });
    }

    let (id, blank) = (fields.id(spec), cloudevents::blank_event(&source.namespace));
    let mut received = match unpack(&source.namespace, spec, fields, &body).transpose()? {
        Some(mut inbound) => {
            for event in &mut inbound.events {
                event.extensions.insert(SENDER_SOURCE.to_owned(), std::mem::take(&mut event.source).into());
            }
            let request_id = id.filter(|_| inbound.events.len() == 1);
            let compares_data = request_id.is_none();
            inbound.events.iter_mut().zip(request_id).for_each(|(event, id)| event.id = id);
            Received { inbound, compares_data, challenge: None }
        }
        None => {
            let type_ = fields.type_(spec).unwrap_or_else(|| UNTYPED.to_owned());
            let event = Event { id: id.unwrap_or_else(cloudevents::new_id), type_, ..blank };
            Received { inbound: vec![with_body(event, content_type, body)?].into(), ..Received::default() }
        }
    };
    let prefix = spec.type_prefix.clone().unwrap_or_else(|| format!("{}.", source.name));
    let finish = |event: Event| {
        let type_ = format!("{prefix}{}", event.type_.replace(char::is_control, "\u{fffd}"));
        let (type_, source) =
            (text::cut(&type_, cloudevents::MAX_TYPE).to_owned(), format!("/sources/{}", source.name));
        cloudevents::validate(Event { id: storable_id(event.id), type_, source, ..event })
    };
    received.inbound.events = received.inbound.events.into_iter().map(finish).collect::<Result<_, _>>()?;
    cloudevents::refuse_own_types(&received.inbound.events).map(|()| received)
}

/// GitHub can be set to send its JSON as the field `payload` of a form, and Slack sends interactions that way.
fn form_payload(provider: Provider, content_type: Option<&str>, body: &[u8]) -> Option<Bytes> {
    let is_form = essence_of(content_type?) == "application/x-www-form-urlencoded" && body.starts_with(b"payload=");
    let (_, payload) = url::form_urlencoded::parse(body).next().filter(|_| is_form)?;
    matches!(provider, Provider::GitHub | Provider::Slack).then(|| payload.into_owned().into())
}

/// Reads the events of an envelope, if this sender uses one. Another sender's body is never taken for an envelope.
fn unpack(
    namespace: &str,
    spec: &WebhookSourceSpec,
    fields: Fields,
    body: &Bytes,
) -> Option<Result<Inbound, InputError>> {
    let says_type = spec.custom.as_ref().is_some_and(|it| it.type_header.is_some() || it.type_path.is_some());
    match spec.provider {
        Provider::Custom if says_type => None,
        Provider::Custom | Provider::StandardWebhooks if request::is_cloud_event(fields.headers) => {
            Some(request::read_any_types(namespace, fields.headers, Plain::default(), body.clone()))
        }
        // Any sender may have a field called `Records` or `event`, so its body counts as an envelope only if all of it fits.
        Provider::Custom => {
            let inbound = envelope::read(namespace, None, fields.json?)?.ok()?;
            (inbound.skipped.is_empty() && !inbound.events.is_empty()).then_some(Ok(inbound))
        }
        Provider::DeltaGlider | Provider::Zero | Provider::MinIo => envelope::read(namespace, None, fields.json?),
        Provider::S3Orchestrator | Provider::DocStore => {
            Some(cloudevents::read_structured(namespace, fields.json?).map(|event| vec![event].into()))
        }
        _ => None,
    }
}

/// Makes the body the event's data: as JSON if it is, whatever its label, and otherwise as the bytes that it is.
fn with_body(event: Event, content_type: Option<&str>, body: Bytes) -> Result<Event, InputError> {
    let other_type = content_type.filter(|name| !is_json_type(name));
    let attempt = |content_type| cloudevents::with_data(event.clone(), content_type, body.clone());
    attempt(Some("application/json"))
        .or_else(|_| attempt(other_type))
        .or_else(|_| attempt(Some("application/octet-stream")))
}

/// An id that an event cannot have is replaced by its hash, which a retry has too.
fn storable_id(id: String) -> String {
    let is_storable = id.len() <= cloudevents::MAX_ID && !id.contains(char::is_control);
    if is_storable { id } else { hex::encode(Sha256::digest(id)) }
}
