//! Memory with large events, and the database's size under retention.

use std::time::Duration;

use serde_json::json;

use super::Bench;
use crate::{
    rig::{MIB, Rig, peak_mib},
    table::Goal,
};

impl Bench {
    pub(super) async fn large_events(&mut self) -> anyhow::Result<()> {
        const EVENTS: usize = 500;
        let rig = Rig::new(&self.servers).await?;
        let (_operator, dispatcher) = (rig.operator().await, rig.dispatcher(&[]).await);
        let deaf = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let spec = json!({"url": format!("http://{}", deaf.local_addr()?), "timeout": "2m"});
        rig.subscribe("healthy", json!({"url": rig.counter.url, "maxInFlight": 1000})).await;
        for index in 0..10 {
            rig.subscribe(&format!("deaf{index}"), spec.clone()).await;
        }
        rig.publish_series("large", 1, EVENTS as i64, "to_json(repeat(md5(n::text), 32767))").await;
        rig.counter.take(EVENTS).await;
        let what = "Peak memory, 1 MiB events, 10 endpoints that do not read";
        self.table.row(what, peak_mib(&dispatcher), " MiB", None, Goal::AtMost(128.0));
        Ok(())
    }

    /// Vacuum is run by hand, since the run is shorter than autovacuum's one-minute round.
    pub(super) async fn retention(&mut self) -> anyhow::Result<()> {
        const PER_ROUND: usize = 10_000;
        let rig = Rig::new(&self.servers).await?;
        rig.add_subscriptions(1, json!({})).await;
        let _dispatcher = rig.dispatcher(&["--retain=2s"]).await;
        let size = "SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relnamespace = 'outbox'::regnamespace AND relkind = 'r'";
        let (mut sizes, mut rounds) = (Vec::new(), tokio::time::interval(Duration::from_secs(2)));
        for _ in 0..20 {
            rounds.tick().await;
            rig.publish("order.created", PER_ROUND).await;
            rig.counter.take(PER_ROUND).await;
            sizes.push(rig.count(size).await as f64 / MIB);
            rig.sql("VACUUM").await;
        }
        let [first, second] = [&sizes[..10], &sizes[10..]].map(|half| half.iter().copied().fold(0.0, f64::max));
        let what = "Tables and indexes after 200,000 events, --retain=2s";
        self.table.row(what, second, " MiB", Some(("after 100,000", first)), Goal::RatioAtMost(1.25));
        Ok(())
    }
}
