use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::*;
use crate::{
    event::Event,
    resources::{RefusalCause, RefusalCause::*, SourceName},
    seal::{SecretValue, SourceSettings},
};

const NOW: i64 = 1_777_900_000;

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

fn source(mut spec: Value, secret: &str) -> SourceSettings {
    spec["secretRef"] = json!({"name": "s", "key": "k"});
    let (spec, secrets) = (serde_json::from_value(spec).unwrap(), Default::default());
    let mut settings = SourceSettings { spec, secrets, is_secret_usable: true };
    settings.secrets.current = Some(SecretValue::new(secret.as_bytes()));
    settings
}

fn provider(name: &str) -> SourceSettings {
    source(json!({"provider": name}), "c2VjcmV0")
}

fn custom(custom: Value) -> SourceSettings {
    source(json!({"provider": "Custom", "custom": custom}), "c2VjcmV0")
}

fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn mac(key: &str, text: &str) -> Vec<u8> {
    Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes()).unwrap().chain_update(text).finalize().into_bytes().to_vec()
}

fn cause(settings: &SourceSettings, pairs: &[(&str, &str)], body: &str, now: i64) -> Option<RefusalCause> {
    verify(settings, &headers(pairs), body.as_bytes(), at(now)).err().map(|untrusted| untrusted.cause)
}

fn receive(
    settings: &SourceSettings,
    pairs: &[(&str, &str)],
    body: impl Into<bytes::Bytes>,
) -> Result<Received, String> {
    let name = SourceName { namespace: "shop".into(), name: "in".into() };
    read(&name, &settings.spec, &headers(pairs), body.into()).map_err(|error| error.to_string())
}

fn event(settings: &SourceSettings, pairs: &[(&str, &str)], body: impl Into<bytes::Bytes>) -> Event {
    receive(settings, pairs, body).unwrap().inbound.events.remove(0)
}

#[test]
fn githubs_published_vector_holds_and_its_body_is_kept_though_it_is_no_json() {
    let github = source(json!({"provider": "GitHub"}), "It's a Secret to Everybody");
    let signed = [
        ("x-hub-signature-256", "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"),
        ("content-type", "application/json"),
    ];
    assert_eq!(cause(&github, &signed, "Hello, World!", NOW), None);
    assert_eq!(cause(&github, &signed, "Hello, World?", NOW), Some(WrongSecret));
    assert_eq!(cause(&github, &[], "Hello, World!", NOW), Some(MissingSignature));
    let kept = event(&github, &signed, "Hello, World!");
    assert_eq!((&*kept.type_, &*kept.data, kept.has_json()), ("in.received", &b"Hello, World!"[..], false));
}

#[test]
fn a_stale_timestamp_is_named_only_if_the_signature_is_right() {
    let (time, hex_mac) = (NOW.to_string(), |text: String| hex::encode(mac("c2VjcmV0", &text)));
    let stripe = format!("t={NOW}, v1={},v0=00,v1={}", "0".repeat(64), hex_mac(format!("{NOW}.{{}}")));
    let slack = format!("v0={}", hex_mac(format!("v0:{NOW}:{{}}")));
    let svix = format!("v1,{}", BASE64_STANDARD.encode(mac("secret", &format!("m.{NOW}.{{}}"))));
    let (of_body, with_time) = (hex_mac("{}".to_owned()), hex_mac(format!("{NOW}.{{}}")));
    let timed = |content| custom(json!({"header": "sig", "timestampHeader": "time", "content": content}));
    for (settings, pairs) in [
        (provider("Stripe"), &[("stripe-signature", &*stripe)][..]),
        (provider("Slack"), &[("x-slack-signature", &*slack), ("x-slack-request-timestamp", &time)]),
        (provider("StandardWebhooks"), &[("svix-signature", &*svix), ("svix-timestamp", &time), ("svix-id", "m")]),
        (provider("GitLab"), &[("webhook-signature", &*svix), ("webhook-timestamp", &time), ("webhook-id", "m")]),
        (timed("Body"), &[("sig", &*of_body), ("time", &time)]),
        (timed("TimestampDotBody"), &[("sig", &*with_time), ("time", &time)]),
    ] {
        let verdicts = [-301, -300, 300, 301].map(|offset| cause(&settings, pairs, "{}", NOW + offset));
        assert_eq!(verdicts, [Some(StaleTimestamp), None, None, Some(StaleTimestamp)], "{pairs:?}");
        assert_eq!(cause(&settings, pairs, "{ }", NOW + 999), Some(WrongSecret), "{pairs:?}");
        assert_eq!(cause(&settings, &pairs[1..], "{}", NOW), Some(MissingSignature), "{pairs:?}");
    }
}

