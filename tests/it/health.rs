//! No status, command or metric says that all is well while it is not.

use harness::{Receiver, eventually};
use serde_json::json;

use crate::{
    api::{cli::says, ok, served, served_with},
    world::*,
};

fn degraded(reason: &str) -> serde_json::Value {
    json!({"Degraded": {"status": "True", "reason": reason}})
}

#[tokio::test]
async fn one_success_does_not_hide_the_failures_before_it() {
    let (world, admin) = served().await;
    world.receiver.answer_by(|request| if request.number() <= 90 { 400 } else { 200 });
    let hook = world.hook_with(json!({"retry": quickly(1), "orderBy": "All"})).await;
    world.publish(1..=91).await;
    hook.delivery(json!({"state": "Healthy", "failed": 90, "delivered": 1})).await;

    says(&world, &admin, "status", 3, "90 deliveries have failed").await;
    says(&world, &admin, "status --server http://127.0.0.1:1", 6, "whs/hook Degraded").await;
    hook.shows(degraded("FailedDeliveries")).await;
    assert!(world.kubectl(&["get", "whs", "--output=wide"]).unwrap().contains("DEGRADED"));
    assert_eq!(ok(admin.get("/subscriptions")).await["rows"][0]["needs_attention"], true);

    world.receiver.answer_with(200);
    says(&world, &admin, "requeue -s hook", 0, "requeued 90").await;
    hook.shows(json!({"Degraded": {"status": "False"}, "delivery": {"delivered": 91}})).await;
    says(&world, &admin, "status", 0, "whs/hook Healthy").await;
}

