//! Reads CloudEvents and plain bodies, and checks them. The limits are those of `outbox.publish()`.

use std::{borrow::Cow, collections::HashMap};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::HeaderMap;
use jiff::Timestamp;
use percent_encoding::percent_decode;
use serde_json::{Value, value::RawValue};
use uuid::Uuid;

use crate::{
    event::{Event, OWN_PREFIX, data, is_json_type},
    text,
};

pub const MAX_DATA: usize = 1 << 20;
pub const MAX_BATCH: usize = 1000;
/// The deepest nesting of JSON data that is accepted. It is well within what PostgreSQL and receivers can parse.
pub const MAX_DEPTH: usize = 1000;
pub(super) const MAX_TYPE: usize = 256;
pub(super) const MAX_ID: usize = 256;
pub(super) const MAX_SOURCE: usize = 1024;
pub const MAX_SUBJECT: usize = 2048;
const MAX_EXTENSIONS: usize = 4096;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InputError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Unsupported(String),
}

use InputError::{Invalid, TooLarge, Unsupported};

/// Prefixes an error message with the position of its event in the batch. `index` counts from 0.
pub fn in_batch(index: usize, message: &str) -> String {
    format!("event {} of the batch: {message}", index + 1)
}

impl InputError {
    fn in_event(self, index: usize) -> Self {
        let add_position = |message: String| in_batch(index, &message);
        match self {
            Invalid(message) => Invalid(add_position(message)),
            TooLarge(message) => TooLarge(add_position(message)),
            Unsupported(message) => Unsupported(add_position(message)),
        }
    }
}

/// The attributes from the URL's query, for a request whose body is only the event's data.
#[derive(Default)]
pub struct Plain {
    pub type_: Option<String>,
    pub subject: Option<String>,
    pub source: Option<String>,
    pub id: Option<String>,
    pub partition_key: Option<String>,
}

/// The events that were read from one request.
#[derive(Debug, Default)]
pub struct Inbound {
    pub events: Vec<Event>,
    /// One message for each record that was skipped, saying why.
    pub skipped: Vec<String>,
    /// Set if the request must not be rejected because of one event. Some senders, such as MinIO, repeat a rejected
    /// request for ever and send nothing after it.
    pub cannot_be_refused: bool,
}

impl From<Vec<Event>> for Inbound {
    fn from(events: Vec<Event>) -> Self {
        Self { events, ..Self::default() }
    }
}

/// Returns a new event id. Like those from `outbox.publish()`, it starts with the time, so that new ids are inserted
/// into the same few index pages.
pub fn new_id() -> String {
    let millis = Timestamp::now().as_millisecond().unsigned_abs();
    uuid::Builder::from_unix_timestamp_millis(millis, &rand::random()).into_uuid().to_string()
}

pub fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}

/// Returns an event that has only its namespace, a new salt and the current time.
pub(super) fn blank_event(namespace: &str) -> Event {
    let now = Timestamp::now();
    Event {
        namespace: namespace.to_owned(),
        salt: random_uuid(),
        created_at: now,
        occurred_at: now,
        ..Event::default()
    }
}

/// Reads an event whose attributes are in the URL's query and whose data is the body. `key` is the value of the
/// `Idempotency-Key` header.
pub(super) fn read_plain(
    namespace: &str,
    plain: Plain,
    key: Option<&str>,
    content_type: Option<&str>,
    body: Bytes,
) -> Result<Event, InputError> {
    // The Idempotency-Key standard puts the key in quotes, but most clients do not, so both forms are accepted.
    let key = key.map(|key| key.trim_matches('"').to_owned());
    if key.is_some() && plain.id.is_some() && key != plain.id {
        return Err(Invalid("?id= and Idempotency-Key both set the event's id; give one".to_owned()));
    }
    let event = Event {
        id: plain.id.or(key).unwrap_or_else(new_id),
        source: plain.source.unwrap_or_else(|| format!("/{namespace}")),
        type_: plain.type_.unwrap_or_default(),
        subject: plain.subject,
        extensions: plain.partition_key.map(|key| ("partitionkey".to_owned(), key.into())).into_iter().collect(),
        ..blank_event(namespace)
    };
    // `curl -d` labels every body as a form, so a form that starts like JSON is treated as JSON.
    let is_curls_default = content_type == Some("application/x-www-form-urlencoded")
        && matches!(body.trim_ascii_start().first(), Some(b'{' | b'['));
    let content_type = content_type.filter(|_| !is_curls_default).unwrap_or("application/json");
    validate(with_data(event, Some(content_type), body)?)
}

