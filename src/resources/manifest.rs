//! Reads files of manifests, and writes a subscription's manifest with its credentials hidden.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Identity, SecretRef, SlackRouteSpec, Spec, WebhookSubscriptionSpec};

/// Adds the path itself, or the manifests in it if it is a directory, as `kubectl apply -f` finds them.
pub fn add_files(path: &Path, is_recursive: bool, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !path.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    let mut entries = std::fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(std::fs::DirEntry::path);
    for entry in entries {
        let extension = entry.path().extension().unwrap_or_default().to_ascii_lowercase();
        if entry.file_type()?.is_dir() && is_recursive {
            add_files(&entry.path(), true, files)?;
        } else if entry.path().is_file() && ["yaml", "yml", "json"].iter().any(|known| extension == *known) {
            files.push(entry.path());
        }
    }
    Ok(())
}

/// Returns the documents of a file, reading YAML as kubectl does. The items of a list count as documents.
pub fn documents_in(text: &str) -> Result<Vec<Value>, String> {
    let options = serde_saphyr::options! { legacy_octal_numbers: true };
    // The error's snippet is left out, because it quotes the file, which may hold Secrets.
    let documents: Vec<Value> = serde_saphyr::from_multiple_with_options(text, options)
        .map_err(|error| format!("the manifest is not valid YAML: {}", error.without_snippet()))?;
    let items = documents.into_iter().flat_map(|mut document| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    });
    Ok(items.filter(|item| !item.is_null()).collect())
}

/// No Secret can have this name, so a manifest that still has it cannot be applied.
const HIDDEN: &str = "HIDDEN";

/// Builds a manifest for a spec, replacing whatever may be a credential with a reference to the Secret `HIDDEN`. That
/// applies to every literal header value, and to a URL that has more than a host and port.
pub fn without_credentials(identity: &Identity, spec: &Spec) -> Value {
    let mut spec = spec.clone();
    match &mut spec {
        Spec::Webhook(spec) => hide_in_webhook(spec),
        Spec::Slack(spec) => hide_in_slack_route(spec),
        // A portal has no URL and no header. Those belong to its endpoints.
        Spec::Portal(_) => {}
    }
    let Identity { kind, namespace, name } = identity;
    json!({
        "apiVersion": kind.api_resource().api_version,
        "kind": kind.as_str(),
        "metadata": {"name": name, "namespace": namespace},
        "spec": spec.to_json(),
    })
}

/// Hides a webhook's credentials. The destructuring pattern names every field, so that a new field does not compile
/// until someone has decided whether to hide it.
fn hide_in_webhook(spec: &mut WebhookSubscriptionSpec) {
    let WebhookSubscriptionSpec {
        url,
        url_secret_ref,
        headers,
        format: _,
        template: _,
        batch: _,
        signing: _,
        oauth2: _,
        tls: _,
        http_version: _,
        max_in_flight: _,
        rate_limit: _,
        order_by: _,
        circuit_breaker: _,
        common: _,
    } = spec;
    let is_only_host_and_port = |url: &url::Url| {
        url[url::Position::BeforeUsername..].trim_end_matches('/')
            == &url[url::Position::BeforeHost..url::Position::AfterPort]
    };
    if url.take_if(|url| !url.parse().is_ok_and(|url| is_only_host_and_port(&url))).is_some() {
        *url_secret_ref = Some(SecretRef::new(HIDDEN, "url"));
    }
    for header in headers {
        if header.value.take().is_some() {
            header.secret_ref = Some(SecretRef::new(HIDDEN, "value"));
        }
    }
}

/// A route keeps its credentials in Secrets, so there is nothing to hide. The pattern names every field for the same
/// reason as the webhook's.
fn hide_in_slack_route(spec: &mut SlackRouteSpec) {
    let SlackRouteSpec {
        bot_token_secret_ref: _,
        webhook_url_secret_ref: _,
        routes: _,
        channel: _,
        username: _,
        icon_emoji: _,
        template: _,
        thread_by: _,
        common: _,
    } = spec;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resources::Kind;

    #[test]
    fn a_manifest_may_start_with_a_byte_order_mark() {
        assert_eq!(documents_in("\u{feff}kind: SlackRoute").unwrap().len(), 1);
    }

    #[test]
    fn only_a_bare_host_and_no_headers_value_is_shown() {
        let identity = Identity { kind: Kind::WebhookSubscription, namespace: "shop".into(), name: "hook".into() };
        let shown = |url: &str| {
            let spec = json!({"url": url, "headers": [{"name": "x-key", "value": "s3cret"}]});
            without_credentials(&identity, &identity.kind.decode(&spec).unwrap())
        };
        assert_eq!(shown("https://a.example:8443")["spec"]["url"], "https://a.example:8443");
        for url in ["https://a.example/s3cret", "https://a.example?s3cret", "https://s3cret@a.example", "s3cret"] {
            let manifest = shown(url);
            assert!(!manifest.to_string().contains("s3cret") && manifest["spec"]["urlSecretRef"]["name"] == HIDDEN);
        }
    }
}
