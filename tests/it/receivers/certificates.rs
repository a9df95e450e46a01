//! Certificates from openssl's usual commands, and what trusting them must not allow.

use harness::Receiver;
use rustls::version::{TLS12, TLS13};
use serde_json::json;

use super::Openssl;
use crate::world::*;

const HOST: &str = "-subj /CN=127.0.0.1";

fn make_certificates() -> Openssl {
    let files = Openssl::new();
    let ec = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
    for (name, options) in [
        ("plain", HOST.to_owned()),
        ("twin", format!("{ec} {HOST}")),
        ("named", format!("{ec} -subj /CN=x -addext subjectAltName=IP:127.0.0.1")),
        ("edwards", format!("-newkey ed25519 {HOST}")),
        ("elsewhere", format!("{ec} -subj /CN=elsewhere")),
        ("misnamed", format!("{ec} {HOST} -addext subjectAltName=DNS:elsewhere")),
        ("for-clients", format!("{ec} {HOST} -addext extendedKeyUsage=clientAuth")),
        ("critical", format!("{ec} {HOST} -addext 1.2.3.4=critical,ASN1:NULL")),
        ("ca", format!("{ec} -subj /CN=ca")),
        ("forged-ca", format!("{ec} -subj /CN=ca")),
        ("narrow-ca", format!("{ec} -subj /CN=narrow -addext nameConstraints=critical,permitted;DNS:shop.example")),
        ("marked-as-ca", format!("{ec} {HOST} -CA ca.crt -CAkey ca.key")),
        (
            "too-wide",
            format!("{ec} -subj /CN=x -addext subjectAltName=DNS:localhost -CA narrow-ca.crt -CAkey narrow-ca.key"),
        ),
    ] {
        files.self_signed(name, &options);
    }
    files.of_version_1("old", "127.0.0.1", "ca");
    files.of_version_1("forged", "127.0.0.1", "forged-ca");

    let (mut params, key) =
        (rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), rcgen::KeyPair::generate().unwrap());
    (params.is_ca, params.not_after) =
        (rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained), rcgen::date_time_ymd(2001, 1, 1));
    std::fs::write(files.path("expired.crt"), params.self_signed(&key).unwrap().pem()).unwrap();
    std::fs::write(files.path("expired.key"), key.serialize_pem()).unwrap();
    files
}

#[tokio::test]
async fn a_certificate_is_trusted_exactly_when_curl_trusts_it() {
    let (world, files) = (world().await, make_certificates());
    // The certificate that is shown, the key that is used, the certificate that is trusted, and the expected error.
    let cases = [
        ("plain", "plain", "plain", ""),
        ("named", "named", "named", ""),
        ("edwards", "edwards", "edwards", ""),
        ("marked-as-ca", "marked-as-ca", "ca", ""),
        ("old", "old", "ca", ""),
        ("old", "old", "old", ""),
        ("twin", "twin", "plain", "unknown CA"),
        ("forged", "forged", "ca", "unknown CA"),
        ("too-wide", "too-wide", "narrow-ca", "may not issue it"),
        ("old", "plain", "ca", "TLS failed"),
        ("plain", "old", "plain", "TLS failed"),
        ("elsewhere", "elsewhere", "elsewhere", "for another name"),
        ("misnamed", "misnamed", "misnamed", "for another name"),
        ("for-clients", "for-clients", "for-clients", "not meant for a server"),
        ("critical", "critical", "critical", "critical extension"),
        ("expired", "expired", "expired", "has expired"),
    ];
    let mut hooks = Vec::new();
    for ((shown, key, trusted, error), version) in cases.into_iter().flat_map(|case| [(case, &TLS12), (case, &TLS13)]) {
        let receiver = Receiver::start_tls(files.server_config(shown, key, version)).await;
        let host = if shown == "too-wide" { "localhost" } else { "127.0.0.1" };
        let url = format!("https://{host}:{}", receiver.address.port());
        assert_eq!(files.curl(&url, &format!("--cacert {trusted}.crt")).await, error.is_empty(), "curl, {shown}");
        world.secret(trusted, json!({"ca.crt": files.read(&format!("{trusted}.crt"))})).await;
        let spec = json!({"url": url, "tls": {"caSecretRef": {"name": trusted, "key": "ca.crt"}}, "retry": quickly(1)});
        hooks.push((world.subscribe(&format!("{shown}-{}", hooks.len()), spec).await, error, receiver));
    }
    world.publish(1..=1).await;
    for (hook, error, _) in &hooks {
        let failure = json!({"failed": 1, "lastFailure": {"message": format!("~{error}")}});
        hook.delivery(if error.is_empty() { json!({"delivered": 1}) } else { failure }).await;
    }
}

#[tokio::test]
async fn what_is_wrong_with_a_client_certificate_is_named() {
    let (world, files) = (world().await, Openssl::new());
    files.self_signed("ca", "-subj /CN=ca");
    files.self_signed("weak", "-newkey rsa:1024 -subj /CN=weak");
    files.of_version_1("old", "client", "ca");
    let hook = world.webhook("hook");
    hook.apply(to(&world.receiver, json!({"tls": {"clientCertSecretName": "client"}}))).await;
    for (certificate, key, message) in
        [("old", "ca", "~is not the key of tls.crt"), ("weak", "weak", "~RSA of 2048"), ("old", "old", "~routed")]
    {
        let (certificate, key) = (files.read(&format!("{certificate}.crt")), files.read(&format!("{key}.key")));
        world.secret("client", json!({"tls.crt": certificate, "tls.key": key})).await;
        hook.shows(json!({"Ready": {"message": message}})).await;
    }
}
