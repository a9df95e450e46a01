//! Handles `POST …/preview`, which shows what a manifest would do with an event, without sending anything.

use axum::{Json, extract::State, http::StatusCode};
use serde_json::Value;

use super::{
    Shared,
    auth::access::{Allowed, ListDeliveries},
    extract::Input,
    model::PreviewBody,
    problem::{Problem, Result},
};
use crate::{
    ingest::cloudevents,
    resources::{Reason, manifest},
    sink::preview::{self, Preview, PreviewError},
};

/// This limit is above the largest spec that the Kubernetes API server accepts in practice, and low enough that a
/// manifest compiles quickly.
const MAX_MANIFEST: usize = 256 << 10;

/// Preview a manifest
///
/// Whether it matches an event, and the requests that it would make. Placeholders stand in for Secrets. A manifest that
/// would not become Ready is a 422. Needs `list deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/preview", request_body = PreviewBody, responses((status = 200, description = "What would happen", body = Preview)))]
pub async fn preview(
    State(api): Shared,
    allowed: Allowed<ListDeliveries>,
    Input(body): Input<PreviewBody>,
) -> Result<Json<Preview>> {
    if body.manifest.get().len() > MAX_MANIFEST {
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the manifest is larger than 256 KiB"));
    }
    let (namespace, invalid) =
        (allowed.namespace().to_owned(), |why| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why));
    let read = move || {
        let event = cloudevents::sample(&namespace, &body.event)?;
        let manifest = match serde_json::from_str(body.manifest.get()) {
            Ok(Value::String(yaml)) => manifest::subscriptions_in(&yaml).map(|mut all| all.swap_remove(0)),
            other => {
                other.map_err(|error| Reason::InvalidSpec.because(format!("the manifest cannot be read: {error}")))
            }
        };
        Ok::<_, Problem>((manifest.and_then(|manifest| preview::read(&manifest, &namespace)).map_err(invalid)?, event))
    };
    let (subscription, event) = api.shares.compute(&allowed.tenant, read).await?;
    match preview::preview(subscription, &event, &allowed.tenant).await {
        Ok(preview) => Ok(Json(preview)),
        Err(PreviewError::Invalid(problem)) => Err(invalid(problem)),
        Err(PreviewError::Unavailable(why)) => Err(why.into()),
    }
}
