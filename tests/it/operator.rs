//! From resources and Secrets to rows and `Ready`.

use std::time::Duration;

use harness::{Install, Receiver, throughout};
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_late_changed_or_deleted_secret_takes_effect_and_nothing_is_lost_meanwhile() {
    let world = world().await;
    let hook = world.hook();
    let headers =
        json!([{"name": "X-Key", "secretRef": {"name": "crm", "key": "key"}}, {"name": "X-Team", "value": "shop"}]);
    hook.apply(json!({"urlSecretRef": {"name": "crm", "key": "url"}, "headers": headers, "retry": in_an_hour()})).await;
    assert!(hook.not_ready("SecretNotFound").await.contains(r#""crm" does not exist"#));
    world.publish(1..=1).await;
    hook.delivery(json!({"state": "Blocked", "pending": 1})).await;

    world.receiver.answer_by(|request| {
        if request.header("x-key") == "right" && request.header("x-team") == "shop" { 200 } else { 401 }
    });
    let url = format!("{}\n", world.receiver.url());
    world.secret("crm", json!({"url": url})).await;
    hook.shows(json!({"Ready": {"message": r#"~no key "key""#}})).await;
    world.secret("crm", json!({"url": url, "key": "a\nb"})).await;
    assert!(hook.not_ready("InvalidSecret").await.contains("line break"));
    world.secret("crm", json!({"url": url, "key": "wrong"})).await;
    hook.shows(json!({"endpoint": "127.0.0.1", "delivery": {"state": "Retrying"}})).await;
    world.secret("crm", json!({"url": url, "key": "right\r\n"})).await;
    hook.delivery(json!({"state": "Healthy", "delivered": 1})).await;

    world.delete_secret("crm").await;
    hook.delivery(json!({"state": "Blocked"})).await;
    world.publish(2..=2).await;
    hook.delivery(json!({"pending": 1})).await;
    assert_eq!(world.receiver.requests().len(), 2);
}

#[tokio::test]
async fn a_service_accounts_token_is_never_sent() {
    let world = world().await;
    let metadata = json!({"name": "robot", "annotations": {"kubernetes.io/service-account.name": "robot"}});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "type": "kubernetes.io/service-account-token", "data": {"token": "eA=="}});
    world.apply(secret).await.unwrap();
    world
        .hook()
        .apply(to(
            &world.receiver,
            json!({"headers": [{"name": "X-Key", "secretRef": {"name": "robot", "key": "token"}}]}),
        ))
        .await;

    assert!(world.hook().not_ready("InvalidSecret").await.contains("service account's token"));
}

#[tokio::test]
async fn an_invalid_edit_says_what_to_fix_and_leaves_the_last_good_settings_in_force() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    let edits = [
        (json!({"matches": [{"types": ["order.["]}]}), "InvalidFilter", "spec.matches[0].types"),
        (json!({"matches": [{"cel": "data.a.all(x, x.all(y, y))"}]}), "InvalidFilter", "spec.matches[0].cel"),
        (json!({"format": "Template", "template": {"body": "{\n{{ data. }}"}}), "InvalidTemplate", "line 2"),
        (
            json!({"signing": {"custom": {"header": "X-Sig"}}, "headers": [{"name": "x-sig", "value": "x"}]}),
            "InvalidHeader",
            "x-sig",
        ),
        (
            json!({"oauth2": {"tokenUrl": "http://a:99999", "clientId": "c", "clientSecretRef": {"name": "s", "key": "k"}}}),
            "InvalidUrl",
            "tokenUrl",
        ),
        // The schema lets this through, and it cannot be decoded.
        (json!({"retry": {"maxDelay": "99999999d"}}), "InvalidSpec", "at most 3650d"),
    ];
    for (number, (fields, reason, hint)) in (1..).zip(edits) {
        hook.apply(to(&world.receiver, fields)).await;
        assert!(hook.not_ready(reason).await.contains(hint), "{reason}");
        world.publish(number..=number).await;
        assert_eq!(world.receiver.receives(number as usize).await.last().unwrap().number(), number);
    }
}

#[tokio::test]
async fn a_resource_that_cannot_be_decoded_stops_no_other_and_gets_its_events_once_fixed() {
    let install = crate::install().await;
    let (good, late) = (Receiver::start().await, Receiver::start().await);
    install.webhook("bad").apply(to(&late, json!({"retry": {"maxDelay": "99999999d"}}))).await;
    let _processes = (install.operator().await, install.dispatcher(&[]).await);
    install.subscribe("good", to(&good, json!({}))).await;
    install.webhook("bad").shows(json!({"Ready": {"reason": "InvalidSpec"}, "delivery": {"state": "Blocked"}})).await;
    install.publish(1..=1).await;
    good.receives(1).await;

    install.subscribe("bad", to(&late, json!({}))).await;
    late.receives(1).await;
}

#[tokio::test]
async fn an_idle_resource_is_not_written_or_reconciled_again_even_after_restarts() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    world.publish(1..=1).await;
    world.hook().delivery(json!({"delivered": 1, "pending": 0})).await;
    let version = world.hook().get().await.metadata.resource_version;
    let changes = world.count("SELECT count(*) FROM outbox.changes").await;

    tokio::join!(world.operator.stop(), world.dispatcher.stop());
    (world.operator, world.dispatcher) = tokio::join!(world.install.operator(), world.install.dispatcher(&[]));
    has_metric(&world.dispatcher, "outboxd_queue_depth").await;
    has_metric(&world.operator, "outboxd_reconciles_total").await;
    let reconciles = async || {
        world
            .operator
            .probe("/metrics")
            .await
            .unwrap()
            .1
            .lines()
            .find(|line| line.starts_with("outboxd_reconciles_total"))
            .unwrap()
            .to_owned()
    };
    let is_unchanged = async || assert_eq!(world.hook().get().await.metadata.resource_version, version);
    // The last write of the status causes one more reconcile, which must change nothing either.
    throughout(Duration::from_secs(3), &is_unchanged).await;
    let settled = reconciles().await;
    // This is longer than the interval of every periodic check.
    throughout(Duration::from_secs(6), async || {
        is_unchanged().await;
        assert_eq!(reconciles().await, settled);
    })
    .await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.changes").await, changes);
}

#[tokio::test]
async fn a_row_that_someone_edited_or_deleted_is_repaired_with_nothing_lost_or_repeated() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    let secret = world.secret_value("hook-signing", "secret").await;
    let healthy = "SELECT count(*) FROM outbox.subscriptions JOIN outbox.progress USING (id)
        WHERE NOT suspend AND name = 'hook' AND length(sealed) > 9 AND deletion_policy = 'Hold' AND deleted_at IS NULL";
    for (number, damage) in (1..).zip([
        "UPDATE outbox.subscriptions SET suspend = true, name = 'x', sealed = 'x', deletion_policy = '?', acted = '1', deleted_at = now()",
        "DELETE FROM outbox.subscriptions",
    ]) {
        world.sql(damage).await;
        world.publish(number..=number).await;
        world.counts(healthy, 1).await;
        hook.drained().await;
    }

    world.publish(3..=3).await;
    hook.delivery(json!({"delivered": 3})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);
    assert!(world.receiver.requests()[2].is_signed_by(&secret));
}

#[tokio::test]
async fn one_operator_leads_and_another_takes_over_when_it_stops_or_dies() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    let mut second = world.install.operator().await;
    has_metric(&world.operator, "outboxd_operator_leader 1").await;
    world.hook().edit(json!({"timeout": "1s"})).await;
    has_metric(&second, "outboxd_operator_leader 0").await;

    assert!(world.operator.stop().await.success());
    world.hook().edit(json!({"timeout": "2s"})).await;
    let third = world.install.operator().await;
    second.kill();
    world.hook().edit(json!({"timeout": "3s"})).await;
    has_metric(&third, "outboxd_operator_leader 1").await;
}

