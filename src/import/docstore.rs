//! Imports the response of DocStore's `GET /subscriptions`.

use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{Draft, entries_with, escape_glob},
    section::{Section, Text},
};
use crate::resources::Format;

/// A mapping with any of these keys is a subscription.
pub const ENTRY_KEYS: &[&str] = &["config", "backend"];

pub fn read(context: &Context, documents: Vec<Value>) -> Result<()> {
    context.add_each(Section::entries(context, Section::roots(documents), ENTRY_KEYS)?, subscription);
    Ok(())
}

fn subscription(entry: &mut Section) -> Result<Draft> {
    let mut config = webhook_config(entry)?;
    let mut draft = Draft::webhook(entry, "docstore", Format::DocStore, config.required("url")?)?;
    let repo_filter =
        entry.string("repo")?.map_or(json!({}), |repo| json!({"sources": [escape_glob(&format!("/repos/{repo}"))]}));
    let types: Vec<String> = entry.strings("event_types")?.iter().map(|type_| escape_glob(type_)).collect();
    let matches = entries_with(&repo_filter, "types", &types);
    if matches != [json!({})] {
        draft.spec["matches"] = matches.into();
    }
    draft.sign_with(entry.context, secret(&mut config)?);
    config.finish();
    draft.spec["timeout"] = "10s".into();
    draft.set_retry(json!({"maxAttempts": 10, "initialDelay": "1s", "maxDelay": "1h"}));
    draft.spec["suspendAfterFailures"] = 1.into();
    if let Some(since) = entry.text("suspended_at")? {
        draft.suspend(entry.context, &since.path);
    }
    draft.describe(entry, "docstore", &["created_by", "created_at", "failure_count"])?;
    if draft.annotations.contains_key("import.outboxd.dev/created-by") {
        entry.context.warn("created_by", "becomes an annotation, and gives no rights: those go by namespace");
    }
    Ok(draft)
}

/// Takes the subscription's `config`, and fails unless that is a webhook's.
pub fn webhook_config<'a>(entry: &mut Section<'a>) -> Result<Section<'a>> {
    if entry.string("backend")?.is_some_and(|backend| backend != "webhook") {
        return Err(entry.fault("backend", "only webhook carries over"));
    }
    entry.section("config")
}

/// Takes the signing secret from a `config`, and warns if it has none.
pub fn secret(config: &mut Section) -> Result<Option<Text>> {
    let secret = config.text("secret")?;
    if secret.is_none() {
        config.warn(
            "secret",
            "is missing, so requests are not signed; if the list has only left it out, add it and import again",
        );
    }
    Ok(secret)
}
