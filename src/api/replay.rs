//! Handles replay, which queues a subscription's deliveries of retained events again.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Instant};

use axum::{Json, extract::State};

use super::{
    Api, Shared,
    actions::run_detached,
    auth::access::{Allowed, UpdateDeliveries},
    events::EventQuery,
    extract::{Input, Segments, bound_or, parse_time_or_age},
    idempotency::{IdempotencyKey, Start},
    lookup::{SubscriptionPath, selection_of, warn_if_not_sending},
    model::{ReplayRequest, Replayed},
    problem::{Problem, Result},
};
use crate::{
    event::Event,
    filter::{Filter, answers::Answers},
    ingest::cloudevents::random_uuid,
    runtime::batch,
    share::Tenant,
    store::{Database, consents::Consents, redelivery::Redeliveries},
};

/// How many events are replayed under one permit. A filter with programs may be slow, so it gets smaller pages.
const PAGE: usize = 500;
const PAGE_WITH_PROGRAMS: usize = 100;
/// How many bytes of event data are loaded at a time, for a filter that reads the data.
const CHUNK_BYTES: usize = 1 << 20;
const STILL_CATCHING_UP: &str =
    "the subscription is still catching up, so the events that it has not reached are left out; replay those later";

/// Replay events
///
/// Queues the retained events of a time range that the subscription's present filter matches, without dampening. Their
/// requests have the header `outboxd-redelivery: true`. It skips those that are pending there. Of another namespace, it takes
/// only what was published while that one shared its events. Takes `Idempotency-Key`. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/replay", request_body = ReplayRequest, responses((status = 200, description = "How many", body = Replayed)))]
pub async fn replay(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    key: IdempotencyKey,
    Input(request): Input<ReplayRequest>,
) -> Result<Json<Replayed>> {
    let ReplayRequest { types, source, subject, .. } = request.clone();
    let narrowing = EventQuery::new(types, source, subject, false, &allowed.tenant)?;
    let permit = api.shares.readers.take(&allowed.tenant, 1).await;
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let selection = selection_of(&mut connection, &subscription).await?;

    let key = if request.dry_run { IdempotencyKey::default() } else { key };
    let bound = bound_or(request.bound, connection.bound(subscription.id).await?)?;
    let bound = match key.start(&mut connection, subscription.id, &request, bound).await? {
        Start::Run(bound) => bound,
        Start::Answered(answer) => return Ok(Json(answer)),
    };
    let since = parse_time_or_age("since", Some(&request.since), bound)?.unwrap_or_default();
    let until = parse_time_or_age("until", request.until.as_deref(), bound)?.map_or(bound, |until| until.min(bound));
    if since >= until {
        return Err(Problem::bad_request(format!("since must be before until, and before now, which is {bound:.0}")));
    }
    // A subscription that is catching up gets the later events anyway, by the filter that they were published under.
    let behind = connection.routes(Some(&[subscription.id])).await?.pop().and_then(|route| route.behind);
    let seqs = connection.seq_before(since).await?..behind.unwrap_or(connection.journal_head().await?);
    let consents = connection.consents(allowed.namespace()).await?;
    let database = allowed.database(&api).in_epoch(connection.epoch());
    drop(connection);
    if let Some((_, problem)) = Filter::check(&selection, &allowed.tenant).await? {
        return Err(Problem::conflict(problem));
    }
    drop(permit);

    let mut replay = Replay {
        api: api.clone(),
        database,
        tenant: allowed.tenant.clone(),
        subscription: subscription.id,
        filter: Filter::compile(&selection),
        narrowing,
        consents,
        request,
        answer: Replayed { since, until, bound, ..Replayed::default() },
    };
    run_detached(async move {
        let result = replay.run(seqs).await;
        if !replay.request.dry_run {
            api.audit(&allowed.user_name, &subscription, "Replayed", &replay.describe());
        }
        result?;
        let (mut answer, mut connection) = (replay.answer, replay.database.connect().await?);
        answer.warnings = warnings(&api, &answer);
        answer.warnings.extend(behind.map(|_| STILL_CATCHING_UP.to_owned()));
        answer.warnings.extend(warn_if_not_sending(&mut connection, &subscription).await?);
        key.finish(&mut connection, subscription.id, &answer).await.map(|()| Json(answer))
    })
    .await
}

