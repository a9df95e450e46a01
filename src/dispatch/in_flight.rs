//! Notes in the database which deliveries are in progress, for the API to show.

use std::{collections::HashMap, time::Duration};

use super::leases::Roster;
use crate::{runtime::retrier::Patience, store::Database};

const INTERVAL: Duration = Duration::from_millis(500);
/// A quicker request is over before anyone could look, and a busy subscription would cost a write every time.
const NOTICEABLE: Duration = Duration::from_millis(200);

pub async fn run(roster: &Roster, database: &Database) {
    let mut patience = Patience::with("note the deliveries in progress");
    let mut noted: HashMap<(i64, i64), Vec<i64>> = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let mut now = HashMap::new();
        for member in roster.members() {
            let mut open: Vec<i64> = member
                .open_requests()
                .iter()
                .filter(|(_, since)| since.elapsed() > NOTICEABLE)
                .map(|(id, _)| *id)
                .collect();
            open.sort_unstable();
            now.extend((!open.is_empty()).then_some(((member.lease.subscription, member.lease.fence), open)));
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
            Err(error) => patience.warn(error),
        }
    }
}
