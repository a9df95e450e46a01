//! Every kind of row that an install can have, written by one version of outboxd and then worked off by another.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Install, Postgres, Process, Receiver, Request, Slack, eventually};

/// The role that is granted the namespace.
pub const PUBLISHER: &str = "shop_app";
const CHANNEL: &str = "#orders";
/// Far enough that a recorded database is still within it whenever it is restored.
const YEARS: &str = "3650d";

/// The far ends. Webhooks are reached through a proxy, so that a recorded URL needs no fixed port.
pub struct Receivers {
    webhooks: Receiver,
    slack: Slack,
}

impl Receivers {
    pub async fn start() -> Self {
        Self { webhooks: Receiver::start().await, slack: Slack::start(&[CHANNEL]).await }
    }

    pub async fn dispatcher(&self, install: &Install) -> Process {
        let flags = ["--allow-network=127.0.0.0/8", "--proxy-from-env", "--retain", YEARS, &self.slack.api_flag()];
        let mut command = install.command(&[&["dispatcher"], &flags[..]].concat());
        // The release does not know the flag for this, and ignores the variable.
        command.env("OUTBOXD_ALLOW_CUSTOMER_NETWORK", "127.0.0.0/8");
        let process = install
            .spawn(command.env("HTTP_PROXY", format!("http://{}", self.webhooks.address)).env("NO_PROXY", "127.0.0.1"));
        process.ready().await;
        process
    }
}

/// What must be the same afterwards.
#[derive(Default, Serialize, Deserialize)]
pub struct Fixture {
    /// The start of its resources' names and of its events' types.
    prefix: String,
    /// By subscription, the newest first.
    secrets: BTreeMap<String, Vec<String>>,
    /// Of the first event, by each subscription that has tried to send it.
    webhook_ids: BTreeMap<String, String>,
    thread: String,
}