/// Reads a CloudEvent in binary mode, where the attributes are in `ce-` headers and the data is the body.
pub(super) fn read_binary(
    namespace: &str,
    headers: &HeaderMap,
    content_type: Option<&str>,
    body: Bytes,
) -> Result<Event, InputError> {
    if headers.contains_key("ce-datacontenttype") && content_type.is_none() {
        return Err(Invalid(
            "in binary mode the data's type goes in Content-Type, not in ce-datacontenttype".to_owned(),
        ));
    }
    let mut attributes = Vec::new();
    for (name, value) in
        headers.iter().filter_map(|(name, value)| Some((name.as_str().strip_prefix("ce-")?, value.as_bytes())))
    {
        let unquoted =
            value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).map_or(Cow::Borrowed(value), |inner| {
                let mut bytes = inner.iter().copied();
                std::iter::from_fn(|| {
                    bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })
                })
                .collect()
            });
        // Some SDKs do not percent-encode, and send non-ASCII text as Latin-1. So a value that is not UTF-8 is read as
        // Latin-1.
        let text = percent_decode(&unquoted)
            .decode_utf8()
            .map_or_else(|_| unquoted.iter().copied().map(char::from).collect(), Cow::into_owned);
        attributes.push((name.to_owned(), text.into()));
    }
    let (event, _) = with_attributes(namespace, attributes)?;
    validate(with_data(event, content_type, body)?)
}

/// Reads a JSON array of CloudEvents. One invalid event fails the whole batch.
pub(super) fn read_batch(namespace: &str, json: &RawValue) -> Result<Vec<Event>, InputError> {
    let items: Vec<&RawValue> =
        serde_json::from_str(json.get()).map_err(|_| Invalid("a batch is a JSON array of CloudEvents".to_owned()))?;
    check_batch_size(items.len())?;
    items
        .into_iter()
        .enumerate()
        .map(|(index, item)| read_structured(namespace, item).map_err(|refusal| refusal.in_event(index)))
        .collect()
}

pub(super) fn check_batch_size(count: usize) -> Result<(), InputError> {
    match count {
        ..=MAX_BATCH => Ok(()),
        _ => Err(TooLarge(format!("the batch has {count} events; the limit is {MAX_BATCH}"))),
    }
}

/// Reads one CloudEvent in the JSON format, which is to be published as it is.
pub fn structured(namespace: &str, json: &RawValue) -> Result<Event, InputError> {
    let event = read_structured(namespace, json)?;
    refuse_own_types(std::slice::from_ref(&event)).map(|()| event)
}

pub(super) fn read_structured(namespace: &str, json: &RawValue) -> Result<Event, InputError> {
    validate(read_unvalidated(namespace, json, &[])?)
}

/// Reads a sample CloudEvent, which will not be published. It may therefore be one of outboxd's own events, and may
/// leave out `specversion`, `id` and `source`. It belongs to `namespace`, unless its `outboxnamespace` names another.
pub fn sample(namespace: &str, json: &RawValue) -> Result<Event, InputError> {
    #[derive(serde::Deserialize)]
    struct Origin {
        outboxnamespace: String,
    }
    let origin = serde_json::from_str::<Origin>(json.get()).ok();
    let namespace = origin.as_ref().map_or(namespace, |origin| &origin.outboxnamespace);
    read_unvalidated(namespace, json, &[("specversion", "1.0"), ("id", "sample"), ("source", &format!("/{namespace}"))])
}

