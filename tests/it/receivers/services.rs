//! The examples for outside services, each checked against what that service documents.

use std::sync::Arc;

use harness::{Request, Subscription};
use serde_json::{Value, json};

use crate::{
    api::{ok, served},
    chart::read,
    world::*,
};

const ROUTING_KEY: &str = "0123456789abcdef0123456789ABCDEF";

/// Applies an example, with the receiver in place of the service.
async fn apply<'a>(world: &'a World, example: &str) -> Subscription<'a> {
    let mut spec = serde_saphyr::from_str::<Value>(&read(&format!("examples/{example}.yaml"))).unwrap()["spec"].take();
    spec.as_object_mut().unwrap().remove("urlSecretRef");
    world.subscribe("hook", to(&world.receiver, spec)).await
}

/// Publishes an event whose text is too long for each service, and is full of markup.
async fn publish_awkward(world: &World, type_: &str) -> String {
    let text = format!("\"@everyone\" `[a](http://b)` \\ \n{}", "é".repeat(40_000));
    let data = json!({"id": 7, "total": 12.5, "reason": text, "customer": {"name": text}});
    world.publish_with(&format!("'{type_}', $${data}$$, repeat('s', 300)")).await;
    text
}

fn length(text: &Value) -> usize {
    text.as_str().unwrap().encode_utf16().count()
}

async fn only_request(world: &World) -> Arc<Request> {
    let request = world.receiver.receives(1).await.remove(0);
    assert_eq!(request.header("content-type"), "application/json");
    request
}

#[tokio::test]
async fn pagerduty_gets_its_key_in_the_body_and_no_one_else_sees_it() {
    let (world, admin) = served().await;
    world.secret("pagerduty", json!({"routingKey": format!("{ROUTING_KEY}\n")})).await;
    world.receiver.answer(async |request| request.body.clone());
    let hook = apply(&world, "pagerduty").await;
    publish_awkward(&world, "payment.failed").await;

    let event = only_request(&world).await.json();
    let payload = &event["payload"];
    assert_eq!(
        json!([event["routing_key"], event["event_action"], payload["severity"]]),
        json!([ROUTING_KEY, "trigger", "error"])
    );
    assert!((1..=1024).contains(&length(&payload["summary"])) && (1..=255).contains(&length(&event["dedup_key"])));
    assert!(
        length(&payload["source"]) > 0 && payload["timestamp"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok()
    );

    hook.drained().await;
    let id = world.count("SELECT id FROM outbox.finished").await;
    let sample = json!({"manifest": read("examples/pagerduty.yaml").replace("  namespace: shop\n", ""), "event": {"type": "payment.failed"}});
    for (shown, stand_in) in [
        (ok(admin.get(&format!("/deliveries/{id}"))).await, "[masked]"),
        (ok(admin.post("/preview").json(&sample)).await, "<secret:"),
    ] {
        assert!(shown.to_string().contains(stand_in) && !shown.to_string().contains(ROUTING_KEY), "{stand_in}");
    }
    world.delete_secret("pagerduty").await;
    hook.not_ready("SecretNotFound").await;
}

#[tokio::test]
async fn teams_gets_an_adaptive_card_in_which_text_stays_text() {
    let world = world().await;
    apply(&world, "teams").await;
    let text = publish_awkward(&world, "order.created").await;

    let request = only_request(&world).await;
    let (message, attachment) = (request.json(), request.json()["attachments"][0].take());
    assert!(message["type"] == "message" && request.body.len() < 28_000);
    let card = &attachment["content"];
    assert_eq!(
        json!([attachment["contentType"], card["type"]]),
        json!(["application/vnd.microsoft.card.adaptive", "AdaptiveCard"])
    );
    // A TextBlock would read Markdown, and a TextRun does not.
    let run = &card["body"][1]["inlines"][0];
    assert!(run["type"] == "TextRun" && run["text"].as_str().unwrap().contains(&text[..20]), "{run}");
}

#[tokio::test]
async fn discord_gets_a_short_message_that_mentions_no_one() {
    let world = world().await;
    apply(&world, "discord").await;
    publish_awkward(&world, "order.created").await;

    let message = only_request(&world).await.json();
    assert!((1..=2000).contains(&length(&message["content"])) && message["allowed_mentions"] == json!({"parse": []}));
    assert_eq!(
        message["content"].as_str().unwrap().matches('`').count(),
        2,
        "the event's text cannot end its code span"
    );
}

#[tokio::test]
async fn a_bulk_api_gets_an_action_and_a_document_on_a_line_each() {
    let world = world().await;
    world.secret("elasticsearch", json!({"authorization": "ApiKey c2VjcmV0"})).await;
    let hook = apply(&world, "elasticsearch").await;
    world.publish_series("order.created", 1, 3, r#"E'{\n"id": ' || n || '}'"#).await;
    hook.drained().await;

    let [request] = &world.receiver.requests()[..] else { panic!("not one request") };
    let body = str::from_utf8(&request.body).unwrap();
    assert!(request.header("content-type") == "application/x-ndjson" && body.ends_with("}\n"), "{body}");
    let lines: Vec<Value> = body.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.len(), 6);
    for (id, pair) in (1..).zip(lines.chunks(2)) {
        assert!(
            (1..=512).contains(&length(&pair[0]["index"]["_id"])) && pair[1]["data"] == json!({"id": id}),
            "{body}"
        );
    }
}