/// The subscriptions, and what each adds to a plain spec.
fn webhooks() -> [(&'static str, Value); 7] {
    let slowly = json!({"initialDelay": "1h"});
    [
        ("pending", json!({})),
        ("held", json!({})),
        ("retrying", json!({"retry": slowly})),
        ("ordered", json!({"retry": slowly, "orderBy": "Subject"})),
        ("failed", json!({"retry": {"maxAttempts": 1}})),
        ("dampened", json!({"dampen": [{"window": YEARS}]})),
        ("rotating", json!({"signing": {"secretRef": {"name": "rotating", "key": "secret"}, "rotationGrace": YEARS}})),
    ]
}

impl Fixture {
    fn name(&self, name: &str) -> String {
        format!("{}-{name}", self.prefix)
    }

    async fn apply(&self, install: &Install, suspends_some: bool) {
        let matches = json!([{"types": [self.name("order")]}]);
        install.secret("rotating", json!({"secret": self.secrets["rotating"][0]})).await;
        install.secret("slack", json!({"token": Slack::TOKEN})).await;
        for (name, mut spec) in webhooks() {
            (spec["url"], spec["matches"]) =
                (format!("http://receiver.test/{}", self.name(name)).into(), matches.clone());
            spec["suspend"] = (suspends_some && ["pending", "held"].contains(&name)).into();
            install.subscribe(&self.name(name), spec).await;
        }
        let route = json!({
            "botTokenSecretRef": {"name": "slack", "key": "token"}, "channel": CHANNEL, "threadBy": "Subject",
            "template": {"text": self.name("{{ data }}")}, "matches": matches,
        });
        install.resource("SlackRoute", &self.name("thread")).set(route).await;
        let declared = json!({"type": self.name("order"), "schema": {"type": "integer"}});
        install.resource("EventType", &self.name("order")).set(declared).await;
    }

    /// As the application's role.
    fn publish(&self, install: &Install, data: &str) {
        let url = install.database_url.replacen(&install.namespace, PUBLISHER, 1);
        let publish =
            format!("SELECT outbox.publish('{}', '{}', '{data}', 'orders/7')", install.namespace, self.name("order"));
        Postgres::psql(&url, &[&publish]).expect("the publisher has its grant");
    }

    fn requests(&self, requests: Vec<Arc<Request>>, name: &str) -> Vec<Arc<Request>> {
        requests.into_iter().filter(|request| request.uri.path()[1..] == self.name(name)).collect()
    }

    /// Publishes the events 1 to 3, and leaves their deliveries in every state. An operator and a dispatcher must be running.
    pub async fn write(install: &Install, receivers: &Receivers, prefix: &str) -> Self {
        let new_secret = || format!("whsec_{}", Install::random_key());
        let mut fixture = Self { prefix: prefix.to_owned(), ..Self::default() };
        fixture.secrets.insert("rotating".to_owned(), vec![new_secret()]);
        let failing = ["retrying", "ordered", "failed"].map(|name| format!("/{}", fixture.name(name)));
        receivers
            .webhooks
            .answer_by(move |request| if failing.iter().any(|path| path == request.uri.path()) { 503 } else { 200 });
        install.sql(&format!("SELECT outbox.grant_publisher('{PUBLISHER}', '{}')", install.namespace)).await;
        fixture.apply(install, true).await;
        (1..=3).for_each(|number| fixture.publish(install, &number.to_string()));

        for (name, expected) in [
            ("pending", json!({"pending": 3})),
            ("held", json!({"pending": 3})),
            ("retrying", json!({"pending": 3, "state": "Retrying"})),
            ("ordered", json!({"pending": 3, "state": "Retrying"})),
            ("failed", json!({"failed": 3})),
            ("dampened", json!({"delivered": 1, "dampened": 2})),
            ("rotating", json!({"delivered": 3})),
        ] {
            install.webhook(&fixture.name(name)).delivery(expected).await;
            let first =
                fixture.requests(receivers.webhooks.requests(), name).into_iter().find(|request| request.number() == 1);
            assert_eq!(first.is_none(), matches!(name, "pending" | "held"), "whether {name} has sent nothing");
            fixture.webhook_ids.extend(first.map(|request| (name.to_owned(), request.header("webhook-id").to_owned())));
            if name != "rotating" {
                let secret = install.secret_value(&fixture.name(&format!("{name}-signing")), "secret").await;
                fixture.secrets.insert(name.to_owned(), vec![secret]);
            }
        }
        install.resource("SlackRoute", &fixture.name("thread")).delivery(json!({"delivered": 3})).await;
        let first =
            receivers.slack.messages(CHANNEL).into_iter().find(|message| message.payload["text"] == fixture.name("1"));
        fixture.thread = first.expect("it was posted").ts;

        let revision = format!("SELECT revision FROM outbox.subscriptions WHERE name = '{}'", fixture.name("rotating"));
        let (before, secret) = (install.count(&revision).await, new_secret());
        install.secret("rotating", json!({"secret": secret})).await;
        fixture.secrets.entry("rotating".to_owned()).or_default().insert(0, secret);
        eventually(async || {
            (install.count(&revision).await > before).then_some(()).ok_or("the new secret to be sealed")
        })
        .await;
        install.webhook(&fixture.name("held")).delete().await;
        let deleted = "SELECT count(deleted_at) FROM outbox.subscriptions";
        eventually(async || (install.count(deleted).await == 1).then_some(()).ok_or("the backlog to be held")).await;
        fixture
    }

    /// Publishes the event 4, which stays in the inbox unless a dispatcher is running.
    pub fn leave_unrouted(&self, install: &Install) {
        self.publish(install, "4");
    }

    /// Checks that a dispatcher alone can use what is sealed, stored and unrouted.
    pub async fn check_without_operator(&self, install: &Install, receivers: &Receivers) {
        receivers.webhooks.answer_with(200);
        let is_fourth = |request: &Arc<Request>| request.number() == 4;
        let request = eventually(async || {
            self.requests(receivers.webhooks.accepted(), "rotating").into_iter().find(is_fourth).ok_or("event 4")
        })
        .await;
        assert!(self.secrets["rotating"].iter().all(|secret| request.is_signed_by(secret)), "both secrets sign");
        let is_reply = |request: &Arc<Request>| request.json()["text"] == self.name("4");
        let reply =
            eventually(async || receivers.slack.receiver.requests().into_iter().find(is_reply).ok_or("message 4"))
                .await;
        assert_eq!(reply.json()["thread_ts"], self.thread, "the thread goes on");
        install.resource("SlackRoute", &self.name("thread")).drained().await;
    }

    /// Has everything delivered, and checks that all of it arrives as it would have before.
    pub async fn check(&self, install: &Install, receivers: &Receivers) {
        self.apply(install, false).await;
        self.publish(install, "5");
        self.publish(install, r#""no integer""#);
        for (name, _) in webhooks() {
            let subscription = install.webhook(&self.name(name));
            subscription.annotate("outboxd.dev/requeue", "1").await;
            subscription.annotate("outboxd.dev/resume", "1").await;
        }
        for (name, _) in webhooks() {
            // The EventType fails the last event, which `dampen` has dropped before.
            let expected = match name {
                "dampened" => json!({"delivered": 1, "dampened": 5, "pending": 0, "failed": 0}),
                _ => json!({"delivered": 5, "pending": 0, "failed": 1}),
            };
            install.webhook(&self.name(name)).delivery(expected).await;
            let accepted = self.requests(receivers.webhooks.accepted(), name);
            let mut numbers: Vec<i64> = accepted.iter().map(|request| request.number()).collect();
            if name != "ordered" {
                numbers.sort_unstable();
            }
            assert!(["dampened", "rotating"].contains(&name) || numbers == [1, 2, 3, 4, 5], "{name} got {numbers:?}");
            for request in accepted.iter().filter(|request| name != "rotating" || request.number() > 3) {
                assert!(
                    self.secrets[name].iter().all(|secret| request.is_signed_by(secret)),
                    "{name} keeps its secret"
                );
                let earlier = self.webhook_ids.get(name).filter(|_| request.number() == 1);
                assert!(earlier.is_none_or(|id| id == request.header("webhook-id")), "{name} keeps its webhook-id");
            }
        }
    }
}
