//! Private CAs and client certificates.

use std::sync::Arc;

use harness::{Proxy, Receiver};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{RootCertStore, ServerConfig, server::WebPkiClientVerifier};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::world::*;

/// With the protocol that its servers speak.
struct Authority(CertifiedIssuer<'static, KeyPair>, &'static str);

impl Authority {
    fn new(protocol: &'static str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "Test CA");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(), protocol)
    }

    fn issue(&self, name: &str, until_year: i32) -> (rcgen::Certificate, KeyPair) {
        let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(until_year, 1, 1);
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    /// The URL of a receiver with a certificate from this authority.
    async fn serve(&self, name: &str, until_year: i32, wants_client: bool) -> (String, Receiver) {
        let provider = rustls::crypto::CryptoProvider::get_default().unwrap();
        let builder =
            ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions().unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone()).build().unwrap();
        let builder =
            if wants_client { builder.with_client_cert_verifier(clients) } else { builder.with_no_client_auth() };
        let (certificate, key) = self.issue(name, until_year);
        let mut config = builder.with_single_cert(vec![certificate.der().clone()], key.into()).unwrap();
        config.alpn_protocols = vec![self.1.into()];
        let receiver = Receiver::start_tls(config).await;
        (receiver.url().replace("http:", "https:"), receiver)
    }
}

#[tokio::test]
async fn a_private_ca_and_a_client_certificate_work_and_each_failure_is_told_apart() {
    let (world, authority) = (world().await, Authority::new("http/1.1"));
    let (certificate, key) = authority.issue("client", 2999);
    world.secret("ca", json!({"ca.crt": format!("\u{feff}{}", authority.0.pem().replace('\n', "\r\n"))})).await;
    world.secret("client", json!({"tls.crt": certificate.pem(), "tls.key": key.serialize_pem()})).await;
    let trusting = json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}});
    let presenting = json!({"caSecretRef": trusting["caSecretRef"], "clientCertSecretName": "client"});
    let failure = |message: &str| json!({"failed": 1, "lastFailure": {"message": format!("~{message}")}});
    let plain = Receiver::start().await;
    let cases = [
        (authority.serve("127.0.0.1", 2999, false).await, &trusting, json!({"delivered": 1})),
        (authority.serve("127.0.0.1", 2999, true).await, &presenting, json!({"delivered": 1})),
        (authority.serve("127.0.0.1", 2999, true).await, &trusting, failure("wants a client certificate")),
        (authority.serve("127.0.0.1", 2999, false).await, &json!({}), failure("unknown CA")),
        (authority.serve("127.0.0.1", 2001, false).await, &trusting, failure("has expired")),
        (authority.serve("other.example", 2999, false).await, &trusting, failure("for another name")),
        ((plain.url().replace("http:", "https:"), plain), &trusting, failure("does not speak TLS")),
    ];
    for (index, ((url, _), tls, _)) in cases.iter().enumerate() {
        world.subscribe(&format!("hook{index}"), json!({"url": url, "tls": tls, "retry": quickly(1)})).await;
    }
    world.publish(1..=1).await;
    for (index, (_, _, expected)) in cases.iter().enumerate() {
        world.webhook(&format!("hook{index}")).delivery(expected.clone()).await;
    }

    world
        .secret(
            "client",
            json!({"tls.crt": certificate.pem(), "tls.key": KeyPair::generate().unwrap().serialize_pem()}),
        )
        .await;
    assert!(world.webhook("hook1").not_ready("InvalidSecret").await.contains("is not the key of tls.crt"));
    world.secret("ca", json!({"ca.crt": "hello"})).await;
    assert!(world.webhook("hook0").not_ready("InvalidSecret").await.contains("no PEM certificate"));
}

#[tokio::test]
async fn a_name_that_does_not_resolve_is_a_dns_failure() {
    let world = world().await;
    // A label this long is refused by the resolver itself, so no query leaves the machine.
    let hook = world
        .subscribe("hook", json!({"url": format!("http://{}.invalid", "x".repeat(70)), "retry": quickly(1)}))
        .await;
    world.publish(1..=1).await;

    hook.delivery(json!({"failed": 1, "lastFailure": {"message": "~DNS lookup failed"}})).await;
}

/// A proxy that tunnels every CONNECT to one address, and keeps the requests for them.
async fn tunnels_to(target: std::net::SocketAddr) -> (u16, Arc<std::sync::Mutex<Vec<String>>>) {
    let (listener, requests) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<std::sync::Mutex<Vec<_>>>::default());
    let (port, kept) = (listener.local_addr().unwrap().port(), requests.clone());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (mut client, mut head) = (BufReader::new(client), String::new());
            while client.read_line(&mut head).await.unwrap() > 2 {}
            kept.lock().unwrap().push(head);
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut server = TcpStream::connect(target).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    (port, requests)
}

#[tokio::test]
async fn both_protocols_go_through_a_proxys_tunnel_and_keep_their_connections() {
    for (protocol, most_connections) in [("h2", 1), ("http/1.1", 8)] {
        let (install, authority) = (crate::install().await, Authority::new(protocol));
        let (url, receiver) = authority.serve("127.0.0.1", 2999, false).await;
        receiver.answer(async |_| "thanks".repeat(5000));
        let (port, tunnels) = tunnels_to(receiver.address).await;
        let mut command = install.command(&["dispatcher", "--allow-network=127.0.0.1", "--proxy-from-env"]);
        let _dispatcher = install.spawn(command.env("HTTPS_PROXY", format!("http://user:pass@127.0.0.1:{port}")));
        let _operator = install.operator().await;
        install.secret("ca", json!({"ca.crt": authority.0.pem()})).await;
        let tls = json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}});
        let hook =
            install.subscribe("hook", json!({"url": url, "tls": tls, "maxInFlight": 8, "retry": quickly(1)})).await;
        for numbers in [1..=1, 2..=200] {
            install.publish(numbers).await;
            hook.drained().await;
        }

        assert_eq!(receiver.numbers(), all(1..=200));
        assert_eq!(receiver.requests()[0].uri.to_string(), if protocol == "h2" { &url } else { "/hook" });
        let tunnels = tunnels.lock().unwrap();
        assert!(tunnels.len() <= most_connections, "{protocol}: {} connections", tunnels.len());
        assert!(
            tunnels[0].starts_with(&format!("CONNECT {} ", receiver.address))
                && tunnels[0].contains("Basic dXNlcjpwYXNz")
        );
    }
}

#[tokio::test]
async fn an_http2_connection_that_has_gone_silent_is_replaced() {
    let (world, authority) = (world().await, Authority::new("h2"));
    let (_, receiver) = authority.serve("127.0.0.1", 2999, false).await;
    let network = Proxy::to(receiver.address.port()).await;
    world.secret("ca", json!({"ca.crt": authority.0.pem()})).await;
    let (url, tls) =
        (format!("https://127.0.0.1:{}", network.port), json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}}));
    let hook = world.subscribe("hook", json!({"url": url, "tls": tls, "timeout": "3s", "retry": quickly(3)})).await;
    world.publish(1..=1).await;
    hook.drained().await;

    network.lose_connections();
    world.publish(2..=2).await;
    hook.delivery(json!({"delivered": 2, "lastFailure": {"message": "~timed out"}})).await;
}
