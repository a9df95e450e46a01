//! What a scenario runs on: an install with a database of its own, a receiver, and an event.

use std::{
    ops::Deref,
    time::{Duration, Instant},
};

use harness::{Install, Postgres, Process, Servers, eventually_within, unique_name};
use serde_json::{Value, json};

use crate::{counter::Counter, sender::Sender};

pub const MIB: f64 = (1 << 20) as f64;

pub struct Rig {
    install: Install,
    pub counter: Counter,
    pub payload: String,
    as_superuser: String,
}

impl Deref for Rig {
    type Target = Install;

    fn deref(&self) -> &Install {
        &self.install
    }
}

/// So that no later scenario pays for vacuuming it.
impl Drop for Rig {
    fn drop(&mut self) {
        Postgres::psql(&self.as_superuser, &[r"\c postgres", &format!("DROP DATABASE {} (FORCE)", self.namespace)])
            .ok();
    }
}

impl Rig {
    pub async fn new(servers: &Servers) -> anyhow::Result<Self> {
        Self::answering_after(servers, Duration::ZERO).await
    }

    pub async fn answering_after(servers: &Servers, delay: Duration) -> anyhow::Result<Self> {
        Ok(Self::with(servers, Counter::answering_after(delay)?).await)
    }

    pub async fn with(servers: &Servers, counter: Counter) -> Self {
        let name = unique_name();
        let install = Install::create(servers, &name).await;
        // With a grant of its own, the owner publishes at the cost that an application's role does.
        install.sql(&format!("SELECT outbox.grant_publisher('{name}', '{name}')")).await;
        Self { install, counter, payload: payload(), as_superuser: servers.postgres.url("postgres", &name) }
    }

    /// Adds a second namespace, for processes that start afterwards, and returns its name.
    pub async fn add_neighbour(&mut self) -> String {
        let name = format!("{}-neighbour", self.namespace);
        self.install.add_namespace(&name).await;
        name
    }

    /// Makes that many Ready subscriptions to the counter, with these fields as well.
    pub async fn add_subscriptions(&self, count: usize, mut fields: Value) {
        let mut operator = self.operator().await;
        fields["url"] = self.counter.url.clone().into();
        if let Some(certificate) = &self.counter.certificate {
            self.secret("ca", json!({"ca.crt": certificate})).await;
            fields["tls"] = json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}});
        }
        for index in 0..count {
            self.webhook(&format!("hook{index}")).apply(fields.clone()).await;
        }
        for index in 0..count {
            self.webhook(&format!("hook{index}")).ready().await;
        }
        operator.stop().await;
    }

    pub async fn publish(&self, type_: &str, count: usize) {
        self.publish_series(type_, 1, count as i64, &format!("'{}'", self.payload)).await;
    }

    /// So that a measurement does not pay for the writes before it.
    pub fn settle(&self) -> anyhow::Result<()> {
        Postgres::psql(&self.as_superuser, &["VACUUM ANALYZE", "CHECKPOINT"]).map(drop)
    }

    pub async fn until_zero(&self, count: &str) {
        let probe = async || match self.count(count).await {
            0 => Ok(()),
            left => Err(format!("{count}: {left}")),
        };
        eventually_within(Duration::from_secs(900), probe).await;
    }

    /// From the first arrival until the last is recorded.
    pub async fn delivery_rate(&self, deliveries: usize) -> f64 {
        let first = self.counter.take(deliveries).await.first();
        self.until_zero("SELECT sum(queued - finished)::bigint FROM outbox.routes JOIN outbox.progress USING (id)")
            .await;
        let last: jiff_sqlx::Timestamp = sqlx::query_scalar("SELECT max(last_delivery_at) FROM outbox.progress")
            .fetch_one(&self.database)
            .await
            .expect("something was delivered");
        let since_last = jiff::Timestamp::now().duration_since(last.to_jiff()).unsigned_abs();
        deliveries as f64 / (first.elapsed() - since_last).as_secs_f64()
    }

    pub async fn wal_bytes(&self) -> f64 {
        self.count("SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").await as f64
    }

    pub async fn own_latencies(&self) -> anyhow::Result<[f64; 2]> {
        self.latencies(&Sender::Outboxd.statement(self)).await
    }

    /// The p50 and p99, in milliseconds, from just before a statement publishes `$1` to its arrival.
    pub async fn latencies(&self, publish: &str) -> anyhow::Result<[f64; 2]> {
        self.latencies_at(&self.counter, publish, 100, 1500, Duration::from_millis(10)).await
    }

    /// The time between two events is `interval`, give or take a half.
    pub async fn latencies_at(
        &self,
        counter: &Counter,
        publish: &str,
        warm_up: usize,
        events: usize,
        interval: Duration,
    ) -> anyhow::Result<[f64; 2]> {
        let mut connection = self.database.acquire().await?;
        let (mut sent, mut next) = (Vec::new(), tokio::time::Instant::now());
        for number in 0..warm_up + events {
            // Unevenly, so that no poller can fall into step.
            next += interval.mul_f64(rand::random_range(0.5..1.5));
            tokio::time::sleep_until(next).await;
            sent.push(Instant::now());
            let statement = sqlx::query(sqlx::AssertSqlSafe(publish)).bind(format!("[{number},{}]", self.payload));
            statement.execute(&mut *connection).await?;
        }
        let arrivals = counter.take(sent.len()).await.0.into_iter().filter(|(_, number)| *number >= warm_up);
        let mut waits: Vec<Duration> = arrivals.map(|(at, number)| at - sent[number]).collect();
        waits.sort_unstable();
        Ok([50, 99].map(|percentile| waits[waits.len() * percentile / 100].as_secs_f64() * 1000.0))
    }
}

/// 1 KiB of JSON, with fields and text that does not compress away.
fn payload() -> String {
    let text = |length: usize| (0..length).map(|_| char::from(rand::random_range(b'a'..=b'z'))).collect::<String>();
    let items: Vec<_> =
        (0..6).map(|line| json!({"sku": text(12), "quantity": line + 1, "price": 19.95, "title": text(60)})).collect();
    let mut order = json!({"id": 1_000_007, "customer": {"id": text(20), "tier": "gold"}, "items": items, "note": ""});
    order["note"] = text(1024 - order.to_string().len()).into();
    order.to_string()
}

pub fn peak_mib(process: &Process) -> f64 {
    process.peak_memory().map_or(f64::NAN, |bytes| bytes as f64 / MIB)
}

pub fn resident_mib(process: &Process) -> f64 {
    process.memory().map_or(f64::NAN, |bytes| bytes as f64 / MIB)
}

pub fn median(values: Vec<f64>) -> f64 {
    median_by(values, |value| *value)
}

pub fn median_by<T>(mut items: Vec<T>, figure: impl Fn(&T) -> f64) -> T {
    items.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
    items.swap_remove(items.len() / 2)
}
