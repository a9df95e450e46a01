//! A stream of numbered events, while one thing after another breaks. `docs/performance.md` has the method.

mod publisher;
mod report;
mod stage;
mod witness;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

pub use self::report::Report;
use self::{
    publisher::Publisher,
    stage::{Fault, Stage},
    witness::MAX_IN_FLIGHT,
};
use crate::eventually;

/// Each round has every fault once. The seed decides their order, their moments and their victims.
pub async fn run(outboxd: &Path, seed: u64, rounds: usize) -> Report {
    let (mut stage, mut random) = (Stage::set(outboxd).await, StdRng::seed_from_u64(seed));
    let publisher = Publisher::start(&stage.install);
    let (mut blows, mut in_flight) = (Vec::new(), 0);
    for _ in 0..rounds {
        let mut faults = Fault::ALL;
        faults.shuffle(&mut random);
        for fault in faults {
            publisher.slowly_while(recover(&stage, &publisher)).await;
            tokio::time::sleep(Duration::from_millis(random.random_range(300..1000))).await;
            if fault.can_repeat_deliveries() {
                in_flight += stage.unrecorded().await + MAX_IN_FLIGHT * stage.witnesses.len();
            }
            println!("{fault:?}, after event {}", publisher.committed());
            blows.push((Instant::now(), format!("{fault:?}")));
            stage.inflict(fault, random.random_range(0..2)).await;
        }
    }
    recover(&stage, &publisher).await;
    let published = publisher.stop().await;

    let mut report = Report { seed, faults: blows.len(), published, in_flight, ..Report::default() };
    for witness in &stage.witnesses {
        let subscription = stage.install.webhook(witness.name);
        subscription.drained().await;
        let delivered = witness.distinct();
        let status =
            subscription.delivery(serde_json::json!({"pending": 0, "delivered": stage.recorded(witness.name).await}));
        let status = status.await;
        report.wrong_statuses += usize::from(status["delivered"] != delivered || status["failed"] != 0);
        witness.testify(published, &blows, &mut report);
    }
    report
}

/// Waits until every subscription has had an event that is not yet committed now, so that each fault meets a live stream.
async fn recover(stage: &Stage, publisher: &Publisher) {
    let committed = publisher.committed();
    for witness in &stage.witnesses {
        let has_caught_up = async || {
            (witness.highest() > committed).then_some(()).ok_or(format!("{} to pass {committed}", witness.name))
        };
        eventually(has_caught_up).await;
    }
}
