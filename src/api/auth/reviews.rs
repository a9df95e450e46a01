//! Asks the Kubernetes API server which user a token belongs to (TokenReview) and what that user may do
//! (SubjectAccessReview), and caches the answers briefly.

use std::{hash::Hash, sync::Arc, time::Duration};

use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, api::PostParams};
use moka::future::Cache;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::{
    api::{
        host::Host,
        problem::{Problem, Result},
    },
    cluster::call,
    server::Peer,
    share::{FairPool, Permit, Portion, Tenant},
};

const AUDIENCE: &str = "outboxd";
const ALLOWED_TTL: Duration = Duration::from_secs(10);
/// How long a denial is cached. It is short so that a right which was just granted works almost at once.
const DENIED_TTL: Duration = Duration::from_secs(1);
const MAX_CACHE_ENTRIES: u64 = 10_000;
/// How long a token counts as known after it was last found valid. A known token is still reviewed, but it does not
/// compete with unknown tokens for their few review slots.
const KNOWN_TTL: Duration = Duration::from_secs(3600);
/// The most reviews that may run at once.
const MAX_REVIEWS: usize = 64;
/// The most unknown tokens that may be under review at once.
const MAX_UNKNOWN_TOKEN_REVIEWS: usize = 4;
/// An unknown token that turns out to be invalid keeps its review slot for this much longer. With four slots, at most
/// 20 made-up tokens a second reach the Kubernetes API server.
const BAD_TOKEN_PENALTY: Duration = Duration::from_millis(200);
/// A request that waits longer than this for a review slot gets a 429.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

type TokenHash = [u8; 32];

pub struct User {
    pub info: UserInfo,
    /// Whether the token has the audience `outboxd`. The Kubernetes API does not accept such a token, so one that leaks
    /// into a log gives no access to the cluster. Only such a token may be sent in a URL.
    pub has_own_audience: bool,
    /// The tenant that this user's reviews are charged to.
    pub tenant: Tenant,
    token: TokenHash,
}

/// Caches the answers of reviews. Concurrent requests with the same key share one review. A review that fails with an
/// error is not cached. Denials have a separate cache, so that a flood of them cannot evict approvals.
struct AnswerCache<K, V> {
    allowed: Cache<K, V>,
    denied: Cache<K, ()>,
}

impl<K: Clone + Eq + Hash + Send + Sync + 'static, V: Clone + Send + Sync + 'static> AnswerCache<K, V> {
    fn new() -> Self {
        Self {
            allowed: Cache::builder().max_capacity(MAX_CACHE_ENTRIES).time_to_live(ALLOWED_TTL).build(),
            denied: Cache::builder().max_capacity(MAX_CACHE_ENTRIES).time_to_live(DENIED_TTL).build(),
        }
    }

