//! A preview says what would really happen.

use std::collections::BTreeMap;

use harness::{Receiver, Request};
use serde_json::json;

use super::*;
use crate::world::*;

/// The placeholder with which a preview signs. With it as the real secret, even the signatures can be compared.
const SECRET: &str = "whsec_cGxhY2Vob2xkZXI=";
const FORMATS: [&str; 9] = [
    "CloudEvents",
    "CloudEventsBinary",
    "Data",
    "Template",
    "DeltaGlider",
    "S3Orchestrator",
    "Sloppy",
    "Zero",
    "DocStore",
];

/// The headers and the body, without what depends on the time of the attempt, on the delivery's id or on the dispatcher.
fn lasting_parts(lines: Vec<(String, String)>, body: &str) -> (BTreeMap<String, Vec<String>>, String) {
    let is_timed = lines.iter().any(|(name, _)| name.ends_with("timestamp"));
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in lines.into_iter().filter(|(name, _)| !["host", "content-length"].contains(&name.as_str())) {
        let signs_time =
            is_timed && ["webhook-signature", "sloppy-webhook-signature", "x-zero-signature"].contains(&&*name);
        let varies = name.ends_with("timestamp") || name == "x-zero-delivery" || signs_time;
        headers.entry(name).or_default().push(if varies { String::new() } else { value });
    }
    let claim = body.find(r#""claimed_by""#).zip(body.find(r#""delivered_at""#));
    (headers, claim.map_or(body.to_owned(), |(start, end)| [&body[..start], &body[end..]].concat()))
}

fn as_sent(request: &Request) -> (BTreeMap<String, Vec<String>>, String) {
    let lines = request.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
    lasting_parts(lines.collect(), std::str::from_utf8(&request.body).unwrap())
}

#[tokio::test]
async fn the_previewed_request_is_the_one_that_is_sent_in_every_format() {
    let (world, admin) = served().await;
    world.secret("signing", json!({"secret": SECRET})).await;
    let mut cases = Vec::new();
    let batched = ["CloudEvents", "Data", "Template"].map(|format| (format, true));
    for (format, is_batched) in FORMATS.map(|format| (format, false)).into_iter().chain(batched) {
        let name = format!("{}-{is_batched}", format.to_lowercase());
        let headers = json!([{"name": "X-Tag", "value": "a"}, {"name": "x-tag", "value": "b"}]);
        let receiver = Receiver::start().await;
        let mut spec = to(&receiver, json!({"format": format, "headers": headers}));
        match format {
            "DeltaGlider" => {}
            _ => spec["signing"] = json!({"secretRef": {"name": "signing", "key": "secret"}}),
        }
        if format == "Template" {
            spec["template"] = json!({"body": r#"{"all": {{ data }}, "at": "{{ event.time }}"}"#});
        }
        if is_batched {
            spec["batch"] = json!({"maxWait": "0s"});
            spec.get_mut("template").into_iter().for_each(|it| it["body"] = "{{ events }}".into());
        }
        world.subscribe(&name, spec.clone()).await;
        cases.push((json!({"kind": "WebhookSubscription", "metadata": {"name": name}, "spec": spec}), receiver));
    }
    world
        .publish_with(r#"'order.created', E' {"b": 1,\r\n "10": 2.50} ', 'é 7', id => 'e1', extensions => '{"n": 1}'"#)
        .await;

    let manifests: String = cases.iter().map(|(manifest, _)| format!("---\n{manifest}\n")).collect();
    let preview = ok(admin.post("/preview").json(&json!({"manifest": manifests, "stored_event": {"id": "e1"}}))).await;
    assert_eq!(preview["requests"].as_array().unwrap().len(), cases.len());
    for (request, (_, receiver)) in preview["requests"].as_array().unwrap().iter().zip(&cases) {
        let lines = serde_json::from_value(request["header_lines"].clone()).unwrap();
        assert_eq!(lasting_parts(lines, request["body"].as_str().unwrap()), as_sent(&receiver.receives(1).await[0]));
        assert_eq!(json!([request["url"], request["headers"]["x-tag"]]), json!([receiver.url(), "a, b"]));
    }
}

#[tokio::test]
async fn what_would_never_be_sent_or_applied_does_not_match() {
    let (world, admin) = served().await;
    world.resource("EventType", "order").set(json!({"type": "order", "schema": {"required": ["id"]}})).await;
    let preview = |manifest: &str, event: Value| {
        let manifest = format!("apiVersion: outboxd.dev/v1\nkind: WebhookSubscription\n{manifest}");
        admin.post("/preview").json(&json!({"manifest": manifest, "event": event}))
    };
    let hook =
        |metadata: &str, spec: &str| format!("metadata: {{name: a, {metadata}}}\nspec: {{url: 'http://a', {spec}}}");
    let (good, bad) = (json!({"type": "order", "data": {"id": 1}}), json!({"type": "order", "data": {}}));
    let loose = "\n---\n{kind: EventType, metadata: {name: order}, spec: {type: order}}";
    for (manifest, event, reason) in [
        (hook("", "fromNamespaces: [other]"), &good, Some("fromNamespaces does not include")),
        (hook("namespace: other", ""), &good, Some("fromNamespaces does not include")),
        (hook("", ""), &bad, Some("does not fit the EventType order")),
        (hook("", "") + loose, &bad, None),
    ] {
        let answer = ok(preview(&manifest, event.clone())).await;
        assert_eq!(answer["matches"], reason.is_none(), "{manifest}");
        assert!(reason.is_none_or(|reason| answer["reason"].as_str().unwrap().contains(reason)), "{answer}");
    }
    let foreign =
        ok(preview(&hook("", "fromNamespaces: [other]"), json!({"type": "a", "outboxnamespace": "other"}))).await;
    assert!(foreign["subscriptions"][0]["warnings"][0].as_str().unwrap().contains("only if other shares"), "{foreign}");
    assert!(!world.dispatcher.log().contains("does not fit"), "a preview is no mismatch");

    for (manifest, message) in [
        (hook("", "template: {body: x}"), "format: Template and template go together"),
        (hook("", "timeout: 5m"), "spec.timeout: Invalid value: write a duration from 1ms to 2m"),
        (hook("", "maxInFlight: 0"), "spec.maxInFlight in body should be greater than or equal to 1"),
        (hook("", "").replace("name: a", "name: My_Hook"), "a lowercase RFC 1123 subdomain"),
        (hook("", "") + "\n---\n{kind: SlackRoute, spec: {channel: a}}", "set exactly one of botTokenSecretRef"),
        (hook("", "") + "\nmatches: [{types: [a]}]", r#"unknown field "matches""#),
    ] {
        refused(preview(&manifest, good.clone()), 422, message).await;
    }
}
