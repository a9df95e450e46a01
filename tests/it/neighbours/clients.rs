//! Clients that misuse the API leave it working for the others.

use std::time::{Duration, Instant};

use harness::{
    Caller, eventually,
    hostile::clients::{self, MadeUpTokens},
};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};

use super::Neighbours;
use crate::{api::*, world::*};

async fn is_closed_by_the_server(stream: &mut TcpStream) -> bool {
    timeout(Duration::from_secs(80), stream.read_to_end(&mut Vec::new())).await.is_ok()
}

#[tokio::test]
async fn unfinished_heads_are_limited_in_size_number_and_time() {
    let pair = Neighbours::new().await;
    let neighbour = pair.as_neighbour();
    let mut stream = neighbour.get("/stream").send().await.unwrap();
    let (port, metrics_port) = (pair.admin.api.port, pair.dispatcher.metrics_port);
    let large = clients::unfinished_heads(port, 2700, 390_000).await;
    let mut many = clients::unfinished_heads(port, 2700, 40_000).await;
    many.extend(clients::unfinished_heads(metrics_port, 300, 40_000).await);

    ok(neighbour.post("/events?type=t").json(&7)).await;
    stream::read_until(&mut stream, "7}\n\n").await;
    pair.dispatcher.ready().await;
    for mut connection in large.into_iter().chain(many) {
        assert!(is_closed_by_the_server(&mut connection).await);
    }
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn stalled_uploads_and_idle_streams_use_up_only_their_own_namespaces_share() {
    let pair = Neighbours::new().await;
    let streams = clients::streams(&pair.admin).await;
    assert_eq!(streams.len(), 256);
    let (mut uploads, data) = (Vec::new(), "x".repeat(1_000_000));
    eventually(async || {
        uploads.extend(clients::stalled_uploads(&pair.admin, 2).await);
        let batch = vec![serde_json::json!({"data": data}); 8];
        let status = answer(pair.admin.post("/events").json(&batch)).await.0;
        (status == 503).then_some(()).ok_or(status)
    })
    .await;

    let neighbour = pair.as_neighbour();
    assert_eq!(answer(neighbour.get("/stream")).await.0, 200);
    ok(neighbour.post("/events?type=t").json(&data)).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn made_up_tokens_reach_the_api_server_slowly_and_good_ones_still_work() {
    let pair = Neighbours::new().await;
    pair.account("viewer", &["list events"]).await;
    let (started, flood) = (Instant::now(), MadeUpTokens::start(&pair.admin.api));
    eventually(async || (flood.refused() > 120).then_some(()).ok_or("more refusals")).await;

    for _ in 0..5 {
        let newcomer = Caller { token: pair.token("viewer", true), ..pair.admin.clone() };
        ok(newcomer.get("/events")).await;
        ok(pair.as_neighbour().get("/events")).await;
    }
    let refused = flood.refused();
    assert!(refused as f64 <= 4.0 + 20.0 * started.elapsed().as_secs_f64(), "{refused} in {:?}", started.elapsed());
    drop(flood);
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn slow_searches_and_blocked_publishes_leave_a_connection_for_another_namespace() {
    let pair = Neighbours::new().await;
    pair.hook_with(serde_json::json!({})).await;
    let (admin, neighbour) = (&pair.admin, pair.as_neighbour());
    ok(neighbour.get("/events")).await;
    let mut blocker = pair.database.begin().await.unwrap();
    let block = format!("SELECT outbox.publish('{}', 't', '1', id => 'held'); LOCK outbox.history", pair.namespace);
    sqlx::raw_sql(sqlx::AssertSqlSafe(block)).execute(&mut *blocker).await.unwrap();
    let waiting_for = |lock: &str| {
        format!(
            "SELECT least(count(*), 2) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = '{lock}'"
        )
    };
    let mut blocked: tokio::task::JoinSet<_> = (0..10).map(|_| admin.get("/deliveries?subject=x").send()).collect();
    // A publish soon gives up waiting for its lock, so each is sent again and again.
    for request in (0..10).map(|_| admin.post("/events?type=t&id=held").json(&1)) {
        blocked.spawn(async move {
            loop {
                request.try_clone().unwrap().send().await?;
            }
        });
    }
    pair.counts(&waiting_for("transactionid"), 2).await;
    pair.counts(&waiting_for("relation"), 2).await;

    ok(neighbour.get("/events")).await;
    ok(neighbour.post("/events?type=t").json(&1)).await;
    assert!(blocked.try_join_next().is_none(), "the neighbour did not wait for any of them to time out");
}
