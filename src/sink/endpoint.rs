//! One URL of one subscription, and the only way out of the dispatcher.

use std::{
    cell::Cell,
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header::RETRY_AFTER};
use reqwest::{Body, Client, Proxy, Request, redirect};
use tokio::time::{Instant, timeout_at};
use url::{Host, Url};

use super::{
    egress::{Policy, Refusal},
    failure::Failure,
    resolver::{GuardedResolver, SharedResolver},
    tls::TlsSettings,
};
use crate::{event::retry, resources::Span, seal::LocalService};

/// Reading a short reply to its end keeps the connection. After this much, a new connection is cheaper.
const MAX_REPLY: usize = 64 << 10;

tokio::task_local! {
    /// Whether the running request has opened a connection, rather than taken one from the pool.
    static HAS_CONNECTED: Cell<bool>;
}

/// The admin's settings for all outgoing requests.
#[derive(Default)]
pub struct Network {
    pub egress: Policy,
    pub proxies: Vec<Proxy>,
    pub slack_api_url: Option<Url>,
}

/// The end of an attempt's time.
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
    /// False if the body was too long, too slow or broken off. The status counts all the same.
    pub is_whole: bool,
}

/// Has clients of its own: a pooled connection skips the guard, so it must never serve another subscription.
pub struct Endpoint {
    pub url: Url,
    refusal: Option<Refusal>,
    resolver: Arc<GuardedResolver>,
    proxies: Vec<Proxy>,
    tls: TlsSettings,
    pooled: OnceLock<Result<Client, Failure>>,
    unpooled: OnceLock<Result<Client, Failure>>,
}

/// Checks a URL without ever quoting it. The error continues a sentence about it.
pub fn parse_url(text: &[u8]) -> Result<Url, String> {
    let text = std::str::from_utf8(text).map_err(|_| "is not text")?;
    let url = Url::parse(text.trim_start_matches('\u{feff}')).map_err(|error| format!("is not a URL: {error}"))?;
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
        // A literal never reaches the resolver, so it is judged here.
        let verdict = match url.host() {
            Some(Host::Ipv4(address)) => network.egress.judge(namespace, None, address.into()),
            Some(Host::Ipv6(address)) => network.egress.judge(namespace, None, address.into()),
            _ if service.is_some() => Ok(()),
            _ => network.egress.judge_name(namespace, host),
        };
        let is_local = service.is_some() || url.domain().is_some_and(|name| network.egress.is_internal(name));
        Self {
            refusal: verdict.err(),
            resolver: Arc::new(GuardedResolver::new(network.clone(), namespace, host, service)),
            proxies: if is_local { Vec::new() } else { network.proxies.clone() },
            url,
            tls,
            pooled: OnceLock::new(),
            unpooled: OnceLock::new(),
        }
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }

    pub async fn post(
        &self,
        headers: HeaderMap,
        body: Bytes,
        deadline: Deadline,
        new_connection: bool,
    ) -> Result<Reply, Failure> {
        if let Some(refusal) = &self.refusal {
            return Err(Failure::Egress(refusal.clone()));
        }
        let client = match new_connection {
            true => self.unpooled.get_or_init(|| self.client(0)),
            false => self.pooled.get_or_init(|| self.client(usize::MAX)),
        };
        let client = client.as_ref().map_err(Clone::clone)?;
        let mut request = Request::new(Method::POST, self.url.clone());
        *request.headers_mut() = headers;
        // reqwest keeps a copy of a plain body until the reply comes. A wrapped one is freed once it is written.
        *request.body_mut() = Some(Body::wrap(Body::from(body)));

        let exchange =
            async { client.execute(request).await.map_err(|error| Failure::of(error, !HAS_CONNECTED.with(Cell::get))) };
        match timeout_at(deadline.at, HAS_CONNECTED.scope(Cell::new(false), exchange)).await {
            Ok(response) => Ok(read_reply(response?, deadline).await),
            Err(_) if self.resolver.is_waiting() => {
                Err(Failure::Dns(format!("no answer in {}", Span(deadline.allowed))))
            }
            Err(_) => Err(Failure::TimedOut(deadline.allowed)),
        }
    }

    fn client(&self, idle_connections: usize) -> Result<Client, Failure> {
        let builder = Client::builder()
            .user_agent(concat!("outboxd/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .no_proxy()
            .dns_resolver(SharedResolver(self.resolver.clone()))
            .tls_backend_preconfigured(self.tls.client_config())
            .pool_idle_timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(idle_connections)
            .connector_layer(tower::util::MapRequestLayer::new(|target| {
                HAS_CONNECTED.try_with(|has_connected| has_connected.set(true)).ok();
                target
            }));
        self.proxies
            .iter()
            .cloned()
            .fold(builder, |builder, proxy| builder.proxy(proxy))
            .build()
            .map_err(|error| Failure::of(error, false))
    }
}

async fn read_reply(mut response: reqwest::Response, deadline: Deadline) -> Reply {
    let retry_after = response
        .headers()
        .get(RETRY_AFTER)
        .and_then(|value| retry::retry_after(value.to_str().ok()?, SystemTime::now()));
    let mut body = Vec::new();
    let is_whole = loop {
        match timeout_at(deadline.at, response.chunk()).await {
            Ok(Ok(None)) => break true,
            Ok(Ok(Some(chunk))) if body.len() < MAX_REPLY => {
                body.extend(&chunk[..chunk.len().min(MAX_REPLY - body.len())])
            }
            _ => break false,
        }
    };
    Reply { status: response.status(), retry_after, body, is_whole }
}

/// Ties a share of memory to a body, so that both are freed together.
pub fn holding(body: Bytes, room: Box<dyn Send>) -> Bytes {
    struct Held(Bytes, #[expect(dead_code, reason = "held for its Drop")] Box<dyn Send>);

    impl AsRef<[u8]> for Held {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(Held(body, room))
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
