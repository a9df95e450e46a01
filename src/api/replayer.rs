//! Queues the deliveries of retained events again: for a subscription, for all endpoints of a portal, or for one of them.

use std::{collections::BTreeMap, ops::Range, time::Instant};

use super::{
    events::{EventQuery, in_order},
    extract::{bound_or, parse_time_or_age},
    idempotency::{IdempotencyKey, Start},
    model::{ReplayRequest, Replayed},
    problem::{Problem, Result},
};
use crate::{
    event::Event,
    filter::{Filter, answers::Answers, customer::fingerprint_of, endpoint::EndpointFilter, selection::Selection},
    ingest::cloudevents::random_uuid,
    portal::audience::{self, FilterAt},
    resources::Span,
    runtime::batch,
    share::{FairPool, Tenant},
    store::{Connection, Database, consents::Consents, events::JournalEntry, redelivery::Redeliveries},
};

/// How many events are replayed under one permit. A filter with programs may be slow, so it gets smaller pages.
const PAGE: usize = 500;
const PAGE_WITH_PROGRAMS: usize = 100;
/// How many bytes of event data are loaded at a time, for a filter that reads the data.
const CHUNK_BYTES: usize = 1 << 20;
const STILL_CATCHING_UP: &str =
    "the subscription is still catching up, so the events that it has not reached are left out; replay those later";

/// Whom a replay is for.
pub struct Target {
    /// The id of the subscription or the portal, whose namespace and filter follow.
    pub resource: i64,
    pub namespace: String,
    pub selection: Selection,
    pub endpoint: Option<OneEndpoint>,
}

pub struct OneEndpoint {
    pub id: i64,
    pub customer: String,
    /// What the customer's request narrows the replay to.
    pub narrowing: EndpointFilter,
}

pub enum Prepared {
    Ready(Box<Replay>),
    /// The same request was made before, with the same key.
    Answered(Replayed),
}

pub struct Replay {
    readers: FairPool,
    database: Database,
    tenant: Tenant,
    target: Target,
    key: IdempotencyKey,
    filter: Filter,
    /// The request's own globs, which an event must match as well as the filter.
    narrowing: EventQuery,
    consents: Consents,
    request: ReplayRequest,
    /// The journal entries to replay are those with `seqs.start < seq <= seqs.end`.
    seqs: Range<i64>,
    is_catching_up: bool,
    /// The range and the bound, and the counts so far.
    answer: Replayed,
}

impl Target {
    /// The subscription under which the bound is taken, and the idempotency key is kept.
    fn subscription(&self) -> i64 {
        self.endpoint.as_ref().map_or(self.resource, |endpoint| endpoint.id)
    }
}

impl Replay {
    /// `database` must be pinned to the epoch that the target's ids are from.
    pub async fn prepare(
        readers: &FairPool,
        database: Database,
        tenant: &Tenant,
        target: Target,
        key: IdempotencyKey,
        request: ReplayRequest,
    ) -> Result<Prepared> {
        let ReplayRequest { types, source, subject, .. } = request.clone();
        let narrowing = EventQuery::new(types, source, subject, false, tenant)?;
        let _permit = readers.take(tenant, 1).await;
        let mut connection = database.connect().await?;
        let key = if request.dry_run { IdempotencyKey::default() } else { key };
        let bound = bound_or(request.bound, connection.bound(target.subscription()).await?)?;
        let started = match &target.endpoint {
            Some(endpoint) => key.start(&mut connection, endpoint.id, &(&request, &endpoint.narrowing), bound).await?,
            None => key.start(&mut connection, target.resource, &request, bound).await?,
        };
        let bound = match started {
            Start::Run(bound) => bound,
            Start::Answered(answer) => return Ok(Prepared::Answered(answer)),
        };
        let since = parse_time_or_age("since", Some(&request.since), bound)?.unwrap_or_default();
        let until =
            parse_time_or_age("until", request.until.as_deref(), bound)?.map_or(bound, |until| until.min(bound));
        if since >= until {
            return Err(Problem::bad_request(format!(
                "since must be before until, and before now, which is {bound:.0}"
            )));
        }
        // A subscription that is catching up gets the later events anyway, by the filter that they were published under.
        let behind = connection.routes(Some(&[target.resource])).await?.pop().and_then(|route| route.behind);
        let seqs = connection.seq_before(since).await?..behind.unwrap_or(connection.journal_head().await?);
        // A portal is always behind, though mostly by nothing.
        let is_catching_up = behind.is_some()
            && (target.selection.customer_from.is_none()
                || !connection.journal_after(seqs.end, &target.selection.namespaces, 1).await?.is_empty());
        let consents = connection.consents(&target.namespace).await?;
        drop(connection);
        if let Some((_, problem)) = Filter::check(&target.selection, tenant).await? {
            return Err(Problem::conflict(problem));
        }
        Ok(Prepared::Ready(Box::new(Self {
            readers: readers.clone(),
            database,
            tenant: tenant.clone(),
            filter: Filter::compile(&target.selection),
            target,
            key,
            narrowing,
            consents,
            request,
            seqs,
            is_catching_up,
            answer: Replayed { since, until, bound, ..Replayed::default() },
        })))
    }

