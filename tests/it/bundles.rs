//! Deliveries that share a row, in the queue or in the history, behave as those that have one each.

use harness::{Caller, Subscription, eventually};
use serde_json::{Value, json};

use crate::{
    api::{cli::says, column, ok, served},
    world::*,
};

const EVENTS: i64 = 1200;

/// Publishes the events 1 to `EVENTS` at once, with the id `e7`, the subject `s7` and the data 7 for the seventh.
async fn publish_all(world: &World) {
    world.publish_series("t", 1, EVENTS, "n::text, subject => 's' || n, id => 'e' || n").await;
}

/// On a busy machine the router cuts some batches short, and a few deliveries then get rows.
async fn wait_until_bundled(world: &World) {
    world.counts("SELECT count(*) FROM outbox.pending", EVENTS).await;
    assert!(world.count("SELECT count(*) FROM outbox.queue_bundled").await > EVENTS / 2);
}

async fn bundled_backlog(world: &World, mut fields: Value) -> Subscription<'_> {
    fields["suspend"] = true.into();
    let hook = world.hook_with(fields).await;
    publish_all(world).await;
    wait_until_bundled(world).await;
    hook
}

/// Returns the subscription, and a delivery in the middle of a bundle. Its id is also its event's number.
async fn bundled_history(world: &World) -> (Subscription<'_>, i64) {
    world.receiver.answer(async |request| format!("reply to {}.", request.number()));
    let hook = world.hook_with(json!({})).await;
    publish_all(world).await;
    hook.delivery(json!({"delivered": EVENTS})).await;

    (hook, world.count("SELECT ids[4] FROM outbox.history_bundles ORDER BY count DESC LIMIT 1").await)
}

/// Checks the searches that are the same for pending and for delivered ones.
async fn assert_found(admin: &Caller, id: i64, status: &str) {
    for (query, ids) in [
        ("limit=3".to_owned(), json!([1200, 1199, 1198])),
        ("limit=2&offset=699".to_owned(), json!([501, 500])),
        (format!("status={status}&order=asc&limit=2&offset=499"), json!([500, 501])),
        ("sort=subject&limit=2".to_owned(), json!([999, 998])),
        (format!("subject=s{id}"), json!([id])),
        (format!("event_id=e{id}"), json!([id])),
        ("status=failed".to_owned(), json!([])),
    ] {
        assert_eq!(column(&ok(admin.get(&format!("/deliveries?{query}"))).await, "id"), ids, "{query}");
    }
    assert_eq!(ok(admin.get("/deliveries?subject=s11*")).await["counts"][status], 111);
    let delivery = ok(admin.get(&format!("/deliveries/{id}"))).await;
    assert_eq!(json!([delivery["status"], delivery["event"]["data"]]), json!([status, id]));
    let by_webhook_id = admin.get(&format!("/deliveries?webhook_id={}", delivery["webhook_id"].as_str().unwrap()));
    assert_eq!(column(&ok(by_webhook_id).await, "id"), json!([id]));
}

#[tokio::test]
async fn pending_ones_are_found_cancelled_and_erased_one_by_one() {
    let (world, admin) = served().await;
    let hook = bundled_backlog(&world, json!({})).await;
    assert_found(&admin, 700, "pending").await;
    says(&world, &admin, "replay hook --since 1h --dry-run", 0, "would replay 0").await;
    says(&world, &admin, "purge hook --dry-run", 0, "would purge 1200").await;

    says(&world, &admin, "cancel 700", 0, "cancelled 700").await;
    says(&world, &admin, "erase --subject s701 --yes", 0, "events 1, deliveries 1 (undelivered 1)").await;
    hook.delivery(json!({"pending": EVENTS - 2, "failed": 1})).await;
    let as_the_first_release_lists = "SELECT sum((ticket).id)::bigint FROM outbox.list_fresh(1, '', 698, 2)";
    assert_eq!(world.count(as_the_first_release_lists).await, 699 + 702);

    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": EVENTS - 2, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [all(1..=699), all(702..=EVENTS)].concat());
    assert_eq!(world.count("SELECT count(*) FROM outbox.queue_bundles").await, 0);
    world.assert_counters().await;
}

#[tokio::test]
async fn open_requests_show_as_in_progress_and_a_purge_takes_the_whole_backlog() {
    let (world, admin) = served().await;
    world.receiver.hang();
    let hook = bundled_backlog(&world, json!({"maxInFlight": 2, "timeout": "2m"})).await;
    hook.edit(json!({"suspend": false})).await;
    eventually(async || {
        let page = ok(admin.get("/deliveries?status=in_progress")).await;
        let shown = json!([column(&page, "id"), page["counts"]["pending"]]);
        (shown == json!([[2, 1], EVENTS - 2])).then_some(()).ok_or(shown)
    })
    .await;
    publish_all(&world).await;
    world.publish(1..=EVENTS).await;
    hook.delivery(json!({"pending": 2 * EVENTS})).await;
    says(&world, &admin, "purge hook --yes", 0, "purged 2400").await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.queue_bundles").await, 0);
    world.assert_counters().await;
}

#[tokio::test]
async fn a_failed_attempt_is_retried_alone() {
    let world = world().await;
    let tried = std::sync::Mutex::new(std::collections::HashSet::new());
    world.receiver.answer_by(move |request| match request.number() {
        number if number % 100 == 0 => 400,
        number if number % 10 == 0 && tried.lock().unwrap().insert(number) => 503,
        _ => 200,
    });
    let hook = bundled_backlog(&world, json!({"retry": quickly(2), "circuitBreaker": {"failures": 0}})).await;
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": EVENTS - 12, "failed": 12, "pending": 0})).await;
    assert_eq!(world.receiver.accepted().len() as i64, EVENTS - 12);
    assert_eq!(
        world.count("SELECT count(*) FROM outbox.deliveries WHERE status = 'delivered' AND attempts = 2").await,
        108
    );
    world.assert_counters().await;
}

