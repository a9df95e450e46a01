//! SlackRoute, against a strict fake of Slack.

use std::time::Duration;

use harness::{Message, Slack, Subscription};
use serde_json::{Value, json};

use crate::world::*;

async fn workspace(channels: &[&str]) -> (World, Slack) {
    let slack = Slack::start(channels).await;
    let world = World::of(crate::install().await, &[&slack.api_flag()]).await;
    world.secret("slack", json!({"token": Slack::TOKEN})).await;
    (world, slack)
}

/// A bot's spec whose messages are the event's data, unless `fields` has a template.
fn bot(fields: Value) -> Value {
    let spec = json!({"botTokenSecretRef": {"name": "slack", "key": "token"}, "template": {"text": "{{ data }}"}});
    merged(spec, fields)
}

async fn route(world: &World, spec: Value) -> Subscription<'_> {
    let route = world.resource("SlackRoute", "alerts");
    route.set(spec).await;
    route
}

fn texts(messages: &[Message]) -> Vec<&str> {
    messages.iter().map(|message| message.payload["text"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn the_api_server_keeps_the_two_modes_apart() {
    let (install, secret) = (crate::install().await, json!({"name": "s", "key": "k"}));
    for (spec, fix) in [
        (json!({"channel": "#a"}), "exactly one of"),
        (json!({"botTokenSecretRef": secret, "webhookUrlSecretRef": secret}), "exactly one of"),
        (json!({"botTokenSecretRef": secret}), "set channel or routes"),
        (json!({"webhookUrlSecretRef": secret, "channel": "#a"}), "remove channel and routes"),
        (json!({"webhookUrlSecretRef": secret, "threadBy": "Subject"}), "remove threadBy"),
        (json!({"botTokenSecretRef": secret, "channel": "#a, #b"}), "one channel's name"),
        (json!({"botTokenSecretRef": secret, "routes": []}), "add a route"),
        (json!({"webhookUrlSecretRef": secret, "iconEmoji": "tada"}), "between colons"),
        (json!({"webhookUrlSecretRef": secret, "template": {}}), "set text or blocks"),
    ] {
        let refusal = install.resource("SlackRoute", "bad").try_apply(spec.clone()).await.expect_err(fix);
        assert!(refusal.contains(fix), "{spec}: {refusal}");
    }
}

#[tokio::test]
async fn an_event_reaches_each_matching_channel_once_while_a_third_fails_and_recovers() {
    let (world, slack) = workspace(&["#orders", "#sales", "#ops", "#rest"]).await;
    slack.set_fault("#ops", Some("not_in_channel"));
    let routes = json!([
        {"matches": [{"types": ["order.*"]}], "channel": "#orders"},
        {"matches": [{"types": ["*.created"]}], "channel": "Orders"},
        {"matches": [{"cel": "data < 3"}], "channel": "#sales"},
        {"matches": [{"types": ["order.created"]}], "channel": "#ops"},
    ]);
    let route = route(&world, bot(json!({"routes": routes, "channel": "#rest", "matches": [{"types": ["order.*", "user.*"]}], "retry": quickly(100)}))).await;
    world.publish(1..=2).await;
    world.publish_with("'user.left', '3'").await;
    world.publish_with("'noise', '4'").await;

    let failing = json!({"message": "#ops: Slack answered not_in_channel; invite the app to #ops"});
    route.delivery(json!({"state": "Retrying", "delivered": 5, "pending": 2, "lastFailure": failing})).await;
    let table = world.kubectl(&["get", "slr"]).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(table.starts_with("NAME MODE CHANNELS READY STATE DELIVERED PENDING FAILED LAST DELIVERY AGE alerts Bot #orders,#sales,#ops,#rest True Retrying 5 2 0"), "{table}");

    slack.set_fault("#ops", None);
    route.delivery(json!({"state": "Healthy", "delivered": 7, "pending": 0})).await;
    for (channel, expected) in
        [("#orders", &["1", "2"][..]), ("#sales", &["1", "2"]), ("#ops", &["1", "2"]), ("#rest", &["3"])]
    {
        assert_eq!(texts(&slack.messages(channel)), expected, "{channel}");
    }
}

#[tokio::test]
async fn a_burst_of_thirty_arrives_in_order_at_slacks_pace_and_a_429_costs_no_attempt() {
    let (world, slack) = workspace(&["#orders"]).await;
    let route = route(&world, bot(json!({"channel": "#orders", "retry": quickly(1)}))).await;
    slack.throttle_once("#orders", 3);
    world.publish(1..=30).await;

    route.delivery(json!({"delivered": 30, "failed": 0})).await;
    assert_eq!(texts(&slack.messages("#orders")), (1..=30).map(|number| number.to_string()).collect::<Vec<_>>());
    let requests = slack.receiver.requests();
    assert!(requests[1].at - requests[0].at >= Duration::from_secs(3));
    let too_close = "SELECT count(*) FROM (SELECT started_at - lag(started_at) OVER (ORDER BY started_at) AS gap FROM outbox.attempts) gaps WHERE gap < '990ms'";
    assert_eq!(world.count(too_close).await, 0);
}

#[tokio::test]
async fn the_default_message_goes_through_an_incoming_webhook_whose_answers_are_words() {
    let (world, slack) = workspace(&["#orders"]).await;
    world.secret("hook", json!({"url": slack.webhook_url("#orders")})).await;
    slack.set_fault("#orders", Some("channel_is_archived"));
    let spec = json!({"webhookUrlSecretRef": {"name": "hook", "key": "url"}, "username": "Shop", "iconEmoji": ":package:", "retry": in_an_hour()});
    let route = route(&world, spec).await;
    world.publish_with(r#"'order.created', '{"total": 12, "note": "<!channel>"}', 'orders/7'"#).await;
    route.shows(json!({"mode": "Webhook", "delivery": {"state": "Retrying", "lastFailure": {"statusCode": 410, "message": "~unarchive"}}})).await;

    slack.set_fault("#orders", None);
    route.annotate("outboxd.dev/resume", "1").await;
    let message = slack.shows("#orders", 1).await.remove(0).payload;
    assert_eq!(message["text"], "Order created: orders/7 (total 12, note &lt;!channel&gt;)");
    assert_eq!(
        (&message["username"], &message["icon_emoji"], &message["channel"]),
        (&json!("Shop"), &json!(":package:"), &Value::Null)
    );
    assert_eq!((&message["blocks"][0]["type"], &message["unfurl_links"]), (&json!("header"), &json!(false)));
    assert!(harness::block_kit::markup(&message).is_empty());
}

#[tokio::test]
async fn a_message_that_slack_refuses_gets_one_try_as_plain_text_and_then_fails_alone() {
    let (world, slack) = workspace(&["#orders", "#odd"]).await;
    slack.set_fault("#odd", Some("invalid_arguments"));
    let template = json!({"text": "{{ data }}", "blocks": r#"[{"type": "carousel"}]"#});
    let route =
        route(&world, bot(json!({"routes": [{"channel": "#orders"}, {"channel": "#odd"}], "template": template})))
            .await;
    world.publish(1..=1).await;

    route
        .delivery(
            json!({"delivered": 1, "failed": 1, "lastFailure": {"message": "~#odd: Slack answered invalid_arguments"}}),
        )
        .await;
    assert!(slack.messages("#orders")[0].payload["blocks"].is_null());
    assert_eq!(slack.receiver.requests().len(), 4);
}

#[tokio::test]
async fn a_bad_template_is_not_ready_with_its_line_and_a_bad_token_heals_when_replaced() {
    let (world, slack) = workspace(&["#orders"]).await;
    world.secret("slack", json!({"token": "xoxb-revoked"})).await;
    let route = route(&world, bot(json!({"channel": "#orders", "retry": in_an_hour()}))).await;
    route.patch(json!({"spec": {"template": {"text": "Hello\n{% if %}"}}})).await;
    assert!(route.not_ready("InvalidTemplate").await.starts_with("spec.template.text: line 2"));
    world.publish(1..=1).await;
    route
        .delivery(json!({"lastFailure": {"statusCode": 200, "message": "~invalid_auth; put a valid bot token"}}))
        .await;

    world.secret("slack", json!({"token": format!("{}\n", Slack::TOKEN)})).await;
    assert_eq!(texts(&slack.shows("#orders", 1).await), ["1"]);
}

#[tokio::test]
async fn threads_are_kept_per_channel_across_a_restart() {
    let (mut world, slack) = workspace(&["#a", "#b"]).await;
    route(&world, bot(json!({"routes": [{"channel": "#a"}, {"channel": "#b"}], "threadBy": "Subject"}))).await;
    for event in ["'t', '1', 'x'", "'t', '2', 'x'", "'t', '3', 'y'"] {
        world.publish_with(event).await;
    }
    world.resource("SlackRoute", "alerts").drained().await;
    world.dispatcher.stop().await;
    world.dispatcher = world.install.dispatcher(&[&slack.api_flag()]).await;
    for event in ["'t', '4', 'x'", "'t', '5'"] {
        world.publish_with(event).await;
    }

    for channel in ["#a", "#b"] {
        let messages = slack.shows(channel, 5).await;
        let first = Some(messages[0].ts.as_str());
        assert_eq!(
            messages.iter().map(|message| message.payload["thread_ts"].as_str()).collect::<Vec<_>>(),
            [None, first, None, first, None]
        );
    }

    // As if the first message had been deleted: a new thread starts.
    world.sql("UPDATE outbox.memos SET memo = memo || '9'").await;
    for event in ["'t', '6', 'x'", "'t', '7', 'x'"] {
        world.publish_with(event).await;
    }
    let messages = slack.shows("#a", 7).await;
    assert_eq!(
        (&messages[5].payload["thread_ts"], &messages[6].payload["thread_ts"]),
        (&Value::Null, &json!(messages[5].ts))
    );
}

#[tokio::test]
async fn fixing_a_typo_in_a_channel_heals_its_failed_and_pending_messages_and_repeats_none() {
    let (world, slack) = workspace(&["#orders", "#all"]).await;
    let spec = |channel, retry| bot(json!({"routes": [{"channel": channel}, {"channel": "#all"}], "retry": retry}));
    let route = route(&world, spec("#odrers", quickly(1))).await;
    world.publish(1..=1).await;
    route.delivery(json!({"delivered": 1, "failed": 1, "lastFailure": {"message": "~#odrers: Slack answered channel_not_found"}})).await;
    route.set(spec("#odrers", in_an_hour())).await;
    world.publish(2..=3).await;
    route.delivery(json!({"delivered": 3, "pending": 2})).await;

    route.set(spec("#orders", in_an_hour())).await;
    route.delivery(json!({"state": "Healthy", "delivered": 6, "pending": 0, "failed": 0})).await;
    assert_eq!([texts(&slack.messages("#orders")), texts(&slack.messages("#all"))], [["1", "2", "3"]; 2]);
    world.assert_counters().await;
}

#[tokio::test]
async fn a_message_whose_channel_is_removed_is_dropped_if_posted_elsewhere_and_otherwise_kept_as_failed() {
    let (world, slack) = workspace(&["#some"]).await;
    let some = json!({"channel": "#some", "matches": [{"cel": "data == 1"}]});
    let route = route(&world, bot(json!({"routes": [some, {"channel": "#gone"}], "retry": in_an_hour()}))).await;
    world.publish(1..=2).await;
    route.delivery(json!({"delivered": 1, "pending": 2})).await;

    route.edit(json!({"routes": [some]})).await;
    route.delivery(json!({"delivered": 1, "pending": 0, "failed": 1})).await;
    world.assert_counters().await;

    route.edit(json!({"channel": "#some"})).await;
    assert_eq!(texts(&slack.shows("#some", 2).await), ["1", "2"]);
}

#[tokio::test]
async fn dampen_suspend_and_deliver_after_work_as_for_webhooks_but_a_later_message_silences_no_channel() {
    let (world, slack) = workspace(&["#ops"]).await;
    let route = route(
        &world,
        bot(json!({"channel": "#ops", "suspend": true, "dampen": [{"types": ["order.*"], "window": "1h"}]})),
    )
    .await;
    world.publish_with("'reminder', '0', deliver_after => now() + interval '1 day'").await;
    world.publish(1..=5).await;
    route.delivery(json!({"state": "Suspended", "pending": 2, "dampened": 4})).await;

    route.edit(json!({"suspend": false})).await;
    route.delivery(json!({"delivered": 1, "pending": 1})).await;
    assert_eq!(texts(&slack.messages("#ops")), ["1"]);
}

#[tokio::test]
async fn the_on_call_example_reports_a_failed_delivery() {
    let (world, slack) = workspace(&["#shop-oncall"]).await;
    let example: Value = serde_saphyr::from_str(include_str!("../../examples/slack-on-call.yaml")).unwrap();
    route(&world, example["spec"].clone()).await;
    world.receiver.answer_with(500);
    world.hook_with(json!({"retry": quickly(1)})).await;
    world.publish_with("'order.created', '1', 'orders/<!channel>'").await;

    let message = slack.shows("#shop-oncall", 1).await.remove(0).payload;
    assert!(
        message.to_string().contains("WebhookSubscription/hook") && message.to_string().contains("HTTP 500"),
        "{message}"
    );
    assert!(harness::block_kit::markup(&message).iter().eq(["<!here>"]), "{message}");
}

#[tokio::test]
async fn a_channel_that_was_just_added_loses_none_of_its_first_messages() {
    let (world, _slack) = workspace(&[]).await;
    let route = route(&world, bot(json!({"channel": "#a", "suspend": true}))).await;
    world.sql("CREATE FUNCTION mute() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.edited := ARRAY[]::bigint[]; RETURN NEW; END'").await;
    route.delivery(json!({"state": "Suspended"})).await;
    // The worker never hears of this edit, while a router that starts afresh does.
    world.sql("CREATE TRIGGER mute BEFORE INSERT ON outbox.changes FOR EACH ROW EXECUTE FUNCTION mute()").await;
    route.edit(json!({"routes": [{"channel": "#a"}, {"channel": "#new"}]})).await;
    world.sql("ALTER FUNCTION outbox.discover RENAME TO hidden").await;
    world.dispatcher.logs("could not route events").await;
    world.sql("ALTER FUNCTION outbox.hidden RENAME TO discover").await;
    harness::eventually(async || {
        world.publish(1..=1).await;
        let queued = world.count("SELECT count(*) FROM outbox.pending WHERE lane = '#new'").await;
        (queued >= 10).then_some(()).ok_or("messages for #new to stay queued")
    })
    .await;
}

#[tokio::test]
async fn a_service_that_imitates_an_incoming_webhook_gets_each_message_once() {
    let world = world().await;
    let replies = ["", r#"{"ok":true}"#, r#"{"success":true}"#, "1"];
    world.receiver.answer(move |request| {
        std::future::ready(replies[request.json()["text"].as_str().unwrap().parse::<usize>().unwrap()])
    });
    world.secret("hook", json!({"url": world.receiver.url()})).await;
    let spec =
        json!({"webhookUrlSecretRef": {"name": "hook", "key": "url"}, "botTokenSecretRef": null, "retry": quickly(1)});
    let route = route(&world, bot(spec)).await;
    world.publish(0..=3).await;

    route.delivery(json!({"delivered": 4})).await;
    assert_eq!(world.receiver.requests().len(), 4);
}

#[tokio::test]
async fn a_closed_thread_or_a_blocked_link_holds_up_no_channel() {
    let faults = [
        ("#a", "restricted_action_thread_locked"),
        ("#b", "restricted_action_non_threadable_channel"),
        ("#c", "slack_connect_file_link_sharing_blocked"),
    ];
    let (world, slack) = workspace(&faults.map(|(channel, _)| channel)).await;
    faults.iter().for_each(|(channel, word)| slack.set_fault(channel, Some(word)));
    let routes = faults.map(|(channel, _)| json!({"channel": channel}));
    let route = route(&world, bot(json!({"routes": routes, "threadBy": "Source", "retry": in_an_hour()}))).await;
    world.publish(1..=2).await;

    route.delivery(json!({"delivered": 4, "failed": 2, "pending": 0})).await;
    assert_eq!([texts(&slack.messages("#a")), texts(&slack.messages("#b"))], [["1", "2"]; 2]);
}