#[test]
fn a_token_must_be_whole_and_a_replaced_one_lasts_for_the_grace() {
    let mut minio = provider("MinIO");
    minio.secrets.advance(Some(SecretValue::new(b"new")), Duration::from_secs(86_400), at(NOW));
    let verdict = |value, now| cause(&minio, &[("authorization", value)], "", now);
    assert_eq!(
        ["Bearer new", "bearer new", "new", "Bearer c2VjcmV0"].map(|value| verdict(value, NOW + 86_399)),
        [None; 4]
    );
    for value in ["Bearer c2VjcmV0", "Bearer ne", "Bearer newer", "Bearer ", "", "Bearer NEW"] {
        assert_eq!(verdict(value, NOW + 86_400), Some(WrongSecret), "{value}");
    }
}

#[test]
fn each_sender_has_its_id_and_type() {
    let (form, paths) = (
        ("content-type", "application/x-www-form-urlencoded"),
        json!({"header": "s", "idPath": "a.n", "typePath": "a.t"}),
    );
    let github = [("x-github-delivery", "1"), ("x-github-event", "pull_request"), form];
    for (settings, pairs, body, id, type_) in [
        (provider("GitHub"), &github[..2], r#"{"action": "opened"}"#, "1", "pull_request.opened"),
        (provider("GitHub"), &github, "payload=%7B%22action%22%3A+%22closed%22%7D", "1", "pull_request.closed"),
        (provider("GitHub"), &github, r#"{"event": "x", "id": 2, "data": 3}"#, "1", "pull_request"),
        (provider("GitLab"), &[("idempotency-key", "k")], r#"{"object_kind": "push"}"#, "k", "push"),
        (
            provider("Stripe"),
            &[],
            r#"{"data": {"id": "x"}, "id": "evt", "type": "invoice.paid"}"#,
            "evt",
            "invoice.paid",
        ),
        (
            provider("Slack"),
            &[],
            r#"{"type": "event_callback", "event_id": "Ev", "event": {"type": "message"}}"#,
            "Ev",
            "message",
        ),
        (
            provider("Shopify"),
            &[("x-shopify-webhook-id", "w"), ("x-shopify-topic", "orders/create")],
            "{}",
            "w",
            "orders/create",
        ),
        (
            provider("StandardWebhooks"),
            &[("svix-id", "m"), ("webhook-id", "unsigned")],
            r#"{"type": "a\nb"}"#,
            "m",
            "a\u{fffd}b",
        ),
        (
            custom(paths),
            &[],
            r#"{"a": {"n": 123456789012345678901234567890, "t": "x"}}"#,
            "123456789012345678901234567890",
            "x",
        ),
        (
            custom(json!({"header": "s"})),
            &[],
            r#"{"id": "z", "event": "outboxd.test", "data": 1}"#,
            "z",
            "outboxd.test",
        ),
    ] {
        let event = event(&settings, pairs, body);
        assert_eq!((&*event.id, &*event.source, event.has_json()), (id, "/sources/in", true), "{body}");
        assert_eq!(event.type_, format!("in.{type_}"));
    }
}

#[test]
fn a_request_without_an_id_is_always_new_and_an_odd_id_is_hashed() {
    let id = |pairs| event(&custom(json!({"header": "s"})), pairs, "{}").id;
    assert_ne!(id(&[]), id(&[]));
    let long = "x".repeat(300);
    let pairs = [("idempotency-key", &*long)];
    assert_eq!((id(&pairs).len(), id(&pairs)), (64, id(&pairs)));
}

#[test]
fn a_custom_body_that_only_resembles_an_envelope_is_kept_whole() {
    for body in [r#"{"Records": [{"id": 1}]}"#, r#"{"Records": []}"#, r#"{"event": "", "id": null, "data": 1}"#] {
        let event = event(&custom(json!({"header": "s"})), &[], body);
        assert_eq!((&*event.type_, &*event.data), ("in.received", body.as_bytes()));
    }
}

#[test]
fn slacks_challenge_publishes_nothing() {
    let received = receive(&provider("Slack"), &[], r#"{"type": "url_verification", "challenge": "c"}"#).unwrap();
    assert_eq!((received.challenge.as_deref(), received.inbound.events.len()), (Some("c"), 0));
}

#[test]
fn only_what_cannot_be_stored_is_refused() {
    let bare = source(json!({"provider": "Stripe", "typePrefix": ""}), "s");
    assert_eq!(event(&bare, &[], r#"{"type": "order.created"}"#).type_, "order.created");
    assert!(receive(&bare, &[], r#"{"type": "outboxd.test"}"#).unwrap_err().contains("reserved"));
    assert!(receive(&bare, &[], vec![b' '; (1 << 20) + 1]).unwrap_err().contains("the limit is 1 MiB"));
    for (content_type, body) in
        [("text/xml", &b"<a/>"[..]), ("nonsense", b"\xff\xfe"), ("application/json", &[b'['; 5000])]
    {
        assert_eq!(event(&bare, &[("content-type", content_type)], body.to_vec()).data, body);
    }
}
