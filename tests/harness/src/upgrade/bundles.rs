//! Deliveries that share a row, which the release never writes but must work off after a rollback.

use std::{collections::HashSet, sync::Mutex};

use serde_json::json;

use crate::{Install, Receiver};

/// The subscription's name, and the type of its events.
const NAME: &str = "bundled";
/// How many deliveries are left delivered, and how many pending.
const EACH: i64 = 1200;

pub struct Bundles {
    receiver: Receiver,
}

/// Counts the subscription's deliveries in a table or a view.
async fn count_in(install: &Install, table: &str) -> i64 {
    let subscription = format!("SELECT id FROM outbox.routes WHERE name = '{NAME}'");
    install.count(&format!("SELECT count(*) FROM outbox.{table} WHERE subscription = ({subscription})")).await
}

impl Bundles {
    /// Leaves bundles in the history and in the queue. An operator and a dispatcher of this version must be running.
    pub async fn write(install: &Install) -> Self {
        let receiver = Receiver::start().await;
        let spec = json!({"url": receiver.url(), "matches": [{"types": [NAME]}], "retry": {"initialDelay": "100ms"}});
        let subscription = install.subscribe(NAME, spec).await;
        install.publish_series(NAME, 1, EACH, "n::text").await;
        subscription.delivery(json!({"delivered": EACH})).await;
        subscription.edit(json!({"suspend": true})).await;
        subscription.delivery(json!({"state": "Suspended"})).await;
        install.publish_series(NAME, EACH + 1, EACH, "n::text").await;
        subscription.delivery(json!({"pending": EACH})).await;
        Self { receiver }
    }

    /// Has the backlog delivered, and checks that each event has arrived and is counted once. Only the release may be running.
    pub async fn check(&self, install: &Install) {
        // On a busy machine some batches are cut short, and their deliveries get rows.
        assert!(count_in(install, "queue_bundled").await > EACH / 2, "most of the backlog is in bundles");
        assert!(count_in(install, "history_bundled").await > 0, "the history has bundles");
        // Some first attempts fail, which moves their deliveries out of their bundles.
        let refused = Mutex::new(HashSet::new());
        self.receiver.answer_by(move |request| match request.number() {
            number if number % 100 == 0 && refused.lock().unwrap().insert(number) => 503,
            _ => 200,
        });
        let subscription = install.webhook(NAME);
        subscription.edit(json!({"suspend": false})).await;
        subscription.delivery(json!({"delivered": 2 * EACH, "pending": 0, "failed": 0})).await;
        assert_eq!(self.receiver.numbers(), Vec::from_iter(1..=2 * EACH), "each event arrives once");
        assert_eq!((count_in(install, "pending").await, count_in(install, "finished").await), (0, 2 * EACH));
    }
}
