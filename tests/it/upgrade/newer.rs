//! What a newer release has stored, and this one does not understand, waits for one that does.

use serde_json::json;

use crate::{api::*, world::*};

const NEWER: &str = "UPDATE outbox.functions SET revision = revision + 1";
const TELL: &str = "INSERT INTO outbox.changes (edited) SELECT array_agg(id) FROM outbox.routes";

#[tokio::test]
async fn a_route_that_cannot_be_read_holds_up_only_its_own_events_and_says_why() {
    let (world, admin) = served().await;
    let other = harness::Receiver::start().await;
    let hook = world.hook_with(json!({"matches": [{"types": ["order.*"]}]})).await;
    world.subscribe("other", to(&other, json!({}))).await;
    world.sql(&format!("{NEWER}; CREATE TABLE readable AS SELECT * FROM outbox.routes")).await;

    for (number, (change, cause)) in (1..).zip([
        (
            r#"timeline = jsonb_set(timeline, '{0,selection,matches,0,regions}', '["eu"]')"#,
            "0.selection.matches.0.regions",
        ),
        (r#"timeline = '{"version": 2}'"#, "cannot be read"),
        ("order_by = 'Customer'", "orderBy"),
    ]) {
        world.sql(&format!("UPDATE outbox.routes SET {change} WHERE name = 'hook'; {TELL}")).await;
        world.publish_with(&format!("'order.created', '{number}', id => '{number}'")).await;
        other.receives(number).await;
        hook.shows(json!({"Delivering": {"reason": "Blocked", "message": format!("~{cause}")}})).await;
        hook.not_ready("NeedsNewerOperator").await;
        assert!(ok(admin.get(&format!("/events/{number}"))).await.to_string().contains(cause));
        assert_eq!(world.receiver.requests().len(), number - 1);

        world
            .sql("UPDATE outbox.routes r SET timeline = b.timeline, order_by = NULL FROM readable b WHERE b.id = r.id")
            .await;
        hook.shows(json!({"delivery": {"delivered": number, "state": "Healthy"}, "Ready": {"status": "True"}})).await;
    }
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);
}

#[tokio::test]
async fn without_a_newer_release_such_a_route_is_damage_and_is_repaired_with_nothing_sent_twice() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.publish(1..=2).await;
    hook.drained().await;
    world.sql(&format!("UPDATE outbox.routes SET timeline = '7'; {TELL}")).await;
    world.publish(3..=4).await;

    hook.delivery(json!({"delivered": 4, "state": "Healthy"})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3, 4]);
}

#[tokio::test]
async fn an_event_type_with_an_unknown_field_keeps_its_events_waiting() {
    let (mut world, admin) = served().await;
    world.hook_with(json!({})).await;
    world.resource("EventType", "order").set(json!({"type": "order.created", "schema": {}})).await;
    world.operator.stop().await;
    world.sql(r#"INSERT INTO outbox.event_types (namespace, type, name, since, spec, digest)
        SELECT namespace, type, name, since, spec::jsonb || '{"maxSize": 1}', gen_random_uuid() FROM outbox.event_types"#).await;
    harness::eventually(async || {
        (answer(admin.post("/events?type=order.created").json(&0)).await.0 == 503).then_some(()).ok_or("a 503")
    })
    .await;

    world.publish(1..=1).await;
    world
        .hook()
        .shows(
            json!({"Delivering": {"reason": "Blocked", "message": "~EventType order was written by a newer operator"}}),
        )
        .await;
    assert!(!world.receiver.numbers().contains(&1));
    let _operator = world.install.operator().await;
    world.hook().delivery(json!({"pending": 0, "failed": 0, "state": "Healthy"})).await;
    assert!(world.receiver.numbers().contains(&1));
}

#[tokio::test]
async fn a_subscription_of_an_unknown_kind_collects_its_events_and_is_named_in_the_log() {
    let world = world().await;
    world.hook_with(json!({})).await;
    world.sql(&format!(
        "WITH route AS (
             INSERT INTO outbox.routes (namespace, kind, name, timeline) SELECT namespace, 'KafkaRoute', name, timeline FROM outbox.routes RETURNING id
         ) INSERT INTO outbox.progress (id) SELECT id FROM route; {TELL}"
    ))
    .await;
    world.publish(1..=1).await;

    world.hook().delivery(json!({"delivered": 1})).await;
    world.dispatcher.logs("KafkaRoute").await;
    assert_eq!(
        world.count("SELECT count(*) FROM outbox.deliveries WHERE kind = 'KafkaRoute' AND status = 'pending'").await,
        1
    );
}

#[tokio::test]
async fn a_field_that_only_a_newer_crd_has_leaves_the_last_good_spec_in_force() {
    let cluster = std::sync::Arc::new(harness::Cluster::start(crate::OUTBOXD.as_ref()));
    let field = json!([{"op": "add", "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/regions", "value": {"type": "string"}}]);
    cluster
        .kubectl(&["patch", "crd/webhooksubscriptions.outboxd.dev", "--type=json", "--patch", &field.to_string()])
        .unwrap();
    let name = crate::unique_name();
    let install = harness::Install::migrated(
        cluster,
        crate::OUTBOXD.as_ref(),
        &name,
        crate::SERVERS.postgres.create_database(&name),
    )
    .await;
    let world = World::of(install, &[]).await;
    let hook = world.hook_with(json!({})).await;

    harness::eventually(async || hook.try_apply(to(&world.receiver, json!({"regions": "eu"}))).await).await;
    assert!(hook.not_ready("InvalidSpec").await.contains("the field regions, which this release does not know"));
    world.publish(1..=1).await;
    hook.delivery(json!({"delivered": 1})).await;
}
