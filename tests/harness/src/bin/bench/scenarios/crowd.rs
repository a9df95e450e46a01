//! Thousands of subscriptions, most of them idle.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt};
use kube::runtime::{WatchStreamExt, watcher};
use serde_json::json;

use super::{
    Bench,
    drain::{EVENTS, PLAIN},
};
use crate::{
    rig::{Rig, peak_mib, resident_mib},
    table::Goal,
};

const SUBSCRIPTIONS: usize = 10_000;
const BUSY: usize = 100;
const QUIET: Duration = Duration::from_secs(60);

/// Applies subscriptions with kubectl. Returns the seconds that this took, and those until all were Ready.
async fn apply(rig: &Rig, numbers: Range<usize>) -> anyhow::Result<[f64; 2]> {
    let manifests = numbers.clone().map(|number| {
        let spec = json!({"url": rig.counter.url, "matches": [{"types": [format!("type.{number}")]}]});
        let metadata = json!({"name": format!("hook{number}"), "namespace": rig.namespace});
        json!({"apiVersion": "outboxd.dev/v1", "kind": "WebhookSubscription", "metadata": metadata, "spec": spec})
            .to_string()
    });
    let (file, cluster) = (rig.scratch.write("crowd.json", manifests.collect::<String>()), rig.cluster.clone());
    let started = Instant::now();
    let applying = tokio::task::spawn_blocking(move || {
        cluster.kubectl(&["apply", "-f", &file.to_string_lossy()]).map(|_| started.elapsed())
    });
    until_all_have(rig, numbers.end, "signingSecretName").await?;
    let ready = started.elapsed();
    until_all_have(rig, numbers.end, "delivery").await?;
    Ok([applying.await??, ready].map(|time| time.as_secs_f64()))
}

/// Waits until that many subscriptions are Ready, and have a field in their status.
async fn until_all_have(rig: &Rig, count: usize, field: &str) -> anyhow::Result<()> {
    let api = rig.api("outboxd.dev/v1", "WebhookSubscription", &rig.namespace);
    let mut changes = watcher(api, watcher::Config::default()).default_backoff().applied_objects().boxed();
    let mut done = std::collections::HashSet::new();
    while done.len() < count {
        let Ok(Some(object)) = tokio::time::timeout(Duration::from_secs(120), changes.try_next()).await? else {
            continue;
        };
        let status = &object.data["status"];
        let mut conditions = status["conditions"].as_array().into_iter().flatten();
        if !status[field].is_null() && conditions.any(|it| it["type"] == "Ready" && it["status"] == "True") {
            done.insert(object.metadata.name);
        }
    }
    Ok(())
}

/// How many requests to change something the API server has had, apart from the renewals of Leases.
fn writes(rig: &Rig) -> anyhow::Result<f64> {
    let metrics = rig.cluster.kubectl(&["get", "--raw=/metrics"])?;
    let is_write = |line: &&str| {
        line.starts_with("apiserver_request_total{")
            && !line.contains(r#"resource="leases""#)
            && ["POST", "PUT", "PATCH", "APPLY", "DELETE"]
                .iter()
                .any(|verb| line.contains(&format!(r#"verb="{verb}""#)))
    };
    Ok(metrics.lines().filter(is_write).filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum())
}

impl Bench {
    pub(super) async fn idle(&mut self) -> anyhow::Result<()> {
        const LENGTH: Duration = Duration::from_secs(30);
        let rig = &Rig::new(&self.servers).await?;
        let processes = [rig.operator().await, rig.dispatcher(&[]).await];
        apply(rig, 0..1000).await?;
        rig.settle()?;
        let used = || {
            processes.iter().map(|it| it.processor_time()).sum::<Duration>() + self.servers.postgres.processor_time()
        };
        // The Events that tell of the last subscriptions are written in the background.
        tokio::time::sleep(Duration::from_secs(10)).await;
        let (writes_before, used_before) = (writes(rig)?, used());
        anyhow::ensure!(writes_before > 0.0, "the API server's metrics show no writes, so they cannot be counted");
        tokio::time::sleep(LENGTH).await;
        let share = 100.0 * used().saturating_sub(used_before).div_duration_f64(LENGTH);
        self.table.row(
            "Idle with 1,000 subscriptions: of a core, with the database",
            share,
            "%",
            None,
            Goal::AtMost(2.0),
        );
        self.table.row(
            "  writes to Kubernetes, but for the leader's Lease",
            writes(rig)? - writes_before,
            "",
            None,
            Goal::AtMost(0.0),
        );
        Ok(())
    }

    pub(super) async fn crowd(&mut self) -> anyhow::Result<()> {
        let (plain, rig) = (self.plain_drain().await?, Rig::new(&self.servers).await?);
        let (operator, mut dispatcher) = (rig.operator().await, rig.dispatcher(&[]).await);
        let [applied, ready] = apply(&rig, 0..SUBSCRIPTIONS).await?;
        let applying = Some(("kubectl apply", applied));
        self.table.row("10,000 subscriptions: until all are Ready", ready, " s", applying, Goal::RatioAtMost(1.25));

        let idle_mib = resident_mib(&dispatcher);

        let publish = async |count: usize, types: usize| {
            let each = format!("outbox.publish('{}', 'type.' || n % {types}, '{}')", rig.namespace, rig.payload);
            rig.sql(&format!("SELECT count({each}) FROM generate_series(1, {count}) n")).await;
        };
        // A first event for each makes them Healthy, so that the drain does not pay for writing that change of state.
        publish(BUSY, BUSY).await;
        rig.counter.take(BUSY).await;
        for number in 0..BUSY {
            rig.webhook(&format!("hook{number}")).shows(json!({"delivery": {"state": "Healthy"}, "hint": null})).await;
        }
        rig.settle()?;
        publish(2 * EVENTS, BUSY).await;
        let rate = rig.delivery_rate(2 * EVENTS).await;
        self.table.row(
            "  drain 200,000 events to 100 of them",
            rate,
            "/s",
            Some((PLAIN, plain.rate)),
            Goal::RatioAtLeast(0.7),
        );
        self.table.row("  the dispatcher's peak memory", peak_mib(&dispatcher), " MiB", None, Goal::AtMost(256.0));
        self.table.row("  the operator's peak memory", peak_mib(&operator), " MiB", None, Goal::AtMost(256.0));
        publish(SUBSCRIPTIONS, SUBSCRIPTIONS).await;
        rig.delivery_rate(SUBSCRIPTIONS).await;
        self.table.row(
            "  the dispatcher's, once all have sent",
            peak_mib(&dispatcher),
            " MiB",
            None,
            Goal::AtMost(256.0),
        );
        tokio::time::sleep(QUIET).await;
        let (what, before) = ("  what it holds a quiet minute later", Some(("before any event", idle_mib)));
        self.table.row(what, resident_mib(&dispatcher), " MiB", before, Goal::RatioAtMost(1.1));
        dispatcher.stop().await;
        drop(operator);
        rig.settle()?;
        self.publish_by_sql(&rig, "  publish(), 16 clients").await.map(drop)
    }
}
