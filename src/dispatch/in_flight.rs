//! Notes in the database which deliveries are in progress, for the API to show.

use std::{collections::HashMap, time::Duration};

use super::leases::LeaseTable;
use crate::{runtime::retrier::Retrier, store::Database};

const INTERVAL: Duration = Duration::from_millis(500);
/// Only requests that have been open for longer than this are noted. A quicker one is over before anyone could look at
/// it, and noting those would cost a write in every interval for each busy subscription.
const NOTICEABLE: Duration = Duration::from_millis(200);

pub async fn run(leases: &LeaseTable, database: &Database) {
    let mut retrier = Retrier::new("note the deliveries in progress");
    let mut noted: HashMap<(i64, i64), Vec<i64>> = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let mut now = HashMap::new();
        for leased in leases.subscriptions() {
            let mut open: Vec<i64> = leased
                .open_requests()
                .iter()
                .filter(|(_, since)| since.elapsed() > NOTICEABLE)
                .map(|(id, _)| *id)
                .collect();
            open.sort_unstable();
            now.extend((!open.is_empty()).then_some(((leased.lease.subscription, leased.lease.fence), open)));
        }
        let ended = noted.keys().filter(|lease| !now.contains_key(lease)).map(|lease| (*lease, &[][..]));
        let changed =
            now.iter().filter(|(lease, open)| noted.get(lease) != Some(open)).map(|(lease, open)| (*lease, &open[..]));
        let changes: Vec<_> = ended.chain(changed).collect();
        if changes.is_empty() {
            continue;
        }
        match async { database.connect().await?.note_in_flight(&changes).await }.await {
            Ok(()) => noted = now,
            Err(error) => retrier.warn(error),
        }
    }
}
