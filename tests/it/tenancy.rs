//! Namespaces see only their own events, unless another shares.

use harness::{Install, Receiver};
use serde_json::json;

use crate::{unique_name, world::*};

async fn share(install: &Install, namespace: &str, with: &str) {
    let metadata = json!({"name": namespace, "annotations": {"outboxd.dev/share-with": with}});
    install.apply(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).await.unwrap();
}

#[tokio::test]
async fn another_namespaces_events_need_its_consent_which_can_be_withdrawn() {
    let (mut install, other) = (crate::install().await, unique_name());
    install.add_namespace(&other).await;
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
    world
        .counts(
            &format!(
                "SELECT count(*) FROM outbox.routes WHERE timeline -> -1 -> 'selection' -> 'namespaces' ? '{other}'"
            ),
            0,
        )
        .await;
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
