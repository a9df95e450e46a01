//! What the console's dialogs confirm is what happens.

use super::*;

#[tokio::test]
async fn a_dialog_does_what_it_counted_while_more_happens() {
    let (world, admin) = served().await;
    with_failures(&world, 3).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.click("hook").await;
    browser.click("Requeue all failed").await;
    browser.shows("dialog", "Requeue 3 failed deliveries?").await;
    world.publish(4..=5).await;
    world.hook().delivery(json!({"failed": 5})).await;
    world.receiver.answer_with(200);
    browser.click("Requeue 3 deliveries").await;
    browser.shows("#toast", "Requeued 3 deliveries").await;
    browser.shows(".notice", "Degraded").await;
    world.hook().delivery(json!({"delivered": 3, "failed": 2})).await;

    // The browser's clock is now two hours behind, and a replay must not go by it.
    browser.evaluate("(Date.now = (now => () => now() - 7_200_000)(Date.now), 0)").await;
    browser.click("Replay").await;
    browser.type_in("since", &format!("{}1h30m", Browser::SELECT_ALL)).await;
    browser.evaluate("document.querySelector('dialog .primary').focus()").await;
    browser.press(Browser::ENTER).await;
    browser.shows("dialog", "Replay 5 deliveries?").await;
    browser.press(Browser::ENTER).await;
    world.publish(6..=6).await;
    world.hook().delivery(json!({"delivered": 4, "pending": 0})).await;
    browser.click("Replay 5 deliveries").await;
    browser.shows("#toast", "Queued 5 deliveries").await;
    world.hook().delivery(json!({"delivered": 9, "pending": 0})).await;

    browser.click("Replay").await;
    browser.shows("dialog", "Replay events").await;
    browser.evaluate("location.hash = '#/'").await;
    browser.shows("h1", "Overview").await;
    assert_eq!(browser.texts("dialog").await, [""; 0]);
    browser.shows("main", "1 of 1 subscription needs a look").await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn a_dialog_says_what_will_not_be_sent_yet_and_a_deleted_subscription_looks_deleted() {
    let (world, admin) = served().await;
    world.receiver.answer_by(|request| if request.number() == 1 { 400 } else { 410 });
    let hook = world.hook_with(json!({"retry": quickly(1), "deletionPolicy": "Drain"})).await;
    world.publish(1..=1).await;
    hook.delivery(json!({"failed": 1})).await;
    world.publish_with("'order.created', '2', deliver_after => now() + interval '1 day'").await;
    world.publish(3..=3).await;
    hook.delivery(json!({"state": "Suspended", "pending": 2})).await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    browser.click("hook").await;
    browser.click("Requeue all failed").await;
    browser.shows("dialog", "Nothing is sent to hook yet, because it is suspended").await;
    browser.click("Requeue 1 delivery").await;
    browser.shows("#toast", "Requeued 1 delivery").await;

    world.receiver.answer_with(200);
    browser.click("Resume").await;
    browser.shows("dialog", "1 scheduled delivery").await;
    browser.click("Resume 2 deliveries").await;
    hook.delivery(json!({"delivered": 2, "pending": 1})).await;
    hook.delete().await;
    browser.shows(".notice", "Deleted, draining").await;
    assert_eq!(browser.texts(".heading button").await, [""; 0]);

    browser.click("Deliveries").await;
    browser.click("#2").await;
    browser.click("Cancel delivery").await;
    browser.click("Give up").await;
    browser.shows(".notice", "Cancelled by admin").await;
    browser.click("Deliveries").await;
    browser.click("#3").await;
    browser.click("Resend").await;
    browser.click("Send again").await;
    assert_eq!(world.receiver.receives(5).await[4].header("outboxd-redelivery"), "true");
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn a_delivery_leads_to_the_others_of_its_batch() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"batch": {"maxEvents": 3, "maxWait": "1m"}})).await;
    world.publish(1..=6).await;
    hook.drained().await;
    let (browser, _ui) = through_ui(&world, &admin).await;
    let id = world.count("SELECT min(id) FROM outbox.finished").await;
    browser.evaluate(&format!("location.hash = '#/delivery?ns={}&id={id}'", world.namespace)).await;
    browser.click("a batch").await;
    browser.shows("h1", "Deliveries").await;
    browser.shows("tbody", "order.created").await;
    assert_eq!(browser.texts("tbody tr").await.len(), 3);
}
