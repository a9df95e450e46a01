//! Leader election by a Lease in the install namespace.

use std::time::Duration;

use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Config;
use crate::runtime::retrier::Retrier;

const LEASE_NAME: &str = "outboxd-operator";
const LEASE_SECONDS: u64 = 15;
/// The Lease is renewed when this many seconds of it are left.
const RENEW_AT_SECONDS_LEFT: u64 = 10;
/// How often a standby replica checks whether the Lease has been released.
const STANDBY_POLL: Duration = Duration::from_secs(2);

/// Runs `lead` whenever this replica holds the Lease, until `stop` is cancelled. It stops leading as soon as it cannot
/// be sure that it still holds the Lease.
pub async fn run<F: Future<Output = ()>>(config: &Config, stop: &CancellationToken, lead: impl Fn() -> F) {
    let identity = format!("{}-{:08x}", config.name, rand::random::<u32>());
    let mut retrier = Retrier::new("take part in the leader election");
    while !stop.is_cancelled() {
        let Some(elected) = stop.run_until_cancelled(acquire_lease(config, &identity)).await else { return };
        let lease = match elected {
            Ok(lease) => lease,
            Err(error) => {
                retrier.wait_after(error).await;
                continue;
            }
        };
        retrier.reset();
        tracing::info!("leading");
        tokio::select! {
            () = lead() => {}
            _ = lease.changed() => tracing::warn!("could not keep the Lease; no longer leading"),
            () = stop.cancelled() => drop(timeout(Duration::from_secs(2), lease.release()).await),
        }
    }
}

/// Waits until this replica holds the Lease.
async fn acquire_lease(config: &Config, identity: &str) -> Result<LeaseManager, LeaseManagerError> {
    let lease = LeaseManagerBuilder::new(config.cluster.client.clone(), LEASE_NAME)
        .with_namespace(&config.cluster.install_namespace)
        .with_identity(identity)
        .with_duration(LEASE_SECONDS)
        .with_grace(RENEW_AT_SECONDS_LEFT)
        .build()
        .await?;
    // The timeout restarts the check. Without it, the library would sleep until the holder's Lease expires, and miss an
    // early release.
    while !timeout(STANDBY_POLL, lease.changed()).await.unwrap_or(Ok(false))? {}
    Ok(lease)
}
