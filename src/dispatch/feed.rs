//! Passes the database's news on to this replica's workers.

use std::time::Instant;

use super::{Dispatcher, session::Session};
use crate::{
    patience::{Patience, poll_interval},
    store,
};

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
        None => connection.last_change().await.inspect(|_| roster.reread_all())?,
    };
    let mut last_work = Instant::now();
    let mut server = String::new();
    loop {
        for change in connection.changes_after(seen).await? {
            seen = change.seq;
            // The router wakes this replica's workers by itself.
            if change.origin != Some(session.id) && change.queued.iter().filter(|id| roster.wake(**id)).count() > 0 {
                last_work = Instant::now();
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
            roster.reread_all();
        }
        server = serving;
        tokio::time::sleep(poll_interval(last_work)).await;
    }
}
