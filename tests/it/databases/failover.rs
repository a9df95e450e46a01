//! Another server, or an older copy, comes to be behind the database's address.

use std::{collections::BTreeSet, process::Command};

use harness::{Caller, Postgres, Proxy, Receiver, eventually, output_of};
use serde_json::json;

use super::{install_at, publish_when_up};
use crate::{
    api::{served_with, stream::numbers_in},
    tenancy::REFUSE_WRITES,
    world::*,
};

async fn arrives(receiver: &Receiver, numbers: std::ops::RangeInclusive<i64>) {
    eventually(async || {
        let arrived = BTreeSet::from_iter(receiver.numbers());
        let missing: Vec<i64> = numbers.clone().filter(|number| !arrived.contains(number)).collect();
        missing.is_empty().then_some(()).ok_or(format!("the events {missing:?}"))
    })
    .await;
}

/// Reads a stream as an EventSource does, until it has the event `last`. Returns the events, and updates `last_id`.
async fn follow(admin: &Caller, last_id: &mut String, last: i64) -> Vec<i64> {
    let mut numbers = Vec::new();
    eventually(async || {
        let mut stream = admin.get("/stream").header("last-event-id", &*last_id).send().await?.error_for_status()?;
        let mut unread = String::new();
        while !numbers.contains(&last) {
            let chunk = tokio::time::timeout(std::time::Duration::from_secs(20), stream.chunk()).await??;
            unread +=
                str::from_utf8(&chunk.ok_or_else(|| anyhow::anyhow!("event {last}; the stream had {numbers:?}"))?)?;
            let whole: String = unread.drain(..unread.rfind("\n\n").map_or(0, |end| end + 2)).collect();
            numbers.extend(numbers_in(&whole));
            whole.lines().filter_map(|line| line.strip_prefix("id: ")).for_each(|id| id.clone_into(last_id));
        }
        anyhow::Ok(())
    })
    .await;
    numbers
}

#[tokio::test]
async fn answers_to_requests_from_before_a_restore_are_not_recorded_against_later_events() {
    let mut postgres = Postgres::start();
    let world = World::of(install_at(&postgres, postgres.client_port()).await, &[]).await;
    let hook = world.hook_with(json!({"maxInFlight": 100, "timeout": "2m", "format": "CloudEvents"})).await;
    hook.delivery(json!({"state": "Idle"})).await;
    let (backup, held) = (postgres.back_up(), hold_from(&world.receiver, 1));
    world.publish(1..=80).await;
    world.receiver.receives(80).await;

    postgres.restore(backup);
    publish_when_up(&world, "t", 101..=200).await;
    world.receiver.receives(81).await;
    drop(held);

    arrives(&world.receiver, 101..=200).await;
    hook.delivery(json!({"delivered": 100, "pending": 0})).await;
}

#[tokio::test]
async fn answers_from_before_a_dump_is_restored_into_the_running_server_are_not_recorded_against_later_events() {
    let world = world().await;
    let hook = world.hook_with(json!({"maxInFlight": 100, "timeout": "2m"})).await;
    hook.delivery(json!({"state": "Idle"})).await;
    let (dump, held) = (world.scratch.path("dump"), hold_from(&world.receiver, 1));
    output_of(Command::new("pg_dump").args(["--clean", &world.database_url, "--file"]).arg(&dump)).unwrap();
    world.publish(1..=80).await;
    world.receiver.receives(80).await;

    // It may lose a deadlock to the running processes.
    let restore = [&world.database_url, "--single-transaction", "--set=ON_ERROR_STOP=1", "--file"];
    eventually(async || output_of(Command::new("psql").args(restore).arg(&dump))).await;
    publish_when_up(&world, "t", 101..=200).await;
    world.receiver.receives(81).await;
    drop(held);

    arrives(&world.receiver, 101..=200).await;
    hook.delivery(json!({"delivered": 100, "pending": 0})).await;
}

