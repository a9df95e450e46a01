//! Webhooks that come in through a WebhookSource.

mod senders;
mod strangers;

use std::ops::Deref;

use harness::{Caller, Install, Postgres, Proxy, Public, Subscription, eventually};
use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::{
    SERVERS,
    api::{cli::says, served_with},
    world::*,
};

const SECRET: &str = "TopSecretMarker1";
const EVENTS: &str = "SELECT count(*) FROM outbox.events WHERE source <> '/outboxd'";

/// A world whose dispatcher has both listeners, with the Secret `in`.
pub struct Inbound {
    world: World,
    pub admin: Caller,
    public: Public,
}

impl Deref for Inbound {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

pub async fn inbound() -> Inbound {
    Inbound::of(crate::install().await).await
}

impl Inbound {
    async fn of(install: Install) -> Self {
        let public = Public::on_a_free_port();
        let (world, admin) = served_with(install, &public.flags().each_ref().map(String::as_str)).await;
        world.secret("in", json!({"secret": SECRET})).await;
        Self { world, admin, public }
    }

    /// A Ready source with the Secret `in`.
    pub async fn source(&self, name: &str, mut spec: Value) -> Subscription<'_> {
        spec["secretRef"] = json!({"name": "in", "key": "secret"});
        let source = self.resource("WebhookSource", name);
        source.set(spec).await;
        source
    }

    pub async fn github(&self) -> Subscription<'_> {
        self.source("github", json!({"provider": "GitHub"})).await
    }

    fn url(&self, name: &str) -> String {
        self.public.source_url(&self.namespace, name)
    }

    pub fn push(&self, secret: &str, id: &str, body: &str) -> RequestBuilder {
        self.public.post_as_github(&self.url("github"), secret, (id, "push"), body)
    }
}

pub async fn status(request: RequestBuilder) -> u16 {
    request.send().await.unwrap().status().as_u16()
}

async fn comes_to(request: impl Fn() -> RequestBuilder, expected: u16) {
    eventually(async || Some(status(request()).await).filter(|it| *it == expected).ok_or(format!("no {expected}")))
        .await;
}

