//! A WebhookPortal, whose customers manage their own endpoints.

mod clients;
mod lifetime;
mod page;
mod strangers;
mod team;

use std::ops::{Deref, DerefMut, RangeInclusive};

use harness::{Customer, Listeners, Receiver, Subscription, covers, eventually};
use reqwest::Method;
use serde_json::{Value, json};

use crate::{
    api::{
        ok, refused,
        stream::{numbers_in, read_until},
    },
    world::*,
};

const PORTAL: &str = "customers";

/// A world with a Ready portal that offers `order.*`.
pub struct Served {
    world: World,
    pub listeners: Listeners,
}

impl Deref for Served {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Served {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}

fn spec_with(mut fields: Value) -> Value {
    for (name, default) in [("matches", json!([{"types": ["order.*"]}])), ("allowHttp", json!(true))] {
        fields.as_object_mut().unwrap().entry(name).or_insert(default);
    }
    fields
}

pub async fn portal_with(fields: Value) -> Served {
    portal_and_flags(fields, &[]).await
}

async fn portal_and_flags(fields: Value, flags: &[&str]) -> Served {
    let mut install = crate::install().await;
    install.restrict_dispatchers(&crate::SERVERS.postgres).await;
    let (operator, (dispatcher, listeners)) = tokio::join!(install.operator(), install.portal_dispatcher(flags));
    let served =
        Served { world: World { operator, dispatcher, receiver: Receiver::start().await, install }, listeners };
    served.portal().set(spec_with(fields)).await;
    served
}

impl Served {
    pub fn portal(&self) -> Subscription<'_> {
        self.resource("WebhookPortal", PORTAL)
    }

    pub async fn customer(&self, id: &str) -> Customer {
        self.listeners.customer(PORTAL, id, json!({})).await
    }

    /// The customer `acme`, and the path of its endpoint, which sends to the receiver.
    pub async fn acme(&self) -> (Customer, String) {
        let acme = self.customer("acme").await;
        let path = acme.add_endpoint(&self.receiver.url(), json!({})).await;
        (acme, path)
    }

    /// Publishes `order.created` events whose data are the numbers.
    pub async fn publish_for(&self, customer: &str, numbers: RangeInclusive<i64>) {
        let (namespace, (first, last)) = (&self.namespace, numbers.into_inner());
        let extensions = json!({"customer": customer});
        let each = format!(
            "outbox.publish('{namespace}', 'order.created', n::text, id => 'e' || n, extensions => '{extensions}')"
        );
        self.sql(&format!("SELECT {each} FROM generate_series({first}, {last}) n")).await;
    }
}

/// Waits until what a customer reads at a path covers `expected`, and returns it.
async fn reads(customer: &Customer, path: &str, expected: Value) -> Value {
    eventually(async || {
        let found: Value = customer.get(path).send().await.unwrap().json().await.unwrap();
        if covers(&found, &expected) { Ok(found) } else { Err(format!("{expected} at {path}, not {found}")) }
    })
    .await
}

async fn edit(customer: &Customer, path: &str, changes: Value) -> Value {
    ok(customer.request(Method::PATCH, path).json(&changes)).await
}

