//! Erasing the events of a subject, source, id or customer.

use std::process::Command;

use harness::Receiver;
use serde_json::json;

use super::{cli::says, *};
use crate::world::*;

const MARKER: &str = "MarkerOfAnn";

/// How often the marker is in a dump of the database, as text or as the bytes of an event's data.
fn markers_in_dump(world: &World) -> usize {
    let url = crate::SERVERS.postgres.direct_url(&world.namespace, &world.namespace);
    let dump = harness::output_of(Command::new("pg_dump").arg(url)).unwrap();
    let in_hex: String = MARKER.bytes().map(|byte| format!("{byte:02x}")).collect();
    dump.matches(MARKER).count() + dump.matches(&in_hex).count()
}

#[tokio::test]
async fn what_is_erased_is_in_no_dump_although_it_was_echoed_shared_and_quoted() {
    let (install, other) = crate::install_with_neighbour().await;
    let ((world, admin), refusing) = (served_with(install, &[]).await, Receiver::start().await);
    world.receiver.answer(async |request| request.body.clone());
    refusing.answer(async |request| (axum::http::StatusCode::BAD_REQUEST, request.body.clone()));
    world.kubectl(&["annotate", "namespace", &world.namespace, &format!("outboxd.dev/share-with={other}")]).unwrap();
    let hook = world.hook_with(json!({"matches": [{"types": ["*", "outboxd.*"]}]})).await;
    let retrying = world.subscribe("retrying", to(&refusing, json!({"retry": in_an_hour(), "orderBy": "All"}))).await;
    world.subscribe("failing", to(&refusing, json!({"retry": quickly(1)}))).await;
    let theirs = world.webhook("theirs").in_namespace(&other);
    theirs.set(to(&refusing, json!({"retry": quickly(1), "fromNamespaces": [world.namespace]}))).await;
    for subject in [MARKER, MARKER, "bob"] {
        world.publish_with(&format!(r#"'user.changed', '"{subject}"', subject => 'users/{subject}'"#)).await;
    }
    hook.delivery(json!({"delivered": 6})).await;
    theirs.delivery(json!({"failed": 3})).await;
    retrying.delivery(json!({"state": "Retrying"})).await;
    // The first release wrote no fingerprints.
    world.sql("UPDATE outbox.journal SET fingerprint = NULL WHERE event = 1").await;
    assert!(markers_in_dump(&world) > 10);

    let erase = format!("erase --subject users/{MARKER}");
    let counts = "events 2, deliveries 8 (undelivered 6), failure notices 4";
    says(&world, &admin, &erase, 1, "add --yes").await;
    says(&world, &admin, &format!("{erase} --dry-run"), 0, counts).await;
    says(&world, &admin, &format!("{erase} --yes"), 0, counts).await;
    assert_eq!(markers_in_dump(&world), 0);
    assert_eq!(world.count("SELECT count(*) FROM outbox.events").await, 3);
    world.assert_counters().await;
    has_event(&world, "admin erased events by subject: 2").await;
    assert!(!world.dispatcher.log().contains(MARKER));
    world.counts("SELECT count(*) FROM outbox.pending WHERE attempts = 1", 1).await;
    theirs.delivery(json!({"failed": 1})).await;
}

#[tokio::test]
async fn erasing_takes_exact_values_of_its_own_namespace_up_to_its_bound() {
    let (world, admin) = served().await;
    let erase = |query: &str| admin.request(reqwest::Method::DELETE, &format!("/events?{query}"));
    let publish = async |id: &str, source: &str, customer: &str| {
        let extensions = format!(r#"'{{"customer": {customer}}}'"#);
        world.publish_with(&format!("'t', '1', 'a/1', '{source}', '{id}', extensions => {extensions}")).await
    };
    publish("1", "/x", r#""acme""#).await;
    publish("1", "/y", "7").await;
    publish("2", "/y", r#""acme""#).await;
    world.sql("SELECT outbox.publish('elsewhere', 't', '1', 'a/1')").await;
    for (query, count) in
        [("subject=a/1", 3), ("subject=a/*", 0), ("id=1", 2), ("id=1&source=/y", 1), ("customer=7", 1)]
    {
        assert_eq!(ok(erase(&format!("{query}&dry_run=true"))).await["erased"], count, "{query}");
    }
    refused(erase("dry_run=true"), 400, "at least one").await;
    refused(erase("subject=&source=/y"), 400, "subject is empty").await;
    says(&world, &admin, &format!("erase {} --subject= --yes", world.namespace), 1, "subject is empty").await;
    says(&world, &admin, &format!("erase {} --dry-run --yes", world.namespace), 1, "say which events").await;
    world.account("mender", &["update deliveries", "delete deliveries"]).await;
    says(&world, &admin, "erase --id 1 --yes --service-account mender", 5, "may not delete events").await;

    let bound = ok(erase("customer=acme&dry_run=true")).await["bound"].take();
    publish("3", "/y", r#""acme""#).await;
    assert_eq!(ok(erase(&format!("customer=acme&bound={}", bound.as_str().unwrap()))).await["erased"], 2);
    assert_eq!(world.count("SELECT count(*) FROM outbox.events").await, 3);
}
