//! Several events in one request.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::http::StatusCode;
use cloudevents::AttributesReader;
use harness::{Request, eventually};
use serde_json::{Value, json};

use crate::{
    api::{cli::says, ok, served},
    world::*,
};

/// A batch that goes only when it is full.
fn of(max_events: usize) -> Value {
    json!({"maxEvents": max_events, "maxWait": "1h"})
}

fn sizes(requests: &[Arc<Request>]) -> Vec<usize> {
    requests.iter().map(|request| request.numbers().len()).collect()
}

#[tokio::test]
async fn a_batch_is_signed_once_read_by_the_official_sdk_and_found_by_its_id() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"batch": of(3)})).await;
    world.receiver.answer(async |request| request.body.clone());
    world.publish_with(r#"'a', '{"z":  1.50}', source => 'order service'"#).await;
    ok(admin.post("/events?type=b").header("content-type", "image/png").body(vec![0, 255])).await;
    world.publish_with("'c', '3'").await;
    hook.delivery(json!({"delivered": 3})).await;

    let [request] = &world.receiver.requests()[..] else { panic!("not one request") };
    assert_eq!(request.header("content-type"), "application/cloudevents-batch+json");
    let secret = world.secret_value("hook-signing", "secret").await;
    assert!(request.is_signed_by(&secret) && String::from_utf8_lossy(&request.body).contains(r#"{"z":  1.50}"#));
    let events: Vec<cloudevents::Event> = serde_json::from_slice(&request.body).unwrap();
    assert_eq!(events.iter().map(|event| event.ty()).collect::<Vec<_>>(), ["a", "b", "c"]);
    assert_eq!((events[0].source().as_str(), events[1].data()), ("order%20service", Some(&vec![0, 255].into())));

    let id = request.header("webhook-id");
    let rows = ok(admin.get(&format!("/deliveries?webhook_id={id}"))).await["rows"].take();
    let seen: Vec<_> = rows.as_array().unwrap().iter().map(|row| json!([row["webhook_id"], row["batched"]])).collect();
    assert_eq!(seen, vec![json!([id, true]); 3]);
    assert_eq!(world.count("SELECT count(reply) FROM outbox.finished").await, 0, "a reply may quote another's event");

    let headers: String =
        request.headers.keys().map(|name| format!("{name}: {}\n", request.header(name.as_str()))).collect();
    let (headers, body) = (world.scratch.write("headers", headers), world.scratch.write("body", &request.body));
    let mut verify = world.command(&["verify", "--secret", &secret, "--headers"]);
    assert!(harness::output_of(verify.arg(headers).arg(body)).unwrap().contains("whole batch of 3"));
}

#[tokio::test]
async fn a_batch_that_is_filling_says_so_and_goes_when_it_is_due_or_tested() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"format": "Data", "batch": of(10), "orderBy": "All"})).await;
    for number in 1..=3 {
        world.publish(number..=number).await;
        hook.delivery(json!({"pending": number})).await;
    }
    let first = world.count("SELECT min(id) FROM outbox.pending").await;
    eventually(async || {
        let waiting_for = ok(admin.get(&format!("/deliveries/{first}"))).await["waiting_for"].to_string();
        waiting_for.contains("its batch to fill").then_some(()).ok_or(waiting_for)
    })
    .await;
    assert!(world.receiver.requests().is_empty());

    hook.edit(json!({"batch": {"maxWait": "10ms"}})).await;
    assert_eq!(world.receiver.receives(1).await[0].body, "[1,2,3]");
    hook.edit(json!({"batch": of(10)})).await;
    says(&world, &admin, "test hook", 0, "200").await;
}

#[tokio::test]
async fn no_body_passes_max_bytes_unless_its_one_event_does() {
    let world = world().await;
    let hook = world.hook_with(json!({"batch": {"maxBytes": 4000, "maxWait": "200ms"}, "orderBy": "All"})).await;
    let publish = "SELECT outbox.publish('{}', 't', n::text || repeat(' ', CASE n WHEN 20 THEN 100000 ELSE 0 END), repeat('s', 400))
        FROM generate_series(1, 40) AS n";
    world.sql(&publish.replace("{}", &world.namespace)).await;
    hook.delivery(json!({"delivered": 40})).await;

    let requests = world.receiver.requests();
    assert_eq!(numbers(&requests), all(1..=40));
    assert!(requests.iter().all(|request| request.body.len() <= 4000 || request.numbers() == [20]));
    assert!(requests.len() < 14, "{:?}", sizes(&requests));
}

#[tokio::test]
async fn a_refused_event_is_found_by_halving_and_fails_alone() {
    for (status, order_by) in [(400, Value::Null), (422, json!("All"))] {
        let world = world().await;
        world.receiver.answer_by(move |request| if request.numbers().contains(&11) { status } else { 200 });
        let batch = json!({"maxEvents": 32, "maxWait": "200ms"});
        let spec = merged(json!({"batch": batch, "retry": quickly(3)}), json!({"orderBy": order_by}));
        let hook = world.hook_with(spec).await;
        world.publish(1..=32).await;
        hook.delivery(json!({"delivered": 31, "failed": 1, "lastFailure": {"statusCode": status}})).await;

        let arrived = if order_by.is_null() { world.receiver.numbers() } else { numbers(&world.receiver.accepted()) };
        assert_eq!(arrived, [all(1..=10), all(12..=32)].concat());
        let requests = world.receiver.requests();
        assert_eq!(requests.iter().filter(|request| request.numbers() == [11]).count(), 3);
        assert!(requests.len() <= 13, "{:?}", sizes(&requests));
        assert_eq!(world.count("SELECT sum(attempts) FROM outbox.finished").await, 31 + 3);
        world.assert_counters().await;
    }
}

