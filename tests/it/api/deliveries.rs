//! Finding deliveries and events, and acting on them.

use harness::{Receiver, eventually};
use serde_json::json;

use super::*;
use crate::world::*;

/// Delivery 1 is delivered, 2 failed, 3 waits for a retry and 4 is in progress.
async fn one_of_each(world: &World, admin: &Caller) {
    world.receiver.answer(async |request| match request.number() {
        4 => std::future::pending().await,
        number => (axum::http::StatusCode::from_u16([200, 400, 503][number as usize - 1]).unwrap(), "no, thanks"),
    });
    world.hook_with(json!({"retry": {"initialDelay": "1h", "onStatus": [503]}, "timeout": "2m"})).await;
    for (number, type_, subject, day) in
        [(1, "b", "x_1", 3), (2, "d", "x%2", 1), (3, "a", "y/3", 4), (4, "c", "x/4", 2)]
    {
        world
            .publish_with(&format!(
                "'{type_}', '{number}', '{subject}', '/{subject}', 'e{number}', occurred_at => '2020-01-0{day}Z'"
            ))
            .await;
    }
    let expected = json!({"pending": 1, "in_progress": 1, "delivered": 1, "failed": 1});
    eventually(async || {
        Some(ok(admin.get("/deliveries")).await)
            .filter(|page| page["counts"] == expected && page["rows"][1]["attempts"] == 1)
            .ok_or("one of each")
    })
    .await;
}

#[tokio::test]
async fn deliveries_are_sorted_filtered_and_paged() {
    let (world, admin) = served().await;
    one_of_each(&world, &admin).await;
    for (query, ids) in [
        ("", json!([4, 3, 2, 1])),
        ("sort=created_at&order=asc&limit=2&offset=1", json!([2, 3])),
        ("sort=occurred_at", json!([3, 1, 4, 2])),
        ("sort=next_attempt_at", json!([3, 4, 2, 1])),
        ("sort=delivered_at", json!([1, 4, 3, 2])),
        ("sort=attempts&order=asc", json!([4, 1, 2, 3])),
        ("sort=status&order=asc", json!([1, 2, 4, 3])),
        ("sort=type", json!([2, 4, 1, 3])),
        ("sort=source&order=asc", json!([2, 4, 1, 3])),
        ("sort=subject&limit=1", json!([3])),
        ("status=pending", json!([3])),
        ("status=in_progress&subscription=hook", json!([4])),
        ("status=failed&subscription=WebhookSubscription/hook", json!([2])),
        ("event_id=e3", json!([3])),
        ("type=b", json!([1])),
        ("subject=x*", json!([4, 2, 1])),
        ("subject=x_4", json!([])),
        ("source=/x%252", json!([2])),
        ("since=2020-01-02T00:00:00Z&until=2020-01-04T00:00:00Z", json!([4, 1])),
        ("offset=9", json!([])),
    ] {
        assert_eq!(column(&ok(admin.get(&format!("/deliveries?{query}"))).await, "id"), ids, "{query}");
    }
    let page = ok(admin.get("/deliveries?subject=x*&status=failed&limit=9999")).await;
    assert_eq!(page["counts"], json!({"pending": 0, "in_progress": 1, "delivered": 1, "failed": 1}));
    assert_eq!(
        json!([page["total"], page["limit"], page["delivery_enabled"], page["delivery_active"]]),
        json!([1, 500, true, true])
    );

    let retrying = ok(admin.get("/deliveries/3")).await;
    assert_eq!(
        json!([retrying["event"]["data"], retrying["history"][0]["status_code"], retrying["history"][0]["reply"]]),
        json!([3, 503, "no, thanks"])
    );
    assert!(retrying["waiting_for"].as_str().unwrap().starts_with("its retry at"));
    world.hook().edit(json!({"suspend": true})).await;
    assert_eq!(ok(admin.get("/v1/deliveries")).await["delivery_enabled"], false);
}

