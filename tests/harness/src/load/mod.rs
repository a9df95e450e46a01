//! A steady stream of numbered events to several subscriptions, for runs in which things break or are upgraded.

mod publisher;
mod report;
mod witness;

use std::time::Instant;

use serde_json::json;

use self::witness::{Order, Secrets, Witness};
pub use self::{publisher::Publisher, report::Report};
use crate::{Install, eventually};

const SECRET: &str = "signing";

/// The subscriptions and their receivers.
pub struct Load {
    witnesses: Vec<Witness>,
    secrets: Secrets,
}

impl Load {
    /// The last release has no batches, so a run that includes it must do without.
    pub async fn subscribe(install: &Install, with_batches: bool) -> Self {
        let mut load = Self { witnesses: Vec::new(), secrets: Secrets::default() };
        load.rotate_secret(install).await;
        let kinds = [
            ("unordered", Order::None, false),
            ("unordered-too", Order::None, false),
            ("by-subject", Order::BySubject, false),
            ("in-line", Order::Total, false),
            ("batched", Order::None, true),
            ("batched-by-subject", Order::BySubject, true),
            ("batched-in-line", Order::Total, true),
        ];
        for (name, order, is_batched) in kinds.into_iter().filter(|(.., is_batched)| with_batches || !is_batched) {
            let witness = Witness::start(name, order, is_batched, load.secrets.clone()).await;
            install.subscribe(name, witness.spec(SECRET)).await;
            load.witnesses.push(witness);
        }
        load
    }

    /// Returns when every receiver gets requests that are signed with the new one.
    pub async fn rotate_secret(&self, install: &Install) {
        let secret = format!("whsec_{}", Install::random_key());
        self.secrets.lock().unwrap().push(secret.clone());
        install.secret(SECRET, json!({"secret": secret})).await;
        for witness in &self.witnesses {
            eventually(async || witness.has_seen(&secret).then_some(()).ok_or("a signature by the new secret")).await;
        }
    }

    /// Waits until every subscription has had an event that is not yet committed now.
    pub async fn flows(&self, publisher: &Publisher) {
        let committed = publisher.committed();
        for witness in &self.witnesses {
            let has_caught_up = async || {
                (witness.highest() > committed).then_some(()).ok_or(format!("{} to pass {committed}", witness.name))
            };
            eventually(has_caught_up).await;
        }
    }

    /// How many deliveries would be sent twice if every dispatcher died now: those not on record yet, and those under way.
    pub async fn in_flight(&self, install: &Install) -> usize {
        let mut in_flight = 0;
        for witness in &self.witnesses {
            let (recorded, held) = (recorded(install, witness.name).await, held_events(install).await);
            in_flight += witness.accepted_of(&held).saturating_sub(recorded) + witness.most_in_flight();
        }
        in_flight
    }

    /// Waits until all is delivered, and compares what arrived with the events that the database holds. `blows` are the
    /// faults and their times.
    pub async fn judge(&self, install: &Install, blows: &[(Instant, String)], report: &mut Report) {
        let held = held_events(install).await;
        report.rolled_back = report.published - held.len() as i64;
        for witness in &self.witnesses {
            let subscription = install.webhook(witness.name);
            subscription.drained().await;
            let status =
                subscription.delivery(json!({"pending": 0, "delivered": recorded(install, witness.name).await})).await;
            report.wrong_statuses +=
                usize::from(status["delivered"] != witness.accepted_of(&held) || status["failed"] != 0);
            witness.testify(&held, blows, report);
        }
    }
}

/// The numbers of the publisher's events that the database has.
async fn held_events(install: &Install) -> Vec<i64> {
    let numbers =
        || sqlx::query_scalar("SELECT id::bigint FROM outbox.events WHERE type IN ('rare', 'usual') ORDER BY 1");
    eventually(async || numbers().fetch_all(&install.database).await).await
}

/// How many deliveries a subscription has on record.
async fn recorded(install: &Install, name: &str) -> usize {
    let count =
        || sqlx::query_scalar("SELECT delivered FROM outbox.progress JOIN outbox.routes USING (id) WHERE name = $1");
    let count: i64 = eventually(async || count().bind(name).fetch_one(&install.database).await).await;
    count.unsigned_abs() as usize
}
