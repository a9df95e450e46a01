//! Random publishes, failures, edits and deaths, checked against the guarantees. `SEED=n` runs another sequence.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Mutex,
    time::Duration,
};

use axum::http::StatusCode;
use harness::{Receiver, Subscription};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use sqlx::{Postgres, Transaction};

use crate::world::*;

const STEPS: usize = 250;
const TYPES: [&str; 3] = ["a", "b", "c"];
const MAX_IN_FLIGHT: usize = 4;
const BATCH_EVENTS: usize = 6;
const REQUESTS_PER_SECOND: usize = 150;

struct Subscriber<'a> {
    resource: Subscription<'a>,
    receiver: Receiver,
    spec: Value,
    /// The type that it does not want at present.
    unwanted: &'static str,
    expected: BTreeSet<i64>,
    /// How many deliveries the killed dispatchers may have made without recording them.
    may_repeat: usize,
}

impl Subscriber<'_> {
    async fn apply(&mut self) {
        self.spec["matches"] =
            json!([{"types": TYPES.iter().filter(|type_| **type_ != self.unwanted).collect::<Vec<_>>()}]);
        self.resource.set(self.spec.clone()).await;
    }
}

/// An event, with the steps at which it was published and committed.
struct Published {
    number: i64,
    type_: &'static str,
    subject: String,
    published: usize,
    committed: usize,
}

/// Fails a fifth of all requests, some with the status that halves a batch, and takes a moment over each.
async fn flaky(seed: u64) -> Receiver {
    let (receiver, random) = (Receiver::start().await, Mutex::new(StdRng::seed_from_u64(seed)));
    receiver.answer(move |_| {
        let mut random = random.lock().unwrap();
        let (pause, fails) = (random.random_range(0..8), random.random_bool(0.2));
        let failure = if pause % 2 == 0 { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::BAD_REQUEST };
        async move {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            if fails { failure } else { StatusCode::OK }
        }
    });
    receiver
}

