//! Sums up the endpoints of this replica's portals, whenever they may have changed.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::leases::LeaseTable;
use crate::{
    runtime::retrier::Retrier,
    store::{self, Database},
};

const INTERVAL: Duration = Duration::from_secs(1);
/// After summing up a portal, the next sum waits this many times as long as that one took. So the totals of a very large portal
/// are some seconds old, and cost the database little.
const PAUSE_FACTOR: u32 = 40;
/// Totals are summed up this often even without a sign of change, in case someone has edited rows by hand.
const LONGEST_AGE: Duration = Duration::from_secs(300);

struct Tracked {
    is_stale: bool,
    summed_at: Instant,
    pause: Duration,
}

pub async fn run(leases: &LeaseTable, database: &Database) {
    let (mut tracked, mut retrier) = (HashMap::new(), Retrier::new("sum up a portal's endpoints"));
    loop {
        tokio::time::sleep(INTERVAL).await;
        if let Err(error) = run_once(leases, database, &mut tracked).await {
            // The signs of change may have been taken and lost, so every portal is summed up again.
            tracked.clear();
            retrier.warn(error);
        }
    }
}

async fn run_once(leases: &LeaseTable, database: &Database, tracked: &mut HashMap<i64, Tracked>) -> store::Result<()> {
    let portals = leases.portals();
    let ids: Vec<i64> = portals.iter().map(|leased| leased.lease.subscription).collect();
    tracked.retain(|id, _| ids.contains(id));
    if ids.is_empty() {
        return Ok(());
    }
    let stale = database.connect().await?.take_stale_totals(&ids).await?;
    for lease in portals.iter().map(|leased| &leased.lease) {
        let started = Instant::now();
        let portal = tracked.entry(lease.subscription).or_insert(Tracked {
            is_stale: true,
            summed_at: started,
            pause: Duration::ZERO,
        });
        let age = started - portal.summed_at;
        portal.is_stale |= stale.contains(&lease.subscription) || age > LONGEST_AGE;
        if portal.is_stale && age >= portal.pause {
            let mut connection = database.connect().await?;
            let summing_since = Instant::now();
            if connection.update_totals(lease).await? {
                leases.mark_stale(lease.subscription);
            }
            *portal = Tracked {
                is_stale: false,
                summed_at: started,
                pause: (summing_since.elapsed() * PAUSE_FACTOR).min(10 * INTERVAL),
            };
        }
    }
    Ok(())
}
