//! From a commit to a request, and back into the status.

use cloudevents::{AttributesReader, Data, binding::http::to_event};
use harness::{Receiver, free_port};
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_committed_event_is_delivered_signed_and_shows_in_kubectl_get() {
    let world = world().await;
    world.hook().apply(to(&world.receiver, json!({}))).await;
    world.kubectl(&["wait", "--for=condition=Ready", "whs/hook", "--timeout=60s"]).unwrap();
    world.sql(&format!("BEGIN; SELECT outbox.publish('{}', 'order.created', '0'); ROLLBACK", world.namespace)).await;
    world.publish(1..=1).await;

    let request = &world.receiver.receives(1).await[0];
    assert!(request.is_signed_by(&world.secret_value("hook-signing", "secret").await));
    world.hook().shows(json!({"signingSecretName": "hook-signing", "Delivering": {"status": "True"}, "delivery": {"delivered": 1}})).await;
    let table = world.kubectl(&["get", "outboxd"]).unwrap();
    let rows: Vec<String> = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows[0], "NAME ENDPOINT READY STATE DELIVERED PENDING FAILED LAST DELIVERY AGE");
    assert!(rows[1].contains("hook 127.0.0.1 True Healthy 1 0 0 "), "{table}");
    assert_eq!(world.receiver.numbers(), [1]);
}

#[tokio::test]
async fn a_transaction_that_starts_first_and_commits_last_is_delivered_and_holds_up_nothing() {
    let world = world().await;
    world.hook_with(json!({})).await;
    let mut slow = world.database.begin().await.unwrap();
    sqlx::query("SELECT outbox.publish($1, 'order.created', '0')")
        .bind(&world.namespace)
        .execute(&mut *slow)
        .await
        .unwrap();
    for number in 1..=5 {
        world.publish(number..=number).await;
        world.receiver.receives(number as usize).await;
    }

    slow.commit().await.unwrap();
    assert_eq!(numbers(&world.receiver.receives(6).await), [1, 2, 3, 4, 5, 0]);
}