#[tokio::test]
async fn a_webhook_is_delivered_byte_for_byte_and_its_retry_is_no_second_event() {
    let world = inbound().await;
    world.hook_with(json!({"format": "CloudEventsBinary"})).await;
    let source = world.github().await;
    source.shows(json!({"url": world.url("github"), "accepted": 0, "Accepting": {"reason": "Idle"}})).await;

    let body = "{\"action\": \"opened\",  \"n\": 1.50, \"é\": \"\\u0000\"}\n";
    let request = || world.public.post_as_github(&world.url("github"), SECRET, ("d-1", "pull_request"), body);
    assert_eq!(futures::future::join_all([request(), request(), request()].map(status)).await, [200; 3]);
    let received = &world.receiver.receives(1).await[0];
    let attributes = ["ce-id", "ce-type", "ce-source"].map(|name| received.header(name));
    assert_eq!(
        (attributes, &*received.body),
        (["d-1", "github.pull_request.opened", "/sources/github"], body.as_bytes())
    );
    assert_eq!(world.count(EVENTS).await, 1);

    source.shows(json!({"accepted": 3, "refused": 0, "Accepting": {"status": "True", "reason": "Healthy"}})).await;
    let table = world.kubectl(&["get", "whsrc", "--no-headers"]).unwrap();
    let path = format!("/in/{}/github", world.namespace);
    assert_eq!(
        table.split_whitespace().collect::<Vec<_>>()[..7],
        ["github", "GitHub", &path, "True", "Healthy", "3", "0"]
    );
    let labels = format!(r#"namespace="{}",source="github""#, world.namespace);
    has_metric(&world.dispatcher, &format!(r#"outboxd_source_requests_total{{{labels},outcome="Accepted"}} 3"#)).await;
    has_metric(&world.operator, &format!(r#"outboxd_source_state{{{labels},state="Healthy"}} 1"#)).await;
    says(&world, &world.admin, "status", 0, "whsrc/github Healthy GitHub 3 0").await;
    has_event(&world, "requests are checked by this generation").await;
}

#[tokio::test]
async fn each_refusal_shows_its_cause_raises_one_event_and_stores_nothing() {
    let world = inbound().await;
    world.hook_with(json!({"matches": [{"types": ["outboxd.source.refused"]}], "orderBy": "All"})).await;
    let source = world.github().await;
    assert_eq!(status(world.push(SECRET, "1", "{}")).await, 200);
    let text = |size: usize| format!("\"{}\"", "x".repeat(size));
    let other_type = world.public.post_as_github(&world.url("github"), SECRET, ("1", "issues"), "{}");
    for (count, (request, code, cause, words)) in (1..).zip([
        (
            world.public.http.post(world.url("github")).body("{}"),
            401,
            "MissingSignature",
            "~x-hub-signature-256 is missing",
        ),
        (world.push("another", "2", "{}"), 401, "WrongSecret", "~the same secret"),
        (world.push(SECRET, "3", &text(1 << 20)), 413, "TooLarge", "~the limit is 1 MiB"),
        (world.push(SECRET, "4", &text(25 << 20)), 413, "TooLarge", "~larger than 4 MiB"),
        (other_type, 409, "IdConflict", "~a source of its own"),
    ]) {
        assert_eq!(status(request).await, code, "{cause}");
        let refusal = json!({"cause": cause, "message": words});
        source.shows(json!({"refused": count, "lastRefusal": refusal, "Accepting": {"status": "False"}})).await;
    }
    let causes = world.receiver.receives(4).await.into_iter().map(|request| request.json()["data"]["cause"].take());
    assert_eq!(causes.collect::<Value>(), json!(["MissingSignature", "WrongSecret", "TooLarge", "IdConflict"]));
    assert_eq!(world.count(EVENTS).await, 1);

    assert_eq!(status(world.push(SECRET, "5", &text((1 << 20) - 2))).await, 200);
    source.shows(json!({"accepted": 2, "Accepting": {"reason": "Refusing"}})).await;
    says(&world, &world.admin, "status", 3, "whsrc/github: a request was refused with IdConflict").await;
    says(&world, &world.admin, "status --server http://127.0.0.1:1", 6, "whsrc/github Refusing").await;
}

#[tokio::test]
async fn a_retry_in_another_trace_is_no_conflict() {
    let world = inbound().await;
    world.source("traced", json!({"provider": "Custom", "custom": {"tokenHeader": "token"}})).await;
    for span in ["1", "2"] {
        let request = world.public.http.post(world.url("traced")).header("token", SECRET);
        let request = request.header("content-type", "application/cloudevents+json");
        let request = request.header("traceparent", format!("00-{span:0>32}-{span:0>16}-01"));
        assert_eq!(
            status(request.body(r#"{"specversion": "1.0", "id": "1", "source": "/s", "type": "t"}"#)).await,
            200
        );
    }
    assert_eq!(world.count(EVENTS).await, 1);
}

#[tokio::test]
async fn a_body_that_breaks_off_is_counted_against_its_source() {
    use tokio::io::AsyncWriteExt;
    let world = inbound().await;
    let source = world.github().await;
    let url: reqwest::Url = world.url("github").parse().unwrap();
    let mut stream = tokio::net::TcpStream::connect(url.authority()).await.unwrap();
    let request =
        format!("POST {} HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\n{{\r\nno size\r\n", url.path());
    stream.write_all(request.as_bytes()).await.unwrap();
    source.shows(json!({"refused": 1, "lastRefusal": {"cause": "Unavailable", "message": "~did not arrive"}})).await;
}

#[tokio::test]
async fn the_secret_is_followed_through_rotation_and_loss_and_shows_nowhere() {
    let world = inbound().await;
    let source = world.github().await;
    world.secret("in", json!({"secret": "TopSecretMarker2\n"})).await;
    comes_to(|| world.push("TopSecretMarker2", "1", "{}"), 200).await;
    assert_eq!(status(world.push(SECRET, "2", "{}")).await, 200);
    source.edit(json!({"rotationGrace": "0s"})).await;
    assert_eq!(status(world.push(SECRET, "3", "{}")).await, 401, "Ready means that the edit is in force");

    source.edit(json!({"suspend": true})).await;
    assert_eq!(
        [status(world.push("TopSecretMarker2", "4", "{}")).await, status(world.push(SECRET, "4", "{}")).await],
        [503, 401]
    );
    source.shows(json!({"Accepting": {"reason": "Suspended"}})).await;
    source.edit(json!({"suspend": false})).await;

    world.delete_secret("in").await;
    assert!(source.not_ready("SecretNotFound").await.contains("create it"));
    assert_eq!(status(world.push("TopSecretMarker2", "5", "{}")).await, 503);
    world.secret("in", json!({"secret": "TopSecretMarker3!"})).await;
    source.ready().await;
    assert_eq!(status(world.push("TopSecretMarker3!", "5", "{}")).await, 200);

    let new_key = Install::random_key();
    let revision = async || world.count("SELECT uuid_hash_extended(revision, 0) FROM outbox.sources").await;
    let before = revision().await;
    world.set_keys(&format!("{new_key},{}", world.keys()));
    eventually(async || (revision().await != before).then_some(()).ok_or("sealing with the new key")).await;
    world.set_keys(&new_key);
    comes_to(|| world.push("TopSecretMarker3!", "6", "{}"), 200).await;

    source.patch(json!({"spec": {"provider": "StandardWebhooks"}})).await;
    assert!(source.not_ready("InvalidSecret").await.contains("is not base64"));
    let rows =
        "SELECT s, encode(sealed, 'escape'), (SELECT json_agg(r) FROM outbox.source_refusals r) FROM outbox.sources s";
    let shown = [
        world.kubectl(&["get", "whsrc,events", "--output=json"]).unwrap(),
        Postgres::psql(&world.database_url, &[rows]).unwrap(),
        world.operator.log(),
        world.dispatcher.log(),
    ];
    assert!(!shown.concat().contains("TopSecretMarker"));

    source.delete().await;
    comes_to(|| world.push("TopSecretMarker3!", "7", "{}"), 401).await;
    assert!(!world.dispatcher.probe("/metrics").await.unwrap().1.contains(r#"source="github""#));
}

#[tokio::test]
async fn a_lost_or_changed_row_is_written_again_and_a_missing_listener_shows() {
    let world = world().await;
    world.secret("in", json!({"secret": SECRET})).await;
    let source = world.resource("WebhookSource", "github");
    source.set(json!({"provider": "GitHub", "secretRef": {"name": "in", "key": "secret"}})).await;
    source.shows(json!({"url": null, "Accepting": {"status": "False", "reason": "NoListener"}})).await;
    for damage in ["DELETE FROM outbox.sources", "UPDATE outbox.sources SET sealed = '', revision = gen_random_uuid()"]
    {
        world.sql(damage).await;
        world.counts("SELECT count(*) FROM outbox.sources WHERE sealed <> ''", 1).await;
    }
}

#[tokio::test]
async fn it_accepts_without_the_operator_and_kubernetes_and_answers_503_without_the_database() {
    let mut world = inbound().await;
    world.github().await;
    world.world.operator.stop().await;
    world.world.dispatcher.stop().await;

    let database = Proxy::to(SERVERS.postgres.client_port()).await;
    let mut command = world.command(&["dispatcher"]);
    command.args(world.public.flags()).env("KUBECONFIG", world.cluster.kubeconfig_for(None, harness::free_port()));
    command.env("DATABASE_URL", SERVERS.postgres.url_at(database.port, &world.namespace, &world.namespace));
    let dispatcher = world.spawn(&mut command);
    dispatcher.ready().await;
    assert_eq!(status(world.push(SECRET, "1", "{}")).await, 200);

    database.cut();
    for id in ["1", "2", "3"] {
        assert_eq!(status(world.push(SECRET, id, "{}")).await, 503);
    }
    database.restore();
    comes_to(|| world.push(SECRET, "2", "{}"), 200).await;
    assert_eq!(world.count(EVENTS).await, 2);
    world.counts("SELECT count(*) FROM outbox.source_refusals WHERE cause = 'Unavailable' AND count >= 3", 1).await;
}

#[tokio::test]
async fn the_schema_refuses_mistakes() {
    let install = crate::install().await;
    let custom = |custom| json!({"provider": "Custom", "custom": custom});
    for (name, mut spec, words) in [
        ("a", json!({"provider": "Github"}), "supported values"),
        ("a", json!({"provider": "Custom"}), "go together"),
        ("a", json!({"provider": "Stripe", "typePrefix": "outboxd.x"}), "outboxd's own"),
        ("a", json!({"provider": "Stripe", "tolerance": "0s"}), "at least 1s"),
        ("outboxd", json!({"provider": "Stripe"}), "set spec.typePrefix"),
        ("a", custom(json!({})), "exactly one of header"),
        ("a", custom(json!({"tokenHeader": "a", "encoding": "Hex"})), "a token is no signature"),
        ("a", custom(json!({"header": "a", "content": "TimestampDotBody"})), "needs timestampHeader"),
        ("a", custom(json!({"header": "a", "idPath": "$.id"})), "joined by dots"),
        ("a", custom(json!({"header": "a", "typePath": "t", "typeHeader": "t"})), "at most one of typeHeader"),
    ] {
        spec["secretRef"] = json!({"name": "in", "key": "secret"});
        let refusal = install.resource("WebhookSource", name).try_apply(spec).await.unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
}
