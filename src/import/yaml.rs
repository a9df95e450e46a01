//! Manifests as YAML that kubectl reads back exactly, and that cannot drive a terminal.

use serde_json::Value;

use crate::event::text::is_unprintable;

pub fn to_yaml(value: &Value) -> String {
    lines(value).into_iter().map(|line| line + "\n").collect()
}

fn is_nested(value: &Value) -> bool {
    match value {
        Value::Object(members) => !members.is_empty(),
        Value::Array(items) => items.iter().any(is_nested),
        _ => false,
    }
}

fn lines(value: &Value) -> Vec<String> {
    let indented = |value, first: &'static str| {
        lines(value)
            .into_iter()
            .enumerate()
            .map(move |(index, line)| format!("{}{line}", if index == 0 { first } else { "  " }))
    };
    match value {
        Value::Object(members) if is_nested(value) => (members.iter())
            .flat_map(|(key, member)| match is_nested(member) {
                true => [format!("{}:", scalar(key))].into_iter().chain(indented(member, "  ")).collect(),
                false => vec![format!("{}: {}", scalar(key), inline(member))],
            })
            .collect(),
        Value::Array(items) if is_nested(value) => items.iter().flat_map(|item| indented(item, "- ")).collect(),
        _ => vec![inline(value)],
    }
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        other => other.to_string(),
    }
}

/// kubectl reads YAML 1.1, in which `on`, `0123` and `1_0` are not text. So only what is plainly a word goes unquoted.
fn scalar(text: &str) -> String {
    let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c))
        && !["y", "n", "yes", "no", "on", "off", "true", "false", "null", "nan", "inf", "infinity"]
            .contains(&&*text.to_lowercase());
    let escaped = |c: char| match is_unprintable(c)
        || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
    {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    if is_word { text.to_owned() } else { Value::from(text).to_string().chars().map(escaped).collect() }
}
