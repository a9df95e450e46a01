//! Endpoints that take their time.

use std::time::{Duration, Instant};

use harness::Process;
use serde_json::json;

use super::Bench;
use crate::{rig::Rig, table::Goal};

const DELAY: Duration = Duration::from_millis(100);
/// Of a core, for each dispatcher. Four of them must leave the database and the receiver room on two cores.
const QUOTA: f64 = 0.1;

impl Bench {
    pub(super) async fn slow_endpoint(&mut self) -> anyhow::Result<()> {
        const EVENTS: usize = 50_000;
        let rig = Rig::answering_after(&self.servers, DELAY).await?;
        rig.add_subscriptions(1, json!({"maxInFlight": 500})).await;
        rig.publish("order.created", EVENTS).await;
        rig.settle()?;
        let _dispatcher = rig.dispatcher(&[]).await;
        // The first answer comes one delay after sending began.
        let rate = EVENTS as f64 / (EVENTS as f64 / rig.delivery_rate(EVENTS).await + DELAY.as_secs_f64());
        let possible = Some(("possible", 500.0 / DELAY.as_secs_f64()));
        self.table.row(
            "An endpoint that takes 100 ms, maxInFlight: 500",
            rate,
            "/s",
            possible,
            Goal::RatioAtLeast(0.9),
        );
        Ok(())
    }

    /// More processes on the same cores would show nothing, so each is held to a quota, as a pod is by its limit.
    pub(super) async fn replicas(&mut self) -> anyhow::Result<()> {
        const SUBSCRIPTIONS: usize = 20;
        let mut alone = None;
        for count in [1, 2, 4] {
            let (rig, events) = (Rig::answering_after(&self.servers, DELAY).await?, 1500 * count);
            rig.add_subscriptions(SUBSCRIPTIONS, json!({"maxInFlight": 100})).await;
            let mut dispatchers = futures::future::join_all((0..count).map(|_| rig.dispatcher(&[]))).await;
            let share = SUBSCRIPTIONS / count;
            rig.until_zero(&format!(
                "SELECT count(*) FROM (SELECT FROM outbox.progress GROUP BY owner HAVING owner IS NULL OR count(*) <> {share}) uneven"
            ))
            .await;
            rig.publish("order.created", events).await;
            let rate = tokio::select! {
                rate = rig.delivery_rate(SUBSCRIPTIONS * events) => rate,
                never = hold_to_quota(&mut dispatchers) => match never {},
            };
            let what = format!("20 endpoints that take 100 ms, {count} × a dispatcher with 0.1 core");
            self.table.row(&what, rate, "/s", alone.map(|rate| ("one dispatcher", rate)), Goal::None);
            alone.get_or_insert(rate);
        }
        Ok(())
    }
}

async fn hold_to_quota(processes: &mut [Process]) -> std::convert::Infallible {
    let (started, before) = (Instant::now(), processes.iter().map(Process::processor_time).collect::<Vec<_>>());
    loop {
        for (process, before) in processes.iter_mut().zip(&before) {
            let is_over = process.processor_time().saturating_sub(*before) > started.elapsed().mul_f64(QUOTA);
            if is_over { process.freeze() } else { process.thaw() }
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
