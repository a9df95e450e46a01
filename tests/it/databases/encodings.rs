//! Databases whose encoding is not UTF-8.

use axum::http::StatusCode;
use harness::{Caller, Install, Postgres};
use serde_json::json;

use crate::{OUTBOXD, SERVERS, api::*, unique_name, world::*};

async fn served_in(encoding: &str) -> (World, Caller) {
    let name = unique_name();
    let url = SERVERS.postgres.create_database_in(encoding, &name);
    served_with(Install::migrated(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &name, url).await, &[]).await
}

#[tokio::test]
async fn any_reply_and_any_error_can_be_recorded() {
    for (encoding, stored) in [("LATIN1", r"é \u2713"), ("EUC_JP", r"\u00e9 \u2713"), ("SQL_ASCII", "é ✓")] {
        let (world, admin) = served_in(encoding).await;
        // For the third event this is an error, whose message has the key.
        let matches = json!([{"cel": r"data < 3 || {'a': true}['\u2713']"}]);
        let hook = world.hook_with(json!({"retry": quickly(1), "matches": matches})).await;
        world.receiver.answer(async |request| {
            (if request.number() == 1 { StatusCode::OK } else { StatusCode::BAD_REQUEST }, "é ✓")
        });
        world.publish(1..=3).await;

        hook.delivery(json!({"delivered": 1, "failed": 1, "pending": 0, "filterErrors": 1})).await;
        for id in 1..=2 {
            assert_eq!(ok(admin.get(&format!("/deliveries/{id}"))).await["history"][0]["reply"], stored, "{encoding}");
        }
    }
}

#[tokio::test]
async fn what_latin1_cannot_store_is_refused_by_name_and_data_may_hold_anything() {
    let (world, admin) = served_in("LATIN1").await;
    let hook = world.hook_with(json!({"orderBy": "All"})).await;
    refused(admin.post("/events?type=t&subject=中").json(&1), 400, "LATIN1").await;
    refused(admin.get("/deliveries?subject=中"), 400, "LATIN1").await;
    ok(admin.post("/events?type=t&subject=é").json(&"中")).await;
    // MinIO would repeat a refused notification for ever.
    let object = json!({"bucket": {"name": "b"}, "object": {"key": "%E4%B8%AD"}});
    let record = json!({"eventSource": "minio:s3", "eventName": "s3:ObjectCreated:Put", "eventTime": "2026-01-01T00:00:00Z", "s3": object});
    ok(admin.post("/events").json(&json!({"EventName": "s3:ObjectCreated:Put", "Key": "b/中", "Records": [record]})))
        .await;
    let requests = world.receiver.receives(2).await;
    assert_eq!([&requests[0].json()["subject"], &requests[0].json()["data"]], ["é", "中"]);
    assert!(requests[1].json()["subject"].as_str().unwrap().ends_with(r"\u4e2d"));

    hook.patch(json!({"spec": {"matches": [{"subjects": ["中*"]}]}})).await;
    assert!(hook.not_ready("InvalidFilter").await.contains("encoding"));
    hook.annotate("outboxd.dev/resume", "✓").await;
    hook.edit(json!({"matches": null})).await;
    let (declared, refused_type) = (world.resource("EventType", "a"), world.resource("EventType", "b"));
    refused_type.apply(json!({"type": "中", "schema": {}})).await;
    declared.set(json!({"type": "t", "description": "✓", "schema": {"const": "✓"}})).await;
    assert!(refused_type.not_ready("InvalidSpec").await.contains("encoding"));
    ok(admin.post("/events?type=t").json(&"✓")).await;
    refused(admin.post("/events?type=t").json(&"✗"), 422, "EventType a").await;
}

#[tokio::test]
async fn no_database_stores_a_nul_so_a_filter_with_one_is_refused_in_the_status() {
    let world = world().await;
    world.hook().apply(to(&world.receiver, json!({"matches": [{"types": ["a\u{0}"]}]}))).await;
    assert!(world.hook().not_ready("InvalidFilter").await.contains("NUL"));
}

#[tokio::test]
async fn bytes_that_are_no_text_are_refused_and_those_that_are_stored_already_are_delivered() {
    for (encoding, byte, escaped) in [("SQL_ASCII", r"\xe9", r"caf\351"), ("WIN1252", r"\x81", r"caf\201")] {
        let (world, _) = served_in(encoding).await;
        let hook = world.hook_with(json!({"orderBy": "All"})).await;
        // As the previous release's publish() stored it.
        world.sql(&format!(
            r#"WITH stored AS (
                   INSERT INTO outbox.events (namespace, id, source, type, subject, extensions, data)
                   VALUES ('{}', E'caf{byte}', '/', 't', E'caf{byte}', E'{{"place": "caf{byte}", "n": 1}}', '1') RETURNING number, namespace
               ) INSERT INTO outbox.inbox SELECT * FROM stored"#,
            world.namespace
        ))
        .await;
        // Both encodings have a byte in this sign where Unicode has a control character.
        world.publish_with("'t', '2', subject => '€'").await;

        hook.delivery(json!({"delivered": 2})).await;
        let [old, new] = [0, 1].map(|place| world.receiver.requests()[place].json());
        assert_eq!(
            json!([old["id"], old["subject"], old["place"], old["n"], new["subject"]]),
            json!([escaped, escaped, escaped, 1, "€"])
        );
        for argument in [format!("subject => E'caf{byte}'"), format!(r#"extensions => E'{{"a": "{byte}"}}'"#)] {
            let publish = format!("SELECT outbox.publish('{}', 't', '3', {argument})", world.namespace);
            let error = Postgres::psql(&world.database_url, &[&publish]).unwrap_err().to_string();
            assert!(error.contains("has bytes that are no text"), "{error}");
        }
    }
}
