//! Events that come in with no code: verified webhooks, and a captured table.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use harness::Public;
use serde_json::json;

use super::{Bench, ROUNDS, publish::request_rate};
use crate::{
    pgbench,
    rig::{Rig, median},
    table::Goal,
};

const ROWS: usize = 100_000;

impl Bench {
    pub(super) async fn inbound(&mut self) -> anyhow::Result<()> {
        let (rig, public) = (Rig::new(&self.servers).await?, Public::on_a_free_port());
        let (_dispatcher, api) = rig.api_dispatcher(&public.flags().each_ref().map(String::as_str)).await;
        let (mut operator, secret) = (rig.operator().await, "secret");
        rig.secret("github", json!({"secret": secret})).await;
        let spec = json!({"provider": "GitHub", "secretRef": {"name": "github", "key": "secret"}});
        rig.resource("WebhookSource", "github").set(spec).await;
        operator.stop().await;

        let (caller, url, sent) = (api.as_admin(&rig), public.source_url(&rig.namespace, "github"), AtomicU64::new(0));
        let publish =
            || caller.post("/events?type=push").header("content-type", "application/json").body(rig.payload.clone());
        let send = || {
            // GitHub's ids start with the fastest-changing part of the time, so they are spread over the whole index.
            let id = format!("{:08x}-{:027}", rand::random::<u32>(), sent.fetch_add(1, Ordering::Relaxed));
            public.post_as_github(&url, secret, (&id, "push"), &rig.payload)
        };
        let (mut published, mut received) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            rig.settle()?;
            published.push(request_rate(publish).await?);
            rig.settle()?;
            received.push(request_rate(send).await?);
        }
        let baseline = Some(("publishing over HTTP", median(published)));
        self.table.row(
            "Signed webhooks to a source, 64 clients",
            median(received),
            "/s",
            baseline,
            Goal::RatioAtLeast(0.8),
        );
        Ok(())
    }

    pub(super) async fn capture(&mut self) -> anyhow::Result<()> {
        let (mut plain, mut captured, mut single_rows) = (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
        for _ in 0..ROUNDS {
            let rig = Rig::new(&self.servers).await?;
            for (index, times) in [&mut plain, &mut captured].into_iter().enumerate() {
                let columns = "id bigserial PRIMARY KEY, customer text, status text, total numeric, placed_at timestamptz DEFAULT now()";
                rig.sql(&format!("CREATE TABLE orders{index} ({columns})")).await;
                if index == 1 {
                    rig.sql(&format!("SELECT outbox.capture('{}', 'orders1', '{{id, status, total}}')", rig.namespace))
                        .await;
                }
                rig.settle()?;
                let insert =
                    format!("INSERT INTO orders{index} (customer, status, total) SELECT 'c' || n, 'new', n * 1.5");
                let started = Instant::now();
                rig.sql(&format!("{insert} FROM generate_series(1, {ROWS}) n")).await;
                times.push(started.elapsed().as_secs_f64() * 1000.0);
                single_rows[index].push(pgbench::run(
                    &rig,
                    &rig.database_url,
                    &format!("{insert} FROM (SELECT 7) r (n)"),
                    &["--time=3"],
                )?);
            }
        }
        let baseline = Some(("not captured", median(plain)));
        self.table.row(
            "An INSERT of 100,000 rows into a captured table",
            median(captured),
            " ms",
            baseline,
            Goal::RatioAtMost(6.0),
        );
        let [plain, captured] = single_rows.map(median);
        self.table.row(
            "  one row in each transaction, 16 clients",
            captured,
            "/s",
            Some(("not captured", plain)),
            Goal::None,
        );
        Ok(())
    }
}
