//! Asks the API server who a token is and what it may do, and remembers the answers for a moment.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, api::PostParams};
use sha2::{Digest, Sha256};
use tokio::sync::{OnceCell, Semaphore};

use crate::{
    api::problem::{Problem, Result},
    cluster::call,
    runtime::lock,
};

const AUDIENCE: &str = "outboxd";
const TRUST_YES: Duration = Duration::from_secs(10);
/// Short, so that a right that was just granted works.
const TRUST_NO: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 10_000;
/// A flood of made-up tokens must not become a flood at the API server.
const MAX_REVIEWS: usize = 64;

type TokenHash = [u8; 32];

pub struct User {
    pub info: UserInfo,
    /// The token is for outboxd alone, and so is of no use to someone who finds it in a log.
    pub has_own_audience: bool,
    token: TokenHash,
}

/// Requests that ask the same at once share one review. A failure is not kept.
struct Memory<K, V>(Mutex<HashMap<K, Answer<V>>>);
type Answer<V> = Arc<OnceCell<(Option<V>, Instant)>>;

impl<K: Eq + Hash, V: Clone> Memory<K, V> {
    async fn recall(&self, key: K, ask: impl Future<Output = Result<Option<V>>>) -> Result<Option<V>> {
        let cell = {
            let mut known = lock(&self.0);
            if known.len() >= MAX_REMEMBERED {
                known.clear();
            }
            let cell = known.entry(key).or_default();
            if cell.get().is_some_and(|(_, until)| *until < Instant::now()) {
                *cell = Arc::default();
            }
            cell.clone()
        };
        let answer = cell.get_or_try_init(|| async {
            let answer = ask.await?;
            let until = Instant::now() + if answer.is_some() { TRUST_YES } else { TRUST_NO };
            Ok::<_, Problem>((answer, until))
        });
        Ok(answer.await?.0.clone())
    }
}

pub struct Reviews {
    client: kube::Client,
    users: Memory<TokenHash, Arc<User>>,
    rights: Memory<(TokenHash, &'static str, &'static str, Option<String>), ()>,
    under_way: Semaphore,
}

impl Reviews {
    pub fn new(client: kube::Client) -> Self {
        Self {
            client,
            users: Memory(Mutex::default()),
            rights: Memory(Mutex::default()),
            under_way: Semaphore::new(MAX_REVIEWS),
        }
    }

    async fn review<K>(&self, review: K) -> Result<K>
    where
        K: kube::Resource<DynamicType = ()> + Clone + std::fmt::Debug + serde::Serialize + serde::de::DeserializeOwned,
    {
        let busy =
            |_| Problem::new(http::StatusCode::TOO_MANY_REQUESTS, "too many tokens are being checked; try again");
        let _turn = self.under_way.try_acquire().map_err(busy)?;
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
        self.users.recall(hash, ask).await
    }

    /// With no namespace, whether it may in all of them.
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
        Ok(self.rights.recall(key, ask).await?.is_some())
    }
}