#[tokio::test]
async fn a_failed_batch_is_retried_whole_with_its_id_and_limits_count_requests() {
    let world = world().await;
    world.receiver.answer_with(503);
    let limits = json!({"batch": of(5), "retry": quickly(2), "circuitBreaker": {"failures": 3}, "rateLimit": {"requests": 5, "per": "1s"}});
    let hook = world.hook_with(limits).await;
    world.publish(1..=5).await;
    hook.delivery(json!({"failed": 5, "state": "Failing"})).await;

    let requests = world.receiver.requests();
    assert_eq!(sizes(&requests), [5, 5]);
    assert_eq!(requests[0].header("webhook-id"), requests[1].header("webhook-id"));
}

#[tokio::test]
async fn keys_keep_their_order_within_and_across_batches_that_overlap() {
    let world = world().await;
    let failed = std::sync::Mutex::new(std::collections::HashSet::new());
    world.receiver.answer(move |request| {
        let numbers = request.numbers();
        let fails = numbers.iter().any(|number| number % 97 == 0 && failed.lock().unwrap().insert(*number));
        let failure = if numbers[0] % 2 == 0 { StatusCode::BAD_GATEWAY } else { StatusCode::PAYLOAD_TOO_LARGE };
        async move {
            tokio::time::sleep(Duration::from_millis(numbers[0] as u64 % 30)).await;
            if fails { failure } else { StatusCode::OK }
        }
    });
    let batch = json!({"maxEvents": 20, "maxWait": "50ms"});
    let hook = world.hook_with(json!({"batch": batch, "orderBy": "Subject", "retry": quickly(20)})).await;
    world.publish_series("t", 1, 2000, "n::text, (n * n % 31)::text").await;
    hook.delivery(json!({"delivered": 2000})).await;

    let (accepted, mut last_of_key) = (world.receiver.accepted(), HashMap::new());
    for number in numbers(&accepted) {
        assert!(last_of_key.insert(number * number % 31, number) < Some(number), "{number} came late");
    }
    assert!(accepted.len() < 200 && world.receiver.most_open() > 1, "{:?}", sizes(&accepted));
}

#[tokio::test]
async fn a_replay_is_batched_apart_from_new_events() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"batch": {"maxWait": "100ms"}})).await;
    world.publish(1..=3).await;
    hook.drained().await;
    hook.edit(json!({"suspend": true})).await;
    hook.delivery(json!({"state": "Suspended"})).await;
    ok(admin.post("/webhooksubscriptions/hook/replay").json(&json!({"since": "1h"}))).await;
    world.publish(4..=5).await;
    hook.delivery(json!({"pending": 5})).await;
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": 8})).await;

    let again: Vec<_> =
        world.receiver.requests().into_iter().filter(|it| it.header("outboxd-redelivery") == "true").collect();
    assert_eq!((sizes(&again), numbers(&again)), (vec![3], all(1..=3)));
}

#[tokio::test]
async fn an_event_that_a_template_cannot_render_fails_alone_and_a_large_body_gets_its_memory() {
    let world = world().await;
    let body = r#"[{% for e in events %}{"data": {{ e.data }}, "n": {{ 6 // (e.data - 3) }}, "pad": "{{ 'x' * 30000 }}"}{% if not loop.last %},{% endif %}{% endfor %}]"#;
    let hook = world.hook_with(json!({"batch": of(8), "format": "Template", "template": {"body": body}})).await;
    world.publish(1..=8).await;

    hook.delivery(json!({"delivered": 7, "failed": 1, "lastFailure": {"message": "~the template failed"}})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 4, 5, 6, 7, 8]);
    hook.patch(json!({"spec": {"template": {"body": "{{ data }}"}}})).await;
    assert!(hook.not_ready("InvalidTemplate").await.contains("loop over events"));
}

#[tokio::test]
async fn large_batches_to_a_slow_receiver_stay_in_bounded_memory() {
    let world = world().await;
    world.receiver.answer(async |_| tokio::time::sleep(Duration::from_millis(100)).await);
    let batch = json!({"maxEvents": 1000, "maxBytes": 8 << 20, "maxWait": "0s"});
    let hook = world.hook_with(json!({"batch": batch, "format": "Data", "maxInFlight": 1000})).await;
    let before = world.dispatcher.peak_memory().unwrap();
    world.publish_series("t", 1, 400, "'1' || repeat(' ', 500000)").await;
    hook.delivery(json!({"delivered": 400})).await;

    let (grown, requests) = ((world.dispatcher.peak_memory().unwrap() - before) >> 20, world.receiver.requests().len());
    assert!(grown < 120 && requests < 100, "{grown} MiB more, in {requests} requests");
}
