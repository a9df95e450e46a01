//! `deletionPolicy`, and a cluster that is rebuilt.

use std::sync::Arc;

use harness::{Cluster, Install, Receiver};
use serde_json::json;

use crate::{OUTBOXD, world::*};

const DELETED: &str = "SELECT count(*) FROM outbox.subscriptions WHERE deleted_at IS NOT NULL";

#[tokio::test]
async fn hold_keeps_the_backlog_counts_and_secret_for_a_resource_of_the_same_name() {
    let world = world().await;
    let hook = world.hook_with(json!({"retry": in_an_hour()})).await;
    let secret = world.secret_value("hook-signing", "secret").await;
    world.receiver.answer_by(|request| if request.number() == 1 { 200 } else { 500 });
    world.publish(1..=2).await;
    hook.delivery(json!({"delivered": 1, "pending": 1, "state": "Retrying"})).await;

    hook.delete().await;
    world.counts(DELETED, 1).await;
    world.delete_secret("hook-signing").await;
    world.receiver.answer_with(200);
    world.publish(3..=4).await;
    has_metric(&world.dispatcher, "outboxd_held_deliveries{").await;
    assert!(!world.dispatcher.probe("/metrics").await.unwrap().1.contains("outboxd_queue_depth{"));
    assert_eq!(world.receiver.numbers(), [1]);

    world.hook_with(json!({"retry": in_an_hour()})).await;
    hook.delivery(json!({"delivered": 4, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3, 4]);
    assert!(world.receiver.requests().iter().all(|request| request.is_signed_by(&secret)));
}

#[tokio::test]
async fn drain_sends_what_was_committed_before_the_deletion_even_if_it_was_not_yet_routed() {
    let install = crate::install().await;
    let (_operator, receiver) = (install.operator().await, Receiver::start().await);
    let hook = install.subscribe("hook", to(&receiver, json!({"deletionPolicy": "Drain"}))).await;
    install.publish(1..=3).await;
    hook.delete().await;
    install.counts(DELETED, 1).await;
    install.publish(4..=5).await;

    let _dispatcher = install.dispatcher(&[]).await;
    hook.drained().await;
    assert_eq!(receiver.numbers(), [1, 2, 3]);
}

#[tokio::test]
async fn purge_drops_the_backlog_even_if_the_operator_missed_the_deletion() {
    let mut world = world().await;
    world.hook_with(json!({"deletionPolicy": "Purge", "suspend": true})).await;
    world.publish(1..=1200).await;
    world.sql("UPDATE outbox.events SET created_at = created_at - interval '2s'").await;
    world.hook().delivery(json!({"pending": 1200})).await;
    world.operator.stop().await;
    world.hook().delete().await;
    world.hook().apply(to(&world.receiver, json!({"deletionPolicy": "Purge"}))).await;

    world.operator = world.install.operator().await;
    world.hook().delivery(json!({"state": "Idle", "pending": 0})).await;
    world.hook().delete().await;
    world.counts("SELECT (SELECT count(*) FROM outbox.pending) + (SELECT count(*) FROM outbox.routes)", 0).await;
    assert!(world.receiver.requests().is_empty());
}

#[tokio::test]
async fn rows_outside_the_watched_namespaces_are_not_swept() {
    let (mut install, other) = crate::install_with_neighbour().await;
    let mut operator = install.operator().await;
    let spec = json!({"url": "http://127.0.0.1:1"});
    for namespace in [&install.namespace, &other] {
        install.webhook("hook").in_namespace(namespace).set(spec.clone()).await;
    }
    operator.stop().await;
    for namespace in [&install.namespace, &other] {
        install.webhook("hook").in_namespace(namespace).delete().await;
    }

    install.watched.pop();
    let _operator = install.operator().await;
    install.counts(&format!("{DELETED} AND namespace = '{}'", install.namespace), 1).await;
    install.subscribe("later", spec).await;
    assert_eq!(install.count(DELETED).await, 1);
}

#[tokio::test]
async fn an_empty_cluster_swapped_in_under_load_adopts_the_database_and_loses_nothing() {
    let new_cluster = tokio::task::spawn_blocking(|| Arc::new(Cluster::start(OUTBOXD.as_ref())));
    let old = world().await;
    let spec = to(&old.receiver, json!({"deletionPolicy": "Purge", "orderBy": "All"}));
    old.subscribe("hook", spec.clone()).await;
    let secret = old.secret_value("hook-signing", "secret").await;
    let new = Install::on(new_cluster.await.unwrap(), OUTBOXD.as_ref(), &old.namespace, old.database_url.clone()).await;
    new.set_keys(&old.keys());

    let mut published = 0;
    let load = async {
        let mut pace = tokio::time::interval(std::time::Duration::from_millis(25));
        for number in 1..10_000 {
            published = number;
            old.publish_with(&format!("'t', '{number}', id => '{number}'")).await;
            pace.tick().await;
        }
    };
    let swap = async {
        let (mut operator, dispatcher) =
            (new.operator().await, new.spawn(&mut new.command(&["dispatcher", "--allow-network=127.0.0.1"])));
        new.webhook("early").apply(spec.clone()).await;
        let refusal = new.webhook("early").not_ready("DatabaseOwnedElsewhere").await;
        new.webhook("early").delete().await;
        dispatcher.logs("belongs to another install").await;
        assert_eq!(old.count("SELECT count(*) FROM outbox.subscriptions WHERE deleted_at IS NULL").await, 1);

        operator.stop().await;
        let operator = new.start(&["operator", "--adopt-database", refusal.rsplit(' ').next().unwrap()]).await;
        old.counts(DELETED, 1).await;
        old.dispatcher.logs("belongs to another install").await;
        old.hook().not_ready("DatabaseOwnedElsewhere").await;
        new.subscribe("hook", spec.clone()).await;
        (operator, dispatcher)
    };
    let _processes = tokio::select! {
        () = load => panic!("the swap took too long"),
        processes = swap => processes,
    };
    // The load may have been stopped in the middle of its last event.
    old.publish_with(&format!("'t', '{published}', id => '{published}'")).await;

    new.webhook("hook").delivery(json!({"delivered": published, "pending": 0})).await;
    assert_eq!(numbers(&old.receiver.requests()), all(1..=published));
    assert_eq!(new.secret_value("hook-signing", "secret").await, secret);
}
