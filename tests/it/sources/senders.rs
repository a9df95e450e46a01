//! Real senders, and their own libraries.

use std::process::Command;

use harness::{Minio, output_of};
use serde_json::{Value, json};

use super::*;

/// A secret that every scheme can use.
const WHSEC: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

/// The headers that a sender's library gives a body, at a time in Unix seconds.
fn signed_by_library(provider: &str, body: &str, time: i64) -> Vec<(String, String)> {
    let mut command = Command::new(if provider == "Slack" { "python3" } else { "node" });
    let script = if provider == "Slack" { "tests/senders/sign.py" } else { "tests/senders/sign.cjs" };
    command.arg(crate::chart::checkout(script)).args([provider, WHSEC, body, &time.to_string()]);
    let headers: std::collections::BTreeMap<String, String> =
        serde_json::from_str(&output_of(&mut command).unwrap()).unwrap();
    headers.into_iter().collect()
}

#[tokio::test]
async fn what_each_senders_library_signs_is_accepted_and_refused_with_any_byte_changed() {
    let world = inbound().await;
    world.secret("in", json!({"secret": WHSEC})).await;
    for (provider, body, type_) in [
        ("Stripe", r#"{"id": "evt_1", "type": "invoice.paid", "é": 1}"#, "stripe.invoice.paid"),
        ("Slack", r#"{"event_id": "Ev1", "event": {"type": "message"}}"#, "slack.message"),
        ("GitHub", r#"{"action": "opened", "title": "größe"}"#, "github.issues.opened"),
        ("StandardWebhooks", r#"{"type": "user.created", "data": {}}"#, "standardwebhooks.user.created"),
    ] {
        let (name, now) = (provider.to_lowercase(), jiff::Timestamp::now().as_second());
        let source = world.source(&name, json!({"provider": provider})).await;
        let post = |headers: &[(String, String)], body: Vec<u8>| {
            let request = world.public.http.post(world.url(&name)).body(body);
            status(headers.iter().fold(request, |request, (name, value)| request.header(name, value)))
        };
        let headers = signed_by_library(provider, body, now);
        let changed_bodies = (0..body.len()).map(|place| {
            let mut changed = body.as_bytes().to_vec();
            changed[place] ^= 1;
            post(&headers, changed)
        });
        assert_eq!(futures::future::join_all(changed_bodies).await, vec![401; body.len()], "{provider}");
        for signed in (0..headers.len()).filter(|index| !headers[*index].0.starts_with("x-github")) {
            let mut changed = headers.clone();
            let place = changed[signed].1.len() - 3;
            let other = if changed[signed].1.as_bytes()[place] == b'1' { "2" } else { "1" };
            changed[signed].1.replace_range(place..=place, other);
            assert_eq!(post(&changed, body.into()).await, 401, "{changed:?}");
        }
        assert_eq!(world.count(&format!("{EVENTS} AND source = '/sources/{name}'")).await, 0);

        assert_eq!([post(&headers, body.into()).await, post(&headers, body.into()).await], [200; 2], "{provider}");
        let stored = format!("{EVENTS} AND type = '{type_}' AND data = convert_to('{body}', 'UTF8')");
        assert_eq!(world.count(&stored).await, 1, "{provider}");
        if provider != "GitHub" {
            assert_eq!(post(&signed_by_library(provider, body, now - 600), body.into()).await, 401);
            source.shows(json!({"lastRefusal": {"cause": "StaleTimestamp", "message": "~spec.tolerance is 5m"}})).await;
        }
    }

    let challenge = r#"{"type": "url_verification", "challenge": "3eZbrw1a"}"#;
    let headers = signed_by_library("Slack", challenge, jiff::Timestamp::now().as_second());
    let request = world.public.http.post(world.url("slack")).body(challenge);
    let request = headers.iter().fold(request, |request, (name, value)| request.header(name, value));
    assert_eq!(request.send().await.unwrap().json::<Value>().await.unwrap(), json!({"challenge": "3eZbrw1a"}));
    assert_eq!(world.count(EVENTS).await, 4);
}

#[tokio::test]
async fn a_real_minio_delivers_with_no_kubernetes_token() {
    let world = inbound().await;
    world.hook_with(json!({"matches": [{"types": ["uploads.s3:ObjectCreated:*"]}]})).await;
    world.source("uploads", json!({"provider": "MinIO"})).await;
    let minio = Minio::start("photos", &world.url("uploads"), SECRET).await;
    minio.request("PUT", "/%C3%A9t%C3%A9%202030/1%2B1.txt", "hello").unwrap();
    let event = world.receiver.receives(1).await[0].json();
    assert_eq!(
        [&event["source"], &event["sendersource"], &event["subject"], &event["data"]["bucket"]],
        ["/sources/uploads", "/buckets/photos", "été 2030/1+1.txt", "photos"]
    );
}

#[tokio::test]
async fn each_format_goes_out_of_a_subscription_and_in_through_a_source() {
    let world = inbound().await;
    world.secret("in", json!({"secret": WHSEC, "bearer": format!("Bearer {WHSEC}")})).await;
    let (signing, ours) = (json!({"secretRef": {"name": "in", "key": "secret"}}), json!([{"types": ["order.*"]}]));
    let formats = ["DeltaGlider", "S3Orchestrator", "Sloppy", "Zero", "DocStore", "CloudEvents", "CloudEventsBinary"];
    for format in formats {
        let name = format.to_lowercase();
        let provider = if format.starts_with("CloudEvents") { "StandardWebhooks" } else { format };
        world.source(&name, json!({"provider": provider})).await;
        let mut spec = json!({"url": world.url(&name), "format": format, "matches": ours, "retry": quickly(1)});
        match format {
            "DeltaGlider" => {
                spec["headers"] = json!([{"name": "Authorization", "secretRef": {"name": "in", "key": "bearer"}}])
            }
            _ => spec["signing"] = signing.clone(),
        }
        world.subscribe(&name, spec).await;
    }
    world.hook_with(json!({"matches": [{"sources": ["/sources/*"]}]})).await;
    world.publish_with(r#"'order.created', '{"total": 1.50}', subject => 'orders/7', id => '41'"#).await;

    let received = world.receiver.receives(formats.len()).await;
    for name in formats.map(str::to_lowercase) {
        let request = received.iter().find(|request| request.json()["source"] == format!("/sources/{name}")).unwrap();
        let event = request.json();
        assert_eq!(event["type"], format!("{name}.order.created"));
        assert!(String::from_utf8_lossy(&request.body).contains(r#"{"total": 1.50}"#), "{event}");
        assert_eq!(event["id"] == "41", !name.starts_with("cloudevents") && name != "sloppy", "{event}");

        crate::api::ok(world.admin.post(&format!("/webhooksubscriptions/{name}/replay")).json(&json!({"since": "1h"})))
            .await;
        says(&world, &world.admin, &format!("test {name}"), 0, "").await;
    }
    for name in formats.map(str::to_lowercase) {
        world.resource("WebhookSource", &name).shows(json!({"accepted": 3, "refused": 0})).await;
    }
    assert_eq!(world.count(&format!("{EVENTS} AND type LIKE '%.order.created'")).await, formats.len() as i64);
}
