//! Builds up one imported subscription, together with the credentials that go into its Secret.

use std::collections::{BTreeMap, HashSet};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderName, HeaderValue, header::AUTHORIZATION};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use url::{Host, Url};

use super::{
    Context, Result,
    section::{Section, Text},
};
use crate::{
    render::dialect::Dialect,
    resources::{Format, Kind, Span, is_reserved_header},
    sink::egress,
};

/// The placeholders that exports put in place of a secret.
const MASKS: [&str; 4] = ["__redacted__", "[redacted]", "<redacted>", "redacted"];
/// The most globs that one list in a `matches` entry may hold.
pub const GLOBS_PER_LIST: usize = 64;
/// Where the Secret keeps the value of an Authorization header.
const AUTHORIZATION_KEY: &str = "header-authorization";
/// The warning for an entry that has both a login in its URL and an Authorization header.
pub const LOGIN_REPLACED: &str = "its Authorization header is sent in place of the user name and password in its URL";

/// An imported subscription that has not been named or validated yet.
#[derive(Clone)]
pub struct Draft {
    pub kind: Kind,
    /// The path of the entry in the imported file, for use in messages.
    pub path: String,
    /// The first part of the resource's name.
    pub stem: String,
    /// The resource's name is derived from this, so that importing again gives the same subscription the same name.
    pub identity: Identity,
    pub annotations: BTreeMap<String, String>,
    /// The resource's spec. Its references to the Secret have a null `name` until the resource has been named.
    pub spec: Value,
    /// The Secret's values, by key. A value whose `lack` is set is missing, and the user has to supply it.
    pub secrets: BTreeMap<String, Text>,
}

/// What identifies a subscription from one import to the next.
#[derive(Clone)]
pub enum Identity {
    /// The subscription's id in the other system.
    Id(String),
    /// The destination's URL as the file has it, with its variables not expanded.
    Destination(String),
}

/// Escapes `text` into a glob that matches only that text.
pub fn escape_glob(text: &str) -> String {
    text.chars().flat_map(|c| r"*?[]{}\".contains(c).then_some('\\').into_iter().chain([c])).collect()
}

/// Returns copies of the `matches` entry `entry` with `globs` in its `field`. A list holds at most `GLOBS_PER_LIST`
/// globs, so more than that are spread over several copies.
pub fn entries_with(entry: &Value, field: &str, globs: &[String]) -> Vec<Value> {
    let with = |globs: &[String]| {
        let mut whole = json!({field: globs});
        entry.as_object().into_iter().flatten().for_each(|(name, value)| whole[name] = value.clone());
        whole
    };
    if globs.is_empty() { vec![entry.clone()] } else { globs.chunks(GLOBS_PER_LIST).map(with).collect() }
}

/// Marks a value as missing if it is a placeholder such as `[redacted]` or `***`, and not the real secret.
pub fn missing_if_masked(text: Text) -> Text {
    let value = text.expanded.value.to_lowercase();
    let is_masked = MASKS.contains(&&*value)
        || value.contains(MASKS[0])
        || (value.len() >= 3 && value.chars().all(|c| "*•".contains(c)));
    if is_masked { Text::lacking(text.path, "the export has masked it") } else { text }
}

/// Removes any user name and password from the URL, and returns them as the value of an Authorization header.
pub fn take_login(url: &mut Url) -> Option<String> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    url.set_username("").and(url.set_password(None)).ok();
    Some(format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&login).collect::<Vec<u8>>())))
}

/// Guesses whether the URL contains a credential. Such a URL belongs in the Secret, since otherwise anyone who may read
/// the resource could send to the endpoint.
fn has_a_token(url: &Url) -> bool {
    let is_token =
        |segment: &str| segment.len() >= 20 && segment.contains(|c: char| c.is_ascii_digit() || c.is_uppercase());
    url.query().is_some()
        || url.host_str().is_some_and(|host| host.starts_with("hooks.slack"))
        || url.path_segments().into_iter().flatten().any(is_token)
}

/// Guesses from the host alone, without DNS, whether the egress guard would refuse the URL by default.
fn is_private(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => !egress::is_public(address.into()),
        Some(Host::Ipv6(address)) => !egress::is_public(address.into()),
        Some(Host::Domain(name)) => name
            .rsplit_once('.')
            .is_none_or(|(_, last)| ["local", "internal", "svc", "lan", "localhost"].contains(&last)),
        None => false,
    }
}

