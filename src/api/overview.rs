//! Reports the state and the delivery counts of subscriptions, as a list or one at a time.

use std::collections::HashMap;

use axum::{Json, extract::State};
use jiff::Timestamp;

use super::{
    Api, Shared,
    auth::access::{Allowed, ListDeliveries},
    extract::Segments,
    lookup::SubscriptionPath,
    model::{Declared, Degraded, Overview, PortalCounts, SourceRow, SubscriptionDetail, SubscriptionRow},
    problem::{Problem, Result},
};
use crate::{
    health,
    resources::{Identity, manifest},
    store::{leases::LEASE, sources::SourceStats, stats::SubscriptionStats},
    text::yaml::to_yaml,
};

const HELD: &str = "the resource is deleted, and its backlog is held";

fn row(api: &Api, identity: Identity, stats: &SubscriptionStats, now: Timestamp) -> SubscriptionRow {
    let diagnosis = health::diagnose(stats, now);
    let (state, message, cause) = match stats.is_held {
        true => ("Held".to_owned(), format!("{HELD}; create it again to send that, or purge it"), HELD.to_owned()),
        false => (format!("{:?}", diagnosis.state), diagnosis.to_string(), diagnosis.cause.clone()),
    };
    let degraded = diagnosis.degradations.first().map(|worst| Degraded {
        reason: format!("{:?}", worst.reason),
        cause: worst.cause.clone(),
        message: diagnosis.degraded_message(),
    });
    let not_ready = api.not_ready.why(&identity).filter(|_| !stats.is_deleted);
    SubscriptionRow {
        needs_attention: health::needs_attention(&state, degraded.is_some(), not_ready.is_none()),
        not_ready,
        degraded,
        not_sending: diagnosis.why_not_sending(stats),
        deleted: stats.is_deleted,
        subscription: identity.reference(),
        namespace: identity.namespace,
        state,
        cause,
        message,
        delivered: stats.delivered,
        pending: stats.pending,
        failed: stats.failed,
        oldest_pending_at: stats.oldest,
        portal: stats.totals.0.map(|it| PortalCounts {
            customers: it.customers,
            endpoints: it.endpoints,
            failing: it.failing,
        }),
        last_delivery_at: stats.last_delivery_at,
    }
}

fn source_row(stats: SourceStats, public_url: Option<&str>, now: Timestamp) -> SourceRow {
    let (state, message) = health::diagnose_source(&stats, public_url.is_some(), now);
    SourceRow {
        path: stats.name.path(),
        url: stats.name.url(public_url),
        namespace: stats.name.namespace,
        name: stats.name.name,
        provider: stats.provider,
        state: format!("{state:?}"),
        message,
        needs_attention: !state.is_accepting(),
        accepted: stats.accepted,
        refused: stats.refused,
        last_accepted_at: stats.last_accepted_at,
    }
}

/// List subscriptions
///
/// With their states and counts, the held backlogs of deleted ones, and the WebhookSources. Needs `list deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/subscriptions", responses((status = 200, description = "By name", body = Overview)))]
pub async fn overview(State(api): Shared, allowed: Allowed<ListDeliveries>) -> Result<Json<Overview>> {
    let (mut connection, scope, now) =
        (allowed.database(&api).connect().await?, allowed.scope.as_deref(), Timestamp::now());
    let subscriptions = connection.scope(scope, None).await?;
    let subscription_stats = connection
        .subscription_stats(&subscriptions.iter().map(|subscription| subscription.id).collect::<Vec<_>>())
        .await?;
    let mut subscription_stats: HashMap<_, _> = subscription_stats.into_iter().map(|stats| (stats.id, stats)).collect();
    // A deleted subscription is listed only while it still has pending or failed deliveries.
    let rows = subscriptions.into_iter().filter_map(|subscription| {
        let stats =
            subscription_stats.remove(&subscription.id).filter(|it| !it.is_deleted || it.pending + it.failed > 0)?;
        Some(row(&api, subscription.identity, &stats, now))
    });
    let dispatchers = connection.heartbeat_ages().await?.into_iter().filter(|age| *age < LEASE).count();
    let (sources, public_url) = (connection.source_stats(scope).await?, connection.public_url().await?);
    let sources = sources.into_iter().map(|stats| source_row(stats, public_url.as_deref(), now)).collect();
    Ok(Json(Overview {
        rows: rows.collect(),
        sources,
        dispatchers,
        unrouted: connection.unrouted(scope).await?.events,
    }))
}

/// Get a subscription
///
/// Needs `list deliveries`. What the resource declares is there only if the caller may also `get` it.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/{kind}/{name}", responses((status = 200, description = "The subscription", body = SubscriptionDetail)))]
pub async fn get_subscription(
    State(api): Shared,
    allowed: Allowed<ListDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
) -> Result<Json<SubscriptionDetail>> {
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let stats = connection.subscription_stats(&[subscription.id]).await?.pop();
    let stats = stats.ok_or_else(|| Problem::not_found("the operator has not stored this subscription yet"))?;
    drop(connection);

    let (identity, user) = (subscription.identity, allowed.user(&api).await?);
    let may_get = api.reviews.allows(&user, "get", identity.kind.plural(), Some(&identity.namespace)).await?;
    Ok(Json(SubscriptionDetail {
        declared: if may_get { read_declared(&api, &identity).await } else { None },
        suspended_by_spec: stats.suspend,
        last_filter_error: stats.last_filter_error.0.as_ref().map(|failure| failure.message.clone()),
        row: row(&api, identity, &stats, Timestamp::now()),
    }))
}

/// Reads what the resource declares from the Kubernetes API. Any error gives `None` rather than failing the request,
/// because the delivery state is worth showing even while the Kubernetes API is unavailable.
async fn read_declared(api: &Api, identity: &Identity) -> Option<Declared> {
    let (spec, status) = api.host.resource(identity).await?;
    let manifest = manifest::without_credentials(identity, &identity.kind.decode(&spec).ok()?);

    Some(Declared {
        yaml: to_yaml(&manifest),
        spec: manifest["spec"].clone(),
        endpoint: status.endpoint,
        channels: status.channels,
        hint: status.hint,
    })
}
