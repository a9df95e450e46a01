//! Bounds a listener's connections, and shares them between namespaces.
//!
//! A new connection is never refused, because its client may be legitimate. When a limit is exceeded, the oldest
//! connection of the group that has too many is closed instead. A connection belongs to the anonymous group until one
//! of its requests is authorised, and from then on to the namespace of its latest authorised request.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::{Arc, Mutex},
};

use tokio_util::sync::CancellationToken;

use crate::runtime::lock;

/// The namespace that a connection counts against, or `None` for the anonymous group.
type Group = Option<Arc<str>>;

pub struct Connections(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    limit: usize,
    last_id: u64,
    /// The connections of each group by id, each with the token that closes it. Ids only increase, so the first entry
    /// of a group is its oldest connection.
    groups: HashMap<Group, BTreeMap<u64, CancellationToken>>,
    group_of: HashMap<u64, Group>,
}

/// The client of one connection.
pub struct Peer {
    pub address: IpAddr,
    pub id: u64,
    table: Arc<Mutex<Table>>,
}

/// A guard that keeps a connection in the table until it is dropped.
pub struct OpenConnection {
    pub peer: Arc<Peer>,
    evicted: CancellationToken,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(Table { limit, ..Table::default() })))
    }

    /// Registers a new connection in the anonymous group, which may evict an older connection.
    pub fn open(&self, address: IpAddr) -> OpenConnection {
        let (mut table, evicted) = (lock(&self.0), CancellationToken::new());
        table.last_id += 1;
        let id = table.last_id;
        table.insert(id, None, evicted.clone());
        OpenConnection { peer: Arc::new(Peer { address, id, table: self.0.clone() }), evicted }
    }
}

impl Table {
    /// Adds a connection to a group. The anonymous group may hold a quarter of the limit, and a namespace half. If the
    /// group is now over its share, its oldest connection is evicted. Otherwise, if the total is over the limit, the
    /// oldest connection of the largest group is evicted.
    fn insert(&mut self, id: u64, group: Group, evicted: CancellationToken) {
        self.group_of.insert(id, group.clone());
        let group_limit = self.limit / if group.is_some() { 2 } else { 4 };
        let members = self.groups.entry(group).or_default();
        members.insert(id, evicted);
        let group_to_shrink = match members.len() > group_limit {
            true => Some(&*members),
            false if self.group_of.len() > self.limit => self.groups.values().max_by_key(|members| members.len()),
            false => None,
        };
        let oldest = group_to_shrink.and_then(|members| members.keys().next().copied());
        if let Some(evicted) = oldest.and_then(|oldest| self.remove(oldest)) {
            evicted.cancel();
        }
    }

    fn remove(&mut self, id: u64) -> Option<CancellationToken> {
        let group = self.group_of.remove(&id)?;
        let members = self.groups.get_mut(&group)?;
        let evicted = members.remove(&id);
        if members.is_empty() {
            self.groups.remove(&group);
        }
        evicted
    }
}

impl Peer {
    /// Records that a request on this connection was authorised in `namespace`, and moves the connection to that group.
    pub fn authorised_in(&self, namespace: &Arc<str>) {
        let mut table = lock(&self.table);
        if table.group_of.get(&self.id).is_some_and(|group| group.as_ref() != Some(namespace))
            && let Some(evicted) = table.remove(self.id)
        {
            table.insert(self.id, Some(namespace.clone()), evicted);
        }
    }

    /// Returns the namespace of this connection's latest authorised request.
    pub fn namespace(&self) -> Option<Arc<str>> {
        lock(&self.table).group_of.get(&self.id)?.clone()
    }
}

impl OpenConnection {
    pub async fn run_until_evicted(self, serving: impl Future) {
        self.evicted.run_until_cancelled(serving).await;
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        lock(&self.peer.table).remove(self.peer.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_closes_only_the_oldest_connections_of_its_own_group() {
        let connections = Connections::new(16);
        let open = |namespace: Option<&str>, count| -> Vec<OpenConnection> {
            let one = |_| {
                let open = connections.open([127, 0, 0, 1].into());
                namespace.inspect(|namespace| open.peer.authorised_in(&Arc::from(*namespace)));
                open
            };
            (0..count).map(one).collect()
        };
        let groups = [open(Some("shop"), 2), open(Some("a"), 100), open(Some("b"), 100), open(None, 100)];
        let alive = |group: &Vec<OpenConnection>| group.iter().filter(|open| !open.evicted.is_cancelled()).count();
        assert_eq!(groups.each_ref().map(alive), [2, 5, 5, 4]);
        assert!(groups.iter().all(|group| !group.last().unwrap().evicted.is_cancelled()));
    }
}
