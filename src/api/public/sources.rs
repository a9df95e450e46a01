//! A dispatcher's copy of the WebhookSources. It holds all of them, so that a request for one that does not exist causes
//! no query.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use tokio::sync::watch;
use uuid::Uuid;

use super::request_counter::SourceMetrics;
use crate::{
    api::problem::{Problem, Result},
    resources::SourceName,
    runtime::lock,
    seal::{Keyring, SourceSettings},
    store::{
        self, Database,
        sources::{CACHE_TTL, SourceSpecRow},
    },
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(10);

pub struct Source {
    pub name: SourceName,
    pub row: SourceSpecRow,
    revision: Uuid,
    keyring: Arc<Keyring>,
    /// Unsealed on the first request, so that an edit of one source does not cost unsealing all.
    settings: OnceLock<std::result::Result<SourceSettings, String>>,
}

impl Source {
    /// Returns the settings, or why no request can be checked.
    pub fn settings(&self) -> std::result::Result<&SourceSettings, &str> {
        let unseal = || {
            let problem = || self.row.problem.clone().unwrap_or_default();
            let sealed = self.row.sealed.as_ref().ok_or_else(problem)?;
            let unsealed =
                self.keyring.unseal::<SourceSettings>(&self.name, sealed).map_err(|error| error.to_string())?;
            Some(unsealed.settings).filter(|settings| settings.is_secret_usable).ok_or_else(problem)
        };
        self.settings.get_or_init(unseal).as_ref().map_err(String::as_str)
    }
}

#[derive(Default)]
struct Snapshot {
    /// The database's marker of the sources, and the keys. The snapshot is current while neither has changed.
    mark: Option<(i64, Arc<Keyring>)>,
    by_name: HashMap<SourceName, Arc<Source>>,
}

pub struct Sources {
    database: Database,
    keys: watch::Receiver<Arc<Keyring>>,
    metrics: SourceMetrics,
    last: Mutex<Arc<Snapshot>>,
    /// The outcome of the last read, which concurrent requests share. A failure is kept too, so that an outage costs no
    /// more queries or warnings than usual.
    fresh: moka::future::Cache<(), Result<Arc<Snapshot>>>,
}

impl Sources {
    pub fn new(database: Database, keys: watch::Receiver<Arc<Keyring>>, metrics: SourceMetrics) -> Self {
        let fresh = moka::future::Cache::builder().time_to_live(CACHE_TTL).build();
        Self { database, keys, metrics, last: Mutex::default(), fresh }
    }

    /// Fails for every name alike if the database cannot be read.
    pub async fn get(&self, name: &SourceName) -> Result<Option<Arc<Source>>> {
        let snapshot = self.fresh.get_with((), async { self.read().await.map_err(Problem::from) }).await?;
        Ok(snapshot.by_name.get(name).cloned())
    }

    /// The source as it was last read, for counting a request while the database is out of reach.
    pub fn last_known(&self, name: &SourceName) -> Option<Arc<Source>> {
        lock(&self.last).by_name.get(name).cloned()
    }

    /// Keeps `last_known` current while no requests come. The dispatcher already warns if the database is out of reach.
    pub async fn refresh_periodically(&self) {
        loop {
            _ = self.read().await;
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
    }

    async fn read(&self) -> store::Result<Arc<Snapshot>> {
        let (last, keyring) = (lock(&self.last).clone(), self.keys.borrow().clone());
        let mut connection = self.database.connect().await?;
        let mark = Some((connection.sources_mark().await?, keyring.clone()));
        if mark == last.mark {
            return Ok(last);
        }
        let mut by_name = HashMap::new();
        for store::sources::StoredSource { name, revision, row } in connection.sources().await? {
            let same = last.by_name.get(&name).filter(|it| it.revision == revision && it.keyring == keyring).cloned();
            let new =
                || Source { name: name.clone(), row, revision, keyring: keyring.clone(), settings: OnceLock::new() };
            by_name.insert(name.clone(), same.unwrap_or_else(|| Arc::new(new())));
        }
        last.by_name.keys().filter(|name| !by_name.contains_key(name)).for_each(|name| self.metrics.forget(name));
        let snapshot = Arc::new(Snapshot { mark, by_name });
        *lock(&self.last) = snapshot.clone();
        Ok(snapshot)
    }
}