#[tokio::test]
async fn a_stream_resumes_on_a_server_that_is_behind_and_no_id_is_given_twice() {
    let mut postgres = Postgres::start();
    let (world, admin) = served_with(install_at(&postgres, postgres.client_port()).await, &[]).await;
    world.hook_with(json!({"format": "Zero"})).await;
    let (backup, mut last_id) = (postgres.back_up(), "0".to_owned());
    world.publish(1..=300).await;
    assert_eq!(follow(&admin, &mut last_id, 300).await, all(1..=300));
    world.hook().drained().await;

    postgres.restore(backup);
    publish_when_up(&world, "t", 1001..=1410).await;
    arrives(&world.receiver, 1001..=1410).await;

    assert_eq!(follow(&admin, &mut last_id, 1410).await, all(1001..=1410));
    let requests = world.receiver.requests();
    assert_eq!(BTreeSet::from_iter(requests.iter().map(|request| request.header("x-zero-delivery"))).len(), 710);
}

async fn follows_the_address(is_old_server_fenced: bool) {
    let old = Postgres::start();
    let proxy = Proxy::to(old.client_port()).await;
    let (world, admin) = served_with(install_at(&old, proxy.port).await, &[]).await;
    let (hook, mut last_id) = (world.hook_with(json!({})).await, "0".to_owned());
    world.publish(1..=1).await;
    hook.drained().await;
    assert_eq!(follow(&admin, &mut last_id, 1).await, [1]);

    let mut new = old.back_up();
    new.resume();
    proxy.lead_to(new.client_port());
    if is_old_server_fenced {
        old.set("default_transaction_read_only", "on");
    }
    publish_when_up(&world, "t", 2..=11).await;

    hook.delivery(json!({"delivered": 11, "pending": 0})).await;
    assert_eq!((world.receiver.numbers(), follow(&admin, &mut last_id, 11).await), (all(1..=11), all(2..=11)));
}

// The proxy must go on while this thread waits for a program.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_primary_that_turns_read_only_is_left_for_the_one_that_its_address_now_leads_to() {
    follows_the_address(true).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_primary_that_still_takes_writes_is_left_for_the_one_that_its_address_now_leads_to() {
    follows_the_address(false).await;
}

