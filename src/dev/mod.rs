//! Stands in for the API server and the operator on a developer's machine: keeps the database equal to a folder of manifests.

mod environment;
mod files;
mod manifests;
mod state;
mod sync;

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::bail;
use tokio::sync::watch;

use self::manifests::Manifests;
pub use self::{files::Files, state::StateDirectory};
use crate::{api::Resources, cluster::NotReady, runtime::retrier::Retrier, seal::Keyring, store::Database};

/// How often the files are read. A change counts once two readings agree, since an editor may empty a file before it writes it.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often the database is compared with unchanged files, since a test suite may have emptied or replaced it.
const SYNC_INTERVAL: Duration = Duration::from_secs(3);

pub struct Config {
    pub files: Files,
    /// The namespace of the manifests that name none.
    pub namespace: String,
    pub global_namespaces: Vec<String>,
    pub database: Database,
    pub keys: watch::Receiver<Arc<Keyring>>,
    pub state: StateDirectory,
    pub public_url: String,
    pub not_ready: NotReady,
    pub resources: watch::Sender<Resources>,
}

pub struct Folder {
    config: Config,
    manifests: Manifests,
    texts: files::Texts,
    /// The last pass's reports about the files and the resources.
    reported: BTreeSet<String>,
}

/// Fails if an install owns the database. That may be a copy of production, or production itself.
pub async fn check_unowned(database: &Database) -> anyhow::Result<()> {
    match database.owner_before_migration().await? {
        Some(owner) => Err(Owned(owner).into()),
        None => Ok(()),
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the install {0} owns this database, so it is left alone; set DATABASE_URL to a database of your own")]
struct Owned(String);

impl Folder {
    /// Reads the files. It fails if one of the given paths does not exist.
    pub fn open(config: Config) -> anyhow::Result<Self> {
        let texts = config.files.read();
        if let Some((path, Err(why))) = texts.iter().find(|(path, _)| !path.exists()) {
            bail!("{}: {why}", path.display());
        }
        let mut manifests = Manifests::default();
        manifests.update(&texts, &config.namespace);
        Ok(Self { config, manifests, texts, reported: BTreeSet::new() })
    }

    /// The namespace that commands most likely mean.
    pub fn main_namespace(&self) -> &str {
        self.manifests.resources.keys().next().map_or(&self.config.namespace, |key| &key.namespace)
    }

    /// Makes the database agree with the files, and returns the reports that are new since the last pass.
    pub async fn sync(&mut self) -> anyhow::Result<Vec<String>> {
        let mut reports = self.manifests.faults.clone();
        reports.extend(sync::run(&self.config, &self.manifests).await?);
        if reports.is_empty() {
            reports.push("there is no resource of outboxd.dev yet; for the files in subdirectories, add -R".to_owned());
        }
        let before = std::mem::replace(&mut self.reported, reports.iter().cloned().collect());
        Ok(reports.into_iter().filter(|report| !before.contains(report)).collect())
    }

    /// Follows the files' edits. Returns only when an install has taken the database over.
    pub async fn follow(&mut self, say: impl Fn(&str)) -> anyhow::Error {
        let (mut last_read, mut synced_at, mut retrier) =
            (self.texts.clone(), Instant::now(), Retrier::new("apply the manifests"));
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let read = self.config.files.read();
            if std::mem::replace(&mut last_read, read) == last_read && last_read != self.texts {
                self.texts = last_read.clone();
                for key in self.manifests.update(&self.texts, &self.config.namespace) {
                    self.reported.retain(|report| !report.starts_with(&format!("{key} ")));
                }
            } else if synced_at.elapsed() < SYNC_INTERVAL {
                continue;
            }
            synced_at = Instant::now();
            match self.sync().await {
                Ok(reports) => reports.iter().for_each(|report| say(report)),
                Err(error) if error.is::<Owned>() => return error,
                Err(error) => retrier.warn(error),
            }
        }
    }
}
