//! The team's routes for the customers of a portal. This file lists and removes them.

pub mod import;
mod path;
pub mod tokens;

use std::collections::HashMap;

use axum::{Json, extract::State, http::StatusCode};
use jiff::Timestamp;

use self::path::{CustomerPath, find_portal, open_portal};
use super::{
    Api, Shared,
    auth::access::{Allowed, DeleteCustomers, GetCustomers, ListCustomers},
    detach::run_detached,
    endpoints::{self, Endpoint},
    extract::{Params, Segments, page_size},
    lookup::SubscriptionPath,
    model::{CustomerDetail, CustomerPage, CustomerRow, CustomersQuery, EndpointHealth, TokenRow},
    problem::Result,
};
use crate::{health, store::Connection};

/// A page has fewer customers if they could otherwise have more endpoints than this.
const MAX_ENDPOINTS_PER_PAGE: i64 = 10_000;
/// The highest `maxEndpoints` that the CRD allows.
const HIGHEST_MAX_ENDPOINTS: i32 = 1000;
const MAX_TOKENS_LISTED: i64 = 500;

fn health_of(Endpoint { row, draft, stats }: Endpoint, now: Timestamp) -> EndpointHealth {
    let (diagnosis, settings) = (health::diagnose(&stats, now), draft.map(|draft| draft.settings).unwrap_or_default());
    EndpointHealth {
        host: settings.url.parse::<url::Url>().ok().and_then(|url| url.host_str().map(str::to_owned)),
        description: settings.description,
        created_by: settings.created_by,
        events: row.timeline.current().map(|filter| filter.events.clone()).unwrap_or_default(),
        state: if row.is_paused { "Paused".to_owned() } else { format!("{:?}", diagnosis.state) },
        cause: diagnosis.cause,
        delivered: stats.delivered,
        pending: stats.pending,
        failed: stats.failed,
        last_delivery_at: stats.last_delivery_at,
        created_at: row.created_at,
        id: row.public_id,
    }
}

async fn with_endpoints(
    api: &Api,
    connection: &mut Connection,
    portal: i64,
    customers: Vec<(String, Timestamp)>,
) -> Result<Vec<CustomerRow>> {
    let rows = connection.endpoints(portal, &customers.iter().map(|(id, _)| &**id).collect::<Vec<_>>()).await?;
    let (keyring, mut by_customer) = (api.keys.borrow().clone(), HashMap::<String, Vec<EndpointHealth>>::new());
    for endpoint in endpoints::describe(connection, rows, &keyring).await? {
        by_customer.entry(endpoint.row.customer.id.clone()).or_default().push(health_of(endpoint, Timestamp::now()));
    }
    let row = |(id, created_at)| CustomerRow { endpoints: by_customer.remove(&id).unwrap_or_default(), id, created_at };
    Ok(customers.into_iter().map(row).collect())
}

/// List customers
///
/// With the health of their endpoints. Needs `list customers`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers", params(CustomersQuery), responses((status = 200, description = "A page", body = CustomerPage)))]
pub async fn list_customers(
    State(api): Shared,
    allowed: Allowed<ListCustomers>,
    Segments(path): Segments<SubscriptionPath>,
    Params(query): Params<CustomersQuery>,
) -> Result<Json<CustomerPage>> {
    let mut connection = allowed.database(&api).connect().await?;
    let portal = find_portal(&mut connection, allowed.namespace(), &path).await?;
    // A portal that is deleted, or cannot be unsealed, still has customers to list. Its pages assume the worst case.
    let opened = open_portal(&api, &mut connection, &portal).await;
    let max_endpoints =
        opened.map_or(HIGHEST_MAX_ENDPOINTS, |it| it.spec.max_endpoints).clamp(1, HIGHEST_MAX_ENDPOINTS);
    let limit = page_size(query.limit).min(MAX_ENDPOINTS_PER_PAGE / i64::from(max_endpoints));
    let (after, part) = (query.after.unwrap_or_default(), query.search.unwrap_or_default());
    let mut customers = connection.customers(portal.id, &after, &part, query.failing, limit + 1).await?;
    let has_more = !customers.split_off(customers.len().min(limit as usize)).is_empty();
    let next_after = customers.last().filter(|_| has_more).map(|(id, _)| id.clone());
    Ok(Json(CustomerPage { rows: with_endpoints(&api, &mut connection, portal.id, customers).await?, next_after }))
}

/// Get a customer
///
/// With the health of its endpoints, and its tokens' ids. Needs `get customers`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}", responses((status = 200, description = "The customer", body = CustomerDetail)))]
pub async fn get_customer(
    State(api): Shared,
    allowed: Allowed<GetCustomers>,
    Segments(path): Segments<CustomerPath>,
) -> Result<Json<CustomerDetail>> {
    let mut connection = allowed.database(&api).connect().await?;
    let (_, customer, created_at) = path.find(&mut connection, allowed.namespace()).await?;
    let tokens = connection.tokens(&customer, MAX_TOKENS_LISTED).await?.into_iter().map(|token| TokenRow {
        id: token.id,
        user: token.user_name,
        read_only: token.read_only,
        created_at: token.created_at,
        expires_at: token.expires_at,
    });
    let row = with_endpoints(&api, &mut connection, customer.portal, vec![(customer.id.clone(), created_at)])
        .await?
        .swap_remove(0);
    Ok(Json(CustomerDetail { row, tokens: tokens.collect() }))
}

/// Remove a customer
///
/// With its tokens, its endpoints and their deliveries, for good. Its events stay until they are erased. Needs `delete customers`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}", responses((status = 204, description = "Removed")))]
pub async fn delete_customer(
    State(api): Shared,
    allowed: Allowed<DeleteCustomers>,
    Segments(path): Segments<CustomerPath>,
) -> Result<StatusCode> {
    let mut connection = allowed.database(&api).connect().await?;
    let (portal, customer, _) = path.find(&mut connection, allowed.namespace()).await?;
    run_detached(async move {
        connection.remove_customer(&customer).await?;
        api.audit(&allowed.user_name, &portal, "CustomerRemoved", "removed a customer with its endpoints");
        Ok(StatusCode::NO_CONTENT)
    })
    .await
}
