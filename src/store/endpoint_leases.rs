//! Leases customers' endpoints while they have something to send. `functions/endpoint_leases.sql` has the details.

use std::{collections::BTreeMap, time::Duration};

use uuid::Uuid;

use super::{Connection, Result, customers::Customer, leases::Lease};
use crate::postgres::{FromRow, Interval, from_row, query};

/// A dispatcher, and its place among those that divide the endpoints between them.
#[derive(Clone, Copy)]
pub struct Peer {
    pub id: Uuid,
    pub place: i32,
    pub count: i32,
}

/// Endpoints of one portal that wait to be leased.
pub struct Due {
    pub portal: i64,
    pub namespace: String,
    /// Whether these are its endpoints whose last attempt failed, or its others.
    pub is_failing: bool,
    pub count: i64,
}

from_row!(|row| Due { portal, namespace, is_failing, count: row.try_get("due")? });

impl Connection {
    /// No count in the result is above `most`.
    pub async fn due_endpoints(&mut self, peer: Peer, most: i32) -> Result<Vec<Due>> {
        self.all(query("SELECT * FROM outbox.due_endpoints($1, $2, $3)").bind(peer.place).bind(peer.count).bind(most))
            .await
    }

    pub async fn acquire_endpoints(&mut self, peer: Peer, due: &Due, most: usize) -> Result<Vec<Lease>> {
        let statement =
            query("SELECT * FROM outbox.acquire_endpoints($1, $2, $3, $4, $5, $6)").bind(peer.id).bind(peer.place);
        let rows =
            self.rows(statement.bind(peer.count).bind(due.portal).bind(due.is_failing).bind(most as i32)).await?;
        let lease = |row| Ok(Lease { customer: Some(Customer::from_row(row)?), ..Lease::from_row(row)? });
        rows.iter().map(lease).collect::<crate::postgres::Result<_>>().map_err(super::Error::UnreadableRow)
    }

    /// Returns the endpoints that the database lists as leased to the dispatcher.
    pub async fn leased_endpoints(&mut self, dispatcher: Uuid) -> Result<Vec<i64>> {
        self.column(query("SELECT id FROM outbox.active_endpoints WHERE owner = $1").bind(dispatcher)).await
    }

    /// Releases endpoints, each with the time for which it will have nothing to do.
    pub async fn release_endpoints(&mut self, dispatcher: Uuid, waits: &BTreeMap<i64, Duration>) -> Result<()> {
        let (ids, waits): (Vec<i64>, Vec<Interval>) = waits.iter().map(|(id, wait)| (*id, Interval(*wait))).collect();
        let mut locked = self.lock_routing().await?;
        locked.run(query("SELECT outbox.release_endpoints($1, $2, $3)").bind(dispatcher).bind(ids).bind(waits)).await?;
        locked.commit().await
    }
}
