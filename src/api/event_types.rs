//! Lists the event types of a namespace, both those that are declared and those that have been seen.

use axum::{Json, extract::State};

use super::{
    Shared,
    auth::access::{Allowed, ListEvents},
    model::{EventTypeRow, EventTypes},
    problem::Result,
};
use crate::{resources::EventTypeSpec, store::event_types::KnownType};

/// List event types
///
/// Those that an EventType declares, and those that were seen while events are retained; up to 1,000. Needs `list events`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/event-types", responses((status = 200, description = "By type", body = EventTypes)))]
pub async fn event_types(State(api): Shared, allowed: Allowed<ListEvents>) -> Result<Json<EventTypes>> {
    let known = allowed.database(&api).connect().await?.known_types(allowed.namespace()).await?;
    Ok(Json(EventTypes { rows: known.into_iter().map(row).collect() }))
}

/// Builds the row of one type. The fields that come from an EventType stay empty if the type has no readable spec.
fn row(KnownType { type_, seen_at, name, spec, last_mismatch }: KnownType) -> EventTypeRow {
    let seen = EventTypeRow { type_, last_seen_at: seen_at, ..EventTypeRow::default() };
    let Some(spec) = spec.and_then(|spec| serde_json::from_str(&spec).ok()) else { return seen };
    let EventTypeSpec { version, description, schema, example, on_invalid, .. } = spec;
    let (last_mismatch, last_mismatch_at) = last_mismatch.0.map(|it| (it.message, it.time.0)).unzip();
    let on_invalid = Some(on_invalid);
    EventTypeRow { name, version, description, schema, example, on_invalid, last_mismatch, last_mismatch_at, ..seen }
}
