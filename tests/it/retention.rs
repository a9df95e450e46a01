//! What is removed, and what never is.

use std::time::Duration;

use harness::{Postgres, Receiver, output_of, throughout};
use serde_json::json;

use crate::world::*;

const EVENTS: &str = "SELECT count(*) FROM outbox.events";

#[tokio::test]
async fn retain_removes_what_is_delivered_and_nothing_else_and_the_counts_survive() {
    let world = World::of(crate::install().await, &["--retain=1s"]).await;
    world.receiver.answer_by(|request| if request.number() == 1 { 400 } else { 200 });
    let hook = world.hook_with(json!({"retry": quickly(2), "matches": [{"types": ["order.*"]}]})).await;
    let paused = Receiver::start().await;
    let waiting =
        world.subscribe("waiting", to(&paused, json!({"suspend": true, "matches": [{"types": ["wait"]}]}))).await;
    world.publish_with("'wait', '7'").await;
    world.publish_with("'unwanted', '0'").await;
    world.publish(1..=1200).await;
    hook.drained().await;

    world.counts(EVENTS, 2).await;
    hook.delivery(json!({"delivered": 1199, "failed": 1})).await;
    world.assert_counters().await;

    world.receiver.answer_with(200);
    hook.annotate("outboxd.dev/requeue", "1").await;
    waiting.edit(json!({"suspend": false})).await;
    assert_eq!(paused.receives(1).await[0].number(), 7);
    hook.delivery(json!({"delivered": 1200})).await;
    hook.delete().await;
    let rows = ["events", "journal", "finished", "setbacks"]
        .map(|table| format!("(SELECT count(*) FROM outbox.{table})"))
        .join(" + ");
    world.counts(&format!("SELECT {rows}"), 0).await;
    world.counts("SELECT count(*) FROM outbox.routes", 1).await;
}

#[tokio::test]
async fn an_event_that_had_to_be_kept_is_removed_later_even_if_others_expire_all_the_time() {
    let world = World::of(crate::install().await, &["--retain=1s"]).await;
    let hook = world.hook_with(json!({"suspend": true})).await;
    world.publish(1..=1).await;
    hook.delivery(json!({"pending": 1})).await;
    // From now on, a row of the journal expires every millisecond for two minutes.
    world
        .sql(
            "INSERT INTO outbox.journal (event, namespace, routed_at)
             SELECT -n, 'other', now() + n * interval '1ms' FROM generate_series(1, 120000) n",
        )
        .await;
    world.counts("SELECT count(*) FROM outbox.journal WHERE event = -1", 0).await;

    hook.edit(json!({"suspend": false})).await;
    world.counts(&format!("{EVENTS} WHERE number = 1"), 0).await;
    assert!(world.count("SELECT count(*) FROM outbox.journal WHERE namespace = 'other'").await > 0);
}

#[tokio::test]
async fn pruning_gives_way_to_whoever_holds_the_counts_of_a_subscription() {
    let mut world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.publish(1..=1).await;
    hook.drained().await;
    world.dispatcher.stop().await;

    let mut holder = world.database.begin().await.unwrap();
    sqlx::query("SELECT FROM outbox.progress FOR NO KEY UPDATE").execute(&mut *holder).await.unwrap();
    for prune in ["SELECT outbox.prune_journal(0, 500, '0', '0', NULL)", "SELECT outbox.prune_delivered(0, 500)"] {
        let error = Postgres::psql(&world.database_url, &["SET statement_timeout = '20s'", prune]).unwrap_err();
        assert!(error.to_string().contains("lock timeout"), "{prune}: {error}");
    }
}

#[tokio::test]
async fn retain_rows_keeps_the_newest_delivered_rows() {
    let world = World::of(crate::install().await, &["--retain-rows=100"]).await;
    let hook = world.hook_with(json!({})).await;
    world.publish(1..=2700).await;
    hook.drained().await;

    world.counts("SELECT count(*) FROM outbox.finished", 100).await;
    assert!(world.count("SELECT min(event) FROM outbox.finished").await > 2000);
    hook.delivery(json!({"delivered": 2700})).await;
    world.assert_counters().await;
}

#[tokio::test]
async fn pruning_rests_when_the_history_has_been_emptied_by_hand() {
    const DELETES: &str = "SELECT last_value FROM deletes";
    let world = World::of(crate::install().await, &["--retain=20s", "--retain-rows=100"]).await;
    let hook = world.hook_with(json!({})).await;
    // This is what a TRUNCATE leaves: a count of rows that are gone.
    world.sql("UPDATE outbox.progress SET retained = 100000").await;
    world.publish(1..=1).await;
    hook.drained().await;
    world.sql("CREATE SEQUENCE deletes").await;
    world
        .sql("CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('public.deletes'); RETURN NULL; END $$")
        .await;
    world.sql("CREATE TRIGGER note AFTER DELETE ON outbox.history EXECUTE FUNCTION note()").await;

    world.counts("SELECT least(last_value, 3) FROM deletes", 3).await;
    let before = world.count(DELETES).await;
    throughout(Duration::from_secs(1), async || assert!(world.count(DELETES).await < before + 10)).await;
}

