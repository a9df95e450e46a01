//! What the HTTP client costs: over TLS, and with many endpoints.

use super::{Bench, ROUNDS, drain::EVENTS};
use crate::{
    counter::{Counter, Http},
    graphile,
    rig::{Rig, median, median_by},
    table::Goal,
};

impl Bench {
    async fn rig_with_tls(&self, http: Http) -> anyhow::Result<Rig> {
        Ok(Rig::with(&self.servers, Counter::over_tls(http)?).await)
    }

    /// The peer sends over HTTP/1.1 in both comparisons, as undici does by default.
    pub(super) async fn http_client(&mut self) -> anyhow::Result<()> {
        let tuning = self.peer_tuning().await?;
        let (mut peers, mut ours) = (Vec::new(), [Vec::new(), Vec::new()]);
        for _ in 0..ROUNDS {
            peers.push(graphile::drain(self.rig_with_tls(Http::One).await?, tuning, EVENTS).await?);
            for (http, runs) in [Http::One, Http::Two].into_iter().zip(&mut ours) {
                runs.push(self.drain_on(self.rig_with_tls(http).await?, 1, EVENTS).await?);
            }
        }
        let peer = Some((graphile::NAME, median(peers)));
        for (protocol, runs) in ["HTTP/1.1", "HTTP/2"].into_iter().zip(ours) {
            let (what, drained) =
                (format!("Drain 100,000 events over TLS, {protocol}"), median_by(runs, |run| run.rate));
            self.table.row(&what, drained.rate, "/s", peer, Goal::RatioAtLeast(2.5));
            let what = "  the dispatcher's processor time, per delivery";
            self.table.row(what, drained.dispatcher_micros, " µs", None, Goal::None);
        }
        let many = self.drain_on(self.rig_with_tls(Http::One).await?, 500, 4).await?;
        self.table.row("Peak memory, 4 events to each of 500 TLS endpoints", many.peak_mib, " MiB", None, Goal::None);
        Ok(())
    }
}