fn warnings(api: &Api, Replayed { skipped, since, bound, .. }: &Replayed) -> Vec<String> {
    let skipped =
        (*skipped > 0).then(|| format!("skipped {skipped} that are pending there, or were when they were counted"));
    let is_past_retention = bound.duration_since(*since).unsigned_abs() > api.retain.0;
    let retention = is_past_retention
        .then(|| format!("the range reaches past retention, so events older than {} may be missing", api.retain));
    skipped.into_iter().chain(retention).collect()
}

struct Replay {
    api: Arc<Api>,
    database: Database,
    tenant: Tenant,
    subscription: i64,
    filter: Filter,
    /// The request's own globs, which an event must match as well as the filter.
    narrowing: EventQuery,
    consents: Consents,
    request: ReplayRequest,
    /// The range and the bound, and the counts so far.
    answer: Replayed,
}

impl Replay {
    fn describe(&self) -> String {
        let Replayed { replayed, since, until, .. } = self.answer;
        let options = [(self.request.new_ids, ", with new webhook-ids"), (self.request.keep_order, ", in order")];
        let options: String = options.into_iter().filter_map(|(is_set, words)| is_set.then_some(words)).collect();
        format!("replayed events from {since:.0} to {until:.0}{options}: {replayed}")
    }

    /// Replays the journal entries with `seqs.start < seq <= seqs.end`, in the journal's order.
    async fn run(&mut self, seqs: Range<i64>) -> Result<()> {
        let (mut after, range) = (seqs.start, self.answer.since..self.answer.until);
        let page = if self.filter.programs().next().is_some() { PAGE_WITH_PROGRAMS } else { PAGE };
        loop {
            let _permit = self.api.shares.readers.take(&self.tenant, 1).await;
            let mut connection = self.database.connect().await?;
            let mut entries = connection.journal_after(after, &self.filter.namespaces, page).await?;
            entries.retain(|entry| entry.seq <= seqs.end);
            let Some(last) = entries.last() else { return Ok(()) };
            after = last.seq;
            let numbers: Vec<i64> = entries.iter().map(|entry| entry.event).collect();
            let mut events = in_order(&numbers, connection.events_without_data(&numbers).await?);
            drop(connection);
            events.retain(|event| {
                range.contains(&event.created_at)
                    && self.consents.cover(event)
                    && self.filter.considers(&event.namespace, &event.type_)
            });
            let mut events = self.narrowing.matching(events).await?;
            while !events.is_empty() {
                let count = batch::fitting(events.iter().map(|event| event.size.unsigned_abs() as usize), CHUNK_BYTES);
                let deliveries = self.match_events(events.drain(..count).collect()).await?;
                self.queue(&deliveries).await?;
            }
        }
    }

    async fn match_events(&self, mut events: Vec<Event>) -> Result<Redeliveries> {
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
        let mut deliveries = Redeliveries::default();
        for event in &events {
            let salt = if self.request.new_ids { random_uuid() } else { event.salt };
            self.filter.choose(event, &answers).lanes.iter().for_each(|lane| deliveries.push(lane, event.number, salt));
        }
        Ok(deliveries)
    }

    async fn queue(&mut self, deliveries: &Redeliveries) -> Result<()> {
        let (mut connection, bound) = (self.database.connect().await?, self.answer.bound);
        let queued = if self.request.dry_run {
            connection.count_redeliveries(self.subscription, deliveries, bound).await?
        } else {
            let queued = connection.redeliver(self.subscription, deliveries, bound, self.request.keep_order).await?;
            queued.ok_or(Problem::conflict("the subscription was purged during the replay"))?
        };
        self.answer.replayed += queued;
        self.answer.skipped += deliveries.count() - queued;
        Ok(())
    }
}

/// Puts events, which the database returns in any order, in the order of `numbers`.
fn in_order(numbers: &[i64], events: Vec<Event>) -> Vec<Event> {
    let mut events: HashMap<i64, Event> = events.into_iter().map(|event| (event.number, event)).collect();
    numbers.iter().filter_map(|number| events.remove(number)).collect()
}
