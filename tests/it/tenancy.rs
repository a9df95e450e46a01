//! Namespaces see only their own events, unless another shares.

use harness::{Install, Receiver};
use serde_json::json;

use crate::{api::*, world::*};

pub async fn share(install: &Install, namespace: &str, with: &str) {
    let metadata = json!({"name": namespace, "annotations": {"outboxd.dev/share-with": with}});
    install.apply(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).await.unwrap();
}

/// A query that counts the subscriptions whose present filter includes a namespace.
fn readers_of(namespace: &str) -> String {
    format!("SELECT count(*) FROM outbox.routes WHERE timeline -> -1 -> 'selection' -> 'namespaces' ? '{namespace}'")
}

#[tokio::test]
async fn another_namespaces_events_need_its_consent_which_can_be_withdrawn() {
    let (install, other) = crate::install_with_neighbour().await;
    let world = World::of(install, &[]).await;
    let publish_there = async |number| world.sql(&format!("SELECT outbox.publish('{other}', 't', '{number}')")).await;
    let bystander = Receiver::start().await;
    world.subscribe("bystander", to(&bystander, json!({}))).await;
    let hook = world.hook();
    hook.apply(to(&world.receiver, json!({"fromNamespaces": [other, world.namespace]}))).await;
    assert!(hook.not_ready("NamespaceNotShared").await.contains(&format!("kubectl annotate namespace {other}")));
    publish_there(-1).await;
    world.publish(1..=1).await;

    share(&world, &other, &format!("someone, {}", world.namespace)).await;
    hook.ready().await;
    publish_there(2).await;

    // An invalid edit must not be a way to keep reading.
    hook.patch(json!({"spec": {"matches": [{"cel": "1 +"}]}})).await;
    hook.not_ready("InvalidFilter").await;
    share(&world, &other, "someone").await;
    world.counts(&readers_of(&other), 0).await;
    publish_there(-2).await;
    world.publish(3..=3).await;

    hook.drained().await;
    world.webhook("bystander").drained().await;
    assert_eq!((world.receiver.numbers(), bystander.numbers()), (vec![1, 2, 3], vec![1, 3]));
}

#[tokio::test]
async fn only_a_global_namespace_may_read_every_namespace() {
    let mut world = world().await;
    world.hook().apply(to(&world.receiver, json!({"fromNamespaces": ["*"]}))).await;
    assert!(world.hook().not_ready("NamespaceNotShared").await.contains("--global-namespace"));

    world.operator.stop().await;
    world.operator = world.start(&["operator", "--global-namespace", &world.namespace]).await;
    world.hook().ready().await;
    world.sql("SELECT outbox.publish('anywhere', 't', '1')").await;
    assert_eq!(world.receiver.receives(1).await[0].json()["outboxnamespace"], "anywhere");
}

/// Makes every write of a subscription's row fail, and with it every reconcile that has something to store.
pub const REFUSE_WRITES: &str =
    "CREATE FUNCTION public.refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not today'; END $$;
     CREATE TRIGGER refuse BEFORE UPDATE ON outbox.subscriptions FOR EACH ROW EXECUTE FUNCTION public.refuse()";

#[tokio::test]
async fn a_withdrawal_applies_while_reconciles_fail_and_the_status_says_that_they_do() {
    let (install, other) = crate::install_with_neighbour().await;
    let world = World::of(install, &[]).await;
    share(&world, &other, &world.namespace).await;
    let hook = world.hook_with(json!({"fromNamespaces": [other, world.namespace]})).await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '1'); {REFUSE_WRITES}")).await;

    share(&world, &other, "").await;
    world.counts(&readers_of(&other), 0).await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '-1')")).await;
    world.publish(2..=2).await;
    hook.drained().await;
    assert_eq!(world.receiver.numbers(), [1, 2]);

    hook.patch(json!({"spec": {"timeout": "11s"}})).await;
    assert!(hook.not_ready("SyncFailing").await.contains("keeps failing"));
    hook.shows(json!({"endpoint": "127.0.0.1"})).await;
    world.sql("DROP TRIGGER refuse ON outbox.subscriptions").await;
    hook.not_ready("NamespaceNotShared").await;
}

