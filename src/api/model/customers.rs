//! The requests and answers of the team's routes for a portal's customers.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::resources::Span;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PortalCounts {
    pub customers: i64,
    pub endpoints: i64,
    /// The endpoints whose last attempt failed, or that are suspended by outboxd or blocked.
    pub failing: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenRequest {
    /// A duration such as `1h`, which is the default. Null makes an API key, which never expires.
    #[serde(default = "an_hour")]
    #[schema(value_type = Option<String>)]
    pub expires_in: Option<Span>,
    /// It can then change nothing, and is shown no signing secret.
    #[serde(default)]
    pub read_only: bool,
    /// Who it is for, in up to 256 bytes. That is logged with each change, and is the `created_by` of new endpoints.
    pub user: Option<String>,
}

fn an_hour() -> Option<Span> {
    Some(Span::seconds(3600))
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    /// By which to revoke it.
    #[schema(value_type = String)]
    pub id: Uuid,
    /// It is shown only this once.
    pub token: String,
    /// Opens the portal's page. It is only a path unless the dispatchers have `--public-url`.
    pub url: String,
    pub expires_at: Option<Timestamp>,
    /// Says so if the customer cannot reach the portal.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TokenRow {
    #[schema(value_type = String)]
    pub id: Uuid,
    pub user: Option<String>,
    pub read_only: bool,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CustomersQuery {
    /// Only those with an endpoint that is failing, or has failed deliveries
    #[serde(default)]
    #[arg(long)]
    pub failing: bool,
    /// Only those whose id contains this text
    #[arg(long, value_name = "TEXT")]
    pub search: Option<String>,
    /// Start after this id, which is the `next_after` of the page before
    #[arg(long, value_name = "ID")]
    pub after: Option<String>,
    /// 50 by default, and at most 500
    #[arg(long)]
    pub limit: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CustomerPage {
    /// By id.
    pub rows: Vec<CustomerRow>,
    /// Null at the end.
    pub next_after: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CustomerRow {
    pub id: String,
    pub created_at: Timestamp,
    pub endpoints: Vec<EndpointHealth>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CustomerDetail {
    #[serde(flatten)]
    pub row: CustomerRow,
    /// The newest 500 that have not expired.
    pub tokens: Vec<TokenRow>,
}

/// An endpoint as the team sees it. The rest of its URL, its secret and its headers are for its customer alone.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct EndpointHealth {
    pub id: String,
    /// Null if no sealing key opens the endpoint's settings.
    pub host: Option<String>,
    pub description: String,
    pub events: Vec<String>,
    /// As a subscription's `status.delivery.state`, or `Paused` if its customer has paused it.
    pub state: String,
    /// Why it is in that state.
    pub cause: String,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub last_delivery_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub created_by: Option<String>,
}

/// A hook of another system.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportedEndpoint {
    pub url: String,
    /// Each is a type, `prefix.*` or `*`.
    pub events: Vec<String>,
    #[serde(default)]
    pub collections: Vec<String>,
    /// Only events from exactly this source.
    pub source: Option<String>,
    /// Without one, a new endpoint gets a new secret, and an existing one keeps what it has.
    pub secret: Option<String>,
    /// Makes a new endpoint without a `secret` unsigned.
    #[serde(default)]
    pub unsigned: bool,
    #[serde(default)]
    pub paused: bool,
    pub description: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub created_by: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ImportOutcome {
    Added,
    Updated,
    Unchanged,
    /// Its customer has edited it since it was imported, so it was left as it is.
    Kept,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EndpointImported {
    pub outcome: ImportOutcome,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}
