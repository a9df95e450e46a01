//! The files of `examples/import`, imported, applied and put to work.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use harness::{Request, Slack};
use serde_json::{Value, json};

use crate::world::*;

async fn import(world: &World, system: &str, file: &str, flags: &[&str]) {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/import").join(file));
    let text = text.unwrap().replace("https://hooks.example.com", &format!("http://{}", world.receiver.address));
    let mut command = world.command(&[&["import", "--from", system], flags].concat());
    command.arg(world.scratch.write(file, format!("\u{feff}{}", text.replace('\n', "\r\n"))));
    command.envs([("SLACK_BOT_TOKEN", Slack::TOKEN), ("EVENTS_TOKEN", "t0k"), ("WEBHOOK_SECRET", "s3-secret")]);
    let output = command.output().unwrap();
    let warnings = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(if warnings.contains("is LEFT OUT") { 3 } else { 0 }), "{warnings}");
    let manifests = world.scratch.write("imported.yaml", output.stdout);
    world.kubectl(&["apply", "--validate=strict", "-f", &manifests.to_string_lossy()]).unwrap();
}

/// Publishes events of a type, subject, source and data, with ids from 1, and waits for all that are sent.
async fn route(world: &World, events: &[(&str, &str, &str, Value)]) {
    let resources = world.kubectl(&["get", "whs,slr", "--output=json"]).unwrap();
    let resources = serde_json::from_str::<Value>(&resources).unwrap()["items"].take();
    let subscriptions: Vec<_> = (resources.as_array().unwrap().iter())
        .map(|it| (world.resource(it["kind"].as_str().unwrap(), it["metadata"]["name"].as_str().unwrap()), &it["spec"]))
        .collect();
    for (subscription, _) in &subscriptions {
        subscription.ready().await;
    }
    for (id, (type_, subject, source, data)) in (1..).zip(events) {
        let arguments = format!("'{type_}', '{data}', nullif('{subject}', ''), nullif('{source}', ''), '{id}'");
        world.publish_with(&arguments).await;
    }
    for (subscription, _) in subscriptions.iter().filter(|(_, spec)| spec["suspend"] != true) {
        subscription.drained().await;
    }
}

/// For each path, the numbers that a JSON pointer finds in its requests.
fn received(world: &World, pointer: &str) -> Value {
    let mut by_path = BTreeMap::<String, Vec<i64>>::new();
    for request in world.receiver.requests() {
        let number = request.json().pointer(pointer).unwrap().to_string().trim_matches('"').parse().unwrap();
        by_path.entry(request.uri.path().to_owned()).or_default().push(number);
    }
    by_path.values_mut().for_each(|numbers| numbers.sort_unstable());
    json!(by_path)
}

fn first_at(world: &World, path: &str) -> Arc<Request> {
    world.receiver.requests().into_iter().find(|request| request.uri.path() == path).unwrap()
}

#[tokio::test]
async fn deltaglider() {
    let slack = Slack::start(&["#storage", "#firmware", "#releases"]).await;
    let world = World::of(crate::install().await, &[&slack.api_flag()]).await;
    import(&world, "deltaglider", "deltaglider.yaml", &[]).await;
    import(&world, "deltaglider", "deltaglider-webhooks.yaml", &[]).await;
    let object = |kind, bucket, key| (kind, key, "s3_api", json!({"bucket": bucket, "key": key}));
    let events = [
        object("ObjectCreated", "releases", "firmware/v1/a.bin"),
        object("ObjectDeleted", "releases", "notes.txt"),
        object("ObjectCreated", "scratch", "firmware/b.bin"),
        object("ObjectCopied", "releases", "copied.bin"),
        object("ObjectCreated", "releases", "firmware/x.tmp"),
        object("ObjectCreated", "releases", "firmware/"),
        object("ObjectCreated", "releases", "firmware/v1/reference.bin"),
        object("ObjectCreated", "releases", "firmware/v1/a.bin.delta"),
        object("ObjectCreated", "releases", "firmware/.deltaglider/state"),
    ];
    route(&world, &events).await;

    assert_eq!(received(&world, "/event/id"), json!({"/indexer": all(1..=9), "/scanner": all(1..=9)}));
    assert_eq!(first_at(&world, "/scanner").header("authorization"), "Bearer t0k");
    for (channel, keys) in
        [("#firmware", &["v1/a.bin"][..]), ("#releases", &["v1/a.bin", "notes.txt"]), ("#storage", &["b.bin"])]
    {
        let messages: Vec<_> = slack.messages(channel).into_iter().map(|message| message.payload).collect();
        assert_eq!(messages.len(), keys.len(), "{channel}: {messages:?}");
        for (message, key) in messages.iter().zip(keys) {
            assert!(message["username"] == "DeltaGlider" && message.to_string().contains(key), "{message}");
        }
    }
}