impl Draft {
    pub fn new(kind: Kind, path: &str, stem: &str) -> Self {
        Self {
            kind,
            path: if path.is_empty() { "the entry" } else { path }.to_owned(),
            stem: stem.to_owned(),
            identity: Identity::Destination(String::new()),
            annotations: BTreeMap::new(),
            spec: json!({}),
            secrets: BTreeMap::new(),
        }
    }

    pub fn webhook(entry: &Section, stem: &str, format: Format, url: Text) -> Result<Self> {
        let mut draft = Self::new(Kind::WebhookSubscription, &entry.path, stem);
        draft.set_url(entry.context, url)?;
        draft.spec["format"] = json!(format);
        Ok(draft)
    }

    /// Puts a value in the Secret, and returns the reference to it.
    pub fn secret(&mut self, context: &Context, key: &str, text: Text) -> Value {
        if text.expanded.value.ends_with('\n') {
            context.warn(&text.path, "ends in a newline, which outboxd leaves out");
        }
        self.secrets.insert(key.to_owned(), missing_if_masked(text));
        json!({"name": null, "key": key})
    }

    /// Sets the signing secret. With `None`, requests are not signed.
    pub fn sign_with(&mut self, context: &Context, secret: Option<Text>) {
        self.spec["signing"] = match secret {
            Some(secret) => json!({"secretRef": self.secret(context, "signing-secret", secret)}),
            None => json!({"scheme": "None"}),
        };
    }

