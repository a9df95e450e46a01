//! Handles the requests that add, read, change and remove a customer's endpoints, which this API calls webhooks.

use axum::{Json, http::StatusCode};
use jiff::Timestamp;

use super::{
    model::{NewWebhook, Webhook, WebhookChanges, WebhookState, Webhooks},
    session::{EndpointPath, Input, Reader, Writer},
};
use crate::{
    api::{
        endpoints::Endpoint,
        extract::Segments,
        problem::{Problem, Result},
    },
    health,
    ingest::cloudevents::random_uuid,
    portal::{
        draft::{Changes, Draft, new_secret, read_events},
        messages::for_customer,
    },
    resources::State,
    store::stats::SubscriptionStats,
};

fn state_of(stats: &SubscriptionStats, now: Timestamp) -> (WebhookState, Option<String>) {
    let diagnosis = health::diagnose(stats, now);
    let why = || Some(for_customer(&diagnosis.cause));
    match diagnosis.state {
        _ if stats.is_paused => (WebhookState::Paused, None),
        _ if let Some(why) = &stats.suspension => (WebhookState::Suspended, Some(for_customer(why))),
        State::Suspended => (
            WebhookState::Blocked,
            Some("the sender has paused all webhooks; events are kept, and sent later".to_owned()),
        ),
        State::Blocked | State::Unknown => (WebhookState::Blocked, why()),
        State::CircuitOpen => (WebhookState::CircuitOpen, why()),
        State::Failing => (WebhookState::Failing, why()),
        State::Retrying => (WebhookState::Retrying, why()),
        State::Healthy => (WebhookState::Healthy, None),
        State::Idle => (WebhookState::Idle, None),
    }
}

pub fn secret_of(draft: &Draft) -> Option<String> {
    draft.settings.signing.current.as_ref().map(|secret| String::from_utf8_lossy(secret.expose()).into_owned())
}

fn webhook(Endpoint { row, draft, stats }: Endpoint, shows_secret: bool) -> Webhook {
    let (state, message) = match draft {
        Some(_) => state_of(&stats, Timestamp::now()),
        None => (WebhookState::Blocked, Some("its settings cannot be read just now".to_owned())),
    };
    let (draft, filter) = (draft.unwrap_or_default(), row.timeline.current().cloned().unwrap_or_default());
    Webhook {
        id: row.public_id,
        secret: secret_of(&draft).filter(|_| shows_secret),
        url: draft.settings.url,
        events: filter.events,
        collections: filter.collections,
        source: filter.source,
        active: !stats.is_paused && stats.suspension.is_none(),
        description: draft.settings.description,
        header_names: draft.settings.headers.into_iter().map(|(name, _)| name).collect(),
        state,
        message,
        delivered: stats.delivered,
        pending: stats.pending,
        failed: stats.failed,
        last_delivery_at: stats.last_delivery_at,
        created_at: row.created_at,
        created_by: draft.settings.created_by,
    }
}

pub async fn add(writer: &Writer, changes: Changes) -> Result<Endpoint> {
    let (mut draft, id) = (Draft::default(), random_uuid().to_string());
    writer.apply(&mut draft, changes)?;
    draft.settings.created_by.clone_from(&writer.token.user_name);
    if let Some(unknown) = writer.unknown_type(&draft.filter.events, &[]).await? {
        return Err(Problem::bad_request(unknown));
    }
    writer.add(&id, &draft).await?;
    writer.log(&id, "added an endpoint");
    // It has no counts yet, so they need not be read.
    let row = writer.row(&id).await?;
    let stats = SubscriptionStats {
        is_paused: row.is_paused,
        suspend: writer.portal.spec.suspend,
        ..SubscriptionStats::default()
    };
    Ok(Endpoint { row, draft: Some(draft), stats })
}