#[tokio::test]
async fn retain_undelivered_drops_and_counts_what_has_waited_too_long() {
    let world = World::of(crate::install().await, &["--retain-undelivered=1h"]).await;
    world.receiver.answer_by(|request| [400, 503, 200][request.number() as usize - 1]);
    let hook = world.hook_with(json!({"orderBy": "All", "retry": {"initialDelay": "1h", "onStatus": [503]}})).await;
    world.publish(1..=2).await;
    world.publish_with("'t', '3', deliver_after => now() + interval '2h'").await;
    hook.delivery(json!({"delivered": 0, "pending": 2, "failed": 1})).await;
    world.counts("SELECT count(*) FROM outbox.pending WHERE attempts = 1", 1).await;

    // Two hours pass. The third event is as old as the others, but has only just begun to wait.
    world
        .sql(
            "WITH journal AS (UPDATE outbox.journal SET routed_at = routed_at - interval '2h'),
                history AS (UPDATE outbox.history SET created_at = created_at - interval '2h')
            UPDATE outbox.queue SET created_at = created_at - interval '2h', since = since - interval '2h',
                due_at = CASE attempts WHEN 0 THEN due_at - interval '2h' ELSE due_at END",
        )
        .await;

    hook.delivery(json!({"delivered": 1, "pending": 0, "failed": 0})).await;
    has_metric(
        &world.dispatcher,
        &format!(
            r#"outboxd_expired_total{{namespace="{}",kind="WebhookSubscription",subscription="hook"}} 2"#,
            world.namespace
        ),
    )
    .await;
    world.assert_counters().await;
}

#[tokio::test]
async fn erase_removes_all_that_a_namespace_has_stored_and_nothing_of_another() {
    let (mut install, gone) = (crate::install().await, "forgetme");
    install.add_namespace(gone).await;
    let (operator, dispatcher) =
        (install.start(&["operator", "--global-namespace", &install.namespace]).await, install.dispatcher(&[]).await);
    let world = World { operator, dispatcher, receiver: Receiver::start().await, install };
    world.receiver.answer_with(500);
    let theirs = world.hook().in_namespace(gone);
    theirs.set(to(&world.receiver, json!({"retry": quickly(1), "dampen": [{"window": "1ms"}]}))).await;
    let ours = world.hook_with(json!({"fromNamespaces": ["*"], "suspend": true})).await;
    world
        .sql(&format!(
            "SELECT outbox.grant_publisher(current_user::text, '{gone}'), outbox.publish('{gone}', 't', '\"{gone}\"')"
        ))
        .await;
    world.publish(1..=1).await;
    theirs.delivery(json!({"failed": 1})).await;
    ours.delivery(json!({"pending": 2})).await;
    theirs.delete().await;

    assert!(output_of(&mut world.command(&["erase", gone])).unwrap_err().to_string().contains("add --yes"));
    world.counts("SELECT count(deleted_at) FROM outbox.subscriptions", 1).await;
    assert!(output_of(&mut world.command(&["erase", gone, "--yes"])).unwrap().contains("events 2, subscriptions 1"));
    assert!(!output_of(std::process::Command::new("pg_dump").arg(&world.database_url)).unwrap().contains(gone));
    ours.delivery(json!({"pending": 1})).await;
    assert_eq!(
        world
            .count(&format!(
                "SELECT ({EVENTS}) + (SELECT count(*) FROM outbox.attempts) + (SELECT count(*) FROM outbox.dampers)"
            ))
            .await,
        1
    );
    world.assert_counters().await;
}

#[tokio::test]
async fn a_subscription_that_is_behind_keeps_only_its_own_namespaces_events() {
    let install = crate::install().await;
    let mut operator = install.operator().await;
    install.subscribe("hook", json!({"url": "http://127.0.0.1:1"})).await;
    operator.stop().await;
    // No dispatcher of this release takes a kind that it does not know, so it stays behind.
    install.sql("UPDATE outbox.routes SET behind = 0, kind = 'FromALaterRelease'").await;
    install.publish(1..=3).await;
    install.sql("SELECT outbox.publish('other', 't', '0')").await;

    let _dispatcher = install.dispatcher(&["--retain=1s"]).await;
    install.counts(&format!("{EVENTS} WHERE namespace = 'other'"), 0).await;
    assert_eq!(install.count(EVENTS).await, 3);
}
