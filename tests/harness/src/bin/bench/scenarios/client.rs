//! What the HTTP client costs: over TLS, and with many endpoints.

use serde_json::json;

use super::{
    Bench, ROUNDS,
    drain::{Drained, EVENTS, PLAIN},
};
use crate::{
    counter::Counter,
    rig::{Rig, median_by},
    table::Goal,
};

impl Bench {
    async fn drain_over_tls(&self, subscriptions: usize, events: usize) -> anyhow::Result<Drained> {
        let (mut rig, (counter, certificate)) = (Rig::new(&self.servers).await?, Counter::over_tls()?);
        rig.counter = counter;
        rig.secret("ca", json!({"ca.crt": certificate})).await;
        rig.add_subscriptions(subscriptions, json!({"tls": {"caSecretRef": {"name": "ca", "key": "ca.crt"}}})).await;
        rig.publish("order.created", events).await;
        self.measure_drain(&rig, subscriptions * events).await
    }

    pub(super) async fn http_client(&mut self) -> anyhow::Result<()> {
        let (mut plain, mut tls) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            plain.push(self.drain_afresh(1, EVENTS).await?);
            tls.push(self.drain_over_tls(1, EVENTS).await?);
        }
        let [plain, tls] = [plain, tls].map(|runs| median_by(runs, |run| run.rate));
        self.table.row("Drain 100,000 events over TLS", tls.rate, "/s", Some((PLAIN, plain.rate)), Goal::None);
        let (what, baseline) = ("  the dispatcher's processor time, per delivery", (PLAIN, plain.dispatcher_micros));
        self.table.row(what, tls.dispatcher_micros, " µs", Some(baseline), Goal::None);
        let many = self.drain_over_tls(500, 4).await?;
        self.table.row("Peak memory, 4 events to each of 500 TLS endpoints", many.peak_mib, " MiB", None, Goal::None);
        Ok(())
    }
}
