//! Several dispatchers, and their deaths.

use harness::Receiver;
use serde_json::json;

use crate::world::*;

const OWNERS: &str = "SELECT count(DISTINCT owner) FROM outbox.progress";

#[tokio::test]
async fn two_dispatchers_share_the_subscriptions_and_send_nothing_twice() {
    let world = world().await;
    let receivers = futures::future::join_all((0..4).map(|_| Receiver::start())).await;
    for (index, receiver) in receivers.iter().enumerate() {
        world.subscribe(&format!("hook{index}"), to(receiver, json!({}))).await;
    }
    world.publish(1..=500).await;
    let _second = world.install.dispatcher(&[]).await;
    world.counts(OWNERS, 2).await;
    world.publish(501..=1000).await;

    for (index, receiver) in receivers.iter().enumerate() {
        world.webhook(&format!("hook{index}")).delivery(json!({"delivered": 1000, "pending": 0})).await;
        assert_eq!(receiver.numbers(), all(1..=1000));
    }
}

#[tokio::test]
async fn kill_9_in_the_middle_of_a_backlog_loses_nothing_and_repeats_only_what_was_not_recorded() {
    let mut world = world().await;
    let held = hold_from(&world.receiver, 700);
    world.hook_with(json!({"timeout": "1m"})).await;
    world.publish(1..=2000).await;
    world.receiver.receives(699 + 32).await;
    let _heir = world.install.dispatcher(&[]).await;
    world.dispatcher.kill();
    let recorded = world.count("SELECT count(*) FROM outbox.finished").await as usize;
    drop(held);

    world.hook().delivery(json!({"delivered": 2000, "pending": 0})).await;
    let mut received = world.receiver.numbers();
    assert!(world.receiver.requests().len() <= 2000 + 699 + 32 - recorded);
    received.dedup();
    assert_eq!(received, all(1..=2000));
}

#[tokio::test]
async fn sigterm_finishes_what_is_in_flight_and_hands_over() {
    let mut world = world().await;
    let held = hold_from(&world.receiver, 1);
    world.hook_with(json!({"maxInFlight": 5, "timeout": "1m"})).await;
    world.publish(1..=50).await;
    world.receiver.receives(5).await;
    let heir = world.install.dispatcher(&[]).await;
    world.dispatcher.ask_to_stop();
    world.counts("SELECT count(*) FROM outbox.dispatchers WHERE draining", 1).await;
    assert_eq!(world.dispatcher.has_exited(), None);

    drop(held);
    assert!(world.dispatcher.exit().await.success());
    world.hook().drained().await;
    assert_eq!(numbers(&world.receiver.requests()).len(), 50);
    assert!(!heir.log().contains("went silent"), "the leases were handed over, not left to lapse");
}

#[tokio::test]
async fn a_dispatcher_that_was_frozen_past_its_lease_records_and_starts_nothing() {
    let mut world = world().await;
    let held = hold_from(&world.receiver, 1);
    world.hook_with(json!({"maxInFlight": 2, "timeout": "2m"})).await;
    world.publish(1..=20).await;
    world.receiver.receives(2).await;
    world.dispatcher.freeze_fully().await;
    drop(held);
    let _heir = world.install.dispatcher(&[]).await;
    world.hook().drained().await;

    world.dispatcher.thaw();
    world.dispatcher.logs("lost its leases").await;
    world.counts("SELECT count(*) FROM outbox.dispatchers", 2).await;
    world.hook().delivery(json!({"delivered": 20, "pending": 0})).await;
    assert_eq!(world.receiver.requests().len(), 22);
    world.assert_counters().await;
}