#[tokio::test]
async fn an_event_that_a_filter_drops_by_error_shows_everywhere_for_an_hour() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"matches": [{"cel": "data.total > 1000"}]})).await;
    let routes = json!([{"channel": "big", "matches": [{"cel": "data.total > 1000"}]}, {"channel": "all"}]);
    world.secret("slack", json!({"token": "xoxb-1"})).await;
    let spec = json!({"botTokenSecretRef": {"name": "slack", "key": "token"}, "routes": routes, "suspend": true});
    world.resource("SlackRoute", "chat").set(spec).await;
    world.publish_with(r#"'order.created', '{"total": "5000.00"}', id => 'e1'"#).await;
    hook.delivery(json!({"filterErrors": 1})).await;

    says(&world, &admin, "status", 3, "whs/hook: a filter has dropped events by error").await;
    let explained = says(&world, &admin, "explain e1", 0, "dropped by a filter error: spec.matches[0]").await;
    assert!(explained.contains("spec.routes[0].matches[0] cannot be evaluated"), "{explained}");
    hook.shows(degraded("FilterErrors")).await;
    let labels = format!(r#"namespace="{}",kind="WebhookSubscription",subscription="hook""#, world.namespace);
    has_metric(&world.dispatcher, &format!(r#"outboxd_subscription_degraded{{{labels},reason="FilterErrors"}} 1"#))
        .await;

    world
        .sql(r#"UPDATE outbox.routes SET last_filter_error = last_filter_error || '{"time": "2020-01-01T00:00:00Z"}'"#)
        .await;
    hook.shows(json!({"Degraded": {"status": "False"}})).await;
}

#[tokio::test]
async fn deliveries_and_matches_that_wait_over_a_minute_are_degraded() {
    let world = world().await;
    let hook = world.hook_with(json!({"rateLimit": {"requests": 1, "per": "1h"}})).await;
    world.publish(1..=2).await;
    hook.delivery(json!({"state": "Healthy", "pending": 1})).await;
    world.sql("UPDATE outbox.queue SET since = since - interval '1 minute'").await;
    hook.shows(degraded("DeliveriesWaiting")).await;

    let mut stuck_router = world.database.begin().await.unwrap();
    sqlx::query("LOCK outbox.turn").execute(&mut *stuck_router).await.unwrap();
    world.publish(3..=3).await;
    world.sql("UPDATE outbox.events SET created_at = created_at - interval '1 minute'").await;
    hook.shows(degraded("MatchingLags")).await;
    stuck_router.rollback().await.unwrap();
    hook.shows(degraded("DeliveriesWaiting")).await;
}

#[tokio::test]
async fn without_a_dispatcher_every_state_is_unknown_and_a_read_only_database_is_named() {
    let mut world = world().await;
    world.hook_with(json!({})).await;
    world.publish(1..=1).await;
    world.hook().delivery(json!({"state": "Healthy"})).await;
    world.dispatcher.kill();
    for name in ["a", "b", "c", "x", "y", "z"] {
        world.subscribe(name, to(&world.receiver, json!({}))).await;
    }
    let unknown =
        |words: &str| json!({"Delivering": {"reason": "Unknown", "message": words}, "Degraded": {"status": "Unknown"}});
    for name in ["hook", "a", "z"] {
        world.webhook(name).shows(unknown("~dispatcher pods")).await;
    }
    world.hook().delivery(json!({"state": "Unknown", "delivered": 1})).await;

    let database = &world.namespace;
    let statements = [
        &*format!("ALTER DATABASE {database} SET default_transaction_read_only = on"),
        &format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{database}'"),
    ];
    crate::SERVERS.postgres.as_superuser(&statements).unwrap();
    world.hook().shows(unknown("~does not allow writes")).await;
}

#[tokio::test]
async fn a_subscription_with_the_longest_name_gets_kubernetes_events() {
    let world = world().await;
    world.subscribe(&"a".repeat(245), to(&world.receiver, json!({}))).await;
    has_event(&world, "events are routed by this generation").await;
}

#[tokio::test]
async fn the_counters_can_have_a_label_for_each_declared_type() {
    let (world, _) = served_with(crate::install().await, &["--metrics-type-label"]).await;
    world.resource("EventType", "quoted").set(json!({"type": r#"a"b"#})).await;
    world.hook_with(json!({})).await;
    for type_ in [r#"a"b"#, "one", "other"] {
        world.publish_with(&format!("'{type_}', '1'")).await;
    }
    let series = format!(
        r#"outboxd_deliveries_total{{namespace="{}",kind="WebhookSubscription",subscription="hook""#,
        world.namespace
    );
    has_metric(&world.dispatcher, &format!(r#"{series},outcome="delivered",type="a\"b"}} 1"#)).await;
    has_metric(&world.dispatcher, &format!(r#"{series},outcome="delivered"}} 2"#)).await;
}

#[tokio::test]
async fn explain_shows_other_namespaces_to_who_may_see_them_and_tells_tests_and_sources_apart() {
    let (install, other) = crate::install_with_neighbour().await;
    let ((world, admin), theirs) = (served_with(install, &[]).await, Receiver::start().await);
    world.kubectl(&["annotate", "namespace", &world.namespace, &format!("outboxd.dev/share-with={other}")]).unwrap();
    let crm = world.webhook("crm").in_namespace(&other);
    crm.set(to(&theirs, json!({"fromNamespaces": [world.namespace]}))).await;
    for source in ["/a", "/b"] {
        world.publish_with(&format!("'from{source}', '1', id => '..', source => '{source}'")).await;
    }
    crm.delivery(json!({"delivered": 2})).await;

    let explained = says(&world, &admin, "explain .. --source /b", 0, &format!("{other} whs/crm (delivery 2)")).await;
    assert!(!explained.contains("from/a"), "{explained}");
    world.account("viewer", &["list events", "list deliveries"]).await;
    let seen = says(&world, &admin, "explain .. --service-account viewer", 0, "no subscriptions of its own").await;
    assert!(!seen.contains("crm"), "{seen}");

    world.hook_with(json!({})).await;
    world.subscribe("alerts", to(&world.receiver, json!({"matches": [{"types": ["outboxd.*"]}]}))).await;
    let test = ok(admin.post("/webhooksubscriptions/hook/test")).await["event_id"].take();
    says(
        &world,
        &admin,
        &format!("explain {}", test.as_str().unwrap()),
        0,
        "a test, for WebhookSubscription/hook alone",
    )
    .await;
    world.publish_with(r#"'odd', '"\ud800"', id => 'odd'"#).await;
    let page = eventually(async || {
        Some(ok(admin.get("/deliveries?event_id=odd")).await)
            .filter(|it| it["total"] == 1)
            .ok_or("a delivery of the event odd")
    });
    says(&world, &admin, &format!("deliveries {}", page.await["rows"][0]["id"]), 0, r#""\ud800""#).await;
}
