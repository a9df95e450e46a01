//! Previews the requests that a manifest would make for an event, without reading a Secret or sending anything.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    event::Event,
    filter::selection::{Candidate, Filter, Selection},
    resources::{Identity, Kind, Problem, Reason, SecretRef, Spec},
    seal::{SecretValue, Settings, SigningSecrets},
};

/// The secret that signs previewed requests. It is the word "placeholder" in base64.
const SIGNING_SECRET: &[u8] = b"whsec_cGxhY2Vob2xkZXI=";

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Preview {
    pub matches: bool,
    /// Why the event does not match.
    pub reason: Option<String>,
    /// One for a webhook, and one for each Slack channel.
    pub requests: Vec<PreviewRequest>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PreviewRequest {
    pub channel: Option<String>,
    pub url: String,
    pub headers: BTreeMap<String, String>,
    /// For Slack, the message's JSON with its `blocks`.
    pub body: String,
    /// Why the request could not be made from this event.
    pub error: Option<String>,
}

/// `namespace` is used if the manifest names none.
pub fn preview(manifest: &Value, namespace: &str, event: &Event) -> Result<Preview, Problem> {
    let invalid = |why: String| Reason::InvalidSpec.because(why);
    let kind = manifest["kind"]
        .as_str()
        .and_then(Kind::named)
        .ok_or_else(|| invalid(format!("kind must be {}", Kind::choices())))?;
    let spec = kind.decode(&manifest["spec"]).map_err(|error| invalid(format!("the spec cannot be read: {error}")))?;
    if let Some(path) = unknown_field(&manifest["spec"], &spec.to_json()) {
        return Err(invalid(format!("spec{path} is not a field; see `kubectl explain {}.spec`", kind.plural())));
    }
    let metadata = |name: &str, default: &str| manifest["metadata"][name].as_str().unwrap_or(default).to_owned();
    let identity = Identity { kind, namespace: metadata("namespace", namespace), name: metadata("name", "preview") };
    let filter = Filter::compile(&Selection::of(&spec, vec![event.namespace.clone()]))?;
    super::check(&spec)?;
    let sink = super::build(&identity, &with_placeholders(spec), &Arc::default())?;

    let candidate = Candidate::new(event);
    let lanes = filter.choose(&candidate, &filter.full_budget(&candidate)).lanes;
    let requests = lanes.iter().map(|lane| {
        let channel = Some((*lane).to_owned()).filter(|lane| !lane.is_empty());
        match sink.draft(lane, event) {
            Ok((url, headers, body)) => {
                let headers = headers
                    .iter()
                    .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()));
                PreviewRequest {
                    channel,
                    url: url.into(),
                    headers: headers.collect(),
                    body: String::from_utf8_lossy(&body).into_owned(),
                    error: None,
                }
            }
            Err(error) => PreviewRequest {
                channel,
                url: String::new(),
                headers: BTreeMap::new(),
                body: String::new(),
                error: Some(error.to_string()),
            },
        }
    });
    Ok(Preview {
        matches: !lanes.is_empty(),
        reason: lanes.is_empty().then(|| filter.why_not(&candidate)),
        requests: requests.collect(),
    })
}

/// Returns the path of the first field in `given` that decoding dropped. The API server would refuse such a misspelt
/// field, and ignoring it here would silently change the preview.
fn unknown_field(given: &Value, understood: &Value) -> Option<String> {
    let is_blank = |value: &Value| value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty);
    match given {
        Value::Object(fields) => fields.iter().find_map(|(name, value)| match understood.get(name) {
            Some(known) => unknown_field(value, known).map(|rest| format!(".{name}{rest}")),
            None => (!is_blank(value)).then(|| format!(".{name}")),
        }),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, item)| Some(format!("[{index}]{}", unknown_field(item, &understood[index])?))),
        _ => None,
    }
}

fn with_placeholders(mut spec: Spec) -> Settings {
    let url = match &mut spec {
        Spec::Webhook(spec) => {
            spec.tls = None;
            spec.url_secret_ref.clone()
        }
        Spec::Slack(spec) => spec.webhook_url_secret_ref.clone(),
    };
    let placeholder = |reference: SecretRef| {
        let SecretRef { name, key } = &reference;
        let text = if Some(&reference) == url.as_ref() {
            format!("https://secret.invalid/{name}/{key}")
        } else {
            format!("<secret:{name}/{key}>")
        };
        (reference, SecretValue::new(text.as_bytes()))
    };
    let signing = SigningSecrets { current: Some(SecretValue::new(SIGNING_SECRET)), ..SigningSecrets::default() };
    Settings { secrets: spec.secret_refs().into_iter().map(placeholder).collect(), spec, signing, services: Vec::new() }
}
