//! The extractors that check a customer's token and read a customer's request.

use std::{ops::Deref, sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use serde::{Deserialize, de::DeserializeOwned};

use super::service::{Service, not_ready};
use crate::{
    api::{
        auth::access::{bearer_token, token_in_url},
        endpoints::Endpoints,
        extract::parse_json,
        problem::{Problem, Result},
    },
    portal::{
        Portal,
        token::{self, TokenHash},
    },
    server::Peer,
    share::Tenant,
    store::{
        Connection,
        tokens::{Grant, Token},
    },
};

const MAX_BODY: usize = 32 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// The holder of a valid token. It derefs to the endpoints of that token's customer.
pub struct Reader {
    endpoints: Endpoints,
    pub token: Token,
    pub hash: TokenHash,
}

/// The holder of a token that is not read-only.
pub struct Writer(Reader);

/// A `Reader` whose token may be in the query, since a browser's EventSource cannot set headers.
pub struct Follower(pub Reader);

#[derive(Deserialize)]
pub struct EndpointPath {
    pub id: String,
}

impl Deref for Reader {
    type Target = Endpoints;

    fn deref(&self) -> &Endpoints {
        &self.endpoints
    }
}

impl Deref for Writer {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.0
    }
}

impl Writer {
    /// Logs a change. `what` follows the words "a customer".
    pub fn log(&self, endpoint: &str, what: &str) {
        let (subscription, token, user) = (&self.portal.identity, self.token.id, self.token.user_name.as_deref());
        tracing::info!(%subscription, endpoint, %token, user, "a customer {what}");
    }
}

fn invalid_token() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "the token is not valid; send a current one as `Authorization: Bearer …`")
}

/// Looks a token up. A 401 says nothing of why, unless the token has merely expired.
pub async fn grant_of(connection: &mut Connection, hash: &TokenHash) -> Result<Grant> {
    match connection.grant(hash).await? {
        Some(grant) if grant.has_expired => {
            Err(Problem::new(StatusCode::UNAUTHORIZED, "the token has expired; get a new one where you got this one"))
        }
        grant => grant.ok_or_else(invalid_token),
    }
}

async fn authenticate(token: Option<String>, parts: &mut Parts, service: &Service) -> Result<Reader> {
    let hash = token.as_deref().and_then(token::hash_of).ok_or_else(invalid_token)?;
    service.check_readiness()?;
    let peer = parts.extensions.get::<Arc<Peer>>().expect("the server adds it to every request").clone();
    let known = service.known_tokens.get(&hash).await;
    let mut connection = match &known {
        Some((customer, tenant)) => {
            service.limits.requests.check(customer)?;
            service.config.database.for_tenant(tenant).connect().await?
        }
        None => service.connect_unauthenticated(&peer).await?,
    };
    let (grant, epoch) = (grant_of(&mut connection, &hash).await, connection.epoch());
    drop(connection);
    if grant.as_ref().is_err_and(|problem| problem.status() == StatusCode::UNAUTHORIZED) {
        // Otherwise whoever has a revoked token could go on using up its customer's allowance.
        service.known_tokens.invalidate(&hash).await;
    }
    let Grant { token, customer, portal, .. } = grant?;
    let tenant = customer.tenant(&portal.identity.namespace);
    if known.is_none() {
        service.known_tokens.insert(hash, (customer.clone(), tenant.clone())).await;
        service.limits.requests.check(&customer)?;
    }
    peer.authorised_in(&format!("{}/{}", customer.portal, customer.id).into());
    parts.extensions.insert(tenant.clone());
    let keyring = service.config.keys.borrow().clone();
    // The portal's status tells the team why its settings cannot be read.
    let portal = Portal::open(portal, &keyring).map_err(|_| not_ready())?;
    let (database, network) =
        (service.config.database.for_tenant(&tenant).in_epoch(epoch), service.config.network.clone());
    Ok(Reader { endpoints: Endpoints { portal, customer, database, tenant, keyring, network }, token, hash })
}

impl FromRequestParts<Arc<Service>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self> {
        authenticate(bearer_token(parts), parts, service).await
    }
}

impl FromRequestParts<Arc<Service>> for Follower {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self> {
        authenticate(bearer_token(parts).or_else(|| token_in_url(parts)), parts, service).await.map(Self)
    }
}

impl FromRequestParts<Arc<Service>> for Writer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self> {
        let reader = Reader::from_request_parts(parts, service).await?;
        if reader.token.read_only {
            return Err(Problem::new(StatusCode::FORBIDDEN, "this token is read-only"));
        }
        service.limits.changes.check(&reader.customer).map(|()| Self(reader))
    }
}

/// Extracts a JSON body, whatever its Content-Type says. An empty body counts as `{}`.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Service>> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, service: &Arc<Service>) -> Result<Self> {
        let tenant: &Tenant = request.extensions().get().expect("a handler takes a `Writer` before a body");
        let _permit = service
            .shares
            .bodies
            .try_take(tenant, MAX_BODY)
            .ok_or_else(|| Problem::unavailable("too much is being sent at once; try again"))?;
        match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), MAX_BODY)).await {
            Ok(Ok(body)) => parse_json(&body).map(Self),
            Ok(Err(_)) => {
                Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 32 KiB, or broke off"))
            }
            Err(_) => Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took longer than 10s")),
        }
    }
}
