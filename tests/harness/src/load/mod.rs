//! A steady stream of numbered events to several subscriptions, for runs in which things break or are upgraded.

mod destination;
mod publisher;
mod report;

use std::time::Instant;

use serde_json::json;

use self::{
    destination::{Addressee, Destination, Order, Secrets},
    publisher::CUSTOMERS,
};
pub use self::{
    publisher::{PER_COMMIT, Publisher},
    report::Report,
};
use crate::{Install, eventually};

const SECRET: &str = "signing";
const PORTAL: &str = "customers";

/// The subscriptions, the customers' endpoints, and the receivers of both.
#[derive(Default)]
pub struct Load {
    destinations: Vec<Destination>,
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
            let destination = Destination::start(name, order, is_batched, load.secrets.clone()).await;
            let mut spec = destination.spec();
            (spec["url"], spec["signing"]) =
                (destination.url().into(), json!({"secretRef": {"name": SECRET, "key": "secret"}}));
            install.subscribe(name, spec).await;
            load.destinations.push(destination);
        }
        load
    }

    /// Adds a portal, and an endpoint for each customer. `committed` gives the last event that may have been committed.
    pub async fn add_customers(&mut self, install: &Install, committed: impl Fn() -> i64) {
        let (mut dispatcher, listeners) = install.portal_dispatcher(&[]).await;
        for customer in 0..CUSTOMERS {
            let secret = format!("whsec_{}", Install::random_key());
            let own_secret = Secrets::new(vec![secret.clone()].into());
            let mut destination = Destination::start(PORTAL, Order::BySubject, false, own_secret).await;
            let mut spec = destination.spec();
            spec["allowHttp"] = true.into();
            install.resource("WebhookPortal", PORTAL).set(spec).await;
            let holder = listeners.customer(PORTAL, &format!("customer{customer}"), json!({})).await;
            holder.add_endpoint(&destination.url(), json!({"secret": secret})).await;
            destination.addressee = Some(Addressee { customer, added_after: committed() });
            self.destinations.push(destination);
        }
        dispatcher.stop().await;
    }

    /// Changes the signing secret, and waits until every subscription's receiver gets requests signed with the new one.
    pub async fn rotate_secret(&self, install: &Install) {
        let secret = format!("whsec_{}", Install::random_key());
        self.secrets.lock().unwrap().push(secret.clone());
        install.secret(SECRET, json!({"secret": secret})).await;
        for destination in self.destinations.iter().filter(|destination| destination.addressee.is_none()) {
            eventually(async || destination.has_seen(&secret).then_some(()).ok_or("a signature by the new secret"))
                .await;
        }
    }

    /// Waits until every destination has accepted an event that was committed after this call began.
    pub async fn flows(&self, publisher: &Publisher) {
        let committed = publisher.committed();
        for destination in &self.destinations {
            let has_caught_up = async || {
                (destination.highest() > committed)
                    .then_some(())
                    .ok_or(format!("{} to pass {committed}", destination.name))
            };
            eventually(has_caught_up).await;
        }
    }

    /// No event has more deliveries than this.
    pub fn destination_count(&self) -> usize {
        self.destinations.len()
    }

    /// How many deliveries would be sent twice if every dispatcher died now: those not on record yet, and those under way.
    pub async fn in_flight(&self, install: &Install) -> usize {
        let mut in_flight = 0;
        for destination in &self.destinations {
            let (recorded, held) = (recorded(install, destination).await, held_events(install).await);
            in_flight += destination.accepted_of(&held).saturating_sub(recorded) + destination.most_in_flight();
        }
        in_flight
    }

    /// Waits until all is delivered, and compares what arrived with the events that the database holds. `disruptions` are
    /// the faults or the steps of an upgrade, with their times.
    pub async fn judge(&self, install: &Install, disruptions: &[(Instant, String)], report: &mut Report) {
        let held = held_events(install).await;
        report.rolled_back = report.published - held.len() as i64;
        for destination in self.destinations.iter().filter(|destination| destination.addressee.is_none()) {
            let subscription = install.webhook(destination.name);
            subscription.drained().await;
            let status =
                subscription.delivery(json!({"pending": 0, "delivered": recorded(install, destination).await})).await;
            report.wrong_statuses +=
                usize::from(status["delivered"] != destination.accepted_of(&held) || status["failed"] != 0);
        }
        let endpoints: Vec<&Destination> =
            self.destinations.iter().filter(|destination| destination.addressee.is_some()).collect();
        if !endpoints.is_empty() {
            install.resource("WebhookPortal", PORTAL).drained().await;
            let mut delivered = 0;
            for destination in &endpoints {
                delivered += recorded(install, destination).await;
            }
            let portal = install.resource("WebhookPortal", PORTAL);
            let status = portal.delivery(json!({"pending": 0, "delivered": delivered})).await;
            let accepted: usize = endpoints.iter().map(|destination| destination.accepted_of(&held)).sum();
            report.wrong_statuses += usize::from(delivered != accepted || status["failed"] != 0);
        }
        self.destinations.iter().for_each(|destination| destination.add_to_report(&held, disruptions, report));
    }
}

/// The numbers of the publisher's events that the database has.
async fn held_events(install: &Install) -> Vec<i64> {
    let numbers =
        || sqlx::query_scalar("SELECT id::bigint FROM outbox.events WHERE type IN ('rare', 'usual') ORDER BY 1");
    eventually(async || numbers().fetch_all(&install.database).await).await
}

/// How many deliveries to a destination are on record.
async fn recorded(install: &Install, destination: &Destination) -> usize {
    let (sql, name) = match destination.addressee {
        None => (
            "SELECT delivered FROM outbox.progress JOIN outbox.routes USING (id) WHERE name = $1",
            destination.name.to_owned(),
        ),
        Some(Addressee { customer, .. }) => (
            "SELECT delivered FROM outbox.progress JOIN outbox.endpoints USING (id) WHERE customer = $1::text::bytea",
            format!("customer{customer}"),
        ),
    };
    let count: i64 = eventually(async || sqlx::query_scalar(sql).bind(&name).fetch_one(&install.database).await).await;
    count.unsigned_abs() as usize
}
