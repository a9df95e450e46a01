//! Opens a connection to one URL: guarded DNS, TCP, the admin's proxy and TLS.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::{
    legacy::connect::{Connection, HttpConnector, proxy::Tunnel},
    proxy::matcher::Intercept,
};
use rustls::ClientConfig;
use tower::{BoxError, ServiceExt};

use super::resolver::{GuardedResolver, SharedResolver};

const KEEPALIVE: Duration = Duration::from_secs(15);

pub trait Stream: hyper::rt::Read + hyper::rt::Write + Connection + Send + Unpin {}

impl<T: hyper::rt::Read + hyper::rt::Write + Connection + Send + Unpin> Stream for T {}

pub struct Connector {
    pub target: Uri,
    proxy: Option<Intercept>,
    tcp: HttpConnector<SharedResolver>,
    tls: Arc<ClientConfig>,
}

impl Connector {
    pub fn new(target: Uri, proxy: Option<Intercept>, resolver: Arc<GuardedResolver>, tls: ClientConfig) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(SharedResolver(resolver));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        tcp.set_keepalive_retries(Some(3));
        // TCP sends no keepalives while it has unsent data, so without this timeout a stuck HTTP/2 connection would
        // stay open for ever.
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(Duration::from_secs(120)));
        Self { target, proxy, tcp, tls: Arc::new(tls) }
    }

    /// Returns Some if requests go through a proxy without a CONNECT tunnel, as plain HTTP requests do. Each request
    /// must then carry the absolute URL and the proxy's credentials. The inner value holds those credentials, if there
    /// are any.
    pub fn forwarding_proxy(&self) -> Option<Option<&HeaderValue>> {
        self.proxy.as_ref().filter(|_| self.target.scheme_str() == Some("http")).map(Intercept::basic_auth)
    }

    pub async fn connect(&self) -> Result<Box<dyn Stream>, BoxError> {
        let Some(proxy) = &self.proxy else {
            let direct = HttpsConnector::from((self.tcp.clone(), self.tls.clone()));
            return Ok(Box::new(direct.oneshot(self.target.clone()).await?));
        };
        let mut only_http1 = ClientConfig::clone(&self.tls);
        only_http1.alpn_protocols.clear();
        let to_proxy = HttpsConnector::from((self.tcp.clone(), only_http1));
        if self.forwarding_proxy().is_some() {
            return Ok(Box::new(to_proxy.oneshot(proxy.uri().clone()).await?));
        }
        let tunnel =
            proxy.basic_auth().cloned().into_iter().fold(Tunnel::new(proxy.uri().clone(), to_proxy), Tunnel::with_auth);
        Ok(Box::new(HttpsConnector::from((tunnel, self.tls.clone())).oneshot(self.target.clone()).await?))
    }
}
