//! Parses and searches an event's data, which may be any JSON that PostgreSQL accepts.

use std::{borrow::Cow, collections::HashMap};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

pub const MAX_DEPTH: usize = 128;

/// The reason that a filter or template could not be evaluated for an event. The message never quotes the data, since
/// it ends up in the resource's status.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum EvalError {
    #[error("the data is nested deeper than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the data has a number out of range or half of a surrogate pair")]
    Unreadable,
    #[error("{0}")]
    Cel(String),
}

/// Parses the data into `T`, after checking that it is shallow enough to be processed recursively.
pub fn parse<T: DeserializeOwned>(data: &[u8]) -> Result<T, EvalError> {
    if is_deeper_than(data, MAX_DEPTH) {
        return Err(EvalError::TooDeep);
    }
    let mut deserializer = serde_json::Deserializer::from_slice(data);
    // serde_json's own recursion limit is one level below `MAX_DEPTH`.
    deserializer.disable_recursion_limit();
    T::deserialize(&mut deserializer).map_err(|_| EvalError::Unreadable)
}

/// Whether arrays and objects are nested more than `limit` levels deep. The check does not recurse.
pub fn is_deeper_than(json: &[u8], limit: usize) -> bool {
    // Counting brackets is several times faster than lexing, and most data has too few of them to exceed the limit.
    if json.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() <= limit {
        return false;
    }
    let mut lexer = JsonLexer::default();
    let mut depth: usize = 0;
    json.iter().any(|&byte| {
        match (lexer, byte) {
            (JsonLexer::Outside, b'[' | b'{') => depth += 1,
            (JsonLexer::Outside, b']' | b'}') => depth = depth.saturating_sub(1),
            _ => {}
        }
        lexer = lexer.after(byte);
        depth > limit
    })
}

/// Tracks whether the current position in JSON text is inside a string.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum JsonLexer {
    #[default]
    Outside,
    InString,
    AfterBackslash,
}

impl JsonLexer {
    /// Returns the lexer's state after it has consumed `byte`.
    pub fn after(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Outside, b'"') | (Self::AfterBackslash, _) => Self::InString,
            (Self::InString, b'"') => Self::Outside,
            (Self::InString, b'\\') => Self::AfterBackslash,
            (unchanged, _) => unchanged,
        }
    }
}

/// Whether `test` holds for the text of any scalar at `path`. An array on the path is searched element by element, and
/// `null` never matches. The raw JSON is read, so the number `1.50` is tested as `1.50` and not as `1.5`.
pub fn any_at(json: &RawValue, path: &[String], test: &impl Fn(&str) -> bool) -> Result<bool, EvalError> {
    let text = json.get();
    match (text.as_bytes().first(), path.split_first()) {
        (Some(b'['), _) => {
            for element in read::<Vec<&RawValue>>(text)? {
                if any_at(element, path, test)? {
                    return Ok(true);
                }
            }
            Ok(false)
        }
        (Some(b'{'), Some((key, rest))) => read::<HashMap<Cow<str>, &RawValue>>(text)?
            .get(key.as_str())
            .map_or(Ok(false), |member| any_at(member, rest, test)),
        (Some(b'{' | b'n'), None) | (_, Some(_)) => Ok(false),
        (Some(b'"'), None) => Ok(test(&read::<String>(text)?)),
        (_, None) => Ok(test(text)),
    }
}

/// Returns the string, or the text of the number, that a dotted path leads to through objects.
pub fn text_at(json: &[u8], path: &str) -> Result<Option<String>, EvalError> {
    let mut text = str::from_utf8(json).map_err(|_| EvalError::Unreadable)?.trim();
    for key in path.split('.') {
        if !text.starts_with('{') {
            return Ok(None);
        }
        let Some(member) = read::<HashMap<Cow<str>, &RawValue>>(text)?.remove(key) else { return Ok(None) };
        text = member.get();
    }
    match text.as_bytes().first() {
        Some(b'"') => read(text).map(Some),
        Some(b'-' | b'0'..=b'9') => Ok(Some(text.to_owned())),
        _ => Ok(None),
    }
}

fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, EvalError> {
    serde_json::from_str(text).map_err(|_| EvalError::Unreadable)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(data: &[u8]) -> Result<serde_json::Value, EvalError> {
        super::parse(data)
    }

    #[test]
    fn the_depth_limit_is_exact_and_ignores_strings() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        assert!(parse(nested(128).as_bytes()).is_ok());
        assert_eq!(parse(nested(129).as_bytes()), Err(EvalError::TooDeep));
        assert!(parse(format!(r#""\"{}""#, "[".repeat(200)).as_bytes()).is_ok());
    }

    #[test]
    fn what_only_postgresql_accepts_is_an_error() {
        assert_eq!(parse(b"1e999999"), Err(EvalError::Unreadable));
        assert_eq!(parse(br#""\ud800""#), Err(EvalError::Unreadable));
    }
}
