//! What is measured. Each scenario has a database of its own.

use std::time::{Duration, Instant};

use harness::{Install, Process, Receiver, Servers, eventually_within};
use serde_json::json;

use crate::{
    counter::Counter,
    pgbench,
    table::{Goal, Table},
};

const MIB: f64 = (1 << 20) as f64;

pub struct Bench {
    pub servers: Servers,
    pub table: Table,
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

fn peak_mib(process: &Process) -> f64 {
    process.peak_memory().map_or(f64::NAN, |bytes| bytes as f64 / MIB)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

async fn until_zero(install: &Install, count: &str) {
    let probe = async || {
        Some(install.count(count).await).filter(|left| *left > 0).map_or(Ok(()), |left| Err(format!("{count}: {left}")))
    };
    eventually_within(Duration::from_secs(300), probe).await;
}

impl Bench {
    /// So that one scenario does not pay for the writes of the one before.
    fn settle(&self, install: &Install) -> anyhow::Result<()> {
        harness::Postgres::psql(
            &self.servers.postgres.url("postgres", &install.namespace),
            &["VACUUM ANALYZE", "CHECKPOINT"],
        )
        .map(drop)
    }

    pub async fn publish(&mut self) -> anyhow::Result<()> {
        let (install, payload) = (Install::create(&self.servers, "publish").await, payload());
        self.servers.postgres.create_role("application");
        install
            .sql("CREATE TABLE plain (id bigserial PRIMARY KEY, type text NOT NULL, data json NOT NULL, at timestamptz NOT NULL DEFAULT now());
                  GRANT INSERT ON plain TO application; GRANT USAGE ON plain_id_seq TO application;
                  SELECT outbox.grant_publisher('application', 'publish')")
            .await;
        // The data is a bound parameter in both, as it is from an application, so each parses it every time.
        let url = self.servers.postgres.url("application", "publish");
        let rate = |statement: &str| {
            pgbench::run(&install, &url, statement, &["--time=3", &format!("--define=data={payload}")])
        };
        let (mut plain, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            plain.push(rate("INSERT INTO plain (type, data) VALUES ('order.created', :data)")?);
            ours.push(rate("SELECT outbox.publish('publish', 'order.created', :data)")?);
        }
        let plain = median(plain);
        self.table.row(
            "publish(), 16 clients",
            median(ours),
            "/s",
            Some(("plain INSERT", plain)),
            Goal::RatioAtLeast(0.5),
        );
        self.settle(&install)?;

        // Here a dispatcher also routes what is published, on the same cores.
        let (_dispatcher, api) = install.api_dispatcher(&[]).await;
        let (request, until) = (api.as_admin(&install), Instant::now() + Duration::from_secs(8));
        let client = async || {
            let mut published = 0;
            while Instant::now() < until {
                let post = request
                    .post("/events?type=order.created")
                    .header("content-type", "application/json")
                    .body(payload.clone());
                post.send().await?.error_for_status()?.bytes().await?;
                published += 1;
            }
            anyhow::Ok(f64::from(published) / 8.0)
        };
        let rate = futures::future::try_join_all((0..64).map(|_| client())).await?.into_iter().sum();
        self.table.row(
            "Publish over HTTP, 64 clients",
            rate,
            "/s",
            Some(("plain INSERT", plain)),
            Goal::RatioAtLeast(0.5),
        );
        self.settle(&install)
    }

    /// The history is written directly, since sending a million events would take most of the run.
    pub async fn search(&mut self) -> anyhow::Result<()> {
        let install = Install::create(&self.servers, "search").await;
        let (_operator, (_dispatcher, api)) = (install.operator().await, install.api_dispatcher(&[]).await);
        install.subscribe("hook", json!({"url": "http://127.0.0.1:1"})).await;
        let fill = |first: u32, last: u32| {
            format!(
                "INSERT INTO outbox.history (subscription, id, event, created_at, started_at, occurred_at, duration_ms, attempts, failed, lane, type, source, subject)
                 SELECT r.id, n, n, now(), now(), now() - n * interval '1s', 1, 1, n % 1000 = 0, '', 'order.' || n % 9, '/shop', 'orders/' || n
                 FROM outbox.routes r, generate_series({first}, {last}) n;
                 UPDATE outbox.progress SET retained = {last} - {last} / 1000, failed = {last} / 1000"
            )
        };
        let request = api.as_admin(&install);
        let time = async |query: &str| {
            let mut times = Vec::new();
            for _ in 0..5 {
                let started = Instant::now();
                request.get(&format!("/deliveries{query}")).send().await?.error_for_status()?.bytes().await?;
                times.push(started.elapsed().as_secs_f64() * 1000.0);
            }
            anyhow::Ok(median(times))
        };
        install.sql(&fill(1, 1000)).await;
        let small = time("").await?;
        install.sql(&fill(1001, 1_000_000)).await;
        self.settle(&install)?;
        let (baseline, near) = (Some(("with 1,000 rows", small)), Goal::Near { ratio: 2.0, distance: 10.0 });
        self.table.row("First page of deliveries, 1,000,000 in the history", time("").await?, " ms", baseline, near);
        self.table.row("  of the failed ones", time("?status=failed").await?, " ms", baseline, near);
        self.table.row("  sorted by subject", time("?sort=subject").await?, " ms", None, Goal::AtMost(1000.0));
        self.table.row(
            "  searched by subject",
            time("?subject=orders/77777").await?,
            " ms",
            None,
            Goal::AtMost(1000.0),
        );
        Ok(())
    }

    pub async fn drain(&mut self) -> anyhow::Result<()> {
        const EVENTS: usize = 200_000;
        let (install, payload, counter) =
            (Install::create(&self.servers, "drain").await, payload(), Counter::start().await?);
        let textbook = pgbench::textbook_queue(&install, &payload).await?;
        let _operator = install.operator().await;
        let hook = install.subscribe("hook", json!({"url": counter.url})).await;
        install.publish_series("order.created", 1, EVENTS as i64, &format!("'{payload}'")).await;
        self.settle(&install)?;

        let started = Instant::now();
        let dispatcher = install.dispatcher(&[]).await;
        counter.take(EVENTS).await;
        hook.drained().await;
        let rate = EVENTS as f64 / started.elapsed().as_secs_f64();
        self.table.row(
            "Drain 200,000 events: route, send and record",
            rate,
            "/s",
            Some(("SKIP LOCKED, sending nothing", textbook)),
            Goal::RatioAtLeast(1.0),
        );
        self.table.row("  the dispatcher's peak memory", peak_mib(&dispatcher), " MiB", None, Goal::AtMost(64.0));
        self.settle(&install)
    }

    pub async fn latency(&mut self) -> anyhow::Result<()> {
        let (install, payload, counter) =
            (Install::create(&self.servers, "latency").await, payload(), Counter::start().await?);
        let (_operator, dispatcher) = (install.operator().await, install.dispatcher(&[]).await);
        install
            .subscribe("healthy", json!({"url": counter.url, "format": "Data", "matches": [{"types": ["timed"]}]}))
            .await;
        let [p50, p99] = latencies(&install, &counter, &payload).await?;
        self.table.row("Commit to receipt at 100 a second, p50", p50, " ms", None, Goal::None);
        self.table.row("Commit to receipt at 100 a second, p99", p99, " ms", None, Goal::AtMost(100.0));

        // With the breaker off they hang for the whole run, 32 requests each, and their time-outs keep coming.
        let hanging = Receiver::start().await;
        hanging.hang();
        for index in 0..100 {
            let types = if index == 0 { json!(["stuck", "bulk"]) } else { json!(["stuck"]) };
            let spec = json!({"url": hanging.url(), "matches": [{"types": types}], "circuitBreaker": {"failures": 0}});
            install.subscribe(&format!("hanging{index}"), spec).await;
        }
        install.publish_series("stuck", 1, 200, &format!("'{payload}'")).await;
        install.publish_series("bulk", 1, 500_000, &format!("'{payload}'")).await;
        until_zero(&install, "SELECT count(*) FROM (SELECT FROM outbox.inbox LIMIT 1) unrouted").await;
        self.settle(&install)?;
        let [_, beside] = latencies(&install, &counter, &payload).await?;
        let what = "  p99 beside 100 hanging endpoints and a 500,000 backlog";
        self.table.row(what, beside, " ms", Some(("alone", p99)), Goal::Near { ratio: 2.0, distance: 10.0 });
        self.table.row(
            "  the dispatcher's peak memory, with 3,200 open requests",
            peak_mib(&dispatcher),
            " MiB",
            None,
            Goal::None,
        );
        Ok(())
    }

    pub async fn large_events(&mut self) -> anyhow::Result<()> {
        const EVENTS: usize = 500;
        let (install, counter) = (Install::create(&self.servers, "memory").await, Counter::start().await?);
        let (_operator, dispatcher) = (install.operator().await, install.dispatcher(&[]).await);
        let deaf = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        install.subscribe("healthy", json!({"url": counter.url, "maxInFlight": 1000})).await;
        for index in 0..10 {
            install
                .subscribe(
                    &format!("deaf{index}"),
                    json!({"url": format!("http://{}", deaf.local_addr()?), "timeout": "2m"}),
                )
                .await;
        }
        install.publish_series("large", 1, EVENTS as i64, "to_json(repeat(md5(n::text), 32767))").await;
        counter.take(EVENTS).await;
        self.table.row(
            "Peak memory, 1 MiB events, 10 endpoints that do not read",
            peak_mib(&dispatcher),
            " MiB",
            None,
            Goal::AtMost(128.0),
        );
        Ok(())
    }

    /// Vacuum is run by hand, since the run is shorter than autovacuum's one-minute round.
    pub async fn retention(&mut self) -> anyhow::Result<()> {
        const PER_ROUND: usize = 10_000;
        let (install, payload, counter) =
            (Install::create(&self.servers, "retention").await, payload(), Counter::start().await?);
        let _processes = (install.operator().await, install.dispatcher(&["--retain=2s"]).await);
        install.subscribe("hook", json!({"url": counter.url})).await;
        let size = "SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relnamespace = 'outbox'::regnamespace AND relkind = 'r'";
        let (mut sizes, mut rounds) = (Vec::new(), tokio::time::interval(Duration::from_secs(2)));
        for _ in 0..20 {
            rounds.tick().await;
            install.publish_series("order.created", 1, PER_ROUND as i64, &format!("'{payload}'")).await;
            counter.take(PER_ROUND).await;
            sizes.push(install.count(size).await as f64 / MIB);
            install.sql("VACUUM").await;
        }
        let [first, second] = [&sizes[..10], &sizes[10..]].map(|half| half.iter().copied().fold(0.0, f64::max));
        self.table.row(
            "Tables and indexes after 200,000 events, --retain=2s",
            second,
            " MiB",
            Some(("after 100,000", first)),
            Goal::RatioAtMost(1.25),
        );
        Ok(())
    }
}

/// The p50 and p99, in milliseconds, from just before each `publish()` to its arrival.
async fn latencies(install: &Install, counter: &Counter, payload: &str) -> anyhow::Result<[f64; 2]> {
    const WARM_UP: usize = 100;
    const EVENTS: usize = 1500;
    let mut connection = install.database.acquire().await?;
    let (mut sent, mut pace) = (Vec::new(), tokio::time::interval(Duration::from_millis(10)));
    for number in 0..WARM_UP + EVENTS {
        pace.tick().await;
        sent.push(Instant::now());
        let publish = sqlx::query("SELECT outbox.publish($1, 'timed', $2)").bind(&install.namespace);
        publish.bind(format!("[{number},{payload}]")).execute(&mut *connection).await?;
    }
    let arrivals = counter.take(sent.len()).await.into_iter().filter(|(_, number)| *number >= WARM_UP);
    let mut waits: Vec<Duration> = arrivals.map(|(at, number)| at - sent[number]).collect();
    waits.sort_unstable();
    Ok([50, 99].map(|percentile| waits[waits.len() * percentile / 100].as_secs_f64() * 1000.0))
}