async fn change(writer: &Writer, id: &str, changes: Changes, what: &str) -> Result<Endpoint> {
    let row = writer.row(id).await?;
    if let Some(events) = changes.events.clone() {
        let before = row.timeline.current().map_or(&[][..], |filter| &filter.events);
        let events = read_events(changes.names.events, events).map_err(Problem::bad_request)?;
        if let Some(unknown) = writer.unknown_type(&events, before).await? {
            return Err(Problem::bad_request(unknown));
        }
    }
    let edit = |draft: &mut Draft| {
        draft.settings.is_as_imported = false;
        writer.apply(draft, changes.clone())
    };
    writer.edit(id, edit).await?;
    if changes.active == Some(true) {
        writer.database.connect().await?.resume_one(row.id).await?;
    }
    writer.log(id, what);
    writer.get(id).await
}

/// Add a webhook
///
/// It gets the events that happen from now on. More webhooks than `limits.max_endpoints` are a 409.
#[utoipa::path(post, path = "/v1/webhooks", request_body = NewWebhook, responses((status = 201, description = "With its id and its secret", body = Webhook)))]
pub async fn create_webhook(writer: Writer, Input(new): Input<NewWebhook>) -> Result<(StatusCode, Json<Webhook>)> {
    let secret = new.secret.clone().filter(|secret| !secret.is_empty()).unwrap_or_else(new_secret);
    Ok((StatusCode::CREATED, Json(webhook(add(&writer, Changes { secret: Some(secret), ..new.into() }).await?, true))))
}

/// List webhooks
#[utoipa::path(get, path = "/v1/webhooks", responses((status = 200, description = "Without their secrets", body = Webhooks)))]
pub async fn list_webhooks(reader: Reader) -> Result<Json<Webhooks>> {
    Ok(Json(Webhooks { webhooks: reader.list().await?.into_iter().map(|endpoint| webhook(endpoint, false)).collect() }))
}

/// Get a webhook
#[utoipa::path(get, path = "/v1/webhooks/{id}", responses((status = 200, description = "With its secret, unless the token is read-only", body = Webhook)))]
pub async fn get_webhook(
    reader: Reader,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
) -> Result<Json<Webhook>> {
    Ok(Json(webhook(reader.get(&id).await?, !reader.token.read_only)))
}

/// Change a webhook
///
/// Pending deliveries go to the new URL, with the new secret and headers. A change of `events` applies to later events.
#[utoipa::path(patch, path = "/v1/webhooks/{id}", request_body = WebhookChanges, responses((status = 200, description = "As it is now", body = Webhook)))]
pub async fn update_webhook(
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
    Input(changes): Input<WebhookChanges>,
) -> Result<Json<Webhook>> {
    Ok(Json(webhook(change(&writer, &id, changes.into(), "changed an endpoint").await?, true)))
}

/// Delete a webhook
///
/// Its deliveries go with it, also those that are pending.
#[utoipa::path(delete, path = "/v1/webhooks/{id}", responses((status = 204, description = "Deleted")))]
pub async fn delete_webhook(
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
) -> Result<StatusCode> {
    let row = writer.row(&id).await?;
    writer.database.connect().await?.remove_endpoints(writer.customer.portal, &[row.id]).await?;
    writer.log(&id, "deleted an endpoint");
    Ok(StatusCode::NO_CONTENT)
}

/// Replace the secret
///
/// The old one goes on signing beside the new one for `signing.rotation_grace`.
#[utoipa::path(post, path = "/v1/webhooks/{id}/rotate-secret", responses((status = 200, description = "With its new secret", body = Webhook)))]
pub async fn rotate_secret(
    writer: Writer,
    Segments(EndpointPath { id }): Segments<EndpointPath>,
) -> Result<Json<Webhook>> {
    let changes = Changes { secret: Some(new_secret()), ..Changes::default() };
    Ok(Json(webhook(change(&writer, &id, changes, "rotated an endpoint's secret").await?, true)))
}

/// Resume a webhook
///
/// Ends a pause or a suspension, and tries the pending deliveries now.
#[utoipa::path(post, path = "/v1/webhooks/{id}/resume", responses((status = 200, description = "As it is now", body = Webhook)))]
pub async fn resume(writer: Writer, Segments(EndpointPath { id }): Segments<EndpointPath>) -> Result<Json<Webhook>> {
    let changes = Changes { active: Some(true), ..Changes::default() };
    Ok(Json(webhook(change(&writer, &id, changes, "resumed an endpoint").await?, false)))
}
