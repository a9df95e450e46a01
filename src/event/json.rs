//! Serializes an event as JSON, copying its data in byte for byte.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, value::RawValue};

use super::{Attributes, Event};

/// Serializes the event in the CloudEvents JSON format (structured mode).
pub fn structured(event: &Event) -> Vec<u8> {
    with_data(event.attributes())
}

/// Like `structured`, with the attributes in another form.
pub fn with_data(attributes: Attributes) -> Vec<u8> {
    let event = attributes.event;
    let mut body = Vec::with_capacity(event.data.len() + 320);
    serde_json::to_writer(&mut body, &attributes).expect("a Vec takes every write");
    let (member, data) = data_as_json(event);
    if event.size > 0 { with_member(body, member, &data) } else { body }
}

/// Returns the name of the CloudEvent member that holds the data (`data` or `data_base64`), and the data as a JSON
/// value. JSON stays as it is, text becomes a string, and anything else becomes a base64 string.
pub fn data_as_json(event: &Event) -> (&'static str, Cow<'_, [u8]>) {
    if event.has_json() || event.size == 0 {
        return ("data", event.json().into());
    }
    let is_text = event.content_type.as_deref().is_some_and(|name| name.starts_with("text/") || name.contains("xml"));
    match std::str::from_utf8(&event.data).ok().filter(|_| is_text) {
        Some(text) => ("data", Value::from(text).to_string().into_bytes().into()),
        None => ("data_base64", format!("\"{}\"", BASE64_STANDARD.encode(&event.data)).into_bytes().into()),
    }
}

/// Appends a member to a serialized JSON object, which must not be empty. The value is copied without being parsed, so
/// no limit on nesting or on the range of numbers applies to it.
pub fn with_member(mut object: Vec<u8>, name: &str, json: &[u8]) -> Vec<u8> {
    object.pop();
    for part in [b",\"", name.as_bytes(), b"\":", json, b"}"] {
        object.extend_from_slice(part);
    }
    object
}

/// Parses a value that is expected to be small, such as an attribute. Returns None for a large array or object, because
/// its parsed form would take up to fifty times as much memory as its text.
pub fn small_value(json: &RawValue) -> Option<Value> {
    let is_large = json.get().len() > 64 << 10 && json.get().starts_with(['[', '{']);
    if is_large { None } else { serde_json::from_str(json.get()).ok() }
}
