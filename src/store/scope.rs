//! Looks up the namespaces and subscriptions that a user's request refers to.

use super::{Connection, Result, known_kinds, leases::LEASE};
use crate::{
    postgres::{Interval, from_row, query},
    resources::Identity,
};

#[derive(Clone)]
pub struct ScopedSubscription {
    pub id: i64,
    pub identity: Identity,
    /// The uid of its resource, or empty if the operator has not stored it yet.
    pub uid: String,
    /// Whether the subscription may send: it is neither suspended nor held after its deletion.
    pub is_enabled: bool,
    /// Whether a live dispatcher holds its lease.
    pub is_served: bool,
    /// The ids of the deliveries that the lease's holder has reported as being sent.
    pub in_flight: Vec<i64>,
}

from_row!(|row| ScopedSubscription { id, identity: Identity::from_row(row)?, uid, is_enabled, is_served, in_flight });

impl Connection {
    /// Returns the namespaces that have a subscription, an EventType or a retained event.
    pub async fn namespaces(&mut self) -> Result<Vec<String>> {
        let statement = query(
            "SELECT namespace FROM outbox.routes WHERE kind <> 'CustomerEndpoint' UNION SELECT namespace FROM outbox.seen_types
             UNION SELECT namespace FROM outbox.event_types UNION SELECT namespace FROM outbox.unready_event_types ORDER BY 1",
        );
        self.column(statement).await
    }

    /// Returns the id, namespace and `<kind>/<name>` of each referenced subscription that exists. A reference is
    /// `<kind>/<name>` if `namespace` is given, and `<namespace>/<kind>/<name>` otherwise.
    pub async fn ids_of(&mut self, namespace: Option<&str>, references: &[&str]) -> Result<Vec<(i64, String, String)>> {
        let statement = query(
            "SELECT id, namespace, kind || '/' || name
             FROM unnest($2::text[]) AS reference, string_to_array(concat($1 || '/', reference), '/') AS part
             JOIN outbox.routes ON (namespace, kind, name) = (part[1], part[2], part[3])",
        );
        self.all(statement.bind(namespace).bind(references)).await
    }

    /// Lists the subscriptions that match `namespace` and `name`, where `None` matches any. Deleted subscriptions are
    /// included for as long as their rows are kept.
    pub async fn scope(&mut self, namespace: Option<&str>, name: Option<&str>) -> Result<Vec<ScopedSubscription>> {
        let statement = query(
            "SELECT r.id, r.kind, r.namespace, r.name, coalesce(s.uid, '') AS uid, d.id IS NOT NULL AS is_served,
                 coalesce(f.deliveries, '{}') AS in_flight,
                 s.suspend IS FALSE AND p.suspension IS NULL AND (s.deleted_at IS NULL OR s.deletion_policy = 'Drain') AS is_enabled
             FROM outbox.routes r JOIN outbox.progress p USING (id) LEFT JOIN outbox.subscriptions s USING (id)
             LEFT JOIN outbox.dispatchers d ON d.id = p.owner AND d.seen_at > now() - $4
             LEFT JOIN outbox.in_flight f ON f.subscription = r.id AND f.fence = p.fence AND d.id IS NOT NULL
             WHERE ($1::text IS NULL OR r.namespace = $1) AND ($2::text IS NULL OR r.name = $2) AND r.kind = ANY ($3)
                 AND r.kind <> 'CustomerEndpoint'
             ORDER BY r.namespace, r.name, r.kind",
        );
        self.all(statement.bind(namespace).bind(name).bind(known_kinds()).bind(Interval(LEASE))).await
    }
}
