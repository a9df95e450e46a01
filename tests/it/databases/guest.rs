//! Being a good guest in the application's database.

use std::{collections::BTreeSet, process::Command, time::Duration};

use axum::http::StatusCode;
use futures::future::join_all;
use harness::{Install, Postgres, Receiver, eventually, output_of};
use serde_json::json;

use super::{install_at, publish_when_up};
use crate::{OUTBOXD, SERVERS, api::*, unique_name, world::*};

/// Waits until `rounds * most` of the dispatcher's statements have begun to wait on the server. No more than `most` may wait
/// at once.
async fn waits_stay_within(postgres: &Postgres, install: &Install, most: usize, rounds: usize) {
    let waiting = format!(
        "SELECT pid || ' ' || query_start FROM pg_stat_activity WHERE datname = '{}' AND application_name = 'outboxd-dispatcher'
             AND (wait_event_type = 'Lock' OR wait_event = 'SyncRep')",
        install.namespace
    );
    let mut seen = BTreeSet::new();
    eventually(async || {
        let now = Postgres::psql(&postgres.direct_url("postgres", "postgres"), &[&waiting]).unwrap();
        assert!(now.lines().count() <= most, "{} statements wait at once", now.lines().count());
        seen.extend(now.lines().map(str::to_owned));
        (seen.len() >= rounds * most).then_some(()).ok_or(format!("more than {} waits", seen.len()))
    })
    .await;
}

#[tokio::test]
async fn statements_that_wait_for_a_lock_end_when_outboxd_gives_up() {
    let world = World::of(crate::install().await, &["--database-connections=2"]).await;
    for name in ["a", "b", "c", "d"] {
        world.subscribe(name, to(&world.receiver, json!({}))).await;
    }
    let mut locker = world.database.begin().await.unwrap();
    sqlx::query("LOCK outbox.history IN SHARE MODE").execute(&mut *locker).await.unwrap();
    world.publish(1..=1).await;
    waits_stay_within(&SERVERS.postgres, &world, 2, 3).await;

    drop(locker);
    world.counts("SELECT sum(delivered)::bigint FROM outbox.progress", 4).await;
    assert_eq!(world.receiver.numbers(), [1; 4]);
}

#[tokio::test]
async fn commits_that_wait_for_a_standby_are_cancelled_and_a_repeat_is_not_confirmed_without_it() {
    let postgres = Postgres::start();
    let (world, admin) = served_with(install_at(&postgres, postgres.direct_port()).await, &[]).await;
    ok(admin.post("/events?type=t&id=0").json(&0)).await;
    // Only the API's commits insist on waiting, so the dispatcher stays ready.
    postgres.set("synchronous_commit", "off");
    postgres.set("synchronous_standby_names", "away");

    for _ in 0..3 {
        refused(admin.post("/events?type=t&id=1").json(&1), 503, "try again").await;
    }
    let count = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    eventually(async || (postgres.as_superuser(&[count]).unwrap() == "0").then_some(()).ok_or("no commit to wait"))
        .await;

    postgres.set("synchronous_standby_names", "");
    ok(admin.post("/events?type=t&id=1").json(&1)).await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.events").await, 2);
}

#[tokio::test]
async fn the_roles_defaults_make_no_difference() {
    let (name, receiver) = (unique_name(), Receiver::start().await);
    let url = SERVERS.postgres.create_database(&name);
    for setting in [
        "default_transaction_isolation = serializable",
        "TimeZone = 'Pacific/Chatham'",
        "DateStyle = 'German'",
        "search_path = ''",
        "bytea_output = escape",
    ] {
        SERVERS.postgres.as_superuser(&[&format!("ALTER ROLE {name} SET {setting}")]).unwrap();
    }
    let (world, admin) =
        served_with(Install::migrated(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &name, url).await, &[]).await;
    let (second, api) = world.api_dispatcher(&[]).await;
    for name in ["a", "b"] {
        world.subscribe(name, to(&receiver, json!({"orderBy": "Subject"}))).await;
    }

    // Each is sent to both dispatchers at once, as by a client that repeats it.
    let callers = [admin, api.as_admin(&world)];
    let publish = async |first: i64| {
        for n in first..first + 25 {
            join_all(
                callers
                    .iter()
                    .map(|caller| ok(caller.post(&format!("/events?type=t&id={n}&subject={}", n % 7)).json(&n))),
            )
            .await;
        }
    };
    join_all((0..8).map(|client| publish(client * 25))).await;
    for name in ["a", "b"] {
        world.webhook(name).delivery(json!({"delivered": 200, "pending": 0})).await;
    }
    assert_eq!(ok(callers[0].get("/deliveries?since=1h")).await["total"], 400);
    for log in [world.dispatcher.log(), second.log(), world.operator.log()] {
        assert!(!log.contains("serialize"), "{log}");
    }
}