    /// Says what has been done so far, unless it is a dry run.
    pub fn describe(&self) -> Option<String> {
        let Replayed { replayed, since, until, .. } = self.answer;
        let options = [(self.request.new_ids, ", with new webhook-ids"), (self.request.keep_order, ", in order")];
        let options: String = options.into_iter().filter_map(|(is_set, words)| is_set.then_some(words)).collect();
        (!self.request.dry_run).then(|| format!("replayed events from {since:.0} to {until:.0}{options}: {replayed}"))
    }

    /// Returns the answer, with its warnings and the caller's own, and stores it under the idempotency key.
    pub async fn finish(self: Box<Self>, retain: Span, warning: Option<String>) -> Result<Replayed> {
        let Replayed { skipped, since, bound, .. } = self.answer;
        let skipped =
            (skipped > 0).then(|| format!("skipped {skipped} that are pending there, or were when they were counted"));
        let retention = (bound.duration_since(since).unsigned_abs() > retain.0)
            .then(|| format!("the range reaches past retention, so events older than {retain} may be missing"));
        // How far the portal has come with other customers' events is not one customer's concern.
        let catching_up = (self.is_catching_up && self.target.endpoint.is_none()).then(|| STILL_CATCHING_UP.to_owned());
        let answer = Replayed {
            warnings: [skipped, retention, catching_up, warning].into_iter().flatten().collect(),
            ..self.answer
        };
        self.key.finish(&mut self.database.connect().await?, self.target.subscription(), &answer).await.map(|()| answer)
    }

    /// Replays the journal's entries in their order.
    pub async fn run(&mut self) -> Result<()> {
        let (mut after, range) = (self.seqs.start, self.answer.since..self.answer.until);
        while after < self.seqs.end {
            let _permit = self.readers.take(&self.tenant, 1).await;
            let mut connection = self.database.connect().await?;
            let (entries, Some(through)) = self.page_after(&mut connection, after).await? else { break };
            after = through;
            let numbers: Vec<i64> =
                entries.iter().filter(|entry| entry.seq <= self.seqs.end).map(|entry| entry.event).collect();
            let mut events = in_order(&numbers, connection.events_without_data(&numbers).await?);
            drop(connection);
            events.retain(|event| {
                range.contains(&event.created_at)
                    && self.consents.cover(event)
                    && self.filter.considers(&event.namespace, &event.type_)
                    && self.target.endpoint.as_ref().is_none_or(|endpoint| endpoint.narrowing.takes_attributes(event))
            });
            if let Some((endpoint, from)) = self.target.endpoint.as_ref().zip(self.filter.customer_from.as_ref()) {
                events = audience::addressed_to(&self.database, events, from, &endpoint.customer).await?;
            }
            let mut events = self.narrowing.matching(events).await?;
            while !events.is_empty() {
                let count = batch::fitting(events.iter().map(|event| event.size.unsigned_abs() as usize), CHUNK_BYTES);
                for (subscription, deliveries) in self.match_events(events.drain(..count).collect()).await? {
                    self.queue(subscription, &deliveries).await?;
                }
            }
        }
        Ok(())
    }

