//! Maintains the operator's metrics, and its readiness after startup.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

use super::Config;
use crate::{resources::SourceName, store::leases::LEASE};

pub struct Metrics {
    reconciles: Family<[(&'static str, &'static str); 2], Counter>,
    durations: Histogram,
    leader: Gauge,
    dispatchers: Gauge,
    endpoints_to_reseal: Gauge,
    source_states: Family<[(&'static str, String); 3], Gauge>,
}

/// Keeps the leader gauge at 1 for one term as the leader, and resets what only a leader reports when dropped.
pub struct Term<'a>(&'a Metrics);

impl Drop for Term<'_> {
    fn drop(&mut self) {
        self.0.leader.set(0);
        self.0.source_states.clear();
        self.0.endpoints_to_reseal.set(0);
    }
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Arc<Self> {
        let durations = Histogram::new([0.005, 0.025, 0.1, 0.5, 2.5, 10.0]);
        let metrics = Self {
            reconciles: Family::default(),
            durations,
            leader: Gauge::default(),
            dispatchers: Gauge::default(),
            endpoints_to_reseal: Gauge::default(),
            source_states: Family::default(),
        };
        registry.register(
            "outboxd_source_state",
            "1 for the state of each WebhookSource",
            metrics.source_states.clone(),
        );
        registry.register("outboxd_reconciles", "Reconciles, by outcome", metrics.reconciles.clone());
        registry.register("outboxd_reconcile_duration_seconds", "How long reconciles took", metrics.durations.clone());
        registry.register("outboxd_operator_leader", "1 on the operator that leads", metrics.leader.clone());
        registry.register(
            "outboxd_dispatchers_alive",
            "Dispatchers that the database has lately heard from",
            metrics.dispatchers.clone(),
        );
        registry.register(
            "outboxd_endpoints_to_reseal",
            "Customers' endpoints that are sealed with another key than the first",
            metrics.endpoints_to_reseal.clone(),
        );
        Arc::new(metrics)
    }

    pub(super) fn begin_term(&self) -> Term<'_> {
        self.leader.set(1);
        Term(self)
    }

    pub(super) fn set_endpoints_to_reseal(&self, count: i64) {
        self.endpoints_to_reseal.set(count);
    }

    pub(super) fn set_source_states(&self, states: Vec<(SourceName, String)>) {
        self.source_states.clear();
        for (SourceName { namespace, name }, state) in states {
            self.source_states.get_or_create(&[("namespace", namespace), ("source", name), ("state", state)]).set(1);
        }
    }

    /// Runs a reconcile, and records its duration and outcome.
    pub(super) async fn count<T, E>(
        &self,
        kind: &'static str,
        reconcile: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let started = Instant::now();
        let result = reconcile.await;
        self.durations.observe(started.elapsed().as_secs_f64());
        self.reconciles
            .get_or_create(&[("kind", kind), ("outcome", if result.is_ok() { "success" } else { "error" })])
            .inc();
        result
    }

    /// Updates the count of live dispatchers, and the readiness, forever. It runs on standby replicas too, so that each
    /// replica is ready only while it can reach the database.
    pub(super) async fn count_dispatchers(&self, config: &Config) {
        loop {
            let heartbeat_ages = async { config.database.connect().await?.heartbeat_ages().await }.await;
            self.dispatchers.set(heartbeat_ages.iter().flatten().filter(|age| **age < LEASE).count() as i64);
            match heartbeat_ages {
                Ok(_) => config.readiness.ready(),
                Err(error) => config.readiness.not_ready(format!("the database cannot be reached: {error}")),
            }
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }
}
