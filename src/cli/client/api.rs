//! The client through which the commands call the HTTP API.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use bytes::Bytes;
use reqwest::{Method, RequestBuilder, Response, header::HeaderMap};
use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::Mutex;

use super::{
    CommandError,
    target::{Scope, Target},
    tunnel,
};
use crate::{
    api::model::{ProblemDetails, PublishQuery, Published, StreamQuery},
    tls::{self, Trust},
};

/// The token is fetched again after this long, which is half the lifetime of one requested for a ServiceAccount.
const TOKEN_RENEWAL_INTERVAL: Duration = Duration::from_secs(300);
/// A stream that is silent for this long is taken to be dead. The server sends a keepalive every 15 seconds, so three
/// have then been missed.
const STREAM_IDLE_TIMEOUT: Duration = Duration::from_secs(45);

pub struct Api {
    http: reqwest::Client,
    base: url::Url,
    /// The namespace that requests are for, or `None` for all namespaces.
    pub namespace: Option<String>,
    target: Target,
    service_account: Option<String>,
    /// The current token, and when it was fetched.
    token: Mutex<(SecretString, Instant)>,
}

/// A response body, both parsed and as the original JSON, which `-o json` prints.
pub struct Answer<T> {
    pub value: T,
    pub json: String,
}

impl Api {
    /// Connects like `connect`, but addresses all namespaces if `--all-namespaces` was given.
    pub async fn of_scope(scope: &Scope) -> anyhow::Result<Self> {
        let api = Self::connect(&scope.target).await?;
        Ok(Self { namespace: api.namespace.filter(|_| !scope.all_namespaces), ..api })
    }

    /// Builds a client for `--server` or, without that flag, for a port-forward to a dispatcher pod.
    pub async fn connect(target: &Target) -> anyhow::Result<Self> {
        let mut http = reqwest::Client::builder()
            .connect_timeout(Duration::from_secs(10))
            .redirect(reqwest::redirect::Policy::none());
        let (base, service_account) = match &target.server {
            Some(server) => (server.clone(), None),
            None => {
                let tunnel = tunnel::open(target.client().await?, target.install_namespace.clone()).await?;
                // The certificate is not verified, because it is not issued for 127.0.0.1. The Kubernetes API server
                // already guarantees that the port-forward leads to the chosen pod.
                http = http.no_proxy().tls_danger_accept_invalid_certs(true);
                (tunnel.url, tunnel.service_account)
            }
        };
        if let Some(path) = &target.certificate_authority {
            let bundle = std::fs::read(path).map_err(|error| anyhow!("{}: {error}", path.display()))?;
            let trust = Trust::of_pem(&bundle).ok_or_else(|| anyhow!("{} has no PEM certificate", path.display()))?;
            http = http.tls_backend_preconfigured(tls::client_config(trust, None));
        } else if base.scheme() == "http" {
            http = http.tls_certs_only([]);
        }
        anyhow::ensure!(matches!(base.scheme(), "http" | "https"), "--server must start with http:// or https://");
        let token = Mutex::new((target.token(service_account.as_deref()).await?, Instant::now()));
        Ok(Self {
            http: http.build()?,
            base,
            namespace: Some(target.namespace().await),
            target: target.clone(),
            service_account,
            token,
        })
    }

