//! Stores events that do not come through the SQL function `outbox.publish()`.

use super::{Connection, Error, Result, new_deliveries::NewDelivery};
use crate::{
    event::{Event, TEST_TYPE},
    postgres::{Json, query},
};

impl Connection {
    /// Stores all of the events or none. An event that is already stored is left unchanged. If `compares[i]` is true, a
    /// stored event with the same id as `events[i]` must also have the same data, extensions and delay.
    pub async fn publish(&mut self, events: &[&Event], compares: &[bool]) -> Result<()> {
        fn column<'a, T>(events: &[&'a Event], field: impl Fn(&'a Event) -> T) -> Vec<T> {
            events.iter().copied().map(field).collect()
        }
        let statement = query("SELECT outbox.publish_checked($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)")
            .bind(column(events, |event| event.salt))
            .bind(column(events, |event| &*event.namespace))
            .bind(column(events, |event| &*event.id))
            .bind(column(events, |event| &*event.source))
            .bind(column(events, |event| &*event.type_))
            .bind(column(events, |event| event.subject.as_deref()))
            .bind(column(events, |event| Some(Json(&event.extensions)).filter(|json| !json.0.is_empty())))
            .bind(column(events, |event| event.content_type.as_deref()))
            .bind(column(events, |event| &*event.data))
            .bind(column(events, |event| event.occurred_at))
            .bind(column(events, |event| event.deliver_after))
            .bind(compares);
        self.run(statement).await
    }

    /// Queues a new `outboxd.test` event for one subscription alone. Returns the event's id and the deliveries' ids.
    pub async fn send_test(&mut self, subscription: i64, lanes: &[String]) -> Result<(String, Vec<i64>)> {
        let mut locked = self.lock_routing().await?;
        let message = r#"{"message": "This is a test. Nothing has happened."}"#;
        let number = locked
            .value(query("SELECT outbox.announce($1, $2, $3::json)").bind(subscription).bind(TEST_TYPE).bind(message))
            .await?;
        let events = locked.events_without_data(&[number]).await?;
        // The event leaves the inbox in the same transaction, so the router never gives it to other subscriptions.
        locked.add_to_journal(&events).await?;
        let event = events.into_iter().next().ok_or(Error::MissingRow)?;
        let deliveries = lanes.iter().map(|lane| NewDelivery { subscription, order_by: None, lane, event: &event });
        locked.enqueue(None, &deliveries.collect()).await?;
        let put_first = query(
            "WITH tests AS (UPDATE outbox.queue SET due_at = outbox.tests_due_at(), repeated = true WHERE event = $1 RETURNING id)
             SELECT id FROM tests ORDER BY id",
        );
        let ids = locked.column(put_first.bind(number)).await?;
        // The worker has to read the subscription again, since a test is sent even while nothing else is.
        locked.mark_edited(&[subscription]).await?;
        locked.commit().await.map(|()| (event.id, ids))
    }
}
