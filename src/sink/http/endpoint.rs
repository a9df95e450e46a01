//! Sends requests to one URL of one subscription. Every request of a sink goes through here, so none can skip the
//! egress guard.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures::FutureExt;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper_util::client::proxy::matcher::Matcher;
use tokio::time::{Instant, timeout_at};
use url::{Host, Position, Url};

use super::{
    connection::HttpConnection, connector::Connector, error::RequestError, pool::Pool, resolver::GuardedResolver,
    tls::TlsSettings,
};
use crate::{
    policy::retry,
    resources::Span,
    seal::LocalService,
    share::Tenant,
    sink::egress::{EgressDenied, Policy},
};

const USER_AGENT: HeaderValue = HeaderValue::from_static(concat!("outboxd/", env!("CARGO_PKG_VERSION")));
/// The maximum number of bytes read from a reply. A connection can be reused only if its reply is read to the end, but
/// beyond this size it is cheaper to open a new connection.
const MAX_REPLY: usize = 64 << 10;

/// The admin's settings for all outgoing requests.
#[derive(Default)]
pub struct Network {
    pub egress: Policy,
    pub proxies: Option<Arc<Matcher>>,
    pub slack_api_url: Option<Url>,
    /// Whether a sidecar routes plain HTTP requests by their `Host` header, and not by the address that was connected to.
    pub is_in_mesh: bool,
}

/// The instant at which an attempt times out. `allowed` is the configured timeout, which error messages quote.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub allowed: Duration,
}

impl Deadline {
    pub fn after(allowed: Duration) -> Self {
        Self { at: Instant::now() + allowed, allowed }
    }
}

pub struct Reply {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
    /// False if the body was too long, too slow or broken off. The status code still decides the attempt's result.
    pub is_whole: bool,
}

/// One URL with its own connection pool. The egress guard checks a connection only when it is opened, so a pooled
/// connection must never serve another subscription.
pub struct Endpoint {
    pub url: Url,
    tenant: Tenant,
    /// Set if the egress guard denies the URL's host without needing a DNS lookup.
    refusal: Option<EgressDenied>,
    resolver: Arc<GuardedResolver>,
    proxies: Option<Arc<Matcher>>,
    tls: TlsSettings,
    /// The `Host` header, without the port, if it is not to be the URL's host.
    mesh_host: Option<String>,
    is_for_customers: bool,
    /// The client is created at the first request, since most subscriptions are idle.
    client: OnceLock<Box<Client>>,
}

struct Client {
    connector: Connector,
    pool: Pool,
    /// `path` goes in the HTTP/1 request line, and `host` in the `Host` header.
    path: Uri,
    host: HeaderValue,
}

fn add_default_headers(headers: &mut HeaderMap) {
    headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    headers.entry(header::USER_AGENT).or_insert(USER_AGENT);
}