    /// Sets the destination, and derives the draft's identity from it. The URL goes into the Secret if it may contain a
    /// credential or a variable's value, and otherwise into the spec.
    pub fn set_url(&mut self, context: &Context, text: Text) -> Result<()> {
        // All masked URLs look the same, so such a subscription is identified by its path in the file instead.
        let text = missing_if_masked(text);
        let (as_written, is_slack) = (text.expanded.as_written.trim(), self.kind == Kind::SlackRoute);
        let field = if is_slack { "webhookUrlSecretRef" } else { "urlSecretRef" };
        self.identity = Identity::Destination(if as_written.is_empty() { &text.path } else { as_written }.to_owned());
        // The host is taken from the URL before variables are expanded, so that the resource's name does not depend on
        // the environment.
        let host = Url::parse(as_written)
            .ok()
            .and_then(|url| url.host_str().map(str::to_owned))
            .filter(|host| !host.contains('$'));
        self.stem.extend(host.filter(|_| !is_slack).map(|host| format!("-{host}")));
        if text.expanded.lack.is_some() {
            self.spec[field] = self.secret(context, "url", text);
            return Ok(());
        }

        let url = Url::parse(text.expanded.value.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or_else(|| format!("{}: must be an http or https URL", text.path))?;
        if let Some(basic) = take_login(&mut url) {
            if is_slack {
                return Err(format!("{}: has a user name or password, which a SlackRoute cannot send", text.path));
            }
            context.warn(&text.path, "its user name and password become an Authorization header");
            self.add_header(context, "Authorization", Text::literal(text.path.clone(), &basic));
        }
        url.set_fragment(None);
        if is_private(&url) {
            context.warn(&text.path, "is not a public address; unless it is a Service of the namespace, the admin must allow it with --allow-host or --allow-network");
        }
        if is_slack || has_a_token(&url) || as_written != text.expanded.value.trim() {
            self.spec[field] = self.secret(context, "url", Text::literal(text.path, url.as_str()));
        } else {
            self.spec["url"] = url.as_str().into();
        }
        Ok(())
    }

    /// Adds a header whose value is kept in the Secret.
    fn add_header(&mut self, context: &Context, name: &str, value: Text) {
        let mut key =
            format!("header-{}", name.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-"));
        // Names such as `x.id` and `x-id` come to the same key.
        if self.secrets.contains_key(&key) {
            key = format!("{key}.{}", self.secrets.len());
        }
        let header = json!({"name": name, "secretRef": self.secret(context, &key, value)});
        match self.spec["headers"].as_array_mut() {
            Some(headers) => headers.push(header),
            None => self.spec["headers"] = json!([header]),
        }
    }

    /// Removes the header that `set_url` has made of a login, if there is one.
    fn drop_login(&mut self, context: &Context) {
        if self.secrets.remove(AUTHORIZATION_KEY).is_some()
            && let Some(headers) = self.spec["headers"].as_array_mut()
        {
            headers.retain(|header| header["secretRef"]["key"] != AUTHORIZATION_KEY);
            context.warn(&self.path, LOGIN_REPLACED);
        }
    }

    /// Adds the headers that can carry over, and warns of the rest. Any header may be a credential, so all of their
    /// values go into the Secret.
    pub fn add_headers(&mut self, context: &Context, format: Format, headers: &[(String, Text)]) {
        let is_set_by_outboxd = |name: &HeaderName| {
            let signs =
                |dialect: &Dialect| dialect.scheme.is_some_and(|scheme| scheme().headers().any(|own| own == name));
            is_reserved_header(name.as_str())
                || Dialect::of(format).is_some_and(|dialect| dialect.sets(name) || signs(dialect))
        };
        for (name, value) in headers {
            let is_valid = HeaderValue::from_bytes(value.expanded.value.trim_end().as_bytes()).is_ok()
                && !name.contains(['\'', '`']);
            match name.parse::<HeaderName>().ok().filter(|_| is_valid) {
                Some(parsed) if is_set_by_outboxd(&parsed) => {
                    context.warn(&value.path, "outboxd sets this header itself, so it does not carry over")
                }
                Some(parsed) => {
                    if parsed == AUTHORIZATION {
                        self.drop_login(context);
                    }
                    self.add_header(context, name, value.clone());
                }
                None => context.warn(&value.path, "no header can have this name or value, so it does not carry over"),
            }
        }
    }

    /// Copies the entry's `id` and the descriptive `keys` into annotations. If the entry has an id, the resource is
    /// named after `stem` and that id.
    pub fn describe(&mut self, entry: &mut Section, stem: &str, keys: &[&str]) -> Result<()> {
        for key in ["id"].iter().chain(keys) {
            let Some(text) = entry.text(key)?.map(|text| text.expanded.as_written) else { continue };
            self.annotations
                .insert(format!("import.outboxd.dev/{}", key.replace('_', "-")), crate::text::line(&text, 4096));
            if *key == "id" {
                (self.stem, self.identity) = (stem.to_owned(), Identity::Id(text));
            }
        }
        Ok(())
    }

    /// Suspends the subscription, with a warning about the `key` that disabled it in the other system.
    pub fn suspend(&mut self, context: &Context, key: &str) {
        context.warn(key, "becomes suspend: true. Unlike there, events then collect, and are sent when it is false");
        self.spec["suspend"] = true.into();
    }

    /// Sets the retry policy and turns the circuit breaker off. Deliveries that wait for an open breaker use up no
    /// attempts, so they would be retried for longer than in the other system.
    pub fn set_retry(&mut self, retry: Value) {
        self.spec["retry"] = retry;
        if self.kind == Kind::WebhookSubscription {
            self.spec["circuitBreaker"] = json!({"failures": 0});
        }
    }
}

/// Takes the mapping under `key` as a list of header names and values. Of names that differ only in case, the last counts.
pub fn headers(entry: &mut Section, key: &str) -> Result<Vec<(String, Text)>> {
    let mut section = entry.section(key)?;
    let mut headers = Vec::new();
    for key in section.keys() {
        let empty = Text::literal(section.path_of(&key), "");
        headers.push((section.context.variables.expand(&key).value, section.text(&key)?.unwrap_or(empty)));
    }
    let mut seen = HashSet::new();
    let mut headers: Vec<_> = headers.into_iter().rev().filter(|(name, _)| seen.insert(name.to_lowercase())).collect();
    headers.reverse();
    Ok(headers)
}

/// Reads a timeout and caps it at outboxd's limit. Zero means the default, as it does in the other system.
pub fn timeout(entry: &mut Section, key: &str, default: Span) -> Result<Span> {
    let (given, longest) =
        (entry.duration(key)?.filter(|span| !span.0.is_zero()).unwrap_or(default), Span::seconds(120));
    if given > longest {
        entry.warn(key, "is cut to outboxd's limit of 2m");
    }
    Ok(given.min(longest))
}

/// Reads a number of attempts and caps it at outboxd's limit. Zero means the default.
pub fn attempts(entry: &mut Section, key: &str, default: u64) -> Result<u64> {
    let given = entry.count(key)?.unwrap_or(default);
    let taken = if given == 0 { default } else { given.min(10_000) };
    if taken != given {
        entry.warn(key, &format!("becomes {taken}, since outboxd makes from 1 to 10,000 attempts"));
    }
    Ok(taken)
}