    /// Returns the cached answer for `key`, or runs `ask` and caches its answer. `None` is a denial.
    async fn get_or_review(&self, key: K, ask: impl Future<Output = Result<Option<V>>>) -> Result<Option<V>> {
        // The `allowed` cache stores every `Ok` value, so only an approval may be `Ok`. A denial is passed out as
        // `Err(None)`, and a failed review as `Err(Some(problem))`.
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

/// Says who a caller is and what it may do.
pub enum Reviews {
    Kubernetes(Box<ClusterReviews>),
    /// The only user, whose token is the key of `outboxd dev`.
    Local(Arc<User>),
}

impl Reviews {
    pub fn new(host: &Host) -> Self {
        match host {
            Host::Cluster(cluster) => Self::Kubernetes(Box::new(ClusterReviews::new(cluster.client.clone()))),
            Host::Local { key, .. } => Self::Local(Arc::new(User {
                info: UserInfo { username: Some("developer".to_owned()), ..UserInfo::default() },
                has_own_audience: true,
                tenant: Tenant::default(),
                token: Sha256::digest(key.expose_secret()).into(),
            })),
        }
    }

    /// Returns the user that the token belongs to, or `None` if the token is not valid.
    pub async fn user(&self, token: &str, peer: &Peer) -> Result<Option<Arc<User>>> {
        match self {
            Self::Kubernetes(reviews) => reviews.user(token, peer).await,
            Self::Local(user) => Ok((user.token == TokenHash::from(Sha256::digest(token))).then(|| user.clone())),
        }
    }

    /// Returns whether the user may apply `verb` to `resource` in the namespace or, given `None`, in all namespaces.
    pub async fn allows(
        &self,
        user: &User,
        verb: &'static str,
        resource: &'static str,
        namespace: Option<&str>,
    ) -> Result<bool> {
        match self {
            Self::Kubernetes(reviews) => reviews.allows(user, verb, resource, namespace).await,
            Self::Local(_) => Ok(true),
        }
    }
}

pub struct ClusterReviews {
    client: kube::Client,
    users: AnswerCache<TokenHash, Arc<User>>,
    rights: AnswerCache<(TokenHash, &'static str, &'static str, Option<String>), ()>,
    /// The tokens that were found valid within `KNOWN_TTL`, each with the tenant of its user.
    known_tokens: Cache<TokenHash, Tenant>,
    review_slots: FairPool,
    unknown_token_slots: FairPool,
}

impl ClusterReviews {
    fn new(client: kube::Client) -> Self {
        Self {
            client,
            users: AnswerCache::new(),
            rights: AnswerCache::new(),
            known_tokens: Cache::builder().max_capacity(MAX_CACHE_ENTRIES).time_to_live(KNOWN_TTL).build(),
            review_slots: FairPool::new(MAX_REVIEWS, Portion::QUARTER),
            unknown_token_slots: FairPool::new(MAX_UNKNOWN_TOKEN_REVIEWS, Portion::THREE_QUARTERS),
        }
    }

    /// Sends one review to the Kubernetes API server, once the tenant has been given a review slot.
    async fn review<K>(&self, tenant: &Tenant, review: K) -> Result<K>
    where
        K: kube::Resource<DynamicType = ()> + Clone + std::fmt::Debug + serde::Serialize + serde::de::DeserializeOwned,
    {
        let _permit = wait_for_permit(&self.review_slots, tenant).await?;
        call(Api::all(self.client.clone()).create(&PostParams::default(), &review)).await.map_err(|error| {
            tracing::warn!(code = error.code(), "could not check a token with the Kubernetes API");
            Problem::unavailable("the Kubernetes API could not be asked about the token; try again")
        })
    }

    async fn user(&self, token: &str, peer: &Peer) -> Result<Option<Arc<User>>> {
        let hash = Sha256::digest(token).into();
        let ask = async {
            let (tenant, permit) = match self.known_tokens.get(&hash).await {
                Some(tenant) => (tenant, None),
                None => {
                    let anonymous = tenant_of_unknown_token(token, peer);
                    let permit = wait_for_permit(&self.unknown_token_slots, &anonymous).await?;
                    (anonymous, Some(permit))
                }
            };
            // A separate task holds the permit, so that the penalty also applies when the client disconnects before the
            // review ends. The task skips the penalty only if it is told that the token is valid.
            let (report_valid, reported_valid) = oneshot::channel::<()>();
            tokio::spawn(async move {
                if reported_valid.await.is_err() {
                    sleep(BAD_TOKEN_PENALTY).await;
                }
                drop(permit);
            });
            let user = self.review_token(token, hash, &tenant).await?;
            match &user {
                Some(user) => {
                    report_valid.send(()).ok();
                    self.known_tokens.insert(hash, user.tenant.clone()).await;
                }
                None => self.known_tokens.invalidate(&hash).await,
            }
            Ok(user)
        };
        self.users.get_or_review(hash, ask).await
    }

    /// Reviews the token for the audience `outboxd` and, if it is not valid for that, for the Kubernetes API server's
    /// own audience.
    async fn review_token(&self, token: &str, hash: TokenHash, tenant: &Tenant) -> Result<Option<Arc<User>>> {
        for audience in [Some(AUDIENCE.to_owned()), None] {
            let spec = TokenReviewSpec {
                token: token.to_owned().into(),
                audiences: audience.clone().map(|audience| vec![audience]),
            };
            let review = self.review(tenant, TokenReview { spec, ..TokenReview::default() }).await?;
            let status = review.status.unwrap_or_default();
            let has_requested_audience =
                audience.as_ref().is_none_or(|audience| status.audiences.iter().flatten().any(|it| it == audience));
            if let Some(info) = status.user.filter(|_| status.authenticated == Some(true) && has_requested_audience) {
                let tenant = tenant_of_user(info.username.as_deref().unwrap_or_default());
                return Ok(Some(Arc::new(User { info, has_own_audience: audience.is_some(), tenant, token: hash })));
            }
        }
        Ok(None)
    }

    async fn allows(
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
            let status = self.review(&user.tenant, SubjectAccessReview { spec, ..Default::default() }).await?.status;
            Ok(status.filter(|status| status.allowed && status.denied != Some(true)).map(drop))
        };
        Ok(self.rights.get_or_review(key, ask).await?.is_some())
    }
}

async fn wait_for_permit(pool: &FairPool, tenant: &Tenant) -> Result<Permit> {
    let busy = |_| Problem::new(http::StatusCode::TOO_MANY_REQUESTS, "too many tokens are being checked; try again");
    timeout(LONGEST_WAIT, pool.take(tenant, 1)).await.map_err(busy)
}

/// Returns the tenant that the review of an unknown token is charged to. The user is not known yet, so review slots are
/// shared fairly between client addresses, and then between the connections of one address. Behind a proxy all clients
/// have the same address, so tokens that look like a JSON Web Token get a separate share from those that do not.
fn tenant_of_unknown_token(token: &str, peer: &Peer) -> Tenant {
    let is_jwt = token.starts_with("eyJ") && token.matches('.').count() == 2;
    Tenant::new(&format!("{} {is_jwt}", peer.address), peer.id)
}

/// Returns the tenant that a user's reviews are charged to. All service accounts of a namespace have one share between
/// them, because the namespace's owner could otherwise gain shares by creating more accounts.
fn tenant_of_user(username: &str) -> Tenant {
    let namespace = namespace_of_account(username).map_or_else(|| format!("user {username}"), str::to_owned);
    Tenant::new(&namespace, username)
}

/// Returns the namespace of a service account, or `None` for any other user.
pub fn namespace_of_account(username: &str) -> Option<&str> {
    let (namespace, _name) = username.strip_prefix("system:serviceaccount:")?.split_once(':')?;
    Some(namespace)
}
