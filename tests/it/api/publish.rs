//! `POST …/events`, and the snippets of the manual.

use std::{io::Write, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use harness::{Postgres, Receiver, output_of};
use serde_json::json;

use super::*;
use crate::{chart::docs::blocks, world::*};

const EVENTS: &str = "SELECT count(*) FROM outbox.events";
const BATCH: (&str, &str) = ("content-type", "application/cloudevents-batch+json");

fn event(id: &str, type_: &str) -> Value {
    json!({"specversion": "1.0", "id": id, "source": "/till", "type": type_, "data": 1})
}

const SDK: &str = r#"
import base64, json, sys, urllib.request
from cloudevents.conversion import to_binary, to_structured
from cloudevents.http import CloudEvent, from_http

def events(mode):
    common = {"source": "/till", "type": "order.created", "subject": "orders/7", "time": "2030-01-31T12:00:00Z", "region": "eu"}
    for name, content_type, data in [("json", "application/json", {"a": ["é", 1.5]}), ("bytes", "image/png", b"\x89\x00\xff")]:
        yield CloudEvent({**common, "id": f"{mode}-{name}", "datacontenttype": content_type}, data)

def post(headers, body):
    urllib.request.urlopen(urllib.request.Request(sys.argv[2], body, {**headers, "authorization": "Bearer " + sys.argv[3]}))

if sys.argv[1] == "publish":
    for event in events("structured"):
        post(*to_structured(event))
    for event in events("binary"):
        post(*to_binary(event))
    post({"content-type": "application/cloudevents-batch+json"}, b"[" + b",".join(to_structured(e)[1] for e in events("batch")) + b"]")
else:
    sent = {event["id"]: event for mode in ["structured", "binary", "batch"] for event in events(mode)}
    for headers, body in json.loads(sys.argv[2]):
        received = from_http(headers, base64.b64decode(body))
        del received["outboxnamespace"]
        assert received == sent[received["id"]], (received, sent[received["id"]])
"#;

#[tokio::test]
async fn the_python_sdk_publishes_in_each_mode_and_reads_back_equal_events() {
    let (world, admin) = served().await;
    for format in ["CloudEvents", "CloudEventsBinary"] {
        world.subscribe(&format.to_lowercase(), to(&world.receiver, json!({"format": format}))).await;
    }
    let readers = Receiver::start().await;
    let null_data = world.subscribe("null", to(&readers, json!({"matches": [{"cel": "data == null"}]}))).await;
    output_of(Command::new("python3").args(["-c", SDK, "publish", &admin.url("/events"), &admin.token])).unwrap();

    let requests = world.receiver.receives(12).await.into_iter().map(|request| {
        let headers: Value =
            request.headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
        json!([headers, BASE64_STANDARD.encode(&request.body)])
    });
    output_of(Command::new("python3").args(["-c", SDK, "check", &requests.collect::<Value>().to_string()])).unwrap();
    null_data.delivery(json!({"delivered": 3, "pending": 0})).await;
}

#[tokio::test]
async fn plain_json_arrives_byte_for_byte_also_gzipped_with_a_bom_and_a_key_dedupes() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"format": "Data"})).await;
    let data = "{\"z\": 1.50,\r\n \"a\": \"\\u0000\"}";
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(zipped, "\u{feff}{data}").unwrap();
    let zipped = zipped.finish().unwrap();
    let post = |type_: &str| {
        let request = admin.post(&format!("/events?type={type_}&subject=orders%2F7")).header("idempotency-key", "once");
        request
            .header("content-type", "application/json; charset=utf-8")
            .header("content-encoding", "gzip")
            .body(zipped.clone())
    };

    for _ in 0..2 {
        assert_eq!(answer(post("t")).await, (202, json!({"ids": ["once"]})));
        assert_eq!(world.count(EVENTS).await, 1, "it is committed before the answer");
    }
    refused(post("other"), 409, "another type or subject").await;
    hook.drained().await;
    assert_eq!(world.receiver.requests().iter().map(|request| &request.body).collect::<Vec<_>>(), [data]);
}

#[tokio::test]
async fn a_batch_is_all_or_nothing_and_one_requests_conflict_fails_no_other() {
    let (world, admin) = served().await;
    let batch = |events: Value| admin.post("/events").header(BATCH.0, BATCH.1).body(events.to_string());
    assert_eq!(ok(batch(json!([]))).await["ids"], json!([]));
    assert_eq!(
        ok(batch(json!([event("a", "t"), event("b", "t"), event("a", "t")]))).await["ids"],
        json!(["a", "b", "a"])
    );
    refused(batch(json!([event("c", "t"), event("d", "")])), 400, "event 2 of the batch: type is empty").await;
    refused(batch(json!([event("c", "t"), event("a", "other")])), 409, "\"a\"").await;
    assert_eq!(world.count(EVENTS).await, 2);

    let crowd = (0..200).map(|index| {
        answer(batch(json!([if index % 50 == 7 { event("a", "other") } else { event(&index.to_string(), "t") }])))
    });
    let statuses: Vec<u16> = futures::future::join_all(crowd).await.into_iter().map(|(status, _)| status).collect();
    assert_eq!(statuses, (0..200).map(|index| if index % 50 == 7 { 409 } else { 202 }).collect::<Vec<_>>());
    assert_eq!(world.count(EVENTS).await, 2 + 196);
}

