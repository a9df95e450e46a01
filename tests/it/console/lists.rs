//! The console's lists are never narrowed silently, and keep what the user has done with them.

use super::*;

#[tokio::test]
async fn a_list_says_which_namespaces_it_covers() {
    let (install, other) = crate::install_with_neighbour().await;
    let (world, admin) = served_with(install, &[]).await;
    let (own, browser) = (&world.namespace, Browser::start().await);
    world.account("viewer", &["list deliveries", "list events"]).await;
    browser.open(&admin.api.url).await;
    browser.type_in("token", &(world.token("viewer", true) + Browser::ENTER)).await;
    browser.shows("select", own).await;

    with_failures(&world, 2).await;
    browser.shows("tbody", "hook").await;
    world.webhook("theirs").in_namespace(&other).set(to(&world.receiver, json!({}))).await;
    let binding =
        ["create", "rolebinding", "viewer", "-n", &other, "--role=viewer", &format!("--serviceaccount={own}:viewer")];
    let rules = json!([{"apiGroups": ["outboxd.dev"], "resources": ["deliveries"], "verbs": ["list"]}]);
    let metadata = json!({"name": "viewer", "namespace": other});
    world
        .apply(
            json!({"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "Role", "metadata": metadata, "rules": rules}),
        )
        .await
        .unwrap();
    world.kubectl(&binding).unwrap();
    browser.shows("tbody", "theirs").await;

    browser.click("hook").await;
    browser.shows("h1", "hook").await;
    browser.click("Overview").await;
    browser.shows("tbody", "theirs").await;
    browser.evaluate("location.hash = '#/deliveries?status=failed'").await;
    browser.shows(".notice", "This link is for all namespaces").await;
    browser.shows("tbody", &format!("{own}\t2")).await;
    browser.evaluate("location.hash = '#/deliveries?status=failed&customer=acme'").await;
    browser.shows("tbody", &format!("{own}\t0")).await;
    browser.click(&other).await;
    browser.shows(".heading", &format!("only {other}")).await;
}

#[tokio::test]
async fn a_search_that_finds_nothing_keeps_its_form() {
    let (world, admin) = served().await;
    world.subscribe("billing", to(&world.receiver, json!({}))).await;
    world.resource("EventType", "bad").apply(json!({"type": "order.b", "schema": {"type": "text"}})).await;
    world.publish_with("'order.a', '1'").await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    let search = async |field: &str, text: &str| {
        browser.type_in(field, &format!("{}{text}{}", Browser::SELECT_ALL, Browser::ENTER)).await;
    };
    search("q", "hook").await;
    browser.shows(".empty", "No subscription matches").await;

    browser.click("Deliveries").await;
    for name in ["Billing".to_owned(), format!("{}/billing", world.namespace)] {
        search("subscription", "bill").await;
        browser.shows(".empty", "did you mean billing?").await;
        search("subscription", &name).await;
        browser.shows("tbody", "order.a").await;
    }
    browser.click("Events").await;
    search("types", "order.[").await;
    browser.shows(".empty", "is not a glob").await;
    search("types", "order.{a,b}").await;
    browser.shows("tbody", "order.a").await;
    browser.click("Event types").await;
    browser.shows("summary", "Not ready").await;
    assert!(browser.texts("summary").await.iter().any(|text| text.contains("order.b") && text.contains("Declared")));
}

#[tokio::test]
async fn refreshing_keeps_ticks_focus_and_scrolling() {
    let (world, admin) = served().await;
    world.receiver.answer_with(400);
    let hook = world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish(1..=52).await;
    hook.delivery(json!({"failed": 52})).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.evaluate(&format!("location.hash = '#/deliveries?ns={}&status=failed'", world.namespace)).await;
    browser.click("Select delivery 3").await;
    browser.click("Select delivery 10").await;
    world.publish(53..=53).await;
    browser.shows(".tabs", "Failed 53").await;
    assert_eq!(browser.evaluate("document.activeElement.ariaLabel").await, "Select delivery 10");
    browser.shows(".selection", "Requeue 2 selected").await;

    browser.evaluate("(window.before = scrollY, [...document.links].find(it => it.innerText == '#12').click())").await;
    browser.shows("h1", "Delivery #12").await;
    browser.evaluate("history.back()").await;
    browser.shows(".tabs", "Failed 53").await;
    assert_eq!(browser.evaluate("before > 0 && scrollY === before").await, true);

    world.receiver.answer_with(200);
    browser.click("Next").await;
    browser.shows(".pager", "51–53").await;
    browser.click("Select all failed on this page").await;
    browser.click("Requeue 3 selected").await;
    browser.click("Requeue 3 deliveries").await;
    browser.click("Go to its last page").await;
    browser.shows(".pager", "1–50 of 50").await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn ui_starts_in_the_contexts_namespace_and_is_not_live_in_an_outage() {
    let (mut world, admin) = served().await;
    let kubeconfig = world.scratch.write("kubeconfig", std::fs::read(&world.cluster.kubeconfig).unwrap());
    let config = format!("--kubeconfig={}", kubeconfig.display());
    world.kubectl(&[&config, "config", "set-context", "--current", "--namespace", &world.namespace]).unwrap();
    let mut command = world.command(&["ui", "--no-open", &config, "--server", &admin.api.url]);
    let (ui, browser) = (Process::spawn(&mut command, &world.scratch.path("ui.log")), Browser::start().await);
    ui.logs("until Ctrl-C").await;
    browser.open(ui.log().lines().next().unwrap()).await;
    browser.shows(".heading", &format!("only {}", world.namespace)).await;
    browser.click("Events").await;
    browser.shows(".heading", "Live").await;
    world.dispatcher.kill();
    browser.shows(".heading", "Not updating").await;
}
