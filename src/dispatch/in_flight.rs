//! Records in the database which deliveries are in progress, for the API to show.

use std::{collections::HashMap, time::Duration};

use super::leases::LeaseTable;
use crate::{runtime::retrier::Retrier, store::Database};

const INTERVAL: Duration = Duration::from_millis(500);
/// Only requests that have been open for longer than this are recorded. A quicker one is over before anyone could look
/// at it, and recording those would cost a write in every interval for each busy subscription.
const MIN_REQUEST_AGE: Duration = Duration::from_millis(200);

pub async fn run(leases: &LeaseTable, database: &Database) {
    let mut retrier = Retrier::new("note the deliveries in progress");
    // The ids of the deliveries that the database lists as in progress, by subscription id and lease fence.
    let mut recorded: HashMap<(i64, i64), Vec<i64>> = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let mut current = HashMap::new();
        for leased in leases.subscriptions() {
            let mut open: Vec<i64> = leased
                .open_requests()
                .iter()
                .filter(|(_, since)| since.elapsed() > MIN_REQUEST_AGE)
                .map(|(id, _)| *id)
                .collect();
            open.sort_unstable();
            current.extend((!open.is_empty()).then_some(((leased.lease.subscription, leased.lease.fence), open)));
        }
        let ended = recorded.keys().filter(|lease| !current.contains_key(lease)).map(|lease| (*lease, &[][..]));
        let changed = current
            .iter()
            .filter(|(lease, open)| recorded.get(lease) != Some(open))
            .map(|(lease, open)| (*lease, &open[..]));
        let changes: Vec<_> = ended.chain(changed).collect();
        if changes.is_empty() {
            continue;
        }
        match async { database.connect().await?.note_in_flight(&changes).await }.await {
            Ok(()) => recorded = current,
            Err(error) => retrier.warn(error),
        }
    }
}
