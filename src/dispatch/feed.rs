//! Passes the database's news on to this replica's workers.

use std::time::{Duration, Instant};

use super::{Dispatcher, session::Session};
use crate::{
    runtime::retrier::{Patience, poll_interval},
    store,
};

/// The replica that routes hears of nearly everything from its router, which polls anyway.
const WHILE_ROUTING: Duration = Duration::from_millis(500);

/// The last change that this replica's router has made, and wakes the workers for by itself.
#[derive(Clone, Copy, Default)]
pub struct Routed {
    pub origin: Option<uuid::Uuid>,
    pub change: i64,
}

pub async fn follow(dispatcher: &Dispatcher, session: &Session, last_change: i64) {
    let mut feed = Feed { dispatcher, session, seen: last_change, snapshot: String::new(), last_work: Instant::now() };
    let mut patience = Patience::with("read the database's changes");
    loop {
        if let Err(error) = feed.poll().await {
            patience.after(error).await;
            continue;
        }
        patience.reset();
        let may_rest = session.leads(&session.pulse.borrow()) && feed.last_work.elapsed() > 4 * WHILE_ROUTING;
        let rest = if may_rest { WHILE_ROUTING } else { poll_interval(feed.last_work) };
        tokio::time::timeout(rest, dispatcher.news.notified()).await.ok();
    }
}

struct Feed<'a> {
    dispatcher: &'a Dispatcher,
    session: &'a Session,
    /// The last change that has been passed on.
    seen: i64,
    /// There is no later change while the server's snapshot is still this.
    snapshot: String,
    last_work: Instant,
}

impl Feed<'_> {
    async fn poll(&mut self) -> store::Result<()> {
        let (roster, mut connection) = (&self.dispatcher.roster, self.session.storage.control.connect().await?);
        let snapshot = connection.snapshot().await?;
        if snapshot == self.snapshot {
            return Ok(());
        }
        let Some(changes) = connection.changes_after(self.seen).await? else {
            self.seen = connection.last_change().await?;
            roster.reread_all();
            return Ok(());
        };
        for change in changes {
            self.seen = change.seq;
            let routed = *self.dispatcher.routed.borrow();
            let is_own = change.origin.is_some() && change.origin == routed.origin;
            if !is_own || change.seq > routed.change {
                let woken = change.queued.iter().filter(|id| roster.wake(**id)).count();
                if woken > 0 && !is_own {
                    self.last_work = Instant::now();
                }
            }
            for id in change.edited {
                roster.get(id).map_or_else(|| self.session.vacancy.notify_one(), |member| member.edited.notify_one());
            }
        }
        self.snapshot = snapshot;
        Ok(())
    }
}
