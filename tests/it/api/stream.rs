//! Server-sent events.

use std::{process::Command, time::Duration};

use harness::{Process, eventually};
use reqwest::Response;
use rustix::net::sockopt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;
use crate::world::*;

/// The numbers in the `"data":N` of each event in some text.
pub fn numbers_in(text: &str) -> Vec<i64> {
    text.split("\"data\":").skip(1).filter_map(|rest| rest.split_once('}')?.0.trim().parse().ok()).collect()
}

pub async fn read_until(response: &mut Response, text: &str) -> String {
    let mut read = String::new();
    while !read.contains(text) {
        let chunk = tokio::time::timeout(Duration::from_secs(60), response.chunk()).await.unwrap().unwrap();
        read += std::str::from_utf8(&chunk.unwrap_or_else(|| panic!("the stream ended after {read:?}"))).unwrap();
    }
    read
}

#[tokio::test]
async fn a_stream_on_another_replica_misses_no_late_commit_and_filters() {
    let (world, _) = served().await;
    let (_second, api) = world.api_dispatcher(&[]).await;
    let admin = api.as_admin(&world);
    let mut stream = admin.get("/stream?types=order.*,refund&subject=eu/*").send().await.unwrap();
    let mut everywhere = admin.get("/v1/stream?source=/other").send().await.unwrap();
    let mut slow = world.database.begin().await.unwrap();
    sqlx::query("SELECT outbox.publish($1, 'refund', '2', 'eu/2')")
        .bind(&world.namespace)
        .execute(&mut *slow)
        .await
        .unwrap();
    world.sql("SELECT outbox.publish('other', 'refund', '9', 'eu/9')").await;
    for event in ["'order.created', '0', 'us/0'", "'user', '0', 'eu/0'", r"'order.created', E'\r\n1\n', 'eu/1'"] {
        world.publish_with(event).await;
    }

    assert_eq!(numbers_in(&read_until(&mut stream, "1 }\n\n").await), [1]);
    slow.commit().await.unwrap();
    assert_eq!(numbers_in(&read_until(&mut stream, "2}\n\n").await), [2]);
    assert_eq!(numbers_in(&read_until(&mut everywhere, "}\n\n").await), [9]);
    read_until(&mut stream, ": keepalive\n\n").await;
}

#[tokio::test]
async fn eventsource_curl_and_tail_follow_across_a_restart_with_no_gap() {
    let (mut world, admin) = served().await;
    world.publish(-3..=-1).await;
    world.counts("SELECT count(*) FROM outbox.journal", 3).await;
    world.account("reader", &["watch events"]).await;
    let url = admin.url(&format!("/stream?access_token={}", world.token("reader", true)));
    let spawn = |name: &str, command: &mut Command| Process::spawn(command, &world.install.scratch.path(name));
    let script = "const source = new (require('eventsource').EventSource)(process.argv[1]);
        source.onopen = () => console.log('open'); source.onmessage = message => console.log(message.data)";
    let browser = spawn("node.log", Command::new("node").args(["-e", script, &url]));
    let mut curl = spawn("curl.log", Command::new("curl").args(["-sN", "--noproxy", "*", &url]));
    let tail = spawn(
        "tail.log",
        &mut world.install.command(&["tail", "-o=json", "-n", &admin.namespace, "--server", &admin.api.url]),
    );
    tokio::join!(browser.logs("open"), curl.logs("id: 3"), tail.logs("following"));
    world.publish(1..=100).await;
    browser.logs("\"data\":100}").await;

    world.dispatcher.stop().await;
    curl.exit().await;
    world.publish(101..=200).await;
    world.dispatcher = world.install.dispatcher(&[&admin.api.flag()]).await;
    let last_id = curl.log().lines().filter_map(|line| line.strip_prefix("id: ")).next_back().unwrap().to_owned();
    let mut resume = Command::new("curl");
    let curl = Process::spawn(
        resume.args(["-sN", "--noproxy", "*", "-H", &format!("Last-Event-ID: {last_id}"), &url]),
        &world.scratch.path("curl.log"),
    );
    world.publish(201..=210).await;

    for follower in [&browser, &curl, &tail] {
        follower.logs("\"data\":210}").await;
        assert_eq!(numbers_in(&follower.log()), all(1..=210));
    }
}

#[tokio::test]
async fn a_stream_ends_when_its_right_is_withdrawn() {
    let (world, admin) = served().await;
    world.account("reader", &["watch events"]).await;
    let stream = Caller { token: world.token("reader", true), ..admin }.get("/stream").send().await.unwrap();
    assert_eq!(stream.status(), 200);

    world.kubectl(&["delete", "rolebinding/reader"]).unwrap();
    tokio::time::timeout(Duration::from_secs(60), stream.bytes()).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_reader_that_takes_nothing_is_dropped_and_holds_up_no_other() {
    let (world, admin) = served().await;
    let mut stuck = TcpStream::connect(("127.0.0.1", admin.api.port)).await.unwrap();
    // By its probes it learns that the other end is gone, without reading.
    sockopt::set_socket_keepalive(&stuck, true).unwrap();
    sockopt::set_tcp_keepidle(&stuck, Duration::from_secs(2)).unwrap();
    let request = format!(
        "GET {} HTTP/1.1\r\nhost: outboxd\r\nauthorization: Bearer {}\r\n\r\n",
        admin.url("/stream"),
        admin.token
    );
    stuck.write_all(request.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    stuck.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");

    let mut lively = admin.get("/stream?types=small").send().await.unwrap();
    world.publish_series("big", 1, 30, "to_json(repeat('x', 1000000))").await;
    world.publish_with("'small', '1'").await;
    read_until(&mut lively, "\"data\":1}").await;

    eventually(async || stuck.take_error().unwrap().ok_or("the stream to be dropped")).await;
    world.publish_with("'small', '2'").await;
    read_until(&mut lively, "\"data\":2}").await;
}
