//! Follows the database's change feed, and tells this replica's workers of new deliveries and edited subscriptions.

use std::time::{Duration, Instant};

use super::{Dispatcher, later_wakeups::LaterWakeups, session::Session};
use crate::{
    runtime::retrier::Retrier,
    store::{
        self,
        changes::FROM_BACKLOG,
        discovery::{Wait, longest_wait},
    },
};

/// The longest time between polls on the replica that routes. It can be long because the router wakes the feed for every change
/// that it has not made itself. So it matters only while the router is failing.
const INTERVAL_WHILE_ROUTING: Duration = Duration::from_secs(2);
/// The shortest time between polls, so that a stream of changes is read a few at a time.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(2);

/// The last change that this replica's router has made. The router itself wakes the workers for its changes up to this
/// one, so the feed does not wake them again.
#[derive(Clone, Copy, Default)]
pub struct Routed {
    /// The id with which the router marks its changes.
    pub origin: Option<uuid::Uuid>,
    /// The seq of the change.
    pub change: i64,
}

/// Forever reads the changes after the seq `last_change`.
pub async fn follow(dispatcher: &Dispatcher, session: &Session, last_change: i64) {
    let mut feed = Feed {
        dispatcher,
        session,
        last_seq: last_change,
        journal_seq: None,
        later: LaterWakeups::default(),
        last_work: Instant::now(),
    };
    let mut retrier = Retrier::new("read the database's changes");
    loop {
        match feed.poll_and_wait().await {
            Ok(()) => retrier.reset(),
            Err(error) => retrier.wait_after(error).await,
        }
    }
}

struct Feed<'a> {
    dispatcher: &'a Dispatcher,
    session: &'a Session,
    /// The seq of the last change that was passed on to the workers.
    last_seq: i64,
    /// The last seq of the journal that this replica's portals were told of, while the feed is what tells them.
    journal_seq: Option<i64>,
    later: LaterWakeups,
    /// When a change from elsewhere than this replica's router last woke a worker. Polling slows down from then on.
    last_work: Instant,
}

impl Feed<'_> {
    /// Polls, and returns once there may be something new.
    async fn poll_and_wait(&mut self) -> store::Result<()> {
        let next_poll = Instant::now() + SHORTEST_INTERVAL;
        self.poll().await?;
        tokio::time::sleep_until(next_poll.into()).await;
        let Self { dispatcher, session, .. } = *self;
        let until_later =
            self.later.next_due().map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        if session.leads(&session.heartbeat.borrow()) {
            tokio::time::timeout(INTERVAL_WHILE_ROUTING.min(until_later), dispatcher.news.notified()).await.ok();
            return Ok(());
        }
        let quiet = self.last_work.elapsed();
        let longest = longest_wait(quiet).min(until_later);
        let wait = Wait { seen_change: self.last_seq, seen_seq: self.journal_seq, quiet, longest };
        session.storage.control.connect().await?.await_work(wait).await
    }

    async fn poll(&mut self) -> store::Result<()> {
        let (leases, mut connection) = (&self.dispatcher.leases, self.session.storage.control.connect().await?);
        self.later.take_due(Instant::now()).for_each(|id| _ = leases.wake(id));

        let news = &self.dispatcher.journal_news;
        // On the replica that routes, the router tells the portals.
        if self.session.leads(&self.session.heartbeat.borrow()) || !news.is_followed() {
            if self.journal_seq.take().is_some() {
                news.tell_all();
            }
        } else if self.journal_seq.is_none() {
            self.journal_seq = Some(connection.journal_head().await?);
            news.tell_all();
        }

        if let Some(seq) = self.journal_seq {
            let namespaces = connection.namespaces_after(seq).await?;
            news.tell(namespaces.iter().map(|(namespace, _)| &**namespace));
            self.journal_seq = namespaces.iter().map(|(_, seq)| *seq).max().or(Some(seq));
        }
        let Some(changes) = connection.changes_after(self.last_seq).await? else {
            // Some unread changes may have been pruned, so every worker has to read its subscription again.
            self.last_seq = connection.last_change().await?;
            leases.reread_all();
            return Ok(());
        };
        for change in changes {
            self.last_seq = change.seq;
            let routed = *self.dispatcher.routed.borrow();
            let is_from_own_router = change.origin.is_some() && change.origin == routed.origin;
            if change.origin == Some(FROM_BACKLOG) {
                let held: Vec<i64> = change.queued.iter().copied().filter(|id| leases.get(*id).is_some()).collect();
                if held.len() < change.queued.len() {
                    self.session.endpoints_due.notify_one();
                }
                self.last_work = Instant::now();
                self.later.add(&held, self.last_work);
            } else if !is_from_own_router || change.seq > routed.change {
                let woken = change.queued.iter().filter(|id| leases.wake(**id)).count();
                // A router queues nothing for endpoints, so only a change without an origin can have made one due.
                if woken < change.queued.len() && change.origin.is_none() {
                    self.session.endpoints_due.notify_one();
                }
                if woken > 0 && !is_from_own_router {
                    self.last_work = Instant::now();
                }
            }
            if !change.edited.is_empty() {
                leases.endpoints_of(&change.edited).iter().for_each(|leased| leased.edited.notify_one());
                self.session.endpoints_due.notify_one();
            }
            for id in change.edited {
                // An edited subscription that this replica does not hold may be new, and so may need to be leased.
                leases.get(id).map_or_else(|| self.session.unowned.notify_one(), |leased| leased.edited.notify_one());
            }
        }
        Ok(())
    }
}
