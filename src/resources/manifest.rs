//! Subscriptions in a YAML or JSON file.

use serde_json::Value;

use super::{Kind, Problem, Reason};

/// The subscriptions among a file's documents, of which there is at least one.
pub fn subscriptions_in(text: &str) -> Result<Vec<Value>, Problem> {
    let documents: Vec<Value> = serde_saphyr::from_multiple(text.trim_start_matches('\u{feff}')).map_err(|error| {
        // The rest quotes the file, which may hold Secrets.
        Reason::InvalidSpec.because(format!("the manifest is not valid YAML: {}", error.without_snippet()))
    })?;
    let items = documents.into_iter().flat_map(|mut document| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    });
    let subscriptions: Vec<Value> =
        items.filter(|item| item["kind"].as_str().and_then(Kind::named).is_some()).collect();
    Some(subscriptions)
        .filter(|found| !found.is_empty())
        .ok_or_else(|| Reason::InvalidSpec.because("the manifest has no WebhookSubscription or SlackRoute"))
}
