//! Metrics, traces and Kubernetes Events.

use harness::{Receiver, eventually};
use serde_json::json;

use crate::world::*;

const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

fn traced() -> String {
    format!(r#"'t', '1', extensions => '{{"traceparent": "00-{TRACE_ID}-00f067aa0ba902b7-01"}}'"#)
}

#[tokio::test]
async fn metrics_count_each_outcome_and_kubernetes_events_show_the_state() {
    let world = world().await;
    world.receiver.answer_by(|request| [200, 400, 503][request.number() as usize - 1]);
    let hook = world.hook_with(json!({"retry": {"initialDelay": "1h", "onStatus": [503]}, "orderBy": "All"})).await;
    world.publish(1..=3).await;

    let labels = format!(r#"namespace="{}",kind="WebhookSubscription",subscription="hook""#, world.namespace);
    for (name, rest) in [
        ("attempts_total", r#",outcome="failure"} 2"#),
        ("deliveries_total", r#",outcome="delivered"} 1"#),
        ("deliveries_total", r#",outcome="failed"} 1"#),
        ("queue_depth", "} 1"),
        ("failed_deliveries", "} 1"),
        ("dampened_total", "} 0"),
        ("oldest_pending_age_seconds", "} "),
        ("subscription_state", r#",state="Failing"} 1"#),
        ("request_duration_seconds_count", "} 3"),
        ("delivery_lag_seconds_count", "} 1"),
    ] {
        has_metric(&world.dispatcher, &format!("outboxd_{name}{{{labels}{rest}")).await;
    }
    has_metric(&world.dispatcher, "outboxd_unrouted_events 0").await;
    has_metric(&world.operator, r#"outboxd_reconciles_total{kind="WebhookSubscription",outcome="success"}"#).await;
    has_metric(&world.operator, "outboxd_dispatchers_alive 1").await;

    hook.delivery(json!({"state": "Failing"})).await;
    eventually(async || {
        let story = world.kubectl(&["describe", "whs/hook"]).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
        (story.contains("Normal Synced") && story.contains("Warning Failing")).then_some(()).ok_or(story)
    })
    .await;
}

#[tokio::test]
async fn without_a_collector_an_events_trace_is_passed_on() {
    let world = world().await;
    world.hook_with(json!({})).await;
    world.publish_with(&traced()).await;

    assert_eq!(world.receiver.receives(1).await[0].header("traceparent"), format!("00-{TRACE_ID}-00f067aa0ba902b7-01"));
}

#[tokio::test]
async fn with_a_collector_each_attempt_is_a_span_in_the_events_trace() {
    let install = crate::install().await;
    let (_operator, collector, receiver) = (install.operator().await, Receiver::start().await, Receiver::start().await);
    let mut command = install.command(&["dispatcher", "--allow-network=127.0.0.1"]);
    let mut dispatcher =
        install.spawn(command.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", collector.address)));
    install.subscribe("hook", to(&receiver, json!({}))).await;
    install.publish_with(&traced()).await;

    let request = receiver.receives(1).await.remove(0);
    let parts: Vec<&str> = request.header("traceparent").split('-').collect();
    assert!(parts[1] == TRACE_ID && parts[2] != "00f067aa0ba902b7");
    dispatcher.stop().await;
    let export = &collector.receives(1).await[0];
    assert_eq!(export.uri.path(), "/v1/traces");
    assert!([TRACE_ID, parts[2], "00f067aa0ba902b7"].iter().all(|id| hex::encode(&export.body).contains(id)));
}

#[tokio::test]
async fn a_collector_may_have_a_private_certificate_and_tracing_can_be_turned_off() {
    let (install, files) = (crate::install().await, crate::receivers::Openssl::new());
    files.self_signed("collector", "-subj /CN=127.0.0.1");
    let (_operator, collector, receiver) =
        (install.operator().await, files.serve("collector").await, Receiver::start().await);
    install.subscribe("hook", to(&receiver, json!({}))).await;
    for (count, is_disabled) in [(1, "TRUE"), (2, "false")] {
        let mut command = install.command(&["dispatcher", "--allow-network=127.0.0.1"]);
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("https://{}", collector.address));
        command
            .env("OTEL_EXPORTER_OTLP_CERTIFICATE", files.path("collector.crt"))
            .env("OTEL_SDK_DISABLED", is_disabled);
        let mut dispatcher = install.spawn(&mut command);
        install.publish_with(&traced()).await;
        receiver.receives(count).await;
        dispatcher.stop().await;
        assert_eq!(collector.requests().len(), count - 1);
    }
}
