//! Other products' own webhooks, pointed at the API.

use harness::{Minio, Slack};
use serde_json::json;

use crate::{api::*, world::*};

#[tokio::test]
async fn an_upload_to_minio_reaches_a_webhook_and_slack_with_its_key_intact() {
    let (install, slack) = (crate::install().await, Slack::start(&["#uploads"]).await);
    let (world, admin) = served_with(install, &[&slack.api_flag()]).await;
    world.hook_with(json!({"orderBy": "All"})).await;
    world.secret("slack", json!({"token": Slack::TOKEN})).await;
    let route = json!({"botTokenSecretRef": {"name": "slack", "key": "token"}, "channel": "#uploads"});
    world.resource("SlackRoute", "uploads").set(route).await;
    world.account("minio", &["create events"]).await;
    let minio = Minio::start("photos", &admin.url("/events"), &world.token("minio", true)).await;

    let (key, encoded) = ("été 2030/größe 1+1%.txt", "/%C3%A9t%C3%A9%202030/gr%C3%B6%C3%9Fe%201%2B1%25.txt");
    minio.request("PUT", encoded, "hello").unwrap();
    let created = world.receiver.receives(1).await[0].json();
    assert_eq!(
        [&created["type"], &created["source"], &created["subject"]],
        ["s3:ObjectCreated:Put", "/buckets/photos", key]
    );
    assert_eq!((&created["data"]["key"], &created["data"]["size"]), (&json!(key), &json!(5)));
    assert!(slack.shows("#uploads", 1).await[0].payload["blocks"].to_string().contains(key));

    minio.request("DELETE", encoded, "").unwrap();
    assert_eq!(world.receiver.receives(2).await[1].json()["type"], "s3:ObjectRemoved:Delete");
}

#[tokio::test]
async fn a_record_that_can_never_be_accepted_is_counted_and_blocks_nothing() {
    let (world, admin) = served().await;
    let good = json!({"eventName": "ObjectCreated:Put", "s3": {"bucket": {"name": "b"}, "object": {"key": "a%0Ab"}}});
    for _ in 0..2 {
        let reply = ok(admin.post("/events").json(&json!({"Records": [{"eventName": "x"}, good]}))).await;
        assert!(reply["warnings"][0].as_str().unwrap().starts_with("record 1 was skipped"), "{reply}");
    }
    assert_eq!(world.count("SELECT count(*) FROM outbox.events").await, 1);
    has_metric(&world.dispatcher, &format!("outboxd_skipped_records_total{{namespace=\"{}\"}} 2", world.namespace))
        .await;
}

#[tokio::test]
async fn deltagliders_and_zeros_envelopes_leave_as_they_came_and_sort_by_their_names() {
    let (world, admin) = served().await;
    for (format, types) in [("DeltaGlider", "Object*"), ("Zero", "data.*")] {
        let spec = json!({"format": format, "matches": [{"types": [types]}], "orderBy": "All"});
        world.subscribe(&format.to_lowercase(), to(&world.receiver, spec)).await;
    }
    let zero = json!({"id": "e1", "event": "data.created", "createdAt": "2030-01-31T12:00:00Z", "project": "blog", "data": [1]});
    ok(admin.post("/events").json(&zero)).await;
    assert_eq!(world.receiver.receives(1).await[0].json(), zero);

    for (id, bucket, key) in [(7, "b", "a"), (8, "a", "b")] {
        let event = json!({"id": id, "kind": "ObjectCreated", "bucket": bucket, "key": key, "source": "s3_api",
            "occurred_at": 1_777_900_000, "payload": {"content_length": 12}});
        ok(admin.post("/events").json(&json!({"schema": "deltaglider.event.v1", "event": event}))).await;
        let received = world.receiver.receives(id - 5).await[id - 6].json();
        event.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&received["event"][name], value));
    }
    for (sort, first) in [("key", "a"), ("bucket", "b")] {
        let page = ok(admin.get(&format!("/deliveries?subscription=deltaglider&sort={sort}&order=asc"))).await;
        assert_eq!(page["rows"][0]["subject"], first, "{page}");
    }
}
