//! Routes a portal's events. A portal reads the journal by itself for good, so that looking up its endpoints never delays the
//! router.

use std::time::{Duration, Instant};

use tokio::{
    sync::oneshot,
    time::{sleep, sleep_until, timeout},
};

use super::{
    CatchUp, REREAD,
    member::{Exit, Member},
    read_route, turn,
};
use crate::{dispatch::Dispatcher, runtime::retrier::Retrier, store::leases::Lease};

/// How often a portal looks at the journal although it has heard of nothing new. News can be missed while another replica takes
/// over the routing.
const RECHECK: Duration = Duration::from_secs(10);

impl CatchUp {
    /// Returns when the portal's row has to be read again.
    pub async fn follow_portal(&self, dispatcher: &Dispatcher, lease: &Lease) {
        let (tenant, mut news) = (lease.tenant(), dispatcher.journal_news.follow(&lease.identity.namespace));
        let route = read_route(&self.database.for_tenant(&tenant), lease.subscription).await;
        let Some((route, position)) = route.filter(|(route, _)| route.unreadable.is_none()) else {
            return sleep(REREAD).await;
        };
        let mut portal = [Member::new(route, tenant, position, oneshot::channel().0)];
        let mut retrier = Retrier::new("route a portal's events");
        loop {
            news.mark_unchanged();
            match turn::run(self, &mut portal).await {
                Ok(true) => dispatcher.news.notify_one(),
                Ok(false) => {}
                Err(error) => {
                    retrier.wait_after(error).await;
                    continue;
                }
            }
            retrier.reset();
            match (&portal[0].exit, portal[0].rests_until(Instant::now())) {
                (Some(Exit::Unreadable), _) => return sleep(REREAD).await,
                (Some(Exit::Changed | Exit::Rejoined), _) => return,
                (None, Some(rested_at)) => sleep_until(rested_at.into()).await,
                (None, None) if portal[0].idle_until.is_some() => _ = timeout(RECHECK, news.changed()).await,
                (None, None) => {}
            }
        }
    }
}
