//! Opens a connection to one URL: guarded DNS, TCP, the admin's proxy and TLS.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use http::{HeaderValue, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::{
    legacy::connect::{Connection, proxy::Tunnel},
    proxy::matcher::Intercept,
};
use rustls::ClientConfig;
use tower::{BoxError, ServiceExt};

use super::{resolver::GuardedResolver, tcp::TcpConnector, tls::TlsSettings};

pub trait Stream: hyper::rt::Read + hyper::rt::Write + Connection + Send + Unpin {}

impl<T: hyper::rt::Read + hyper::rt::Write + Connection + Send + Unpin> Stream for T {}

pub struct Connector {
    pub target: Uri,
    proxy: Option<Intercept>,
    tcp: TcpConnector,
    tls: ClientConfig,
    offers_http2: AtomicBool,
}

impl Connector {
    pub fn new(target: Uri, proxy: Option<Intercept>, resolver: Arc<GuardedResolver>, tls: &TlsSettings) -> Self {
        let offers_http2 = AtomicBool::new(!tls.is_http1_only);
        Self { target, proxy, tcp: TcpConnector(resolver), tls: tls.client_config(), offers_http2 }
    }

    pub fn offers_http2(&self) -> bool {
        self.offers_http2.load(Ordering::Relaxed)
    }

    pub fn stop_offering_http2(&self) {
        self.offers_http2.store(false, Ordering::Relaxed);
    }

    /// Returns Some if requests go through a proxy without a CONNECT tunnel, as plain HTTP requests do. Each request
    /// must then carry the absolute URL and the proxy's credentials. The inner value holds those credentials, if there
    /// are any.
    pub fn forwarding_proxy(&self) -> Option<Option<&HeaderValue>> {
        self.proxy.as_ref().filter(|_| self.target.scheme_str() == Some("http")).map(Intercept::basic_auth)
    }

    pub async fn connect(&self) -> Result<Box<dyn Stream>, BoxError> {
        let mut tls = self.tls.clone();
        tls.alpn_protocols.extend(self.offers_http2().then(|| b"h2".to_vec()));
        tls.alpn_protocols.push(b"http/1.1".to_vec());
        let Some(proxy) = &self.proxy else {
            let direct = HttpsConnector::from((self.tcp.clone(), tls));
            return Ok(Box::new(direct.oneshot(self.target.clone()).await?));
        };
        let to_proxy = HttpsConnector::from((self.tcp.clone(), self.tls.clone()));
        if self.forwarding_proxy().is_some() {
            return Ok(Box::new(to_proxy.oneshot(proxy.uri().clone()).await?));
        }
        let tunnel =
            proxy.basic_auth().cloned().into_iter().fold(Tunnel::new(proxy.uri().clone(), to_proxy), Tunnel::with_auth);
        Ok(Box::new(HttpsConnector::from((tunnel, tls)).oneshot(self.target.clone()).await?))
    }
}