/// Reads a CloudEvent in the JSON format without calling `validate`. `defaults` supplies missing attributes.
fn read_unvalidated(namespace: &str, json: &RawValue, defaults: &[(&str, &str)]) -> Result<Event, InputError> {
    let members: Result<HashMap<String, &RawValue>, _> = serde_json::from_str(json.get());
    let mut members = members.map_err(|_| {
        Invalid("a CloudEvent is a JSON object; for several, use application/cloudevents-batch+json".to_owned())
    })?;
    let (data, encoded) =
        (members.remove("data"), members.remove("data_base64").filter(|encoded| encoded.get() != "null"));
    if members.values().map(|value| value.get().len()).sum::<usize>() > MAX_DATA {
        return Err(TooLarge("the CloudEvent's attributes are larger than 1 MiB".to_owned()));
    }
    // A value that is too large or cannot be parsed is replaced with an empty array. No attribute may be an array, so a
    // later check rejects it with a message that names the attribute.
    let read = |value| crate::event::json::small_value(value).unwrap_or(Value::Array(Vec::new()));
    let given = members.into_iter().map(|(name, value)| (name, read(value)));
    let attributes = defaults.iter().map(|(name, value)| ((*name).to_owned(), (*value).into())).chain(given);
    let (event, content_type) = with_attributes(namespace, attributes)?;
    let (content_type, string) =
        (content_type.as_deref(), |json: &RawValue| serde_json::from_str::<String>(json.get()).ok());
    match (data, encoded) {
        // The JavaScript SDK sends binary data in both `data` and `data_base64`. So `data_base64` is used, unless
        // `data` is a string.
        (_, Some(encoded)) if data.is_none_or(|data| !data.get().starts_with('"')) => {
            let bytes = string(encoded)
                .and_then(|text| BASE64_STANDARD.decode(text).ok())
                .ok_or_else(|| Invalid("data_base64 is not base64".to_owned()))?;
            with_data(event, content_type.or(Some("application/octet-stream")), bytes.into())
        }
        (Some(_), Some(_)) => Err(Invalid("give data or data_base64, not both".to_owned())),
        (Some(data), None) => {
            let text = content_type.filter(|content_type| !is_json_type(content_type)).and_then(|_| string(data));
            with_data(
                event,
                content_type.or(Some("application/json")),
                text.unwrap_or_else(|| data.get().to_owned()).into(),
            )
        }
        (None, _) => with_data(event, content_type, Bytes::new()),
    }
}

