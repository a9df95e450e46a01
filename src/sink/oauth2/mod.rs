//! Fetches and caches bearer tokens with the OAuth 2.0 client credentials grant.

mod replacement;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{
    HeaderMap, HeaderValue,
    header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE},
};
use serde_json::Value;
use tokio::{sync::Mutex, time::timeout_at};
use url::form_urlencoded;

use self::replacement::Replacements;
use super::{
    http::{
        endpoint::{Deadline, Endpoint, Reply},
        error::RequestError,
    },
    mask::Mask,
};
use crate::{resources::OAuth2, runtime::lock, seal::SecretValue};

const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// The lifetime of a token that comes without one.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(3600);
/// How long a failed fetch is remembered. The requests that were waiting for it then share its error, instead of each
/// calling the token endpoint again.
const ERROR_CACHE_TTL: Duration = Duration::from_millis(250);
/// The known error codes, each with its advice. No other text from a token endpoint's reply is put in an error message.
const ERROR_CODES: [(&str, &str); 13] = [
    ("invalid_request", "; the provider may need oauth2.scopes or oauth2.audience"),
    (INVALID_CLIENT, ""),
    ("invalid_grant", MAY_NOT_USE_THE_GRANT),
    ("unauthorized_client", MAY_NOT_USE_THE_GRANT),
    ("unsupported_grant_type", MAY_NOT_USE_THE_GRANT),
    ("invalid_scope", "; check oauth2.scopes"),
    ("invalid_target", "; check oauth2.audience"),
    ("invalid_resource", "; check oauth2.audience and oauth2.scopes"),
    ("access_denied", "; check the client's id and secret, and that it may use that audience"),
    ("invalid_dpop_proof", NEEDS_DPOP),
    ("use_dpop_nonce", NEEDS_DPOP),
    ("too_many_requests", "; the provider's quota of tokens is used up"),
    ("temporarily_unavailable", "; the provider is down"),
];
const INVALID_CLIENT: &str = "invalid_client";
const MAY_NOT_USE_THE_GRANT: &str = "; allow this client the client credentials grant, at the provider";
const NEEDS_DPOP: &str = "; outboxd sends bearer tokens, so turn off \"Require DPoP\" for this client, at the provider";

pub struct Token {
    pub header: HeaderValue,
    /// Hides the subscription's secrets and this token in the replies that are stored.
    pub mask: Mask,
    fetched_at: Instant,
    renew_at: Instant,
    expires_at: Instant,
}

/// Where the client id and secret are sent: in a Basic `Authorization` header, or in the form body.
#[derive(Clone, Copy, PartialEq)]
enum CredentialStyle {
    Basic,
    Form,
}

#[derive(Default)]
struct State {
    token: Option<Arc<Token>>,
    failure: Option<(RequestError, Instant)>,
    accepted: Option<CredentialStyle>,
}

pub struct TokenSource {
    pub endpoint: Endpoint,
    spec: OAuth2,
    secret: SecretValue,
    mask: Mask,
    state: Mutex<State>,
    /// The `fetched_at` of the current token, and what the receiver has made of it. This has its own lock, so that a reply
    /// does not wait for a fetch.
    replacements: std::sync::Mutex<(Option<Instant>, Replacements)>,
}

impl TokenSource {
    pub fn new(endpoint: Endpoint, spec: OAuth2, secret: SecretValue, mask: Mask) -> Self {
        Self { endpoint, spec, secret, mask, state: Mutex::default(), replacements: Default::default() }
    }

    /// Returns the cached token, or fetches a new one if renewal is due. The lock is held during the fetch, so that
    /// concurrent requests share one fetch.
    pub async fn token(&self, deadline: Deadline) -> Result<Arc<Token>, RequestError> {
        let describe = |failure| match failure {
            RequestError::Egress(_) => failure,
            _ => RequestError::Other(format!("no OAuth2 token from {}: {failure}", self.endpoint.host())),
        };
        let mut state = timeout_at(deadline.at, self.state.lock())
            .await
            .map_err(|_| describe(RequestError::TimedOut(deadline.allowed)))?;
        state.token.take_if(|token| lock(&self.replacements).0 != Some(token.fetched_at));
        if let Some(token) = state.token.as_ref().filter(|token| Instant::now() < token.renew_at) {
            return Ok(token.clone());
        }
        let failure = match state.failure.clone().filter(|(_, at)| at.elapsed() < ERROR_CACHE_TTL) {
            Some((failure, _)) => failure,
            None => match self.fetch(&mut state.accepted, deadline).await {
                Ok(token) => {
                    let (current, replacements) = &mut *lock(&self.replacements);
                    *current = Some(token.fetched_at);
                    replacements.note_new_token();
                    return Ok(state.token.insert(Arc::new(token)).clone());
                }
                Err(failure) => state.failure.insert((failure, Instant::now())).0.clone(),
            },
        };
        // Tokens are renewed before they expire, so after a failed renewal the old token may still be usable.
        state.token.clone().filter(|token| Instant::now() < token.expires_at).ok_or_else(|| describe(failure))
    }

