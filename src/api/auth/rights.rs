//! Tells callers which rights they have, so that a client can offer only the actions that will be allowed.

use axum::{Json, extract::State};
use futures::future::try_join_all;

use super::{
    access::{Caller, ListDeliveries, RIGHTS, Right},
    reviews::{User, namespace_of_account},
};
use crate::api::{Api, Shared, model::Access, problem::Result};

/// The most namespaces that are checked for one caller. Kubernetes cannot list the namespaces in which a user has a
/// right, so each namespace costs one review.
const MAX_NAMESPACES_CHECKED: usize = 500;
const REVIEWS_AT_ONCE: usize = 8;

/// The caller's rights
///
/// Those in the namespace, or without one those in all. Needs only a valid token.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/access", responses((status = 200, description = "Who the caller is, and what it may do", body = Access)))]
pub async fn access(State(api): Shared, caller: Caller) -> Result<Json<Access>> {
    let (user, scope) = (caller.user(&api).await?, caller.scope.as_deref());
    api.check_readiness()?;
    let answers =
        try_join_all(RIGHTS.iter().map(|(verb, resource)| api.reviews.allows(&user, verb, resource, scope))).await?;
    let granted = RIGHTS.iter().zip(answers).filter(|(_, is_allowed)| *is_allowed);
    Ok(Json(Access {
        user: user.info.username.clone().unwrap_or_default(),
        rights: granted.map(|((verb, resource), _)| format!("{verb} {resource}")).collect(),
        namespaces: if scope.is_none() { Some(visible_namespaces(&api, &user).await?) } else { None },
    }))
}

/// Returns the namespaces in the database in which the user may list deliveries.
async fn visible_namespaces(api: &Api, user: &User) -> Result<Vec<String>> {
    let mut namespaces = api.database.for_tenant(&user.tenant).connect().await?.namespaces().await?;
    let (verb, resource) = (ListDeliveries::VERB, ListDeliveries::RESOURCE);
    if api.reviews.allows(user, verb, resource, None).await? {
        return Ok(namespaces);
    }
    namespaces.truncate(MAX_NAMESPACES_CHECKED);
    // A service account most often has its rights in its own namespace, which may not be in use yet.
    let own = user.info.username.as_deref().and_then(namespace_of_account).map(str::to_owned);
    namespaces.extend(own.filter(|own| !namespaces.contains(own)));
    let (_permit, mut visible) = (api.namespace_scans.take(&user.tenant, 1).await, Vec::new());
    for chunk in namespaces.chunks(REVIEWS_AT_ONCE) {
        let answers =
            try_join_all(chunk.iter().map(|namespace| api.reviews.allows(user, verb, resource, Some(namespace))))
                .await?;
        visible.extend(chunk.iter().zip(answers).filter(|(_, is_allowed)| *is_allowed).map(|(name, _)| name.clone()));
    }
    Ok(visible)
}
