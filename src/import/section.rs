//! Takes typed values out of a mapping of the imported file. Each value keeps its path in the file, for use in
//! messages.

use std::time::Duration;

use jiff::SpanRelativeTo;
use serde_json::{Map, Value};

use super::{
    Context, Result,
    document::{self, join},
    variables::Expanded,
};
use crate::resources::Span;

/// The keys under which a list of subscriptions may be. A configuration file has only the first.
const LIST_KEYS: [&str; 10] =
    ["endpoints", "subscriptions", "subscription", "webhooks", "webhook", "hooks", "data", "items", "rows", "results"];

/// A scalar value with its variables expanded, and its path in the file.
#[derive(Clone)]
pub struct Text {
    pub path: String,
    pub expanded: Expanded,
}

impl Text {
    pub fn literal(path: String, value: &str) -> Self {
        Self { path, expanded: Expanded { value: value.to_owned(), as_written: value.to_owned(), lack: None } }
    }

    /// Makes a placeholder for a value that is missing, and that the user has to supply.
    pub fn lacking(path: String, why: &str) -> Self {
        Self { path, expanded: Expanded { lack: Some(why.to_owned()), ..Expanded::default() } }
    }

    /// Returns the value, or an error if it is missing. This is for values that go into the spec, which unlike those in
    /// the Secret cannot be supplied later.
    pub fn known(self) -> Result<String> {
        self.expanded.lack.map_or(Ok(self.expanded.value), |lack| Err(format!("{}: {lack}", self.path)))
    }
}

/// A mapping of the imported file. Reading a key removes it, so that `finish` can warn about the unread keys.
pub struct Section<'a> {
    pub context: &'a Context,
    pub path: String,
    members: Map<String, Value>,
}

fn is_blank(value: &Value) -> bool {
    value.is_null()
        || value == ""
        || value.as_array().is_some_and(Vec::is_empty)
        || value.as_object().is_some_and(Map::is_empty)
}

/// Parses a string that holds a JSON object or array, because an export of database rows has its JSON columns as
/// strings. Any other value is returned as it is.
fn unpacked(value: Value) -> Value {
    let json = value.as_str().filter(|text| text.trim_start().starts_with(['{', '[']));
    json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or(value)
}

/// Turns `1.0` into `1`. Spreadsheets and data frames write whole numbers so.
fn without_zero_fraction(text: &str) -> &str {
    text.split_once('.')
        .filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'))
        .map_or(text, |(whole, _)| whole)
}

impl<'a> Section<'a> {
    pub fn new(context: &'a Context, path: String, value: Value) -> Result<Self> {
        match unpacked(value) {
            Value::Object(members) => Ok(Self { context, path, members }),
            blank if is_blank(&blank) => Ok(Self { context, path, members: Map::new() }),
            _ => Err(format!(
                "{}: must be a mapping of keys to values",
                if path.is_empty() { "the file" } else { &path }
            )),
        }
    }

    /// Finds the entries of a list of subscriptions. A document may be an array of entries or a single entry, and
    /// either may be nested under a common key such as `items`. A mapping counts as an entry if it has any key in
    /// `entry_keys`.
    pub fn entries(context: &'a Context, documents: Vec<(String, Value)>, entry_keys: &[&str]) -> Result<Vec<Self>> {
        let (mut entries, mut has_list) = (Vec::new(), false);
        let mut pending: Vec<(String, Value)> = documents.into_iter().rev().collect();
        while let Some((path, value)) = pending.pop() {
            if let Value::Array(items) = value {
                has_list = true;
                for (index, item) in items.into_iter().enumerate() {
                    match Self::new(context, format!("{path}[{index}]"), item) {
                        Ok(entry) => entries.push(entry),
                        Err(error) => context.add(Err(error)),
                    }
                }
                continue;
            }
            let mut section = Self::new(context, path, value)?;
            if entry_keys.iter().any(|key| section.has(key)) {
                entries.push(section);
                continue;
            }
            let list_keys = if context.system.is_configured_by_file() { &LIST_KEYS[..1] } else { &LIST_KEYS[..] };
            for key in list_keys.iter().filter(|key| section.has(key)).collect::<Vec<_>>() {
                // A key with no value is an empty list. Any other value still has to turn out to hold one.
                let value = section.take(key);
                has_list |= value.is_none();
                pending.extend(value);
            }
            section.finish_with("is not part of the list; if the list has more pages, import those too");
        }
        if entries.is_empty() && !has_list {
            return Err(format!("found no entry with the key {}; is --from right?", entry_keys[0]));
        }
        Ok(entries)
    }

