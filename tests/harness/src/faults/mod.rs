//! A stream of numbered events, while one thing after another breaks. `docs/performance.md` has the method.

mod stage;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use self::stage::{Fault, Stage};
use crate::load::Publisher;
pub use crate::load::Report;

/// Each round has every fault once. The seed decides their order, their moments and their victims.
pub async fn run(outboxd: &Path, seed: u64, rounds: usize) -> Report {
    let (mut stage, mut random) = (Stage::set(outboxd).await, StdRng::seed_from_u64(seed));
    let (publisher, mut blows) = (Publisher::start(&stage.install), Vec::new());
    let mut report =
        Report { title: format!("Seed {seed}: {} faults", rounds * Fault::ALL.len()), ..Report::default() };
    for _ in 0..rounds {
        let mut faults = Fault::ALL;
        faults.shuffle(&mut random);
        for fault in faults {
            // Each fault meets a live stream.
            publisher.slowly_while(stage.load.flows(&publisher)).await;
            tokio::time::sleep(Duration::from_millis(random.random_range(300..1000))).await;
            if fault.can_repeat_deliveries() {
                report.in_flight += stage.load.in_flight(&stage.install).await;
            }
            println!("{fault:?}, after event {}", publisher.committed());
            blows.push((Instant::now(), format!("{fault:?}")));
            stage.inflict(fault, random.random_range(0..2), &publisher, &mut report).await;
        }
    }
    stage.load.flows(&publisher).await;
    report.published = publisher.stop().await;
    stage.load.judge(&stage.install, &blows, &mut report).await;
    report
}
