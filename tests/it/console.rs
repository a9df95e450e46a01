//! The web console, in a real browser.

mod actions;
mod lists;
mod preview;

use axum::http::StatusCode;
use harness::{Browser, Caller, Process};
use serde_json::json;

use crate::{
    api::{ok, refused, served, served_with},
    world::*,
};

const MARKUP: &str = "<script>window.ran = 1</script><img src=x onerror=window.ran=1>";

/// The admin's browser, signed in by `outboxd ui`.
async fn through_ui(world: &World, admin: &Caller) -> (Browser, Process) {
    let (browser, (ui, address)) = tokio::join!(Browser::start(), world.console(&admin.api));
    browser.open(&address).await;
    browser.shows("h1", "Overview").await;
    (browser, ui)
}

async fn with_failures(world: &World, count: i64) {
    world.receiver.answer_with(400);
    world.hook_with(json!({"retry": quickly(1), "matches": [{"types": ["order.*"]}]})).await;
    for n in 1..=count {
        world.publish_with(&format!("'order.created', '{n}', subject => 'orders/{n}', id => 'e{n}'")).await;
    }
    world.hook().delivery(json!({"failed": count})).await;
}

async fn assert_no_complaints(browser: &Browser) {
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn a_failed_delivery_is_found_and_requeued_and_turns_delivered() {
    let (world, admin) = served().await;
    world.subscribe("calm", to(&world.receiver, json!({"matches": [{"types": ["other"]}]}))).await;
    with_failures(&world, 4).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    assert_eq!(browser.evaluate("location.hash").await, "#/", "the key must not stay in the address");
    assert_eq!(browser.texts("tbody .name").await, ["hook", "calm"], "worst first");

    browser.click("hook").await;
    browser.shows(".notice", "requeue the 4 failed deliveries").await;
    browser.shows(".plots", "4 of 4 attempts").await;
    browser.shows("dl", "order.*").await;
    browser.click("Deliveries").await;
    browser.type_in("subject", &format!("orders/2{}", Browser::ENTER)).await;
    browser.shows(".tabs", "Failed 1").await;
    assert!(browser.evaluate("location.hash").await.as_str().unwrap().ends_with("&subject=orders/2"));
    browser.click("#2").await;
    browser.shows(".timeline", "HTTP 400").await;
    world.receiver.answer_with(200);
    browser.click("Requeue").await;
    browser.click("Requeue 1 delivery").await;
    browser.shows(".notice", "Delivered").await;
    assert_eq!(world.receiver.numbers(), [2]);

    browser.click("Who else got it").await;
    browser.shows(".fates", "Filtered out").await;
    browser.click("Deliveries").await;
    browser.click("Select delivery 3").await;
    browser.click("Requeue 1 selected").await;
    browser.click("Requeue 1 delivery").await;
    browser.shows(".tabs", "Delivered 2").await;
    browser.click("hook").await;
    browser.click("Requeue all failed").await;
    browser.click("Requeue 2 deliveries").await;
    browser.shows(".notice", "Healthy").await;
    world.hook().delivery(json!({"delivered": 4})).await;
    assert_eq!(world.receiver.numbers(), [1, 2, 3, 4]);
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn a_subscription_is_resumed_tested_and_replayed_each_after_a_count() {
    let (world, admin) = served().await;
    world.receiver.answer_with(503);
    world.hook_with(json!({"retry": in_an_hour()})).await;
    world.publish(1..=2).await;
    world.counts("SELECT count(*) FROM outbox.setbacks", 2).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.click("Deliveries").await;
    browser.click("#1").await;
    browser.shows(".notice", "Waiting for its retry").await;

    world.receiver.answer_with(200);
    browser.click("hook").await;
    browser.click("Resume").await;
    browser.click("Resume 2 deliveries").await;
    browser.shows(".notice", "Healthy").await;
    browser.click("Replay").await;
    browser.click("Count").await;
    browser.shows("dialog", "Replay 2 deliveries?").await;
    world.hook().drained().await;
    assert_eq!(world.receiver.numbers(), [1, 2], "counting sends nothing");
    browser.click("Replay 2 deliveries").await;
    world.hook().delivery(json!({"delivered": 4})).await;
    browser.click("Send a test").await;
    browser.click("Send 1 event").await;
    browser.click("See how it went").await;
    browser.shows("tbody tr", "Delivered").await;
    browser.shows("tbody tr", "outboxd.test").await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn the_slack_preview_changes_as_a_template_is_typed() {
    let (world, admin) = served().await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.shows(".empty", "No subscriptions yet").await;
    browser.click("Preview").await;
    browser.shows(".slack .header", "Order created").await;
    browser.shows("#result", "It goes to #orders").await;

    let route = |fields: &str| {
        let spec = format!("botTokenSecretRef: {{name: s, key: t}}, channel: '#sales', {fields}");
        format!("{}{{kind: SlackRoute, spec: {{{spec}}}}}", Browser::SELECT_ALL)
    };
    browser.type_in("manifest", &route("template: {text: '<!here> *{{ data.customer }}* _paid_ :tada:'}")).await;
    browser.shows(".slack", "@here Tools & Co paid 🎉").await;
    assert_eq!(browser.texts(".slack b, .slack i").await, ["Your app", "Tools & Co", "paid"]);
    browser.type_in("manifest", &route("matches: [{types: [refund.*]}]")).await;
    browser.shows("#result", "Does not match").await;
    browser.click("New webhook").await;
    browser.shows("#result pre", "POST https://example.com/hooks").await;

    // A key that comes late has a half-typed manifest refused, and the browser logs each refusal.
    assert_eq!(browser.complaints().await.into_iter().find(|it| !it.contains("status of 422")), None);
    browser.type_in("manifest", &route("chanel: x")).await;
    browser.shows("#result", "spec.chanel is not a field").await;
}

#[tokio::test]
async fn markup_in_events_and_replies_is_shown_as_text() {
    let (world, admin) = served().await;
    world.receiver.answer(async |_| (StatusCode::BAD_REQUEST, MARKUP));
    world.hook_with(json!({"retry": quickly(1)})).await;
    let spec = json!({"type": "note", "version": 1, "description": MARKUP, "schema": {"type": "object"}});
    world.resource("EventType", "note").set(spec).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.click("Events").await;
    browser.shows(".empty", "No events yet").await;

    let data = format!("{{\"id\": 9007199254740993, \"text\": \"{MARKUP}\", \"name\": \"a\u{202e}b\"}}");
    world.publish_with(&format!("'note', '{data}', subject => '{MARKUP}', id => 'a/b?c#d'")).await;
    browser.shows("tbody", MARKUP).await;
    browser.click("note").await;
    browser.click("#1").await;
    browser.shows(".timeline pre", MARKUP).await;
    for text in [MARKUP, "9007199254740993", r"a\u202eb"] {
        browser.shows(".code pre", text).await;
    }
    browser.click("Event types").await;
    browser.shows("h1", "Event types").await;
    browser.click("note").await;
    browser.shows("details", MARKUP).await;
    browser.click("Overview").await;
    browser.shows("h1", "Overview").await;
    browser.click("Preview").await;
    browser.shows(".slack", MARKUP).await;
    assert_eq!(browser.evaluate("window.ran").await, json!(null));
    assert_no_complaints(&browser).await;

    let as_markup = "(() => { try { document.body.innerHTML = '<b>' } catch (error) { return error.name } })()";
    assert_eq!(browser.evaluate(as_markup).await, "TypeError", "the policy forbids turning text into markup");
}

#[tokio::test]
async fn a_read_only_user_sees_its_namespace_and_is_offered_no_actions() {
    let (install, other) = crate::install_with_neighbour().await;
    let (world, admin) = served_with(install, &[]).await;
    with_failures(&world, 1).await;
    world.webhook("theirs").in_namespace(&other).set(to(&world.receiver, json!({}))).await;
    world.account("viewer", &["list deliveries", "get deliveries"]).await;
    let browser = Browser::start().await;
    browser.open(&admin.api.url).await;
    browser.type_in("token", &(world.token("viewer", true) + Browser::ENTER)).await;
    browser.shows("h1", "Overview").await;
    assert_eq!(browser.texts("tbody .name").await, ["hook"]);

    let controls = async || browser.texts("main button, main [type=checkbox]").await;
    browser.click("hook").await;
    browser.shows("main", "you need the right to get the resource").await;
    assert_eq!(controls().await, [""; 0]);
    browser.click("Deliveries").await;
    browser.shows("tbody", "Failed").await;
    assert_eq!(controls().await, ["Search"]);
    browser.click("#1").await;
    browser.shows(".timeline", "HTTP 400").await;
    assert_eq!(controls().await, ["Copy"]);
    browser.click("Events").await;
    browser.shows(".empty", "may not list events").await;
    assert_no_complaints(&browser).await;

    browser.click("Sign out").await;
    browser.type_in("token", &format!("forged{}", Browser::ENTER)).await;
    browser.shows(".sign-in", "not valid").await;
    assert_eq!(browser.evaluate("sessionStorage.length + localStorage.length + document.cookie").await, "0");
}

#[tokio::test]
async fn ui_lends_the_token_only_to_who_has_its_key() {
    let (world, admin) = served().await;
    let (ui, address) = world.console(&admin.api).await;
    let (origin, key) = address.split_once("/#/?key=").unwrap();
    let access = || admin.api.http.get(format!("{origin}/v1/access"));

    assert_eq!(ok(access().bearer_auth(key)).await["user"], "admin");
    refused(access(), 401, "send a Kubernetes token").await;
    refused(access().bearer_auth("0".repeat(32)), 401, "not valid").await;
    assert!(!ui.log().contains(&admin.token));
    let preflight = admin.api.http.request(reqwest::Method::OPTIONS, format!("{origin}/v1/access"));
    let answer = preflight.header("origin", "https://other.example").send().await.unwrap();
    assert!(!answer.headers().contains_key("access-control-allow-origin"));
}

#[tokio::test]
async fn the_overview_shows_a_source_that_refuses() {
    let world = crate::sources::inbound().await;
    world.hook_with(json!({})).await;
    world.github().await;
    let (browser, _ui) = through_ui(&world, &world.admin).await;
    browser.shows("main", "1 subscription, and nothing is wrong · 1 source").await;
    assert_eq!(crate::sources::status(world.push("a guess", "1", "{}")).await, 401);
    browser.shows(".sources", "refused with WrongSecret").await;
    browser.shows("main", "1 subscription · 1 of 1 source needs a look").await;
    assert_no_complaints(&browser).await;
}
