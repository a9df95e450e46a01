//! Subscriptions as people keep them: in YAML or JSON.

use serde_json::{Value, json};

use super::{Identity, Kind, Problem, Reason, SecretRef, Spec};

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

/// No Secret can have this name, so a manifest that still has it cannot be applied.
const HIDDEN: &str = "HIDDEN";

/// A manifest of a spec, in which a URL with more than a host and every header's value is a reference to `HIDDEN`: either
/// may be a credential.
pub fn without_credentials(identity: &Identity, spec: &Spec) -> Value {
    let mut spec = spec.clone();
    if let Spec::Webhook(spec) = &mut spec {
        let is_bare = |url: &url::Url| {
            url[url::Position::BeforeUsername..].trim_end_matches('/')
                == &url[url::Position::BeforeHost..url::Position::AfterPort]
        };
        if spec.url.take_if(|url| !url.parse().is_ok_and(|url| is_bare(&url))).is_some() {
            spec.url_secret_ref = Some(SecretRef::new(HIDDEN, "url"));
        }
        for header in &mut spec.headers {
            if header.value.take().is_some() {
                header.secret_ref = Some(SecretRef::new(HIDDEN, "value"));
            }
        }
    }
    let Identity { kind, namespace, name } = identity;
    json!({
        "apiVersion": kind.api_resource().api_version,
        "kind": kind.as_str(),
        "metadata": {"name": name, "namespace": namespace},
        "spec": spec.to_json(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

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
