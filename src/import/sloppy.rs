//! Imports the rows of Sloppy's table `sloppy_webhook_subscriptions`.

use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{self, Draft, entries_with, escape_glob},
    section::{Section, Text},
};
use crate::resources::{Format, Span};

/// A mapping with any of these keys is a row.
pub const ENTRY_KEYS: &[&str] = &["endpoint_url", "url", "event_name"];
/// The names that exports give to the column with the URL, and to the one with the events.
pub const URL_KEYS: &[&str] = &["endpoint_url", "url"];
pub const EVENT_KEYS: &[&str] = &["event_name", "event", "events"];
/// The HTTP statuses that Sloppy retries by default.
const DEFAULT_RETRY_STATUSES: [u16; 7] = [408, 425, 429, 500, 502, 503, 504];

#[derive(Default, clap::Args)]
pub struct Settings {
    /// Its signingSecret, for the rows that have no secret of their own
    #[arg(long, env = "OUTBOXD_FALLBACK_SECRET", hide_env_values = true, value_name = "SECRET")]
    fallback_secret: Option<SecretString>,

    /// Its maxAttempts [default: 8]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    max_attempts: Option<u16>,

    /// Its initialDelayMs [default: 1s]
    #[arg(long, value_name = "DURATION")]
    initial_delay: Option<Span>,

    /// Its maxDelayMs [default: 5m]
    #[arg(long, value_name = "DURATION")]
    max_delay: Option<Span>,

    /// The delayMs of a fixed retry
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["initial_delay", "max_delay"])]
    fixed_delay: Option<Span>,

    /// Its retryOnStatus [default: 408,425,429,500,502,503,504]
    #[arg(long, value_name = "STATUSES", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(300..=599))]
    retry_on_status: Option<Vec<u16>>,

    /// The time-out of its HTTP client [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    timeout: Option<Span>,
}

fn timeout(text: &str) -> std::result::Result<Span, &'static str> {
    let is_allowed = |span: &Span| !span.0.is_zero() && *span <= Span::seconds(120);
    text.parse().ok().filter(is_allowed).ok_or("write a duration from 1ms to 2m, such as 10s")
}

impl Settings {
    pub fn are_default(&self) -> bool {
        self.fallback_secret.is_none() && self.has_no_policy()
    }

    /// Whether none of the flags for retries and the time-out is given.
    pub fn has_no_policy(&self) -> bool {
        let spans = [self.initial_delay, self.max_delay, self.fixed_delay, self.timeout];
        self.max_attempts.is_none() && self.retry_on_status.is_none() && spans == [None; 4]
    }

    fn retry(&self) -> Value {
        let mut retry = match self.fixed_delay {
            Some(delay) => json!({"backoff": "Fixed", "initialDelay": delay}),
            None => json!({
                "initialDelay": self.initial_delay.unwrap_or(Span::seconds(1)),
                "maxDelay": self.max_delay.unwrap_or(Span::seconds(300)),
            }),
        };
        retry["maxAttempts"] = self.max_attempts.unwrap_or(8).into();
        retry["onStatus"] = self.retry_on_status.as_deref().unwrap_or(&DEFAULT_RETRY_STATUSES).into();
        retry
    }
}

pub fn read(context: &Context, documents: Vec<Value>, settings: &Settings) -> Result<()> {
    let rows = Section::entries(context, Section::roots(documents), ENTRY_KEYS)?;
    context.warn("retry", "is in Sloppy's code, so its defaults stand in for what the flags do not say; see --help");
    context.warn("schema", "event descriptors are in Sloppy's code; to keep their checks, write an EventType for each");
    context.add_each(rows, |row| subscription(row, settings));
    Ok(())
}

fn subscription(row: &mut Section, settings: &Settings) -> Result<Draft> {
    let context = row.context;
    let url = row.required(row.either(URL_KEYS))?;
    let mut draft = Draft::webhook(row, "sloppy", Format::Sloppy, url)?;
    let key = row.either(EVENT_KEYS);
    let types: Vec<String> = row.strings(key)?.iter().map(|name| escape_glob(name)).collect();
    if types.is_empty() {
        return Err(row.fault(key, "is missing"));
    }
    draft.spec["matches"] = entries_with(&json!({}), "types", &types).into();
    draft.sign_with(context, Some(secret(row, settings)?));
    draft.add_headers(context, Format::Sloppy, &draft::headers(row, row.either(&["headers_json", "headers"]))?);
    if let Some(timeout) = settings.timeout {
        draft.spec["timeout"] = json!(timeout);
    }
    draft.set_retry(settings.retry());
    let (enabled, private, tenant) =
        (row.path_of("enabled"), row.path_of("allow_private_networks"), row.path_of("tenant_id"));
    if row.flag("enabled")? == Some(false) {
        draft.suspend(context, &enabled);
    }
    if row.flag("allow_private_networks")? == Some(true) {
        context.warn(&private, "is for the admin to say, with the dispatcher's --allow-host or --allow-network");
    }
    draft.describe(row, "sloppy", &["tenant_id", "created_at", "updated_at"])?;
    if draft.annotations.contains_key("import.outboxd.dev/tenant-id") {
        context.warn(
            &tenant,
            "becomes an annotation, and filters nothing; keep tenants apart with matches or with namespaces",
        );
    }
    Ok(draft)
}

/// Returns the row's signing secret, or else `--fallback-secret`. A secret that only refers to Sloppy's configuration
/// is returned as missing, for the user to supply.
pub fn secret(row: &mut Section, settings: &Settings) -> Result<Text> {
    const IN_CONFIGURATION: &str = "names a key of Sloppy's configuration, whose value is not in the export";
    let key = row.either(&["secret_ref", "secret"]);
    let (path, is_exported) = (row.path_of(key), row.has(key));
    if row.is_section(key) {
        let literal = row.section(key)?.text("value")?;
        return Ok(literal.unwrap_or_else(|| Text::lacking(path, IN_CONFIGURATION)));
    }
    Ok(match (row.text(key)?, &settings.fallback_secret) {
        (Some(text), _) if text.expanded.value.starts_with("config:") => Text::lacking(path, IN_CONFIGURATION),
        (Some(text), _) => text,
        (None, Some(fallback)) if !fallback.expose_secret().is_empty() => {
            if !is_exported {
                row.context
                    .warn(&path, "is not in the export, so the fallback secret signs, even if the row has its own");
            }
            Text::literal("--fallback-secret".to_owned(), fallback.expose_secret())
        }
        (None, _) => Text::lacking(path, "is empty, and there is no --fallback-secret"),
    })
}
