//! Queues events again for a replay or a resend.
//!
//! Each takes a *bound*, which is the time at which the action was first asked for. An event that has been pending at any
//! time since then is left out, so repeating an action with the same bound queues nothing twice.

use jiff::Timestamp;
use uuid::Uuid;

use super::{Connection, Result};
use crate::{postgres::query, records::Delivery};

/// Deliveries to queue for one subscription, as parallel arrays.
#[derive(Default)]
pub struct Redeliveries {
    lanes: Vec<String>,
    events: Vec<i64>,
    salts: Vec<Uuid>,
}

impl Redeliveries {
    /// `salt` is what the delivery's `webhook-id` is derived from.
    pub fn push(&mut self, lane: &str, event: i64, salt: Uuid) {
        self.lanes.push(lane.to_owned());
        self.events.push(event);
        self.salts.push(salt);
    }

    pub fn count(&self) -> usize {
        self.events.len()
    }
}

impl Connection {
    /// The database's present time, as the bound of an action on the subscription's deliveries.
    pub async fn bound(&mut self, subscription: i64) -> Result<Timestamp> {
        self.value(query("SELECT outbox.bound($1)").bind(subscription)).await
    }

    /// Returns how many of the deliveries `redeliver` would queue.
    pub async fn count_redeliveries(
        &mut self,
        subscription: i64,
        new: &Redeliveries,
        bound: Timestamp,
    ) -> Result<usize> {
        let statement = query("SELECT outbox.count_redeliveries($1, $2, $3, $4)").bind(subscription);
        let count: i64 = self.value(statement.bind(&new.lanes).bind(&new.events).bind(bound)).await?;
        Ok(count as usize)
    }

    /// Returns how many of the deliveries it queued, or None if the subscription no longer exists.
    pub async fn redeliver(
        &mut self,
        subscription: i64,
        new: &Redeliveries,
        bound: Timestamp,
        keeps_order: bool,
    ) -> Result<Option<usize>> {
        let mut locked = self.lock_routing().await?;
        let statement =
            query("SELECT cardinality(outbox.redeliver(id, $2, $3, $4, $5, $6)) FROM outbox.routes WHERE id = $1");
        let statement = statement.bind(subscription).bind(&new.lanes).bind(&new.events).bind(bound);
        let queued: Option<i32> = locked.column(statement.bind(&new.salts).bind(keeps_order)).await?.pop();
        locked.commit().await.map(|()| queued.map(|count| count as usize))
    }

    /// Sends a finished delivery again, with a new `webhook-id` if there is a `new_salt`. Returns the id of the pending
    /// delivery, or None if the event is pending already.
    pub async fn resend(
        &mut self,
        delivery: &Delivery,
        bound: Timestamp,
        new_salt: Option<Uuid>,
    ) -> Result<Option<i64>> {
        let mut locked = self.lock_routing().await?;
        let statement = query("SELECT outbox.resend($1, $2, $3, $4)").bind(delivery.subscription_id).bind(delivery.id);
        let id = locked.value(statement.bind(bound).bind(new_salt)).await?;
        locked.mark_edited(&[delivery.subscription_id]).await?;
        locked.commit().await.map(|()| id)
    }
}
