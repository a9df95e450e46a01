//! Retries, pauses, limits, the breaker, suspension, and the annotations.

use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use harness::Receiver;
use serde_json::json;

use crate::world::*;

/// A receiver of outboxd's own events.
async fn on_call(world: &World) -> Receiver {
    let receiver = Receiver::start().await;
    world.subscribe("on-call", to(&receiver, json!({"matches": [{"types": ["outboxd.*"]}], "orderBy": "All"}))).await;
    receiver
}

async fn types(receiver: &Receiver, count: usize) -> Vec<serde_json::Value> {
    receiver.receives(count).await.iter().map(|request| request.json()["type"].take()).collect()
}

#[tokio::test]
async fn suspend_stops_sending_and_keeps_collecting_even_beside_an_invalid_edit() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    hook.patch(json!({"spec": {"suspend": true, "matches": [{"cel": "1 +"}]}})).await;
    hook.not_ready("InvalidFilter").await;
    hook.delivery(json!({"state": "Suspended"})).await;
    world.publish(1..=3).await;
    hook.annotate("outboxd.dev/resume", "1").await;
    hook.delivery(json!({"state": "Suspended", "pending": 3, "oldestPendingTime": "~Z"})).await;
    assert!(world.receiver.requests().is_empty());

    hook.edit(json!({"suspend": false, "matches": null})).await;
    hook.delivery(json!({"state": "Healthy", "delivered": 3, "pending": 0})).await;
}

#[tokio::test]
async fn correcting_the_url_heals_the_backlog_at_once() {
    let world = world().await;
    let wrong = Receiver::start().await;
    wrong.answer_with(404);
    let hook = world.subscribe("hook", to(&wrong, json!({"retry": in_an_hour()}))).await;
    world.publish(1..=100).await;
    hook.delivery(json!({"state": "CircuitOpen", "pending": 100})).await;

    hook.edit(json!({"url": world.receiver.url()})).await;
    hook.delivery(json!({"state": "Healthy", "delivered": 100})).await;
}

#[tokio::test]
async fn a_status_outside_on_status_fails_at_once_and_requeue_gives_a_fresh_allowance_once() {
    let world = world().await;
    let on_call = on_call(&world).await;
    world.receiver.answer_by(|request| if request.number() == 1 { 400 } else { 503 });
    let hook = world.hook_with(json!({"retry": {"maxAttempts": 2, "initialDelay": "10ms", "onStatus": [503]}})).await;
    world.publish(1..=2).await;
    hook.delivery(json!({"failed": 2})).await;
    assert_eq!(world.receiver.requests().len(), 3);
    let failure = on_call.receives(2).await[0].json();
    assert_eq!(
        (&failure["type"], &failure["subject"]),
        (&json!("outboxd.delivery.failed"), &json!("WebhookSubscription/hook"))
    );
    assert_eq!(
        (&failure["data"]["status_code"], &failure["data"]["event_type"]),
        (&json!(400), &json!("order.created"))
    );

    hook.annotate("outboxd.dev/requeue", "1").await;
    world.counts("SELECT coalesce(sum(attempts), 0) FROM outbox.deliveries WHERE status = 'failed'", 6).await;
    world.receiver.answer_with(200);
    hook.edit(json!({"timeout": "9s"})).await;
    assert_eq!(
        world.count("SELECT count(*) FROM outbox.deliveries WHERE status = 'failed'").await,
        2,
        "the same value does nothing"
    );

    hook.annotate("outboxd.dev/requeue", "2").await;
    hook.delivery(json!({"state": "Healthy", "delivered": 2, "failed": 0})).await;
    let ids: std::collections::HashSet<_> =
        world.receiver.requests().iter().map(|request| request.header("webhook-id").to_owned()).collect();
    assert_eq!(ids.len(), 2);
    world.assert_counters().await;
}

#[tokio::test]
async fn a_failure_to_deliver_one_of_our_own_events_raises_no_more() {
    let world = world().await;
    world.receiver.answer_with(400);
    let hook = world.hook_with(json!({"matches": [{"types": ["*", "outboxd.*"]}], "retry": quickly(1)})).await;
    world.publish(1..=1).await;

    hook.delivery(json!({"failed": 2, "pending": 0})).await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.events").await, 2);
}

#[tokio::test]
async fn a_429_with_retry_after_pauses_the_whole_subscription_and_costs_no_attempt() {
    let world = world().await;
    world.receiver.answer(async |_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "2")]));
    let hook = world.hook_with(json!({"retry": quickly(1), "maxInFlight": 1})).await;
    world.publish(1..=3).await;
    world.receiver.receives(1).await;
    world.receiver.answer_with(200);

    hook.delivery(json!({"delivered": 3, "failed": 0})).await;
    let requests = world.receiver.requests();
    assert!(requests[1].at - requests[0].at >= Duration::from_secs(2));
    assert_eq!(world.count("SELECT sum(attempts) FROM outbox.deliveries").await, 3);
}

#[tokio::test]
async fn retry_after_as_a_date_delays_only_its_own_delivery() {
    let world = world().await;
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(1800));
    world.receiver.answer(move |request| {
        let status = if request.number() == 1 { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
        std::future::ready((status, [("retry-after", date.clone())]))
    });
    let hook = world.hook_with(json!({"retry": quickly(5), "maxInFlight": 1})).await;
    world.publish(1..=2).await;

    hook.delivery(json!({"state": "Retrying", "delivered": 1, "pending": 1})).await;
    let due_then =
        "SELECT count(*) FROM outbox.deliveries WHERE next_attempt_at - now() BETWEEN '27 minutes' AND '30 minutes'";
    assert_eq!(world.count(due_then).await, 1);
}