#[tokio::test]
async fn an_edit_that_a_failover_has_lost_still_covers_every_later_event() {
    let mut postgres = Postgres::start();
    let mut world = World::of(install_at(&postgres, postgres.client_port()).await, &[]).await;
    world.hook_with(json!({"matches": [{"types": ["order"]}]})).await;
    let backup = postgres.back_up();
    world.hook().edit(json!({"matches": [{"types": ["order", "refund"]}]})).await;
    world.operator.stop().await;

    postgres.restore(backup);
    publish_when_up(&world, "refund", 1..=2).await;
    publish_when_up(&world, "order", 3..=3).await;
    arrives(&world.receiver, 3..=3).await;
    let _operator = world.install.operator().await;

    world.hook().delivery(json!({"delivered": 3, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);
}

#[tokio::test]
async fn a_lost_edit_whose_reconciles_fail_after_the_failover_still_covers_every_later_event() {
    let mut postgres = Postgres::start();
    let mut world = World::of(install_at(&postgres, postgres.client_port()).await, &[]).await;
    world.hook_with(json!({"matches": [{"types": ["order"]}]})).await;
    world.sql(REFUSE_WRITES).await;
    let backup = postgres.back_up();
    world.sql("DROP TRIGGER refuse ON outbox.subscriptions").await;
    world.hook().edit(json!({"matches": [{"types": ["order", "refund"]}]})).await;
    world.operator.stop().await;

    postgres.restore(backup);
    publish_when_up(&world, "refund", 1..=2).await;
    publish_when_up(&world, "order", 3..=3).await;
    arrives(&world.receiver, 3..=3).await;
    let _operator = world.install.operator().await;
    world.hook().not_ready("SyncFailing").await;
    Postgres::psql(&world.database_url, &["DROP TRIGGER refuse ON outbox.subscriptions"]).unwrap();

    world.hook().delivery(json!({"delivered": 3, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);
}

#[tokio::test]
async fn a_consent_that_a_failover_has_lost_still_covers_every_later_event() {
    let (mut postgres, other) = (Postgres::start(), crate::unique_name());
    let mut install = install_at(&postgres, postgres.client_port()).await;
    install.add_namespace(&other).await;
    let mut world = World::of(install, &[]).await;
    world.hook().apply(to(&world.receiver, json!({"fromNamespaces": [other, world.namespace]}))).await;
    world.hook().not_ready("NamespaceNotShared").await;
    let backup = postgres.back_up();
    world.kubectl(&["annotate", "namespace", &other, "outboxd.dev/share-with=*"]).unwrap();
    world.hook().ready().await;
    world.operator.stop().await;

    postgres.restore(backup);
    publish_when_up(&world, "t", 1..=1).await;
    eventually(async || Postgres::psql(&world.database_url, &[&format!("SELECT outbox.publish('{other}', 't', '2')")]))
        .await;
    publish_when_up(&world, "t", 3..=3).await;
    arrives(&world.receiver, 3..=3).await;
    let _operator = world.install.operator().await;

    world.hook().delivery(json!({"delivered": 3, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3]);
}

/// What logical replication leaves: all the rows, and every sequence at its start.
const RESET_SEQUENCES: &str =
    "SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S' AND relnamespace = 'outbox'::regnamespace";

#[tokio::test]
async fn sequences_that_were_left_behind_are_advanced_by_the_documented_step_or_by_outboxd() {
    let mut world = world().await;
    world.hook_with(json!({"orderBy": "All"})).await;
    world.publish(1..=3).await;
    world.hook().drained().await;
    world.sql(RESET_SEQUENCES).await;
    world.dispatcher.logs("a sequence was behind its table").await;
    publish_when_up(&world, "t", 4..=4).await;
    arrives(&world.receiver, 4..=4).await;
    world.hook().edit(json!({"matches": [{"types": ["t"]}]})).await;
    world.dispatcher.stop().await;
    world.operator.stop().await;

    // The first events have been pruned, so publishing succeeds, with numbers from before the subscription's filter.
    world.sql("DELETE FROM outbox.events WHERE number <= 3").await;
    world.sql(RESET_SEQUENCES).await;
    publish_when_up(&world, "t", 5..=6).await;
    let steps = crate::chart::docs::blocks("docs/operations.md", "sql");
    world.sql(steps.iter().find(|step| step.contains("advance_sequences")).unwrap()).await;
    publish_when_up(&world, "t", 7..=8).await;

    let _dispatcher = world.install.dispatcher(&[]).await;
    world.hook().delivery(json!({"delivered": 8})).await;
    assert_eq!(numbers(&world.receiver.accepted()), all(1..=8));
}

#[tokio::test]
async fn a_router_that_has_missed_pruned_changes_reads_every_route_again() {
    let mut world = world().await;
    world.hook_with(json!({"matches": [{"types": ["order"]}]})).await;
    for type_ in ["refund", "order"] {
        world.publish_with(&format!("'{type_}', '1'")).await;
    }
    world.hook().delivery(json!({"delivered": 1})).await;

    world.dispatcher.freeze_fully().await;
    world.hook().edit(json!({"matches": [{"types": ["refund"]}]})).await;
    // As another dispatcher would have, two minutes later.
    world.sql("INSERT INTO outbox.changes DEFAULT VALUES; DELETE FROM outbox.changes WHERE seq < (SELECT max(seq) FROM outbox.changes)").await;
    world.publish_with("'order', '2'").await;
    world.publish_with("'refund', '3'").await;
    world.dispatcher.thaw();

    world.hook().delivery(json!({"delivered": 2, "pending": 0})).await;
    assert_eq!(world.receiver.numbers(), [1, 3]);
}

#[tokio::test]
async fn a_report_that_is_repeated_or_overtaken_has_no_effect() {
    let mut world = world().await;
    world.hook_with(json!({})).await.delivery(json!({"state": "Idle"})).await;
    world.dispatcher.kill();
    let record = async |serial: &str, circuit: &str| {
        let report = format!(
            r#"{{{serial} "failed_in_a_row": 0, "lane": {{"circuit_open": {}}},
                "announcements": [{{"type": "outboxd.circuit.{circuit}", "data": {{}}}}]}}"#,
            circuit == "opened"
        );
        world.sql(&format!("SELECT outbox.record(id, fence, '', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{report}') FROM outbox.progress")).await;
        world.count("SELECT count(*) FROM outbox.events").await
    };

    assert_eq!([record("", "opened").await, record("", "opened").await], [1, 1], "from the previous release");
    let (first, second) = (r#""serial": 9,"#, r#""serial": 10,"#);
    let counts = [
        record(first, "closed").await,
        record(first, "closed").await,
        record(second, "opened").await,
        record(first, "closed").await,
    ];
    assert_eq!(counts, [2, 2, 3, 3]);
    assert_eq!(
        world.count("SELECT count(*) FROM outbox.progress WHERE lanes -> '' -> 'circuit_open' = 'true'").await,
        1
    );
}
