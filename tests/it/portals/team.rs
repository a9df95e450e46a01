//! The team's view of its customers: the command line, the API and importing.

use harness::Caller;

use super::*;
use crate::api::cli::says;

#[tokio::test]
async fn a_failing_customer_is_found_explained_repaired_and_removed() {
    let world = portal_with(json!({"retry": quickly(1)})).await;
    let admin = &world.listeners.admin;
    says(&world, admin, "customers list", 0, "No customers found").await;
    let page =
        says(&world, admin, "customers token globex", 0, &format!("{}/portal/", world.listeners.public.url)).await;
    assert!(page.contains("#token=whpt_") && !page.contains(&world.namespace));
    let token = says(&world, admin, "customers token acme --api-key --user ann", 0, "whpt_").await.trim().to_owned();
    let acme = Customer { token, ..world.customer("acme").await };
    acme.add_endpoint(&world.receiver.url(), json!({})).await;
    acme.add_endpoint(&world.receiver.url(), json!({"events": ["order.paid"]})).await;
    world.receiver.answer_with(400);
    world.publish_for("acme", 1..=1).await;
    world.publish_for("initech", 2..=2).await;
    world.portal().shows(json!({"failingEndpoints": 1, "delivery": {"failed": 1}})).await;

    says(&world, admin, "status", 3, "whp/customers").await;
    let failing = says(&world, admin, "customers list --failing", 0, "acme 127.0.0.1 Failing 0 1 0").await;
    assert!(!failing.contains("globex"));
    says(&world, admin, "customers list --limit 1", 0, r#"--after "acme""#).await;
    says(&world, admin, "customers list acme", 0, "ann false").await;
    says(&world, admin, "deliveries --customer acme", 0, "HTTP 400").await;
    assert_eq!(ok(admin.get("/deliveries?customer=globex")).await["total"], 0);
    let explained = says(&world, admin, "explain e1", 0, "the endpoint asks for order.paid").await;
    assert!(explained.contains("acme") && explained.contains("HTTP 400"), "{explained}");
    says(&world, admin, "explain e2", 0, "no such customer").await;

    world.receiver.answer_with(200);
    says(&world, admin, "requeue --subscription whp/customers", 0, "requeued 1").await;
    world.portal().delivery(json!({"failed": 0, "delivered": 1})).await;
    says(&world, admin, "replay whp/customers --since 1h", 0, "replayed 1").await;
    world.portal().delivery(json!({"delivered": 2})).await;

    says(&world, admin, "customers delete acme", 1, "endpoints 2").await;
    says(&world, admin, "customers delete acme --yes", 0, "removed").await;
    refused(acme.get("/v1/webhooks"), 401, "not valid").await;
    world.portal().shows(json!({"customers": 1, "endpoints": 0, "delivery": {"delivered": 2}})).await;
    world.counts("SELECT count(*) FROM outbox.finished", 0).await;
    has_event(&world, "removed a customer").await;
}

#[tokio::test]
async fn each_route_needs_its_right_on_customers() {
    let world = portal_with(json!({})).await;
    world.customer("acme").await;
    let verbs = ["list", "get", "create", "delete"];
    let routes = [
        ("list", Method::GET, ""),
        ("get", Method::GET, "/acme"),
        ("create", Method::POST, "/acme/tokens"),
        ("create", Method::PUT, "/acme/endpoints/1"),
        ("delete", Method::DELETE, "/acme/tokens/0b8f6a52-6a0e-4f0c-9a55-1f1f4c1d7e01"),
        ("delete", Method::DELETE, "/acme/tokens"),
        ("delete", Method::DELETE, "/acme"),
    ];
    let admin = &world.listeners.admin;
    let document: Value = admin.api.http.get(admin.url("/v1/openapi.json")).send().await.unwrap().json().await.unwrap();
    let documented = document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.contains("/customers"));
    let operations = documented.flat_map(|(_, item)| item.as_object().unwrap().values());
    assert_eq!(operations.filter(|operation| operation["security"].is_array()).count(), routes.len());

    for (verb, method, path) in routes {
        let status = async |caller: Caller| {
            let request = caller.request(method.clone(), &format!("/webhookportals/customers/customers{path}"));
            request.send().await.unwrap().status()
        };
        for token in ["", "forged"] {
            assert_eq!(status(Caller { token: token.into(), ..admin.clone() }).await, 401, "{method} {path}");
        }
        for (name, has_it) in [(format!("only-{verb}"), true), (format!("all-but-{verb}"), false)] {
            let rights: Vec<String> =
                verbs.iter().filter(|it| (**it == verb) == has_it).map(|it| format!("{it} customers")).collect();
            world.account(&name, &rights.iter().map(String::as_str).collect::<Vec<_>>()).await;
            let caller = Caller { token: world.token(&name, true), ..admin.clone() };
            assert_eq!(status(Caller { namespace: "other".into(), ..caller.clone() }).await, 403, "{method} {path}");
            assert_eq!(status(caller).await == 403, !has_it, "{name} {method} {path}");
        }
    }
}