impl Client {
    fn request(&self, connection: &HttpConnection, mut headers: HeaderMap, body: Bytes) -> Request<Full<Bytes>> {
        add_default_headers(&mut headers);
        if body.is_empty() {
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        let mut uri = &self.connector.target;
        if !connection.is_http2() {
            headers.insert(header::HOST, self.host.clone());
            match self.connector.forwarding_proxy() {
                Some(credentials) => headers.extend(credentials.map(|it| (header::PROXY_AUTHORIZATION, it.clone()))),
                None => uri = &self.path,
            }
        }
        let mut request = Request::new(Full::new(body));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (Method::POST, uri.clone(), headers);
        request
    }
}

/// Parses and checks a URL. The error never quotes the URL, which may be secret, and completes a sentence such as
/// "spec.url …".
pub fn parse_url(text: &[u8]) -> Result<Url, String> {
    let text = crate::text::decode(text).map_err(|_| "is not text")?;
    let url = Url::parse(&text).map_err(|error| format!("is not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https") {
        Err("must start with http:// or https://".to_owned())
    } else if !url.username().is_empty() || url.password().is_some() {
        Err("has a user name or password; send them in an Authorization header instead".to_owned())
    } else if url.fragment().is_some() {
        Err("has a #fragment, which is never sent; remove it".to_owned())
    } else if url.as_str().parse::<http::Uri>().is_err() {
        Err("is too long, or has a character that HTTP does not allow".to_owned())
    } else {
        Ok(url)
    }
}

impl Endpoint {
    pub fn new(url: Url, namespace: &str, services: &[LocalService], tls: TlsSettings, network: &Arc<Network>) -> Self {
        let host = url.host_str().unwrap_or_default();
        let service = services.iter().find(|service| service.host == host).cloned();
        // An IP address in the URL never reaches the resolver, so the egress guard checks it here.
        let verdict = match url.host() {
            Some(Host::Ipv4(address)) => network.egress.judge(namespace, None, address.into()),
            Some(Host::Ipv6(address)) => network.egress.judge(namespace, None, address.into()),
            _ if service.is_some() => Ok(()),
            _ => network.egress.judge_name(namespace, host),
        };
        let is_local = service.is_some() || url.domain().is_some_and(|name| network.egress.is_internal(name));
        // A sidecar would look for a short name in outboxd's own namespace.
        let is_routed_by_host = network.is_in_mesh && url.scheme() == "http";
        Self {
            mesh_host: service.as_ref().filter(|_| is_routed_by_host).map(|service| service.full_name.clone()),
            tenant: match network.egress.is_for_customers {
                true => Tenant::customer(namespace, host),
                false => Tenant::new(namespace, ()),
            },
            is_for_customers: network.egress.is_for_customers,
            refusal: verdict.err(),
            resolver: Arc::new(GuardedResolver::new(network.clone(), namespace, host, service)),
            proxies: network.proxies.clone().filter(|_| !is_local),
            url,
            tls,
            client: OnceLock::new(),
        }
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    pub fn has_been_used(&self) -> bool {
        self.client.get().is_some()
    }

    pub fn has_given_up_http2(&self) -> bool {
        self.client.get().is_some_and(|client| !client.connector.offers_http2() && !self.tls.is_http1_only)
    }

    pub fn refusal(&self) -> Option<&EgressDenied> {
        self.refusal.as_ref()
    }

    /// Returns the request that `post` would send, but for `Host` and `Content-Length`, which HTTP derives from the rest.
    pub fn describe_request(&self, mut headers: HeaderMap, body: Bytes) -> (Url, HeaderMap, Bytes) {
        add_default_headers(&mut headers);
        (self.url.clone(), headers, body)
    }

    /// Sends a POST request and reads the reply. If `new_connection` is set, no pooled connection is used.
    pub async fn post(
        &self,
        headers: HeaderMap,
        body: Bytes,
        deadline: Deadline,
        new_connection: bool,
    ) -> Result<Reply, RequestError> {
        if let Some(refusal) = &self.refusal {
            return Err(RequestError::Egress(refusal.clone()));
        }
        let client = self.client.get_or_init(|| self.build_client());
        let pooled = if new_connection { None } else { client.pool.take(Instant::now()) };
        let was_reused = pooled.is_some();
        let mut connection = match pooled {
            Some(connection) => connection,
            // The future is boxed so that the handshake's large state does not add to the size of every request's
            // future.
            None => match timeout_at(deadline.at, HttpConnection::open(&client.connector).boxed()).await {
                Ok(connection) => connection.map_err(|error| RequestError::to_connect(&*error))?,
                Err(_) if self.resolver.is_waiting() => {
                    return Err(RequestError::Dns(format!(
                        "no answer in {}; check the cluster's DNS",
                        Span(deadline.allowed)
                    )));
                }
                Err(_) => return Err(RequestError::ConnectTimedOut(deadline.allowed)),
            },
        };
        let request = client.request(&connection, headers, body);
        let response = match timeout_at(deadline.at, connection.send(request)).await {
            Ok(Ok(response))
                if connection.is_http2() && response.status() == StatusCode::HTTP_VERSION_NOT_SUPPORTED =>
            {
                Err(RequestError::Http1Required)
            }
            Ok(sent) => sent.map_err(|error| RequestError::to_send(&error, was_reused)),
            Err(_) => Err(RequestError::TimedOut(deadline.allowed)),
        };
        let response = match (response, connection.status_seen()) {
            (Ok(response), _) => response,
            (Err(_), Some(status)) => {
                return Ok(Reply { status, retry_after: None, body: Vec::new(), is_whole: false });
            }
            (Err(error), None) => {
                if matches!(error, RequestError::Http1Required | RequestError::FaultyHttp2) {
                    client.connector.stop_offering_http2();
                }
                client.pool.evict_http2();
                return Err(error);
            }
        };
        let may_reuse = !may_have_stray_body(&response) && (!connection.is_http2() || client.connector.offers_http2());
        let mut reply = read_reply(&mut connection, response, deadline).await;
        // The page may be the proxy's own, which can tell of the admin's network.
        if self.is_for_customers && !reply.status.is_success() && client.connector.forwarding_proxy().is_some() {
            reply.body.clear();
        }
        if reply.status.is_success() && connection.is_writing() {
            // The receiver replied before it had read the whole body, so keep writing until the deadline. The attempt
            // counts as a success even if the receiver never reads the rest.
            timeout_at(deadline.at, connection.finish_writing()).await.ok();
        }
        if reply.is_whole && may_reuse {
            client.pool.put_back(connection, &self.tenant);
        }
        Ok(reply)
    }

    fn build_client(&self) -> Box<Client> {
        let target: Uri = self.url.as_str().parse().unwrap_or_default();
        let proxy = self.proxies.as_ref().and_then(|proxies| proxies.intercept(&target));
        let host = self.mesh_host.as_deref().unwrap_or(self.host());
        let host = format!("{host}{}", &self.url[Position::AfterHost..Position::AfterPort]);
        Box::new(Client {
            path: target.path_and_query().cloned().map(Uri::from).unwrap_or_default(),
            host: host.parse().expect("a host's name is ASCII"),
            connector: Connector::new(target, proxy, self.resolver.clone(), &self.tls),
            pool: Pool::default(),
        })
    }
}

/// Some servers send a body with a 204, which has none. On a reused connection it would be read as the next reply.
fn may_have_stray_body(response: &Response<Incoming>) -> bool {
    let headers = response.headers();
    matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        && (headers.get(header::CONTENT_LENGTH).is_some_and(|length| length != "0")
            || headers.contains_key(header::TRANSFER_ENCODING))
}

async fn read_reply(connection: &mut HttpConnection, response: Response<Incoming>, deadline: Deadline) -> Reply {
    let (head, mut rest) = response.into_parts();
    let retry_after = head
        .headers
        .get(header::RETRY_AFTER)
        .and_then(|value| retry::retry_after(value.to_str().ok()?, SystemTime::now()));
    let mut body = Vec::new();
    let is_whole = rest.is_end_stream()
        || loop {
            match timeout_at(deadline.at, connection.drive_while(rest.frame())).await {
                Ok(None) => break true,
                Ok(Some(Ok(frame))) if body.len() < MAX_REPLY => {
                    let chunk = frame.into_data().unwrap_or_default();
                    body.extend(&chunk[..chunk.len().min(MAX_REPLY - body.len())]);
                }
                _ => break false,
            }
        };
    Reply { status: head.status, retry_after, body, is_whole }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_literal_is_judged() {
        for host in
            "127.0.0.1 127.1 2130706433 0x7f000001 0177.0.0.1 127.0.0.1. ①②⑦.0.0.1 [::1] [::ffff:7f00:1] 0 %31%30.0.0.1"
                .split(' ')
        {
            let url = parse_url(format!("http://{host}/").as_bytes()).unwrap();
            let endpoint = Endpoint::new(url, "shop", &[], TlsSettings::default(), &Arc::default());
            assert!(endpoint.refusal().unwrap().0.contains("--allow-network shop="), "{host}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in ["ftp://a/hush", "https://u:hush@a/", "https://a/#hush", "hush", "https://a:99999/hush"] {
            assert!(!parse_url(url.as_bytes()).unwrap_err().contains("hush"), "{url}");
        }
    }
}
