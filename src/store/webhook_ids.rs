//! Finds deliveries by the `webhook-id` that their receiver saw.
//!
//! An id is a hash, so it can only be found by trying the rows. The history stores the start of each id, which makes that a
//! quick scan. For other rows, the id has to be computed from the event.

use super::{Connection, Result};
use crate::postgres::query;

/// The places to search, quickest first. `$1` is the subscriptions, and `$2` the id.
const PLACES: [&str; 3] = [
    "(SELECT * FROM outbox.history WHERE subscription = ANY ($1) AND webhook_id_prefix = substring($2 FOR 4) OFFSET 0)",
    "outbox.queue",
    "(SELECT * FROM outbox.history WHERE subscription = ANY ($1) AND webhook_id_prefix IS NULL OFFSET 0)",
];

/// The rest of a query for the rows of `place` that have the id. `place` must be SQL from this file.
fn having_the_id(place: &str) -> String {
    format!(
        "FROM {place} d JOIN outbox.routes r ON r.id = d.subscription JOIN outbox.events e ON e.number = d.event
         WHERE d.subscription = ANY ($1)
             AND outbox.webhook_id(r.kind, r.namespace, r.name, coalesce(d.redelivery_salt, e.salt)) = $2"
    )
}

impl Connection {
    /// Returns the number of the event that had this id at one of the subscriptions, and the ids of its deliveries that have
    /// it. There are several if the event was replayed.
    pub async fn find_webhook_id(&mut self, subscriptions: &[i64], id: &[u8]) -> Result<Option<(i64, Vec<i64>)>> {
        let (mut snapshot, mut found) = (self.begin_reading().await?, None);
        for place in PLACES {
            let statement = query(format!("SELECT d.event {} LIMIT 1", having_the_id(place)));
            let Some(event) = snapshot.column::<i64>(statement.bind(subscriptions).bind(id)).await?.pop() else {
                continue;
            };
            let of_event = having_the_id(
                "(SELECT id, subscription, event, redelivery_salt FROM outbox.queue WHERE event = $3
                  UNION ALL SELECT id, subscription, event, redelivery_salt FROM outbox.history WHERE event = $3)",
            );
            let statement = query(format!("SELECT d.id {of_event}")).bind(subscriptions).bind(id).bind(event);
            found = Some((event, snapshot.column(statement).await?));
            break;
        }
        snapshot.end().await.map(|()| found)
    }
}