/// Builds an event without data from CloudEvents attributes, and returns it with its `datacontenttype`. Attributes that
/// have no field in `Event` become extensions.
fn with_attributes(
    namespace: &str,
    attributes: impl IntoIterator<Item = (String, Value)>,
) -> Result<(Event, Option<String>), InputError> {
    let mut event = blank_event(namespace);
    event.extensions =
        attributes.into_iter().filter(|(name, value)| !value.is_null() && name != "outboxnamespace").collect();
    let mut take = |name: &str| match event.extensions.shift_remove(name) {
        Some(Value::String(text)) => Ok(Some(text)),
        None => Ok(None),
        Some(_) => Err(Invalid(format!("{name} must be a string"))),
    };
    let mut require = |name: &str| take(name)?.ok_or_else(|| Invalid(format!("the CloudEvent has no {name}")));
    if require("specversion")? != "1.0" {
        return Err(Invalid(r#"specversion must be "1.0""#.to_owned()));
    }
    (event.id, event.source, event.type_) = (require("id")?, require("source")?, require("type")?);
    let (subject, content_type, time) = (take("subject")?, take("datacontenttype")?, take("time")?);
    event.subject = subject;
    event.occurred_at = time.map_or(Ok(event.occurred_at), |time| parse_time("time", &time))?;
    Ok((event, content_type))
}

/// Parses an RFC 3339 time between the years 1 and 9998. `name` is the field's name, for the error message.
pub fn parse_time(name: &str, text: &str) -> Result<Timestamp, InputError> {
    // In a query string, an unescaped + arrives as a space.
    let time = text.parse().or_else(|_| text.replace(' ', "+").parse::<Timestamp>()).ok();
    time.filter(|time| (-62_135_510_400..=253_370_764_800).contains(&time.as_second())).ok_or_else(|| {
        Invalid(format!("{name} must be an RFC 3339 time between the years 1 and 9998, such as 2030-01-31T12:00:00Z"))
    })
}

/// Checks the data and its content type, and stores both in the event.
pub(super) fn with_data(mut event: Event, content_type: Option<&str>, mut data: Bytes) -> Result<Event, InputError> {
    // The Python SDK sends JSON without a content type, so data without one counts as JSON if it parses.
    let is_json = content_type.map_or_else(|| parse_json(&data, 0).is_ok(), is_json_type);
    if is_json && !data.is_empty() {
        data = utf8_json(content_type, data)?;
        parse_json(&data, 0)?;
    }
    if data.len() > MAX_DATA {
        return Err(TooLarge(format!(
            "data is {} bytes; the limit is 1 MiB ({MAX_DATA} bytes). Publish a reference to it instead",
            data.len()
        )));
    }
    if content_type.is_some_and(|name| {
        name.len() > 256 || !name.contains('/') || !name.bytes().all(|byte| matches!(byte, b' '..=b'~'))
    }) {
        return Err(Invalid(
            "the content type must be a media type, such as text/plain, of at most 256 characters".to_owned(),
        ));
    }
    let guessed = (!is_json && !data.is_empty()).then_some("application/octet-stream");
    event.content_type = content_type.or(guessed).filter(|name| *name != "application/json").map(str::to_owned);
    (event.size, event.data) = (data.len() as i32, data);
    Ok(event)
}

/// Refuses a body that is not in UTF-8, and strips a byte order mark, which JSON does not allow.
pub(super) fn utf8_json(content_type: Option<&str>, body: Bytes) -> Result<Bytes, InputError> {
    let declared = content_type.unwrap_or_default().to_ascii_lowercase();
    let declares_other_charset =
        declared.split_once("charset=").is_some_and(|(_, name)| !name.trim_start_matches('"').starts_with("utf-8"));
    // The data must be stored byte for byte, so the byte order mark is sliced off instead of decoding the body.
    let (encoding, bom_length) = encoding_rs::Encoding::for_bom(&body).unwrap_or((encoding_rs::UTF_8, 0));
    if (declares_other_charset && !body.is_ascii()) || encoding != encoding_rs::UTF_8 {
        return Err(Unsupported("JSON must be in UTF-8".to_owned()));
    }
    Ok(body.slice(bom_length..))
}

/// Checks that the bytes are JSON and not nested too deeply. `envelope_depth` is the number of levels that wrap the
/// event's data, which do not count towards the limit.
pub(super) fn parse_json(bytes: &[u8], envelope_depth: usize) -> Result<&RawValue, InputError> {
    if data::is_deeper_than(bytes, MAX_DEPTH + envelope_depth) {
        return Err(Invalid(format!("the JSON is nested deeper than {MAX_DEPTH} levels; flatten it")));
    }
    serde_json::from_slice(bytes).map_err(|error| Invalid(format!("the body is not valid JSON: {error}")))
}

/// Rejects an attribute that is empty, is longer than `limit` bytes or has a control character. None is accepted.
pub(super) fn check_attribute(name: &str, value: Option<&str>, limit: usize) -> Result<(), InputError> {
    Err(Invalid(match value {
        Some("") => format!("{name} is empty; give it a value"),
        Some(value) if value.len() > limit => format!("{name} is {} bytes; the limit is {limit} bytes", value.len()),
        Some(value) if value.contains(char::is_control) => {
            format!("{name} has a control character, such as a newline or a tab; remove it")
        }
        _ => return Ok(()),
    }))
}

/// This is apart from `validate`, because a WebhookSource puts its prefix before a type that it has read.
pub(super) fn refuse_own_types(events: &[Event]) -> Result<(), InputError> {
    let Some(index) = events.iter().position(Event::is_own) else { return Ok(()) };
    let refusal =
        Invalid(format!("types that start with {OWN_PREFIX:?} are reserved for outboxd's own events; choose another"));
    Err(if events.len() > 1 { refusal.in_event(index) } else { refusal })
}

/// Checks the event's attributes and extensions, and returns the event unchanged if they are valid.
pub(super) fn validate(event: Event) -> Result<Event, InputError> {
    check_attribute("type", Some(&event.type_), MAX_TYPE)?;
    check_attribute("id", Some(&event.id), MAX_ID)?;
    check_attribute("source", Some(&event.source), MAX_SOURCE)?;
    check_attribute("subject", event.subject.as_deref(), MAX_SUBJECT)?;
    for (name, value) in &event.extensions {
        let is_valid_name = (1..=64).contains(&name.len())
            && name != "data"
            && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
        let fault = match value {
            _ if !is_valid_name => "needs a name of 1 to 64 lower-case letters and digits",
            Value::String(text) if text.contains('\0') => "has a NUL character",
            Value::String(text) if !text.is_empty() => continue,
            _ if ["partitionkey", "traceparent", "dataschema"].contains(&name.as_str()) => {
                "must be a string that is not empty"
            }
            Value::String(_) | Value::Bool(_) => continue,
            Value::Number(number) if number.as_i64().is_some_and(|number| i32::try_from(number).is_ok()) => continue,
            _ => "must be a string, a boolean or a 32-bit integer",
        };
        return Err(Invalid(format!("the extension {:?} {fault}", text::cut(name, 80))));
    }
    if !event.extensions.is_empty()
        && serde_json::to_vec(&event.extensions).is_ok_and(|json| json.len() > MAX_EXTENSIONS)
    {
        return Err(TooLarge(format!("the extensions are larger than {MAX_EXTENSIONS} bytes")));
    }
    Ok(event)
}