#[tokio::test]
async fn s3_orchestrator() {
    let world = world().await;
    import(&world, "s3-orchestrator", "s3-orchestrator.yaml", &[]).await;
    let events = [
        ("s3:ObjectCreated:Put", "photos/[raw]/a.jpg"),
        ("s3:ObjectCreated:Put", "photos/r/a.jpg"),
        ("s3:ObjectRemoved:Delete", "photos/[raw]/a.jpg"),
        ("lifecycle.delete", "logs/old"),
        ("lifecycle.completed", ""),
        ("backend.capacity.warning", "primary"),
        ("backend.capacity.warning", "primary"),
        ("backend.capacity.warning", "spare"),
        ("backend.circuit.opened", "primary"),
        ("service.started", ""),
    ];
    route(&world, &events.map(|(type_, subject)| (type_, subject, "", json!({})))).await;
    assert_eq!(received(&world, "/id"), json!({"/thumbnails": [1], "/audit": [3, 5, 6, 8], "/pager": [9]}));
    assert!(is_signed(&first_at(&world, "/audit"), outboxd::Scheme::s3_orchestrator(), "s3-secret"));
    assert_eq!(first_at(&world, "/pager").header("x-webhook-signature"), "");
}

#[tokio::test]
async fn sloppy() {
    let world = world().await;
    import(&world, "sloppy", "sloppy.json", &["--fallback-secret=fallback"]).await;
    world.receiver.answer_by(|request| if request.json() == 4 { 400 } else { 200 });
    let types = ["order.created", "order.refunded", "order.created.v2", "order.created"];
    route(&world, &(1..).zip(types).map(|(number, type_)| (type_, "", "", json!(number))).collect::<Vec<_>>()).await;
    assert_eq!(received(&world, ""), json!({"/orders": [1, 4], "/refunds": [2]}), "a 400 is not retried");
    assert_eq!(first_at(&world, "/orders").header("x-customer"), "acme");
    assert!(is_signed(&first_at(&world, "/orders"), outboxd::Scheme::sloppy(), "orders-secret"));
    assert!(is_signed(&first_at(&world, "/refunds"), outboxd::Scheme::sloppy(), "fallback"));
}

#[tokio::test]
async fn zero_with_the_secret_that_its_list_leaves_out() {
    let world = world().await;
    import(&world, "zero", "zero.json", &[]).await;
    world.webhook("zero-wh-mirror").not_ready("SecretNotFound").await;
    let patch = r#"--patch={"stringData": {"signing-secret": "mirror-secret"}}"#;
    world.kubectl(&["patch", "secret", "zero-wh-mirror-credentials", patch]).unwrap();
    let events = [
        ("data.created", json!({"collection": "posts"})),
        ("data.deleted", json!({"collection": "users"})),
        ("file.created", json!({"path": "a.png"})),
        ("file.deleted", json!({"path": "a.png"})),
        ("data.updated", json!(null)),
        ("database.created", json!({"collection": "posts"})),
    ];
    route(&world, &events.map(|(type_, data)| (type_, "", "", data))).await;
    assert_eq!(received(&world, "/id"), json!({"/posts": [1, 3, 5], "/mirror": all(1..=6)}));
    assert!(is_signed(&first_at(&world, "/mirror"), outboxd::Scheme::zero(), "mirror-secret"));
}

#[tokio::test]
async fn docstore() {
    let world = world().await;
    import(&world, "docstore", "docstore.json", &[]).await;
    let events = [
        ("com.docstore.commit.created", "/repos/acme/handbook"),
        ("com.docstore.commit.created", "/repos/acme/handbook-2"),
        ("com.docstore.branch.created", "/repos/acme/handbook"),
    ];
    route(&world, &events.map(|(type_, source)| (type_, "", source, json!({})))).await;
    assert_eq!(received(&world, "/id"), json!({"/ci": [1], "/archive": [1, 2, 3]}));
    assert!(is_signed(&first_at(&world, "/ci"), outboxd::Scheme::docstore(), "ci-secret"));
}

#[tokio::test]
async fn an_import_that_is_not_whole_fails_and_names_the_cause() {
    let scratch = harness::Scratch::create();
    let hook = r#"{"url": "https://example.com", "events": ["a"], "secret": "s", "active": 1.0}"#;
    for (system, text, code, words) in [
        ("zero", format!("[{hook}]"), 0, "imported 1;"),
        ("zero", format!(r#"[{hook}, {{"events": ["a"]}}]"#), 3, "kind: WebhookSubscription"),
        ("zero", format!("// exported today\n[{hook}]"), 1, "JSON with a comment at line 1"),
        ("zero", format!("[\n  {hook} /* the first */\n]"), 1, "JSON with a comment at line 2"),
        ("sloppy", "id,endpoint_url,event_name\n1,https://example.com,a\n".to_owned(), 1, "such as CSV"),
        ("sloppy", "Webhooks\r\n\r\n\"Id\";\"Url\"\r\n1;https://example.com\r\n".to_owned(), 1, "such as CSV"),
        (
            "s3-orchestrator",
            "kind: ConfigMap\ndata:\n  config.yaml: |\n    server: {}\n".to_owned(),
            1,
            "found no entry",
        ),
    ] {
        let mut command = std::process::Command::new(crate::OUTBOXD);
        command.args(["import", "--from", system]).arg(scratch.write("in", &text));
        let printed = crate::api::cli::run(command, code).await;
        assert!(printed.contains(words), "{text}: {printed}");
    }
}