    /// Pairs each document with the start of its paths. That is the document's number, or empty if there is only one.
    pub fn roots(documents: Vec<Value>) -> Vec<(String, Value)> {
        let is_alone = documents.len() == 1;
        let path = |index: usize| if is_alone { String::new() } else { format!("document {}:", index + 1) };
        documents.into_iter().enumerate().map(|(index, document)| (path(index), document)).collect()
    }

    /// Returns every value of `key`, at any depth. If no document has that key, it returns the documents themselves.
    pub fn under(key: &str, documents: Vec<Value>) -> Vec<(String, Value)> {
        let mut found = Vec::new();
        documents.iter().for_each(|document| document::find(document, "", key, &mut found));
        if found.is_empty() { Self::roots(documents) } else { found }
    }

    /// Finds how this mapping spells `key`. An export may spell one key as `event_name`, `eventName` or `EventName`,
    /// whereas a configuration file must use the exact spelling.
    fn spelling(&self, key: &str) -> Option<&String> {
        let loosely = |key: &str| key.replace('_', "").to_lowercase();
        let is_strict = self.context.system.is_configured_by_file();
        self.members.keys().find(|name| *name == key || (!is_strict && loosely(name) == loosely(key)))
    }

    pub fn has(&self, key: &str) -> bool {
        self.spelling(key).is_some()
    }

    pub fn keys(&self) -> Vec<String> {
        self.members.keys().cloned().collect()
    }

