//! Tells this replica's portals when their namespace has new entries in the journal, so that none of them has to poll.

use std::{collections::HashMap, sync::Mutex};

use tokio::sync::watch;

use crate::runtime::lock;

#[derive(Default)]
pub struct JournalNews(Mutex<HashMap<String, watch::Sender<()>>>);

impl JournalNews {
    pub fn follow(&self, namespace: &str) -> watch::Receiver<()> {
        lock(&self.0).entry(namespace.to_owned()).or_default().subscribe()
    }

    pub fn is_followed(&self) -> bool {
        let mut namespaces = lock(&self.0);
        namespaces.retain(|_, sender| !sender.is_closed());
        !namespaces.is_empty()
    }

    pub fn tell<'a>(&self, namespaces: impl Iterator<Item = &'a str>) {
        let followed = lock(&self.0);
        namespaces.filter_map(|namespace| followed.get(namespace)).for_each(|sender| sender.send_replace(()));
    }

    pub fn tell_all(&self) {
        lock(&self.0).values().for_each(|sender| sender.send_replace(()));
    }
}