#[tokio::test]
async fn a_backlog_takes_on_an_order_that_is_added_later() {
    let world = world().await;
    world.receiver.answer_by(|request| if request.number() == 100 { 503 } else { 200 });
    let hook = bundled_backlog(&world, json!({"retry": in_an_hour()})).await;
    hook.edit(json!({"suspend": false, "orderBy": "All"})).await;
    hook.delivery(json!({"delivered": 99, "state": "Retrying"})).await;
    assert_eq!(numbers(&world.receiver.accepted()), all(1..=99));
    assert_eq!(world.count("SELECT count(order_key) FROM outbox.queue").await, EVENTS - 99);
}

#[tokio::test]
async fn retention_keeps_their_events_until_they_expire_themselves() {
    let world = World::of(crate::install().await, &["--retain=1s", "--retain-undelivered=1h"]).await;
    let hook = bundled_backlog(&world, json!({"matches": [{"types": ["t"]}]})).await;
    world.publish_with("'unwanted', '0'").await;
    world.counts("SELECT count(*) FROM outbox.events", EVENTS).await;

    let old = world.count("SELECT min(first_id) + 6 FROM outbox.queue_bundles").await;
    world
        .sql(&format!(
            "UPDATE outbox.queue_bundles SET sinces[7] = now() - interval '2h' WHERE first_id + 6 = {old};
             UPDATE outbox.journal SET routed_at = routed_at - interval '2h'"
        ))
        .await;
    hook.delivery(json!({"pending": EVENTS - 1})).await;
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": EVENTS - 1})).await;
    assert_eq!(world.receiver.numbers(), [all(1..=old - 1), all(old + 1..=EVENTS)].concat());
    world
        .counts("SELECT (SELECT count(*) FROM outbox.events) + (SELECT count(*) FROM outbox.history_bundles)", 0)
        .await;
    world.assert_counters().await;
}

#[tokio::test]
async fn delivered_ones_keep_their_records_and_are_resent_and_erased_one_by_one() {
    let (world, admin) = served().await;
    let (hook, id) = bundled_history(&world).await;
    assert_found(&admin, id, "delivered").await;
    let (attempts, reply) =
        (ok(admin.get(&format!("/deliveries/{id}"))).await["history"].take(), format!("reply to {id}."));
    assert_eq!(json!([attempts[0]["status_code"], attempts[0]["reply"], attempts[1]]), json!([200, reply, null]));
    assert_eq!(world.count("SELECT count(reply) FROM outbox.attempts").await, EVENTS);

    says(&world, &admin, &format!("resend {id}"), 0, "as delivery 1201").await;
    hook.delivery(json!({"delivered": EVENTS + 1})).await;
    let stored = format!("SELECT count(*) FROM outbox.history_bundles b WHERE strpos(b::text, '{reply}') > 0");
    assert_eq!(world.count(&stored).await, 1);
    says(&world, &admin, &format!("erase --subject s{id} --yes"), 0, "events 1, deliveries 2 (undelivered 0)").await;
    assert_eq!(world.count(&stored).await, 0);
    assert_eq!(world.count("SELECT count(*) FROM outbox.deliveries").await, EVENTS - 1);
    world.assert_counters().await;

    says(&world, &admin, "purge hook --status delivered --dry-run", 0, "would purge 1199").await;
    says(&world, &admin, "purge hook --status delivered --yes", 0, "purged 1199").await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.history_bundles").await, 0);
    world.assert_counters().await;
}

#[tokio::test]
async fn a_record_has_its_own_event_whether_that_has_short_attributes_long_ones_or_none() {
    let world = world().await;
    let hook = world.hook_with(json!({"suspend": true})).await;
    let subject = "CASE WHEN n = 600 THEN repeat('é', 500) WHEN n % 3 > 0 THEN 'é' || n END";
    let occurred_at = "'2001-01-01Z'::timestamptz + n * interval '1us'";
    let arguments = format!("n::text, source => '/' || n, subject => {subject}, occurred_at => {occurred_at}");
    world.publish_series("t", 1, EVENTS, &arguments).await;
    wait_until_bundled(&world).await;
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": EVENTS})).await;

    let alike = "SELECT count(*) FROM outbox.finished f JOIN outbox.events e ON e.number = f.event
        WHERE (f.type, f.source, f.subject, f.occurred_at) IS NOT DISTINCT FROM (e.type, e.source, e.subject, e.occurred_at)";
    assert_eq!(world.count(alike).await, EVENTS);
    assert!(world.count("SELECT count(*) FROM outbox.history_bundled").await > 0);
    assert_eq!(world.count("SELECT count(*) FROM outbox.history WHERE octet_length(subject) = 1000").await, 1);
}

#[tokio::test]
async fn a_subscription_that_is_gone_leaves_no_bundle() {
    let world = world().await;
    let (hook, _) = bundled_history(&world).await;
    hook.edit(json!({"suspend": true, "deletionPolicy": "Purge"})).await;
    world.publish(1..=EVENTS).await;
    wait_until_bundled(&world).await;
    hook.delete().await;
    world
        .counts("SELECT (SELECT count(*) FROM outbox.queue_bundles) + (SELECT count(*) FROM outbox.history_bundles)", 0)
        .await;
}
