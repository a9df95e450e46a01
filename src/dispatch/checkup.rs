//! Checks the database periodically for problems that delivery would not reveal: sequences that are behind their
//! tables, and kinds of subscription that this release does not know.

use std::time::Duration;

use crate::{
    runtime::retrier::Retrier,
    store::{self, Connection, Database},
};

const INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(database: &Database) {
    let (mut retrier, mut logged_kinds) = (Retrier::new("check the database"), Vec::new());
    loop {
        if let Err(error) = run_once(database, &mut logged_kinds).await {
            retrier.warn(error);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// `logged_kinds` holds the unknown kinds that were already logged, so that the warning is not repeated on every check.
async fn run_once(database: &Database, logged_kinds: &mut Vec<String>) -> store::Result<()> {
    let mut connection = database.connect().await?;
    repair_sequences(&mut connection).await?;
    let kinds = connection.unserved_kinds().await?;
    for kind in kinds.iter().filter(|kind| !logged_kinds.contains(kind)) {
        tracing::warn!(
            kind,
            "this release does not know a kind of subscription; its deliveries wait for one that does"
        );
    }
    *logged_kinds = kinds;
    Ok(())
}

/// Advances the sequences if any is behind its table. Doing so ends the current epoch.
pub async fn repair_sequences(connection: &mut Connection) -> store::Result<()> {
    if let Some(sequence) = connection.repair_sequences().await? {
        tracing::warn!(sequence, "a sequence was behind its table, as after logical replication; all are advanced");
    }
    Ok(())
}
