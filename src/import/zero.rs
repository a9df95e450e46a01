//! Imports the response of Zero's `GET /v1/webhooks`.

use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{Draft, GLOBS_PER_LIST, entries_with, escape_glob},
    section::{Section, Text},
};
use crate::resources::Format;

/// A mapping with any of these keys is a hook.
pub const ENTRY_KEYS: &[&str] = &["url", "events"];
/// A CEL filter that matches the events whose data names no collection.
const HAS_NO_COLLECTION: &str = "type(data) != map || !has(data.collection) || data.collection == null";

pub fn read(context: &Context, documents: Vec<Value>) -> Result<()> {
    let hooks = Section::entries(context, Section::roots(documents), ENTRY_KEYS)?;
    context.warn(
        "retry",
        "Zero's schedule is not documented, so outboxd's default applies: 20 attempts over a day and a half",
    );
    context.add_each(hooks, hook);
    Ok(())
}

/// Converts a Zero event pattern to an outboxd glob. Only a lone `*` or a trailing `.*` is a wildcard.
fn glob(event: &str) -> String {
    match event.strip_suffix('*') {
        Some(prefix) if prefix.is_empty() || prefix.ends_with('.') => escape_glob(prefix) + "*",
        _ => escape_glob(event),
    }
}

fn hook(entry: &mut Section) -> Result<Draft> {
    let url = entry.required("url")?;
    let mut draft = Draft::webhook(entry, "zero", Format::Zero, url)?;
    let types: Vec<String> = entry.strings("events")?.iter().map(|event| glob(event)).collect();
    if types.is_empty() {
        return Err(entry.fault("events", "is missing"));
    }
    let collections: Vec<String> = entry.strings("collections")?.iter().map(|name| escape_glob(name)).collect();
    let mut conditions: Vec<Value> =
        collections.chunks(GLOBS_PER_LIST).map(|names| json!({"data": {"collection": names}})).collect();
    if collections.is_empty() {
        conditions.push(json!({}));
    } else {
        entry.warn("collections", "is taken to mean data.collection; an event without one passes");
        conditions.push(json!({"cel": HAS_NO_COLLECTION}));
    }
    draft.spec["matches"] = conditions.iter().flat_map(|condition| entries_with(condition, "types", &types)).collect();
    draft.sign_with(entry.context, Some(secret(entry)?));
    draft.spec["timeout"] = "10s".into();
    draft.spec["deletionPolicy"] = "Drain".into();
    if entry.flag("active")? == Some(false) {
        draft.suspend(entry.context, &entry.path_of("active"));
    }
    draft.describe(entry, "zero", &["name", "description", "created_at", "updated_at"])?;
    Ok(draft)
}

/// Takes the hook's signing secret. It is returned as missing, for the user to supply, unless they have added it to the list.
pub fn secret(entry: &mut Section) -> Result<Text> {
    let omitted = Text::lacking(entry.path_of("secret"), "Zero's list leaves it out");
    Ok(entry.text("secret")?.unwrap_or(omitted))
}
