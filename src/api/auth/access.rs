//! Authenticates and authorizes each request. A handler takes its namespace from the [`Allowed`] extractor, so it
//! cannot forget the permission check.

use std::{marker::PhantomData, ops::Deref, sync::Arc};

use axum::{
    extract::{FromRequestParts, RawPathParams},
    http::{StatusCode, header::AUTHORIZATION, request::Parts},
};
use secrecy::{ExposeSecret, SecretString};

use super::reviews::User;
use crate::{
    api::{
        Api,
        problem::{Problem, Result},
    },
    filter::selection::EVERY_NAMESPACE,
    resources::namespace_name,
    server::Peer,
    share::Tenant,
    store::Database,
};

/// The query parameter that carries the token of a client that cannot set headers, such as a browser's EventSource.
pub const TOKEN_PARAMETER: &str = "access_token";

pub fn bearer_token(parts: &Parts) -> Option<String> {
    let (scheme, token) = parts.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().to_owned())
}

pub fn token_in_url(parts: &Parts) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(parts.uri.query()?.as_bytes());
    pairs.find(|(name, _)| name == TOKEN_PARAMETER).map(|(_, token)| token.into_owned())
}

/// A Kubernetes RBAC permission: a verb on a resource of the API group `outboxd.dev`.
pub trait Right: Send + Sync {
    const VERB: &'static str;
    const RESOURCE: &'static str;
}

macro_rules! rights {
    ($($name:ident: $verb:literal $resource:literal,)*) => {
        pub const RIGHTS: &[(&str, &str)] = &[$(($verb, $resource)),*];
        $(
            pub struct $name;

            impl Right for $name {
                const VERB: &'static str = $verb;
                const RESOURCE: &'static str = $resource;
            }
        )*
    };
}

rights! {
    CreateEvents: "create" "events",
    ListEvents: "list" "events",
    WatchEvents: "watch" "events",
    DeleteEvents: "delete" "events",
    ListDeliveries: "list" "deliveries",
    GetDeliveries: "get" "deliveries",
    UpdateDeliveries: "update" "deliveries",
    DeleteDeliveries: "delete" "deliveries",
    ListCustomers: "list" "customers",
    GetCustomers: "get" "customers",
    CreateCustomers: "create" "customers",
    DeleteCustomers: "delete" "customers",
}

/// The token and the namespace of a request, before the token or any right has been checked.
pub struct Caller {
    /// The namespace in the request's path, or `None` on a cluster-wide route.
    pub scope: Option<String>,
    token: SecretString,
    is_token_from_url: bool,
    peer: Arc<Peer>,
}

/// Proof that the caller has the right `R` in the route's namespace, or in all namespaces on a cluster-wide route.
pub struct Allowed<R> {
    caller: Caller,
    /// The tenant that the request's use of shared resources is charged to: the route's namespace and the user. All
    /// cluster-wide routes are charged to a single pseudo-namespace.
    pub tenant: Tenant,
    pub user_name: String,
    right: PhantomData<R>,
}

impl<R> Deref for Allowed<R> {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl Caller {
    /// Authenticates the token and returns its user. An invalid token is a 401.
    pub async fn user(&self, api: &Api) -> Result<Arc<User>> {
        let unauthorized = |why| Problem::new(StatusCode::UNAUTHORIZED, why);
        let user = api
            .reviews
            .user(self.token.expose_secret(), &self.peer)
            .await?
            .ok_or(unauthorized("the token is not valid, or has expired"))?;
        if self.is_token_from_url && !user.has_own_audience {
            return Err(unauthorized(
                "?access_token= takes only tokens with the audience outboxd: kubectl create token NAME --audience outboxd",
            ));
        }
        Ok(user)
    }

    /// Authenticates the token and checks that its user has the right `R`. A missing right is a 403.
    pub async fn authorise<R: Right>(&self, api: &Api) -> Result<Arc<User>> {
        let user = self.user(api).await?;
        if api.reviews.allows(&user, R::VERB, R::RESOURCE, self.scope.as_deref()).await? {
            return Ok(user);
        }
        let (name, place) = (
            user.info.username.as_deref().unwrap_or_default(),
            self.scope.as_ref().map_or("all namespaces".to_owned(), |it| format!("the namespace {it}")),
        );
        let detail = format!(
            "{name} may not {} {}.outboxd.dev in {place}; bind one of the chart's publisher, viewer, operator or customers roles",
            R::VERB,
            R::RESOURCE
        );
        Err(Problem::new(StatusCode::FORBIDDEN, detail))
    }
}

impl<R: Right> Allowed<R> {
    /// Returns the route's namespace. On a cluster-wide route it returns the empty string, which names no namespace, so
    /// a handler that calls it there by mistake finds no data.
    pub fn namespace(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    /// Returns a handle to the API's database pool whose connections count against this caller's share.
    pub fn database(&self, api: &Api) -> Database {
        api.database.for_tenant(&self.tenant)
    }

    /// Checks the token and the right again, so that a long-lived request such as a stream ends when access is revoked.
    pub async fn recheck(&self, api: &Api) -> Result<()> {
        self.caller.authorise::<R>(api).await.map(drop)
    }
}

impl<R: Right> FromRequestParts<Arc<Api>> for Allowed<R> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, api).await?;
        let user = caller.authorise::<R>(api).await?;
        let tenant = Tenant::new(caller.scope.as_deref().unwrap_or(EVERY_NAMESPACE), &user.info.username);
        caller.peer.authorised_in(&tenant.namespace);
        // The body's extractor runs after this one, and charges its memory to the tenant.
        parts.extensions.insert(tenant.clone());
        let user_name = user.info.username.clone().unwrap_or_default();
        api.check_readiness().map(|()| Self { caller, tenant, user_name, right: PhantomData })
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let path = RawPathParams::from_request_parts(parts, api)
            .await
            .map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
        if path.iter().any(|(_, value)| value.contains('\0')) {
            return Err(Problem::bad_request("the path has a NUL character"));
        }
        let scope = path
            .iter()
            .find(|(name, _)| *name == "namespace")
            .map(|(_, value)| namespace_name(value))
            .transpose()
            .map_err(Problem::bad_request)?;

        let bearer = bearer_token(parts);
        let (is_token_from_url, token) = (
            bearer.is_none(),
            bearer.or_else(|| token_in_url(parts)).filter(|token| (1..=32_768).contains(&token.len())),
        );
        let token = token.ok_or_else(|| {
            Problem::new(StatusCode::UNAUTHORIZED, "send a Kubernetes token as `Authorization: Bearer …`")
        })?;
        let peer = parts.extensions.get::<Arc<Peer>>().expect("the server adds it to every request").clone();
        Ok(Self { scope, token: token.into(), is_token_from_url, peer })
    }
}
