//! Escapes characters that the database's encoding cannot store.
//!
//! It is used for external text, such as an endpoint's reply, where storing escaped text is better than failing the
//! write.

use std::{borrow::Cow, fmt::Write};

use serde::Serialize;
use serde_json::Value;

/// The non-ASCII characters that the database is known to store, or `None` if it stores them all. NUL can never be
/// stored, whatever the encoding.
#[derive(Clone, Default)]
pub struct Charset(pub(super) Option<std::sync::Arc<str>>);

impl Charset {
    fn can_store(&self, character: char) -> bool {
        character != '\0' && (character.is_ascii() || self.0.as_ref().is_none_or(|known| known.contains(character)))
    }

    /// Replaces each character that cannot be stored with its JSON escape, such as `\u2713`, so that text which is JSON
    /// keeps its meaning.
    pub fn escape<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if text.chars().all(|character| self.can_store(character)) {
            return text.into();
        }
        let mut escaped = String::new();
        for character in text.chars() {
            if self.can_store(character) {
                escaped.push(character);
            } else {
                character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(escaped, "\\u{unit:04x}"));
            }
        }
        escaped.into()
    }

    /// Escapes a value for a `jsonb` column. PostgreSQL decodes JSON escapes on input and would then reject the
    /// character, so here the escape becomes literal text inside each string.
    pub(super) fn escape_json(&self, value: &impl Serialize) -> Value {
        let mut value = serde_json::json!(value);
        self.escape_strings(&mut value);
        value
    }

    fn escape_strings(&self, value: &mut Value) {
        match value {
            Value::String(text) => {
                if let Cow::Owned(escaped) = self.escape(text) {
                    *text = escaped;
                }
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.escape_strings(item)),
            Value::Object(members) => members.values_mut().for_each(|member| self.escape_strings(member)),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_be_stored_is_escaped() {
        assert_eq!(Charset(Some("é".into())).escape("é ✓ 😀"), r"é \u2713 \ud83d\ude00");
        assert_eq!(Charset(None).escape_json(&[["✓\0"]]), serde_json::json!([[r"✓\u0000"]]));
    }
}
