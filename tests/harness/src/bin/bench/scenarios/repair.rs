//! Finding one delivery, and erasing one subject, among a million.

use std::time::Instant;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::Bench;
use crate::{
    rig::{Rig, median},
    table::Goal,
};

const EVENTS: usize = 1_000_000;

/// The time in milliseconds, and the answer.
async fn timed(request: RequestBuilder) -> anyhow::Result<(f64, Value)> {
    let started = Instant::now();
    let answer = request.send().await?.error_for_status()?.json().await?;
    Ok((started.elapsed().as_secs_f64() * 1000.0, answer))
}

impl Bench {
    /// The events are really routed and delivered, so that their rows are as a dispatcher writes them.
    pub(super) async fn repair(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        rig.add_subscriptions(1, json!({"format": "Data", "maxInFlight": 128})).await;
        rig.sql(&format!(
            "WITH stored AS (
                 INSERT INTO outbox.events (namespace, id, source, type, subject, data)
                 SELECT '{}', 'e' || n, '/shop', 'order.created', 'users/' || n % 100000, '{{}}' FROM generate_series(1, {EVENTS}) n
                 RETURNING number, namespace
             ) INSERT INTO outbox.inbox SELECT * FROM stored",
            rig.namespace
        ))
        .await;
        let (_dispatcher, api) = rig.api_dispatcher(&[]).await;
        rig.until_zero(&format!("SELECT {EVENTS} - delivered FROM outbox.progress")).await;
        rig.settle()?;

        let (caller, mut look_ups, mut erasures) = (api.as_admin(&rig), Vec::new(), Vec::new());
        for round in 1..=5 {
            let (_, delivery) = timed(caller.get(&format!("/deliveries/{}", EVENTS - 10 * round))).await?;
            let webhook_id = delivery["webhook_id"].as_str().unwrap_or_default();
            let (look_up, found) = timed(caller.get(&format!("/deliveries?webhook_id={webhook_id}"))).await?;
            let (erasure, erased) =
                timed(caller.request(Method::DELETE, &format!("/events?subject=users/{round}"))).await?;
            anyhow::ensure!(found["total"] == 1 && erased["erased"] == 10, "found {found}, and erased {erased}");
            look_ups.push(look_up);
            erasures.push(erasure);
        }
        self.table.row(
            "Look-up by webhook-id, with 1,000,000 deliveries",
            median(look_ups),
            " ms",
            None,
            Goal::AtMost(1000.0),
        );
        self.table.row(
            "Erasing one subject's 10 events of 1,000,000",
            median(erasures),
            " ms",
            None,
            Goal::AtMost(1000.0),
        );
        Ok(())
    }
}
