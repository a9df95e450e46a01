//! The portal's page, and the console's pages for customers, in a real browser.

use axum::response::Html;
use harness::Browser;

use super::*;

const MARKUP: &str = "<img src=x onerror=window.ran=1>";

/// Checks that the page fits a phone, and saves pictures of it if `SCREENSHOTS` names a directory.
async fn look_at(browser: &Browser, name: &str) {
    for (look, size, is_dark) in [("narrow", (375, 1300), true), ("wide", (1280, 860), false)] {
        browser.emulate(size, is_dark).await;
        assert_eq!(
            browser.evaluate("document.documentElement.scrollWidth <= innerWidth").await,
            true,
            "{name}, {look}"
        );
        if let Some(directory) = std::env::var_os("SCREENSHOTS") {
            std::fs::write(
                std::path::Path::new(&directory).join(format!("{name}-{look}.png")),
                browser.screenshot().await,
            )
            .unwrap();
        }
    }
    let text = browser.texts("body").await.concat().to_lowercase();
    assert!(
        name.starts_with("console") || !["kubernetes", "outboxd", "namespace"].iter().any(|it| text.contains(it)),
        "{text}"
    );
}

async fn with_catalogue(page: Value) -> Served {
    let world = portal_with(json!({"retry": quickly(1), "page": page})).await;
    for (type_, description) in [("order.created", "An order was placed."), ("order.paid", "Its payment has arrived.")]
    {
        world
            .resource("EventType", type_)
            .set(json!({"type": type_, "description": description, "example": {"id": 7, "total": 120}}))
            .await;
    }
    world
        .resource("EventType", "internal.audit")
        .set(json!({"type": "internal.audit", "description": "For the team alone."}))
        .await;
    world
}

/// Adds an endpoint for `order.created`, and sends it a test.
async fn add_and_test(world: &Served, browser: &Browser) {
    browser.click("Add endpoint").await;
    browser.type_in("url", &world.receiver.url()).await;
    browser.type_in("description", "Warehouse").await;
    browser.evaluate("document.querySelector('[value=some]').click()").await;
    browser.shows(".picker", "An order was placed.").await;
    assert!(!browser.texts(".picker").await.concat().contains("internal"));
    browser.evaluate("document.querySelector('[value=\"order.created\"]').click()").await;
    if browser.evaluate("parent === self").await == true {
        look_at(browser, "form").await;
    }
    browser.type_in("url", Browser::ENTER).await;
    browser.shows(".notice", "Nothing has been sent yet").await;
    browser.click("Reveal").await;
    browser.shows(".secret code", "whsec_").await;
    let secret = browser.texts(".secret code").await.concat();
    browser.click("Send a test").await;
    browser.shows(".notice", "Your server accepted it").await;
    assert!(world.receiver.requests()[0].is_signed_by(&secret));
}

#[tokio::test]
async fn a_customer_does_every_job_from_an_empty_start() {
    let world = with_catalogue(json!({"title": "Shop webhooks", "accentColor": "#4f46e5"})).await;
    let (acme, browser) = tokio::join!(world.customer("acme"), Browser::start());
    browser.open(&acme.page).await;
    browser.shows(".empty", "No endpoints yet").await;
    assert_eq!(browser.evaluate("location.hash + document.title").await, "#/Endpoints · Shop webhooks");
    look_at(&browser, "empty").await;
    browser.press(Browser::TAB).await;
    browser.press(Browser::TAB).await;
    browser.press(Browser::ENTER).await;
    browser.shows(".catalogue", "Its payment has arrived.").await;
    look_at(&browser, "catalogue").await;
    browser.click("Endpoints").await;
    add_and_test(&world, &browser).await;
    let path = format!("/v1/webhooks/{}", ok(acme.get("/v1/webhooks")).await["webhooks"][0]["id"].as_str().unwrap());
    let old =
        reads(&acme, &path, json!({"events": ["order.created"], "description": "Warehouse"})).await["secret"].take();

    world.receiver.answer(async |_| (axum::http::StatusCode::INTERNAL_SERVER_ERROR, MARKUP));
    world.publish_for("acme", 1..=3).await;
    browser.click("← Endpoint").await;
    browser.shows(".tabs", "Failed 3").await;
    browser.click("order.created").await;
    browser.shows(".timeline", MARKUP).await;
    look_at(&browser, "delivery").await;
    world.receiver.answer_with(200);
    browser.click("Resend").await;
    browser.click("Send again").await;
    browser.shows(".notice", "Your server accepted it").await;
    browser.click("← Endpoint").await;
    browser.shows(".tabs", "Failed 2").await;
    look_at(&browser, "endpoint").await;
    browser.click("Recover 2").await;
    browser.shows("dialog", "Recover 2").await;
    look_at(&browser, "recover").await;
    browser.click("Send 2").await;
    browser.shows(".tabs", "Delivered 4").await;
    browser.click("Replay").await;
    browser.click("Count events").await;
    browser.click("Send 3 events").await;
    browser.shows(".tabs", "Delivered 7").await;

    browser.click("Code that checks").await;
    browser.click("Python").await;
    browser.shows("pre", "hmac.compare_digest").await;
    look_at(&browser, "snippet").await;
    browser.click("Rotate").await;
    browser.click("Rotate secret").await;
    browser.shows("#toast", "new secret").await;
    assert_ne!(old, secret_of(&acme, &path).await);
    browser.click("Pause").await;
    browser.shows(".notice", "sent when you resume").await;
    browser.click("Resume").await;
    browser.shows(".notice", "accepting deliveries").await;
    assert_eq!(browser.complaints().await, [""; 0]);

    browser.click("Edit").await;
    browser.type_in("url", &format!("{}ftp://127.0.0.1{}", Browser::SELECT_ALL, Browser::ENTER)).await;
    browser.shows("form .notice", "The URL").await;
    browser.type_in("url", &format!("{}{}", Browser::SELECT_ALL, world.receiver.url())).await;
    browser.type_in("description", &format!("{}{MARKUP}{}", Browser::SELECT_ALL, Browser::ENTER)).await;
    browser.shows(".heading", MARKUP).await;
    browser.click("← Endpoints").await;
    browser.shows("tbody", MARKUP).await;
    look_at(&browser, "endpoints").await;
    browser.click("http://").await;
    browser.click("Delete").await;
    browser.click("Delete endpoint").await;
    browser.shows(".empty", "No endpoints yet").await;
    assert_eq!(browser.evaluate("window.ran").await, Value::Null);
}

