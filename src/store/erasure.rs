//! Finds the events that an erasure may cover, and removes them with all that was recorded about them.

use jiff::Timestamp;

use super::{Connection, Result};
use crate::postgres::{from_row, query};

/// How many rows one statement scans.
const SCAN: i32 = 50_000;
/// Events that lie far apart are in different bundles, and erasing looks into each of those under the routing lock. So one
/// statement erases only from a few stretches of event numbers.
const STRETCH: i64 = 256;
const STRETCHES_AT_ONCE: usize = 16;
/// The most events that are erased under one hold of the routing lock.
const EVENTS_AT_ONCE: usize = 500;
/// How many bundles of the history one statement writes anew. Their subscriptions cannot record results meanwhile.
const BUNDLES_AT_ONCE: usize = 32;
/// A mask and bits that every fingerprint has.
const ANY_FINGERPRINT: (i64, i64) = (0, 0);

/// An event that has to be read to know whether the erasure covers it.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub event: i64,
    /// None if the event was found in the inbox.
    pub seq: Option<i64>,
}

/// The result of scanning part of a table.
pub struct Scanned {
    pub candidates: Vec<Candidate>,
    /// The place after which the next scan starts, or None at the end of the table.
    pub next_after: Option<i64>,
}

/// How many deliveries of some events one subscription has.
pub struct DeliveryCount {
    pub subscription: i64,
    pub namespace: String,
    pub deliveries: i64,
    pub undelivered: i64,
}

from_row!(DeliveryCount { subscription, namespace, deliveries, undelivered });

impl Connection {
    pub async fn now(&mut self) -> Result<Timestamp> {
        self.value(query("SELECT clock_timestamp()")).await
    }

    /// Returns some of a namespace's unrouted events, which have no fingerprints, after the event number `after`.
    pub async fn scan_inbox(&mut self, namespace: &str, after: i64) -> Result<Scanned> {
        let statement =
            query("SELECT event FROM outbox.inbox WHERE event > $2 AND namespace = $1 ORDER BY event LIMIT $3");
        let events: Vec<i64> = self.column(statement.bind(namespace).bind(after).bind(SCAN)).await?;
        let candidates = events.iter().map(|event| Candidate { event: *event, seq: None }).collect();
        Ok(Scanned { candidates, next_after: events.last().copied() })
    }

    /// Scans some of a namespace's journal after the seq `after`, for fingerprints that have `bits` under `mask`.
    pub async fn scan_journal(&mut self, namespace: &str, after: i64, (mask, bits): (i64, i64)) -> Result<Scanned> {
        let statement = query("SELECT * FROM outbox.scan_fingerprints($1, $2, $3, $4, $5)").bind(namespace).bind(after);
        let (next_after, seqs, events): (Option<i64>, Vec<i64>, Vec<i64>) =
            self.one(statement.bind(SCAN).bind(mask).bind(bits)).await?;
        let candidates = seqs.into_iter().zip(events).map(|(seq, event)| Candidate { event, seq: Some(seq) }).collect();
        Ok(Scanned { candidates, next_after })
    }

    /// The namespaces with which this one has shared its events, as far as that is still recorded.
    pub async fn readers_of(&mut self, namespace: &str) -> Result<Vec<String>> {
        self.column(query("SELECT DISTINCT reader FROM outbox.consents WHERE source IN ($1, '*')").bind(namespace))
            .await
    }

