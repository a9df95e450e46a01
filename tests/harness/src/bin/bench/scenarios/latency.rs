//! From a commit to its receipt.

use std::time::Duration;

use harness::Receiver;
use serde_json::json;

use super::{Bench, ROUNDS};
use crate::{
    graphile,
    rig::{Rig, median, peak_mib},
    sender::Sender,
    table::Goal,
};

impl Bench {
    /// The senders take turns, so that a bad minute of the machine's is not one sender's alone.
    pub(super) async fn latency(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        rig.add_subscriptions(1, json!({"format": "Data"})).await;
        let (mut peers, mut ours) = (graphile::FOR_LATENCY.map(|_| Vec::new()), Vec::new());
        for _ in 0..ROUNDS {
            for (tuning, rounds) in graphile::FOR_LATENCY.into_iter().zip(&mut peers) {
                let _workers = graphile::start(&rig, tuning).await;
                rounds.push(rig.latencies(&Sender::Graphile(tuning).statement(&rig)).await?);
            }
            let mut dispatcher = rig.dispatcher(&[]).await;
            ours.push(rig.own_latencies().await?);
            dispatcher.stop().await;
        }
        for (index, what) in ["Commit to receipt at 100 a second, p50", "  p99"].into_iter().enumerate() {
            let usual = |rounds: &Vec<[f64; 2]>| median(rounds.iter().map(|round| round[index]).collect());
            let peer = peers.iter().map(usual).fold(f64::MAX, f64::min);
            self.table.row(what, usual(&ours), " ms", Some((graphile::NAME, peer)), Goal::RatioAtMost(1.0));
        }
        Ok(())
    }

    /// Each event comes after one to three quiet seconds.
    pub(super) async fn lone_event(&mut self) -> anyhow::Result<()> {
        let p50_of = async |sender: Sender| {
            let (rig, _processes) = sender.start(&self.servers, &[]).await?;
            let [p50, _] =
                rig.latencies_at(&rig.counter, &sender.statement(&rig), 2, 21, Duration::from_secs(2)).await?;
            anyhow::Ok(p50)
        };
        let (peer, ours) = (p50_of(Sender::Graphile(graphile::FOR_LATENCY[1])).await?, p50_of(Sender::Outboxd).await?);
        let what = "Commit to receipt after a quiet second or more, p50";
        self.table.row(what, ours, " ms", Some((graphile::NAME, peer)), Goal::AtMost(10.0));
        Ok(())
    }

    pub(super) async fn isolation(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        let (_operator, dispatcher) = (rig.operator().await, rig.dispatcher(&[]).await);
        rig.subscribe("healthy", json!({"url": rig.counter.url, "format": "Data", "matches": [{"types": ["timed"]}]}))
            .await;
        let [_, alone] = rig.own_latencies().await?;

        // With the breaker off they keep as many requests open as the dispatcher allows one namespace, for the whole run.
        let hanging = Receiver::start().await;
        hanging.hang();
        for index in 0..100 {
            let types = if index == 0 { json!(["stuck", "bulk"]) } else { json!(["stuck"]) };
            let spec = json!({"url": hanging.url(), "matches": [{"types": types}], "circuitBreaker": {"failures": 0}});
            rig.subscribe(&format!("hanging{index}"), spec).await;
        }
        rig.publish("stuck", 200).await;
        rig.publish("bulk", 500_000).await;
        rig.until_zero("SELECT count(*) FROM (SELECT FROM outbox.inbox LIMIT 1) unrouted").await;
        rig.settle()?;
        let [_, beside] = rig.own_latencies().await?;
        let what = "p99 beside 100 hanging endpoints and a backlog of 500,000";
        self.table.row(what, beside, " ms", Some(("alone", alone)), Goal::Near { ratio: 2.0, distance: 10.0 });
        self.table.row(
            "  the dispatcher's peak memory, with those requests open",
            peak_mib(&dispatcher),
            " MiB",
            None,
            Goal::None,
        );
        Ok(())
    }
}
