//! Templates, filters and schemas that exceed a limit fail alone.

use harness::hostile::{self, Case};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::Neighbours;
use crate::{api::*, world::*};

fn preview_of(mut spec: Value, data: Value) -> Value {
    spec["url"] = "https://example.com".into();
    json!({"manifest": {"kind": "WebhookSubscription", "spec": spec}, "event": {"type": "t", "data": data}})
}

async fn run(case: Case) -> Neighbours {
    let pair = Neighbours::new().await;
    case.declare(&pair, &pair.receiver.url()).await;
    case.publish(&pair).await;
    pair
}

fn first_of(case: Case) -> String {
    format!("{}-0", case.name())
}

#[tokio::test]
async fn a_template_that_overflows_the_stack_fails_alone_wherever_it_runs_and_is_rested() {
    let pair = run(Case::SelfContaining).await;
    let hook = pair.webhook(&first_of(Case::SelfContaining));
    let status = hook.delivery(json!({"failed": 12, "lastFailure": {"message": "~recurses too deeply"}})).await;
    assert!(status["lastFailure"]["message"].as_str().unwrap().contains("it is rested"), "{status}");
    pair.publish_with(r#"'self-containing', '{"go": false}'"#).await;
    hook.delivery(json!({"delivered": 1})).await;

    pair.hook().apply(to(&pair.receiver, hostile::template(hostile::SELF_CONTAINING))).await;
    assert!(pair.hook().not_ready("InvalidTemplate").await.contains("recurses too deeply"));

    let body = preview_of(hostile::template_on_go(hostile::SELF_CONTAINING), json!({"go": true}));
    let preview = ok(pair.admin.post("/preview").json(&body)).await;
    assert!(preview["requests"][0]["error"].as_str().unwrap().contains("recurses too deeply"), "{preview}");
    let [manifest, event] = ["manifest", "event"].map(|part| pair.scratch.write(part, body[part].to_string()));
    let output = pair.command(&["preview"]).args([manifest, event]).output().unwrap();
    assert!(output.status.code() == Some(3) && String::from_utf8_lossy(&output.stdout).contains("recurses too deeply"));
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_template_that_would_never_end_is_stopped() {
    let pair = Neighbours::new().await;
    let body = preview_of(hostile::template_on_go(&hostile::endless_comparison()), json!({"go": true}));
    let preview = ok(pair.admin.post("/preview").json(&body).timeout(std::time::Duration::from_secs(80))).await;
    assert!(preview["requests"][0]["error"].as_str().unwrap().contains("too much processor time"), "{preview}");
    pair.hook().apply(to(&pair.receiver, hostile::template(&hostile::endless_comparison()))).await;
    assert!(pair.hook().not_ready("InvalidTemplate").await.contains("too much processor time"));
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_hundred_programs_read_one_large_event() {
    let pair = run(Case::ManyReaders).await;
    assert_eq!(pair.receiver.receives(100).await.iter().filter(|request| request.body == "1000").count(), 50);
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn the_largest_events_fit_the_limits_of_every_language() {
    let pair = Neighbours::new().await;
    pair.resource("EventType", "t").set(json!({"type": "t", "schema": {"type": "array"}})).await;
    let mut spec = hostile::template("{{ data | length }}");
    spec["matches"] = json!([{"cel": "size(data) > 0"}]);
    let hook = pair.hook_with(spec).await;
    let items = ["0", r#"{"a":0}"#, "[0]", r#"{"":{"":{"":{}}}}"#, r#""a""#];
    for item in items {
        let count = (1 << 20) / (item.len() + 1) - 1;
        pair.publish_with(&format!("'t', '[' || repeat('{item},', {}) || '{item}]'", count - 1)).await;
    }
    hook.delivery(json!({"delivered": items.len(), "failed": 0, "filterErrors": null})).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_schema_that_gathers_errors_without_end_fails_its_events_alone() {
    let pair = run(Case::GatheringSchema).await;
    let failure = json!({"failed": 3, "lastFailure": {"message": "~the schema is too costly for this data"}});
    pair.webhook(&first_of(Case::GatheringSchema)).delivery(failure).await;
    refused(pair.admin.post("/events?type=gathering-schema").json(&vec![0; 100_000]), 422, "too costly").await;
    ok(pair.admin.post("/events?type=gathering-schema").json(&["fine"])).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_resting_schema_holds_up_only_its_own_events_in_a_namespace_that_reads_them() {
    let pair = Neighbours::new().await;
    Case::GatheringSchema.declare(&pair, &pair.receiver.url()).await;
    pair.webhook(&first_of(Case::GatheringSchema)).edit(json!({"suspend": true})).await;
    crate::tenancy::share(&pair, &pair.namespace, &pair.neighbour).await;
    pair.neighbours_hook().patch(json!({"spec": {"fromNamespaces": [pair.namespace, pair.neighbour]}})).await;
    pair.neighbours_hook().ready().await;
    // Checking all of these would take several minutes of rests.
    for _ in 0..30 {
        Case::GatheringSchema.publish(&pair).await;
    }
    pair.neighbours_hook().delivery(json!({"lastFailure": {"message": "~is resting"}})).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_replay_stops_when_its_filter_keeps_exceeding_a_limit() {
    let pair = Neighbours::new().await;
    pair.publish_series("t", 1, 40, "(SELECT json_agg(i) FROM generate_series(1, 20000) i)").await;
    pair.counts("SELECT count(*) FROM outbox.inbox", 0).await;
    pair.hook_with(json!({"matches": [{"types": ["other"]}]})).await;
    pair.hook().edit(json!({"matches": [{"cel": "data.all(x, !(-1 in data))"}]})).await;
    pair.hook().drained().await;
    refused(pair.admin.post("/whs/hook/replay").json(&json!({"since": "1h"})), 409, "keeps exceeding a limit").await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn references_in_a_schema_cannot_use_up_the_processor_or_the_stack() {
    let pair = Neighbours::new().await;
    let chain = |links: usize, link: fn(Value) -> Value, last: Value| {
        let chain = (0..links).map(|n| (n.to_string(), link(json!({"$ref": format!("#/$defs/{}", n + 1)}))));
        json!({"$ref": "#/$defs/0", "$defs": chain.chain([(links.to_string(), last)]).collect::<Value>()})
    };
    let doubling = chain(60, |next| json!({"anyOf": [next, next]}), false.into());
    pair.resource("EventType", "doubling").set(json!({"type": "doubling", "schema": doubling})).await;
    refused(pair.admin.post("/events?type=doubling").json(&1), 422, "too costly").await;

    let long = chain(490, |next| json!({"allOf": [{"allOf": [{"allOf": [next]}]}]}), json!({"items": {"$ref": "#"}}));
    pair.resource("EventType", "long").set(json!({"type": "long", "schema": long})).await;
    ok(pair.admin.post("/events?type=long").json(&[1])).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn one_costly_regular_expression_is_stopped_at_its_limit() {
    let pair = run(Case::CostlyPattern).await;
    let errors = json!({"filterErrors": 3, "lastFilterError": {"message": "~too much processor time (over 100ms)"}});
    pair.webhook(&first_of(Case::CostlyPattern)).delivery(errors).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn every_kind_of_loop_in_a_filter_is_stopped() {
    let pair = Neighbours::new().await;
    let doubling = format!("['aaaaaaaa']{} == []", ".map(a, a + a + a + a)".repeat(20));
    for cel in
        ["data.all(x, !(-1 in data))", "data.exists_one(x, -1 in data)", "size(data.map(x, -1 in data)) > 0", &doubling]
    {
        let body = preview_of(json!({"matches": [{"cel": cel}]}), (0..20_000).collect());
        let preview = ok(pair.admin.post("/preview").json(&body)).await;
        assert!(preview["reason"].as_str().unwrap().contains("the filter needs too much"), "{cel}: {preview}");
    }
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn costly_globs_are_matched_by_a_child_while_the_router_goes_on() {
    let pair = run(Case::CostlyGlobs).await;
    pair.neighbour_gets(1, "'1'").await;
    assert_eq!(pair.count("SELECT count(behind) FROM outbox.routes").await, 1, "their subscription is still at it");
    let globs = format!("/events?types=costly-globs{}", "*a?*b?".repeat(300));
    assert!([200, 400].contains(&answer(pair.admin.get(&globs)).await.0));
    pair.assert_unharmed().await;
}

/// No expression is known that makes the interpreter panic. A panic aborts its process, so the test does that instead.
#[tokio::test]
async fn a_filter_that_crashes_its_process_fails_once_and_the_next_event_is_routed() {
    let pair = Neighbours::new().await;
    let hook = pair.hook_with(json!({"matches": [{"cel": "data.all(x, !(-1 in data))"}]})).await;
    pair.publish_series("t", 1, 9, "(SELECT json_agg(i) FROM generate_series(1, 9000) i)").await;
    let crashes = "SELECT count(*) FROM outbox.routes WHERE last_filter_error::text LIKE '%crashed its interpreter%'";
    harness::eventually(async || {
        // With its threads running, a child has turned core files off.
        let is_running =
            |child: &u32| std::fs::read_dir(format!("/proc/{child}/task")).is_ok_and(|all| all.count() > 2);
        for child in pair.dispatcher.children().into_iter().filter(is_running) {
            kill_process(Pid::from_raw(child as i32).unwrap(), Signal::ABORT).ok();
        }
        (pair.count(crashes).await == 1).then_some(()).ok_or("a crash in the status")
    })
    .await;
    pair.publish_with("'t', '[1]'").await;
    hook.delivery(json!({"delivered": 1, "filterErrors": 9})).await;
    pair.assert_unharmed().await;
}

#[tokio::test]
async fn a_child_that_is_killed_costs_no_event_and_none_has_a_secret_or_outlives_its_parent() {
    let mut pair = Neighbours::new().await;
    let mut spec = hostile::template("{{ data }}");
    spec["matches"] = json!([{"cel": "data > 0"}]);
    pair.hook_with(spec).await;
    for number in 1..=3 {
        pair.publish(number..=number).await;
        pair.hook().delivery(json!({"delivered": number, "failed": 0, "filterErrors": null})).await;
        let children = pair.dispatcher.children();
        assert!(!children.is_empty());
        for child in children {
            // A child is not dumpable, so without CAP_SYS_PTRACE this cannot be read and the check sees nothing.
            let environment = std::fs::read_to_string(format!("/proc/{child}/environ")).unwrap_or_default();
            assert!(!environment.contains("DATABASE_URL"));
            if number < 3 {
                kill_process(Pid::from_raw(child as i32).unwrap(), Signal::KILL).unwrap();
            }
        }
    }
    let children = pair.dispatcher.children();
    pair.world.dispatcher.kill();
    for child in children {
        let state = || std::fs::read_to_string(format!("/proc/{child}/stat")).unwrap_or_default();
        harness::eventually(async || (state().is_empty() || state().contains(") Z ")).then_some(()).ok_or(state()))
            .await;
    }
}