#[tokio::test]
async fn only_what_has_failed_is_requeued_and_purge_removes_a_backlog() {
    let (world, admin) = served().await;
    one_of_each(&world, &admin).await;
    refused(admin.post("/deliveries/1/requeue"), 409, "is delivered").await;
    refused(admin.post("/deliveries/99/requeue"), 404, "no delivery 99").await;
    refused(admin.post("/deliveries/requeue").json(&json!({"ids": vec![1; 501]})), 400, "at most 500").await;
    assert_eq!(ok(admin.post("/deliveries/requeue").json(&json!({"ids": [1, 2, 2, 3, 99]}))).await["requeued"], 1);
    world.counts("SELECT attempts::bigint FROM outbox.deliveries WHERE id = 2 AND status = 'failed' UNION ALL SELECT 0 LIMIT 1", 2).await;
    assert_eq!(ok(admin.get("/deliveries/2")).await["history"].as_array().unwrap().len(), 2);

    let purge =
        |query: &str| admin.request(reqwest::Method::DELETE, &format!("/webhooksubscriptions/hook/deliveries{query}"));
    assert_eq!(ok(purge("?status=failed")).await["purged"], 1);
    world.assert_counters().await;
    world.hook().delete().await;
    eventually(async || {
        (column(&ok(admin.get("/subscriptions")).await, "state") == json!(["Held"]))
            .then_some(())
            .ok_or("a held backlog")
    })
    .await;
    assert_eq!(ok(purge("")).await["purged"], 2);
    assert_eq!(ok(admin.get("/subscriptions")).await["rows"], json!([]));
}

#[tokio::test]
async fn replay_test_and_resume_reach_only_their_subscription() {
    let (world, admin) = served().await;
    let bystander = Receiver::start().await;
    let other = world.subscribe("other", to(&bystander, json!({"matches": [{"types": ["outboxd.test"]}]}))).await;
    let hook = world.hook_with(json!({"matches": [{"cel": "data != 3"}]})).await;
    world.publish(1..=4).await;
    hook.drained().await;
    let time_of = async |number: i64| {
        sqlx::query_scalar::<_, String>("SELECT to_json(created_at) #>> '{}' FROM outbox.events WHERE number = $1")
            .bind(number)
            .fetch_one(&world.database)
            .await
            .unwrap()
    };
    let replay =
        async |range: Value| ok(admin.post("/webhooksubscriptions/hook/replay").json(&range)).await["replayed"].clone();

    assert_eq!(replay(json!({"since": "1h", "dry_run": true})).await, 3);
    assert_eq!(replay(json!({"since": time_of(2).await, "until": time_of(4).await})).await, 1);
    let requests = world.receiver.receives(4).await;
    let ids: Vec<&str> =
        requests.iter().filter(|request| request.number() == 2).map(|request| request.header("webhook-id")).collect();
    assert_eq!(ids, [ids[0]; 2]);

    world.receiver.answer_with(410);
    let test = ok(admin.post("/webhooksubscriptions/hook/test")).await;
    hook.delivery(json!({"state": "Suspended"})).await;
    world.receiver.answer_with(200);
    assert_eq!(
        ok(admin.post("/webhooksubscriptions/hook/resume")).await,
        json!({"resumed": true, "suspended_by_spec": false})
    );
    hook.delivery(json!({"state": "Healthy", "delivered": 5})).await;
    assert_eq!(world.receiver.accepted()[4].json()["id"], test["event_id"]);
    other.drained().await;
    assert!(bystander.requests().is_empty());
}

#[tokio::test]
async fn the_journal_is_paged_newest_first_and_its_types_are_listed() {
    let (world, admin) = served().await;
    world.publish_with("'rare', '0'").await;
    world.publish(1..=1500).await;
    world.counts("SELECT count(*) FROM outbox.inbox", 0).await;
    let data = |page: &Value| {
        column(page, "event").as_array().unwrap().iter().map(|event| event["data"].clone()).collect::<Value>()
    };

    let first = ok(admin.get("/events?limit=2")).await;
    let second = ok(admin.get(&format!("/events?limit=2&before_seq={}", first["next_before_seq"]))).await;
    assert_eq!([data(&first), data(&second)], [json!([1500, 1499]), json!([1498, 1497])]);
    let rare = ok(admin.get("/events?types=ra*")).await;
    assert_eq!((data(&rare), &rare["next_before_seq"]), (json!([0]), &Value::Null));
    assert_eq!(column(&ok(admin.get("/event-types")).await, "type"), json!(["order.created", "rare"]));
}