    /// Counts the events' deliveries in every namespace.
    pub async fn count_deliveries_of(&mut self, events: &[i64]) -> Result<Vec<DeliveryCount>> {
        let statement = query(
            "SELECT subscription, r.namespace, deliveries, undelivered FROM (
                 SELECT subscription, count(*) AS deliveries, count(*) FILTER (WHERE is_undelivered) AS undelivered
                 FROM unnest($1) AS wanted, LATERAL (
                     SELECT subscription, true AS is_undelivered FROM outbox.pending_of(wanted)
                     UNION ALL SELECT subscription, failed FROM outbox.finished_of(wanted) OFFSET 0
                 ) found GROUP BY subscription
             ) counted JOIN outbox.routes r ON r.id = subscription",
        );
        self.all(statement.bind(events)).await
    }

    /// Removes all of a namespace's data. Returns the numbers of subscriptions and of events that were removed.
    pub async fn erase(&mut self, namespace: &str) -> Result<(usize, usize)> {
        let grants = query("SELECT outbox.revoke_publisher(role, $1) FROM outbox.publishers WHERE namespace = $1");
        self.run(query("SELECT outbox.check_namespace($1)").bind(namespace)).await?;
        self.run(grants.bind(namespace)).await?;
        self.run(query("DELETE FROM outbox.captured_tables WHERE namespace = $1").bind(namespace)).await?;
        self.run(query("DELETE FROM outbox.sources WHERE namespace = $1").bind(namespace)).await?;
        let portals = query("SELECT id FROM outbox.routes WHERE namespace = $1 AND kind = 'WebhookPortal'");
        for portal in self.column(portals.bind(namespace)).await? {
            self.remove_all_customers(portal).await?;
        }
        let mut locked = self.lock_routing().await?;
        let subscriptions: Vec<i64> =
            locked.column(query("SELECT id FROM outbox.routes WHERE namespace = $1").bind(namespace)).await?;
        locked.discard(&subscriptions).await?;
        locked.commit().await?;
        while self.prune_discarded().await? {}

        let events = self.erase_all_events(namespace).await?;
        self.run(query("DELETE FROM outbox.seen_types WHERE namespace = $1").bind(namespace)).await?;
        self.run(query("DELETE FROM outbox.consents WHERE $1 IN (reader, source)").bind(namespace)).await?;
        self.run(query("DELETE FROM outbox.event_types WHERE namespace = $1").bind(namespace)).await?;
        self.run(query("DELETE FROM outbox.unready_event_types WHERE namespace = $1").bind(namespace)).await?;
        Ok((subscriptions.len(), events))
    }

    /// The inbox comes first, so that an event which is routed meanwhile is found in the journal.
    async fn erase_all_events(&mut self, namespace: &str) -> Result<usize> {
        let (mut erased, mut after_event, mut after_seq) = (0, Some(0), Some(0));
        while let Some(after) = after_event {
            let scanned = self.scan_inbox(namespace, after).await?;
            erased += self.erase_events(&scanned.candidates).await?.len();
            after_event = scanned.next_after;
        }
        while let Some(after) = after_seq {
            let scanned = self.scan_journal(namespace, after, ANY_FINGERPRINT).await?;
            erased += self.erase_events(&scanned.candidates).await?.len();
            after_seq = scanned.next_after;
        }
        Ok(erased)
    }

    /// Erases events, and returns the numbers of those that it found. One that was routed after it was found in the inbox is
    /// left for the scan of the journal.
    pub async fn erase_events(&mut self, candidates: &[Candidate]) -> Result<Vec<i64>> {
        let stretches: Vec<_> = candidates.chunk_by(|one, next| one.event / STRETCH == next.event / STRETCH).collect();
        let mut erased = Vec::new();
        for some in stretches.chunks(STRETCHES_AT_ONCE) {
            let some = some.concat();
            self.erase_from_history_bundles(&some).await?;
            for few in some.chunks(EVENTS_AT_ONCE) {
                erased.extend(self.erase_at_once(few).await?);
            }
        }
        Ok(erased)
    }

    /// An event can be in a bundle of every subscription. Writing those anew beforehand, without the routing lock, leaves
    /// `erase_at_once` only the bundles that are recorded in between.
    async fn erase_from_history_bundles(&mut self, candidates: &[Candidate]) -> Result<()> {
        let events: Vec<i64> = candidates.iter().filter(|it| it.seq.is_some()).map(|it| it.event).collect();
        let statement = query("SELECT * FROM outbox.history_bundles_of($1)").bind(&events);
        let found: Vec<(i64, i64)> = self.all(statement).await?;
        for some in found.chunks(BUNDLES_AT_ONCE) {
            let (subscriptions, bundles): (Vec<i64>, Vec<i64>) = some.iter().copied().unzip();
            let statement = query("SELECT outbox.erase_from_history_bundles($1, $2, $3)").bind(&events);
            self.run(statement.bind(subscriptions).bind(bundles)).await?;
        }
        Ok(())
    }

    async fn erase_at_once(&mut self, candidates: &[Candidate]) -> Result<Vec<i64>> {
        let seqs: Vec<i64> = candidates.iter().filter_map(|candidate| candidate.seq).collect();
        let unrouted: Vec<i64> = candidates.iter().filter(|it| it.seq.is_none()).map(|it| it.event).collect();
        let mut locked = self.lock_routing().await?;
        let (erased, touched): (Vec<i64>, Vec<i64>) =
            locked.one(query("SELECT * FROM outbox.erase($1, $2)").bind(seqs).bind(unrouted)).await?;
        if !touched.is_empty() {
            locked.mark_edited(&touched).await?;
        }
        locked.commit().await.map(|()| erased)
    }
}
