//! The operator, the API server or the database is away.

use harness::{Install, Postgres, Proxy, Receiver, eventually};
use serde_json::json;

use crate::{OUTBOXD, SERVERS, unique_name, world::*};

#[tokio::test]
async fn delivery_goes_on_and_even_starts_without_the_operator_and_the_api_server() {
    let install = crate::install().await;
    let (mut operator, receiver, api) =
        (install.operator().await, Receiver::start().await, Proxy::to(install.cluster.port).await);
    let hook = install.subscribe("hook", to(&receiver, json!({}))).await;
    operator.kill();
    api.cut();

    let mut command = install.command(&["dispatcher", "--allow-network=127.0.0.1"]);
    let _dispatcher = install.spawn(command.env("KUBECONFIG", install.cluster.kubeconfig_for(None, api.port)));
    install.publish(1..=10).await;
    hook.drained().await;
    assert_eq!(receiver.numbers(), all(1..=10));

    api.restore();
    hook.delivery(json!({"state": "Healthy", "delivered": 10})).await;
}

#[tokio::test]
async fn both_processes_wait_for_their_servers_and_outlast_a_database_crash() {
    let (mut postgres, name) = (Postgres::start(), unique_name());
    let install = Install::on(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &name, postgres.create_database(&name)).await;
    let api = Proxy::to(install.cluster.port).await;
    postgres.crash();
    api.cut();
    let processes = [&["operator"][..], &["dispatcher", "--allow-network=127.0.0.1"]].map(|arguments| {
        install.spawn(install.command(arguments).env("KUBECONFIG", install.cluster.kubeconfig_for(None, api.port)))
    });
    for process in &processes {
        process.logs("trying again").await;
        assert_eq!([process.probe("/healthz").await.unwrap().0, process.probe("/readyz").await.unwrap().0], [200, 503]);
        assert!(
            process
                .log()
                .lines()
                .all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string())
        );
    }

    postgres.resume();
    api.restore();
    let receiver = Receiver::start().await;
    let hook = install.subscribe("hook", to(&receiver, json!({"rateLimit": {"requests": 200, "per": "1s"}}))).await;
    // A pooler goes on refusing for a moment after its server is back.
    let publish = async |range: &str| {
        let sql =
            format!("SELECT outbox.publish('{name}', 't', n::text, id => n::text) FROM generate_series({range}) n");
        eventually(async || sqlx::query(sqlx::AssertSqlSafe(&*sql)).execute(&install.database).await).await;
    };
    publish("1, 400").await;
    receiver.receives(50).await;
    postgres.crash();
    eventually(async || (processes[1].probe("/readyz").await.unwrap().0 == 503).then_some(()).ok_or("unreadiness"))
        .await;
    postgres.resume();
    publish("401, 410").await;

    hook.delivery(json!({"delivered": 410, "pending": 0})).await;
    let mut received = receiver.numbers();
    received.dedup();
    assert_eq!(received, all(1..=410));
}

#[tokio::test]
async fn the_status_says_when_no_dispatcher_is_alive() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    world.publish(1..=1).await;
    world.hook().delivery(json!({"state": "Healthy"})).await;
    world.dispatcher.kill();

    let unknown = json!({"status": "Unknown", "message": "~no dispatcher"});
    world.hook().shows(json!({"delivery": {"state": "Unknown", "delivered": 1}, "Delivering": unknown, "Ready": {"status": "True"}})).await;
    has_metric(&world.operator, "outboxd_dispatchers_alive 0").await;

    let _dispatcher = world.install.dispatcher(&[]).await;
    world.hook().shows(json!({"delivery": {"state": "Healthy"}, "Delivering": {"status": "True"}})).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_round_of_every_fault_loses_nothing_and_keeps_order() {
    let report = harness::faults::run(OUTBOXD.as_ref(), 1, 1).await;
    assert!(report.is_sound(), "{report}");
}
