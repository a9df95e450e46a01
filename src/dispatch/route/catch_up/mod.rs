//! Routes events from the journal for the subscriptions that are behind, until each can rejoin the router.
//!
//! The subscriptions of one namespace catch up as a group, so an event is read and parsed once for all that have come to
//! it. One whose filter turns out to be slow leaves for a group of its own.

mod fan_out;
mod member;
mod portal;
mod turn;

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot};

use self::member::{Exit, Member};
use super::matching::Route;
use crate::{
    filter::Filter,
    runtime::{lock, offload, retrier::Retrier},
    sandbox::Failure,
    share::{FairPool, Portion, Tenant},
    store::{self, Database},
};

/// How often a route that this release does not understand is read again.
const REREAD: Duration = Duration::from_secs(5);
/// How many entries of the journal make a page.
const PAGE: usize = 500;
/// The most pages of events, each with up to 2 MiB of data, that are in memory at once.
const PAGES: usize = 16;

/// A namespace, and the id of the subscription if it is in a group of its own.
type GroupKey = (Arc<str>, Option<i64>);

/// The groups of one session.
pub struct CatchUp {
    database: Database,
    groups: Mutex<HashMap<GroupKey, mpsc::UnboundedSender<Member>>>,
    pages: FairPool,
    /// Only one group at a time waits for the routing lock or holds it, so the router never waits for more than one.
    writes: FairPool,
}

impl CatchUp {
    pub fn new(database: Database) -> Arc<Self> {
        let (pages, writes) = (FairPool::new(PAGES, Portion::QUARTER), FairPool::new(1, Portion::HALF));
        Arc::new(Self { database, groups: Mutex::default(), pages, writes })
    }

    /// Returns when the subscription has rejoined the router or no longer exists. Dropping it leaves the group.
    pub async fn run(self: Arc<Self>, tenant: Tenant, subscription: i64) {
        let database = self.database.for_tenant(&tenant);
        while let Some((route, position)) = read_route(&database, subscription).await {
            let mut exit = Exit::Unreadable;
            if route.unreadable.is_none() {
                let (sender, receiver) = oneshot::channel();
                self.join(Member::new(route, tenant.clone(), position, sender));
                exit = receiver.await.unwrap_or(Exit::Unreadable);
            }
            match exit {
                Exit::Rejoined => return,
                Exit::Changed => {}
                Exit::Unreadable => tokio::time::sleep(REREAD).await,
            }
        }
    }

    fn join(self: &Arc<Self>, member: Member) {
        let (key, mut groups) = (group_of(&member), lock(&self.groups));
        // A group's channel is closed only if its task has crashed.
        groups.retain(|_, group| !group.is_closed());
        let group = groups.entry(key.clone()).or_insert_with(|| {
            let (sender, arrivals) = mpsc::unbounded_channel();
            tokio::spawn(self.clone().run_group(key, arrivals));
            sender
        });
        group.send(member).ok();
    }

    /// Gives the members turns, in rotation, until none is left.
    async fn run_group(self: Arc<Self>, key: GroupKey, mut arrivals: mpsc::UnboundedReceiver<Member>) {
        let (mut members, mut retrier) = (VecDeque::new(), Retrier::new("route past events"));
        loop {
            members.retain(Member::is_wanted);
            {
                let mut groups = lock(&self.groups);
                members.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
                if members.is_empty() {
                    groups.remove(&key);
                    return;
                }
            }
            let mut cohort = match member::take_cohort(&mut members, Instant::now()) {
                Ok(cohort) => cohort,
                Err(wake_at) => {
                    members.extend(tokio::time::timeout_at(wake_at.into(), arrivals.recv()).await.ok().flatten());
                    continue;
                }
            };
            match turn::run(&self, &mut cohort).await {
                Ok(_) => retrier.reset(),
                Err(error) => retrier.wait_after(error).await,
            }
            for member in cohort.into_iter().filter_map(Member::stay_or_exit) {
                if group_of(&member) == key { members.push_back(member) } else { self.join(member) }
            }
        }
    }
}

/// Returns a subscription's route and its place in the journal, or None if it is not behind.
async fn read_route(database: &Database, subscription: i64) -> Option<(Route, i64)> {
    let read = || async { database.connect().await?.routes(Some(&[subscription])).await };
    let row = Retrier::new("route past events").until_ok(read).await.pop()?;
    let position = row.behind?;
    Some((offload::blocking(|| Route::compile(row)).await, position))
}

fn group_of(member: &Member) -> GroupKey {
    (member.tenant.namespace.clone(), member.is_slow.then_some(member.route.id))
}

/// Returns a message for the status if this dispatcher cannot route the subscription's events.
pub async fn why_unreadable(database: &Database, tenant: &Tenant, subscription: i64) -> store::Result<Option<String>> {
    let Some(row) = database.connect().await?.routes(Some(&[subscription])).await?.pop() else { return Ok(None) };
    let mut why = row.unreadable;
    for selection in row.timeline.0.iter().flat_map(|period| &period.selection) {
        match Filter::check(selection, tenant).await {
            Ok(Some((Failure::Invalid(_), problem))) => {
                why = Some(format!("its stored filter does not compile: {problem}"))
            }
            Err(unavailable) => return Ok(Some(unavailable.to_string())),
            Ok(_) => {}
        }
    }
    Ok(why.map(|why| format!("{why}; its events wait for a dispatcher that can read it, so upgrade the dispatchers")))
}
