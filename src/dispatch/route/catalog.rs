//! Keeps the router's compiled copy of the routes, and caches which of them may want each namespace and event type.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{index::Index, matching::Route};
use crate::{
    event::Event,
    runtime::offload,
    store::{self, Connection, routing::RouteRow},
};

/// Publishers can invent any number of types, so the cache is emptied when it holds more than this many references to
/// routes. Each entry counts as ten more, for its own overhead.
const MAX_CACHED: usize = 100_000;
/// The cache is also emptied this often, so that a type still in use re-enters `newly_seen` and its last-seen time is
/// updated in the database.
const CACHED_FOR: Duration = Duration::from_secs(60);

pub struct Catalog {
    /// The seq of the last change that the catalog reflects.
    pub seen: i64,
    routes: Index,
    by_type: HashMap<(String, String), Arc<[Arc<Route>]>>,
    cached: usize,
    cached_since: Instant,
    /// The namespaces and types that have entered the cache since they were last taken.
    pub newly_seen: BTreeSet<(String, String)>,
}

impl Catalog {
    pub async fn load(connection: &mut Connection) -> store::Result<Self> {
        let seen = connection.last_change().await?;
        let mut catalog = Self {
            seen,
            routes: Index::default(),
            by_type: HashMap::new(),
            cached: 0,
            cached_since: Instant::now(),
            newly_seen: BTreeSet::new(),
        };
        catalog.insert(connection.routes(None).await?).await;
        Ok(catalog)
    }

    /// Applies the edits made since `seen`, and returns whether any route may have changed. If the caller holds the
    /// routing lock, no edit can commit meanwhile, so the catalog is then exactly up to date.
    pub async fn refresh(&mut self, connection: &mut Connection) -> store::Result<bool> {
        let Some(changes) = connection.changes_after(self.seen).await? else {
            *self = Self::load(connection).await?;
            return Ok(true);
        };
        let seen = changes.last().map_or(self.seen, |change| change.seq);
        let edited: Vec<i64> = changes.into_iter().flat_map(|change| change.edited).collect();
        if !edited.is_empty() {
            // The router keeps using the catalog after some errors, so it is not modified until every read has
            // succeeded.
            let rows = connection.routes(Some(&edited)).await?;
            edited.iter().for_each(|id| self.routes.remove(*id));
            self.insert(rows).await;
        }
        self.seen = seen;
        Ok(!edited.is_empty())
    }

    async fn insert(&mut self, rows: Vec<RouteRow>) {
        let compile = || {
            rows.into_iter()
                .filter(|row| row.behind.is_none())
                .map(|row| Arc::new(Route::compile(row)))
                .collect::<Vec<_>>()
        };
        offload::blocking(compile).await.into_iter().for_each(|route| self.routes.insert(route));
        self.forget_types();
    }

    fn forget_types(&mut self) {
        (self.by_type, self.cached, self.cached_since) = (HashMap::new(), 0, Instant::now());
    }

    /// The routes that may want the event.
    pub fn candidates(&mut self, event: &Event) -> Arc<[Arc<Route>]> {
        if self.cached > MAX_CACHED || self.cached_since.elapsed() > CACHED_FOR {
            self.forget_types();
        }
        let candidates = self.by_type.entry((event.namespace.clone(), event.type_.clone())).or_insert_with(|| {
            let candidates = self.routes.considering(event);
            self.newly_seen.insert((event.namespace.clone(), event.type_.clone()));
            self.cached += 10 + candidates.len();
            candidates
        });
        candidates.clone()
    }
}
