//! Several events in each request, beside one in each.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Bench, ROUNDS,
    drain::{EVENTS, PLAIN},
};
use crate::{
    rig::{Rig, median, peak_mib},
    table::Goal,
};

const BATCH: usize = 100;
const DELAY: Duration = Duration::from_millis(20);

impl Bench {
    pub(super) async fn batches(&mut self) -> anyhow::Result<()> {
        let batch = json!({"maxEvents": BATCH});
        let (mut plain, mut batched, mut peaks) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            plain.push(self.drain_afresh(1, EVENTS).await?.rate);
            let (rate, peak) = self.drain_with(json!({"batch": batch}), Duration::ZERO, EVENTS).await?;
            batched.push(rate);
            peaks.push(peak);
        }
        let plain = Some((PLAIN, median(plain)));
        self.table.row("Drain 100,000 events in batches of 100", median(batched), "/s", plain, Goal::RatioAtLeast(2.0));
        self.table.row("  the dispatcher's peak memory", median(peaks), " MiB", None, Goal::AtMost(64.0));

        let (singly, _) = self.drain_with(json!({"orderBy": "All"}), DELAY, 300).await?;
        let (batched, _) = self.drain_with(json!({"orderBy": "All", "batch": batch}), DELAY, 300 * BATCH).await?;
        let what = "The same with orderBy: All, to an endpoint that takes 20 ms";
        self.table.row(what, batched, "/s", Some(("one event in each request", singly)), Goal::RatioAtLeast(50.0));
        Ok(())
    }

    /// Returns the rate, and the dispatcher's peak memory.
    async fn drain_with(&self, fields: Value, delay: Duration, events: usize) -> anyhow::Result<(f64, f64)> {
        let rig = Rig::answering_after(&self.servers, delay).await?;
        let requests = if fields["batch"].is_null() { events } else { events / BATCH };
        rig.add_subscriptions(1, fields).await;
        rig.publish("order.created", events).await;
        rig.settle()?;
        let dispatcher = rig.dispatcher(&[]).await;
        let rate = rig.delivery_rate(requests).await * (events / requests) as f64;
        Ok((rate, peak_mib(&dispatcher)))
    }
}
