//! Checks the database periodically for problems that delivery would not reveal: sequences that are behind their
//! tables, kinds of subscription that this release does not know, and captures that miss changes.

use std::time::Duration;

use crate::{
    runtime::retrier::Retrier,
    store::{self, Connection, Database},
};

const INTERVAL: Duration = Duration::from_secs(5);

/// The problems that the last check found, so that a warning is not repeated on every check.
#[derive(Default)]
struct Logged {
    kinds: Vec<String>,
    captures: Vec<(String, String, String)>,
}

pub async fn run(database: &Database) {
    let (mut retrier, mut logged) = (Retrier::new("check the database"), Logged::default());
    loop {
        if let Err(error) = run_once(database, &mut logged).await {
            retrier.warn(error);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn run_once(database: &Database, logged: &mut Logged) -> store::Result<()> {
    let mut connection = database.connect().await?;
    repair_sequences(&mut connection).await?;
    let kinds = connection.unserved_kinds().await?;
    for kind in kinds.iter().filter(|kind| !logged.kinds.contains(kind)) {
        tracing::warn!(
            kind,
            "this release does not know a kind of subscription; its deliveries wait for one that does"
        );
    }
    logged.kinds = kinds;
    let captures = connection.check_captures().await?;
    for (namespace, table, problem) in captures.iter().filter(|capture| !logged.captures.contains(capture)) {
        tracing::warn!(namespace, table, problem, "a captured table needs attention");
    }
    logged.captures = captures;
    Ok(())
}

/// Advances the sequences if any is behind its table. Doing so ends the current epoch.
pub async fn repair_sequences(connection: &mut Connection) -> store::Result<()> {
    if let Some(sequence) = connection.repair_sequences().await? {
        tracing::warn!(sequence, "a sequence was behind its table, as after logical replication; all are advanced");
    }
    Ok(())
}
