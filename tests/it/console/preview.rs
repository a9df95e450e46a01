//! The console shows data as it is, and its preview keeps a draft.

use super::*;

#[tokio::test]
async fn data_is_shown_and_previewed_byte_for_byte_and_a_draft_is_kept() {
    let (world, admin) = served().await;
    let data = r#"{"b": 1, "10": 2, "event":{"data": "}\""}}"#;
    world.publish_with("'other', '0', id => '..', source => '/a'").await;
    world.publish_with(&format!("'order', '{data}', id => '..', source => '/b'")).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.click("Events").await;
    browser.click("order").await;
    browser.shows(".code pre", data).await;
    assert_eq!(browser.texts("h1").await, ["order"]);

    browser.click("Preview").await;
    let manifests = "# kind: SlackRoute\n{kind: WebhookSubscription, metadata: {name: one}, spec: {url: 'http://a', format: Data, \
        headers: [{name: a, value: b}, {name: a, value: c}]}}\n---\n{kind: WebhookSubscription, metadata: {name: two}, \
        spec: {url: 'http://a', format: Template, template: {body: plain, contentType: text/plain}}}";
    browser.type_in("manifest", &format!("{}{manifests}", Browser::SELECT_ALL)).await;
    for text in [data, "a: b\na: c", "\n\nplain"] {
        browser.shows("#result pre", text).await;
    }
    browser.click("Overview").await;
    browser.shows("h1", "Overview").await;
    browser.evaluate("history.back()").await;
    browser.shows("#result", "two: HTTP request").await;
    browser.click("Discard draft").await;
    browser.shows("#result", "It goes to #orders").await;
}

#[tokio::test]
async fn a_viewer_who_may_not_read_a_manifest_is_told_so() {
    let (world, admin) = served().await;
    with_failures(&world, 1).await;
    world.account("viewer", &["list deliveries", "get deliveries", "list events"]).await;
    let browser = Browser::start().await;
    browser.open(&format!("{}/#/delivery?ns={}&id=1", admin.api.url, world.namespace)).await;
    browser.type_in("token", &(world.token("viewer", true) + Browser::ENTER)).await;
    browser.shows(".timeline", "HTTP 400").await;
    browser.click("Preview").await;
    browser.shows("#result", "The manifest of hook cannot be shown").await;
    assert_eq!(browser.evaluate("document.querySelector('#manifest').value").await, "");
}