#[tokio::test]
async fn nothing_is_lost_order_and_limits_hold_and_counts_equal_rows() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut random, install) = (StdRng::seed_from_u64(seed), crate::install().await);
    let (_operator, mut dispatchers) =
        (install.operator().await, [install.dispatcher(&[]).await, install.dispatcher(&[]).await]);
    let (mut subscribers, batch) = (Vec::new(), json!({"maxEvents": BATCH_EVENTS, "maxWait": "30ms"}));
    for (name, mut spec) in [
        ("ordered", json!({"orderBy": "Subject"})),
        ("limited", json!({"rateLimit": {"requests": REQUESTS_PER_SECOND, "per": "1s"}})),
        ("fragile", json!({"orderBy": "Subject", "circuitBreaker": {"failures": 2, "maxProbeInterval": "20ms"}})),
        ("batched", json!({"batch": batch})),
        ("batched-by-subject", json!({"batch": batch, "orderBy": "Subject"})),
        ("batched-in-line", json!({"batch": batch, "orderBy": "All"})),
    ] {
        let receiver = flaky(random.random()).await;
        (spec["retry"], spec["maxInFlight"]) = (quickly(1000), json!(MAX_IN_FLIGHT));
        let spec = to(&receiver, spec);
        subscribers.push(Subscriber {
            resource: install.webhook(name),
            receiver,
            spec,
            unwanted: "c",
            expected: BTreeSet::new(),
            may_repeat: 0,
        });
        subscribers.last_mut().unwrap().apply().await;
    }

    let mut open: Vec<(Transaction<Postgres>, Vec<Published>)> = Vec::new();
    let (mut committed, mut last_number) = (Vec::new(), 0);
    for step in 0..STEPS {
        let choice = random.random_range(0..subscribers.len());
        let subscriber = &mut subscribers[choice];
        match random.random_range(0..100) {
            _ if step % 100 == 60 => {
                let victim = random.random_range(0..2);
                dispatchers[victim].kill();
                for subscriber in &mut subscribers {
                    let name = &subscriber.resource.name;
                    let recorded = format!(
                        "SELECT delivered FROM outbox.progress JOIN outbox.routes USING (id) WHERE name = '{name}'"
                    );
                    let recorded = install.count(&recorded).await as usize;
                    let in_flight = MAX_IN_FLIGHT * if subscriber.spec["batch"].is_null() { 1 } else { BATCH_EVENTS };
                    subscriber.may_repeat +=
                        BTreeSet::from_iter(subscriber.receiver.numbers()).len() - recorded + in_flight;
                }
                dispatchers[victim] = install.dispatcher(&[]).await;
            }
            0..50 => {
                if open.len() < 4 {
                    open.push((install.database.begin().await.unwrap(), Vec::new()));
                }
                let choice = random.random_range(0..open.len());
                let (transaction, events) = &mut open[choice];
                for _ in 0..random.random_range(1..10) {
                    last_number += 1;
                    let (type_, subject) =
                        (TYPES[random.random_range(0..3)], format!("key{}", random.random_range(0..6)));
                    let publish = sqlx::query("SELECT outbox.publish($1, $2, $3::text, $4)").bind(&install.namespace);
                    publish.bind(type_).bind(last_number).bind(&subject).execute(&mut **transaction).await.unwrap();
                    events.push(Published { number: last_number, type_, subject, published: step, committed: 0 });
                }
            }
            50..80 if !open.is_empty() => {
                let (transaction, events) = open.swap_remove(random.random_range(0..open.len()));
                transaction.commit().await.unwrap();
                for subscriber in &mut subscribers {
                    subscriber.expected.extend(
                        events.iter().filter(|event| event.type_ != subscriber.unwanted).map(|event| event.number),
                    );
                }
                committed.extend(events.into_iter().map(|event| Published { committed: step, ..event }));
            }
            80..85 if !open.is_empty() => {
                open.swap_remove(random.random_range(0..open.len())).0.rollback().await.unwrap()
            }
            85..92 => {
                subscriber.unwanted = TYPES[random.random_range(0..3)];
                subscriber.spec["suspend"] = random.random_bool(0.3).into();
                subscriber.apply().await;
            }
            92..96 => {
                subscriber.resource.delete().await;
                install.counts("SELECT count(deleted_at) FROM outbox.subscriptions", 1).await;
                subscriber.apply().await;
            }
            96.. => {
                let leaver = random.random_range(0..2);
                assert!(dispatchers[leaver].stop().await.success());
                dispatchers[leaver] = install.dispatcher(&[]).await;
            }
            _ => {}
        }
    }
    drop(open);

    for subscriber in &mut subscribers {
        subscriber.spec["suspend"] = false.into();
        subscriber.apply().await;
        subscriber.resource.delivery(json!({"delivered": subscriber.expected.len(), "pending": 0, "failed": 0})).await;
        let (name, accepted) = (&subscriber.resource.name, numbers(&subscriber.receiver.accepted()));
        assert_eq!(accepted.iter().copied().collect::<BTreeSet<_>>(), subscriber.expected, "seed {seed}: {name}");
        let (duplicates, allowed) =
            (accepted.len() - subscriber.expected.len(), subscriber.may_repeat.min(subscriber.expected.len() / 2));
        assert!(duplicates <= allowed, "seed {seed}: {name} had {duplicates} duplicates, and {allowed} are allowed");
        assert!(subscriber.receiver.most_open() <= MAX_IN_FLIGHT, "seed {seed}: {name}");
        if let Some(order_by) = subscriber.spec["orderBy"].as_str() {
            assert_in_order(&accepted, &committed, order_by == "All");
        }
    }
    let crowded = format!(
        "SELECT count(*) FROM (
             SELECT started_at - lag(started_at, {REQUESTS_PER_SECOND}) OVER (ORDER BY started_at) AS span
             FROM outbox.attempts JOIN outbox.deliveries ON id = delivery WHERE name = 'limited'
         ) spans WHERE span < '990ms'"
    );
    assert_eq!(install.count(&crowded).await, 0, "seed {seed}");
    install.assert_counters().await;
}

/// An event must not first arrive before one of its key that was committed before it was published, or that was
/// published before it in the same transaction.
fn assert_in_order(arrivals: &[i64], committed: &[Published], is_one_line: bool) {
    let events: HashMap<i64, &Published> = committed.iter().map(|event| (event.number, event)).collect();
    let mut seen = HashSet::new();
    let first_arrivals: Vec<&Published> =
        arrivals.iter().filter(|number| seen.insert(**number)).map(|number| events[number]).collect();
    for (place, early) in first_arrivals.iter().enumerate() {
        for late in first_arrivals[place..].iter().filter(|late| is_one_line || late.subject == early.subject) {
            let should_lead =
                late.committed < early.published || (late.committed == early.committed && late.number < early.number);
            assert!(!should_lead, "{} arrived before {}", early.number, late.number);
        }
    }
}
