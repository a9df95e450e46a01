//! Adds, reads, edits and removes customers' endpoints.

use jiff::Timestamp;
use serde::Deserialize;

use super::{Connection, Result, RoutingLock, columns::CustomerId, customers::Customer};
use crate::{
    filter::endpoint::{EndpointFilter, EndpointTimeline},
    postgres::{Json, from_row, query},
    resources::Identity,
};

/// The start of a query for `EndpointRow`s.
macro_rules! select_endpoints {
    () => {
        "SELECT e.*, s.kind, s.namespace, s.name, s.sealed, s.suspend AS is_paused
         FROM outbox.endpoints e JOIN outbox.subscriptions s USING (id) "
    };
}

#[derive(Clone)]
pub struct EndpointRow {
    pub id: i64,
    pub identity: Identity,
    pub customer: Customer,
    /// The id that its customer knows it by.
    pub public_id: String,
    pub timeline: EndpointTimeline,
    pub sealed: Vec<u8>,
    pub is_paused: bool,
    pub created_at: Timestamp,
}

from_row!(|row| EndpointRow {
    id,
    identity: Identity::from_row(row)?,
    customer: Customer::from_row(row)?,
    public_id,
    timeline: row.try_get::<_, Json<_>>("timeline")?.0,
    sealed,
    is_paused,
    created_at,
});

/// What routing needs of an endpoint.
pub struct EndpointRoute {
    pub id: i64,
    pub customer: String,
    pub public_id: String,
    pub timeline: EndpointTimeline,
}

from_row!(|row| EndpointRoute {
    id,
    customer: row.try_get::<_, CustomerId>("customer")?.0,
    public_id,
    timeline: row.try_get::<_, Json<_>>("timeline")?.0,
});

/// What is written when an endpoint is added or edited.
pub struct EndpointWrite {
    pub filter: EndpointFilter,
    pub sealed: Vec<u8>,
    pub key_id: i64,
    pub is_paused: bool,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
pub enum Addition {
    Added,
    /// The customer has an endpoint with that id already.
    Exists,
    TooMany,
    NoCustomer,
}

impl Connection {
    /// `most` is how many endpoints the customer may have.
    pub async fn add_endpoint(
        &mut self,
        customer: &Customer,
        public_id: &str,
        identity: &Identity,
        write: &EndpointWrite,
        most: i32,
    ) -> Result<Addition> {
        let statement = customer.query("SELECT to_jsonb(outbox.add_endpoint($1, $2, $3, $4, $5, $6, $7, $8, $9))");
        let statement = statement.bind(public_id).bind(&identity.name).bind(Json(&write.filter)).bind(&write.sealed);
        Ok(self.value::<Json<_>>(statement.bind(write.key_id).bind(write.is_paused).bind(most)).await?.0)
    }

    pub async fn endpoint(&mut self, customer: &Customer, public_id: &str) -> Result<Option<EndpointRow>> {
        let statement =
            customer.query(concat!(select_endpoints!(), "WHERE (portal, customer, public_id) = ($1, $2, $3)"));
        Ok(self.all(statement.bind(public_id)).await?.pop())
    }

    /// Lists the endpoints of some customers, oldest first.
    pub async fn endpoints(&mut self, portal: i64, customers: &[&str]) -> Result<Vec<EndpointRow>> {
        let statement =
            query(concat!(select_endpoints!(), "WHERE portal = $1 AND customer = ANY ($2) ORDER BY e.id + 0"));
        self.all(statement.bind(portal).bind(as_bytes(customers))).await
    }

    /// Returns a page of the routes of some customers' endpoints. `after` is the last route of the page before.
    pub async fn endpoint_routes(
        &mut self,
        portal: i64,
        customers: &[&str],
        after: Option<&EndpointRoute>,
        most: usize,
    ) -> Result<Vec<EndpointRoute>> {
        let (customer, public_id) = after.map_or(("", ""), |after| (&after.customer, &after.public_id));
        let mut customers = as_bytes(customers);
        customers.sort_unstable();
        let statement = query("SELECT * FROM outbox.endpoints_of($1, $2, $3, $4, $5)").bind(portal).bind(customers);
        self.all(statement.bind(customer.as_bytes()).bind(public_id).bind(most as i32)).await
    }

