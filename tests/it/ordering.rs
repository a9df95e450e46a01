//! `orderBy`.

use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_key_waits_for_its_retry_while_other_keys_and_keyless_events_go_on() {
    for (order_by, key) in [
        ("Subject", "subject => 'KEY'"),
        ("Source", "source => 'KEY'"),
        ("PartitionKey", r#"extensions => '{"partitionkey": "KEY"}'"#),
    ] {
        let world = world().await;
        world.receiver.answer_by(|request| if request.number() == 1 { 500 } else { 200 });
        let hook = world.hook_with(json!({"orderBy": order_by, "retry": in_an_hour()})).await;
        for (number, name) in [(1, "a"), (2, "a"), (3, "b"), (4, "a"), (5, "b")] {
            world.publish_with(&format!("'t', '{number}', {}", key.replace("KEY", name))).await;
        }
        world.publish(6..=6).await;
        hook.delivery(json!({"state": "Retrying", "delivered": 3, "pending": 3})).await;
        assert_eq!(world.receiver.numbers(), [3, 5, 6]);

        world.receiver.answer_with(200);
        hook.annotate("outboxd.dev/resume", "1").await;
        hook.drained().await;
        assert_eq!(numbers(&world.receiver.accepted()[3..]), [1, 2, 4]);
    }
}

#[tokio::test]
async fn a_failed_delivery_lets_the_next_go_and_its_requeue_keeps_no_order() {
    let world = world().await;
    world.receiver.answer_by(|request| if request.number() == 2 { 200 } else { 400 });
    let hook = world.hook_with(json!({"orderBy": "All", "retry": quickly(2)})).await;
    world.publish(1..=2).await;
    hook.delivery(json!({"delivered": 1, "failed": 1})).await;
    assert_eq!(numbers(&world.receiver.requests()), [1, 1, 2]);

    hook.edit(json!({"retry": in_an_hour()})).await;
    hook.annotate("outboxd.dev/requeue", "1").await;
    hook.delivery(json!({"failed": 0, "pending": 1})).await;
    world.publish(2..=2).await;
    hook.delivery(json!({"delivered": 2, "pending": 1})).await;
}

#[tokio::test]
async fn order_goes_by_the_publish_call_not_by_when_its_transaction_began() {
    let mut world = world().await;
    world.hook_with(json!({"orderBy": "All"})).await;
    world.dispatcher.stop().await;
    let mut older = world.database.begin().await.unwrap();
    sqlx::query("SELECT pg_current_xact_id()").execute(&mut *older).await.unwrap();
    world.publish(1..=1).await;
    sqlx::query("SELECT outbox.publish($1, 't', '2')").bind(&world.namespace).execute(&mut *older).await.unwrap();
    older.commit().await.unwrap();

    let _dispatcher = world.install.dispatcher(&[]).await;
    assert_eq!(numbers(&world.receiver.receives(2).await), [1, 2]);
}

#[tokio::test]
async fn turning_order_on_and_off_applies_to_the_backlog() {
    let world = world().await;
    world.receiver.answer_by(|request| if request.number() == 50 { 500 } else { 200 });
    let hook = world.hook_with(json!({"suspend": true, "retry": in_an_hour()})).await;
    world.publish(1..=100).await;
    hook.delivery(json!({"pending": 100})).await;

    hook.edit(json!({"suspend": false, "orderBy": "All"})).await;
    hook.delivery(json!({"state": "Retrying", "delivered": 49})).await;
    assert_eq!((numbers(&world.receiver.requests()), world.receiver.most_open()), (all(1..=50), 1));

    hook.edit(json!({"orderBy": null})).await;
    hook.delivery(json!({"delivered": 99, "pending": 1})).await;
}

#[tokio::test]
async fn an_event_that_deliver_after_holds_keeps_its_place_in_line() {
    let world = world().await;
    let hook = world.hook_with(json!({"orderBy": "Subject"})).await;
    world.publish_with("'t', '1', 'a', deliver_after => now() + interval '1s'").await;
    world.publish_with("'t', '2', 'a', deliver_after => now() + interval '300ms'").await;
    world.publish_with("'t', '3', 'a'").await;

    hook.drained().await;
    assert_eq!(numbers(&world.receiver.requests()), [1, 2, 3]);
}

#[tokio::test]
async fn order_that_was_turned_off_and_on_again_while_suspended_holds_for_all_the_backlog() {
    let world = world().await;
    let hook = world.hook_with(json!({"orderBy": "All"})).await;
    world.publish(1..=1).await;
    hook.drained().await;
    hook.edit(json!({"suspend": true, "orderBy": null})).await;
    hook.delivery(json!({"state": "Suspended"})).await;
    world.publish(2..=40).await;
    hook.delivery(json!({"pending": 39})).await;

    world.receiver.answer(async |_| tokio::time::sleep(std::time::Duration::from_millis(5)).await);
    hook.edit(json!({"suspend": false, "orderBy": "All"})).await;
    hook.drained().await;
    assert_eq!((numbers(&world.receiver.requests()), world.receiver.most_open()), (all(1..=40), 1));
}
