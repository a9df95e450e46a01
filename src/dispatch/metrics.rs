//! Exports the dispatcher's metrics. A subscription's series exist only on the replica that holds its lease, and
//! disappear from there when the lease ends. The exception is a portal's counts of requests, which every replica has
//! for the endpoints that it has sent to.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use tokio::sync::watch;

use super::{
    counters::{DeliveryCounters, Outcomes},
    leases::LeaseTable,
};
use crate::{
    resources::{Identity, Kind},
    runtime::retrier::Retrier,
    store::{Database, routing::Unrouted},
};

pub struct Metrics {
    leases: Arc<LeaseTable>,
    /// The number and age of the unrouted events. Only the replica that routes reads them.
    inbox: watch::Sender<Option<Unrouted>>,
}

impl Metrics {
    pub fn register(registry: &mut Registry, leases: Arc<LeaseTable>) -> Arc<Self> {
        let metrics = Arc::new(Self { leases, inbox: watch::Sender::new(None) });
        registry.register_collector(Box::new(metrics.clone()));
        metrics
    }

    /// Measures the unrouted events every five seconds, forever.
    pub async fn watch_inbox(&self, database: &Database) {
        let mut retrier = Retrier::new("count unrouted events");
        loop {
            let unrouted = async { database.connect().await?.unrouted(None).await }.await;
            self.inbox.send_replace(unrouted.map_err(|error| retrier.warn(error)).ok());
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }

    /// Stops exporting the metrics of unrouted events, when this replica no longer routes.
    pub fn forget_inbox(&self) {
        self.inbox.send_replace(None);
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

/// The names and values of the labels that a sample has in addition to those that identify its subscription.
type ExtraLabels = Vec<(&'static str, String)>;

/// Encodes one metric, with the samples that `samples` gives for each subscription.
fn family<T, M: EncodeMetric, S: IntoIterator<Item = (ExtraLabels, M)>>(
    encoder: &mut DescriptorEncoder,
    rows: &[(Identity, Arc<T>)],
    (name, help, type_): (&str, &str, MetricType),
    samples: impl Fn(&T) -> S,
) -> fmt::Result {
    let mut encoder = encoder.encode_descriptor(name, help, None, type_)?;
    for (identity, values) in rows {
        for (extra, sample) in samples(values) {
            let mut labels = vec![
                ("namespace", &*identity.namespace),
                ("kind", identity.kind.as_str()),
                ("subscription", &*identity.name),
            ];
            labels.extend(extra.iter().map(|(name, value)| (*name, value.as_str())));
            sample.encode(encoder.encode_family(&labels)?)?;
        }
    }
    Ok(())
}

/// One sample for each of a counter's outcomes, and for each type that has a label.
fn by_outcome<const N: usize>(
    counters: &DeliveryCounters,
    counts: impl Fn(Outcomes) -> [(&'static str, u64); N],
) -> Vec<(ExtraLabels, ConstCounter)> {
    let samples = counters.outcomes().into_iter().flat_map(|(type_, outcomes)| {
        let type_ = type_.map(|type_| ("type", type_));
        counts(outcomes).map(|(outcome, count)| {
            ([("outcome", outcome.to_owned())].into_iter().chain(type_.clone()).collect(), ConstCounter::new(count))
        })
    });
    samples.collect()
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        use MetricType::{Counter, Gauge, Histogram};
        let (mut live, mut deleted, mut counted) =
            (Vec::new(), Vec::new(), self.leases.portal_counters(Instant::now()));
        for leased in self.leases.resources() {
            let (identity, Some(stats)) = (leased.lease.identity.clone(), leased.stats.borrow().clone()) else {
                continue;
            };
            if !stats.is_deleted && identity.kind != Kind::WebhookPortal {
                counted.push((identity.clone(), leased.counters.clone()));
            }
            if stats.is_deleted { deleted.push((identity, stats)) } else { live.push((identity, stats)) }
        }
        let (out, now) = (&mut encoder, Timestamp::now());
        let count = |count: i64| [(Vec::new(), ConstCounter::new(count.unsigned_abs()))];
        let gauge = |value: i64| [(Vec::new(), ConstGauge::new(value))];

        family(out, &counted, ("outboxd_attempts", "Requests made, by outcome.", Counter), |it| {
            by_outcome(it, |it| [("success", it.succeeded), ("failure", it.unsuccessful), ("throttled", it.throttled)])
        })?;
        family(out, &counted, ("outboxd_deliveries", "Deliveries that ended, by outcome.", Counter), |it| {
            by_outcome(it, |it| [("delivered", it.succeeded), ("failed", it.gave_up)])
        })?;
        family(out, &live, ("outboxd_dampened", "Events that dampen dropped.", Counter), |it| count(it.dampened))?;
        family(out, &live, ("outboxd_filter_errors", "Events that a filter could not judge.", Counter), |it| {
            count(it.filter_errors)
        })?;
        family(out, &live, ("outboxd_expired", "Undelivered events that were removed.", Counter), |it| {
            count(it.expired)
        })?;
        family(out, &live, ("outboxd_queue_depth", "Pending deliveries.", Gauge), |it| gauge(it.pending))?;
        family(out, &live, ("outboxd_failed_deliveries", "Failed deliveries that can be requeued.", Gauge), |it| {
            gauge(it.failed)
        })?;
        family(
            out,
            &live,
            ("outboxd_oldest_pending_age_seconds", "How long the oldest pending delivery has waited.", Gauge),
            |it| gauge(it.oldest.map_or(0, |oldest| now.duration_since(oldest).as_secs().max(0))),
        )?;
        family(
            out,
            &live,
            ("outboxd_subscription_state", "1 for the state that a subscription is in.", Gauge),
            |it| {
                let state = crate::health::diagnose(it, now).state;
                [(vec![("state", format!("{state:?}"))], ConstGauge::new(1_i64))]
            },
        )?;
        family(
            out,
            &live,
            ("outboxd_subscription_degraded", "1 for each reason for which a subscription is degraded.", Gauge),
            |it| {
                let reasons = crate::health::diagnose(it, now).degradations.into_iter().map(|it| it.reason);
                reasons.map(|reason| (vec![("reason", format!("{reason:?}"))], ConstGauge::new(1_i64)))
            },
        )?;
        family(out, &live, ("outboxd_portal_customers", "A portal's customers.", Gauge), |it| {
            it.totals.0.into_iter().flat_map(move |totals| gauge(totals.customers))
        })?;
        family(
            out,
            &live,
            ("outboxd_portal_endpoints", "A portal's endpoints, by whether they are failing.", Gauge),
            |it| {
                let counts =
                    it.totals.0.into_iter().flat_map(|it| [(true, it.failing), (false, it.endpoints - it.failing)]);
                counts.map(|(is_failing, count)| (vec![("failing", is_failing.to_string())], ConstGauge::new(count)))
            },
        )?;
        let histograms = [
            ("outboxd_request_duration_seconds", "How long attempts took.", Histogram),
            ("outboxd_delivery_lag_seconds", "From an event's publication to its delivery.", Histogram),
        ];
        for (index, descriptor) in histograms.into_iter().enumerate() {
            family(out, &counted, descriptor, |it| it.histograms.get().map(|both| (Vec::new(), both[index].clone())))?;
        }
        family(out, &deleted, ("outboxd_held_deliveries", "Undelivered events of a deleted resource.", Gauge), |it| {
            gauge(it.pending + it.failed).into_iter().filter(|_| it.pending + it.failed > 0).collect::<Vec<_>>()
        })?;

        if let Some(inbox) = &*self.inbox.borrow() {
            let events = out.encode_descriptor(
                "outboxd_unrouted_events",
                "Committed events that are not routed yet.",
                None,
                Gauge,
            )?;
            ConstGauge::new(inbox.events).encode(events)?;
            let age = out.encode_descriptor(
                "outboxd_oldest_unrouted_age_seconds",
                "The age of the oldest of them.",
                None,
                Gauge,
            )?;
            ConstGauge::new(inbox.oldest_age_seconds).encode(age)?;
        }
        Ok(())
    }
}
