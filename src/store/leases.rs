//! Tracks which dispatchers are alive, and which subscriptions each of them holds the lease for.

use std::{collections::BTreeMap, time::Duration};

use uuid::Uuid;

use super::{Connection, Lenient, Result, customers::Customer, known_kinds, queue::LaneHealth};
use crate::{
    postgres::{Interval, Json, from_row, query},
    resources::Identity,
    share::Tenant,
};

/// A dispatcher that has not renewed its leases for this long is considered dead.
pub const LEASE: Duration = Duration::from_secs(10);

/// The shared state that a dispatcher reads each time it renews its leases.
#[derive(Clone, Default)]
pub struct Heartbeat {
    /// The dispatchers that are not draining, oldest first.
    pub peers: Vec<Uuid>,
    /// Whether any subscription is not leased to a dispatcher.
    pub has_unowned: bool,
    /// Whether any customer's endpoint has pending deliveries, and is not leased.
    pub has_waiting_endpoints: bool,
    /// Whether any dispatcher has not renewed its leases within `LEASE`.
    pub has_dead: bool,
    /// The install that owns the database.
    pub owner: Option<String>,
}

from_row!(Heartbeat { peers, has_unowned, has_waiting_endpoints, has_dead, owner });

pub struct Lease {
    pub subscription: i64,
    /// The fencing token, which increases each time the subscription is leased.
    pub fence: i64,
    /// Whether the previous holder released the lease after recording everything that it sent.
    pub handed_over: bool,
    pub identity: Identity,
    /// Set if the subscription is a customer's endpoint.
    pub customer: Option<Customer>,
}

impl Lease {
    /// The tenant that is charged for the subscription's use of shared resources.
    pub fn tenant(&self) -> Tenant {
        self.customer.as_ref().map_or_else(|| self.identity.tenant(), |it| it.tenant(&self.identity.namespace))
    }
}

from_row!(|row| Lease {
    subscription: row.try_get("id")?,
    fence,
    handed_over,
    identity: Identity::from_row(row)?,
    customer: None
});

/// The settings and state of a subscription that the holder of its lease needs in order to send.
pub struct Assignment {
    pub sealed: Option<Vec<u8>>,
    /// The settings of an endpoint's portal.
    pub portal_sealed: Option<Vec<u8>>,
    pub revision: i64,
    pub has_problem: bool,
    pub is_suspended: bool,
    /// Whether the resource is deleted and its deletion policy is not `Drain`, so its backlog must not be sent.
    pub is_held: bool,
    /// Whether the subscription has fallen behind the router and is catching up from the journal.
    pub is_behind: bool,
    pub has_pending: bool,
    /// Whether a test delivery waits for its first attempt.
    pub has_test: bool,
    pub order_changes: i32,
    pub failed_in_a_row: i32,
    pub obstacle: Option<String>,
    pub lanes: Lenient<BTreeMap<String, LaneHealth>>,
}

from_row!(Assignment {
    sealed,
    portal_sealed,
    revision,
    has_problem,
    is_suspended,
    is_held,
    is_behind,
    has_pending,
    has_test,
    order_changes,
    failed_in_a_row,
    obstacle,
    lanes,
});

impl Connection {
    /// `public_url` is `None` if the dispatcher has no public listener, and empty if that has no known URL.
    pub async fn register(&mut self, dispatcher: Uuid, name: &str, public_url: Option<&str>) -> Result<()> {
        let statement =
            query("INSERT INTO outbox.dispatchers (id, name, public_url) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
        self.run(statement.bind(dispatcher).bind(self.charset().escape(name)).bind(public_url)).await
    }

    /// Renews all of a dispatcher's leases. Returns `None` if it has been removed as dead, and so has lost them.
    pub async fn renew_leases(&mut self, dispatcher: Uuid, draining: bool) -> Result<Option<Heartbeat>> {
        let statement = query(
            "UPDATE outbox.dispatchers SET seen_at = now(), draining = $2 WHERE id = $1
             RETURNING ARRAY(SELECT id FROM outbox.dispatchers WHERE NOT draining ORDER BY started_at, id) AS peers,
                 EXISTS (SELECT FROM outbox.progress WHERE owner IS NULL AND portal IS NULL) AS has_unowned,
                 (SELECT min(portal) FROM outbox.active_endpoints WHERE owner IS NULL) IS NOT NULL AS has_waiting_endpoints,
                 EXISTS (SELECT FROM outbox.dispatchers WHERE seen_at < now() - $3 AND id <> $1) AS has_dead,
                 (SELECT install FROM outbox.owner) AS owner",
        );
        Ok(self.all(statement.bind(dispatcher).bind(draining).bind(Interval(LEASE))).await?.pop())
    }

    /// Removes the dispatchers that have not renewed within `LEASE`, which frees their leases. Returns their names.
    pub async fn remove_dead(&mut self) -> Result<Vec<String>> {
        self.column(
            query("DELETE FROM outbox.dispatchers WHERE seen_at < now() - $1 RETURNING name").bind(Interval(LEASE)),
        )
        .await
    }

    pub async fn deregister(&mut self, dispatcher: Uuid) -> Result<()> {
        self.run(query("DELETE FROM outbox.dispatchers WHERE id = $1").bind(dispatcher)).await
    }

    /// Returns the time since each dispatcher last renewed its leases.
    pub async fn heartbeat_ages(&mut self) -> Result<Vec<Duration>> {
        let seconds = self.column(query("SELECT date_part('epoch', now() - seen_at) FROM outbox.dispatchers")).await?;
        Ok(seconds.into_iter().map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default()).collect())
    }

