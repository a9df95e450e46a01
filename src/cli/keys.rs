//! Loads the sealing keys from a flag, a file or a Secret, and reloads them when the file or the Secret changes.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::watch;

use crate::{
    cluster::{Cluster, install_secrets},
    runtime::retrier::Retrier,
    seal::Keyring,
};

/// The entry of the Kubernetes Secret's data that holds the sealing keys.
const SECRET_KEY: &str = "key";

pub type Keys = watch::Receiver<Arc<Keyring>>;

#[derive(clap::Args)]
pub struct KeyArgs {
    /// 32 bytes in base64 that encrypt secrets in the database. Of a comma-separated list the first seals and all unseal
    #[arg(long, env = "OUTBOXD_SEALING_KEY", hide_env_values = true, value_name = "KEYS", group = "keys")]
    sealing_key: Option<SecretString>,

    /// A file with the same, which is read again when it changes
    #[arg(long, env = "OUTBOXD_SEALING_KEY_FILE", value_name = "FILE", group = "keys")]
    sealing_key_file: Option<PathBuf>,
}

impl KeyArgs {
    pub fn is_given(&self) -> bool {
        self.sealing_key.is_some() || self.sealing_key_file.is_some()
    }

    pub async fn load(&self) -> anyhow::Result<Keys> {
        if let Some(keys) = &self.sealing_key {
            return Ok(watch::channel(Arc::new(keys.expose_secret().parse()?)).1);
        }
        let path = self
            .sealing_key_file
            .clone()
            .context("give --sealing-key or --sealing-key-file; make a key with `openssl rand -base64 32`")?;
        let read = move || {
            let path = path.clone();
            async move {
                let keys = async { anyhow::Ok(String::from_utf8_lossy(&tokio::fs::read(&path).await?).parse()?) };
                keys.await.map_err(|error| anyhow!("{}: {error}", path.display()))
            }
        };
        Ok(poll_for_changes(read().await?, Duration::from_secs(1), move |_| read()))
    }
}

/// Reads the keys from a Secret in the install namespace, and polls the Secret for changes. If the Secret is missing at
/// start, it is created with a new random key. If it goes missing later, it is created again from the keys in memory.
pub async fn from_secret(cluster: Cluster, name: String) -> Keys {
    let read = move |fallback: String| {
        let (cluster, name) = (cluster.clone(), name.clone());
        async move {
            let secret = install_secrets::get_or_create(&cluster, &name, &[(SECRET_KEY, &fallback)]).await?;
            let keys = secret
                .data
                .unwrap_or_default()
                .remove(SECRET_KEY)
                .with_context(|| format!("the Secret {name} has no key {SECRET_KEY:?}"))?;
            String::from_utf8_lossy(&keys.0).parse().map_err(|error| anyhow!("the Secret {name}: {error}"))
        }
    };
    let first = Retrier::new("read the sealing key").until_ok(|| read(Keyring::random_key())).await;
    poll_for_changes(first, Duration::from_secs(5), move |current| read(current.expose()))
}

/// Polls `read` in the background and publishes the keys when they change. The last good keys stay in force while their
/// source is missing or broken.
fn poll_for_changes<F>(first: Keyring, interval: Duration, read: impl Fn(&Keyring) -> F + Send + 'static) -> Keys
where
    F: Future<Output = anyhow::Result<Keyring>> + Send,
{
    let (sender, receiver) = watch::channel(Arc::new(first));
    tokio::spawn(async move {
        let mut retrier = Retrier::new("read the sealing key again");
        loop {
            tokio::time::sleep(interval).await;
            let current = sender.borrow().clone();
            match read(&current).await {
                Ok(keys) if keys == *current => {}
                Ok(keys) => {
                    tracing::info!("the sealing keys have changed");
                    sender.send_replace(Arc::new(keys));
                }
                Err(error) => retrier.warn(error),
            }
        }
    });
    receiver
}
