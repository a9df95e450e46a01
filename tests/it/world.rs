//! What most tests start from.

use std::{ops::Deref, sync::Arc};

use harness::{Install, Process, Receiver, Request, Subscription, eventually};
use serde_json::{Value, json};
use tokio::sync::watch;

/// An install with an operator, a dispatcher and a receiver.
pub struct World {
    pub operator: Process,
    pub dispatcher: Process,
    pub receiver: Receiver,
    pub install: Install,
}

impl Deref for World {
    type Target = Install;

    fn deref(&self) -> &Install {
        &self.install
    }
}

pub async fn world() -> World {
    World::of(crate::install().await, &[]).await
}

impl World {
    pub async fn of(install: Install, dispatcher_flags: &[&str]) -> Self {
        let (operator, dispatcher) = tokio::join!(install.operator(), install.dispatcher(dispatcher_flags));
        Self { operator, dispatcher, receiver: Receiver::start().await, install }
    }

    /// A Ready subscription called `hook` that sends to the receiver, with these fields as well.
    pub async fn hook_with(&self, fields: Value) -> Subscription<'_> {
        self.subscribe("hook", to(&self.receiver, fields)).await
    }

    pub fn hook(&self) -> Subscription<'_> {
        self.webhook("hook")
    }
}

/// A spec that sends to a receiver.
pub fn to(receiver: &Receiver, mut fields: Value) -> Value {
    fields["url"] = receiver.url().into();
    fields
}

/// An object with these fields as well. A field that is null is left out.
pub fn merged(mut base: Value, fields: Value) -> Value {
    let object = base.as_object_mut().unwrap();
    object.extend(fields.as_object().cloned().unwrap());
    object.retain(|_, value| !value.is_null());
    base
}

pub fn quickly(max_attempts: u32) -> Value {
    json!({"maxAttempts": max_attempts, "initialDelay": "20ms", "backoff": "Fixed"})
}

/// A retry that comes only if something makes it due.
pub fn in_an_hour() -> Value {
    json!({"initialDelay": "1h"})
}

/// Makes the receiver hold every request from a number on, until the sender is used or dropped.
pub fn hold_from(receiver: &Receiver, number: i64) -> watch::Sender<()> {
    let (release, released) = watch::channel(());
    receiver.answer(move |request| {
        let mut released = released.clone();
        async move {
            if request.number() >= number {
                released.changed().await.ok();
            }
        }
    });
    release
}

pub trait Publish {
    /// Publishes events whose data are the numbers.
    async fn publish(&self, numbers: std::ops::RangeInclusive<i64>);

    /// Calls `outbox.publish` with the namespace and then these arguments, which are SQL.
    async fn publish_with(&self, arguments: &str);

    /// Waits until a query for one number gives this one.
    async fn counts(&self, sql: &str, expected: i64);

    /// Checks that every counter equals the rows that it counts.
    async fn assert_counters(&self);
}

impl Publish for Install {
    async fn publish(&self, numbers: std::ops::RangeInclusive<i64>) {
        self.publish_series("order.created", *numbers.start(), numbers.count() as i64, "n::text").await;
    }

    async fn publish_with(&self, arguments: &str) {
        self.sql(&format!("SELECT outbox.publish('{}', {arguments})", self.namespace)).await;
    }

    async fn counts(&self, sql: &str, expected: i64) {
        eventually(async || match self.count(sql).await {
            count if count == expected => Ok(()),
            count => Err(format!("{expected} from {sql}, not {count}")),
        })
        .await;
    }

    async fn assert_counters(&self) {
        let wrong = "SELECT count(*) FROM outbox.routes r JOIN outbox.progress p USING (id)
            WHERE r.queued - p.finished <> (SELECT count(*) FROM outbox.pending WHERE subscription = r.id)
                OR p.failed <> (SELECT count(*) FROM outbox.finished WHERE subscription = r.id AND failed)
                OR p.retained <> (SELECT count(*) FROM outbox.finished WHERE subscription = r.id AND NOT failed)";
        assert_eq!(self.count(wrong).await, 0, "a counter differs from its rows");
    }
}

pub fn numbers(requests: &[Arc<Request>]) -> Vec<i64> {
    requests.iter().flat_map(|request| request.numbers()).collect()
}

pub fn is_signed(request: &Request, scheme: outboxd::Scheme, secret: &str) -> bool {
    let signer = outboxd::Signer::new(scheme, [secret]).unwrap();
    signer.verify(&request.headers, &request.body, std::time::SystemTime::now()).is_ok()
}

pub fn all(numbers: std::ops::RangeInclusive<i64>) -> Vec<i64> {
    numbers.collect()
}

/// Waits until a process's metrics have a line that starts so.
pub async fn has_metric(process: &Process, line: &str) {
    eventually(async || {
        let (_, metrics) = process.probe("/metrics").await.unwrap();
        metrics.lines().any(|found| found.starts_with(line)).then_some(()).ok_or(format!("{line} in\n{metrics}"))
    })
    .await;
}

/// Waits for a Kubernetes Event in the install's namespace whose message has the words.
pub async fn has_event(install: &Install, words: &str) {
    eventually(async || {
        let events = install.kubectl(&["get", "events", "--output=jsonpath={.items[*].message}"]).unwrap_or_default();
        events.contains(words).then_some(()).ok_or(format!("{words:?} in {events}"))
    })
    .await;
}
