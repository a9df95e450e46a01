//! One reason for which the API server would refuse a manifest, in the API server's words.

use std::fmt;

pub struct Fault {
    /// Such as `spec.matches[0].types`. It is empty for a fault of the whole resource.
    path: String,
    message: String,
    /// The API server evaluates no CEL rule while a value is missing, of the wrong type, or too large.
    pub(super) prevents_rules: bool,
}

impl Fault {
    pub(super) fn general(message: String) -> Self {
        Self { path: String::new(), message, prevents_rules: false }
    }

    /// The API server also quotes the value. It is left out here, because a URL or a header may hold a credential.
    pub(super) fn invalid(path: &str, why: &str) -> Self {
        Self { path: path.to_owned(), message: format!("Invalid value: {why}"), prevents_rules: false }
    }

    pub(super) fn structural(path: &str, message: String) -> Self {
        Self { path: path.to_owned(), message, prevents_rules: true }
    }

    /// `known` are the fields that the object at this place can have.
    pub(super) fn unknown_field<'a>(path: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Self {
        let likeness = |field: &str| strsim::jaro_winkler(&field.to_lowercase(), &name.to_lowercase());
        let closest = known.filter(|field| likeness(field) > 0.85).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let fix = closest
            .map_or("check its spelling and its indentation".to_owned(), |field| format!("did you mean {field}?"));
        let path = child(path, crate::text::cut(name, 200));
        Self::general(format!("unknown field {path:?}: {path} is not a field; {fix}"))
    }
}

pub(super) fn child(path: &str, name: &str) -> String {
    if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.path.is_empty() { f.write_str(&self.message) } else { write!(f, "{}: {}", self.path, self.message) }
    }
}
