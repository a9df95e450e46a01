//! Imports the response of DocStore's `GET /subscriptions`.

use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{Draft, entries_with, escape_glob},
    section::Section,
};
use crate::resources::Format;

pub fn read(context: &Context, documents: Vec<Value>) -> Result<()> {
    context.add_each(Section::entries(context, Section::roots(documents), &["config", "backend"])?, subscription);
    Ok(())
}

fn subscription(entry: &mut Section) -> Result<Draft> {
    if entry.string("backend")?.is_some_and(|backend| backend != "webhook") {
        return Err(entry.fault("backend", "only webhook carries over"));
    }
    let mut config = entry.section("config")?;
    let mut draft = Draft::webhook(entry, "docstore", Format::DocStore, config.required("url")?)?;
    let repo_filter =
        entry.string("repo")?.map_or(json!({}), |repo| json!({"sources": [escape_glob(&format!("/repos/{repo}"))]}));
    let types: Vec<String> = entry.strings("event_types")?.iter().map(|type_| escape_glob(type_)).collect();
    let matches = entries_with(&repo_filter, "types", &types);
    if matches != [json!({})] {
        draft.spec["matches"] = matches.into();
    }
    let secret = config.text("secret")?;
    if secret.is_none() {
        config.warn(
            "secret",
            "is missing, so requests are not signed; if the list has only left it out, add it and import again",
        );
    }
    draft.sign_with(entry.context, secret);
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
