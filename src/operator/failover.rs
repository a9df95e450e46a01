//! Has the database brought up to date as soon as another server, or a restored copy, is behind its address.

use std::time::Duration;

use super::{Operator, prepare};
use crate::{patience::Patience, store};

const INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(operator: &Operator) {
    let database = &operator.config.database;
    let (mut epoch, mut patience) = (database.epoch(), Patience::with("reach the database"));
    loop {
        tokio::time::timeout(INTERVAL, database.epoch_ends(epoch)).await.ok();
        if std::mem::replace(&mut epoch, database.epoch()) != epoch {
            tracing::info!("the database has been restarted, failed over or restored; comparing it with the cluster");
            operator.audit_now.notify_one();
        }
        match async { database.connect().await?.owner().await }.await {
            // A copy from before an upgrade. A schema with no owner may have been dropped on purpose, or be half restored.
            Err(store::Error::NotMigrated) if matches!(database.owner_before_migration().await, Ok(Some(_))) => {
                prepare(&operator.config).await.map_err(|error| patience.warn(error)).ok();
            }
            Err(error) => patience.warn(error),
            Ok(_) => {}
        }
    }
}
