//! Imports the `notifications.endpoints` section of s3-orchestrator's configuration.

use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{self, Draft, entries_with, escape_glob},
    section::Section,
};
use crate::resources::{Format, Span};

const DATA_EVENTS: [&str; 6] = [
    "s3:ObjectCreated:Put",
    "s3:ObjectCreated:Copy",
    "s3:ObjectCreated:CompleteMultipartUpload",
    "s3:ObjectRemoved:Delete",
    "s3:ObjectRemoved:DeleteBatch",
    "lifecycle.delete",
];
/// The event type whose repeats s3-orchestrator suppresses. It gets a `dampen` rule in the subscription.
const DAMPENED: &str = "backend.capacity.warning";
const OPERATIONAL_EVENTS: [&str; 15] = [
    "backend.circuit.opened",
    "backend.circuit.closed",
    DAMPENED,
    "backend.drain.completed",
    "backend.drain.failed",
    "backend.removed",
    "integrity.corruption_detected",
    "cleanup.exhausted",
    "replication.target_exhausted",
    "replication.completed",
    "rebalance.completed",
    "lifecycle.completed",
    "config.reload_failed",
    "service.started",
    "service.stopping",
];

pub fn read(context: &Context, documents: Vec<Value>) -> Result<()> {
    let endpoints = Section::entries(context, Section::under("notifications", documents), &["url", "events"]);
    context.add_each(endpoints.map_err(|error| format!("notifications.endpoints: {error}"))?, endpoint);
    Ok(())
}

/// Returns whether an s3-orchestrator pattern matches an event type. Only a `*` at the pattern's end is a wildcard.
fn covers(pattern: &str, type_: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == type_, |prefix| type_.starts_with(prefix))
}

/// Converts an s3-orchestrator pattern to an outboxd glob.
fn glob(pattern: &str) -> String {
    pattern.strip_suffix('*').map_or_else(|| escape_glob(pattern), |prefix| escape_glob(prefix) + "*")
}

fn endpoint(entry: &mut Section) -> Result<Draft> {
    let url = entry.required("url")?;
    let mut draft = Draft::webhook(entry, "s3-orchestrator", Format::S3Orchestrator, url)?;
    let patterns = entry.strings("events")?;
    if patterns.is_empty() {
        return Err(entry.fault("events", "is missing"));
    }
    let covers_any = |pattern: &str, types: &[&str]| types.iter().any(|type_| covers(pattern, type_));
    for (index, pattern) in patterns.iter().enumerate() {
        if !covers_any(pattern, &DATA_EVENTS) && !covers_any(pattern, &OPERATIONAL_EVENTS) {
            entry.warn(
                &format!("events[{index}]"),
                "matches no type that s3-orchestrator sends; only a * at the end is a wildcard",
            );
        }
    }
    let is_wanted = |type_: &&str| patterns.iter().any(|pattern| covers(pattern, type_));
    let operational: Vec<&str> = OPERATIONAL_EVENTS.into_iter().filter(is_wanted).collect();
    let mut matches = Vec::new();
    match entry.string("prefix")? {
        None => matches = entries_with(&json!({}), "types", &patterns.iter().map(|it| glob(it)).collect::<Vec<_>>()),
        Some(prefix) => {
            let data_patterns =
                patterns.iter().filter(|it| covers_any(it, &DATA_EVENTS) || !covers_any(it, &OPERATIONAL_EVENTS));
            let data_patterns: Vec<String> = data_patterns.map(|it| glob(it)).collect();
            if !data_patterns.is_empty() {
                matches = entries_with(&json!({"subjects": [escape_glob(&prefix) + "*"]}), "types", &data_patterns);
            }
            if !operational.is_empty() {
                entry.warn("prefix", "does not apply to operational events, as s3-orchestrator's docs say; its code applies it to those with a subject");
                matches.push(json!({"types": operational}));
            }
        }
    }
    draft.spec["matches"] = matches.into();
    if operational.contains(&DAMPENED) {
        draft.spec["dampen"] = json!([{"types": [DAMPENED], "window": "1h"}]);
    }
    draft.sign_with(entry.context, entry.text("secret")?);
    draft.spec["timeout"] = json!(draft::timeout(entry, "timeout", Span::seconds(5))?);
    draft.set_retry(
        json!({"maxAttempts": draft::attempts(entry, "max_retries", 3)?, "initialDelay": "1s", "maxDelay": "64s"}),
    );
    entry
        .context
        .warn("max_retries", "after its last attempt an event is not dropped, but kept as failed, and can be requeued");
    Ok(draft)
}
