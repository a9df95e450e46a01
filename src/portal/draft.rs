//! Applies what a customer asks for to an endpoint, and checks the result. Each error is for the customer, and names the field.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use url::Host;

use super::Portal;
use crate::{
    filter::endpoint::EndpointFilter,
    render::signing::standard_secret,
    resources::{Identity, Reason, WebhookPortalSpec},
    seal::{EndpointSettings, Keyring, SecretValue, UnsealError},
    sink::{self, Network},
    store::endpoints::{EndpointRow, EndpointWrite},
    text,
};

const MAX_URL: usize = 2048;
const MAX_SECRET: usize = 512;
const MAX_DESCRIPTION: usize = 1024;
const MAX_NAME: usize = 256;
/// The most bytes of a filter as it is stored. Routing reads it for each page of its customer's events.
const MAX_FILTER: usize = 4096;
const MAX_HEADERS: usize = 16;
const MAX_HEADER_BYTES: usize = 8192;

pub const NEEDS_HTTPS: &str = "url must start with https://";

/// An endpoint that is being made or edited.
#[derive(Clone, Default, PartialEq)]
pub struct Draft {
    pub settings: EndpointSettings,
    pub filter: EndpointFilter,
    pub is_paused: bool,
}

/// The fields to set. Those that are None stay as they are.
#[derive(Clone, Default)]
pub struct Changes {
    pub url: Option<String>,
    pub events: Option<Vec<String>>,
    pub collections: Option<Vec<String>>,
    pub source: Option<String>,
    pub secret: Option<String>,
    pub active: Option<bool>,
    pub description: Option<String>,
    pub headers: Option<BTreeMap<String, String>>,
    pub names: FieldNames,
}

/// What a request calls the fields that have more than one name, so that an error names them in the same way.
#[derive(Clone, Copy)]
pub struct FieldNames {
    pub events: &'static str,
    pub source: &'static str,
}

impl Default for FieldNames {
    fn default() -> Self {
        Self { events: "events", source: "source" }
    }
}

pub fn new_secret() -> String {
    standard_secret(rand::random())
}

fn check_text(field: &str, text: &str, max_bytes: usize) -> Result<(), String> {
    match text {
        "" => Err(format!("{field} is empty")),
        _ if text.len() > max_bytes => Err(format!("{field} is longer than {max_bytes} bytes")),
        _ if text.contains(char::is_control) => Err(format!("{field} has a line break or another control character")),
        _ => Ok(()),
    }
}

/// Trims the names, and drops repeats.
fn read_names(field: &str, names: Vec<String>) -> Result<Vec<String>, String> {
    let mut read: Vec<String> = Vec::new();
    for name in names.iter().map(|name| name.trim()) {
        check_text(&format!("an item of {field}"), name, MAX_NAME)?;
        if !read.iter().any(|earlier| earlier == name) {
            read.push(name.to_owned());
        }
        if read.iter().map(String::len).sum::<usize>() > MAX_FILTER {
            return Err(format!("{field} has over {MAX_FILTER} bytes; name fewer, or use prefixes such as order.*"));
        }
    }
    Ok(read)
}