#[tokio::test]
async fn the_page_works_in_a_frame_of_a_listed_origin_and_of_no_other() {
    let (listed, other) = (Receiver::start().await, Receiver::start().await);
    let world =
        with_catalogue(json!({"title": MARKUP, "frameAncestors": [format!("http://{}", listed.address)]})).await;
    let (acme, browser) = tokio::join!(world.customer("acme"), Browser::start());
    let listener = "<script>onmessage = ({data}) => document.querySelector('p').innerText = data.type</script>";
    let html = format!(r#"{listener}<p></p><iframe src="{}" width="1100" height="700"></iframe>"#, acme.page);
    for site in [&listed, &other] {
        let html = html.clone();
        site.answer(move |_| std::future::ready(Html(html.clone())));
    }
    browser.open(&other.url()).await;
    eventually(async || {
        browser.complaints().await.concat().contains("frame-ancestors").then_some(()).ok_or("a refusal")
    })
    .await;

    browser.open(&listed.url()).await;
    browser.enter_frame().await;
    browser.shows("#top", MARKUP).await;
    add_and_test(&world, &browser).await;
    world.sql("UPDATE outbox.customer_tokens SET expires_at = now()").await;
    browser.shows(".empty", "Reload the page to get a new one").await;
    browser.leave_frame().await;
    browser.shows("p", "portal.expired").await;
}

#[tokio::test]
async fn a_read_only_link_shows_no_secret_and_no_action_and_an_expired_one_says_what_to_do() {
    let world = portal_with(json!({})).await;
    let (_, browser) = tokio::join!(world.acme(), Browser::start());
    browser.open(&world.listeners.customer(PORTAL, "acme", json!({"read_only": true})).await.page).await;
    browser.click("http://").await;
    browser.shows(".card", "does not let you see the secret").await;
    assert_eq!(browser.texts(".heading button, .secret, .later button").await, [""; 0]);
    look_at(&browser, "read-only").await;
    browser.evaluate("location.reload()").await;
    browser.shows("#top", "View only").await;

    world.sql("UPDATE outbox.customer_tokens SET expires_at = now()").await;
    browser.shows(".empty", "This link has expired").await;
    browser.shows(".empty", "open its webhook settings again").await;
    look_at(&browser, "expired").await;
    browser.open(&format!("{}/portal/00#token=whpt_", world.listeners.public.url)).await;
    browser.shows(".empty", "This link is not valid").await;
}

#[tokio::test]
async fn the_console_leads_from_a_portal_to_a_failing_customers_delivery() {
    let world = portal_with(json!({"retry": quickly(1)})).await;
    world.customer("globex").await;
    world.acme().await;
    world.receiver.answer_with(400);
    world.publish_for("acme", 1..=1).await;
    world.portal().delivery(json!({"failed": 1})).await;
    let (browser, (_ui, address)) = tokio::join!(Browser::start(), world.console(&world.listeners.admin.api));
    browser.open(&address).await;
    browser.click("customers").await;
    browser.shows("h1", "customers").await;
    look_at(&browser, "console-portal").await;
    browser.click("Customers").await;
    browser.shows("tbody", "globex").await;
    look_at(&browser, "console-customers").await;
    browser.click("Failing").await;
    eventually(async || (browser.texts("tbody .name").await == ["acme"]).then_some(()).ok_or("only acme")).await;
    browser.click("acme").await;
    browser.shows("tbody", "127.0.0.1").await;
    look_at(&browser, "console-customer").await;
    browser.click("Its deliveries").await;
    browser.click("#1").await;
    browser.shows(".timeline", "HTTP 400").await;
    browser.click("Who else got it").await;
    browser.shows(".fates", "acme").await;
    assert_eq!(browser.complaints().await, [""; 0]);
}
