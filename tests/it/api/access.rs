//! Tokens, rights and the walls between namespaces.

use std::collections::BTreeSet;

use harness::{Api, Caller, Proxy};
use serde_json::{Value, json};

use super::*;
use crate::world::*;

const RIGHTS: [&str; 8] = [
    "create events",
    "list events",
    "watch events",
    "delete events",
    "list deliveries",
    "get deliveries",
    "update deliveries",
    "delete deliveries",
];

/// Every route that needs a right: the method, the path as the document has it, the right and a body.
fn routes() -> Vec<(&'static str, &'static str, &'static str, Value)> {
    let preview = json!({"manifest": {"kind": "WebhookSubscription", "spec": {"url": "https://a.example"}}, "event": {"type": "t"}});
    vec![
        ("post", "/events?type=t", "create events", json!(2)),
        ("get", "/events", "list events", Value::Null),
        ("get", "/events/{event_id}", "list events", Value::Null),
        ("get", "/events/{event_id}", "list deliveries", Value::Null),
        ("get", "/explain?id=first", "list events", Value::Null),
        ("get", "/explain?id=first", "list deliveries", Value::Null),
        ("delete", "/events?id=first&dry_run=true", "delete events", Value::Null),
        ("get", "/event-types", "list events", Value::Null),
        ("get", "/stream", "watch events", Value::Null),
        ("get", "/subscriptions", "list deliveries", Value::Null),
        ("get", "/{kind}/{name}", "list deliveries", Value::Null),
        ("get", "/activity?subscriptions=WebhookSubscription/hook", "list deliveries", Value::Null),
        ("get", "/deliveries", "list deliveries", Value::Null),
        ("get", "/deliveries/{id}", "get deliveries", Value::Null),
        ("post", "/deliveries/{id}/requeue", "update deliveries", Value::Null),
        ("post", "/deliveries/{id}/cancel", "update deliveries", Value::Null),
        ("post", "/deliveries/{id}/resend", "update deliveries", Value::Null),
        ("post", "/deliveries/requeue", "update deliveries", json!({"subscription": "hook"})),
        ("post", "/{kind}/{name}/resume", "update deliveries", Value::Null),
        ("post", "/{kind}/{name}/replay", "update deliveries", json!({"since": "1h"})),
        ("post", "/{kind}/{name}/test", "update deliveries", Value::Null),
        ("delete", "/{kind}/{name}/deliveries", "delete deliveries", Value::Null),
        ("post", "/preview", "list deliveries", preview),
        ("get", "/v1/activity?subscriptions=shop/WebhookSubscription/hook", "everywhere", Value::Null),
        ("get", "/v1/stream", "everywhere", Value::Null),
        ("get", "/v1/deliveries", "everywhere", Value::Null),
        ("get", "/v1/subscriptions", "everywhere", Value::Null),
    ]
}

fn call(caller: &Caller, method: &str, path: &str, body: &Value) -> RequestBuilder {
    let path =
        path.replace("{event_id}", "first").replace("{id}", "1").replace("{kind}/{name}", "webhooksubscriptions/hook");
    let request = caller.request(method.to_uppercase().parse().unwrap(), &path);
    if body.is_null() { request } else { request.json(body) }
}

async fn with_a_failed_delivery(world: &World) {
    world.receiver.answer_with(400);
    world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish_with("'t', '1', id => 'first'").await;
    world.hook().delivery(json!({"failed": 1})).await;
}

#[tokio::test]
async fn every_route_refuses_no_token_a_wrong_namespace_and_too_few_rights() {
    let (world, admin) = served().await;
    with_a_failed_delivery(&world).await;
    // A requeued delivery then stays pending, and can be cancelled.
    world.hook().edit(json!({"suspend": true})).await;
    world.hook().delivery(json!({"state": "Suspended"})).await;
    let caller = async |name: &str, rights: Vec<&str>| {
        world.account(name, &rights).await;
        Caller { token: world.token(name, true), ..admin.clone() }
    };
    let member = caller("member", RIGHTS.into()).await;
    let mut lacking = std::collections::HashMap::from([("everywhere", member.clone())]);
    for right in RIGHTS {
        lacking.insert(
            right,
            caller(&right.replace(' ', "-"), RIGHTS.into_iter().filter(|other| *other != right).collect()).await,
        );
    }

    for (method, path, right, body) in routes() {
        for (token, cause) in [("", "send a Kubernetes token"), ("forged", "not valid")] {
            refused(call(&Caller { token: token.into(), ..member.clone() }, method, path, &body), 401, cause).await;
        }
        refused(call(&Caller { namespace: "other".into(), ..member.clone() }, method, path, &body), 403, "may not")
            .await;
        refused(
            call(&lacking[right], method, path, &body),
            403,
            if right == "everywhere" { "all namespaces" } else { right },
        )
        .await;
        ok(call(if right == "everywhere" { &admin } else { &member }, method, path, &body)).await;
    }

    let document = ok(admin.api.http.get(admin.url("/v1/openapi.json"))).await;
    let documented = document["paths"].as_object().unwrap().iter().flat_map(|(path, item)| {
        let secured = item.as_object().unwrap().iter().filter(|(_, operation)| operation["security"].is_array());
        secured.map(move |(method, _)| format!("{method} {}", path.trim_start_matches("/v1/namespaces/{namespace}")))
    });
    let tried = routes().into_iter().map(|(method, path, ..)| format!("{method} {}", path.split('?').next().unwrap()));
    let for_any_user = ["get /access", "get /v1/access"].map(str::to_owned);
    // `portals::team` tries the routes for customers, which need a portal.
    let documented = documented.filter(|route| !route.contains("/customers"));
    assert_eq!(documented.collect::<BTreeSet<_>>(), tried.chain(for_any_user).collect());
    refused(Caller { token: "forged".into(), ..member.clone() }.get("/access"), 401, "not valid").await;
    assert_eq!(ok(lacking["create events"].get("/access")).await["rights"].as_array().unwrap().len(), RIGHTS.len() - 1);
    let everywhere = ok(member.get("/v1/access")).await;
    assert_eq!((&everywhere["rights"], &everywhere["namespaces"]), (&json!([]), &json!([world.namespace])));
    for reference in document.to_string().split("\"#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name} is not defined");
    }
    assert_eq!(ok(admin.api.http.get(admin.url("/v1"))).await["formats"][0], "CloudEvents");
}

