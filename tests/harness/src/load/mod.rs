//! A steady stream of numbered events to several subscriptions, for runs in which things break or are upgraded.

mod publisher;
mod report;
mod witness;

use std::time::Instant;

use serde_json::json;

use self::{
    publisher::CUSTOMERS,
    witness::{Addressee, Order, Secrets, Witness},
};
pub use self::{publisher::Publisher, report::Report};
use crate::{Install, eventually};

const SECRET: &str = "signing";
const PORTAL: &str = "customers";

/// The subscriptions, the customers' endpoints, and the receivers of both.
#[derive(Default)]
pub struct Load {
    witnesses: Vec<Witness>,
    secrets: Secrets,
}

impl Load {
    /// The last release has no batches, so a run that includes it must do without.
    pub async fn subscribe(install: &Install, with_batches: bool) -> Self {
        let mut load = Self::default();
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
            let mut spec = witness.spec();
            (spec["url"], spec["signing"]) =
                (witness.url().into(), json!({"secretRef": {"name": SECRET, "key": "secret"}}));
            install.subscribe(name, spec).await;
            load.witnesses.push(witness);
        }
        load
    }

    /// Adds a portal, and an endpoint for each customer. `committed` says how far the publisher has come.
    pub async fn add_customers(&mut self, install: &Install, committed: impl Fn() -> i64) {
        let (mut dispatcher, listeners) = install.portal_dispatcher(&[]).await;
        let secret = format!("whsec_{}", Install::random_key());
        self.secrets.lock().unwrap().push(secret.clone());
        for customer in 0..CUSTOMERS {
            let mut witness = Witness::start(PORTAL, Order::BySubject, false, self.secrets.clone()).await;
            let mut spec = witness.spec();
            spec["allowHttp"] = true.into();
            install.resource("WebhookPortal", PORTAL).set(spec).await;
            let holder = listeners.customer(PORTAL, &format!("customer{customer}"), json!({})).await;
            holder.add_endpoint(&witness.url(), json!({"secret": secret})).await;
            witness.addressee = Some(Addressee { customer, added_after: committed() });
            self.witnesses.push(witness);
        }
        dispatcher.stop().await;
    }

    /// Returns when every subscription's receiver gets requests that are signed with the new one.
    pub async fn rotate_secret(&self, install: &Install) {
        let secret = format!("whsec_{}", Install::random_key());
        self.secrets.lock().unwrap().push(secret.clone());
        install.secret(SECRET, json!({"secret": secret})).await;
        for witness in self.witnesses.iter().filter(|witness| witness.addressee.is_none()) {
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
            let (recorded, held) = (recorded(install, witness).await, held_events(install).await);
            in_flight += witness.accepted_of(&held).saturating_sub(recorded) + witness.most_in_flight();
        }
        in_flight
    }

    /// Waits until all is delivered, and compares what arrived with the events that the database holds. `blows` are the
    /// faults and their times.
    pub async fn judge(&self, install: &Install, blows: &[(Instant, String)], report: &mut Report) {
        let held = held_events(install).await;
        report.rolled_back = report.published - held.len() as i64;
        for witness in self.witnesses.iter().filter(|witness| witness.addressee.is_none()) {
            let subscription = install.webhook(witness.name);
            subscription.drained().await;
            let status =
                subscription.delivery(json!({"pending": 0, "delivered": recorded(install, witness).await})).await;
            report.wrong_statuses +=
                usize::from(status["delivered"] != witness.accepted_of(&held) || status["failed"] != 0);
        }
        let endpoints: Vec<&Witness> = self.witnesses.iter().filter(|witness| witness.addressee.is_some()).collect();
        if !endpoints.is_empty() {
            install.resource("WebhookPortal", PORTAL).drained().await;
            let mut delivered = 0;
            for witness in &endpoints {
                delivered += recorded(install, witness).await;
            }
            let portal = install.resource("WebhookPortal", PORTAL);
            let status = portal.delivery(json!({"pending": 0, "delivered": delivered})).await;
            let accepted: usize = endpoints.iter().map(|witness| witness.accepted_of(&held)).sum();
            report.wrong_statuses += usize::from(delivered != accepted || status["failed"] != 0);
        }
        self.witnesses.iter().for_each(|witness| witness.testify(&held, blows, report));
    }
}

/// The numbers of the publisher's events that the database has.
async fn held_events(install: &Install) -> Vec<i64> {
    let numbers =
        || sqlx::query_scalar("SELECT id::bigint FROM outbox.events WHERE type IN ('rare', 'usual') ORDER BY 1");
    eventually(async || numbers().fetch_all(&install.database).await).await
}

/// How many deliveries to a witness are on record.
async fn recorded(install: &Install, witness: &Witness) -> usize {
    let (sql, name) = match witness.addressee {
        None => (
            "SELECT delivered FROM outbox.progress JOIN outbox.routes USING (id) WHERE name = $1",
            witness.name.to_owned(),
        ),
        Some(Addressee { customer, .. }) => (
            "SELECT delivered FROM outbox.progress JOIN outbox.endpoints USING (id) WHERE customer = $1::text::bytea",
            format!("customer{customer}"),
        ),
    };
    let count: i64 = eventually(async || sqlx::query_scalar(sql).bind(&name).fetch_one(&install.database).await).await;
    count.unsigned_abs() as usize
}
