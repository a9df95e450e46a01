//! Passes the database's news on to this replica's workers.

use std::time::{Duration, Instant};

use super::{Dispatcher, session::Session};
use crate::{
    patience::{Patience, poll_interval},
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
    let mut patience = Patience::with("read the database's changes");
    let mut seen = Some(last_change);
    loop {
        let Err(error) = poll(dispatcher, session, seen.take(), &mut patience).await;
        patience.after(error).await;
    }
}

/// With nothing `seen`, news may have been missed, or a new server may number it anew, so everything is read again.
async fn poll(
    dispatcher: &Dispatcher,
    session: &Session,
    seen: Option<i64>,
    patience: &mut Patience,
) -> store::Result<std::convert::Infallible> {
    let roster = &dispatcher.roster;
    let mut connection = dispatcher.control.connect().await?;
    let mut seen = match seen {
        Some(seen) => seen,
        None => connection.last_change().await.inspect(|_| forget_all(dispatcher))?,
    };
    let mut last_work = Instant::now();
    let mut server = String::new();
    loop {
        for change in connection.changes_after(seen).await? {
            seen = change.seq;
            let routed = *dispatcher.routed.borrow();
            let is_own = change.origin.is_some() && change.origin == routed.origin;
            if !is_own || change.seq > routed.change {
                let woken = change.queued.iter().filter(|id| roster.wake(**id)).count();
                if woken > 0 && !is_own {
                    last_work = Instant::now();
                }
            }
            for id in change.edited {
                roster.get(id).map_or_else(|| session.vacancy.notify_one(), |member| member.edited.notify_one());
            }
        }
        patience.reset();
        // Behind a pooler, the server can change while the connection stays.
        let serving = session.pulse.borrow().server.clone();
        if !server.is_empty() && server != serving {
            seen = connection.last_change().await?;
            forget_all(dispatcher);
        }
        server = serving;
        let may_rest = session.leads(&session.pulse.borrow()) && last_work.elapsed() > 4 * WHILE_ROUTING;
        let rest = if may_rest { WHILE_ROUTING } else { poll_interval(last_work) };
        tokio::time::timeout(rest, dispatcher.news.notified()).await.ok();
    }
}

fn forget_all(dispatcher: &Dispatcher) {
    dispatcher.recent.clear();
    dispatcher.roster.reread_all();
}
