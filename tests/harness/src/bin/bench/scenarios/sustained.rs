//! Publishing, delivery, retention and autovacuum all at once, and what that leaves for the application.

use std::time::{Duration, Instant};

use super::{Bench, ROUNDS};
use crate::{
    flow::{Flow, Pace, Timed, p99_millis},
    graphile::{self, Tuning},
    pgbench,
    rig::{MIB, median, peak_mib},
    sender::Sender,
    table::Goal,
};

const LENGTH: Duration = Duration::from_secs(15 * 60);
/// The peer deletes each job at once, so it has no retention to settle, and a few rounds of autovacuum show its rate.
const PEER_LENGTH: Duration = Duration::from_secs(5 * 60);
/// How long each of the peer's tunings is tried for.
const TRIAL: Duration = Duration::from_secs(10);
/// Short enough that retention and autovacuum have settled when the first third ends.
const RETAIN: &str = "--retain=2m";

struct Sustained {
    length: Duration,
    events: Vec<Timed>,
    /// The size of the database in MiB, by the time since the start.
    sizes: Vec<(Duration, f64)>,
    peak_mib: f64,
}

impl Sustained {
    fn rate(&self) -> f64 {
        self.events.len() as f64 / self.length.as_secs_f64()
    }

    /// The rate and the largest size in a third of the run, counted from 0.
    fn third(&self, third: u32) -> [f64; 2] {
        let span = self.length * third / 3..self.length * (third + 1) / 3;
        let events = self.events.iter().filter(|event| span.contains(&event.at)).count();
        let sizes = self.sizes.iter().filter(|(at, _)| span.contains(at)).map(|(_, size)| *size);
        [events as f64 / (self.length / 3).as_secs_f64(), sizes.fold(0.0, f64::max)]
    }
}

impl Bench {
    async fn sustain(&self, sender: Sender, length: Duration) -> anyhow::Result<Sustained> {
        let (rig, processes) = sender.start(&self.servers, &[RETAIN]).await?;
        rig.settle()?;
        let flow = Flow::start(&rig, &sender.statement(&rig), Pace::AsFastAsDelivered).await?;
        let (started, mut sizes) = (Instant::now(), Vec::new());
        let mut ticks = tokio::time::interval(Duration::from_secs(5));
        while started.elapsed() < length {
            ticks.tick().await;
            sizes
                .push((started.elapsed(), rig.count("SELECT pg_database_size(current_database())").await as f64 / MIB));
        }
        let (length, peak_mib) = (started.elapsed(), processes.iter().map(peak_mib).sum());
        Ok(Sustained { length, events: flow.finish().await?, sizes, peak_mib })
    }

    /// The peer, in the tuning that sustains the highest rate in a short trial.
    async fn best_sustained_peer(&self) -> anyhow::Result<Sender> {
        let trial = async |tuning: Tuning| self.sustain(Sender::Graphile(tuning), TRIAL).await.map(|run| run.rate());
        graphile::fastest_of(&graphile::FOR_FLOW, trial).await.map(Sender::Graphile)
    }

    pub(super) async fn sustained(&mut self) -> anyhow::Result<()> {
        let peer = self.sustain(self.best_sustained_peer().await?, PEER_LENGTH).await?;
        let ours = self.sustain(Sender::Outboxd, LENGTH).await?;
        let (table, of_peer) = (&mut self.table, |figure| Some((graphile::NAME, figure)));
        let what = "Published, delivered and pruned for 15 minutes";
        table.row(what, ours.rate(), "/s", of_peer(peer.rate()), Goal::RatioAtLeast(3.0));
        table.row("  p99", p99_millis(&ours.events), " ms", of_peer(p99_millis(&peer.events)), Goal::AtMost(1000.0));
        let rows = [("  the rate in the last third", "/s"), ("  the size on disk in the last third", " MiB")];
        for (((what, unit), last), middle) in rows.into_iter().zip(ours.third(2)).zip(ours.third(1)) {
            table.row(what, last, unit, Some(("in the middle third", middle)), Goal::Within(0.1));
        }
        table.row("  the dispatcher's peak memory", ours.peak_mib, " MiB", of_peer(peer.peak_mib), Goal::None);
        Ok(())
    }

    /// Returns pgbench's rate alone, its rate beside the events, and the rate of those.
    async fn beside_events(&self, sender: Sender) -> anyhow::Result<[f64; 3]> {
        let (rig, _processes) = sender.start(&self.servers, &[]).await?;
        pgbench::initialize(&rig.database_url)?;
        rig.settle()?;
        let application = || pgbench::rate_of(&rig.database_url, &["--time=8"]);
        // The first run writes each page to the WAL in full, so it does not count.
        let (_, alone) = (application()?, application()?);
        let flow = Flow::start(&rig, &sender.statement(&rig), Pace::PerSecond(1000)).await?;
        let (started, beside) = (Instant::now(), application()?);
        let length = started.elapsed();
        let in_time = flow.finish().await?.into_iter().filter(|event| event.at + event.took <= length);
        Ok([alone, beside, in_time.count() as f64 / length.as_secs_f64()])
    }

    pub(super) async fn application(&mut self) -> anyhow::Result<()> {
        let (senders, mut rounds) = ([Sender::Outboxd, self.best_sustained_peer().await?], [Vec::new(), Vec::new()]);
        for _ in 0..ROUNDS {
            for (sender, rounds) in senders.into_iter().zip(&mut rounds) {
                let [alone, beside, events] = self.beside_events(sender).await?;
                rounds.push([100.0 * (1.0 - beside / alone), events]);
            }
        }
        let rows = [
            ("The application's pgbench is slowed by 1,000 events a second by", "%", Goal::RatioAtMost(1.0)),
            ("  events delivered meanwhile", "/s", Goal::AtLeast(950.0)),
        ];
        for (index, (what, unit, goal)) in rows.into_iter().enumerate() {
            let [ours, peer] = rounds.each_ref().map(|rounds| median(rounds.iter().map(|it| it[index]).collect()));
            self.table.row(what, ours, unit, Some((graphile::NAME, peer)), goal);
        }
        Ok(())
    }
}