#[tokio::test]
async fn requests_that_wait_share_a_commit_and_a_stuck_database_is_a_503() {
    let (world, admin) = served().await;
    let post = || admin.post("/events?type=t").body("1");
    futures::future::join_all((0..200).map(|_| ok(post()))).await;
    assert!(world.count("SELECT count(DISTINCT xid::text) FROM outbox.events").await < 200);

    let mut blocker = world.database.begin().await.unwrap();
    sqlx::query("LOCK outbox.events IN SHARE MODE").execute(&mut *blocker).await.unwrap();
    let response = post().send().await.unwrap();
    assert!(response.status() == 503 && response.headers().contains_key("retry-after"));
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause_and_stores_nothing() {
    let (world, admin) = served().await;
    let plain = || admin.post("/events?type=t");
    let mut bomb = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    bomb.write_all(&vec![b' '; 9 << 20]).unwrap();
    for (request, status, cause) in [
        (plain().body("{\"a\": }"), 400, "not valid JSON"),
        (plain().body("[".repeat(500_000)), 400, "deeper than 1000"),
        (plain().body(format!("\"{}\"", "x".repeat(1 << 20))), 413, "the limit is 1 MiB"),
        (plain().body(vec![b' '; 9 << 20]), 413, "larger than 8 MiB"),
        (plain().header("content-encoding", "gzip").body(bomb.finish().unwrap()), 413, "larger than 8 MiB"),
        (plain().header("content-encoding", "gzip").body("1"), 400, "not gzip"),
        (plain().header("content-encoding", "br").body("1"), 415, "gzip"),
        (admin.post("/events").body("1"), 400, "add ?type="),
        (admin.post("/events?typ=t").body("1"), 400, "unknown field `typ`"),
        (admin.post("/events?type=t&subject=%00").body("1"), 400, "NUL"),
        (admin.post("/events?type=t&deliver_after=soon").body("1"), 400, "RFC 3339"),
        (
            admin.post("/events").header(BATCH.0, BATCH.1).body(json!(vec![event("a", "t"); 1001]).to_string()),
            413,
            "the limit is 1000",
        ),
        (admin.post("/v1/namespaces/Shop!/events?type=t").body("1"), 400, "namespace's name"),
        (admin.get("/deliveries/seven"), 400, "seven"),
        (admin.get("/deliveries?sort=colour"), 400, "occurred_at"),
        (admin.get("/stream?types=%5B"), 400, "not a glob"),
        (admin.get("/v1/nothing"), 404, "openapi.json"),
        (admin.post("/deliveries"), 405, "another method"),
    ] {
        refused(request, status, cause).await;
    }
    assert_eq!(world.count(EVENTS).await, 0);
}

fn snippet(language: &str, containing: &str) -> String {
    blocks("docs/publishing.md", language).into_iter().find(|block| block.contains(containing)).unwrap()
}

#[rustfmt::skip]
async fn place_order(pool: &sqlx::PgPool) -> sqlx::Result<()> {
    let mut transaction = pool.begin().await?;
    sqlx::query("INSERT INTO orders VALUES ($1, $2)").bind(7).bind(120).execute(&mut *transaction).await?;
    sqlx::query("SELECT outbox.publish('shop', 'order.created', $1, subject => $2)")
        .bind(serde_json::json!({"id": 7, "total": 120}).to_string())
        .bind("orders/7")
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await
}

#[tokio::test]
async fn the_snippets_of_the_manual_publish() {
    let (world, admin) = served().await;
    world.sql("CREATE TABLE orders (id integer, total integer)").await;
    assert!(include_str!("publish.rs").contains(snippet("rust", "place_order").as_str()));
    place_order(&world.database).await.unwrap();
    Postgres::psql(&world.database_url, &[snippet("sql", "BEGIN").as_str()]).unwrap();
    for (program, flag, script) in [
        ("python3", "-c", snippet("python", "psycopg")),
        ("python3", "-c", snippet("python", "sqlalchemy")),
        ("node", "-e", snippet("js", "pg")),
        ("sh", "-c", snippet("sh", "curl")),
    ] {
        let environment = [("DATABASE_URL", &world.database_url), ("OUTBOXD", &admin.api.url), ("TOKEN", &admin.token)];
        output_of(Command::new(program).args([flag, script.as_str()]).envs(environment)).unwrap();
    }
    let orders = r#"namespace = 'shop' AND subject = 'orders/7' AND convert_from(data, 'UTF8')::jsonb = '{"id": 7, "total": 120}'"#;
    assert_eq!(world.count(&format!("{EVENTS} WHERE {orders}")).await, 6);
}
