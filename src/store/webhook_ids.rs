//! Finds deliveries by the `webhook-id` that their receiver saw.
//!
//! An id is a hash, so it can only be found by trying the rows. The history stores the start of each id, which makes that a
//! quick scan. For other rows, the id has to be computed from the event.

use uuid::Uuid;

use super::{Connection, Result};
use crate::postgres::query;

/// The rows of the history that meet `condition`. Only the bundles that meet `may_have` are opened.
fn in_history(condition: &str, may_have: &str) -> String {
    let select = "SELECT id, subscription, event, redelivery_salt, batch_salt";
    format!(
        "({select} FROM outbox.history WHERE subscription = ANY ($1) AND {condition} UNION ALL
          {select} FROM outbox.history_bundled WHERE subscription = ANY ($1) AND {condition} AND {may_have} OFFSET 0)"
    )
}

/// The places to search, quickest first. `$1` is the subscriptions, and `$2` the id.
fn places() -> [String; 3] {
    let has_prefix = "(SELECT ('x' || encode($2, 'hex'))::bit(32)::integer) = ANY (webhook_id_prefixes)";
    [
        in_history("webhook_id_prefix = substring($2 FOR 4)", has_prefix),
        "outbox.pending".to_owned(),
        in_history("webhook_id_prefix IS NULL", "array_position(webhook_id_prefixes, NULL) > 0"),
    ]
}

/// The rest of a query for the rows of `place` that have the id. `place` must be SQL from this file.
fn having_the_id(place: &str) -> String {
    format!(
        "FROM {place} d JOIN outbox.routes r ON r.id = d.subscription JOIN outbox.events e ON e.number = d.event
         WHERE d.subscription = ANY ($1)
             AND outbox.webhook_id(r.kind, r.namespace, r.name, coalesce(d.batch_salt, d.redelivery_salt, e.salt)) = $2"
    )
}

/// The rows of the event `$3`, or of the batch with the salt `$4`.
const OF_THE_REQUEST: &str = "(
    SELECT id, subscription, event, redelivery_salt, batch_salt FROM outbox.queue
    WHERE CASE WHEN $4::uuid IS NULL THEN event = $3 ELSE batch_salt = $4 END
    UNION ALL
    SELECT id, subscription, event, redelivery_salt, batch_salt FROM outbox.queue_bundled WHERE $4 IS NULL AND event_range @> $3 AND event = $3
    UNION ALL
    SELECT id, subscription, event, redelivery_salt, batch_salt FROM outbox.history
    WHERE CASE WHEN $4::uuid IS NULL THEN event = $3 ELSE batch_salt = $4 END
    UNION ALL
    SELECT id, subscription, event, redelivery_salt, batch_salt FROM outbox.history_bundled
    WHERE CASE WHEN $4::uuid IS NULL THEN event_range @> $3 AND event = $3 ELSE batch_salt = $4 END
)";

impl Connection {
    /// Returns the deliveries that had this id at one of the subscriptions, each as its id and its event's number. There are
    /// several for a batch, and for an event that was replayed.
    pub async fn find_webhook_id(&mut self, subscriptions: &[i64], id: &[u8]) -> Result<Vec<(i64, i64)>> {
        let (mut snapshot, mut found) = (self.begin_reading().await?, Vec::new());
        for place in places() {
            let statement = query(format!("SELECT d.event, d.batch_salt {} LIMIT 1", having_the_id(&place)));
            let first = snapshot.all::<(i64, Option<Uuid>)>(statement.bind(subscriptions).bind(id)).await?.pop();
            let Some((event, batch_salt)) = first else { continue };
            let statement = query(format!("SELECT d.id, d.event {} ORDER BY d.id", having_the_id(OF_THE_REQUEST)));
            found = snapshot.all(statement.bind(subscriptions).bind(id).bind(event).bind(batch_salt)).await?;
            break;
        }
        snapshot.end().await.map(|()| found)
    }
}