#[tokio::test]
async fn a_410_suspends_and_keeps_the_delivery_until_resume() {
    let mut world = world().await;
    let on_call = on_call(&world).await;
    world.receiver.answer_with(410);
    world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish(1..=1).await;
    world.hook().shows(json!({"delivery": {"state": "Suspended", "pending": 1, "suspensions": 1}, "Delivering": {"message": "~outboxd.dev/resume"}})).await;

    world.receiver.answer_with(200);
    on_call.receives(1).await;
    world.dispatcher.stop().await;
    world.dispatcher = world.install.dispatcher(&[]).await;
    world.publish(2..=2).await;
    world.hook().delivery(json!({"state": "Suspended", "pending": 2})).await;

    world.hook().annotate("outboxd.dev/resume", "now").await;
    world.hook().delivery(json!({"state": "Healthy", "delivered": 2, "suspensions": 0})).await;
    assert_eq!(types(&on_call, 2).await, ["outboxd.subscription.suspended", "outboxd.subscription.resumed"]);
}

#[tokio::test]
async fn suspend_after_failures_counts_failures_in_a_row() {
    let world = world().await;
    world.receiver.answer_by(|request| if request.number() == 2 { 200 } else { 400 });
    let hook = world.hook_with(json!({"retry": quickly(1), "maxInFlight": 1, "suspendAfterFailures": 2})).await;
    world.publish(1..=6).await;

    hook.delivery(json!({"state": "Suspended", "delivered": 1, "failed": 3, "pending": 2, "suspensions": 1})).await;
}

#[tokio::test]
async fn the_breaker_opens_probes_the_least_tried_and_closes() {
    let world = world().await;
    let on_call = on_call(&world).await;
    world.receiver.answer_with(503);
    let breaker = json!({"failures": 3, "maxProbeInterval": "200ms"});
    let hook = world.hook_with(json!({"circuitBreaker": breaker, "maxInFlight": 1, "retry": in_an_hour()})).await;
    world.publish(1..=500).await;

    hook.shows(
        json!({"delivery": {"state": "CircuitOpen"}, "Delivering": {"status": "False", "message": "~HTTP 503"}}),
    )
    .await;
    let requests = world.receiver.receives(6).await;
    assert_eq!(numbers(&requests[..6]), all(1..=6));
    assert!(requests[2..].windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(200)));

    world.receiver.answer_with(200);
    hook.delivery(json!({"state": "Healthy", "delivered": 500, "failed": 0})).await;
    assert_eq!(types(&on_call, 2).await, ["outboxd.circuit.opened", "outboxd.circuit.closed"]);
}

#[tokio::test]
async fn rate_limit_and_max_in_flight_hold_across_replicas_and_a_handover() {
    let mut world = world().await;
    let mut second = world.install.dispatcher(&[]).await;
    let slow = Receiver::start().await;
    slow.answer(async |_| tokio::time::sleep(Duration::from_millis(100)).await);
    world.subscribe("narrow", to(&slow, json!({"maxInFlight": 3}))).await;
    world.hook_with(json!({"rateLimit": {"requests": 10, "per": "500ms"}})).await;
    // Once each dispatcher has one of the two subscriptions, neither moves again.
    world.counts("SELECT count(DISTINCT owner) FROM outbox.progress", 2).await;
    let owned_by_first = "SELECT count(*) FROM outbox.progress JOIN outbox.routes USING (id)
        WHERE name = 'hook' AND owner = (SELECT id FROM outbox.dispatchers ORDER BY started_at LIMIT 1)";
    let first_owns_hook = world.count(owned_by_first).await == 1;
    world.publish(1..=60).await;
    world.receiver.receives(15).await;
    (if first_owns_hook { &mut world.dispatcher } else { &mut second }).stop().await;

    world.hook().drained().await;
    world.webhook("narrow").drained().await;
    assert_eq!((slow.most_open(), slow.numbers(), world.receiver.numbers()), (3, all(1..=60), all(1..=60)));
    // By the times at which they were sent: those at which they arrive also depend on how busy this machine is.
    let crowded = "SELECT count(*) FROM (
            SELECT started_at - lag(started_at, 10) OVER (ORDER BY started_at) AS span
            FROM outbox.finished JOIN outbox.routes r ON r.id = subscription WHERE name = 'hook'
        ) spans WHERE span < '490ms'";
    assert_eq!(world.count(crowded).await, 0);
}

#[tokio::test]
async fn an_event_that_cannot_be_rendered_does_not_close_the_breaker() {
    let world = world().await;
    world.receiver.answer_with(503);
    let fields = json!({"format": "Template", "template": {"body": "{{ 6 // data }}"}, "circuitBreaker": {"failures": 2}, "retry": in_an_hour()});
    let hook = world.hook_with(fields).await;
    world.publish(1..=2).await;
    hook.delivery(json!({"state": "CircuitOpen"})).await;

    world.publish(0..=0).await;
    hook.delivery(json!({"state": "CircuitOpen", "failed": 1})).await;
    assert_eq!(world.receiver.requests().len(), 2);
}
