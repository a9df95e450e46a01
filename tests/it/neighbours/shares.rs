//! Memory, evaluation time, routing and the operator's time are shared by turns.

use harness::{
    Receiver,
    hostile::{self, Case},
};
use serde_json::json;

use super::Neighbours;
use crate::world::*;

#[tokio::test]
async fn events_that_wait_for_a_rate_limit_hold_no_memory() {
    let pair = Neighbours::new().await;
    Case::RateLimitedBacklog.declare(&pair, &pair.receiver.url()).await;
    Case::RateLimitedBacklog.publish(&pair).await;
    pair.counts("SELECT count(*) FROM outbox.inbox", 0).await;
    for _ in 0..10 {
        pair.neighbour_gets(1, "to_json(repeat('x', 900000))").await;
    }
    let own = Receiver::start().await;
    pair.subscribe("own", to(&own, json!({"matches": [{"types": ["own"]}]}))).await;
    pair.publish_series("own", 1, 1, hostile::LARGE_TEXT).await;
    own.receives(1).await;
    pair.neighbour_gets(1, "to_json(repeat('x', 1000000))").await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_neighbours_filter_gets_its_turns_beside_a_hundred_costly_ones() {
    let pair = Neighbours::new().await;
    pair.neighbours_hook().edit(json!({"matches": [{"cel": "data == 1 || data.total > 0"}]})).await;
    Case::ManyCostlyFilters.declare(&pair, &pair.receiver.url()).await;
    Case::ManyCostlyFilters.publish(&pair).await;
    pair.counts("SELECT least(sum(filter_errors), 3)::bigint FROM outbox.routes", 3).await;
    for _ in 0..6 {
        pair.neighbour_gets(10, "json_build_object('total', 1, 'note', repeat('x', 70000))").await;
    }
    assert!(
        pair.count("SELECT count(*) FROM outbox.routes WHERE last_filter_error::text LIKE '%processor time%'").await
            > 0
    );
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_narrow_event_overtakes_a_wide_burst_of_its_own_namespace_which_still_arrives_whole() {
    let mut pair = Neighbours::new().await;
    let narrow = Receiver::start().await;
    pair.subscribe("narrow", to(&narrow, json!({"matches": [{"types": ["narrow"]}]}))).await;
    for index in 0..100 {
        let spec = json!({"matches": [{"types": ["wide"]}], "orderBy": "All", "suspend": index > 0});
        pair.webhook(&format!("wide{index}")).apply(to(&pair.receiver, spec)).await;
    }
    pair.counts("SELECT count(*) FROM outbox.routes", 102).await;
    pair.world.dispatcher.stop().await;
    pair.publish_series("wide", 1, 300, "n::text").await;
    pair.publish_with("'narrow', '1'").await;
    pair.world.dispatcher = pair.install.dispatcher(&[]).await;

    narrow.receives(1).await;
    pair.counts("SELECT sum(queued)::bigint + count(behind) FROM outbox.routes", 30_001).await;
    let earlier = "SELECT count(*) FROM outbox.pending WHERE id < (
        SELECT d.id FROM outbox.finished d JOIN outbox.routes r ON r.id = d.subscription WHERE r.name = 'narrow')";
    pair.webhook("narrow").drained().await;
    assert!(pair.count(earlier).await < 15_000, "it was queued after the burst's deliveries");
    assert_eq!(numbers(&pair.receiver.receives(300).await), all(1..=300));
    pair.assert_counters().await;
}

#[tokio::test]
async fn costly_specs_in_one_namespace_do_not_keep_another_from_becoming_ready() {
    let pair = Neighbours::new().await;
    let chain =
        (0..60).map(|n| (n.to_string(), json!({"anyOf": vec![json!({"$ref": format!("#/$defs/{}", n + 1)}); 2]})));
    let schema = json!({"$ref": "#/$defs/0", "$defs": chain.chain([("60".to_owned(), false.into())]).collect::<serde_json::Value>()});
    for index in 0..40 {
        let template = hostile::template(&hostile::endless_comparison());
        pair.webhook(&format!("hook{index}")).apply(to(&pair.receiver, template)).await;
        let spec = json!({"type": format!("t{index}"), "schema": schema, "example": 1});
        pair.resource("EventType", &format!("t{index}")).apply(spec).await;
    }
    pair.neighbours_hook().edit(hostile::template("{{ data }}")).await;
    pair.resource("EventType", "t").in_namespace(&pair.neighbour).set(json!({"type": "t", "schema": {}})).await;
    assert!(pair.count("SELECT count(*) FROM outbox.routes").await < 30, "the neighbour did not wait for them");
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn requests_that_hang_in_one_namespace_are_bounded_and_leave_room_for_another() {
    // The first request of each of five subscriptions, and three quarters of the 2,048 further ones.
    const MOST_OPEN: usize = 5 + 1536;
    let pair = Neighbours::new().await;
    pair.receiver.hang();
    for index in 0..5 {
        let spec = json!({"timeout": "2m", "maxInFlight": 1000, "signing": {"scheme": "None"}});
        pair.subscribe(&format!("hook{index}"), to(&pair.receiver, spec)).await;
    }
    pair.publish(1..=1000).await;
    pair.receiver.receives(MOST_OPEN).await;
    pair.neighbour_gets(200, "'1'").await;
    assert_eq!(pair.receiver.most_open(), MOST_OPEN);
    pair.assert_unharmed().await;
}
