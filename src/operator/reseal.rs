//! Seals customers' endpoints again after the sealing key has changed. Resources need none of this, since a reconcile does it.

use std::time::Duration;

use super::Operator;
use crate::{
    runtime::retrier::Retrier,
    seal::{EndpointSettings, Keyring},
    store,
};

/// A dispatcher that has not got the new key yet goes on sealing with the old one, so one pass is not enough.
const INTERVAL: Duration = Duration::from_secs(10);

pub async fn run(operator: &Operator) {
    let (mut keys, mut retrier, mut was_left) =
        (operator.keys.clone(), Retrier::new("seal customers' endpoints again"), 0);
    loop {
        let keyring = keys.borrow_and_update().clone();
        match run_once(operator, &keyring).await {
            Ok(left) if std::mem::replace(&mut was_left, left) != left && left > 0 => {
                tracing::warn!(
                    endpoints = left,
                    "customers' endpoints are sealed with a key that is not in the list; put it back"
                );
            }
            Ok(_) => {}
            Err(error) => retrier.warn(error),
        }
        tokio::select! {
            Ok(()) = keys.changed() => {}
            () = tokio::time::sleep(INTERVAL) => {}
        }
    }
}

/// Returns how many endpoints are still sealed with another key than the first.
async fn run_once(operator: &Operator, keyring: &Keyring) -> store::Result<i64> {
    let (key_ids, mut connection) = (keyring.key_ids(), operator.config.database.connect().await?);
    let mut left = connection.count_sealed_otherwise(key_ids[0]).await?;
    operator.metrics.set_endpoints_to_reseal(left);
    if left == 0 || operator.other_owner(&mut connection).await?.is_some() {
        return Ok(0);
    }
    let (earlier, mut after) = (key_ids.iter().copied().filter(|id| *id != key_ids[0]).collect::<Vec<_>>(), 0);
    loop {
        let rows = connection.sealed_with(&earlier, after).await?;
        let Some(last) = rows.last() else { break };
        after = last.id;
        let resealed = rows.into_iter().filter_map(|row| {
            let settings = keyring.unseal::<EndpointSettings>(&row.identity, &row.sealed).ok()?.settings;
            let sealed = keyring.seal(&row.identity, &settings);
            Some((row, sealed))
        });
        connection.reseal_endpoints(&resealed.collect::<Vec<_>>(), key_ids[0]).await?;
    }
    if after > 0 {
        left = connection.count_sealed_otherwise(key_ids[0]).await?;
        operator.metrics.set_endpoints_to_reseal(left);
        tracing::info!(left, "sealed customers' endpoints with the new key");
    }
    Ok(left)
}
