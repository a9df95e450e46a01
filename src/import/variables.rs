//! Expands `${VAR}` references. They are replaced by placeholders before the file is parsed and filled in afterwards,
//! so that neither their braces nor their values can be mistaken for YAML syntax.

use std::collections::HashMap;

/// A placeholder is a reference's index between these two private-use characters.
const OPEN: char = '\u{f8f0}';
const CLOSE: char = '\u{f8f1}';

pub struct Variables {
    /// The references as the file has them, in the order of their placeholders' indexes.
    references: Vec<String>,
    environment: Option<HashMap<String, String>>,
}

#[derive(Clone, Default)]
pub struct Expanded {
    /// The text with its references filled in. A reference that has no value stays as it was written.
    pub value: String,
    pub as_written: String,
    /// Why the value is incomplete, such as that a variable is not set. It is `None` if nothing is missing.
    pub lack: Option<String>,
}

/// Splits `${NAME}`, `${env:NAME}`, `${NAME:-default}` or `${NAME:?message}` into the name and the default, if any.
fn parse_reference(reference: &str) -> Option<(&str, Option<&str>)> {
    let inner = reference.strip_prefix("${")?.strip_suffix('}')?;
    let inner = inner.strip_prefix("env:").filter(|rest| !rest.starts_with(['-', '?'])).unwrap_or(inner);
    let (name, rest) =
        inner.split_at(inner.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(inner.len()));
    let operator = rest.strip_prefix(':').unwrap_or(rest);
    (!name.is_empty() && (rest.is_empty() || operator.starts_with(['-', '?'])))
        .then_some((name, operator.strip_prefix('-')))
}

impl Variables {
    /// Replaces each reference in `text` with a placeholder, and returns the references and the new text. An `OPEN`
    /// character in the input is replaced too, so that it cannot be mistaken for a placeholder.
    pub fn extract(text: &str, environment: Option<HashMap<String, String>>) -> (Self, String) {
        let (mut references, mut masked, mut rest) = (Vec::new(), String::with_capacity(text.len()), text);
        while let Some(start) = rest.find(['$', OPEN]) {
            masked.push_str(&rest[..start]);
            rest = &rest[start..];
            let end = crate::text::cut(rest, 2048).find(['}', '\n', '"']).filter(|end| rest[*end..].starts_with('}'));
            let is_reference = |it: &&str| {
                parse_reference(it.strip_prefix('$').filter(|it| it.starts_with('$')).unwrap_or(it)).is_some()
            };
            let first = &rest[..rest.ceil_char_boundary(1)];
            let taken = end.map(|end| &rest[..=end]).filter(is_reference).unwrap_or(first);
            if taken == "$" {
                masked.push('$');
            } else {
                masked.push_str(&format!("{OPEN}{}{CLOSE}", references.len()));
                references.push(taken.to_owned());
            }
            rest = &rest[taken.len()..];
        }
        (Self { references, environment }, masked + rest)
    }

    /// Replaces the placeholders in a string of the parsed file.
    pub fn expand(&self, masked: &str) -> Expanded {
        let mut pieces = masked.split(OPEN);
        let first = pieces.next().unwrap_or_default();
        let mut expanded = Expanded { value: first.to_owned(), as_written: first.to_owned(), lack: None };
        for piece in pieces {
            let known = piece
                .split_once(CLOSE)
                .and_then(|(number, rest)| Some((self.references.get(number.parse::<usize>().ok()?)?, rest)));
            let own = OPEN.to_string();
            let (reference, rest) = known.unwrap_or((&own, piece));
            let value = self.value_of(reference).unwrap_or_else(|lack| {
                expanded.lack.get_or_insert(lack);
                reference
            });
            expanded.value.extend([value, rest]);
            expanded.as_written.extend([reference, rest]);
        }
        expanded
    }

    /// Returns the value of a reference, or a message that says why it has none.
    fn value_of<'a>(&'a self, reference: &'a str) -> Result<&'a str, String> {
        // `$${NAME}` is an escape that stands for the literal text `${NAME}`.
        let Some((name, default)) = parse_reference(reference) else {
            return Ok(reference.strip_prefix('$').unwrap_or(reference));
        };
        let environment =
            self.environment.as_ref().ok_or_else(|| format!("${{{name}}} is filled in only with --expand-env"))?;
        let value = environment.get(name).map(String::as_str).filter(|value| !value.is_empty());
        value.or(default).ok_or_else(|| format!("${{{name}}} is not set"))
    }
}
