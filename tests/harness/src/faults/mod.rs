//! A stream of numbered events, while one thing after another breaks. `docs/performance.md` has the method.

mod setup;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use self::setup::{Fault, Setup};
use crate::load::Publisher;
pub use crate::load::Report;

/// Each round has every fault once. The seed decides their order, their moments and their victims.
pub async fn run(outboxd: &Path, seed: u64, rounds: usize) -> Report {
    let (mut setup, mut random) = (Setup::start(outboxd).await, StdRng::seed_from_u64(seed));
    let (publisher, mut disruptions) = (Publisher::start(&setup.install), Vec::new());
    let mut report =
        Report { title: format!("Seed {seed}: {} faults", rounds * Fault::ALL.len()), ..Report::default() };
    for _ in 0..rounds {
        let mut faults = Fault::ALL;
        faults.shuffle(&mut random);
        for fault in faults {
            // Each fault meets a live stream.
            publisher.slowly_while(setup.load.flows(&publisher)).await;
            tokio::time::sleep(Duration::from_millis(random.random_range(300..1000))).await;
            if fault.can_repeat_deliveries() {
                report.in_flight += setup.load.in_flight(&setup.install).await;
            }
            println!("{fault:?}, after event {}", publisher.committed());
            disruptions.push((Instant::now(), format!("{fault:?}")));
            setup.inject(fault, random.random_range(0..2), &publisher, &mut report).await;
        }
    }
    setup.load.flows(&publisher).await;
    report.published = publisher.stop().await;
    setup.load.judge(&setup.install, &disruptions, &mut report).await;
    report
}