async fn secret_of(customer: &Customer, path: &str) -> String {
    ok(customer.get(path)).await["secret"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn each_endpoint_gets_what_is_addressed_offered_and_asked_for_and_the_status_has_the_totals() {
    let world = portal_with(json!({})).await;
    world.publish_for("acme", -1..=-1).await;
    let ((acme, path), paid_only, of_globex) = (world.acme().await, Receiver::start().await, Receiver::start().await);
    acme.add_endpoint(&paid_only.url(), json!({"events": ["order.paid"], "headers": {"X-Key": "k"}})).await;
    world.customer("globex").await.add_endpoint(&of_globex.url(), json!({})).await;
    for event in [
        r#"'order.created', '1', extensions => '{"customer": "acme"}'"#,
        r#"'order.paid', '2', extensions => '{"customer": "acme"}'"#,
        r#"'order.paid', '3', extensions => '{"customer": "globex"}'"#,
        r#"'order.paid', '-2', extensions => '{"customer": "Acme"}'"#,
        r#"'internal.audit', '-3', extensions => '{"customer": "acme"}'"#,
        "'order.paid', '-4'",
    ] {
        world.publish_with(event).await;
    }
    world.sql(r#"SELECT outbox.publish('other', 'order.paid', '-5', extensions => '{"customer": "acme"}')"#).await;
    world.portal().drained().await;
    assert_eq!([&world.receiver, &paid_only, &of_globex].map(Receiver::numbers), [vec![1, 2], vec![2], vec![3]]);
    let secret = secret_of(&acme, &path).await;
    assert!(world.receiver.requests()[0].is_signed_by(&secret) && !paid_only.requests()[0].is_signed_by(&secret));
    assert_eq!(paid_only.requests()[0].header("x-key"), "k");

    let delivery = json!({"state": "Healthy", "delivered": 4, "pending": 0});
    world.portal().shows(json!({"customers": 2, "endpoints": 3, "failingEndpoints": 0, "delivery": delivery})).await;
    let table = world.kubectl(&["get", "whp", "--no-headers"]).unwrap();
    assert_eq!(table.split_whitespace().take(8).collect::<Vec<_>>().join(" "), "customers 2 3 0 True Healthy 4 0");
    let labels = format!(r#"namespace="{}",kind="WebhookPortal",subscription="customers""#, world.namespace);
    has_metric(&world.dispatcher, &format!(r#"outboxd_deliveries_total{{{labels},outcome="delivered"}} 4"#)).await;
    has_metric(&world.dispatcher, &format!(r#"outboxd_portal_endpoints{{{labels},failing="false"}} 3"#)).await;
    assert!(!world.dispatcher.probe("/metrics").await.unwrap().1.contains("CustomerEndpoint"));
    world.assert_counters().await;
}

#[tokio::test]
async fn the_customer_can_be_named_in_the_data_or_by_the_source() {
    let world = portal_with(json!({"customerFrom": {"data": "account.id"}, "format": "Data"})).await;
    world.customer("42").await.add_endpoint(&world.receiver.url(), json!({})).await;
    let sent = [r#"{"account": {"id": 42}}"#, r#"{"account": {"id": "42"}}"#];
    for data in [r#"{"account": {"id": 4}}"#, r#"{"account": 42}"#, "42", sent[0], sent[1]] {
        world.publish_with(&format!(r#"'order.paid', '{data}', extensions => '{{"customer": "42"}}'"#)).await;
    }
    world.portal().edit(json!({"customerFrom": {"data": null, "source": true}})).await;
    world.publish_with(&format!("'order.paid', '{}'", sent[0])).await;
    world.publish_with("'order.paid', '7', source => '42'").await;
    world.portal().drained().await;
    let mut bodies: Vec<_> = world.receiver.requests().iter().map(|it| it.body.clone()).collect();
    bodies.sort();
    assert_eq!(bodies, ["7", sent[1], sent[0]]);
}

#[tokio::test]
async fn order_holds_through_retries_on_two_replicas_and_a_killed_one() {
    let mut world = portal_with(json!({"orderBy": "All", "retry": quickly(100)})).await;
    let (_second, _) = world.portal_dispatcher(&[]).await;
    let mut receivers = Vec::new();
    for customer in 0..4 {
        let (receiver, tries) = (Receiver::start().await, std::sync::atomic::AtomicU32::new(0));
        receiver.answer_by(
            move |_| if tries.fetch_add(1, std::sync::atomic::Ordering::Relaxed) % 7 == 3 { 500 } else { 200 },
        );
        world.customer(&format!("c{customer}")).await.add_endpoint(&receiver.url(), json!({})).await;
        world.publish_for(&format!("c{customer}"), customer * 100..=customer * 100 + 59).await;
        receivers.push(receiver);
    }
    receivers[3].receives(10).await;
    world.dispatcher.kill();
    world.portal().drained().await;
    for (receiver, first) in receivers.iter().zip((0..).step_by(100)) {
        let mut seen = std::collections::HashSet::new();
        let firsts: Vec<i64> =
            numbers(&receiver.accepted()).into_iter().filter(|number| seen.insert(*number)).collect();
        assert_eq!(firsts, all(first..=first + 59));
    }
    world.assert_counters().await;
}

#[tokio::test]
async fn a_suspended_endpoint_raises_an_event_with_its_customer_and_loses_nothing() {
    let world = portal_with(
        json!({"matches": [{"types": ["*"]}], "retry": quickly(1), "suspendAfterFailures": 2, "maxInFlight": 1}),
    )
    .await;
    let ((acme, path), team) = (world.acme().await, Receiver::start().await);
    world.subscribe("team", to(&team, json!({"matches": [{"types": ["outboxd.endpoint.suspended"]}]}))).await;
    world.receiver.answer_with(500);
    world.publish_for("acme", 1..=2).await;
    let event = team.receives(1).await[0].json();
    let subject = path.replace("/v1/webhooks", "endpoints");
    assert!(covers(&event, &json!({"customer": "acme", "subject": subject, "data": {"customer": "acme"}})), "{event}");

    world.publish_for("acme", 3..=3).await;
    reads(&acme, &path, json!({"state": "Suspended", "active": false, "failed": 2, "pending": 1})).await;
    let degraded = json!({"status": "True", "message": "~1 endpoint is suspended"});
    world
        .portal()
        .shows(json!({"failingEndpoints": 1, "Degraded": degraded, "delivery": {"failed": 2, "pending": 1}}))
        .await;

    world.receiver.answer_with(200);
    ok(acme.post(&format!("{path}/test"))).await;
    assert_eq!(world.receiver.receives(3).await[2].json()["type"], "outboxd.test");
    ok(acme.post(&format!("{path}/resume"))).await;
    assert_eq!(ok(acme.post(&format!("{path}/requeue"))).await["requeued"], 2);
    world
        .portal()
        .shows(json!({"failingEndpoints": 0, "Degraded": {"status": "False"}, "delivery": {"delivered": 4}}))
        .await;
    assert_eq!(world.receiver.numbers(), [-1, 1, 2, 3], "the test, and none of outboxd's own events");
}

#[tokio::test]
async fn an_edit_of_the_portal_applies_to_every_endpoint_and_to_what_waits() {
    let world = portal_with(json!({"retry": in_an_hour()})).await;
    let (acme, path) = world.acme().await;
    world.receiver.answer_with(503);
    world.publish_for("acme", 1..=1).await;
    reads(&acme, &path, json!({"state": "Retrying", "message": "~HTTP 503"})).await;
    // It is let go, since it has nothing to do for an hour.
    world.counts("SELECT count(owner) FROM outbox.active_endpoints", 0).await;
    world.receiver.answer_with(200);
    world.portal().edit(json!({"format": "Data"})).await;
    assert_eq!(world.receiver.receives(2).await[1].body, "1");

    for (stop, go, words) in [
        (json!({"suspend": true}), json!({"suspend": false}), "~paused all webhooks"),
        (json!({"allowHttp": false}), json!({"allowHttp": true}), "~https://"),
    ] {
        let count = world.receiver.requests().len();
        world.portal().edit(stop).await;
        world.publish_for("acme", count as i64..=count as i64).await;
        reads(&acme, &path, json!({"state": "Blocked", "message": words, "pending": 1})).await;
        assert_eq!(world.receiver.requests().len(), count);
        world.portal().edit(go).await;
        reads(&acme, &path, json!({"state": "Healthy", "pending": 0})).await;
    }
}

#[tokio::test]
async fn a_customer_pauses_moves_rotates_resends_and_replays() {
    let world = portal_with(json!({"orderBy": "All"})).await;
    world.publish_for("acme", 1..=1).await;
    world.publish_for("globex", 9..=9).await;
    let ((acme, path), moved) = (world.acme().await, Receiver::start().await);
    let old = secret_of(&acme, &path).await;
    edit(&acme, &path, json!({"active": false})).await;
    world.publish_for("acme", 2..=3).await;
    reads(&acme, &path, json!({"state": "Paused", "pending": 2})).await;
    let new = ok(acme.post(&format!("{path}/rotate-secret"))).await["secret"].take();
    edit(&acme, &path, json!({"url": moved.url(), "active": true})).await;
    let requests = moved.receives(2).await;
    assert!(requests[0].is_signed_by(&old) && requests[0].is_signed_by(new.as_str().unwrap()) && new != old);
    assert_eq!((numbers(&requests), world.receiver.requests().len()), (vec![2, 3], 0));

    let page = reads(&acme, &format!("{path}/deliveries?limit=1"), json!({"counts": {"delivered": 2}})).await;
    let delivery = format!("{path}/deliveries/{}", page["deliveries"][0]["id"]);
    reads(&acme, &delivery, json!({"event": {"data": 3}, "webhook_id": requests[1].header("webhook-id")})).await;
    ok(acme.post(&format!("{delivery}/resend"))).await;
    assert_eq!(moved.receives(3).await[2].header("webhook-id"), requests[1].header("webhook-id"));
    world.portal().drained().await;

    let replay = |body: Value| ok(acme.post(&format!("{path}/replay")).json(&body));
    assert_eq!(replay(json!({"since": "1h", "events": ["order.paid"]})).await["replayed"], 0);
    assert_eq!(replay(json!({"since": "1h"})).await["replayed"], 3);
    assert_eq!(numbers(&moved.receives(6).await), [2, 3, 3, 1, 2, 3]);
}

#[tokio::test]
async fn a_stream_has_only_the_customers_offered_events_and_ends_with_its_token() {
    let world = portal_with(json!({"matches": [{"types": ["order.*"], "cel": "data > 0"}]})).await;
    let acme = world.customer("acme").await;
    world.publish_for("acme", 1..=1).await;
    world.counts("SELECT count(*) FROM outbox.journal", 1).await;
    let url = format!("{}/v1/stream?access_token={}", acme.public.url, acme.token);
    let mut live = acme.public.http.get(url).send().await.unwrap();
    world.publish_for("globex", 9..=9).await;
    world.publish_for("acme", 0..=0).await;
    world.publish_with(r#"'internal', '8', extensions => '{"customer": "acme"}'"#).await;
    world.publish_for("acme", 2..=2).await;
    assert_eq!(numbers_in(&read_until(&mut live, "2}\n\n").await), [2]);
    let mut from_start = acme.get("/v1/stream").header("last-event-id", "0").send().await.unwrap();
    assert_eq!(numbers_in(&read_until(&mut from_start, "2}\n\n").await), [1, 2]);

    let revoke = world.listeners.admin.request(Method::DELETE, "/webhookportals/customers/customers/acme/tokens");
    assert_eq!(revoke.send().await.unwrap().status(), 204);
    world.publish_for("acme", 3..=3).await;
    let rest = tokio::time::timeout(std::time::Duration::from_secs(60), live.text()).await.expect("the stream ends");
    assert_eq!(numbers_in(&rest.unwrap()), [0; 0]);
    refused(acme.get("/v1/webhooks"), 401, "not valid").await;
}

#[tokio::test]
async fn a_backlog_for_many_endpoints_is_bundled_and_each_event_arrives_once_at_its_own() {
    const CUSTOMERS: i64 = 50;
    const EVENTS: i64 = 3000;
    let world = portal_with(json!({})).await;
    for number in 0..CUSTOMERS {
        let url = format!("{}?{number}", world.receiver.url());
        world.customer(&format!("c{number}")).await.add_endpoint(&url, json!({})).await;
    }
    // Without the portal for a while, the whole backlog is in the journal by the time that it reads any.
    world.portal().delete().await;
    world.counts("SELECT count(deleted_at) FROM outbox.subscriptions WHERE kind = 'WebhookPortal'", 1).await;
    let data = format!("n::text, extensions => jsonb_build_object('customer', 'c' || n % {CUSTOMERS})");
    world.publish_series("order.created", 1, EVENTS, &data).await;
    world.counts("SELECT count(*) FROM outbox.inbox", 0).await;
    world.portal().set(spec_with(json!({"suspend": true}))).await;
    world.counts("SELECT count(*) FROM outbox.pending", EVENTS).await;
    assert!(world.count("SELECT count(*) FROM outbox.queue_bundled").await > EVENTS / 2);

    world.portal().set(spec_with(json!({"suspend": false}))).await;
    world.counts("SELECT count(*) FROM outbox.finished", EVENTS).await;
    let requests = world.receiver.requests();
    assert!(requests.iter().all(|it| it.uri.query() == Some(&(it.number() % CUSTOMERS).to_string())));
    let mut arrived = numbers(&requests);
    arrived.sort_unstable();
    assert_eq!(arrived, all(1..=EVENTS));
}
