//! Cancelling, resending and replaying, and that an action does what its dry run counted.

use std::{collections::HashSet, sync::Mutex};

use serde_json::json;

use super::{cli::says, *};
use crate::world::*;

const REPLAY: &str = "/webhooksubscriptions/hook/replay";

#[tokio::test]
async fn a_poison_event_is_cancelled_and_its_key_moves_on() {
    let (world, admin) = served().await;
    world.receiver.answer_by(|request| if request.number() == 1 { 500 } else { 200 });
    let hook = world.hook_with(json!({"orderBy": "All", "retry": in_an_hour()})).await;
    world.publish(1..=3).await;
    hook.delivery(json!({"state": "Retrying", "pending": 3})).await;

    says(&world, &admin, "deliveries 2", 0, "delivery 1, which is before it in line").await;
    says(&world, &admin, "cancel 1", 0, "cancelled 1").await;
    hook.delivery(json!({"delivered": 2, "failed": 1, "pending": 0})).await;
    assert_eq!(numbers(&world.receiver.accepted()), [2, 3]);
    says(&world, &admin, "deliveries --status failed", 0, "cancelled by admin").await;
    has_event(&world, "admin cancelled delivery 1").await;
    world.dispatcher.logs("cancelled delivery 1").await;
    refused(admin.post("/deliveries/1/cancel"), 409, "is failed").await;
    refused(admin.post("/deliveries/2/cancel"), 409, "is delivered").await;

    world.receiver.answer_with(200);
    says(&world, &admin, "requeue 1", 0, "requeued 1").await;
    hook.delivery(json!({"delivered": 3, "failed": 0})).await;
    world.assert_counters().await;
}

#[tokio::test]
async fn a_delivery_is_found_by_the_id_that_its_receiver_saw_and_is_resent() {
    let (world, admin) = served().await;
    world.receiver.answer_by(|request| [200, 400, 503][request.json().as_u64().unwrap() as usize - 1]);
    let hook = world
        .hook_with(json!({"format": "Data", "retry": {"initialDelay": "1h", "onStatus": [503]}, "orderBy": "All"}))
        .await;
    world.publish(1..=3).await;
    hook.delivery(json!({"state": "Failing", "delivered": 1, "failed": 1, "pending": 1})).await;
    let id_of =
        async |request: usize| world.receiver.receives(request).await[request - 1].header("webhook-id").to_owned();
    let find = async |request: usize| {
        ok(admin.get(&format!("/deliveries?webhook_id={}", id_of(request).await))).await["rows"].take()
    };

    says(&world, &admin, &format!("explain {}", id_of(1).await), 0, "(delivery 1)").await;
    // The second round is for rows that the first release wrote.
    for _ in 0..2 {
        for id in 1..=3 {
            let rows = find(id).await;
            assert_eq!(json!([rows[0]["id"], rows[0]["webhook_id"], rows[1]]), json!([id, id_of(id).await, null]));
        }
        world.sql("UPDATE outbox.history SET webhook_id_prefix = NULL").await;
    }
    says(&world, &admin, &format!("explain msg_{}", "0".repeat(32)), 4, "has the webhook-id").await;
    refused(admin.post("/deliveries/3/resend"), 409, "pending").await;

    world.receiver.answer_with(200);
    says(&world, &admin, &format!("resend {}", id_of(1).await), 0, "resent 1, as delivery 4").await;
    assert_eq!(id_of(4).await, id_of(1).await);
    let resend = || admin.post("/deliveries/2/resend").header("idempotency-key", "k").json(&json!({"new_ids": true}));
    assert_eq!(ok(resend()).await["delivery_id"], 2);
    hook.delivery(json!({"delivered": 3, "failed": 0})).await;
    assert_eq!(ok(resend()).await["delivery_id"], 2);
    assert_ne!(id_of(5).await, id_of(2).await);
    assert_eq!(json!([find(5).await[0]["id"], find(1).await[1]["id"]]), json!([2, 1]));
    let marks: Vec<String> =
        world.receiver.requests().iter().map(|it| it.header("outboxd-redelivery").to_owned()).collect();
    assert_eq!(marks, ["", "", "", "true", "true"]);
    assert_eq!(world.count("SELECT count(*) FROM outbox.pending").await, 1);
    world.assert_counters().await;
}

#[tokio::test]
async fn a_receiver_that_drops_duplicates_recovers_an_hour_in_order() {
    let (world, admin) = served().await;
    let seen = Mutex::new(HashSet::new());
    world
        .receiver
        .answer_by(move |it| if seen.lock().unwrap().insert(it.header("webhook-id").to_owned()) { 200 } else { 409 });
    let hook = world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish(1..=60).await;
    world.publish_with("'refund.made', '0'").await;
    hook.delivery(json!({"delivered": 61})).await;

    let replay = "replay hook --since 1h --types order.{created,paid} --new-ids --keep-order";
    let counted = says(&world, &admin, &format!("{replay} --dry-run"), 0, "would replay 60,").await;
    let bound = counted.split("--bound ").nth(1).unwrap().split(' ').next().unwrap();
    world.publish(61..=61).await;
    hook.delivery(json!({"delivered": 62})).await;
    says(&world, &admin, &format!("{replay} --bound {bound}"), 0, "replayed 60").await;
    hook.delivery(json!({"delivered": 122, "failed": 0})).await;
    assert_eq!(numbers(&world.receiver.accepted()[62..]), all(1..=60));
    says(&world, &admin, &format!("{replay} --bound {bound}"), 0, "replayed 0").await;
    says(&world, &admin, "replay hook --since 30d --dry-run", 0, "reaches past retention").await;
    has_event(&world, "with new webhook-ids, in order: 60").await;
    world.assert_counters().await;
}