#[tokio::test]
async fn no_id_or_name_reaches_another_namespaces_rows() {
    let (install, other) = crate::install_with_neighbour().await;
    let (world, admin) = served_with(install, &[]).await;
    with_a_failed_delivery(&world).await;
    world.webhook("theirs").in_namespace(&other).set(to(&world.receiver, json!({}))).await;
    let neighbour = Caller { namespace: other, ..admin.clone() };

    for (method, path, _, body) in
        routes().into_iter().filter(|(_, path, _, body)| path.contains('{') || body["subscription"].is_string())
    {
        assert_eq!(answer(call(&neighbour, method, path, &body)).await.0, 404, "{path}");
    }
    assert_eq!(ok(neighbour.post("/deliveries/requeue").json(&json!({"ids": [1]}))).await["requeued"], 0);
    let activity =
        format!("/activity?subscriptions=WebhookSubscription/hook,{}/WebhookSubscription/hook", world.namespace);
    for list in ["/deliveries", "/deliveries?event_id=first", "/events", "/event-types", &activity] {
        assert_eq!(ok(neighbour.get(list)).await["rows"], json!([]), "{list}");
    }
    assert_eq!(ok(admin.get("/deliveries/1")).await["status"], "failed");
}

#[tokio::test]
async fn a_token_in_the_url_must_be_for_outboxd_and_is_never_logged() {
    let install = crate::install().await;
    let (dispatcher, api) = install.api_dispatcher(&["--log-level=trace"]).await;
    install.account("sender", &["create events"]).await;
    let (own, general, caller) =
        (install.token("sender", true), install.token("sender", false), api.as_admin(&install));
    let in_url = |token: &str| api.http.post(caller.url(&format!("/events?type=t&access_token={token}"))).body("1");

    ok(in_url(&own)).await;
    refused(in_url(&general), 401, "audience outboxd").await;
    ok(Caller { token: general.clone(), ..caller.clone() }.post("/events?type=t").body("1")).await;
    assert!(![own, general].iter().any(|token| dispatcher.log().contains(token.rsplit('.').next().unwrap())));
}

#[tokio::test]
async fn without_the_api_server_nobody_gets_in() {
    let install = crate::install().await;
    let (proxy, api) = (Proxy::to(install.cluster.port).await, Api::at(harness::free_port()));
    let dispatcher = install.spawn(
        install
            .command(&["dispatcher", &api.flag()])
            .env("KUBECONFIG", install.cluster.kubeconfig_for(None, proxy.port)),
    );
    dispatcher.ready().await;
    proxy.cut();

    let response = api.as_admin(&install).get("/events").send().await.unwrap();
    assert_eq!((response.status().as_u16(), response.headers()["retry-after"].to_str().unwrap()), (503, "1"));
    let reconnect =
        api.as_admin(&install).get("/stream").header("last-event-id", 0).header("accept", "text/event-stream");
    let response = reconnect.send().await.unwrap();
    assert_eq!(response.status(), 200, "an EventSource must not be made to give up");
    assert_eq!(response.text().await.unwrap(), ": unavailable\nretry: 1000\n");
    proxy.restore();
    ok(api.as_admin(&install).get("/events")).await;
}

#[tokio::test]
async fn it_is_served_over_tls_when_given_a_certificate() {
    let (install, identity) =
        (crate::install().await, rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let files = [("tls.crt", identity.cert.pem()), ("tls.key", identity.signing_key.serialize_pem())]
        .map(|(name, pem)| install.scratch.write(name, pem));
    let [certificate, key] = [0, 1].map(|index| files[index].to_str().unwrap());
    let (_dispatcher, api) = install.api_dispatcher(&["--tls-cert-file", certificate, "--tls-key-file", key]).await;
    let _never_shakes_hands = tokio::net::TcpStream::connect(("127.0.0.1", api.port)).await.unwrap();

    let server = api.url.replace("http:", "https:");
    harness::output_of(&mut install.command(&[
        "publish",
        "t",
        "1",
        "-n",
        "a",
        "--server",
        &server,
        "--certificate-authority",
        certificate,
    ]))
    .unwrap();
    assert_eq!(install.count("SELECT count(*) FROM outbox.events").await, 1);
}
