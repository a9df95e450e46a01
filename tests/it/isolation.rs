//! One subscription's trouble is its own. These tests show that the others get through; `make bench` shows how fast.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use futures::{StreamExt, stream};
use harness::Receiver;
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn large_events_reach_a_healthy_endpoint_while_others_hang_with_theirs() {
    let world = world().await;
    // It accepts connections and reads nothing.
    let deaf = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    for index in 0..12 {
        world.subscribe(&format!("deaf{index}"), json!({"url": format!("http://{}", deaf.local_addr().unwrap()), "timeout": "2m", "maxInFlight": 4, "signing": {"scheme": "None"}})).await;
    }
    let hook = world.hook_with(json!({"signing": {"scheme": "None"}})).await;
    world.publish_series("big", 1, 40, "to_json(repeat('x', 1000000))").await;

    hook.drained().await;
    assert_eq!(world.receiver.requests().len(), 40);
    assert_eq!(world.count("SELECT count(*) FROM outbox.setbacks").await, 0, "the others are still hanging");
}

#[tokio::test]
async fn hanging_requests_do_not_use_up_a_low_soft_limit_of_open_files() {
    let mut world = world().await;
    world.receiver.hang();
    world.hook_with(json!({"timeout": "2m", "maxInFlight": 200})).await;
    world.dispatcher.stop().await;
    world.publish(1..=200).await;

    let dispatcher = world.command(&["dispatcher", "--allow-network=127.0.0.0/8"]);
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"ulimit -Sn 64 && exec "$0" "$@""#]).arg(dispatcher.get_program()).args(dispatcher.get_args());
    let _dispatcher = world.spawn(shell.envs(dispatcher.get_envs().filter_map(|(name, value)| Some((name, value?)))));
    world.receiver.receives(200).await;
}

#[tokio::test]
async fn a_reply_that_trickles_or_never_ends_is_cut_off_and_its_status_counts() {
    let world = world().await;
    let trickling = Receiver::start().await;
    let forever = |chunk: &'static str, pause| {
        Body::from_stream(stream::repeat(chunk).then(move |chunk| async move {
            tokio::time::sleep(pause).await;
            Ok::<_, Infallible>(chunk.repeat(if pause.is_zero() { 4096 } else { 1 }))
        }))
    };
    world.receiver.answer(move |_| async move { forever("x", Duration::ZERO) });
    trickling.answer(move |_| async move { forever("y", Duration::from_millis(100)) });
    let endless = world.hook_with(json!({"timeout": "2m"})).await;
    let slow = world.subscribe("slow", to(&trickling, json!({"timeout": "2s"}))).await;
    world.publish(1..=1).await;

    endless.delivery(json!({"delivered": 1})).await;
    slow.delivery(json!({"delivered": 1})).await;
    assert_eq!(world.count("SELECT max(length(reply))::bigint FROM outbox.attempts").await, 1024);
}

#[tokio::test]
async fn a_costly_filter_or_template_falls_behind_alone_and_loses_nothing() {
    let world = world().await;
    let (filtered, templated) = (Receiver::start().await, Receiver::start().await);
    let costly = json!([{"types": ["order.*"]}, {"cel": "data.exists(x, -1 in data)"}]);
    let filter = world.subscribe("filter", to(&filtered, json!({"matches": costly, "orderBy": "All"}))).await;
    let body = "{% for a in data %}{% for b in data %}{% endfor %}{% endfor %}1";
    world
        .subscribe(
            "template",
            to(&templated, json!({"format": "Template", "template": {"body": body}, "matches": [{"types": ["list"]}]})),
        )
        .await;
    let hook = world.hook_with(json!({"matches": [{"types": ["order.*"]}]})).await;

    world.publish(1..=2).await;
    world.publish_series("list", 1, 40, "(SELECT json_agg(i) FROM generate_series(1, 9000) i)").await;
    world.publish(3..=4).await;
    hook.drained().await;
    assert!(
        world.count("SELECT sum(filter_errors)::bigint FROM outbox.routes").await < 40,
        "the healthy one did not wait"
    );

    filter
        .delivery(
            json!({"delivered": 4, "filterErrors": 40, "lastFilterError": {"message": "~too much processor time"}}),
        )
        .await;
    assert_eq!(numbers(&filtered.requests()), [1, 2, 3, 4]);
    world.webhook("template").delivery(json!({"lastFailure": {"message": "~too much work"}})).await;
}

#[tokio::test]
async fn a_namespace_is_not_routed_after_its_neighbours_backlog() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    world.dispatcher.stop().await;
    // Every other one is a repeat, which leaves a gap in the numbers.
    world
        .sql(
            "SELECT count(outbox.publish('neighbour', 't', '0', id => (n / 2)::text)) FROM generate_series(1, 50000) n",
        )
        .await;
    world.publish(1..=1).await;

    let _dispatcher = world.install.dispatcher(&[]).await;
    world.receiver.receives(1).await;
    assert!(world.count(&format!("SELECT seq FROM outbox.journal WHERE namespace = '{}'", world.namespace)).await <= 2);
}

#[tokio::test]
async fn bodies_that_a_template_blows_up_wait_for_room_and_all_arrive() {
    let world = world().await;
    let template = json!({"body": "{{ 'x' * 1000000 }}", "contentType": "text/plain"});
    let spec = json!({"format": "Template", "template": template, "maxInFlight": 1000, "signing": {"scheme": "None"}});
    let hook = world.hook_with(spec).await;
    world.receiver.answer(async |_| tokio::time::sleep(Duration::from_millis(20)).await);
    world.publish(1..=40).await;

    hook.delivery(json!({"delivered": 40})).await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts").await, 40, "waiting for room is no attempt");
}