    /// Returns the first of the alternative `keys` that the mapping has or, if it has none, the first in the list.
    pub fn either(&self, keys: &[&'static str]) -> &'static str {
        keys.iter().find(|key| self.has(key)).unwrap_or(&keys[0])
    }

    /// Returns the path of `key` in the file, for use in messages.
    pub fn path_of(&self, key: &str) -> String {
        join(&self.path, &self.context.variables.expand(self.spelling(key).map_or(key, String::as_str)).as_written)
    }

    pub fn warn(&self, key: &str, message: &str) {
        self.context.warn(&self.path_of(key), message);
    }

    /// Formats an error message about `key`.
    pub fn fault(&self, key: &str, message: &str) -> String {
        format!("{}: {message}", self.path_of(key))
    }

    /// Removes a key, and returns its path and value. A null or empty value gives `None`, as a missing key does.
    fn take(&mut self, key: &str) -> Option<(String, Value)> {
        let (path, name) = (self.path_of(key), self.spelling(key)?.clone());
        self.members.shift_remove(&name).filter(|value| !is_blank(value)).map(|value| (path, value))
    }

    /// Removes a key that does not carry over, and warns with `message` if it had a value.
    pub fn note(&mut self, key: &str, message: &str) {
        if let Some((path, _)) = self.take(key) {
            self.context.warn(&path, message);
        }
    }

    pub fn section(&mut self, key: &str) -> Result<Self> {
        let (path, value) = self.take(key).unwrap_or_else(|| (self.path_of(key), Value::Null));
        Self::new(self.context, path, value)
    }

    /// Returns whether the value of `key` is a mapping, or a string that holds one as JSON.
    pub fn is_section(&self, key: &str) -> bool {
        self.spelling(key).is_some_and(|name| unpacked(self.members[name].clone()).is_object())
    }

    /// Takes the items of a list, each with its path. A single value counts as a list of one.
    fn items(&mut self, key: &str) -> Vec<(String, Value)> {
        match self.take(key).map(|(path, value)| (path, unpacked(value))) {
            Some((path, Value::Array(items))) => {
                items.into_iter().enumerate().map(|(index, item)| (format!("{path}[{index}]"), item)).collect()
            }
            lone => lone.into_iter().collect(),
        }
    }

    pub fn sections(&mut self, key: &str) -> Result<Vec<Self>> {
        self.items(key).into_iter().map(|(path, item)| Self::new(self.context, path, item)).collect()
    }

    fn scalar(&self, path: String, value: &Value) -> Result<Text> {
        let expanded = match value {
            Value::String(text) => self.context.variables.expand(text),
            Value::Number(_) | Value::Bool(_) => self.context.variables.expand(&value.to_string()),
            _ => return Err(format!("{path}: must be a single value")),
        };
        Ok(Text { path, expanded })
    }

    /// Takes a scalar that may refer to a variable with no value. An empty value gives `None`.
    pub fn text(&mut self, key: &str) -> Result<Option<Text>> {
        let text = self.take(key).map(|(path, value)| self.scalar(path, &value)).transpose()?;
        Ok(text.filter(|text| !text.expanded.value.is_empty()))
    }

    pub fn required(&mut self, key: &str) -> Result<Text> {
        let missing = self.fault(key, "is missing");
        self.text(key)?.ok_or(missing)
    }

    /// Like `text`, but fails if the value refers to a variable with no value.
    pub fn string(&mut self, key: &str) -> Result<Option<String>> {
        self.text(key)?.map(Text::known).transpose()
    }

    pub fn texts(&mut self, key: &str) -> Result<Vec<Text>> {
        self.items(key).into_iter().map(|(path, item)| self.scalar(path, &item)).collect()
    }

    pub fn strings(&mut self, key: &str) -> Result<Vec<String>> {
        let is_given = |text: Text| {
            if text.expanded.value.is_empty() { Err(format!("{}: is empty", text.path)) } else { text.known() }
        };
        self.texts(key)?.into_iter().map(is_given).collect()
    }

    /// Takes and parses a setting that has a default. If it refers to a variable that has no value, that is only a
    /// warning, and `None` is returned so that the default applies.
    fn setting<T>(&mut self, key: &str, form: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        let Some(Text { path, expanded }) = self.text(key)? else { return Ok(None) };
        if let Some(lack) = expanded.lack {
            self.context.warn(&path, &format!("{lack}, so the default stands in"));
            return Ok(None);
        }
        parse(expanded.value.trim()).map(Some).ok_or_else(|| format!("{path}: must be {form}"))
    }

    pub fn flag(&mut self, key: &str) -> Result<Option<bool>> {
        self.setting(key, "true or false", |text| match without_zero_fraction(&text.to_lowercase()) {
            "true" | "t" | "yes" | "on" | "1" => Some(true),
            "false" | "f" | "no" | "off" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn count(&mut self, key: &str) -> Result<Option<u64>> {
        self.setting(key, "a whole number", |text| without_zero_fraction(text).replace('_', "").parse().ok())
    }

    /// Takes a duration in the notation of Go or of Rust's humantime crate.
    pub fn duration(&mut self, key: &str) -> Result<Option<Span>> {
        self.setting(key, "a duration with its unit, such as 5s", |text| {
            let span: jiff::Span = if text == "0" { "0s" } else { text }.parse().ok()?;
            let exact = Duration::try_from(span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?).ok()?;
            format!("{}ms", exact.as_nanos().div_ceil(1_000_000)).parse().ok()
        })
    }

    /// Warns about every key that has not been taken.
    pub fn finish(&mut self) {
        self.finish_with("is not known, and does not carry over");
    }

    fn finish_with(&mut self, message: &str) {
        self.keys().iter().for_each(|key| self.note(key, message));
    }
}
