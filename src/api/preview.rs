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
    resources::manifest,
    sink::preview::{self, Preview},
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
    if body.manifest.to_string().len() > MAX_MANIFEST {
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the manifest is larger than 256 KiB"));
    }
    let event = cloudevents::sample(allowed.namespace(), &body.event)?;
    let preview = move || {
        let manifest = match body.manifest {
            Value::String(yaml) => manifest::subscriptions_in(&yaml)?.swap_remove(0),
            object => object,
        };
        preview::preview(&manifest, &event.namespace, &event)
    };
    api.offload.run(preview).await.map(Json).map_err(|problem| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, problem))
}
