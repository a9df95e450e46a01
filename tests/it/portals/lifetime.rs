//! What becomes of endpoints when their portal, their key, their cluster or their events go.

use std::process::Command;

use harness::{Cluster, Install, Postgres, output_of};

use super::*;
use crate::api::cli::says;

const ROWS: &str = "SELECT (SELECT count(*) FROM outbox.routes) + (SELECT count(*) FROM outbox.customers)
    + (SELECT count(*) FROM outbox.customer_tokens) + (SELECT count(*) FROM outbox.pending) + (SELECT count(*) FROM outbox.finished)";

#[tokio::test]
async fn a_deleted_portal_stops_and_keeps_all_for_its_namesake_until_it_is_purged() {
    let world = portal_with(json!({"retry": in_an_hour()})).await;
    let (acme, path) = world.acme().await;
    world.receiver.answer_with(503);
    world.publish_for("acme", 1..=1).await;
    reads(&acme, &path, json!({"state": "Retrying"})).await;
    world.portal().delete().await;
    reads(&acme, &path, json!({"status": 401})).await;
    world.publish_for("acme", 2..=2).await;
    world.receiver.answer_with(200);

    world.portal().set(spec_with(json!({}))).await;
    world.publish_for("acme", 3..=3).await;
    reads(&acme, &path, json!({"state": "Healthy", "pending": 0})).await;
    world.portal().drained().await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);

    world.portal().delete().await;
    reads(&acme, &path, json!({"status": 401})).await;
    says(&world, &world.listeners.admin, "purge whp/customers --yes", 0, "").await;
    world.counts(ROWS, 0).await;
}

#[tokio::test]
async fn endpoints_outlive_the_sweep_and_a_change_of_sealing_key() {
    let mut world = portal_with(json!({})).await;
    let (acme, path) = world.acme().await;
    let (secret, old, new) = (secret_of(&acme, &path).await, world.keys(), Install::random_key());
    world.sql("CREATE TABLE before AS SELECT sealed FROM outbox.subscriptions").await;
    world.set_keys(&format!("{new},{old}"));
    world.counts("SELECT count(*) FROM outbox.subscriptions JOIN before USING (sealed)", 0).await;
    has_metric(&world.operator, "outboxd_endpoints_to_reseal 0").await;

    // The sweep has run once it has found the subscription that was deleted while no operator ran.
    world.hook_with(json!({"matches": [{"types": ["none"]}]})).await;
    world.operator.stop().await;
    world.dispatcher.stop().await;
    world.hook().delete().await;
    world.set_keys(&new);
    let _processes = tokio::join!(world.install.operator(), world.portal_dispatcher(&[]));
    world.counts("SELECT count(*) FROM outbox.subscriptions WHERE name = 'hook' AND deleted_at IS NULL", 0).await;
    world.publish_for("acme", 1..=1).await;
    assert!(world.receiver.receives(1).await[0].is_signed_by(&secret));
}

#[tokio::test]
async fn endpoints_tokens_and_backlogs_move_to_a_new_cluster_and_a_new_server() {
    let mut world = portal_with(json!({"orderBy": "All"})).await;
    world.sql("DO $$ BEGIN FOR n IN 1..5000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$").await;
    let (acme, path) = world.acme().await;
    let secret = secret_of(&acme, &path).await;
    world.receiver.answer_with(503);
    world.publish_for("acme", 1..=2).await;
    reads(&acme, &path, json!({"state": "Retrying", "pending": 2})).await;
    world.dispatcher.stop().await;
    world.operator.stop().await;
    world.publish_for("acme", 3..=3).await;

    let (server, dump, outboxd) = (Postgres::start(), world.scratch.path("dump"), std::path::Path::new(crate::OUTBOXD));
    let url = server.create_database(&world.namespace);
    server.create_role(&format!("{}_dispatcher", world.namespace));
    output_of(Command::new("pg_dump").args(["--format=custom", &world.database_url, "--file"]).arg(&dump)).unwrap();
    output_of(Command::new("pg_restore").args(["--exit-on-error", "--dbname", &url]).arg(&dump)).unwrap();
    let moved = Install::on(Cluster::start(outboxd).into(), outboxd, &world.namespace, url).await;
    moved.set_keys(&world.keys());
    moved.resource("WebhookPortal", PORTAL).apply(spec_with(json!({"orderBy": "All"}))).await;
    world.receiver.answer_with(200);
    let mut refusing = moved.operator().await;
    let refusal = moved.resource("WebhookPortal", PORTAL).not_ready("DatabaseOwnedElsewhere").await;
    refusing.stop().await;
    let adopting = ["operator", "--adopt-database", refusal.rsplit(' ').next().unwrap()];
    let (_operator, (_dispatcher, listeners)) = tokio::join!(moved.start(&adopting), moved.portal_dispatcher(&[]));
    moved.publish_with(r#"'order.paid', '4', extensions => '{"customer": "acme"}'"#).await;

    reads(&Customer { public: listeners.public, ..acme }, &path, json!({"delivered": 4, "pending": 0})).await;
    assert_eq!(numbers(&world.receiver.accepted()), [1, 2, 3, 4]);
    assert!(world.receiver.accepted().iter().all(|request| request.is_signed_by(&secret)));
}

#[tokio::test]
async fn retention_and_erase_cover_endpoints() {
    let world = portal_and_flags(json!({}), &["--retain=1s"]).await;
    let ((acme, path), globex) = (world.acme().await, world.customer("globex").await);
    let paused = globex.add_endpoint(&world.receiver.url(), json!({"active": false})).await;
    world.publish_for("globex", 1..=2).await;
    world.publish_for("acme", 3..=4).await;
    world.publish_for("nobody", 5..=5).await;
    world.receiver.receives(2).await;
    world.counts("SELECT count(*) FROM outbox.events WHERE type = 'order.created'", 2).await;
    reads(&acme, &format!("{path}/deliveries"), json!({"total": 0})).await;
    reads(&acme, &path, json!({"delivered": 2})).await;

    world.portal().delivery(json!({"delivered": 2, "pending": 2})).await;
    says(&world, &world.listeners.admin, "erase --customer globex --yes", 0, "events 2,").await;
    reads(&globex, &paused, json!({"pending": 0})).await;
    world.portal().delivery(json!({"delivered": 2, "pending": 0})).await;
    world.assert_counters().await;

    world.portal().delete().await;
    reads(&acme, &path, json!({"status": 401})).await;
    output_of(&mut world.command(&["erase", &world.namespace, "--yes"])).unwrap();
    world.counts(ROWS, 0).await;
}

#[tokio::test]
async fn more_endpoints_than_a_replica_holds_take_turns_and_are_let_go() {
    let world = portal_with(json!({"maxEndpoints": 100, "timeout": "30s"})).await;
    for customer in 0..10 {
        let customer = world.customer(&format!("c{customer}")).await;
        for _ in 0..90 {
            customer.add_endpoint(&world.receiver.url(), json!({})).await;
        }
    }
    for customer in 0..10 {
        world.publish_for(&format!("c{customer}"), customer..=customer).await;
    }
    world.portal().shows(json!({"endpoints": 900, "delivery": {"delivered": 900, "pending": 0}})).await;
    assert_eq!(world.receiver.requests().len(), 900);
    world.counts("SELECT (SELECT count(*) FROM outbox.active_endpoints) + count(owner) FROM outbox.progress", 1).await;
}
