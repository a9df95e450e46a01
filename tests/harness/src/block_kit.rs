//! Slack's rules for a message, written from its documentation and sharing no code with outboxd.

use serde_json::Value;

fn length(text: &str) -> usize {
    text.chars().count()
}

/// The error is Slack's word for what is wrong.
pub fn check(payload: &Value) -> Result<(), &'static str> {
    let text = payload["text"].as_str().unwrap_or_default();
    let blocks = match &payload["blocks"] {
        Value::Null => &Vec::new(),
        blocks => blocks.as_array().ok_or("invalid_blocks_format")?,
    };
    if text.trim().is_empty() && blocks.is_empty() {
        Err("no_text")
    } else if length(text) > 4000 {
        Err("msg_too_long")
    } else if blocks.len() > 50 || !blocks.iter().all(is_valid_block) {
        Err("invalid_blocks")
    } else if length(&payload["blocks"].to_string()) > 11_000 {
        Err("msg_blocks_too_long")
    } else {
        Ok(())
    }
}

fn is_valid_block(block: &Value) -> bool {
    let is_list = |list: &Value, longest| {
        list.as_array()
            .is_some_and(|items| (1..=10).contains(&items.len()) && items.iter().all(|item| is_text(item, longest)))
    };
    let (text, fields) = (&block["text"], &block["fields"]);
    match block["type"].as_str() {
        Some("divider") => true,
        Some("header") => text["type"] == "plain_text" && is_text(text, 150),
        Some("context") => is_list(&block["elements"], 3000),
        Some("section") => {
            !(text.is_null() && fields.is_null())
                && (text.is_null() || is_text(text, 3000))
                && (fields.is_null() || is_list(fields, 2000))
        }
        _ => false,
    }
}

fn is_text(object: &Value, longest: usize) -> bool {
    (object["type"] == "mrkdwn" || (object["type"] == "plain_text" && object["verbatim"].is_null()))
        && object["text"].as_str().is_some_and(|text| !text.trim().is_empty() && length(text) <= longest)
}

/// Everything in a message that Slack would turn into a mention or a link with a label, and every broken escape.
pub fn markup(payload: &Value) -> Vec<String> {
    let mut found = Vec::new();
    let mut values = vec![payload];
    while let Some(value) = values.pop() {
        if let Some(text) = value["text"].as_str() {
            let tags = text
                .split('<')
                .skip(1)
                .map(|rest| format!("<{}", rest.split_inclusive('>').next().unwrap_or_default()));
            found.extend(tags.filter(|tag| !(tag.starts_with("<!date^") && tag.ends_with('>'))));
            let is_entity = |rest: &&str| ["amp;", "lt;", "gt;"].iter().any(|entity| rest.starts_with(entity));
            found.extend(text.split('&').skip(1).filter(|rest| !is_entity(rest)).map(|rest| format!("&{rest}")));
            if text.contains('@')
                && ((value["type"] == "mrkdwn" && value["verbatim"] != true) || !value["link_names"].is_null())
            {
                found.push(text.to_owned());
            }
        }
        values.extend(
            value
                .as_object()
                .into_iter()
                .flat_map(|object| object.values())
                .chain(value.as_array().into_iter().flatten()),
        );
    }
    found
}
