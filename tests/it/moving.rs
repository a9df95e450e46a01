//! Moving a database to another server, and a namespace to another install.

use std::process::Command;

use harness::{Postgres, Receiver, output_of};
use serde_json::json;

use crate::{
    api::{
        served,
        stream::{numbers_in, read_until},
    },
    world::*,
};

#[tokio::test]
async fn after_a_dump_and_a_restore_delivery_and_streams_carry_on() {
    let (mut world, admin) = served().await;
    // The old server's transaction ids are well ahead of the new one's.
    world.sql("DO $$ BEGIN FOR n IN 1..5000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$").await;
    world.hook_with(json!({"orderBy": "All", "matches": [{"types": ["order.*"]}]})).await;
    world.publish(1..=3).await;
    world.hook().drained().await;
    let before = read_until(&mut admin.get("/stream?since_seq=0&types=order.*").send().await.unwrap(), "3}\n\n").await;
    let last_id = before.lines().rev().find_map(|line| line.strip_prefix("id: ")).unwrap().to_owned();

    // Some wait for a retry, some are not routed yet, and an edit lies between those and the last.
    world.receiver.answer_with(503);
    world.publish(4..=6).await;
    world.hook().delivery(json!({"state": "Retrying", "pending": 3})).await;
    world.dispatcher.stop().await;
    world.publish(7..=8).await;
    world.hook().edit(json!({"matches": [{"types": ["refund"]}]})).await;
    world.publish_with("'refund', '9'").await;
    world.operator.stop().await;

    let (server, dump) = (Postgres::start(), world.scratch.path("dump"));
    let url = server.create_database(&world.namespace);
    output_of(Command::new("pg_dump").args(["--format=custom", &world.database_url, "--file"]).arg(&dump)).unwrap();
    output_of(Command::new("pg_restore").args(["--exit-on-error", "--dbname", &url]).arg(&dump)).unwrap();
    world.install.move_to(url);
    world.receiver.answer_with(200);
    let (_operator, (_dispatcher, api)) = tokio::join!(world.install.operator(), world.api_dispatcher(&[]));
    world.publish(-1..=-1).await;
    world.publish_with("'refund', '10'").await;

    world.hook().delivery(json!({"delivered": 10, "pending": 0})).await;
    assert_eq!(numbers(&world.receiver.accepted()), all(1..=10));
    world.assert_counters().await;
    let resumed = api.as_admin(&world).get("/stream?types=order.*,refund").header("last-event-id", last_id);
    let after = read_until(&mut resumed.send().await.unwrap(), ":10}\n\n").await;
    assert_eq!(numbers_in(&after), [4, 5, 6, 7, 8, 9, -1, 10]);
}

/// The steps of "Splitting" in docs/performance.md.
#[tokio::test]
async fn a_namespace_moves_to_a_second_install_and_database_with_nothing_lost() {
    let (mut first, mut second, moved) = (crate::install().await, crate::install().await, crate::unique_name());
    first.add_namespace(&moved).await;
    let (mut world, receiver) = (World::of(first, &[]).await, Receiver::start().await);
    world.hook_with(json!({})).await;
    world.hook().in_namespace(&moved).set(to(&receiver, json!({}))).await;
    let publish = |number| format!("SELECT outbox.publish('{moved}', 't', '{number}')");
    world.sql(&publish(1)).await;
    world.hook().in_namespace(&moved).drained().await;
    let secret = world.cluster.kubectl(&["-n", &moved, "get", "secret/hook-signing", "-o=jsonpath={.data}"]).unwrap();

    second.sql(&publish(2)).await;
    world.dispatcher.stop().await;
    world.operator.stop().await;
    world.install.watched.retain(|namespace| *namespace != moved);
    output_of(&mut world.command(&["erase", &moved, "--yes"])).unwrap();
    second.watched.push(moved.clone());
    let _processes = tokio::join!(
        world.install.operator(),
        world.install.dispatcher(&[]),
        second.operator(),
        second.dispatcher(&[])
    );
    second.sql(&publish(3)).await;
    world.publish(4..=4).await;

    second.webhook("hook").in_namespace(&moved).delivery(json!({"state": "Healthy", "delivered": 2})).await;
    world.hook().delivery(json!({"delivered": 1})).await;
    assert_eq!((receiver.numbers(), world.receiver.numbers()), (all(1..=3), vec![4]));
    assert_eq!(
        world.cluster.kubectl(&["-n", &moved, "get", "secret/hook-signing", "-o=jsonpath={.data}"]).unwrap(),
        secret
    );
}