#[tokio::test]
async fn a_replay_skips_what_is_pending_and_can_be_repeated_with_its_key() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({})).await;
    world.publish(1..=5).await;
    hook.drained().await;
    hook.edit(json!({"suspend": true})).await;
    world.publish(6..=15).await;
    hook.delivery(json!({"pending": 10})).await;

    let replay =
        |key: &str, since: &str| admin.post(REPLAY).header("idempotency-key", key).json(&json!({"since": since}));
    let first = ok(replay("one", "1h")).await;
    assert_eq!(json!([first["replayed"], first["skipped"]]), json!([5, 10]));
    assert!(first["warnings"].to_string().contains("it is suspended"), "{first}");
    assert_eq!(ok(replay("two", "1h")).await["replayed"], 0);
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": 20, "pending": 0})).await;
    assert_eq!(ok(replay("one", "1h")).await, first);
    refused(replay("one", "2h"), 422, "another request").await;
    assert_eq!(world.count("SELECT queued FROM outbox.routes").await, 20);
}

#[tokio::test]
async fn requeue_and_purge_take_only_what_their_dry_run_counted() {
    let (world, admin) = served().await;
    world.receiver.answer_with(400);
    let hook = world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish(1..=11).await;
    hook.delivery(json!({"failed": 11})).await;
    let requeue = async |mut body: Value| {
        body["subscription"] = "hook".into();
        ok(admin.post("/deliveries/requeue").json(&body)).await
    };
    let counted = requeue(json!({"dry_run": true})).await;
    world.publish(12..=27).await;
    hook.delivery(json!({"failed": 27})).await;
    assert_eq!([&counted["requeued"], &requeue(json!({"bound": counted["bound"]})).await["requeued"]], [11, 11]);
    hook.drained().await;
    assert_eq!(requeue(json!({"bound": counted["bound"]})).await["requeued"], 0, "they have failed again since");

    for query in ["dry_run", "dry_run=", "status=", "status=failed&bound="] {
        let purge = admin.request(reqwest::Method::DELETE, &format!("/subscriptions/hook/deliveries?{query}"));
        refused(purge, 400, "is empty; give it a value").await;
    }
    refused(admin.post("/subscriptions/hook/resume?dry_run"), 400, "dry_run is empty").await;
    refused(admin.post("/deliveries/1/resend?new_ids"), 400, "new_ids is empty").await;
    assert_eq!(ok(admin.get("/deliveries?status=&type")).await["total"], 27);

    let printed = says(&world, &admin, "purge hook --dry-run", 0, "would purge 27").await;
    ok(admin.post("/events?type=order.created&subject=&id=").json(&json!({"n": 28}))).await;
    hook.delivery(json!({"failed": 28})).await;
    let bound = printed.split("--bound ").nth(1).unwrap().split(' ').next().unwrap();
    says(&world, &admin, &format!("purge hook --yes --bound {bound}"), 0, "purged 27").await;
    world.assert_counters().await;
}

#[tokio::test]
async fn a_test_reaches_a_suspended_endpoint_and_nothing_else_does() {
    let (world, admin) = served().await;
    world.receiver.answer_with(410);
    let hook = world.hook_with(json!({"orderBy": "All"})).await;
    world.publish(1..=3).await;
    hook.delivery(json!({"state": "Suspended"})).await;
    says(&world, &admin, "test hook", 3, "HTTP 410").await;
    world.receiver.answer_with(200);
    says(&world, &admin, "test hook", 0, "delivered: HTTP 200").await;
    hook.edit(json!({"suspend": true})).await;
    says(&world, &admin, "test hook", 0, "delivered: HTTP 200").await;
    hook.delivery(json!({"state": "Suspended", "delivered": 2, "pending": 4})).await;
    assert_eq!(world.receiver.requests().len(), 4);
}

#[tokio::test]
async fn a_new_subscription_with_backfill_gets_the_past_in_order_and_then_the_present() {
    let world = world().await;
    world.publish(1..=700).await;
    world.counts("SELECT count(*) FROM outbox.journal", 700).await;
    let age = "interval '1 hour' * CASE WHEN NUMBER <= 100 THEN 3 ELSE 1 END";
    world.sql(&format!("UPDATE outbox.events SET created_at = created_at - {age}")).await;
    world.sql(&format!("UPDATE outbox.journal SET routed_at = routed_at - {}", age.replace("NUMBER", "event"))).await;
    let hook = world.hook_with(json!({"backfill": "2h", "orderBy": "All"})).await;
    world.publish(701..=705).await;
    hook.delivery(json!({"delivered": 605})).await;
    hook.edit(json!({"backfill": "7d"})).await;
    hook.drained().await;
    assert_eq!(numbers(&world.receiver.requests()), all(101..=705));
}
