//! An event as JSON, with its data spliced in byte for byte.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::{Attributes, Event};

/// The event in the JSON format.
pub fn structured(event: &Event) -> Vec<u8> {
    with_data(event, event.attributes())
}

pub fn structured_without_extensions(event: &Event) -> Vec<u8> {
    with_data(event, event.attributes().without_extensions())
}

fn with_data(event: &Event, attributes: Attributes) -> Vec<u8> {
    let mut body = Vec::with_capacity(event.data.len() + 320);
    serde_json::to_writer(&mut body, &attributes).expect("a Vec takes every write");
    let (member, data) = data_as_json(event);
    if event.size > 0 { with_member(body, member, &data) } else { body }
}

/// The data as a JSON value, and the member of a CloudEvent that would hold it. Text is a string, and so is the base64
/// of anything else.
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

/// Adds to a JSON object that is not empty. The value is spliced in as bytes, so no depth or number is too much.
pub fn with_member(mut object: Vec<u8>, name: &str, json: &[u8]) -> Vec<u8> {
    object.pop();
    for part in [b",\"", name.as_bytes(), b"\":", json, b"}"] {
        object.extend_from_slice(part);
    }
    object
}
