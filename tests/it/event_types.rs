//! EventTypes, and the hint about globs that match no type.

use serde_json::{Value, json};

use crate::{api::*, world::*};

fn order(fields: Value) -> Value {
    let spec = json!({"type": "order.created", "version": 2, "example": {"total": 1}, "schema": {
        "type": "object", "required": ["total"], "properties": {"total": {"type": "number"}}}});
    merged(spec, fields)
}

#[tokio::test]
async fn the_api_refuses_a_mismatch_and_one_from_sql_fails_until_the_schema_allows_it() {
    let (world, admin) = served().await;
    let (hook, declared) = (world.hook_with(json!({})).await, world.resource("EventType", "order"));
    declared.set(order(json!({}))).await;
    let post = |type_: &str, data: Value| admin.post(&format!("/events?type={type_}")).json(&data);
    refused(post("order.created", json!({"total": "12"})), 422, "$.total").await;
    ok(post("order.created", json!({"total": 12}))).await;
    ok(post("order.paid", json!("anything"))).await;
    world.publish_with(r#"'order.created', '{"total": null}'"#).await;
    hook.delivery(json!({"delivered": 2, "failed": 1})).await;
    let failed = ok(admin.get("/deliveries?status=failed")).await;
    assert!(failed["rows"][0]["last_error"].as_str().unwrap().contains("$.total"), "{failed}");
    declared.shows(json!({"lastMismatch": {"message": "~$.total"}})).await;

    let types = ok(admin.get("/event-types")).await["rows"].take();
    assert_eq!(
        json!([types[0]["version"], types[0]["example"], types[1]["type"]]),
        json!([2, {"total": 1}, "order.paid"])
    );
    assert!(world.kubectl(&["get", "eventtypes"]).unwrap().contains("order.created   2         Reject       True"));

    declared.edit(json!({"onInvalid": "Warn"})).await;
    assert!(ok(post("order.created", json!({}))).await["warnings"][0].as_str().unwrap().contains("total"));
    hook.annotate("outboxd.dev/requeue", "1").await;
    hook.delivery(json!({"delivered": 4, "failed": 0})).await;
}

#[tokio::test]
async fn a_stricter_schema_fails_no_backlog_and_a_deleted_one_checks_nothing() {
    let world = world().await;
    let (hook, declared) = (world.hook_with(json!({"suspend": true})).await, world.resource("EventType", "order"));
    declared.set(order(json!({"schema": {}}))).await;
    world.publish(1..=1).await;
    declared.set(order(json!({}))).await;
    world.publish(2..=2).await;
    hook.edit(json!({"suspend": false})).await;
    hook.delivery(json!({"delivered": 1, "failed": 1})).await;
    assert_eq!(world.receiver.numbers(), [1]);

    declared.delete().await;
    world.counts("SELECT count(*) FROM outbox.event_types", 0).await;
    harness::eventually(async || {
        hook.annotate("outboxd.dev/requeue", &jiff::Timestamp::now().to_string()).await;
        (world.receiver.numbers() == [1, 2]).then_some(()).ok_or("the second event")
    })
    .await;
}

#[tokio::test]
async fn a_remote_reference_is_never_fetched_and_a_type_is_declared_once() {
    let world = world().await;
    let [first, second] = ["first", "second"].map(|name| world.resource("EventType", name));
    first.apply(order(json!({"schema": {"$ref": world.receiver.url()}}))).await;
    first.not_ready("InvalidSchema").await;
    first.set(order(json!({}))).await;
    second.apply(order(json!({}))).await;
    assert!(second.not_ready("DuplicateType").await.contains("first"));
    first.delete().await;
    second.ready().await;
    assert_eq!(world.receiver.requests().len(), 0);
}

#[tokio::test]
async fn a_status_that_cannot_be_written_holds_up_no_other() {
    let world = world().await;
    let [first, second] = ["first", "second"].map(|name| world.resource("EventType", name));
    first.set(order(json!({}))).await;

    let name = &world.namespace;
    let object = |kind: &str, spec: Value| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let rule = json!({
        "apiGroups": ["outboxd.dev"], "apiVersions": ["*"], "operations": ["UPDATE"], "resources": ["eventtypes/status"]
    });
    let here = json!({"matchLabels": {"kubernetes.io/metadata.name": name}});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
        "validations": [{"expression": "request.name != 'first'", "message": "it is frozen"}],
    });
    let items = [
        object("ValidatingAdmissionPolicy", policy),
        object("ValidatingAdmissionPolicyBinding", json!({"policyName": name, "validationActions": ["Deny"]})),
    ];
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
    let file = world.scratch.write("policy.json", list.to_string());
    world.kubectl(&["create", "-f", file.to_str().unwrap()]).unwrap();
    let patch = r#"--patch={"status": {"observedGeneration": 9}}"#;
    let probe = ["patch", "eventtypes/first", "--subresource=status", "--type=merge", "--dry-run=server", patch];
    harness::eventually(async || match world.kubectl(&probe) {
        Err(error) if error.to_string().contains("it is frozen") => Ok(()),
        other => Err(format!("the policy to be in force: {other:?}")),
    })
    .await;

    first.apply(order(json!({"version": 3}))).await;
    second.set(order(json!({"type": "order.paid"}))).await;
    world.kubectl(&["delete", "--wait=false", "-f", file.to_str().unwrap()]).unwrap();
}

#[tokio::test]
async fn a_glob_that_matches_no_known_type_gets_a_hint_until_one_is_seen() {
    let world = world().await;
    world.resource("EventType", "order").set(order(json!({}))).await;
    let hook = world.hook_with(json!({"matches": [{"types": ["order.*", "oder.created"]}]})).await;
    hook.shows(json!({"hint": r#"~matches "oder.created" (did you mean "order.created"?)"#})).await;
    world.publish_with("'oder.created', '1'").await;
    hook.shows(json!({"hint": null})).await;
}
