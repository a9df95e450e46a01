//! Other systems' requests, as their receivers see them.

use std::process::Command;

use harness::{Process, free_port};
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_receiver_written_for_each_system_accepts_deliveries_and_refuses_another_secret() {
    let (world, port) = (world().await, free_port());
    let mut python = Command::new("python3");
    python.args(["-c", include_str!("../../receivers.py"), &port.to_string(), "whsec_not base64"]);
    let receivers = Process::spawn(&mut python, &world.scratch.path("receivers.log"));
    receivers.logs("listening").await;
    world.secret("keys", json!({"right": "whsec_not base64", "wrong": "other"})).await;

    let mut expected = Vec::new();
    for format in ["DeltaGlider", "S3Orchestrator", "Sloppy", "Zero", "DocStore"] {
        let system = format.to_lowercase();
        let mut spec =
            json!({"url": format!("http://127.0.0.1:{port}/{system}"), "format": format, "retry": quickly(1)});
        if format != "DeltaGlider" {
            spec["signing"] = json!({"secretRef": {"name": "keys", "key": "wrong"}});
            expected.push((world.subscribe(&format!("{system}-wrong"), spec.clone()).await, json!({"failed": 2})));
            spec["signing"]["secretRef"]["key"] = "right".into();
        }
        expected.push((world.subscribe(&system, spec).await, json!({"delivered": 2})));
    }
    world.publish_with(r#"'ObjectCreated', '{"bucket": "b", "é": [1.50, "\u0000"]}', subject => 'a b/ü'"#).await;
    world.publish_with("'data.created', 'null'").await;
    for (subscription, counts) in expected {
        subscription.delivery(counts).await;
    }
}

#[tokio::test]
async fn a_retry_keeps_its_id_and_tells_its_number_and_the_error_before() {
    let world = world().await;
    world.receiver.answer_with(503);
    for format in ["DeltaGlider", "Sloppy"] {
        let spec = json!({"url": format!("{}/{format}", world.receiver.url()), "format": format, "retry": quickly(2)});
        world.subscribe(&format.to_lowercase(), spec).await;
    }
    world.publish(1..=1).await;
    let (sloppy, deltaglider): (Vec<_>, Vec<_>) =
        world.receiver.receives(4).await.into_iter().partition(|request| request.uri.path().ends_with("Sloppy"));

    assert_eq!([0, 1].map(|n| sloppy[n].header("sloppy-webhook-attempt")), ["1", "2"]);
    assert_eq!(sloppy[0].header("sloppy-webhook-id"), sloppy[1].header("sloppy-webhook-id"));
    let [first, second] = [0, 1].map(|n| deltaglider[n].json()["event"].take());
    assert_eq!((&first["attempts"], &first["last_error"], &first["id"]), (&json!(1), &json!(null), &second["id"]));
    assert!(second["attempts"] == 2 && second["last_error"].as_str().unwrap().contains("503"), "{second}");
}
