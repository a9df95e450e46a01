//! Handles erasing, which removes the events that have certain attributes, with all that was recorded about them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use axum::{Json, extract::State};

use super::{
    Api, Shared,
    auth::access::{Allowed, DeleteEvents},
    detach::run_detached,
    extract::{Params, bound_or},
    model::{EraseQuery, Erased},
    problem::{Problem, Result},
};
use crate::{
    event::erasure::{self, Erasure},
    share::Tenant,
    store::{Database, erasure::Candidate},
};

/// How many events are read, and erased under the routing lock, at a time.
const CHUNK: usize = 200;
/// A notice has at most this much data, and only a notice's data is needed.
const NOTICE_BYTES: i32 = 32 << 10;
/// The most subscriptions that get a Kubernetes Event of their own for one erasure.
const MAX_AUDITED: usize = 20;

/// Erase events
///
/// Removes the events that have all of the given attributes, with their deliveries, attempts and stored replies, in every
/// namespace that got them. Values are exact, and at least one is needed. Needs `delete events`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/events", params(EraseQuery), responses((status = 200, description = "How many", body = Erased)))]
pub async fn erase(
    State(api): Shared,
    allowed: Allowed<DeleteEvents>,
    Params(query): Params<EraseQuery>,
) -> Result<Json<Erased>> {
    let erasure = Erasure::new(allowed.namespace(), query.attributes().map(|(_, value)| value.cloned()))
        .ok_or(Problem::bad_request("give at least one of subject, source, id and customer"))?;
    let mut connection = allowed.database(&api).connect().await?;
    let bound = bound_or(query.bound, connection.now().await?)?;
    let mut eraser = Eraser {
        api: api.clone(),
        database: allowed.database(&api).in_epoch(connection.epoch()),
        tenant: allowed.tenant.clone(),
        erasure,
        is_dry: query.dry_run,
        answer: Erased { bound, ..Erased::default() },
        counted: HashSet::new(),
        scanned_through: HashMap::new(),
        recipients: BTreeMap::new(),
    };
    drop(connection);
    run_detached(async move {
        let result = eraser.run(allowed.namespace()).await;
        if !query.dry_run {
            eraser.audit(&allowed, &query).await?;
        }
        result.map(|()| Json(eraser.answer))
    })
    .await
}

struct Eraser {
    api: Arc<Api>,
    database: Database,
    tenant: Tenant,
    erasure: Erasure,
    is_dry: bool,
    /// The bound, and the counts so far.
    answer: Erased,
    /// The events that a dry run has counted. It meets an event twice if that is routed meanwhile.
    counted: HashSet<i64>,
    /// The seq up to which each namespace's journal has been scanned.
    scanned_through: HashMap<String, i64>,
    /// The number of erased deliveries of each subscription, by namespace and id.
    recipients: BTreeMap<(String, i64), i64>,
}

impl Eraser {
    async fn run(&mut self, namespace: &str) -> Result<()> {
        self.scan(namespace).await?;
        // Notices are in the namespaces of the subscriptions. The events' own namespace is scanned again, since a delivery
        // may have failed during the first scan.
        let readers = self.database.connect().await?.readers_of(namespace).await?;
        let recipients = self.recipients.keys().map(|(namespace, _)| namespace.clone());
        for namespace in recipients.chain(readers).chain([namespace.to_owned()]).collect::<BTreeSet<_>>() {
            self.scan(&namespace).await?;
        }
        Ok(())
    }

    /// The inbox is scanned first, so that an event which is routed meanwhile is found in the journal.
    async fn scan(&mut self, namespace: &str) -> Result<()> {
        let mut after = Some(0);
        while let Some(number) = after {
            let scanned = self.database.connect().await?.scan_inbox(namespace, number).await?;
            self.examine(&scanned.candidates).await?;
            after = scanned.next_after;
        }
        loop {
            let after = self.scanned_through.get(namespace).copied().unwrap_or(0);
            let scanned =
                self.database.connect().await?.scan_journal(namespace, after, self.erasure.mask_and_bits()).await?;
            let Some(through) = scanned.next_after else { return Ok(()) };
            self.examine(&scanned.candidates).await?;
            self.scanned_through.insert(namespace.to_owned(), through);
        }
    }

    /// Reads the candidates, and erases or counts those that are covered.
    async fn examine(&mut self, candidates: &[Candidate]) -> Result<()> {
        for chunk in candidates.chunks(CHUNK) {
            let _permit = self.api.shares.readers.take(&self.tenant, 1).await;
            let mut connection = self.database.connect().await?;
            let numbers: Vec<i64> = chunk.iter().map(|it| it.event).filter(|it| !self.counted.contains(it)).collect();
            let (mut events, mut notices) = (HashSet::new(), Vec::new());
            for event in connection.events_without_data(&numbers).await? {
                if event.created_at <= self.answer.bound && self.erasure.covers(&event) {
                    events.insert(event.number);
                } else if erasure::is_notice(&event) {
                    notices.push(event.number);
                }
            }
            let mut covered: Vec<i64> = events.iter().copied().collect();
            if !notices.is_empty() {
                let notices = connection.events_with_small_data(&notices, NOTICE_BYTES).await?;
                covered.extend(notices.iter().filter(|it| self.erasure.covers_notice(it)).map(|it| it.number));
            }
            if covered.is_empty() {
                continue;
            }
            for count in connection.count_deliveries_of(&events.iter().copied().collect::<Vec<_>>()).await? {
                self.answer.deliveries += count.deliveries;
                self.answer.undelivered += count.undelivered;
                *self.recipients.entry((count.namespace, count.subscription)).or_default() += count.deliveries;
            }
            if self.is_dry {
                self.counted.extend(&covered);
            } else {
                let chosen: Vec<Candidate> = chunk.iter().filter(|it| covered.contains(&it.event)).copied().collect();
                covered = connection.erase_events(&chosen).await?;
            }
            let erased = covered.iter().filter(|number| events.contains(number)).count();
            self.answer.erased += erased;
            self.answer.notices += covered.len() - erased;
        }
        Ok(())
    }

    /// Names the attributes and not their values, which are what had to be forgotten.
    async fn audit(&self, allowed: &Allowed<DeleteEvents>, query: &EraseQuery) -> Result<()> {
        let (user, namespace) = (&allowed.user_name, allowed.namespace());
        let names: Vec<&str> = query.attributes().into_iter().filter_map(|(name, value)| value.map(|_| name)).collect();
        let what = format!("erased events by {}: {}", names.join(" and "), self.answer.erased);
        self.api.audit_in_namespace(user, namespace, "Erased", &what);
        let subscriptions = self.database.connect().await?.scope(Some(namespace), None).await?;
        let affected =
            subscriptions.iter().filter_map(|it| Some((it, self.recipients.get(&(namespace.to_owned(), it.id))?)));
        for (subscription, count) in affected.take(MAX_AUDITED) {
            self.api.audit(user, subscription, "Erased", &format!("erased events, and with them deliveries: {count}"));
        }
        Ok(())
    }
}
