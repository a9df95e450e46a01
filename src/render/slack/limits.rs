//! Cuts a message to fit the limits of Slack's Block Kit.

use serde_json::{Map, Value};

use super::Message;
use crate::render::mrkdwn;

const MAX_BLOCKS: usize = 50;
/// The limit on the length of the message's top-level `text`.
const MAX_FALLBACK: usize = 4000;
const MAX_TEXT: usize = 3000;
/// The limit on the length of all blocks together, as JSON. Slack does not document its own limit, but users run into
/// it from about 11,000 characters.
const MAX_TOTAL: usize = 10_500;
/// The replacement for an empty text, which Slack would refuse.
const EMPTY_TEXT_PLACEHOLDER: &str = "–";

pub fn fit(mut message: Message) -> Message {
    message.text = mrkdwn::cut(&message.text, MAX_FALLBACK);
    message.blocks.truncate(MAX_BLOCKS);
    let is_too_long =
        |blocks: &[Value]| blocks.iter().map(|block| mrkdwn::length(&block.to_string()) + 1).sum::<usize>() > MAX_TOTAL;
    // Cut the longest texts first, in steps. If the message is still too long, drop blocks from its end.
    for max_length in [MAX_TEXT, 2000, 1000, 500, 250, 120] {
        let mut blocks = message.blocks.clone();
        blocks.iter_mut().for_each(|block| fit_within(block, max_length));
        if !is_too_long(&blocks) || max_length == 120 {
            message.blocks = blocks;
            break;
        }
    }
    while is_too_long(&message.blocks) {
        message.blocks.pop();
    }
    message
}

/// Recursively cuts every text in `json` to `max_length`, or to Slack's limit for its field if that is lower.
fn fit_within(json: &mut Value, max_length: usize) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(|item| fit_within(item, max_length)),
        Value::Object(object) => fit_object(object, max_length),
        _ => {}
    }
}

fn fit_object(object: &mut Map<String, Value>, max_length: usize) {
    let type_ = object.get("type").and_then(Value::as_str).unwrap_or_default().to_owned();
    if type_ == "mrkdwn" {
        // Otherwise Slack turns a bare @name or #name in the data into a mention.
        object.insert("verbatim".to_owned(), true.into());
    }
    for (name, value) in object {
        let (max_items, field_max_length) = match (type_.as_str(), name.as_str()) {
            ("header", "text") => (usize::MAX, 150),
            ("button", "text") => (usize::MAX, 75),
            ("section", "fields") => (10, 2000),
            ("context", "elements") => (10, MAX_TEXT),
            _ => (usize::MAX, MAX_TEXT),
        };
        match value {
            Value::String(url) if name.ends_with("url") => *url = mrkdwn::unescape(url),
            Value::String(text) if name == "text" && text.trim().is_empty() && type_ != "text" => {
                EMPTY_TEXT_PLACEHOLDER.clone_into(text)
            }
            Value::String(text) if name == "text" || name == "alt_text" => *text = mrkdwn::cut(text, max_length),
            Value::Array(items) => {
                items.truncate(max_items);
                fit_within(value, max_length.min(field_max_length));
            }
            _ => fit_within(value, max_length.min(field_max_length)),
        }
    }
}
