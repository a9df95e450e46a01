//! Signing secrets: generated, lost, rotated; and custom schemes.

use std::sync::Arc;

use harness::{Install, Request, eventually};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;

use crate::world::*;

/// Publishes until a request passes the check, since a change takes a moment to reach the dispatcher.
async fn request_that(world: &World, check: impl Fn(&Request) -> bool) -> Arc<Request> {
    eventually(async || {
        let count = world.receiver.requests().len();
        world.publish(1..=1).await;
        world
            .receiver
            .receives(count + 1)
            .await
            .pop()
            .filter(|request| check(request))
            .ok_or("a request that is signed so")
    })
    .await
}

#[tokio::test]
async fn after_a_change_both_secrets_sign_also_across_restarts_until_the_grace_is_revoked() {
    let mut world = world().await;
    let (old, new) = ("whsec_b2xkIG9sZCBvbGQgb2xk", "bmV3IG5ldyBuZXcgbmV3");
    world.secret("keys", json!({"current": old})).await;
    world.hook_with(json!({"signing": {"secretRef": {"name": "keys", "key": "current"}}})).await;
    world.secret("keys", json!({"current": "not base64!"})).await;
    assert!(world.hook().not_ready("InvalidSecret").await.contains("is not base64"));
    world.secret("keys", json!({"current": new})).await;
    world.hook().ready().await;

    tokio::join!(world.operator.stop(), world.dispatcher.stop());
    (world.operator, world.dispatcher) = tokio::join!(world.install.operator(), world.install.dispatcher(&[]));
    assert!(request_that(&world, |request| request.is_signed_by(new)).await.is_signed_by(old));

    world.hook().edit(json!({"signing": {"rotationGrace": "0s"}})).await;
    assert!(request_that(&world, |request| !request.is_signed_by(old)).await.is_signed_by(new));
}

#[tokio::test]
async fn rotate_makes_one_new_secret_for_each_value() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    let first = world.secret_value("hook-signing", "secret").await;
    hook.annotate("outboxd.dev/rotate", "1").await;
    request_that(&world, |request| request.header("webhook-signature").contains(' ')).await;
    hook.edit(json!({"timeout": "9s"})).await;

    let second = world.secret_value("hook-signing", "secret").await;
    let request = request_that(&world, |_| true).await;
    assert!(first != second && request.is_signed_by(&first) && request.is_signed_by(&second));
    assert_eq!(request.header("webhook-signature").split(' ').count(), 2);
}

#[tokio::test]
async fn a_lost_secret_is_restored_from_the_row_or_else_reported_until_rotate() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    let secret = world.secret_value("hook-signing", "secret").await;
    world.delete_secret("hook-signing").await;
    assert_eq!(world.secret_value("hook-signing", "secret").await, secret);
    let owner =
        world.kubectl(&["get", "secret/hook-signing", "-o=jsonpath={.metadata.ownerReferences[0].uid}"]).unwrap();
    assert_eq!(Some(owner), world.hook().get().await.metadata.uid);

    world.operator.stop().await;
    world.delete_secret("hook-signing").await;
    world.set_keys(&Install::random_key());
    world.operator = world.install.operator().await;
    assert!(world.hook().not_ready("SigningSecretLost").await.contains("outboxd.dev/rotate"));

    world.hook().annotate("outboxd.dev/rotate", "1").await;
    let replacement = world.secret_value("hook-signing", "secret").await;
    request_that(&world, |request| request.is_signed_by(&replacement)).await;
}

#[tokio::test]
async fn a_secret_that_the_operator_did_not_make_is_neither_used_nor_overwritten() {
    let world = world().await;
    world.secret("hook-signing", json!({"secret": "bWluZQ=="})).await;
    world.hook().apply(to(&world.receiver, json!({}))).await;
    world.hook().not_ready("SigningSecretConflict").await;
    world.hook().annotate("outboxd.dev/rotate", "1").await;
    world.publish(1..=1).await;
    world.hook().delivery(json!({"state": "Blocked", "pending": 1})).await;
    assert_eq!(world.secret_value("hook-signing", "secret").await, "bWluZQ==");

    world.delete_secret("hook-signing").await;
    world.hook().delivery(json!({"delivered": 1})).await;
}

#[tokio::test]
async fn a_custom_scheme_signs_with_the_secrets_own_bytes_and_none_signs_nothing() {
    let world = world().await;
    world.secret("keys", json!({"current": "hunter2"})).await;
    let custom =
        json!({"header": "X-Sig", "prefix": "sha256=", "content": "TimestampDotBody", "timestampHeader": "X-Time"});
    let hook =
        world.hook_with(json!({"signing": {"secretRef": {"name": "keys", "key": "current"}, "custom": custom}})).await;

    let request = request_that(&world, |_| true).await;
    let mac = Hmac::<sha2::Sha256>::new_from_slice(b"hunter2")
        .unwrap()
        .chain_update(format!("{}.", request.header("x-time")));
    assert_eq!(
        request.header("x-sig"),
        format!("sha256={}", hex::encode(mac.chain_update(&request.body).finalize().into_bytes()))
    );

    hook.set(to(&world.receiver, json!({"signing": {"scheme": "None"}}))).await;
    let request = request_that(&world, |request| request.header("x-sig").is_empty()).await;
    assert!(request.header("webhook-signature").is_empty() && request.header("webhook-id").starts_with("msg_"));
    assert!(world.kubectl(&["get", "secret/hook-signing"]).is_err());
}
