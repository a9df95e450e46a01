//! Reads portals, and does what concerns all the endpoints of one.

use jiff::Timestamp;
use serde::Deserialize;

use super::{Connection, Result, leases::Lease};
use crate::{
    postgres::{from_row, query},
    resources::Identity,
};

/// How many endpoints are woken in one transaction, which holds the routing lock.
const WAKE_BATCH: usize = 1000;

#[derive(Clone)]
pub struct PortalRow {
    pub identity: Identity,
    /// None until it has had a valid spec.
    pub sealed: Option<Vec<u8>>,
}

from_row!(|row| PortalRow { identity: Identity::from_row(row)?, sealed });

/// The sums over a portal's endpoints.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub customers: i64,
    pub endpoints: i64,
    /// The endpoints whose last attempt failed, and the stopped ones.
    pub failing: i64,
    /// The endpoints that outboxd has suspended, or cannot send to.
    pub stopped: i64,
    pub delivered: i64,
    pub pending: i64,
    pub failed: i64,
    pub expired: i64,
    /// Since when a delivery has waited for an endpoint that is neither failing nor paused.
    pub oldest: Option<Timestamp>,
    pub last_delivery_at: Option<Timestamp>,
}

/// Selects some of a portal's endpoints.
#[derive(Clone, Copy)]
pub(super) enum Having {
    Suspension,
    Pending,
    Failed,
    /// Pending or failed deliveries.
    Backlog,
    Deliveries,
}

impl Connection {
    /// Finds a portal that is not deleted by the id in the address of its page. `Portal::page_path` computes the same.
    pub async fn portal_of_page(&mut self, page_id: &[u8]) -> Result<Option<PortalRow>> {
        let statement = query(
            "SELECT r.kind, r.namespace, r.name, sealed FROM outbox.routes r JOIN outbox.subscriptions USING (id)
             WHERE r.kind = 'WebhookPortal' AND r.kind <> 'CustomerEndpoint' AND deleted_at IS NULL
                 AND substring(sha256(convert_to(r.namespace || '/' || r.name, 'UTF8')) FOR 12) = $1",
        );
        Ok(self.all(statement.bind(page_id)).await?.pop())
    }

    /// Returns None if it is deleted.
    pub async fn portal(&mut self, id: i64) -> Result<Option<PortalRow>> {
        let statement = query(
            "SELECT kind, namespace, name, sealed FROM outbox.subscriptions WHERE id = $1 AND deleted_at IS NULL",
        );
        Ok(self.all(statement.bind(id)).await?.pop())
    }

    /// Returns nothing for a subscription that is not a portal.
    pub(super) async fn endpoints_having(&mut self, portal: i64, having: Having) -> Result<Vec<i64>> {
        const PENDING: &str = "finished < (SELECT queued FROM outbox.routes WHERE id = p.id)";
        let test = match having {
            Having::Suspension => "suspension IS NOT NULL".to_owned(),
            Having::Pending => PENDING.to_owned(),
            Having::Failed => "failed > 0".to_owned(),
            Having::Backlog => format!("failed > 0 OR {PENDING}"),
            Having::Deliveries => format!("retained > 0 OR failed > 0 OR {PENDING}"),
        };
        self.column(query(format!("SELECT id FROM outbox.progress p WHERE portal = $1 AND ({test})")).bind(portal))
            .await
    }

    /// Returns the subscription's own id, and those of some of its endpoints if it is a portal.
    pub(super) async fn with_endpoints(&mut self, subscription: i64, having: Having) -> Result<Vec<i64>> {
        Ok([vec![subscription], self.endpoints_having(subscription, having).await?].concat())
    }

    /// Returns those endpoints of the portals that may have deliveries, and the ids of the deliveries that are being sent to
    /// them. `customer` narrows them to that customer's.
    pub async fn endpoints_to_search(
        &mut self,
        portals: &[i64],
        customer: Option<&str>,
    ) -> Result<(Vec<i64>, Vec<i64>)> {
        let ids: Vec<i64> = self
            .column(match customer {
                Some(customer) => query("SELECT id FROM outbox.endpoints WHERE portal = ANY ($1) AND customer = $2")
                    .bind(portals)
                    .bind(customer.as_bytes()),
                None => query(
                    "SELECT id FROM outbox.progress WHERE portal = ANY ($1) AND retained + failed > 0
                 UNION SELECT id FROM outbox.active_endpoints WHERE portal = ANY ($1)",
                )
                .bind(portals),
            })
            .await?;
        Ok((ids, self.in_flight_to_endpoints(portals).await?))
    }

    /// Returns the endpoints of the portals that have a delivery of an event.
    pub async fn endpoints_with_event(&mut self, portals: &[i64], event: i64) -> Result<Vec<i64>> {
        let statement = query(
            "SELECT id FROM outbox.endpoints WHERE portal + 0 = ANY ($1) AND id = ANY (ARRAY(
             SELECT subscription FROM outbox.pending_of($2) UNION ALL SELECT subscription FROM outbox.finished_of($2)
         ))",
        );
        self.column(statement.bind(portals).bind(event)).await
    }

    pub async fn in_flight_to_endpoints(&mut self, portals: &[i64]) -> Result<Vec<i64>> {
        let in_flight = query(
            "SELECT unnest(deliveries) FROM outbox.active_endpoints a JOIN outbox.progress p USING (id)
             JOIN outbox.in_flight f ON (f.subscription, f.fence) = (p.id, p.fence) WHERE a.portal = ANY ($1) AND a.owner IS NOT NULL",
        );
        self.column(in_flight.bind(portals)).await
    }

    /// Makes a portal's waiting endpoints due, after an edit that may have mended what they wait for.
    pub(super) async fn wake_portal(&mut self, portal: i64) -> Result<()> {
        let waiting = query(
            "SELECT id FROM outbox.active_endpoints WHERE portal = $1 AND owner IS NULL AND due_at > now() AND isfinite(due_at)
             UNION ALL SELECT id FROM outbox.active_endpoints WHERE portal = $1 AND owner IS NOT NULL",
        );
        for ids in self.column::<i64>(waiting.bind(portal)).await?.chunks(WAKE_BATCH) {
            let mut locked = self.lock_routing().await?;
            locked.wake_endpoints(ids).await?;
            locked.commit().await?;
        }
        Ok(())
    }

    /// Returns those of the portals whose totals may have changed since the last call, or are changing now.
    pub async fn take_stale_totals(&mut self, portals: &[i64]) -> Result<Vec<i64>> {
        let statement = query(
            "WITH taken AS (DELETE FROM outbox.stale_totals WHERE portal = ANY ($1) RETURNING portal)
             SELECT portal FROM taken UNION SELECT portal FROM outbox.active_endpoints WHERE portal = ANY ($1) AND owner IS NOT NULL",
        );
        self.column(statement.bind(portals)).await
    }

    /// Sums up the endpoints of a leased portal, and stores the result. Returns whether it differs from the one before.
    pub async fn update_totals(&mut self, lease: &Lease) -> Result<bool> {
        let totals: serde_json::Value =
            self.value(query("SELECT outbox.sum_endpoints($1)").bind(lease.subscription)).await?;
        let statement = query(
            "UPDATE outbox.progress SET totals = $3 WHERE id = $1 AND fence = $2 AND totals IS DISTINCT FROM $3 RETURNING id",
        );
        Ok(!self.rows(statement.bind(lease.subscription).bind(lease.fence).bind(totals)).await?.is_empty())
    }
}
