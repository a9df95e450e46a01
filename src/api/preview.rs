//! Handles `POST …/preview`, which shows what manifests would do with an event, without sending anything.

use axum::{Json, extract::State, http::StatusCode};
use serde_json::{Value, value::RawValue};

use super::{
    Api, Shared,
    auth::access::{Allowed, ListDeliveries, ListEvents},
    extract::Input,
    lookup::find_events,
    model::{EventReference, PreviewBody},
    problem::{Problem, Result},
};
use crate::{
    check::preview::{Manifests, Preview, PreviewError, Surroundings},
    event::Event,
    ingest::cloudevents,
    resources::manifest,
    schema::registry::Stage,
};

/// This limit is above the largest spec that the Kubernetes API server accepts in practice, and low enough that a
/// manifest compiles quickly.
const MAX_MANIFEST: usize = 256 << 10;
const MAX_RESOURCES: usize = 50;

impl From<PreviewError> for Problem {
    fn from(error: PreviewError) -> Self {
        match error {
            PreviewError::Invalid(why) => Self::new(StatusCode::UNPROCESSABLE_ENTITY, why),
            PreviewError::Unavailable(why) => why.into(),
        }
    }
}

/// Preview manifests
///
/// Whether each subscription would be sent an event, and the requests that it would make. Placeholders stand in for
/// Secrets. A manifest that the API server or the operator would refuse is a 422. Needs `list deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/preview", request_body = PreviewBody, responses((status = 200, description = "What would happen", body = Preview)))]
pub async fn preview(
    State(api): Shared,
    allowed: Allowed<ListDeliveries>,
    Input(PreviewBody { manifest, event, stored_event }): Input<PreviewBody>,
) -> Result<Json<Preview>> {
    if manifest.get().len() > MAX_MANIFEST {
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the manifest is larger than 256 KiB"));
    }
    // Only a few previews may wait with their bodies in memory.
    let _permit = api.shares.readers.try_take(&allowed.tenant, 1);
    let _permit = _permit.ok_or(Problem::unavailable("too many previews and searches are under way; try again"))?;
    let namespace = allowed.namespace().to_owned();
    let read = move || {
        let sample = event.map(|event| cloudevents::sample(&namespace, &event)).transpose()?;
        Ok::<_, Problem>((read_manifests(&manifest, &namespace)?, sample))
    };
    let (manifests, sample) = api.shares.compute(&allowed.tenant, read).await?;
    let (event, stage) = match (sample, stored_event) {
        (Some(sample), None) => (sample, Stage::Publishing),
        (None, Some(reference)) => (read_stored(&api, &allowed, &reference).await?, Stage::Delivery),
        _ => return Err(Problem::bad_request(r#"give either "event" or "stored_event""#)),
    };
    // Another namespace's EventType is not the caller's to try out with data of its own choosing.
    let may_check = stage == Stage::Delivery || event.namespace == allowed.namespace();
    let objection = if may_check { api.schemas.preview(&event, stage).await? } else { None };
    let is_shared = allowed.database(&api).connect().await?.consents(allowed.namespace()).await?.cover(&event);
    let surroundings = Surroundings { objection, shared_with: is_shared.then(|| allowed.namespace().to_owned()) };
    Ok(Json(manifests.preview(|_| &event, &surroundings, &allowed.tenant).await?))
}

fn read_manifests(json: &RawValue, namespace: &str) -> std::result::Result<Manifests, PreviewError> {
    let documents = match serde_json::from_str(json.get()) {
        Ok(Value::String(yaml)) => manifest::documents_in(&yaml).map_err(PreviewError::Invalid)?,
        Ok(object) => vec![object],
        Err(error) => return Err(PreviewError::Invalid(format!("the manifest cannot be read: {error}"))),
    };
    if documents.len() > MAX_RESOURCES {
        return Err(PreviewError::Invalid(format!("preview at most {MAX_RESOURCES} resources at a time")));
    }
    Manifests::read(documents, namespace)
}

async fn read_stored(api: &Api, allowed: &Allowed<ListDeliveries>, reference: &EventReference) -> Result<Event> {
    allowed.authorise::<ListEvents>(api).await?;
    let mut connection = allowed.database(api).connect().await?;
    let numbers = find_events(&mut connection, allowed.namespace(), reference).await?;
    if numbers.len() > 1 {
        return Err(Problem::bad_request(
            "several events have this id; give the source too, or for a batch the id of one event",
        ));
    }
    connection.events(&numbers).await?.pop().ok_or(Problem::not_found("the event has just been removed"))
}
