//! Lists the event types of a namespace, both those that are declared and those that have been seen.

use axum::{Json, extract::State};

use super::{
    Shared,
    auth::access::{Allowed, ListEvents},
    model::{EventTypeRow, EventTypes},
    problem::Result,
};
use crate::{
    resources::EventTypeSpec,
    store::event_types::{KnownType, MOST_LISTED, UnreadyType},
};

/// List event types
///
/// Those that an EventType declares, and those that were seen while events are retained; up to 1,000. Needs `list events`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/event-types", responses((status = 200, description = "By type", body = EventTypes)))]
pub async fn event_types(State(api): Shared, allowed: Allowed<ListEvents>) -> Result<Json<EventTypes>> {
    let mut connection = allowed.database(&api).connect().await?;
    let mut rows: Vec<EventTypeRow> = connection.known_types(allowed.namespace()).await?.into_iter().map(row).collect();
    for UnreadyType { name, type_, problem, .. } in connection.unready_types(Some(allowed.namespace())).await? {
        let index = match rows.binary_search_by(|row| row.type_.cmp(&type_)) {
            Ok(index) => index,
            Err(_) if rows.len() >= MOST_LISTED as usize => continue,
            Err(index) => {
                rows.insert(index, EventTypeRow { type_, ..EventTypeRow::default() });
                index
            }
        };
        // A second EventType for the same type does not make the one in force unready.
        if *rows[index].name.get_or_insert_with(|| name.clone()) == name {
            rows[index].not_ready = Some(problem);
        }
    }
    Ok(Json(EventTypes { rows }))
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
