//! Renders the requests that a subscription would make for an event, without reading a Secret or sending anything.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    event::Event,
    render::batch,
    resources::{Identity, Problem, SecretRef, Spec},
    sandbox::{self, Unavailable},
    seal::{SecretValue, Settings, SigningSecrets},
    share::Tenant,
};

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct PreviewRequest {
    /// `<kind>/<name>`.
    pub subscription: String,
    pub channel: Option<String>,
    pub url: String,
    /// The values of a header that is sent several times are joined by commas.
    pub headers: BTreeMap<String, String>,
    /// Each header as it is sent, as a name and a value. `Host` and `Content-Length` are left out.
    pub header_lines: Vec<(String, String)>,
    /// For Slack, the message's JSON with its `blocks`.
    pub body: String,
    /// Why the request could not be made from this event.
    pub error: Option<String>,
}

/// Returns the request of each lane. `room` is how many more bytes of bodies may be shown, and is reduced by these.
pub async fn requests(
    identity: &Identity,
    spec: &Spec,
    event: &Event,
    lanes: &[&str],
    tenant: &Tenant,
    room: &mut usize,
) -> Result<Result<Vec<PreviewRequest>, Problem>, Unavailable> {
    let sink = match super::build(identity, &with_placeholders(spec.clone()), &Arc::default()) {
        Ok(sink) => sink,
        Err(problem) => return Ok(Err(problem)),
    };
    let output = match super::body_program(spec) {
        Some(program) if sink.limits().batch.is_some() => {
            sandbox::run_one(tenant, &program, &batch::pack(&[event])).await?
        }
        Some(program) => sandbox::run_one(tenant, &program, event).await?,
        None => Ok(Bytes::new()),
    };
    let request_of = |lane: &&str| {
        let channel = (!lane.is_empty()).then(|| (*lane).to_owned());
        let mut request = PreviewRequest { subscription: identity.reference(), channel, ..Default::default() };
        match output.clone() {
            Err(failure) => request.error = Some(failure.describe("it")),
            Ok(_) if *room == 0 => request.error = Some("it is not shown, as the earlier ones fill 4 MiB".to_owned()),
            Ok(output) => {
                let (url, headers, body) = sink.build_request(lane, event, output);
                let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
                let joined =
                    |name| headers.get_all(name).iter().map(|it| text(it.as_bytes())).collect::<Vec<_>>().join(", ");
                request.headers = headers.keys().map(|name| (name.to_string(), joined(name))).collect();
                request.header_lines =
                    headers.iter().map(|(name, it)| (name.to_string(), text(it.as_bytes()))).collect();
                (request.url, request.body, *room) = (url.into(), text(&body), room.saturating_sub(body.len()));
            }
        }
        request
    };
    Ok(Ok(lanes.iter().map(request_of).collect()))
}

/// Builds settings in which every Secret's value is a placeholder. The TLS settings are removed, because a placeholder
/// would not parse as a certificate.
fn with_placeholders(mut spec: Spec) -> Settings {
    let url = match &mut spec {
        Spec::Webhook(spec) => {
            spec.tls = None;
            spec.url_secret_ref.clone()
        }
        Spec::Slack(spec) => spec.webhook_url_secret_ref.clone(),
        Spec::Portal(_) => None,
    };
    let placeholder = |reference: SecretRef| {
        let SecretRef { name, key } = &reference;
        let text = if Some(&reference) == url.as_ref() {
            format!("https://secret.invalid/{name}/{key}")
        } else {
            reference.placeholder()
        };
        (reference, SecretValue::new(text.as_bytes()))
    };
    let signing = SigningSecrets::placeholder();
    Settings { secrets: spec.secret_refs().into_iter().map(placeholder).collect(), spec, signing, services: Vec::new() }
}
