//! Makes and revokes customers' tokens.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;

use super::path::{CustomerPath, open_portal};
use crate::{
    api::{
        Shared,
        auth::access::{Allowed, CreateCustomers, DeleteCustomers},
        extract::{Input, Segments},
        model::{NewToken, TokenRequest},
        problem::{Problem, Result},
    },
    portal::token,
};

const MAX_USER_BYTES: usize = 256;

#[derive(Deserialize)]
pub struct TokenPath {
    token: String,
}

/// Make a token
///
/// For the portal's page and the customers' API. The customer comes into being by this call. Needs `create customers`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}/tokens", request_body = Option<TokenRequest>, responses((status = 201, description = "The token", body = NewToken)))]
pub async fn create_token(
    State(api): Shared,
    allowed: Allowed<CreateCustomers>,
    Segments(path): Segments<CustomerPath>,
    Input(TokenRequest { expires_in, read_only, user }): Input<TokenRequest>,
) -> Result<(StatusCode, Json<NewToken>)> {
    let (lifetime, user) = (expires_in.map(|span| span.0), user.filter(|user| !user.is_empty()));
    if lifetime.is_some_and(|lifetime| lifetime.is_zero()) {
        return Err(Problem::bad_request("expires_in must be longer than zero; null makes a token that never expires"));
    } else if user.as_ref().is_some_and(|user| user.len() > MAX_USER_BYTES || user.contains(char::is_control)) {
        return Err(Problem::bad_request("user may have 256 bytes, and no control character"));
    }
    let mut connection = allowed.database(&api).connect().await?;
    let (portal, customer) = path.read(&mut connection, allowed.namespace()).await?;
    let page_path = open_portal(&api, &mut connection, &portal).await?.page_path();
    let (token, hash) = token::generate();

    let stored = connection.add_token(&customer, &hash, lifetime, read_only, user.as_deref()).await?;

    // A backend asks for a token each time that its page is opened, so only an API key is worth a Kubernetes Event.
    match lifetime {
        None => api.audit(&allowed.user_name, &portal, "ApiKeyCreated", &format!("made the API key {}", stored.id)),
        Some(_) => {
            tracing::debug!(user = allowed.user_name, subscription = %portal.identity, id = %stored.id, "made a token")
        }
    }
    let public_url = connection.public_url().await?;
    let warning = match public_url.as_deref() {
        None => {
            Some("no dispatcher has a public listener, so the token cannot be used yet; enable it with --public-listen")
        }
        Some("") => Some("the url is only a path, because the dispatchers have no --public-url"),
        Some(_) => None,
    };
    let url = format!("{}{page_path}#token={token}", public_url.unwrap_or_default());
    let warnings = warning.into_iter().map(str::to_owned).collect();
    Ok((StatusCode::CREATED, Json(NewToken { id: stored.id, token, url, expires_at: stored.expires_at, warnings })))
}

/// Revoke all of a customer's tokens
///
/// They stop working at once, and open streams end within five seconds. Needs `delete customers`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}/tokens", responses((status = 204, description = "Revoked")))]
pub async fn revoke_tokens(
    State(api): Shared,
    allowed: Allowed<DeleteCustomers>,
    Segments(path): Segments<CustomerPath>,
) -> Result<StatusCode> {
    let mut connection = allowed.database(&api).connect().await?;
    let (portal, customer, _) = path.find(&mut connection, allowed.namespace()).await?;
    let revoked = connection.revoke_tokens(&customer, None).await?;
    api.audit(&allowed.user_name, &portal, "TokensRevoked", &format!("revoked a customer's tokens: {revoked}"));
    Ok(StatusCode::NO_CONTENT)
}

/// Revoke a token
///
/// By its `id`. Needs `delete customers`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/webhookportals/{name}/customers/{customer}/tokens/{token}", responses((status = 204, description = "Revoked")))]
pub async fn revoke_token(
    State(api): Shared,
    allowed: Allowed<DeleteCustomers>,
    Segments(path): Segments<CustomerPath>,
    Segments(TokenPath { token }): Segments<TokenPath>,
) -> Result<StatusCode> {
    let mut connection = allowed.database(&api).connect().await?;
    let (portal, customer, _) = path.find(&mut connection, allowed.namespace()).await?;
    // The path is not quoted, in case someone has put the token itself there.
    let missing = || Problem::not_found("the customer has no token with that id");
    let id = token.parse().map_err(|_| missing())?;
    if connection.revoke_tokens(&customer, Some(id)).await? == 0 {
        return Err(missing());
    }
    api.audit(&allowed.user_name, &portal, "TokensRevoked", &format!("revoked the token {id}"));
    Ok(StatusCode::NO_CONTENT)
}
