//! Looks now and then for trouble in the database that no delivery would come across.

use std::time::Duration;

use crate::{
    runtime::retrier::Patience,
    store::{self, Connection, Database},
};

const INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(database: &Database) {
    let (mut patience, mut unserved) = (Patience::with("check the database"), Vec::new());
    loop {
        if let Err(error) = run_once(database, &mut unserved).await {
            patience.warn(error);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// `unserved` are the kinds that have been warned of.
async fn run_once(database: &Database, unserved: &mut Vec<String>) -> store::Result<()> {
    let mut connection = database.connect().await?;
    repair_sequences(&mut connection).await?;
    let kinds = connection.unserved_kinds().await?;
    for kind in kinds.iter().filter(|kind| !unserved.contains(kind)) {
        tracing::warn!(
            kind,
            "this release does not know a kind of subscription; its deliveries wait for one that does"
        );
    }
    *unserved = kinds;
    Ok(())
}

/// If there is anything to repair, this ends the epoch.
pub async fn repair_sequences(connection: &mut Connection) -> store::Result<()> {
    if let Some(sequence) = connection.repair_sequences().await? {
        tracing::warn!(sequence, "a sequence was behind its table, as after logical replication; all are advanced");
    }
    Ok(())
}
