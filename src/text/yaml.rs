//! Writes JSON as YAML that kubectl reads back exactly. Control characters are escaped, so it is safe to print in a
//! terminal.

use serde_json::Value;

use super::is_unprintable;

pub fn to_yaml(value: &Value) -> String {
    lines(value).into_iter().map(|line| line + "\n").collect()
}

/// Whether the value is or contains a non-empty object. Any other value can be written on one line.
fn needs_block_style(value: &Value) -> bool {
    match value {
        Value::Object(members) => !members.is_empty(),
        Value::Array(items) => items.iter().any(needs_block_style),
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
        Value::Object(members) if needs_block_style(value) => (members.iter())
            .flat_map(|(key, member)| match needs_block_style(member) {
                true => [format!("{}:", string_scalar(key))].into_iter().chain(indented(member, "  ")).collect(),
                false => field_lines(&string_scalar(key), member),
            })
            .collect(),
        Value::Array(items) if needs_block_style(value) => items.iter().flat_map(|item| indented(item, "- ")).collect(),
        _ => vec![inline(value)],
    }
}

/// Writes one key and its value. Text of several lines, such as a template, becomes a literal block if that reads back
/// unchanged.
fn field_lines(key: &str, value: &Value) -> Vec<String> {
    let is_plain_line = |line: &str| !line.ends_with(' ') && !line.contains(needs_escape);
    let block = value.as_str().filter(|text| {
        text.contains('\n')
            && !text.starts_with([' ', '\n'])
            && !text.ends_with("\n\n")
            && text.split('\n').all(is_plain_line)
    });
    let Some(text) = block else { return vec![format!("{key}: {}", inline(value))] };
    let heading = format!("{key}: {}", if text.ends_with('\n') { "|" } else { "|-" });
    [heading].into_iter().chain(text.lines().map(|line| format!("  {line}"))).collect()
}

fn needs_escape(c: char) -> bool {
    is_unprintable(c) || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => string_scalar(text),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        other => other.to_string(),
    }
}

/// Quotes a string unless it is a simple word that YAML cannot read as another type. kubectl reads YAML 1.1, in which
/// unquoted `on`, `0123` and `1_0` are not strings.
fn string_scalar(text: &str) -> String {
    let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c))
        && !["y", "n", "yes", "no", "on", "off", "true", "false", "null", "nan", "inf", "infinity"]
            .contains(&&*text.to_lowercase());
    let escaped = |c: char| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    if is_word { text.to_owned() } else { Value::from(text).to_string().chars().map(escaped).collect() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_template_is_a_block() {
        assert_eq!(to_yaml(&json!({"spec": {"body": "{\n  1\n}\n"}})), "spec:\n  body: |\n    {\n      1\n    }\n");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_text_reads_back(text in "([\n\n #:|\t\r-]|a|---|.){0,8}") {
            let value = json!({"a": text, "list": [{"b": text, "c": [text]}]});
            prop_assert_eq!(serde_saphyr::from_str::<Value>(&to_yaml(&value)).unwrap(), value);
        }
    }
}
