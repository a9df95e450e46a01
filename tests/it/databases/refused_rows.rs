//! A row that the database refuses, for whatever reason, fails alone and is not lost.

use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn an_event_that_cannot_be_routed_waits_while_the_others_go_on() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.sql("ALTER TABLE outbox.journal ADD CONSTRAINT refuses_one CHECK (event <> 40)").await;
    world.publish(1..=100).await;
    hook.delivery(json!({"delivered": 99})).await;
    world.dispatcher.logs("an event cannot be routed").await;
    has_metric(&world.dispatcher, "outboxd_unrouted_events 1").await;

    world.sql("ALTER TABLE outbox.journal DROP CONSTRAINT refuses_one").await;
    hook.delivery(json!({"delivered": 100})).await;
    assert_eq!(world.receiver.numbers(), all(1..=100));
}

#[tokio::test]
async fn a_result_that_cannot_be_recorded_loses_its_text_or_waits_and_is_not_sent_again() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.receiver.answer(async |request| format!("reply {}", request.number()));
    world.sql(
        "ALTER TABLE outbox.history ADD CONSTRAINT refuses_one CHECK (event <> 40), ADD CHECK (reply <> 'reply 70');
         ALTER TABLE outbox.history_bundles ADD CONSTRAINT refuses_one CHECK (40 <> ALL (events)), ADD CHECK (replies::text !~ 'reply 70')",
    ).await;
    world.publish(1..=100).await;
    let waiting = json!({"reason": "Retrying", "message": "~the result of delivery 40 cannot be recorded"});
    hook.shows(json!({"delivery": {"delivered": 99, "pending": 1}, "Delivering": waiting})).await;
    assert_eq!(world.count("SELECT count(reply) FROM outbox.finished").await, 98);

    world.sql("ALTER TABLE outbox.history_bundles DROP CONSTRAINT refuses_one").await;
    world.sql("ALTER TABLE outbox.history DROP CONSTRAINT refuses_one").await;
    hook.delivery(json!({"delivered": 100, "pending": 0, "state": "Healthy"})).await;
    assert_eq!(world.receiver.numbers(), all(1..=100));
    world.assert_counters().await;
}

#[tokio::test]
async fn an_event_that_cannot_be_read_any_more_fails_alone() {
    let mut world = world().await;
    world.hook_with(json!({"suspend": true})).await;
    world.publish(1..=20).await;
    world.hook().delivery(json!({"pending": 20})).await;
    world.sql("UPDATE outbox.events SET occurred_at = 'infinity' WHERE number = 7").await;
    // A new dispatcher has none of the events in memory.
    world.dispatcher.stop().await;
    world.dispatcher = world.install.dispatcher(&[]).await;
    world.hook().edit(json!({"suspend": false})).await;

    world.hook().delivery(json!({"delivered": 19, "failed": 1, "lastFailure": {"message": "~cannot be read"}})).await;
}

#[tokio::test]
async fn a_result_that_waits_does_not_keep_an_open_circuit_from_closing() {
    let world = world().await;
    let hook = world
        .hook_with(json!({"retry": quickly(100), "circuitBreaker": {"failures": 2, "maxProbeInterval": "100ms"}}))
        .await;
    world.sql("ALTER TABLE outbox.history ADD CHECK (event <> 1)").await;
    world.publish(1..=1).await;
    hook.delivery(json!({"state": "Retrying"})).await;
    world.receiver.answer_with(503);
    world.publish(2..=4).await;
    hook.delivery(json!({"state": "CircuitOpen"})).await;

    world.receiver.answer_with(200);
    hook.delivery(json!({"delivered": 3, "pending": 1})).await;
}