    /// Returns false, having done nothing, if the endpoint is no longer as in `before`. `is_revised` makes its retries due now.
    pub async fn edit_endpoint(
        &mut self,
        before: &EndpointRow,
        write: &EndpointWrite,
        is_revised: bool,
    ) -> Result<bool> {
        let mut locked = self.lock_routing().await?;
        let mut timeline = before.timeline.clone();
        timeline.change(write.filter.clone(), locked.one(query("SELECT * FROM outbox.boundary()")).await?);
        // Every edit seals the settings anew, so comparing those shows any edit that came in between.
        let statement = query(
            "WITH edited AS (
                 UPDATE outbox.subscriptions SET sealed = $3, suspend = $4, revision = revision + $5::boolean::integer
                 WHERE id = $1 AND sealed = $2 RETURNING id
             )
             UPDATE outbox.endpoints SET timeline = $6, key_id = $7 WHERE id = (SELECT id FROM edited) RETURNING id",
        );
        let statement = statement.bind(before.id).bind(&before.sealed).bind(&write.sealed).bind(write.is_paused);
        let edited: Vec<i64> =
            locked.column(statement.bind(is_revised).bind(Json(timeline)).bind(write.key_id)).await?;
        locked.mark_edited(&edited).await?;
        locked.commit().await.map(|()| !edited.is_empty())
    }

    /// Returns the ids of the deliveries that are being sent to an endpoint.
    pub async fn in_flight_to(&mut self, endpoint: i64) -> Result<Vec<i64>> {
        let statement = query(
        "SELECT unnest(deliveries) FROM outbox.in_flight f JOIN outbox.progress p ON (f.subscription, f.fence) = (p.id, p.fence)
         WHERE p.id = $1 AND p.owner IS NOT NULL",
    );
        self.column(statement.bind(endpoint)).await
    }

    /// Removes endpoints with their deliveries.
    pub async fn remove_endpoints(&mut self, portal: i64, ids: &[i64]) -> Result<()> {
        let mut locked = self.lock_routing().await?;
        locked.run(query("SELECT outbox.remove_endpoints($1, $2)").bind(portal).bind(ids)).await?;
        locked.commit().await
    }

    /// Counts the endpoints that are sealed with another key than `key_id`.
    pub async fn count_sealed_otherwise(&mut self, key_id: i64) -> Result<i64> {
        self.value(query("SELECT count(*) FROM outbox.endpoints WHERE key_id < $1 OR key_id > $1").bind(key_id)).await
    }

    /// Returns some of the endpoints after the id `after` that are sealed with one of these keys.
    pub async fn sealed_with(&mut self, key_ids: &[i64], after: i64) -> Result<Vec<EndpointRow>> {
        let statement = query(concat!(
            select_endpoints!(),
            "WHERE key_id = ANY ($1) AND e.id > $2 AND s.id > $2 ORDER BY e.id LIMIT 500"
        ));
        self.all(statement.bind(key_ids).bind(after)).await
    }

    /// Replaces sealed settings by the same settings under another key, where they are still as they were read.
    pub async fn reseal_endpoints(&mut self, resealed: &[(EndpointRow, Vec<u8>)], key_id: i64) -> Result<()> {
        let (ids, before, after): (Vec<i64>, Vec<&[u8]>, Vec<&[u8]>) =
            resealed.iter().map(|(row, sealed)| (row.id, &*row.sealed, &**sealed)).collect();
        let mut locked = self.lock_routing().await?;
        let statement = query(
            "WITH resealed AS (
                 UPDATE outbox.subscriptions s SET sealed = new.after FROM unnest($1, $2, $3) AS new (id, before, after)
                 WHERE s.id = new.id AND s.id = ANY ($1) AND s.sealed = new.before RETURNING s.id
             )
             UPDATE outbox.endpoints SET key_id = $4 WHERE id = ANY (ARRAY(SELECT id FROM resealed))",
        );
        locked.run(statement.bind(ids).bind(before).bind(after).bind(key_id)).await?;
        locked.commit().await
    }
}

impl RoutingLock<'_> {
    /// Has the endpoints leased, so that they are sent what is queued for them in this transaction. Returns those that exist.
    pub async fn wake_endpoints(&mut self, ids: &[i64]) -> Result<Vec<i64>> {
        self.value(query("SELECT outbox.wake_endpoints($1)").bind(ids)).await
    }
}

fn as_bytes<'a>(customers: &[&'a str]) -> Vec<&'a [u8]> {
    customers.iter().map(|customer| customer.as_bytes()).collect()
}
