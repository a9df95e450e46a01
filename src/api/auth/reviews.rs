//! Asks the Kubernetes API server whose a token is (TokenReview) and what that user may do (SubjectAccessReview), and
//! caches the answers briefly.

use std::{hash::Hash, sync::Arc, time::Duration};

use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, api::PostParams};
use moka::future::Cache;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::{
    api::problem::{Problem, Result},
    cluster::call,
};

const AUDIENCE: &str = "outboxd";
const ALLOWED_TTL: Duration = Duration::from_secs(10);
/// How long a denial is cached. It is short so that a right which was just granted works almost at once.
const DENIED_TTL: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: u64 = 10_000;
/// The most reviews that may run at once. Further requests get a 429, so that a flood of made-up tokens does not become
/// a flood of requests to the Kubernetes API server.
const MAX_REVIEWS: usize = 64;

type TokenHash = [u8; 32];

pub struct User {
    pub info: UserInfo,
    /// Whether the token has the audience `outboxd`. The Kubernetes API does not accept such a token, so one that leaks
    /// into a log gives no access to the cluster. Only such a token may be sent in a URL.
    pub has_own_audience: bool,
    token: TokenHash,
}

/// Caches the answers of reviews. Concurrent requests with the same key share one review. A review that fails with an
/// error is not cached. Denials have a cache of their own, so that no number of them can push out an approval.
struct AnswerCache<K, V> {
    allowed: Cache<K, V>,
    denied: Cache<K, ()>,
}

impl<K: Clone + Eq + Hash + Send + Sync + 'static, V: Clone + Send + Sync + 'static> AnswerCache<K, V> {
    fn new() -> Self {
        Self {
            allowed: Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(ALLOWED_TTL).build(),
            denied: Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(DENIED_TTL).build(),
        }
    }

    async fn get_or_ask(&self, key: K, ask: impl Future<Output = Result<Option<V>>>) -> Result<Option<V>> {
        // Only an approval is `Ok`, since that is what the cache stores. A denial is `Err(None)`.
        let approval = self.allowed.try_get_with_by_ref(&key, async {
            if self.denied.contains_key(&key) {
                return Err(None);
            }
            let answer = ask.await.map_err(Some)?;
            if answer.is_none() {
                self.denied.insert(key.clone(), ()).await;
            }
            answer.ok_or(None)
        });
        match approval.await.map_err(Arc::unwrap_or_clone) {
            Ok(approval) => Ok(Some(approval)),
            Err(None) => Ok(None),
            Err(Some(problem)) => Err(problem),
        }
    }
}

pub struct Reviews {
    client: kube::Client,
    users: AnswerCache<TokenHash, Arc<User>>,
    rights: AnswerCache<(TokenHash, &'static str, &'static str, Option<String>), ()>,
    under_way: Semaphore,
}

impl Reviews {
    pub fn new(client: kube::Client) -> Self {
        Self { client, users: AnswerCache::new(), rights: AnswerCache::new(), under_way: Semaphore::new(MAX_REVIEWS) }
    }

    async fn review<K>(&self, review: K) -> Result<K>
    where
        K: kube::Resource<DynamicType = ()> + Clone + std::fmt::Debug + serde::Serialize + serde::de::DeserializeOwned,
    {
        let busy =
            |_| Problem::new(http::StatusCode::TOO_MANY_REQUESTS, "too many tokens are being checked; try again");
        let _permit = self.under_way.try_acquire().map_err(busy)?;
        call(Api::all(self.client.clone()).create(&PostParams::default(), &review)).await.map_err(|error| {
            tracing::warn!(code = error.code(), "could not check a token with the Kubernetes API");
            Problem::unavailable("the Kubernetes API could not be asked about the token; try again")
        })
    }

    pub async fn user(&self, token: &str) -> Result<Option<Arc<User>>> {
        let hash = Sha256::digest(token).into();
        let ask = async {
            for audience in [Some(AUDIENCE.to_owned()), None] {
                let spec = TokenReviewSpec {
                    token: token.to_owned().into(),
                    audiences: audience.clone().map(|audience| vec![audience]),
                };
                let status =
                    self.review(TokenReview { spec, ..TokenReview::default() }).await?.status.unwrap_or_default();
                let is_meant = audience
                    .as_ref()
                    .is_none_or(|audience| status.audiences.iter().flatten().any(|granted| granted == audience));
                if let Some(info) = status.user.filter(|_| status.authenticated == Some(true) && is_meant) {
                    return Ok(Some(Arc::new(User { info, has_own_audience: audience.is_some(), token: hash })));
                }
            }
            Ok(None)
        };
        self.users.get_or_ask(hash, ask).await
    }

    /// Returns whether the user may apply `verb` to `resource` in the namespace or, given `None`, in all namespaces.
    pub async fn allows(
        &self,
        user: &User,
        verb: &'static str,
        resource: &'static str,
        namespace: Option<&str>,
    ) -> Result<bool> {
        let namespace = namespace.map(str::to_owned);
        let key = (user.token, verb, resource, namespace.clone());
        let ask = async {
            let UserInfo { username, uid, groups, extra } = user.info.clone();
            let (group, verb, resource) =
                (Some("outboxd.dev".to_owned()), Some(verb.to_owned()), Some(resource.to_owned()));
            let resource_attributes =
                Some(ResourceAttributes { group, verb, resource, namespace, ..Default::default() });
            let spec = SubjectAccessReviewSpec {
                user: username,
                uid,
                groups,
                extra,
                resource_attributes,
                ..Default::default()
            };
            let status = self.review(SubjectAccessReview { spec, ..Default::default() }).await?.status;
            Ok(status.filter(|status| status.allowed && status.denied != Some(true)).map(drop))
        };
        Ok(self.rights.get_or_ask(key, ask).await?.is_some())
    }
}
