//! Loads a hook of another system as a customer's endpoint.

use axum::{Json, extract::State};
use serde::Deserialize;

use super::path::{CustomerPath, open_portal};
use crate::{
    api::{
        Shared,
        auth::access::{Allowed, CreateCustomers},
        endpoints::Endpoints,
        extract::{Input, Segments},
        model::{EndpointImported, ImportOutcome, ImportedEndpoint},
        problem::{Problem, Result},
    },
    portal::draft::{Changes, Draft, new_secret},
    text,
};

#[derive(Deserialize)]
pub struct EndpointPath {
    endpoint: String,
}

/// Import an endpoint
///
/// Adds it with the id in the path, and adds the customer if need be. Repeating the call updates it, unless its customer has edited
/// it since. Needs `create customers`.
#[utoipa::path(put, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}/endpoints/{endpoint}", request_body = ImportedEndpoint, responses((status = 200, description = "What was done", body = EndpointImported)))]
pub async fn import_endpoint(
    State(api): Shared,
    allowed: Allowed<CreateCustomers>,
    Segments(path): Segments<CustomerPath>,
    Segments(EndpointPath { endpoint: id }): Segments<EndpointPath>,
    Input(hook): Input<ImportedEndpoint>,
) -> Result<Json<EndpointImported>> {
    if id.len() > 128
        || id.starts_with('.')
        || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:@".contains(&byte))
    {
        return Err(Problem::bad_request(
            "an endpoint's id is up to 128 letters, digits and -_.:@, and does not start with a dot",
        ));
    }
    let mut connection = allowed.database(&api).connect().await?;
    let (resource, customer) = path.read(&mut connection, allowed.namespace()).await?;
    let (portal, keyring) = (open_portal(&api, &mut connection, &resource).await?, api.keys.borrow().clone());
    let (database, tenant) = (allowed.database(&api).in_epoch(connection.epoch()), allowed.tenant.clone());
    drop(connection);
    let endpoints = Endpoints { portal, customer, database, tenant, keyring, network: api.customer_network.clone() };

    let ImportedEndpoint {
        url,
        events,
        collections,
        source,
        secret,
        unsigned,
        paused,
        description,
        headers,
        created_by,
    } = hook;
    let changes = Changes {
        url: Some(url),
        events: Some(events),
        collections: Some(collections),
        source,
        secret,
        active: Some(!paused),
        description,
        headers: Some(headers),
        ..Changes::default()
    };
    let mut draft = Draft::default();
    let secret = changes.secret.clone().or_else(|| (!unsigned).then(new_secret));
    endpoints.apply(&mut draft, Changes { secret, ..changes.clone() })?;
    draft.settings.created_by = created_by.map(|name| text::line(&name, 256));
    draft.settings.is_as_imported = true;
    let warnings = endpoints.unknown_type(&draft.filter.events, &[]).await?.into_iter().collect();

    endpoints.database.connect().await?.add_customer(&endpoints.customer).await?;
    let outcome = if endpoints.add(&id, &draft).await? {
        ImportOutcome::Added
    } else {
        update(&endpoints, &id, &changes).await?
    };
    if matches!(outcome, ImportOutcome::Added | ImportOutcome::Updated) {
        tracing::info!(user = allowed.user_name, subscription = %resource.identity, endpoint = id, "imported an endpoint");
    }
    Ok(Json(EndpointImported { outcome, warnings }))
}

async fn update(endpoints: &Endpoints, id: &str, changes: &Changes) -> Result<ImportOutcome> {
    if endpoints.get(id).await?.draft.is_some_and(|draft| !draft.settings.is_as_imported) {
        return Ok(ImportOutcome::Kept);
    }
    let edit = |draft: &mut Draft| {
        if draft.settings.is_as_imported { endpoints.apply(draft, changes.clone()) } else { Ok(()) }
    };
    Ok(if endpoints.edit(id, edit).await? { ImportOutcome::Updated } else { ImportOutcome::Unchanged })
}
