//! Emptying a backlog: routing, sending and recording.

use std::time::{Duration, Instant};

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Bench, ROUNDS};
use crate::{
    graphile::{self, Tuning},
    pgbench,
    plot::Bar,
    rig::{Rig, median, median_by, peak_mib},
    table::Goal,
};

pub const EVENTS: usize = 100_000;
pub const PLAIN: &str = "the plain drain";

#[derive(Clone, Copy)]
pub struct Drained {
    pub rate: f64,
    pub peak_mib: f64,
    /// These three are for one delivery.
    pub dispatcher_micros: f64,
    database_micros: f64,
    wal_bytes: f64,
}

impl Bench {
    /// Starts a dispatcher, and waits until it has made and recorded that many deliveries.
    pub(super) async fn measure_drain(&self, rig: &Rig, deliveries: usize) -> anyhow::Result<Drained> {
        rig.settle()?;
        let (wal, database) = (rig.wal_bytes().await, self.servers.postgres.processor_time());
        let mut dispatcher = rig.dispatcher(&[]).await;
        let rate = rig.delivery_rate(deliveries).await;
        let each = |time: Duration| time.as_secs_f64() * 1e6 / deliveries as f64;
        let drained = Drained {
            rate,
            peak_mib: peak_mib(&dispatcher),
            dispatcher_micros: each(dispatcher.processor_time_of_family()),
            database_micros: each(self.servers.postgres.processor_time().saturating_sub(database)),
            wal_bytes: (rig.wal_bytes().await - wal) / deliveries as f64,
        };
        dispatcher.stop().await;
        Ok(drained)
    }

    pub(super) async fn drain_afresh(&self, subscriptions: usize, events: usize) -> anyhow::Result<Drained> {
        self.drain_on(Rig::new(&self.servers).await?, subscriptions, events).await
    }

    pub(super) async fn drain_on(&self, rig: Rig, subscriptions: usize, events: usize) -> anyhow::Result<Drained> {
        rig.add_subscriptions(subscriptions, json!({})).await;
        rig.publish("order.created", events).await;
        self.measure_drain(&rig, subscriptions * events).await
    }

    /// Measured anew for each scenario that it is the baseline of, since a machine's speed drifts.
    pub(super) async fn plain_drain(&self) -> anyhow::Result<Drained> {
        let mut runs = Vec::new();
        for _ in 0..ROUNDS {
            runs.push(self.drain_afresh(1, EVENTS).await?);
        }
        Ok(median_by(runs, |run| run.rate))
    }

    pub(super) async fn peer_tuning(&mut self) -> anyhow::Result<Tuning> {
        Ok(match self.peer_tuning {
            Some(tuning) => tuning,
            None => *self.peer_tuning.insert(graphile::fastest_tuning(&self.servers, EVENTS).await?),
        })
    }

    /// The peer's rate and our drain, which take turns.
    async fn beside_peer(&mut self, subscriptions: usize, events: usize) -> anyhow::Result<(f64, Drained)> {
        let tuning = self.peer_tuning().await?;
        let (mut peers, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            peers.push(graphile::drain(Rig::new(&self.servers).await?, tuning, EVENTS).await?);
            ours.push(self.drain_afresh(subscriptions, events).await?);
        }
        Ok((median(peers), median_by(ours, |run| run.rate)))
    }

    fn costs(&mut self, drained: Drained, wal_goal: Goal) {
        self.table.row("  the dispatcher's peak memory", drained.peak_mib, " MiB", None, Goal::AtMost(64.0));
        self.table.row(
            "  the dispatcher's processor time, per delivery",
            drained.dispatcher_micros,
            " µs",
            None,
            Goal::None,
        );
        self.table.row(
            "  the database's processor time, per delivery",
            drained.database_micros,
            " µs",
            None,
            Goal::None,
        );
        self.table.row("  WAL per delivery", drained.wal_bytes, " B", None, wal_goal);
    }

    pub(super) async fn drain(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        let (ceiling, textbook) = (raw_posts(&rig).await?, pgbench::textbook_queue(&rig, &rig.payload).await?);
        drop(rig);
        let (peer, ours) = self.beside_peer(1, EVENTS).await?;
        self.table.row(
            "Drain 100,000 events, one subscription",
            ours.rate,
            "/s",
            Some((graphile::NAME, peer)),
            Goal::RatioAtLeast(2.5),
        );
        self.table.row("  the same", ours.rate, "/s", Some(("SKIP LOCKED, sending nothing", textbook)), Goal::None);
        self.table.row("  the same", ours.rate, "/s", Some(("raw POSTs, with no database", ceiling)), Goal::None);
        self.costs(ours, Goal::None);
        self.bars.extend([
            Bar { label: "Raw POSTs, with no database", rate: ceiling, is_ours: false },
            Bar { label: "outboxd, one subscription", rate: ours.rate, is_ours: true },
            Bar { label: "graphile-worker, tuned", rate: peer, is_ours: false },
            Bar { label: "SKIP LOCKED queue, sending nothing", rate: textbook, is_ours: false },
        ]);
        Ok(())
    }