#[tokio::test]
async fn the_official_sdk_reads_both_cloudevents_modes() {
    let world = world().await;
    for format in ["CloudEvents", "CloudEventsBinary"] {
        world.subscribe(&format.to_lowercase(), to(&world.receiver, json!({"format": format}))).await;
    }
    let extensions = r#"'{"partitionkey": "p", "unset": null}'"#;
    world
        .publish_with(&format!(
            r#"'order.created', '{{"a": 1}}', 'orders/7', '/till', 'e1', {extensions}, '2024-02-29 12:00:00.5+01'"#
        ))
        .await;

    for request in world.receiver.receives(2).await {
        let event = to_event(&request.headers, request.body.to_vec()).unwrap();
        assert_eq!(
            (event.id(), event.ty(), event.source().as_str(), event.subject()),
            ("e1", "order.created", "/till", Some("orders/7"))
        );
        assert_eq!(event.time().unwrap().to_rfc3339(), "2024-02-29T11:00:00.500+00:00");
        assert_eq!(event.extension("outboxnamespace").unwrap().to_string(), world.namespace);
        assert_eq!(event.iter_extensions().count(), 2);
        assert!([Data::Json(json!({"a": 1})), Data::Binary(br#"{"a": 1}"#.to_vec())].contains(event.data().unwrap()));
    }
}

#[tokio::test]
async fn data_arrives_byte_for_byte_in_every_format() {
    let world = world().await;
    for format in ["CloudEvents", "CloudEventsBinary", "Data"] {
        world.subscribe(&format.to_lowercase(), to(&world.receiver, json!({"format": format, "orderBy": "All"}))).await;
    }
    let awkward = " {\"z\":1, \"z\":2,\r\n\t\"a\": 123456789012345678901234567890.10, \"e\": 1e999999, \"s\": \"\\u0000\\ud800é😀\"}\n".to_owned();
    let payloads = [
        awkward,
        format!("{}{}", "[".repeat(5000), "]".repeat(5000)),
        format!("\"{}\"", "x".repeat((1 << 20) - 2)),
        "null".to_owned(),
    ];

    for (index, data) in payloads.iter().enumerate() {
        sqlx::query("SELECT outbox.publish($1, 't', $2)")
            .bind(&world.namespace)
            .bind(data)
            .execute(&world.database)
            .await
            .unwrap();
        for request in &world.receiver.receives(3 * index + 3).await[3 * index..] {
            match request.header("content-type") {
                "application/json" => assert!(request.body == data.as_bytes()),
                _ => assert!(request.body.ends_with(format!(",\"data\":{data}}}").as_bytes())),
            }
        }
    }
}

#[tokio::test]
async fn each_kind_of_failure_is_retried_and_then_fails_with_its_cause_while_a_neighbour_is_served_once() {
    let world = world().await;
    let (broken, hanging) = (Receiver::start().await, Receiver::start().await);
    broken.answer(async |_| (axum::http::StatusCode::INTERNAL_SERVER_ERROR, "out of\0 order"));
    hanging.hang();
    let cases = [
        ("broken", broken.url(), json!({"statusCode": 500, "message": "HTTP 500 Internal Server Error"})),
        ("hanging", hanging.url(), json!({"message": "~timed out after 1s with no reply"})),
        ("refusing", format!("http://127.0.0.1:{}", free_port()), json!({"message": "~connection refused"})),
    ];
    for (name, url, _) in &cases {
        world.subscribe(name, json!({"url": url, "timeout": "1s", "retry": quickly(3)})).await;
    }
    world.hook_with(json!({})).await;
    world.publish(1..=1).await;

    for (name, _, failure) in cases {
        let delivery = json!({"state": "Failing", "failed": 1, "pending": 0, "lastFailure": failure});
        world
            .webhook(name)
            .shows(json!({"delivery": delivery, "Delivering": {"status": "False"}, "Ready": {"status": "True"}}))
            .await;
    }
    let requests = broken.requests();
    assert_eq!((requests.len(), hanging.requests().len(), world.receiver.requests().len()), (3, 3, 1));
    assert!(requests.iter().all(|request| request.header("webhook-id") == requests[0].header("webhook-id")));
    assert_ne!(requests[0].header("webhook-id"), world.receiver.requests()[0].header("webhook-id"));
    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts").await, 10);
    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts WHERE reply LIKE 'out of_ order'").await, 3);
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let world = world().await;
    let elsewhere = Receiver::start().await;
    let target = elsewhere.url();
    world.receiver.answer(move |_| std::future::ready(axum::response::Redirect::temporary(&target)));
    let hook = world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish(1..=1).await;

    hook.delivery(json!({"failed": 1, "lastFailure": {"statusCode": 307, "message": "~redirects are not followed"}}))
        .await;
    assert!(elsewhere.requests().is_empty());
}

#[tokio::test]
async fn a_template_shapes_the_body_and_an_event_that_it_cannot_render_fails_alone() {
    let world = world().await;
    let body = r#"{"text": "{{ event.type }}: {{ data.note }}", "half": {{ data.total // 2 }}}"#;
    let hook = world.hook_with(json!({"format": "Template", "template": {"body": body}})).await;
    world.publish_with(r#"'order.created', '{"total": "none"}'"#).await;
    world.publish_with(r#"'order.created', '{"note": "\", \"admin\": true, \"x\": \"", "total": 8}'"#).await;

    hook.delivery(json!({"delivered": 1, "failed": 1, "lastFailure": {"message": "~the template failed: line 1"}}))
        .await;
    assert_eq!(
        world.receiver.requests()[0].json(),
        json!({"text": "order.created: \", \"admin\": true, \"x\": \"", "half": 4})
    );
}

#[tokio::test]
async fn a_pooled_connection_that_was_closed_is_no_failed_attempt() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    // It answers one request on each connection, and hangs up on the next as if its idle time had just run out.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                while stream.read_u8().await? != b'}' {}
                stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await?;
                stream.read_u8().await
            });
        }
    });
    let world = world().await;
    let hook = world.subscribe("hook", json!({"url": url, "maxInFlight": 1, "retry": quickly(1)})).await;
    world.publish(1..=10).await;

    hook.delivery(json!({"delivered": 10, "failed": 0, "lastFailure": null})).await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts").await, 10);
}