#[tokio::test]
async fn explain_says_what_became_of_an_event_at_each_subscription() {
    let (world, admin) = served().await;
    let broken = Receiver::start().await;
    broken.answer_with(500);
    let cases = [
        ("a", to(&world.receiver, json!({})), "delivered at"),
        ("b", to(&broken, json!({"retry": quickly(1)})), "failed on attempt 1: HTTP 500"),
        ("c", to(&broken, json!({"retry": in_an_hour(), "orderBy": "All"})), "which is before it in line"),
        ("d", to(&broken, json!({"suspend": true})), "to be resumed"),
        (
            "e",
            to(&broken, json!({"matches": [{"types": ["x"]}, {"data": {"a.b": ["1"]}}, {"cel": "data > 5"}]})),
            "spec.matches[0].types does not match the type; spec.matches[1].data does not match at a.b; spec.matches[2].cel is false",
        ),
        ("f", to(&world.receiver, json!({"dampen": [{"window": "1h"}]})), "dampened"),
    ];
    for (name, spec, _) in &cases {
        world.subscribe(name, spec.clone()).await;
    }
    world.publish(1..=1).await;
    world.publish_with("'order.created', '2', id => 'a/b c'").await;

    eventually(async || {
        let fates = ok(admin.get("/events/a%2Fb%20c")).await["events"][0]["subscriptions"].take();
        let says = |name: &str, words: &str| {
            fates.as_array().unwrap().iter().any(|fate| {
                fate["subscription"] == format!("WebhookSubscription/{name}")
                    && fate["explanation"].as_str().unwrap().contains(words)
            })
        };
        cases.iter().all(|(name, _, words)| says(name, words)).then_some(()).ok_or(fates.to_string())
    })
    .await;
    refused(admin.get("/events/nope"), 404, "rolled back").await;
}

#[tokio::test]
async fn preview_shows_the_request_or_the_blocks_and_reads_no_secret() {
    let (world, admin) = served().await;
    world.secret("crm", json!({"key": "TopSecretMarker0"})).await;
    let preview = |kind: &str, spec: Value| {
        admin.post("/preview").json(
            &json!({"manifest": {"kind": kind, "spec": spec}, "event": {"type": "order.created", "data": {"a": 1}}}),
        )
    };
    let secret = json!({"name": "crm", "key": "key"});

    let webhook = ok(preview(
        "WebhookSubscription",
        json!({"url": "https://a.example/x", "format": "Data", "headers": [{"name": "X-Key", "secretRef": secret}]}),
    ))
    .await;
    let request = &webhook["requests"][0];
    assert_eq!(
        json!([request["url"], request["body"], request["headers"]["x-key"]]),
        json!(["https://a.example/x", r#"{"a":1}"#, "<secret:crm/key>"])
    );
    let slack =
        ok(preview("SlackRoute", json!({"botTokenSecretRef": secret, "routes": [{"channel": "a"}, {"channel": "b"}]})))
            .await;
    assert!(
        slack["requests"][1]["channel"] == "#b"
            && slack["requests"][1]["body"].as_str().unwrap().contains("Order created")
    );
    let missed =
        ok(preview("WebhookSubscription", json!({"url": "https://a.example", "matches": [{"sources": ["/x"]}]}))).await;
    assert_eq!(
        json!([missed["matches"], missed["reason"]]),
        json!([false, "spec.matches[0].sources does not match the source"])
    );
    refused(
        preview("WebhookSubscription", json!({"url": "https://a.example", "matches": [{"type": ["x"]}]})),
        422,
        "spec.matches[0].type is not a field",
    )
    .await;
}

#[tokio::test]
async fn a_subscription_shows_its_last_hour_and_its_spec_without_credentials() {
    let (world, admin) = served().await;
    world.receiver.answer_by(|request| if request.number() == 1 { 400 } else { 200 });
    world.hook_with(json!({"retry": quickly(1), "headers": [{"name": "x-key", "value": "s3cret"}]})).await;
    world.publish(1..=3).await;
    world.hook().drained().await;

    let activity = ok(admin.get("/activity?subscriptions=WebhookSubscription/hook,SlackRoute/none")).await;
    let [row] = &activity["rows"].as_array().unwrap()[..] else { panic!("{activity}") };
    let total = |series: &str| row[series].as_array().unwrap()[57..].iter().filter_map(Value::as_i64).sum::<i64>();
    assert_eq!((total("succeeded"), total("failed")), (2, 1));

    world.hook().patch(json!({"spec": {"matches": [{"cel": "data."}]}})).await;
    let why = world.hook().shows(json!({"Ready": {"status": "False"}})).await["Ready"]["message"].take();
    let shown = harness::eventually(async || {
        let shown = ok(admin.get("/webhooksubscriptions/hook")).await;
        if shown["not_ready"] == why { Ok(shown) } else { Err(shown) }
    });
    let declared = shown.await["declared"].to_string();
    assert!(declared.contains("x-key") && !declared.contains("s3cret") && !declared.contains("/hook"), "{declared}");
}