    pub(super) async fn fan_out(&mut self) -> anyhow::Result<()> {
        let (peer, ours) = self.beside_peer(10, EVENTS / 5).await?;
        self.table.row(
            "Fan-out, 20,000 events to 10 subscriptions",
            ours.rate,
            "/s",
            Some((graphile::NAME, peer)),
            Goal::RatioAtLeast(4.0),
        );
        self.costs(ours, Goal::AtMost(350.0));
        self.bars.push(Bar { label: "outboxd, 10 subscriptions per event", rate: ours.rate, is_ours: true });
        Ok(())
    }

    /// The large backlog becomes the history, which is then at its limit: each new delivery has an old one pruned.
    pub(super) async fn backlog(&mut self) -> anyhow::Result<()> {
        let (plain, rig) = (self.plain_drain().await?, Rig::new(&self.servers).await?);
        rig.add_subscriptions(1, json!({})).await;
        for (what, events) in
            [("Drain 1,000,000 events", 10 * EVENTS), ("Drain 100,000, with 1,000,000 in the history", EVENTS)]
        {
            rig.publish("order.created", events).await;
            let ours = self.measure_drain(&rig, events).await?;
            self.table.row(what, ours.rate, "/s", Some((PLAIN, plain.rate)), Goal::RatioAtLeast(0.9));
            self.table.row(
                "  the dispatcher's peak memory",
                ours.peak_mib,
                " MiB",
                Some((PLAIN, plain.peak_mib)),
                Goal::AtMost(64.0),
            );
        }
        Ok(())
    }

    /// It has a snapshot and an event of its own, so it holds back vacuum and leaves a gap in the numbers.
    pub(super) async fn open_transaction(&mut self) -> anyhow::Result<()> {
        let (plain, rig) = (self.plain_drain().await?, Rig::new(&self.servers).await?);
        let _operator = rig.operator().await;
        let subscription = rig.subscribe("hook", json!({"url": rig.counter.url})).await;
        let mut open = rig.database.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        sqlx::query("SELECT outbox.publish($1, 'never', '1')").bind(&rig.namespace).execute(&mut *open).await?;
        rig.publish("order.created", 3 * EVENTS).await;
        let ours = self.measure_drain(&rig, 3 * EVENTS).await?;
        self.table.row(
            "Drain 300,000 while a transaction stays open",
            ours.rate,
            "/s",
            Some((PLAIN, plain.rate)),
            Goal::RatioAtLeast(0.7),
        );

        // The drain has its baseline's format, but the counter finds an event's number only in bare data.
        subscription.edit(json!({"format": "Data"})).await;
        let _dispatcher = rig.dispatcher(&[]).await;
        let [_, p99] = rig.own_latencies().await?;
        self.table.row("  then commit to receipt, p99", p99, " ms", None, Goal::AtMost(100.0));
        Ok(open.rollback().await?)
    }
}

/// The most that the receiver takes, from clients that write the same bytes again and again.
async fn raw_posts(rig: &Rig) -> anyhow::Result<f64> {
    let request =
        format!("POST / HTTP/1.1\r\nhost: counter\r\ncontent-length: {}\r\n\r\n{}", rig.payload.len(), rig.payload);
    let address = rig.counter.url.trim_start_matches("http://").trim_end_matches('/');
    let until = Instant::now() + Duration::from_secs(3);
    let clients = (0..32).map(|_| {
        let (request, address) = (request.clone(), address.to_owned());
        tokio::spawn(async move {
            let (mut stream, mut reply) = (tokio::net::TcpStream::connect(address).await?, [0; 512]);
            while Instant::now() < until {
                stream.write_all(request.as_bytes()).await?;
                anyhow::ensure!(stream.read(&mut reply).await? > 0, "the receiver hung up");
            }
            Ok(())
        })
    });
    futures::future::try_join_all(clients).await?.into_iter().collect::<anyhow::Result<()>>()?;
    Ok(rig.counter.take(1).await.rate())
}