#[tokio::test]
async fn a_delivery_keeps_the_records_of_its_last_fifty_attempts() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    world.receiver.answer(async |_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]));
    // As an hour of such answers left them under the previous release.
    world.sql("INSERT INTO outbox.setbacks SELECT 1, now() - n * interval '1s', 1, 429, 'old' FROM generate_series(1, 3600) n").await;
    world.publish(1..=1).await;
    world.receiver.receives(3).await;

    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts").await, 50);
    assert!(world.count("SELECT count(*) FROM outbox.attempts WHERE error <> 'old'").await >= 2);
    hook.delivery(json!({"pending": 1, "failed": 0})).await;
}

/// The pages of the schema's tables and indexes that have been read so far.
async fn pages_read(install: &Install) -> i64 {
    // A server process reports its counts at the latest when it ends.
    let others = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user AND application_name = 'outboxd-dispatcher'";
    let direct = SERVERS.postgres.direct_url(&install.namespace, &install.namespace);
    let pages = "SELECT sum(heap_blks_hit + heap_blks_read + coalesce(idx_blks_hit + idx_blks_read, 0)) FROM pg_statio_user_tables";
    // PostgreSQL refuses to end a process that has no role, as one has not while it starts or stops.
    let printed = harness::eventually(async || Postgres::psql(&direct, &[others, pages])).await;
    printed.lines().last().unwrap().parse().unwrap()
}

#[tokio::test]
async fn the_cost_of_a_delivery_stays_flat_while_a_transaction_stays_open() {
    const COMMITS: i64 = 150;
    const EVENTS: i64 = 10;
    let world = world().await;
    world.subscribe("ordered", to(&world.receiver, json!({"orderBy": "Subject"}))).await;
    world.subscribe("plain", to(&world.receiver, json!({}))).await;
    let mut open = world.database.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ").await.unwrap();
    sqlx::query("SELECT 1").execute(&mut *open).await.unwrap();

    let (mut costs, mut before, mut sent) = (Vec::new(), pages_read(&world).await, 0);
    for _ in 0..4 {
        for _ in 0..COMMITS {
            world
                .sql(&format!(
                    "SELECT outbox.publish('{}', 't', '1', (n % 5)::text) FROM generate_series(1, {EVENTS}) n",
                    world.namespace
                ))
                .await;
            sent += 2 * EVENTS as usize;
            // `Receiver::receives` looks every 50 ms, which is too slow for this many commits.
            let arrived = async {
                while world.receiver.requests().len() < sent {
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
            };
            tokio::time::timeout(Duration::from_secs(60), arrived).await.unwrap();
        }
        let after = pages_read(&world).await;
        costs.push((after - std::mem::replace(&mut before, after)) / (2 * COMMITS * EVENTS));
    }
    // The reads for the status still pass dead rows. They go by the clock, so a slow machine has more of them for each
    // delivery. When the searches for deliveries pass dead rows too, the last round costs over three times the first.
    assert!(costs[3] <= costs[0] * 2, "pages for each delivery, round by round: {costs:?}");
}

#[tokio::test]
async fn the_manuals_steps_work_for_an_admin_who_is_no_superuser() {
    // The steps name their roles, so they get a server of their own.
    let postgres = Postgres::start();
    let admin = postgres.create_database("shop");
    postgres.as_superuser(&["ALTER ROLE shop CREATEROLE"]).unwrap();
    postgres.create_role("shop_app");
    let [prepare, grant] = &crate::chart::docs::blocks("docs/install.md", "sql")[..] else {
        panic!("the page has two SQL blocks")
    };
    let password = admin.split([':', '@']).nth(2).unwrap();
    Postgres::psql(&admin, &[prepare, &format!("ALTER ROLE outboxd PASSWORD '{password}'")]).unwrap();

    let url = postgres.url("outboxd", "shop");
    output_of(Command::new(OUTBOXD).arg("migrate").env("DATABASE_URL", &url)).unwrap();
    Postgres::psql(&admin, &[grant]).unwrap();
    Postgres::psql(&postgres.url("shop_app", "shop"), &["SELECT outbox.publish('shop', 't', '1')"]).unwrap();
    let world = World::of(Install::on(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &unique_name(), url).await, &[]).await;
    world.hook_with(json!({})).await;
    publish_when_up(&world, "t", 1..=1).await;
    world.hook().delivery(json!({"delivered": 1})).await;
}

#[tokio::test]
async fn vacuum_does_not_try_to_truncate_the_tables_that_a_waiting_dispatcher_has_locked() {
    let world = world().await;
    // The table `epoch` always has its one row, so there is nothing to truncate.
    let untruncated = "
        WITH held AS (
            SELECT pid, relname, reloptions FROM pg_locks JOIN pg_class c ON c.oid = relation
            WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
                AND relnamespace = 'outbox'::regnamespace AND relkind = 'r' AND relname <> 'epoch'
        )
        SELECT count(*) FROM (
            SELECT FROM held GROUP BY pid
            HAVING array_agg(relname::text) @> '{inbox, changes, journal}' AND every(coalesce('vacuum_truncate=false' = ANY (reloptions), false))
        ) waiters";
    world.counts(untruncated, 1).await;
}
