//! Reads the hooks that users have registered with Zero, DocStore or Sloppy, as endpoints for a portal.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{
    Context, Result, System, docstore,
    draft::{self, missing_if_masked},
    section::{Section, Text},
    sloppy, zero,
};
use crate::{api::model::ImportedEndpoint, filter::customer::check_id};

/// Keys that describe a hook, and have no counterpart in an endpoint.
const BOOKKEEPING: [&str; 4] = ["created_at", "updated_at", "failure_count", "allow_private_networks"];

pub struct Hook {
    /// Its place in the file, for messages.
    pub path: String,
    pub customer: String,
    pub id: String,
    pub endpoint: ImportedEndpoint,
}

pub struct Hooks {
    pub hooks: Vec<Hook>,
    pub warnings: Vec<String>,
    pub left_out: usize,
}

pub fn read(
    context: &Context,
    documents: Vec<Value>,
    settings: &sloppy::Settings,
    customer: Option<&str>,
) -> Result<Hooks> {
    let entry_keys = match context.system {
        System::Docstore => docstore::ENTRY_KEYS,
        System::Sloppy => sloppy::ENTRY_KEYS,
        _ => zero::ENTRY_KEYS,
    };
    let entries = Section::entries(context, Section::roots(documents), entry_keys)?;
    let mut errors: Vec<String> = context.drafts.take().into_iter().filter_map(Result::err).collect();
    let (mut hooks, mut ids) = (Vec::new(), HashSet::new());
    for mut entry in entries {
        match read_entry(&mut entry, settings, customer) {
            Ok(hook) if !ids.insert((hook.customer.clone(), hook.id.clone())) => {
                errors.push(entry.fault("id", "an earlier entry has it too"))
            }
            Ok(hook) => {
                entry.finish();
                hooks.push(hook);
            }
            Err(error) => errors.push(error),
        }
    }
    let left_out = errors.len();
    let warnings =
        context.warnings.take().into_iter().chain(errors.into_iter().map(|error| format!("LEFT OUT: {error}")));
    Ok(Hooks { hooks, warnings: warnings.collect(), left_out })
}

fn read_entry(entry: &mut Section, settings: &sloppy::Settings, customer: Option<&str>) -> Result<Hook> {
    let mut hook = match entry.context.system {
        System::Docstore => from_docstore(entry)?,
        System::Sloppy => from_sloppy(entry, settings)?,
        _ => from_zero(entry)?,
    };
    let path = if entry.path.is_empty() { "the entry".to_owned() } else { entry.path.clone() };
    let key = entry.either(&["customer", "tenant_id", "project"]);
    let named = entry.string(key)?.or(customer.map(str::to_owned));
    let customer = named.ok_or_else(|| entry.fault(key, "is missing; add it to the entry, or give --customer"))?;
    check_id(&customer).map_err(|why| entry.fault(key, why))?;
    // A hook without an id gets one from what it is, so that importing again finds the same endpoint.
    let digest = Sha256::digest(format!("{} {:?} {:?}", hook.url, hook.events, hook.source));
    let id = entry.string("id")?.unwrap_or_else(|| hex::encode(&digest[..16]));
    if id.starts_with('.') {
        return Err(entry.fault("id", "must not start with a dot"));
    }
    hook.description = entry.string("description")?.or(entry.string("name")?);
    hook.created_by = entry.string("created_by")?;
    BOOKKEEPING.iter().for_each(|key| _ = entry.text(key));
    move_login_to_header(entry.context, &path, &mut hook);
    Ok(Hook { path, customer, id, endpoint: hook })
}

fn move_login_to_header(context: &Context, path: &str, hook: &mut ImportedEndpoint) {
    let Ok(mut url) = url::Url::parse(hook.url.trim()) else { return };
    if let Some(basic) = draft::take_login(&mut url) {
        if hook.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization")) {
            context.warn(path, draft::LOGIN_REPLACED);
        } else {
            hook.headers.insert("Authorization".to_owned(), basic);
        }
        hook.url = url.into();
    }
}

fn url_in(entry: &mut Section, key: &str) -> Result<String> {
    missing_if_masked(entry.required(key)?).known()
}

/// Warns if the export does not have the secret's value.
fn secret_in(context: &Context, secret: Text) -> Option<String> {
    let advice = "so a new endpoint gets a new secret; add the secret, and run this again before the endpoint is used";
    missing_if_masked(secret).known().map_err(|why| context.warnings.borrow_mut().push(format!("{why}, {advice}"))).ok()
}

fn events_in(entry: &mut Section, key: &str) -> Result<Vec<String>> {
    let missing = entry.fault(key, "is missing");
    Some(entry.strings(key)?).filter(|events| !events.is_empty()).ok_or(missing)
}

fn headers_in(entry: &mut Section) -> Result<BTreeMap<String, String>> {
    let headers = draft::headers(entry, entry.either(&["headers_json", "headers"]))?;
    headers.into_iter().map(|(name, value)| Ok((name, missing_if_masked(value).known()?))).collect()
}

fn from_zero(entry: &mut Section) -> Result<ImportedEndpoint> {
    Ok(ImportedEndpoint {
        url: url_in(entry, "url")?,
        events: events_in(entry, "events")?,
        collections: entry.strings("collections")?,
        secret: secret_in(entry.context, zero::secret(entry)?),
        paused: entry.flag("active")? == Some(false),
        headers: headers_in(entry)?,
        ..ImportedEndpoint::default()
    })
}

fn from_docstore(entry: &mut Section) -> Result<ImportedEndpoint> {
    let mut config = docstore::webhook_config(entry)?;
    let (url, secret) = (url_in(&mut config, "url")?, docstore::secret(&mut config)?);
    config.finish();
    Ok(ImportedEndpoint {
        url,
        events: Some(entry.strings("event_types")?)
            .filter(|types| !types.is_empty())
            .unwrap_or_else(|| vec!["*".to_owned()]),
        source: entry.string("repo")?.map(|repo| format!("/repos/{repo}")),
        unsigned: secret.is_none(),
        secret: secret.and_then(|secret| secret_in(entry.context, secret)),
        paused: entry.text("suspended_at")?.is_some(),
        ..ImportedEndpoint::default()
    })
}

fn from_sloppy(row: &mut Section, settings: &sloppy::Settings) -> Result<ImportedEndpoint> {
    Ok(ImportedEndpoint {
        url: url_in(row, row.either(sloppy::URL_KEYS))?,
        events: events_in(row, row.either(sloppy::EVENT_KEYS))?,
        secret: secret_in(row.context, sloppy::secret(row, settings)?),
        paused: row.flag("enabled")? == Some(false),
        headers: headers_in(row)?,
        ..ImportedEndpoint::default()
    })
}