/// Imports an example whose hooks send to the receiver, checks what is printed, and does it all again.
async fn import_twice(world: &Served, system: &str, code: i32, count: usize) {
    let example = format!("{}/examples/import/{system}.json", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(example).unwrap();
    world
        .scratch
        .write("hooks.json", text.replace("https://hooks.example.com", &format!("http://{}", world.receiver.address)));
    let line = format!("import --from {system} --portal customers --customer acme hooks.json");
    says(world, &world.listeners.admin, &line, code, &format!("added {count}, updated 0, unchanged 0")).await;
    says(world, &world.listeners.admin, &line, code, &format!("added 0, updated 0, unchanged {count}")).await;
}

#[tokio::test]
async fn zeros_hooks_keep_their_ids_and_secrets_and_a_later_import_keeps_a_customers_edit() {
    let world = portal_with(json!({"format": "Zero", "matches": [{"types": ["data.*", "file.*"]}]})).await;
    import_twice(&world, "zero", 0, 2).await;
    let acme = world.customer("acme").await;
    reads(&acme, "/v1/webhooks/wh-posts", json!({"secret": "posts-secret", "collections": ["posts"]})).await;
    edit(&acme, "/v1/webhooks/wh-mirror", json!({"events": ["file.deleted"]})).await;
    let line = "import --from zero --portal customers --customer acme hooks.json";
    says(&world, &world.listeners.admin, line, 0, "kept as their customers edited them 1").await;

    world.publish_with(r#"'file.created', '{}', extensions => '{"customer": "acme"}'"#).await;
    world.portal().drained().await;
    let requests = world.receiver.requests();
    assert!(requests.len() == 1 && is_signed(&requests[0], outboxd::Scheme::zero(), "posts-secret"));
}

#[tokio::test]
async fn docstores_and_sloppys_hooks_are_imported() {
    let world = portal_with(json!({"format": "DocStore", "matches": [{"types": ["*"]}]})).await;
    import_twice(&world, "docstore", 3, 3).await;
    world.publish_with(r#"'com.docstore.commit.created', '1', source => '/repos/acme/handbook', extensions => '{"customer": "acme"}'"#).await;
    world.portal().delivery(json!({"delivered": 2, "pending": 1})).await;
    for request in world.receiver.requests() {
        match request.uri.path() {
            "/ci" => assert!(is_signed(&request, outboxd::Scheme::docstore(), "ci-secret")),
            path => assert_eq!((path, request.header("x-docstore-signature")), ("/archive", "")),
        }
    }

    world.portal().edit(json!({"format": "Sloppy"})).await;
    import_twice(&world, "sloppy", 0, 3).await;
    let expected = json!({"secret": "orders-secret", "events": ["order.created"], "header_names": ["X-Customer"]});
    reads(&world.customer("acme").await, "/v1/webhooks/whsub_orders", expected).await;
}
