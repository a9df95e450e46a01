//! Which events a subscription gets, also across edits and when routing lags.

use harness::Receiver;
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn globs_data_and_cel_select_events_and_an_error_is_counted() {
    let world = world().await;
    let matches = json!([
        {"types": ["order.*"], "subjects": ["eu/*"], "excludeSubjects": ["*/test"]},
        {"sources": ["/till"], "data": {"customer.tier": ["gold"]}},
        {"types": ["refund"], "cel": "data.total > 100"},
    ]);
    let hook = world.hook_with(json!({"matches": matches, "orderBy": "All"})).await;
    for event in [
        "'order.created', '1', 'eu/7', id => 'a'",
        "'order.created', '1', 'eu/test'",
        "'user.created', '1', 'eu/7'",
        r#"'visit', '{"customer": {"tier": ["new", "gold"]}}', source => '/till', id => 'b'"#,
        r#"'visit', '{"customer": {"tier": "tin"}}', source => '/till'"#,
        "'refund', '{}'",
        "'refund', repeat('[', 200) || repeat(']', 200)",
        r#"'refund', '{"total": 5}'"#,
        r#"'refund', '{"total": 500}', id => 'c'"#,
    ] {
        world.publish_with(event).await;
    }

    hook.delivery(
        json!({"delivered": 3, "pending": 0, "filterErrors": 2, "lastFilterError": {"message": "~deeper than 128"}}),
    )
    .await;
    assert_eq!(
        world.receiver.requests().iter().map(|request| request.json()["id"].take()).collect::<Vec<_>>(),
        ["a", "b", "c"]
    );
}

#[tokio::test]
async fn each_event_is_routed_by_the_filter_in_force_when_it_committed_however_far_routing_lags() {
    let install = crate::install().await;
    let (_operator, receiver) = (install.operator().await, Receiver::start().await);
    let hook = install.subscribe("hook", to(&receiver, json!({"matches": [{"types": ["old"]}]}))).await;
    let mut straddling = install.database.begin().await.unwrap();
    let publish = "SELECT outbox.publish($1, 'old', '-1'), outbox.publish($1, 'new', '2')";
    sqlx::query(publish).bind(&install.namespace).execute(&mut *straddling).await.unwrap();
    install.publish_with("'old', '1'").await;
    install.publish_with("'new', '-2'").await;

    hook.edit(json!({"matches": [{"types": ["new"]}]})).await;
    straddling.commit().await.unwrap();
    install.publish_with("'old', '-3'").await;
    install.publish_with("'new', '3'").await;
    hook.edit(json!({"matches": [{"types": ["newer"]}]})).await;

    let _dispatcher = install.dispatcher(&[]).await;
    hook.drained().await;
    assert_eq!(receiver.numbers(), [1, 2, 3]);
}

#[tokio::test]
async fn a_new_subscription_gets_what_was_published_since_its_creation_while_the_operator_was_down() {
    let mut world = world().await;
    world.operator.stop().await;
    world.publish(-5..=-1).await;
    world.sql("UPDATE outbox.events SET created_at = created_at - interval '2s'").await;
    world.hook().apply(to(&world.receiver, json!({"orderBy": "All"}))).await;
    world.publish(1..=600).await;
    world.counts("SELECT count(*) FROM outbox.inbox", 0).await;

    let _operator = world.install.operator().await;
    for number in 601..=650 {
        world.publish(number..=number).await;
    }
    world.hook().ready().await;
    world.hook().drained().await;
    assert_eq!(numbers(&world.receiver.requests()), all(1..=650));
}

#[tokio::test]
async fn dampen_lets_one_event_of_a_type_and_subject_through_per_window() {
    let world = world().await;
    let dampen = json!([{"types": ["disk.*"], "window": "1h"}]);
    let hook = world.hook_with(json!({"dampen": dampen})).await;
    world
        .sql(&format!(
            "SELECT outbox.publish('{}', 'disk.full', n::text, 'sda') FROM generate_series(1, 2) n",
            world.namespace
        ))
        .await;
    hook.drained().await;
    for event in
        ["'disk.full', '3', 'sda'", "'disk.full', '4', 'sdb'", "'disk.slow', '5', 'sda'", "'cpu', '6'", "'cpu', '7'"]
    {
        world.publish_with(event).await;
    }
    hook.delivery(json!({"delivered": 5, "dampened": 2})).await;

    world.sql("UPDATE outbox.dampers SET taken_at = taken_at - interval '1h'").await;
    world.publish_with("'disk.full', '8', 'sda'").await;
    hook.drained().await;
    assert_eq!(world.receiver.numbers(), [1, 4, 5, 6, 7, 8]);
}

#[tokio::test]
async fn deliver_after_holds_an_event_until_its_time_and_out_of_the_oldest_pending_time() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.publish_with("'t', '1', deliver_after => now() + interval '1 day'").await;
    world.publish_with("'t', '2', deliver_after => now() + interval '1.5s'").await;
    world.publish_with("'t', '3', deliver_after => now() - interval '1 day'").await;

    hook.delivery(json!({"state": "Healthy", "delivered": 2, "pending": 1, "oldestPendingTime": null})).await;
    hook.edit(json!({"timeout": "9s"})).await;
    world.publish(4..=4).await;
    hook.delivery(json!({"delivered": 3, "pending": 1})).await;
    assert_eq!(world.receiver.numbers(), [2, 3, 4]);
    let early =
        "SELECT count(*) FROM outbox.finished JOIN outbox.events ON number = event WHERE started_at < deliver_after";
    assert_eq!(world.count(early).await, 0);
}

#[tokio::test]
async fn a_resource_replaced_while_the_operator_was_down_gets_its_own_events_since_and_none_twice() {
    for policy in ["Hold", "Drain"] {
        let mut world = world().await;
        let spec = |types| json!({"matches": [{"types": types}], "deletionPolicy": policy});
        world.hook_with(spec(["old", "both"])).await;
        world.operator.stop().await;
        world.hook().delete().await;
        world.hook().apply(to(&world.receiver, spec(["new", "both"]))).await;
        world.publish_with("'new', '1'").await;
        world.publish_with("'both', '2'").await;
        world.hook().drained().await;

        let _operator = world.install.operator().await;
        world.hook().ready().await;
        world.hook().drained().await;
        assert_eq!(world.receiver.numbers(), [1, 2], "{policy}");
    }
}
