//! Customers are strangers: they reach only their own rows, and learn nothing else.

use std::{collections::BTreeSet, process::Command};

use harness::{Public, output_of};

use super::*;
use crate::api::answer;

/// Every route that takes a token, with a body that its owner may send. `{id}` and `{delivery}` are filled in.
const ROUTES: [(&str, &str); 22] = [
    ("GET /v1", ""),
    ("GET /v1/event-types", ""),
    ("GET /v1/stream", ""),
    ("GET /v1/webhooks", ""),
    ("POST /v1/webhooks", r#"{"url": "http://127.0.0.1:1", "events": ["order.never"]}"#),
    ("GET /v1/webhooks/{id}", ""),
    ("PATCH /v1/webhooks/{id}", r#"{"description": "changed"}"#),
    ("POST /v1/webhooks/{id}/rotate-secret", ""),
    ("POST /v1/webhooks/{id}/resume", ""),
    ("GET /v1/webhooks/{id}/deliveries", ""),
    ("GET /v1/webhooks/{id}/deliveries/{delivery}", ""),
    ("POST /v1/webhooks/{id}/deliveries/{delivery}/resend", ""),
    ("POST /v1/webhooks/{id}/test", ""),
    ("POST /v1/webhooks/{id}/requeue", ""),
    ("POST /v1/webhooks/{id}/replay", r#"{"since": "1h"}"#),
    ("GET /events", ""),
    ("GET /repos/acme/handbook/-/events", ""),
    ("GET /subscriptions", ""),
    ("POST /subscriptions", r#"{"backend": "webhook", "config": {"url": "http://127.0.0.1:1"}}"#),
    ("POST /subscriptions/{id}/resume", ""),
    ("DELETE /subscriptions/{id}", ""),
    ("DELETE /v1/webhooks/{id}", ""),
];

/// Returns the status, and the body unless it is a stream.
async fn try_route(customer: &Customer, (route, body): (&str, &str), [id, delivery]: [&str; 2]) -> (u16, String) {
    let (method, path) = route.split_once(' ').unwrap();
    let path = path.replace("{id}", id).replace("{delivery}", delivery);
    let response = customer.request(method.parse().unwrap(), &path).body(body.to_owned()).send().await.unwrap();
    let is_stream = response.headers().get("content-type").is_some_and(|it| it == "text/event-stream");
    (response.status().as_u16(), if is_stream { String::new() } else { response.text().await.unwrap() })
}

#[tokio::test]
async fn no_route_lets_a_foreign_read_only_expired_or_revoked_token_do_more_than_it_may() {
    let world = portal_with(json!({})).await;
    world.resource("WebhookPortal", "partners").set(spec_with(json!({}))).await;
    let ((acme, path), (_second, elsewhere)) = (world.acme().await, world.portal_dispatcher(&[]).await);
    world.publish_for("acme", 1..=1).await;
    let delivered = reads(&acme, &format!("{path}/deliveries"), json!({"counts": {"delivered": 1}})).await;
    let (id, delivery) = (path.rsplit('/').next().unwrap(), delivered["deliveries"][0]["id"].to_string());
    let before = reads(&acme, &path, json!({"delivered": 1})).await;

    let document = ok(acme.get("/v1/openapi.json")).await;
    let operations = document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods
            .as_object()
            .unwrap()
            .keys()
            .filter(|key| *key != "parameters")
            .map(move |method| format!("{} {path}", method.to_uppercase()))
    });
    let tried =
        ROUTES.iter().map(|(route, _)| *route).filter(|route| route.contains(" /v1")).chain(["GET /v1/openapi.json"]);
    assert_eq!(operations.collect::<BTreeSet<_>>(), tried.map(str::to_owned).collect(), "a route is not in the table");

    let token = async |portal, customer, fields| elsewhere.customer(portal, customer, fields).await;
    let (other, namesake) = (token(PORTAL, "globex", json!({})).await, token("partners", "acme", json!({})).await);
    let read_only = token(PORTAL, "acme", json!({"read_only": true})).await;
    let (expired, revoked) =
        (token(PORTAL, "acme", json!({"expires_in": "1s"})).await, token(PORTAL, "acme", json!({})).await);
    ok(revoked.get(&path)).await;
    let revoke = format!("/webhookportals/{PORTAL}/customers/acme/tokens/{}", revoked.token_id);
    assert_eq!(world.listeners.admin.request(Method::DELETE, &revoke).send().await.unwrap().status(), 204);
    reads(&expired, &path, json!({"status": 401, "detail": "~expired"})).await;
    let of_kubernetes = Customer { token: world.cluster.token.clone(), ..acme.clone() };

    for route in ROUTES {
        for invalid in [&expired, &revoked, &of_kubernetes] {
            assert_eq!(try_route(invalid, route, [id, &delivery]).await.0, 401, "{route:?}");
        }
        let (status, body) = try_route(&read_only, route, [id, &delivery]).await;
        assert_eq!(status, if route.0.starts_with("GET") { 200 } else { 403 }, "{route:?}");
        assert!(!body.contains("whsec_"), "{body}");
        for stranger in [&other, &namesake] {
            let found = try_route(stranger, route, [id, &delivery]).await;
            assert!(!found.1.contains(id) && !found.1.contains(&world.receiver.url()), "{found:?}");
            if route.0.contains("{id}") {
                let missing = try_route(stranger, route, ["0b8f6a52-6a0e-4f0c-9a55-1f1f4c1d7e01", "999"]).await;
                assert_eq!((found.0, &found), (404, &missing), "{route:?}");
            }
        }
    }
    // The id of another's delivery finds nothing under one's own endpoint either.
    let own = other.add_endpoint(&world.receiver.url(), json!({})).await;
    refused(other.get(&format!("{own}/deliveries/{delivery}")), 404, "no such delivery").await;
    refused(other.post(&format!("{own}/deliveries/{delivery}/resend")), 404, "no such delivery").await;
    assert_eq!(ok(other.post(&format!("{own}/replay")).json(&json!({"since": "1h"}))).await["replayed"], 0);
    assert_eq!((ok(acme.get(&path)).await, world.receiver.requests().len()), (before, 1));

    // The table is right: the owner may do all of it. The last route is left out, since the one before it has
    // deleted the endpoint.
    for route in &ROUTES[..ROUTES.len() - 1] {
        let (status, body) = try_route(&acme, *route, [id, &delivery]).await;
        assert!((200..300).contains(&status) && !body.contains("partners"), "{route:?}: {body}");
    }
    let as_team = harness::Caller { token: acme.token, ..world.listeners.admin.clone() };
    assert_eq!(answer(as_team.get("/deliveries")).await.0, 401);
}

#[tokio::test]
async fn a_mistake_is_a_400_that_names_it_and_stores_nothing() {
    let world = portal_with(json!({"allowHttp": false, "maxEndpoints": 2})).await;
    world
        .resource("EventType", "order.created")
        .set(json!({"type": "order.created", "description": "An order was placed."}))
        .await;
    let acme = world.customer("acme").await;
    let hook = |fields: Value| {
        let hook = merged(json!({"url": "https://127.0.0.1:1/", "events": ["order.created"]}), fields);
        acme.post("/v1/webhooks").json(&hook)
    };
    for (fields, words) in [
        (json!({"url": "http://127.0.0.1:1"}), "https://"),
        (json!({"url": "ftp://127.0.0.1"}), "url"),
        (json!({"url": "127.0.0.1/hook"}), "url"),
        (json!({"url": ""}), "url is empty"),
        (json!({"url": "https://127.0.0.1/a\nb"}), "control character"),
        (json!({"url": format!("https://127.0.0.1/{}", "x".repeat(3000))}), "2048"),
        (json!({"url": 7}), "url"),
        (json!({"events": ["order.craeted"]}), r#"did you mean "order.created""#),
        (json!({"events": ["internal.audit"]}), r#""internal.audit""#),
        (json!({"events": ["outboxd.*"]}), r#""outboxd.*""#),
        (json!({"events": ["order.*d"]}), r#""order.*d""#),
        (json!({"events": ["a\u{0}"]}), "control character"),
        (json!({"events": []}), "events is empty"),
        (json!({"collections": (0..2000).map(|it| it.to_string()).collect::<Value>()}), "4096"),
        (json!({"secret": "not base64!"}), "secret"),
        (json!({"headers": {"Host": "x"}}), "Host"),
        (json!({"headers": {"webhook-signature": "x"}}), "webhook-signature"),
        (json!({"headers": {"X-A": "a\r\nX-B: b"}}), "X-A"),
        (json!({"description": "x".repeat(2000)}), "description"),
        (json!({"template": "{{ 1 }}"}), "template"),
        (json!({"cel": "true"}), "cel"),
        (json!({"customer": "globex"}), "customer"),
    ] {
        refused(hook(fields), 400, words).await;
    }
    refused(hook(json!({"description": "x".repeat(40_000)})), 413, "32 KiB").await;
    for path in
        ["/v1/webhooks/%00", "/v1/webhooks/%ff", "/v1/webhooks/'%20OR%201=1", "/v1/stream?since_seq=x", "/portal/%00"]
    {
        let status = acme.get(path).send().await.unwrap().status();
        assert!(status == 400 || status == 404, "{path}: {status}");
    }
    assert_eq!(world.count("SELECT count(*) FROM outbox.endpoints").await, 0);

    let statuses = futures::future::join_all((0..6).map(|_| answer(hook(json!({}))))).await;
    assert_eq!(statuses.iter().filter(|(status, _)| *status == 201).count(), 2, "{statuses:?}");
    refused(hook(json!({})), 409, "limit of 2").await;
}

#[tokio::test]
async fn what_the_namespace_may_reach_is_not_open_to_its_customers() {
    let (install, public) = (crate::install().await, Public::on_a_free_port());
    // The namespace's own subscriptions may reach all of loopback. Since customers may reach something, `localhost` is looked up.
    let [listen, url] = public.flags();
    let (world, admin) = crate::api::served_with(install, &[&listen, &url, "--allow-customer-network=127.0.0.9"]).await;
    let world = Served { world, listeners: Listeners { admin, public } };
    world.portal().set(spec_with(json!({"retry": in_an_hour()}))).await;
    let (acme, port) = (world.customer("acme").await, world.receiver.address.port());
    for host in ["127.0.0.1", "0x7f.1", "2130706433", "[::1]", "[::ffff:127.0.0.1]"] {
        let hook = json!({"url": format!("http://{host}:{port}"), "events": ["*"]});
        refused(acme.post("/v1/webhooks").json(&hook), 400, "is not a public address").await;
    }

    // A name with a private address cannot be told from one with none. The second is too long to be looked up.
    let mut seen = Vec::new();
    for host in ["localhost".to_owned(), format!("{}.invalid", "x".repeat(70))] {
        seen.push(acme.add_endpoint(&format!("http://{host}:{port}"), json!({})).await);
    }

    world.publish_for("acme", 1..=1).await;
    for path in seen {
        reads(
            &acme,
            &path,
            json!({"state": "Retrying", "message": "the host has no public address; check the URL's spelling"}),
        )
        .await;
        let listed = ok(acme.get(&format!("{path}/deliveries"))).await;
        let detail = ok(acme.get(&format!("{path}/deliveries/{}", listed["deliveries"][0]["id"]))).await;
        assert!(detail["attempts"] == 1 && !detail.to_string().contains("127.0.0.1"), "{detail}");
    }
    assert!(world.receiver.requests().is_empty());
}

#[tokio::test]
async fn a_customer_at_its_limits_and_with_hanging_endpoints_holds_up_no_other() {
    let world = portal_with(json!({"maxInFlight": 1000, "timeout": "2m"})).await;
    let (greedy, hanging) = (world.customer("greedy").await, Receiver::start().await);
    hanging.hang();
    let mut path = String::new();
    for _ in 0..10 {
        path = greedy.add_endpoint(&hanging.url(), json!({})).await;
    }
    world.publish_for("greedy", 1000..=1999).await;
    hanging.receives(200).await;
    let (test, replay) = (format!("{path}/test"), format!("{path}/replay"));
    let requests: [(&str, &dyn Fn() -> reqwest::RequestBuilder); 3] = [
        ("tests", &|| greedy.post(&test)),
        ("replays", &|| greedy.post(&replay).json(&json!({"since": "1s", "dry_run": true}))),
        ("requests", &|| greedy.get("/v1/webhooks/none")),
    ];
    for (what, request) in requests {
        let refusal = eventually(async || {
            let answers =
                futures::future::join_all((0..if what == "requests" { 100 } else { 4 }).map(|_| request().send()))
                    .await;
            answers.into_iter().flatten().find(|it| it.status() == 429).ok_or(format!("too many {what}"))
        })
        .await;
        assert!(refusal.headers().contains_key("retry-after") && refusal.text().await.unwrap().contains(what));
    }

    let (acme, path) = world.acme().await;
    ok(acme.post(&format!("{path}/test"))).await;
    world.publish_for("acme", 1..=50).await;
    world.receiver.receives(51).await;
    assert_eq!(hanging.requests().len(), hanging.most_open(), "none of those has timed out yet");
}

#[tokio::test]
async fn a_customers_url_secret_headers_and_token_are_in_no_dump_log_metric_or_answer_to_the_team() {
    const MARKER: &str = "TopSecretMarker0";
    let world = portal_and_flags(json!({"retry": quickly(1)}), &["--log-level=trace"]).await;
    world
        .receiver
        .answer(async |it| (axum::http::StatusCode::BAD_GATEWAY, format!("{} {}", it.uri, it.header("x-key"))));
    let acme = world.customer("acme").await;
    let fields = json!({"secret": format!("whsec_{MARKER}sign"), "headers": {"X-Key": format!("{MARKER}header")}});
    let path = acme.add_endpoint(&format!("{}/{MARKER}?key={MARKER}", world.receiver.url()), fields).await;
    acme.public.http.get(format!("{}/v1/stream?access_token={}", acme.public.url, acme.token)).send().await.unwrap();
    world.publish_for("acme", 1..=1).await;
    let own = reads(&acme, &path, json!({"failed": 1})).await.to_string();
    assert!(own.contains(&format!("{MARKER}sign")) && !own.contains(&format!("{MARKER}header")));
    world.portal().delivery(json!({"failed": 1})).await;

    let mut places = vec![
        output_of(Command::new("pg_dump").arg(&world.database_url)).unwrap(),
        world.kubectl(&["get", "whp,events", "-o=json"]).unwrap(),
        world.dispatcher.probe("/metrics").await.unwrap().1,
        world.dispatcher.log(),
        world.operator.log(),
    ];
    for path in ["/webhookportals/customers/customers/acme", "/deliveries", "/deliveries/1", "/subscriptions"] {
        places.push(ok(world.listeners.admin.get(path)).await.to_string());
    }
    for secret in [MARKER.to_owned(), hex::encode(MARKER), acme.token[5..].to_owned()] {
        assert_eq!(places.iter().position(|place| place.contains(&secret)), None, "{secret}");
    }
}

/// Waits until the endpoint's only delivery has failed, and returns it with its event and its attempts.
async fn only_delivery(customer: &Customer, path: &str) -> Value {
    let listed = reads(customer, &format!("{path}/deliveries"), json!({"counts": {"failed": 1}})).await;
    ok(customer.get(&format!("{path}/deliveries/{}", listed["deliveries"][0]["id"]))).await
}

#[tokio::test]
async fn an_event_that_its_schema_rejects_cannot_be_read_from_its_delivery() {
    let world = portal_with(json!({})).await;
    world.resource("EventType", "created").set(json!({"type": "order.created", "schema": {"type": "string"}})).await;
    let (acme, path) = world.acme().await;
    world.publish_for("acme", 1..=1).await;
    assert_eq!(only_delivery(&acme, &path).await["event"], Value::Null);
    assert!(world.receiver.requests().is_empty());
}

#[tokio::test]
async fn a_proxys_error_page_is_not_shown() {
    let (mut world, proxy) = (portal_with(json!({"retry": quickly(1)})).await, Receiver::start().await);
    proxy.answer(async |_| (reqwest::StatusCode::FORBIDDEN, "refused by proxy-7.corp"));
    let (acme, path) = world.acme().await;
    world.dispatcher.stop().await;
    let [listen, url] = world.listeners.public.flags();
    let flags = ["dispatcher", "--proxy-from-env", "--allow-customer-network=127.0.0.1", &listen, &url];
    let _dispatcher = world.spawn(world.command(&flags).env("HTTP_PROXY", proxy.url()));
    world.publish_for("acme", 1..=1).await;
    proxy.receives(1).await;
    let delivery = only_delivery(&acme, &path).await;
    assert!(delivery["status_code"] == 403 && !delivery.to_string().contains("proxy-7"), "{delivery}");
}

#[tokio::test]
async fn a_list_of_types_that_is_too_long_and_a_bound_that_is_too_old_are_refused() {
    let world = portal_with(json!({})).await;
    let (acme, path) = world.acme().await;
    let types: Vec<String> = (0..300).map(|number| format!("order.of-some-kind-{number}")).collect();
    refused(acme.post(&format!("{path}/replay")).json(&json!({"since": "1h", "events": types})), 400, "4096").await;
    refused(acme.get(&format!("/v1/stream?types={}", types.join(","))), 400, "4096").await;
    let bound = "-009000-01-01T00:00:00Z";
    refused(acme.post(&format!("{path}/requeue")).json(&json!({"bound": bound})), 400, "bound").await;
    refused(acme.post(&format!("{path}/replay")).json(&json!({"since": "1h", "bound": bound})), 400, "bound").await;
}
