//! A portal with 100,000 endpoints, most of them idle.

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use harness::{Listeners, Process};
use serde_json::json;

use super::{
    Bench,
    drain::{EVENTS, PLAIN},
};
use crate::{
    counter::Counter,
    rig::{Rig, peak_mib},
    table::Goal,
};

const PORTAL: &str = "customers";
const CUSTOMERS: usize = 50_000;
/// Each customer has an endpoint for each of these.
const TYPES: [&str; 2] = ["order.created", "order.paid"];
const ENDPOINTS: usize = CUSTOMERS * TYPES.len();
const BUSY: usize = 100;
const CLIENTS: usize = 32;

/// Adds the customers with their tokens and endpoints, and returns the endpoints added per second.
async fn register(rig: &Rig, listeners: &Listeners) -> f64 {
    let add = async |number: usize| {
        let customer = listeners.customer(PORTAL, &format!("c{number}"), json!({})).await;
        for type_ in TYPES {
            customer.add_endpoint(&rig.counter.url, json!({"events": [type_]})).await;
        }
    };
    let started = Instant::now();
    stream::iter(0..CUSTOMERS).for_each_concurrent(CLIENTS, add).await;
    ENDPOINTS as f64 / started.elapsed().as_secs_f64()
}

/// Publishes `count` events, which go round the first `customers` customers.
async fn publish(rig: &Rig, type_: &str, count: usize, customers: usize) {
    let customer = format!("jsonb_build_object('customer', 'c' || n % {customers})");
    let each = format!("outbox.publish('{}', '{type_}', '{}', extensions => {customer})", rig.namespace, rig.payload);
    rig.sql(&format!("SELECT count({each}) FROM generate_series(1, {count}) n")).await;
}

impl Bench {
    /// Returns the percentage of a core that the processes and the database use while nothing is published.
    async fn idle_share(&self, rig: &Rig, processes: [&Process; 2]) -> anyhow::Result<f64> {
        const LENGTH: Duration = Duration::from_secs(30);
        rig.until_zero("SELECT count(*) FROM outbox.active_endpoints").await;
        rig.settle()?;
        let used = || {
            processes.iter().map(|it| it.processor_time()).sum::<Duration>() + self.servers.postgres.processor_time()
        };
        // The totals and the status are written some seconds after the last change.
        tokio::time::sleep(Duration::from_secs(10)).await;
        let before = used();
        tokio::time::sleep(LENGTH).await;
        Ok(100.0 * used().saturating_sub(before).div_duration_f64(LENGTH))
    }

    pub(super) async fn customers(&mut self) -> anyhow::Result<()> {
        let (plain, rig) = (self.plain_drain().await?, Rig::new(&self.servers).await?);
        let (operator, (dispatcher, listeners)) = (rig.operator().await, rig.portal_dispatcher(&[]).await);
        let spec = json!({"matches": [{"types": ["order.*"]}], "allowHttp": true, "format": "Data"});
        rig.resource("WebhookPortal", PORTAL).set(spec).await;

        let timed = Counter::answering_after(Duration::ZERO)?;
        listeners.customer(PORTAL, "timed", json!({})).await.add_endpoint(&timed.url, json!({})).await;
        let statement = format!(
            r#"SELECT outbox.publish('{}', 'order.sent', $1, extensions => '{{"customer": "timed"}}')"#,
            rig.namespace
        );
        let [_, alone] = rig.latencies_at(&timed, &statement, 50, 500, Duration::from_millis(20)).await?;
        let (rate, meanwhile) = tokio::join!(
            register(&rig, &listeners),
            rig.latencies_at(&timed, &statement, 0, 2500, Duration::from_millis(20))
        );
        self.table.row("Register 100,000 endpoints of 50,000 customers", rate, "/s", None, Goal::AtLeast(500.0));
        self.table.row(
            "  meanwhile, commit to receipt, p99",
            meanwhile?[1],
            " ms",
            Some(("before", alone)),
            Goal::None,
        );

        let share = self.idle_share(&rig, [&operator, &dispatcher]).await?;
        self.table.row("  idle: of a core, with the database", share, "%", None, Goal::AtMost(2.0));
        self.table.row("  the dispatcher's peak memory", peak_mib(&dispatcher), " MiB", None, Goal::AtMost(256.0));

        // The drain has its baseline's format. Until now the counter needed bare data, to find each event's number.
        rig.resource("WebhookPortal", PORTAL).edit(json!({"format": "CloudEvents"})).await;
        publish(&rig, TYPES[0], 2 * EVENTS, BUSY).await;
        let rate = rig.delivery_rate(2 * EVENTS).await;
        self.table.row(
            "  drain 200,000 events to 100 of them",
            rate,
            "/s",
            Some((PLAIN, plain.rate)),
            Goal::RatioAtLeast(0.7),
        );

        rig.settle()?;
        for type_ in TYPES {
            publish(&rig, type_, CUSTOMERS, CUSTOMERS).await;
        }
        let rate = rig.delivery_rate(ENDPOINTS).await;
        self.table.row("  one event to each of them", rate, "/s", Some((PLAIN, plain.rate)), Goal::None);
        self.table.row("  the dispatcher's peak memory then", peak_mib(&dispatcher), " MiB", None, Goal::AtMost(512.0));
        Ok(())
    }
}