    /// Starts a request to `path` under `/v1/namespaces/{namespace}`, or under `/v1` if the client is for all
    /// namespaces.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments
                .pop_if_empty()
                .push("v1")
                .extend(self.namespace.iter().flat_map(|namespace| ["namespaces", namespace]))
                .extend(path);
        }
        self.http.request(method, url)
    }

    pub async fn token(&self) -> anyhow::Result<SecretString> {
        let mut token = self.token.lock().await;
        if token.1.elapsed() > TOKEN_RENEWAL_INTERVAL || self.target.token_file.is_some() {
            *token = (self.target.token(self.service_account.as_deref()).await?, Instant::now());
        }
        Ok(token.0.clone())
    }

    /// Sends a request without adding a token, and returns the response whatever its status. `path` starts with `/`,
    /// and may have a query.
    pub async fn forward(
        &self,
        method: Method,
        path: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> anyhow::Result<http::Response<Bytes>> {
        let url = format!("{}{path}", self.base.as_str().trim_end_matches('/'));
        let request = self.http.request(method, url).headers(headers).body(body).timeout(Duration::from_secs(300));
        let mut response = request.send().await.map_err(unreachable_error)?;
        let mut answer = http::Response::default();
        (*answer.status_mut(), *answer.headers_mut()) = (response.status(), std::mem::take(response.headers_mut()));
        *answer.body_mut() = response.bytes().await.map_err(unreachable_error)?;
        Ok(answer)
    }

    /// Sends a request with the token, and turns any status but a success into a `CommandError`.
    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response =
            request.bearer_auth(self.token().await?.expose_secret()).send().await.map_err(unreachable_error)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let (problem, conflicts) =
            response.json::<ProblemDetails>().await.ok().map(|it| (it.detail, it.conflicts)).unzip();
        // A 413 is blamed on the body even if the response has no problem details, because it may come from a proxy in
        // front of the API that has a lower size limit.
        let is_about_the_body =
            status == 413 || (problem.is_some() && matches!(status.as_u16(), 400 | 409 | 415 | 422));
        let detail = problem.unwrap_or_else(|| format!("the server answered {status}; is it outboxd's API?"));
        // A proxy in front of the cluster, such as Rancher, has tokens of its own, which the cluster cannot review.
        let detail = match status == 401 && self.target.uses_the_kubeconfigs_token() {
            true => format!(
                "{detail}. If the kubeconfig's token is not the cluster's own, as with Rancher, give --service-account"
            ),
            false => detail,
        };
        Err(if is_about_the_body {
            CommandError::Unacceptable { why: detail, conflicts: conflicts.unwrap_or_default() }
        } else {
            CommandError::of_status(status.as_u16(), detail)
        }
        .into())
    }

    pub async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<Answer<T>> {
        let json = self.send(request).await?.text().await.map_err(unreachable_error)?;
        Ok(Answer {
            value: serde_json::from_str(&json).map_err(|error| anyhow!("the answer cannot be read: {error}"))?,
            json,
        })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &[&str], query: &impl Serialize) -> anyhow::Result<Answer<T>> {
        self.call(self.request(Method::GET, path).query(query).timeout(Duration::from_secs(60))).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &[&str], body: &impl Serialize) -> anyhow::Result<Answer<T>> {
        self.call(self.request(Method::POST, path).json(body)).await
    }

    /// Builds the request that publishes `batch`, which is a JSON array of CloudEvents.
    pub fn publish_request(&self, query: &PublishQuery, batch: String) -> RequestBuilder {
        let request = self.request(Method::POST, &["events"]).query(query).timeout(Duration::from_secs(60));
        request.header("content-type", "application/cloudevents-batch+json").body(batch)
    }

    pub async fn publish(&self, query: &PublishQuery, batch: String) -> anyhow::Result<Published> {
        Ok(self.call(self.publish_request(query, batch)).await?.value)
    }

    /// Follows the event stream for ever, and calls `on_event` with each event's seq and JSON. When the connection
    /// breaks, it reconnects from the last seq, so that no event is missed.
    pub async fn follow(&self, mut query: StreamQuery, mut on_event: impl AsyncFnMut(i64, &str)) -> anyhow::Result<()> {
        let mut has_connected = false;
        loop {
            match self.send(self.request(Method::GET, &["stream"]).query(&query)).await {
                Ok(mut response) => {
                    if !std::mem::replace(&mut has_connected, true) {
                        eprintln!("following {}; Ctrl-C stops", self.namespace.as_deref().unwrap_or("all namespaces"));
                    }
                    let mut unread = Vec::new();
                    while let Ok(Ok(Some(chunk))) = tokio::time::timeout(STREAM_IDLE_TIMEOUT, response.chunk()).await {
                        unread.extend_from_slice(&chunk);
                        if !chunk.contains(&b'\n') {
                            continue;
                        }
                        while let Some(end) = unread.windows(2).position(|pair| pair == b"\n\n") {
                            let message = String::from_utf8_lossy(&unread[..end]).into_owned();
                            unread.drain(..end + 2);
                            let field = |name| message.lines().find_map(|line| line.strip_prefix(name));
                            query.since_seq = field("id: ").and_then(|id| id.parse().ok()).or(query.since_seq);
                            if let Some(json) = field("data: ") {
                                on_event(query.since_seq.unwrap_or_default(), json).await;
                            }
                        }
                    }
                }
                Err(error) if has_connected && is_transient(&error) => eprintln!("{error}; reconnecting"),
                Err(error) => return Err(error),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

pub fn is_transient(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(CommandError::Unavailable(_)))
}

pub fn root_cause(error: reqwest::Error) -> String {
    anyhow::Error::from(error.without_url()).root_cause().to_string()
}

fn unreachable_error(error: reqwest::Error) -> CommandError {
    CommandError::Unavailable(format!("outboxd's API cannot be reached: {}", root_cause(error)))
}
