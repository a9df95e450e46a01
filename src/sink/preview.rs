//! Previews the requests that a manifest would make for an event, without reading a Secret or sending anything.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    event::Event,
    filter::{Filter, answers::Answers, selection::Selection},
    resources::{Identity, Kind, Problem, Reason, SecretRef, Spec},
    sandbox::{self, Unavailable},
    seal::{SecretValue, Settings, SigningSecrets},
    share::Tenant,
};

/// The secret that signs previewed requests. It is the word "placeholder" in base64.
const SIGNING_SECRET: &[u8] = b"whsec_cGxhY2Vob2xkZXI=";
/// Each of fifty channels could otherwise add a copy of a 2 MiB message.
const MAX_SHOWN: usize = 4 << 20;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Preview {
    pub matches: bool,
    /// Why the event does not match.
    pub reason: Option<String>,
    /// One for a webhook, and one for each Slack channel.
    pub requests: Vec<PreviewRequest>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct PreviewRequest {
    pub channel: Option<String>,
    pub url: String,
    pub headers: BTreeMap<String, String>,
    /// For Slack, the message's JSON with its `blocks`.
    pub body: String,
    /// Why the request could not be made from this event.
    pub error: Option<String>,
}

/// A manifest's subscription, in which nothing was found wrong without compiling its programs.
pub struct Subscription {
    identity: Identity,
    spec: Spec,
}

#[derive(Debug, thiserror::Error)]
pub enum PreviewError {
    #[error("{0}")]
    Invalid(#[from] Problem),
    #[error("{0}")]
    Unavailable(#[from] Unavailable),
}

/// `namespace` is used if the manifest names none.
pub fn read(manifest: &Value, namespace: &str) -> Result<Subscription, Problem> {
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
    super::check_spec(&spec).map(|()| Subscription { identity, spec })
}

/// The work is charged to `tenant`, whichever namespace the manifest names.
pub async fn preview(subscription: Subscription, event: &Event, tenant: &Tenant) -> Result<Preview, PreviewError> {
    let Subscription { identity, spec } = subscription;
    super::check_programs(&spec, tenant).await??;
    let filter = Filter::compile(&Selection::of(&spec, vec![event.namespace.clone()]));
    let (program, sink) =
        (super::body_program(&spec), super::build(&identity, &with_placeholders(spec), &Arc::default())?);

    let answers = Answers::to(tenant, &filter.tasks(event).collect::<Vec<_>>()).await?;
    let lanes = filter.choose(event, &answers).lanes;
    if lanes.is_empty() {
        return Ok(Preview { matches: false, reason: Some(filter.why_not(event, &answers)), requests: Vec::new() });
    }
    let output = match program {
        Some(program) => sandbox::run_one(tenant, &program, event).await?,
        None => Ok(Bytes::new()),
    };
    let (mut requests, mut bytes) = (Vec::new(), 0);
    for lane in lanes {
        let request = PreviewRequest { channel: (!lane.is_empty()).then(|| lane.to_owned()), ..Default::default() };
        requests.push(match output.clone() {
            Err(failure) => PreviewRequest { error: Some(failure.describe("it")), ..request },
            Ok(_) if bytes > MAX_SHOWN => {
                PreviewRequest { error: Some("it is not shown, as the earlier ones fill 4 MiB".to_owned()), ..request }
            }
            Ok(output) => {
                let (url, headers, body) = sink.draft(lane, event, output);
                let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
                let headers = headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect();
                bytes += body.len();
                PreviewRequest { url: url.into(), headers, body: text(&body), ..request }
            }
        });
    }
    Ok(Preview { matches: true, reason: None, requests })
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
