//! The requests of each page of the console, with a large history.

use std::time::Instant;

use harness::Caller;
use serde_json::json;

use super::Bench;
use crate::{
    rig::{Rig, median},
    table::Goal,
};

const ACTIVITY: &str = "/activity?subscriptions=WebhookSubscription/hook0";
const QUICK: Goal = Goal::Near { ratio: 2.0, distance: 10.0 };
/// These read the whole history.
const SCAN: Goal = Goal::AtMost(1000.0);
const PAGES: [(&str, &[&str], Goal); 11] = [
    ("Console with 1,000,000 deliveries: the overview", &["/subscriptions", ACTIVITY], QUICK),
    ("  a subscription", &["/webhooksubscriptions/hook0", ACTIVITY], QUICK),
    ("  deliveries", &["/deliveries"], QUICK),
    ("  the failed ones", &["/deliveries?status=failed"], QUICK),
    ("  searched by event id", &["/deliveries?event_id=e777"], QUICK),
    ("  searched by subject", &["/deliveries?subject=orders/777"], SCAN),
    ("  sorted by subject", &["/deliveries?sort=subject"], SCAN),
    ("  a delivery", &["/deliveries/777"], QUICK),
    ("  events", &["/events"], QUICK),
    ("  an event", &["/events/e777"], QUICK),
    ("  event types", &["/event-types"], QUICK),
];

/// Written directly, since sending a million events is another scenario's work. Every twentieth delivery has failed, and
/// is a row. The rest are in bundles of 256, as `outbox.record_successes()` writes them for a busy lane.
async fn fill(rig: &Rig, first: u32, last: u32) -> anyhow::Result<()> {
    rig.sql(&format!(
        "WITH stored AS (
             INSERT INTO outbox.events (namespace, id, source, type, subject, data)
             SELECT '{}', 'e' || n, '/shop', 'order.' || n % 9, 'orders/' || n, '{{}}' FROM generate_series({first}, {last}) n RETURNING *
         ), routed AS (
             INSERT INTO outbox.journal (event, namespace) SELECT number, namespace FROM stored
         ), failures AS (
             INSERT INTO outbox.history (subscription, id, event, created_at, started_at, occurred_at, duration_ms, attempts, failed, lane, type, source, subject)
             SELECT r.id, number, number, now(), now(), created_at, 1, 1, true, '', type, source, subject FROM outbox.routes r, stored
             WHERE number % 20 = 0
         ), bundles AS (
             SELECT min(number) AS low, max(number) AS high, ARRAY[count(*)::integer] AS size,
                 array_agg(number ORDER BY number) AS numbers, array_agg(created_at ORDER BY number) AS occurred_ats,
                 array_agg(type ORDER BY number) AS types, array_agg(source ORDER BY number) AS sources,
                 array_agg(subject ORDER BY number) AS subjects, array_agg(hashint8(number) ORDER BY number) AS prefixes
             FROM (SELECT *, (row_number() OVER (ORDER BY number) - 1) / 256 AS bundle FROM stored WHERE number % 20 <> 0) successes
             GROUP BY bundle
         )
         INSERT INTO outbox.history_bundles (
             subscription, first_id, last_id, finished_at, count, event_range, ids, events, created_ats, started_ats, occurred_ats,
             durations_ms, attempt_counts, status_codes, types, sources, subjects, replies, redelivery_salts, webhook_id_prefixes, batch_salts
         )
         SELECT r.id, low, high, now(), size[1], int8range(low, high, '[]'), numbers, numbers, array_fill(now(), size),
             array_fill(now(), size), occurred_ats, array_fill(1, size), array_fill(1, size), array_fill(200::smallint, size), types,
             sources, subjects, array_fill(NULL::text, size), array_fill(NULL::uuid, size), prefixes, '{{}}'
         FROM outbox.routes r, bundles ORDER BY high;
         UPDATE outbox.progress SET retained = {last} - {last} / 20, failed = {last} / 20",
        rig.namespace
    ))
    .await;
    rig.settle()
}

async fn milliseconds(caller: &Caller, paths: &[&str]) -> anyhow::Result<f64> {
    let mut times = Vec::new();
    for _ in 0..5 {
        let started = Instant::now();
        for path in paths {
            caller.get(path).send().await?.error_for_status()?.bytes().await?;
        }
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    Ok(median(times))
}

impl Bench {
    pub(super) async fn console(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        rig.add_subscriptions(1, json!({})).await;
        let (_dispatcher, api) = rig.api_dispatcher(&[]).await;
        let (caller, mut small) = (api.as_admin(&rig), Vec::new());
        fill(&rig, 1, 1000).await?;
        for (_, paths, _) in PAGES {
            small.push(milliseconds(&caller, paths).await?);
        }
        fill(&rig, 1001, 1_000_000).await?;
        for ((what, paths, goal), small) in PAGES.into_iter().zip(small) {
            self.table.row(what, milliseconds(&caller, paths).await?, " ms", Some(("with 1,000", small)), goal);
        }
        Ok(())
    }
}