    pub async fn count_subscriptions(&mut self) -> Result<i64> {
        let statement =
            query("SELECT count(*) FROM outbox.routes WHERE kind = ANY ($1) AND kind <> 'CustomerEndpoint'");
        self.value(statement.bind(known_kinds())).await
    }

    /// Returns the kinds of the unleased subscriptions that this release does not know. Only a dispatcher of a newer
    /// release can lease those.
    pub async fn unserved_kinds(&mut self) -> Result<Vec<String>> {
        let statement = query(
            "SELECT DISTINCT kind FROM outbox.progress JOIN outbox.routes USING (id)
             WHERE owner IS NULL AND portal IS NULL AND kind <> ALL ($1)",
        );
        self.column(statement.bind(known_kinds())).await
    }

    /// Leases up to `most` unleased subscriptions to the dispatcher.
    pub async fn acquire(&mut self, dispatcher: Uuid, most: usize) -> Result<Vec<Lease>> {
        let statement = query(
            "WITH free AS MATERIALIZED (
                 SELECT id, handed_over, kind, namespace, name FROM outbox.progress JOIN outbox.routes USING (id)
                 WHERE owner IS NULL AND portal IS NULL AND kind = ANY ($3) LIMIT $2 FOR NO KEY UPDATE OF progress SKIP LOCKED
             )
             UPDATE outbox.progress p SET owner = $1, fence = fence + 1, handed_over = false FROM free WHERE p.id = free.id
             RETURNING free.*, p.fence",
        );
        self.all(statement.bind(dispatcher).bind(most as i64).bind(known_kinds())).await
    }

    /// Releases all of the dispatcher's leases on resources except those in `keep`. This also releases any lease that the dispatcher
    /// is unaware of, because an `acquire` committed but its reply was lost.
    pub async fn release_others(&mut self, dispatcher: Uuid, keep: &[i64]) -> Result<()> {
        let statement = query(
            "UPDATE outbox.progress SET owner = NULL, handed_over = true
             WHERE owner = $1 AND portal IS NULL AND id NOT IN (SELECT unnest($2))",
        );
        self.run(statement.bind(dispatcher).bind(keep)).await
    }

    /// Returns `None` if the caller no longer holds the lease, or the subscription is gone. For an endpoint, what its portal's
    /// rows say counts too.
    pub async fn assignment(&mut self, lease: &Lease) -> Result<Option<Assignment>> {
        let statement = query(
            "SELECT s.sealed, portal.sealed AS portal_sealed, coalesce(s.revision, 0) + coalesce(portal.revision, 0) AS revision,
                 coalesce(s.problem, portal.problem) IS NOT NULL AS has_problem,
                 s.suspend IS TRUE OR portal.suspend IS TRUE OR p.suspension IS NOT NULL AS is_suspended,
                 coalesce(s.deleted_at, portal.deleted_at) IS NOT NULL AND s.deletion_policy <> 'Drain' AS is_held,
                 r.behind IS NOT NULL AS is_behind, r.queued > p.finished AS has_pending,
                 r.queued > p.finished AND outbox.has_test(r.id) AS has_test,
                 coalesce((SELECT order_changes FROM outbox.routes WHERE id = p.portal), r.order_changes) AS order_changes,
                 p.failed_in_a_row, p.obstacle, p.lanes
             FROM outbox.routes r JOIN outbox.progress p USING (id) LEFT JOIN outbox.subscriptions s USING (id)
                 LEFT JOIN outbox.subscriptions portal ON portal.id = p.portal
             WHERE r.id = $1 AND p.fence = $2 AND p.owner IS NOT NULL",
        );
        Ok(self.all(statement.bind(lease.subscription).bind(lease.fence)).await?.pop())
    }

    /// Stores which deliveries are being sent now. Each entry is `((subscription, fence), delivery ids)`, and is
    /// ignored if its fencing token is out of date.
    pub async fn note_in_flight(&mut self, entries: &[((i64, i64), &[i64])]) -> Result<()> {
        let statement = query(
            "INSERT INTO outbox.in_flight
             SELECT p.id, p.fence, ARRAY(SELECT jsonb_array_elements(entry -> 1)::bigint)
             FROM jsonb_array_elements($1) AS entry JOIN outbox.progress p
                 ON p.id = (entry -> 0 -> 0)::bigint AND p.fence = (entry -> 0 -> 1)::bigint
             ON CONFLICT (subscription) DO UPDATE SET fence = excluded.fence, deliveries = excluded.deliveries",
        );
        self.run(statement.bind(Json(entries))).await
    }

    /// Stores or clears the reason that the dispatcher cannot send for this subscription.
    pub async fn set_obstacle(&mut self, lease: &Lease, obstacle: Option<&str>) -> Result<()> {
        let statement = query("UPDATE outbox.progress SET obstacle = $3 WHERE id = $1 AND fence = $2");
        let obstacle = obstacle.map(|obstacle| self.charset().escape(obstacle));
        self.run(statement.bind(lease.subscription).bind(lease.fence).bind(obstacle)).await
    }
}
