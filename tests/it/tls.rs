//! Private CAs and client certificates.

use std::sync::Arc;

use harness::Receiver;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{RootCertStore, ServerConfig, server::WebPkiClientVerifier};
use serde_json::json;

use crate::world::*;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "Test CA");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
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
        let receiver =
            Receiver::start_tls(builder.with_single_cert(vec![certificate.der().clone()], key.into()).unwrap()).await;
        (receiver.url().replace("http:", "https:"), receiver)
    }
}

#[tokio::test]
async fn a_private_ca_and_a_client_certificate_work_and_each_failure_is_told_apart() {
    let (world, authority) = (world().await, Authority::new());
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