    pub fn note_accepted(&self, token: &Token) {
        let (current, replacements) = &mut *lock(&self.replacements);
        if *current == Some(token.fetched_at) {
            replacements.note_accepted();
        }
    }

    /// Notes that the receiver answered 401, and returns whether the next request will get another token.
    pub fn note_refused(&self, token: &Token) -> bool {
        let (current, replacements) = &mut *lock(&self.replacements);
        current.take_if(|current| *current == token.fetched_at && replacements.note_refused(current.elapsed()));
        *current != Some(token.fetched_at)
    }

    /// Fetches a new token. Some servers want the credentials in a Basic header, others in the form, and some refuse
    /// both at once. So this tries the header and then the form, and remembers in `accepted` which one worked.
    async fn fetch(&self, accepted: &mut Option<CredentialStyle>, deadline: Deadline) -> Result<Token, RequestError> {
        let mut credentials = accepted.unwrap_or(CredentialStyle::Basic);
        let mut token = self.parse_token(&self.request_token(credentials, deadline).await?);
        if token.is_err() && accepted.is_none() {
            credentials = CredentialStyle::Form;
            let in_form = self.parse_token(&self.request_token(credentials, deadline).await?);
            // If the header was not understood, the second error says more.
            let was_not_understood = token.as_ref().is_err_and(|error| error.to_string().ends_with(INVALID_CLIENT));
            token = if was_not_understood { token.or(in_form) } else { in_form.or(token) };
        }
        if token.is_ok() {
            *accepted = Some(credentials);
        }
        token
    }

    async fn request_token(&self, credentials: CredentialStyle, deadline: Deadline) -> Result<Reply, RequestError> {
        let encoded = |bytes| form_urlencoded::byte_serialize(bytes).collect::<String>();
        let (id, secret) = (encoded(self.spec.client_id.as_bytes()), encoded(self.secret.expose()));
        let scope = Some(self.spec.scopes.join(" ")).filter(|scope| !scope.is_empty());
        let mut form = "grant_type=client_credentials".to_owned();
        for (name, value) in [("scope", &scope), ("audience", &self.spec.audience)] {
            form.extend(value.as_ref().map(|value| format!("&{name}={}", encoded(value.as_bytes()))));
        }
        let mut headers = HeaderMap::from_iter([
            (CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded")),
            (ACCEPT, HeaderValue::from_static("application/json")),
        ]);
        match credentials {
            CredentialStyle::Basic => {
                let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{id}:{secret}")));
                headers.extend(sensitive(&basic).map(|basic| (AUTHORIZATION, basic)));
            }
            CredentialStyle::Form => form.push_str(&format!("&client_id={id}&client_secret={secret}")),
        }
        match self.endpoint.post(headers.clone(), form.clone().into(), deadline, true).await {
            Err(RequestError::Http1Required) => self.endpoint.post(headers, form.into(), deadline, true).await,
            reply => reply,
        }
    }

    fn parse_token(&self, reply: &Reply) -> Result<Token, RequestError> {
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let token = body["access_token"]
            .as_str()
            .filter(|token| !token.is_empty() && reply.status.is_success() && body["error"].is_null());
        let Some((token, header)) = token.and_then(|token| Some((token, sensitive(&format!("Bearer {token}"))?)))
        else {
            let known = ERROR_CODES.into_iter().find(|(word, _)| body["error"] == *word);
            let (word, advice) = known.unwrap_or(("no access_token", "; check oauth2.tokenUrl"));
            return Err(RequestError::Other(format!("HTTP {} with {word}{advice}", reply.status.as_u16())));
        };
        let (fetched_at, life) = (Instant::now(), lifetime(&body["expires_in"]));
        let expires_at = fetched_at + life;
        let mut mask = self.mask.clone();
        mask.hide(token.as_bytes());
        Ok(Token {
            header,
            mask,
            fetched_at,
            renew_at: expires_at - (life / 2).min(Duration::from_secs(60)),
            expires_at,
        })
    }
}

fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// Returns a token's lifetime, capped at `MAX_TOKEN_LIFETIME`. `expires_in` may be a number or a numeric string.
fn lifetime(expires_in: &Value) -> Duration {
    let seconds =
        expires_in.as_f64().or_else(|| expires_in.as_str()?.trim().parse().ok()).filter(|seconds| *seconds > 0.0);
    seconds.map_or(ASSUMED_LIFETIME, |seconds| Duration::from_secs_f64(seconds.min(MAX_TOKEN_LIFETIME.as_secs_f64())))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_every_form_of_expires_in() {
        let forms =
            [json!(90), json!("90"), json!(90.5), json!(null), json!("soon"), json!(-1), json!(86_400), json!(1e300)];
        assert_eq!(forms.map(|form| lifetime(&form).as_secs()), [90, 90, 90, 3600, 3600, 3600, 86_400, 30 * 86_400]);
    }
}