pub fn read_events(field: &str, events: Vec<String>) -> Result<Vec<String>, String> {
    let events = read_names(field, events)?;
    let is_valid = |pattern: &str| pattern == "*" || !pattern.strip_suffix(".*").unwrap_or(pattern).contains('*');
    match events.iter().find(|pattern| !is_valid(pattern)) {
        Some(pattern) => Err(format!("{field}: {pattern:?} is not an event type, a prefix such as order.*, or *")),
        None if events.is_empty() => Err(format!(r#"{field} is empty; name at least one event type, or "*" for all"#)),
        None => Ok(events),
    }
}

fn read_url(text: &str, portal: &WebhookPortalSpec, network: &Network) -> Result<String, String> {
    check_text("url", text, MAX_URL)?;
    let url = sink::parse_url(text.as_bytes()).map_err(|fault| format!("url {fault}"))?;
    let verdict = match url.host() {
        Some(Host::Ipv4(address)) => network.egress.judge("", None, address.into()),
        Some(Host::Ipv6(address)) => network.egress.judge("", None, address.into()),
        _ => network.egress.judge_name("", url.host_str().unwrap_or_default()),
    };
    match verdict {
        Err(_) => Err(format!("url: {} is not a public address", url.host_str().unwrap_or_default())),
        Ok(()) if !allows_scheme(portal, text) => Err(NEEDS_HTTPS.to_owned()),
        Ok(()) => Ok(text.to_owned()),
    }
}

pub fn allows_scheme(portal: &WebhookPortalSpec, url: &str) -> bool {
    portal.allow_http || url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
}

fn read_headers(headers: BTreeMap<String, String>) -> Result<Vec<(String, SecretValue)>, String> {
    let bytes: usize = headers.iter().map(|(name, value)| name.len() + value.len()).sum();
    if headers.len() > MAX_HEADERS || bytes > MAX_HEADER_BYTES {
        return Err(format!("headers may be at most {MAX_HEADERS}, of {MAX_HEADER_BYTES} bytes in all"));
    }
    let read = |(name, value): (String, String)| {
        check_text(&format!("headers: the value of {:?}", text::line(&name, 128)), &value, MAX_HEADER_BYTES)?;
        Ok((name, SecretValue::new(value.as_bytes())))
    };
    headers.into_iter().map(read).collect()
}

impl Draft {
    pub fn of(row: &EndpointRow, keyring: &Keyring) -> Result<Self, UnsealError> {
        let settings = keyring.unseal(&row.identity, &row.sealed)?.settings;
        Ok(Self { settings, filter: row.timeline.current().cloned().unwrap_or_default(), is_paused: row.is_paused })
    }

    /// `network` is that of customers' endpoints.
    pub fn apply(
        &mut self,
        changes: Changes,
        portal: &Portal,
        network: &Arc<Network>,
        now: Timestamp,
    ) -> Result<(), String> {
        let Changes { url, events, collections, source, secret, active, description, headers, names } = changes;
        let Self { settings, filter, is_paused } = self;
        let changes_request = url.is_some() || secret.is_some() || headers.is_some();
        if let Some(url) = url {
            settings.url = read_url(url.trim(), &portal.spec, network)?;
        }
        if let Some(events) = events {
            filter.events = read_events(names.events, events)?;
        }
        if let Some(collections) = collections {
            filter.collections = read_names("collections", collections)?;
        }
        if let Some(source) = source {
            check_text(names.source, &source, MAX_URL)?;
            filter.source = Some(source);
        }
        if serde_json::json!(filter).to_string().len() > MAX_FILTER {
            return Err(format!(
                "{} and collections have over {MAX_FILTER} bytes; use prefixes such as order.*",
                names.events
            ));
        }
        if let Some(secret) = secret {
            check_text("secret", &secret, MAX_SECRET)?;
            settings.signing.advance(
                Some(SecretValue::new(secret.as_bytes())),
                portal.spec.signing.rotation_grace.0,
                now,
            );
        }
        if let Some(description) = description {
            settings.description = description.trim().to_owned();
            if !settings.description.is_empty() {
                check_text("description", &settings.description, MAX_DESCRIPTION)?;
            }
        }
        if let Some(headers) = headers {
            settings.headers = read_headers(headers)?;
        }
        *is_paused = active.map_or(*is_paused, |active| !active);
        settings.paused_at = settings.paused_at.or(Some(now)).filter(|_| *is_paused);
        // An endpoint that an edit of the portal has made unusable can still be paused or described.
        if changes_request { self.check_request(portal, network) } else { Ok(()) }
    }

    /// Builds the sink that will send to the endpoint, so that headers and secrets are judged by the same code as any other.
    fn check_request(&self, portal: &Portal, network: &Arc<Network>) -> Result<(), String> {
        let Err(problem) = sink::build(&portal.identity, &self.settings.under(&portal.spec), network) else {
            return Ok(());
        };
        Err(match (problem.reason, problem.message.split_once(" is no header name")) {
            (Reason::InvalidHeader, Some((field_and_name, _))) => {
                format!(
                    "{} is no header name, or is one that the sender sets",
                    field_and_name.trim_start_matches("spec.")
                )
            }
            _ => "secret must be base64, with or without whsec_ before it; leave it out to have one made".to_owned(),
        })
    }

    /// Whether an attempt that failed with one of the two would fail with the other.
    pub fn sends_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.settings, &other.settings);
        (&ours.url, &ours.headers, &ours.signing.current, self.is_paused)
            == (&theirs.url, &theirs.headers, &theirs.signing.current, other.is_paused)
    }

    pub fn seal(&self, identity: &Identity, keyring: &Keyring) -> EndpointWrite {
        EndpointWrite {
            filter: self.filter.clone(),
            sealed: keyring.seal(identity, &self.settings),
            key_id: keyring.key_ids()[0],
            is_paused: self.is_paused,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{resources::Kind, sink::egress::Policy};

    fn error_of(changes: Changes) -> String {
        let identity = Identity { kind: Kind::WebhookPortal, namespace: "shop".into(), name: "customers".into() };
        let portal = Portal { identity, spec: serde_json::from_value(json!({"matches": [{}]})).unwrap() };
        let egress = Policy { is_for_customers: true, cluster_domain: "cluster.local".into(), ..Policy::default() };
        let changes = Changes { url: changes.url.or(Some("https://example.com".into())), ..changes };
        let applied = Draft::default().apply(
            changes,
            &portal,
            &Arc::new(Network { egress, ..Network::default() }),
            Timestamp::MIN,
        );
        applied.err().unwrap_or_default()
    }

    #[test]
    fn an_address_that_is_not_public_is_refused_however_it_is_spelt() {
        let hosts = [
            "127.0.0.1",
            "2130706433",
            "0x7f.1",
            "10.1.2.3",
            "169.254.169.254",
            "[::1]",
            "[::ffff:10.0.0.1]",
            "[64:ff9b::a00:1]",
            "[fd00::1]",
            "0",
            "localhost",
            "LOCALHOST.",
            "billing",
            "billing.shop.svc",
            "kubernetes.default.svc.cluster.local.",
        ];
        for host in hosts {
            let error = error_of(Changes { url: Some(format!("https://{host}/")), ..Changes::default() });
            assert!(error.starts_with("url: ") && error.ends_with("is not a public address"), "{host}: {error}");
        }
        assert_eq!(error_of(Changes { url: Some(" HTTPS://example.com/a?b \n".into()), ..Changes::default() }), "");
    }

    #[test]
    fn each_error_names_its_field_and_quotes_no_secret() {
        let url = |url: &str| Changes { url: Some(url.into()), ..Changes::default() };
        let events = |events: Vec<String>| Changes { events: Some(events), ..Changes::default() };
        let header = |name: &str, value: &str| Changes {
            headers: Some([(name.into(), value.into())].into()),
            ..Changes::default()
        };
        let cases = [
            (url("http://example.com/hush"), NEEDS_HTTPS),
            (url("ftp://example.com/hush"), "url must start with"),
            (url("https://ann:hush@example.com/"), "url has a user name"),
            (url("https://example.com/a\nhush"), "url has a line break"),
            (events(Vec::new()), "events is empty"),
            (events(vec!["*.created".into()]), r#"events: "*.created" is not"#),
            (events((0..1000).map(|it| format!("type.{it}")).collect()), "events has over"),
            (events((0..450).map(|it| format!("type.{it}")).collect()), "events and collections have over"),
            (Changes { source: Some(String::new()), ..Changes::default() }, "source is empty"),
            (Changes { secret: Some("hush!".into()), ..Changes::default() }, "secret must be base64"),
            (header("Host", "hush"), r#"headers: "Host" is no header name"#),
            (header("Webhook-Signature", "hush"), r#"headers: "Webhook-Signature" is no header name"#),
            (header("X-Key", "hush\r\nHost: x"), r#"headers: the value of "X-Key" has a line break"#),
        ];
        for (changes, expected) in cases {
            let error = error_of(changes);
            assert!(error.starts_with(expected) && !error.contains("hush"), "{expected}: {error}");
        }
    }
}