#[tokio::test]
async fn sealing_keys_rotate_without_a_restart_and_a_wrong_one_blocks_at_no_cost() {
    let mut world = world().await;
    world.hook_with(json!({"retry": quickly(1)})).await;
    let (old, new) = (world.keys(), Install::random_key());
    world.sql("CREATE TABLE before AS SELECT sealed FROM outbox.subscriptions").await;
    world.set_keys(&format!("{new},{old}\n"));
    world.counts("SELECT count(*) FROM outbox.subscriptions JOIN before USING (sealed)", 0).await;

    world.dispatcher.stop().await;
    let file = world.scratch.write("own-key", &old);
    let _dispatcher = world.install.dispatcher(&["--sealing-key-file", file.to_str().unwrap()]).await;
    world.publish(1..=1).await;
    world
        .hook()
        .shows(json!({"delivery": {"state": "Blocked", "pending": 1}, "Delivering": {"message": "~sealing key"}}))
        .await;

    world.scratch.write("own-key", &new);
    world.hook().delivery(json!({"state": "Healthy", "delivered": 1})).await;
}

#[tokio::test]
async fn the_operator_makes_its_sealing_key_and_puts_it_back_when_deleted() {
    let install = crate::install().await;
    let _operator = install
        .spawn(install.command(&["operator", "--sealing-key-secret=key"]).env_remove("OUTBOXD_SEALING_KEY_FILE"));
    let key = install.secret_value("key", "key").await;
    let receiver = Receiver::start().await;
    install.subscribe("hook", to(&receiver, json!({}))).await;
    install.delete_secret("key").await;
    assert_eq!(install.secret_value("key", "key").await, key);

    install.set_keys(&key);
    let _dispatcher = install.dispatcher(&[]).await;
    install.publish(1..=1).await;
    receiver.receives(1).await;
}