#[tokio::test]
async fn a_nul_in_a_glob_and_an_immutable_secret_are_reported_and_do_not_keep_a_consent_alive() {
    let (install, other) = crate::install_with_neighbour().await;
    let world = World::of(install, &[]).await;
    share(&world, &other, "*").await;
    let hook = world.hook_with(json!({"fromNamespaces": [other, world.namespace]})).await;
    let secret = world.secret_value("hook-signing", "secret").await;
    world.kubectl(&["patch", "secret", "hook-signing", "-p", r#"{"immutable": true}"#]).unwrap();
    hook.annotate("outboxd.dev/rotate", "1").await;
    assert!(hook.not_ready("SigningSecretConflict").await.contains("immutable"));
    hook.patch(json!({"spec": {"matches": [{"types": ["\u{0}"]}]}})).await;
    hook.not_ready("InvalidFilter").await;

    share(&world, &other, "").await;
    world.counts("SELECT count(*) FROM outbox.consents WHERE until IS NULL", 0).await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '-1')")).await;
    world.publish(1..=1).await;
    hook.drained().await;
    assert!(world.receiver.numbers() == [1] && world.receiver.requests()[0].is_signed_by(&secret));

    world.delete_secret("hook-signing").await;
    assert_ne!(world.secret_value("hook-signing", "secret").await, secret, "the rotation was still to be done");
}

#[tokio::test]
async fn neither_a_replay_nor_a_late_start_reaches_events_from_outside_a_consent() {
    let (install, other) = crate::install_with_neighbour().await;
    let (mut world, admin) = served_with(install, &[]).await;
    let publish = |number: i64| format!("SELECT outbox.publish('{other}', 't', '{number}')");
    world.operator.stop().await;
    world.hook().apply(to(&world.receiver, json!({"fromNamespaces": [other]}))).await;
    world.sql(&publish(-1)).await;
    share(&world, &other, &world.namespace).await;
    world.operator = world.install.operator().await;
    let hook = world.hook();
    hook.ready().await;
    world.sql(&publish(1)).await;

    share(&world, &other, "").await;
    hook.not_ready("NamespaceNotShared").await;
    world.sql(&publish(-2)).await;
    share(&world, &other, &world.namespace).await;
    hook.ready().await;
    world.sql(&publish(2)).await;
    hook.drained().await;
    assert_eq!(world.receiver.numbers(), [1, 2]);

    assert_eq!(ok(admin.post("/whs/hook/replay").json(&json!({"since": "7d"}))).await["replayed"], 2);
    hook.drained().await;
    assert_eq!(world.receiver.numbers(), [1, 1, 2, 2]);
}

#[tokio::test]
async fn a_late_start_gets_what_was_published_since_a_consent_that_is_younger_than_the_subscription() {
    let (install, other) = crate::install_with_neighbour().await;
    let mut world = World::of(install, &[]).await;
    world.operator.stop().await;
    world.hook().apply(to(&world.receiver, json!({"fromNamespaces": [other, world.namespace]}))).await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '-1')")).await;
    world.publish(1..=1).await;
    share(&world, &other, &world.namespace).await;
    next_second().await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '2')")).await;
    world.operator = world.install.operator().await;
    world.hook().ready().await;
    world.hook().drained().await;
    assert_eq!(world.receiver.numbers(), [1, 2]);
}

#[tokio::test]
async fn a_consent_that_is_given_again_before_the_status_has_changed_does_not_cover_the_break() {
    let (install, other) = crate::install_with_neighbour().await;
    let mut world = World::of(install, &[]).await;
    share(&world, &other, "*").await;
    world.hook_with(json!({"fromNamespaces": [other, world.namespace]})).await;
    world.sql(REFUSE_WRITES).await;
    share(&world, &other, "").await;
    world.counts("SELECT count(until) FROM outbox.consents", 1).await;
    world.operator.stop().await;
    world
        .sql(&format!("DROP TRIGGER refuse ON outbox.subscriptions; SELECT outbox.publish('{other}', 't', '-1')"))
        .await;

    share(&world, &other, "*").await;
    world.operator = world.install.operator().await;
    world.counts(&readers_of(&other), 1).await;
    world.sql(&format!("SELECT outbox.publish('{other}', 't', '1')")).await;
    world.hook().drained().await;
    assert_eq!(world.receiver.numbers(), [1]);
}

/// Kubernetes records times in whole seconds, so a consent is dated from the end of the second in which it was given.
async fn next_second() {
    let given = jiff::Timestamp::now().as_second();
    harness::eventually(async || (jiff::Timestamp::now().as_second() > given).then_some(()).ok_or("the next second"))
        .await;
}
