//! How every subscription is doing.

use std::collections::HashMap;

use axum::{Json, extract::State};
use jiff::Timestamp;

use super::{
    Shared,
    access::{Allowed, ListDeliveries},
    model::{Overview, SubscriptionRow},
    problem::Result,
};
use crate::store::leases::LEASE;

/// List subscriptions
///
/// With their states and counts, and with the held backlogs of deleted ones. Needs `list deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/subscriptions", responses((status = 200, description = "By name", body = Overview)))]
pub async fn overview(State(api): Shared, allowed: Allowed<ListDeliveries>) -> Result<Json<Overview>> {
    let (mut connection, scope, now) = (api.database.connect().await?, allowed.scope.as_deref(), Timestamp::now());
    let members = connection.scope(scope, None).await?;
    let standings = connection.standings(&members.iter().map(|member| member.id).collect::<Vec<_>>()).await?;
    let mut standings: HashMap<_, _> = standings.into_iter().map(|standing| (standing.id, standing)).collect();
    let rows = members.into_iter().filter_map(|member| {
        let standing = standings.remove(&member.id).filter(|it| !it.is_deleted || it.pending + it.failed > 0)?;
        let (state, message) = match standing.diagnose(now) {
            _ if standing.is_held => (
                "Held".to_owned(),
                "the resource is deleted; create it again to send its backlog, or purge it".to_owned(),
            ),
            (state, message) => (format!("{state:?}"), message),
        };
        Some(SubscriptionRow {
            subscription: member.identity.reference(),
            namespace: member.identity.namespace,
            state,
            message,
            delivered: standing.delivered,
            pending: standing.pending,
            failed: standing.failed,
            oldest_pending_at: standing.oldest.map(|time| time.to_jiff()),
            last_delivery_at: standing.last_delivery_at.map(|time| time.to_jiff()),
        })
    });
    let dispatchers = connection.silences().await?.into_iter().filter(|silence| *silence < LEASE).count();
    Ok(Json(Overview { rows: rows.collect(), dispatchers, unrouted: connection.unrouted(scope).await?.events }))
}
