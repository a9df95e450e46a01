//! Bearer tokens from a token endpoint.

use std::sync::atomic::{AtomicU32, Ordering};

use axum::{Json, http::StatusCode};
use base64::{Engine, prelude::BASE64_STANDARD};
use harness::{Receiver, Request, Subscription, eventually};
use serde_json::{Value, json};

use crate::world::*;

/// Hands out `token1`, `token2` and so on to requests that it accepts.
async fn token_endpoint(expires_in: Value, accepts: impl Fn(&Request) -> bool + Send + Sync + 'static) -> Receiver {
    let (endpoint, issued) = (Receiver::start().await, AtomicU32::new(1));
    endpoint.answer(move |request| {
        std::future::ready(match accepts(&request) {
            true => (StatusCode::OK, Json(json!({"access_token": format!("token{}", issued.fetch_add(1, Ordering::SeqCst)), "expires_in": expires_in}))),
            false => (StatusCode::UNAUTHORIZED, Json(json!({"error": "invalid_client"}))),
        })
    });
    endpoint
}

async fn subscribe<'a>(world: &'a World, tokens: &Receiver) -> Subscription<'a> {
    world.secret("client", json!({"secret": "p@ss word"})).await;
    let secret = json!({"name": "client", "key": "secret"});
    let oauth2 = json!({"tokenUrl": tokens.url(), "clientId": "shop:1", "clientSecretRef": secret, "scopes": ["a", "b"], "audience": "crm"});
    world.hook_with(json!({"oauth2": oauth2, "retry": quickly(1)})).await
}

#[tokio::test]
async fn one_token_serves_many_requests_and_is_replaced_after_a_401_at_no_cost() {
    let basic = format!("Basic {}", BASE64_STANDARD.encode("shop%3A1:p%40ss+word"));
    let (world, tokens) =
        (world().await, token_endpoint(Value::Null, move |request| request.header("authorization") == basic).await);
    let hook = subscribe(&world, &tokens).await;
    world.publish(1..=50).await;
    hook.drained().await;
    assert_eq!(tokens.requests().len(), 1);
    assert_eq!(tokens.requests()[0].body, "grant_type=client_credentials&scope=a+b&audience=crm");

    world.receiver.answer_by(|request| if request.header("authorization") == "Bearer token2" { 200 } else { 401 });
    world.publish(51..=100).await;
    hook.delivery(json!({"delivered": 100, "failed": 0})).await;
    assert_eq!(tokens.requests().len(), 2);

    world.receiver.answer_with(401);
    world.publish(101..=101).await;
    hook.delivery(json!({"failed": 1, "lastFailure": {"statusCode": 401}})).await;
    assert_eq!(tokens.requests().len(), 3);
}

#[tokio::test]
async fn credentials_go_in_the_form_if_basic_is_refused_and_a_token_is_renewed_before_it_expires() {
    let in_form = |request: &Request| {
        request.header("authorization").is_empty()
            && request.body.ends_with(b"&client_id=shop%3A1&client_secret=p%40ss+word")
    };
    let (world, tokens) = (world().await, token_endpoint(json!("6"), in_form).await);
    subscribe(&world, &tokens).await;
    eventually(async || {
        world.publish(1..=1).await;
        (tokens.accepted().len() > 1).then_some(()).ok_or("a second token")
    })
    .await;

    let requests = tokens.requests();
    assert_eq!(requests.len(), 3, "Basic is tried once");
    assert!((requests[2].at - requests[1].at).as_secs() < 6);
}

#[tokio::test]
async fn a_refused_client_is_named_in_the_status() {
    let (world, tokens) = (world().await, token_endpoint(Value::Null, |_| false).await);
    let hook = subscribe(&world, &tokens).await;
    world.publish(1..=1).await;

    hook.delivery(json!({"failed": 1, "lastFailure": {"message": "no OAuth2 token from 127.0.0.1: HTTP 401 with invalid_client"}})).await;
    assert!(world.receiver.requests().is_empty());
}

#[tokio::test]
async fn a_receiver_that_refuses_every_token_costs_two_until_the_subscription_is_resumed() {
    let (world, tokens) = (world().await, token_endpoint(json!(86_400), |_| true).await);
    world.receiver.answer_with(401);
    let hook = subscribe(&world, &tokens).await;
    for number in 1..=5 {
        world.publish(number..=number).await;
        hook.delivery(json!({"failed": number, "lastFailure": {"message": "~check oauth2.scopes"}})).await;
    }
    assert_eq!(tokens.requests().len(), 2);

    world.receiver.answer_by(|request| if request.header("authorization") == "Bearer token3" { 200 } else { 401 });
    hook.annotate("outboxd.dev/resume", "1").await;
    eventually(async || {
        world.publish(6..=6).await;
        world.receiver.accepted().pop().ok_or("a request with a third token")
    })
    .await;
}

#[tokio::test]
async fn a_provider_that_wants_dpop_is_named() {
    let (world, tokens) = (world().await, Receiver::start().await);
    tokens.answer(async |_| (StatusCode::BAD_REQUEST, Json(json!({"error": "invalid_dpop_proof"}))));
    let hook = subscribe(&world, &tokens).await;
    world.publish(1..=1).await;

    hook.delivery(json!({"lastFailure": {"message": "~invalid_dpop_proof; outboxd sends bearer tokens"}})).await;
}

#[tokio::test]
async fn a_subscription_that_has_become_dormant_wakes_with_its_token() {
    let world = World::of(crate::install().await, &["--log-level=debug"]).await;
    let tokens = token_endpoint(Value::Null, |_| true).await;
    let hook = subscribe(&world, &tokens).await;
    world.publish(1..=1).await;
    world.dispatcher.logs("dormant until its next delivery").await;
    world.publish(2..=2).await;
    hook.delivery(json!({"delivered": 2})).await;
    assert_eq!((world.receiver.numbers(), tokens.requests().len()), (vec![1, 2], 1));
}