    /// Returns the next entries, and the seq up to which it has looked, which is None at the end of the journal.
    async fn page_after(&self, connection: &mut Connection, after: i64) -> Result<(Vec<JournalEntry>, Option<i64>)> {
        let page = if self.filter.programs().next().is_some() { PAGE_WITH_PROGRAMS } else { PAGE };
        if let Some((endpoint, from)) = self.target.endpoint.as_ref().zip(self.filter.customer_from.as_ref()) {
            let fingerprint = fingerprint_of(&endpoint.customer, from);
            return Ok(connection.journal_matching(after, &self.target.namespace, fingerprint, page).await?);
        }
        let entries = connection.journal_after(after, &self.filter.namespaces, page).await?;
        let through = entries.last().map(|entry| entry.seq);
        Ok((entries, through))
    }

    /// Returns the deliveries to queue, by the id of their subscription.
    async fn match_events(&self, mut events: Vec<Event>) -> Result<BTreeMap<i64, Redeliveries>> {
        if self.filter.reads_data() {
            let numbers: Vec<i64> = events.iter().map(|event| event.number).collect();
            events = in_order(&numbers, self.database.connect().await?.events(&numbers).await?);
        }
        let tasks: Vec<_> = events.iter().flat_map(|event| self.filter.tasks(event)).collect();
        let (mut answers, mut answered) = (Answers::default(), 0);
        while answered < tasks.len() {
            if self.filter.programs().any(|program| program.rests_until(Instant::now()).is_some()) {
                let queued = if self.request.dry_run { 0 } else { self.answer.replayed };
                return Err(Problem::conflict(format!(
                    "the filter keeps exceeding a limit, so the replay stopped with {queued} deliveries queued; simplify the filter"
                )));
            }
            answered += answers.ask_some(&self.tenant, &tasks[answered..]).await?;
        }
        let chosen = events.iter().map(|event| (event, self.filter.choose(event, &answers).lanes));
        let (matched, lanes): (Vec<&Event>, Vec<Vec<&str>>) = chosen.filter(|(_, lanes)| !lanes.is_empty()).unzip();
        let mut deliveries: BTreeMap<i64, Redeliveries> = BTreeMap::new();
        for ((event, lanes), subscriptions) in matched.iter().zip(lanes).zip(self.recipients_of(&matched).await?) {
            let salt = if self.request.new_ids { random_uuid() } else { event.salt };
            for subscription in subscriptions {
                lanes
                    .iter()
                    .for_each(|lane| deliveries.entry(subscription).or_default().push(lane, event.number, salt));
            }
        }
        Ok(deliveries)
    }

    /// Returns the subscriptions that are to get each event which the filter has taken.
    async fn recipients_of(&self, events: &[&Event]) -> Result<Vec<Vec<i64>>> {
        let Some(from) = &self.filter.customer_from else { return Ok(vec![vec![self.target.resource]; events.len()]) };
        let customers =
            audience::customers_of(&self.database, &events.iter().map(|event| (*event, from)).collect::<Vec<_>>())
                .await?;
        let only = self.target.endpoint.as_ref().map(|endpoint| endpoint.id);
        Ok(audience::endpoints_for(&self.database, self.target.resource, events, &customers, FilterAt::Present, only)
            .await?)
    }

    async fn queue(&mut self, subscription: i64, deliveries: &Redeliveries) -> Result<()> {
        let (mut connection, bound) = (self.database.connect().await?, self.answer.bound);
        let queued = if self.request.dry_run {
            connection.count_redeliveries(subscription, deliveries, bound).await?
        } else {
            match connection.redeliver(subscription, deliveries, bound, self.request.keep_order).await? {
                Some(queued) => queued,
                // One of a portal's many endpoints has been removed.
                None if subscription != self.target.subscription() => return Ok(()),
                None => return Err(Problem::conflict("the subscription was purged during the replay")),
            }
        };
        self.answer.replayed += queued;
        self.answer.skipped += deliveries.count() - queued;
        Ok(())
    }
}
