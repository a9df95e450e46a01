//! Handles replay, which queues a subscription's deliveries of retained events again.

use std::ops::Range;

use axum::{Json, extract::State};
use jiff::Timestamp;

use super::{
    Shared,
    actions::run_detached,
    auth::access::{Allowed, UpdateDeliveries},
    extract::{Input, Segments, parse_time_or_age},
    lookup::{SubscriptionPath, selection_of},
    model::{ReplayRequest, Replayed},
    problem::{Problem, Result},
};
use crate::{
    event::Event,
    filter::{Filter, answers::Answers},
    runtime::batch,
    share::{Permit, Tenant},
    store::{Database, consents::Consents, routing::NewDeliveries},
};

const PAGE: usize = 500;
/// How many bytes of event data are loaded at a time, for a filter that reads the data.
const CHUNK_BYTES: usize = 1 << 20;

/// Replay events
///
/// Queues the retained events of a time range that the subscription's present filter matches, with their `webhook-id`s
/// unchanged, and without order or dampening. Of another namespace, it takes only what was published while that one
/// shared its events. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/replay", request_body = ReplayRequest, responses((status = 200, description = "How many", body = Replayed)))]
pub async fn replay(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    Input(request): Input<ReplayRequest>,
) -> Result<Json<Replayed>> {
    let since = parse_time_or_age("since", Some(&request.since))?.unwrap_or_default();
    let range = since..parse_time_or_age("until", request.until.as_deref())?.unwrap_or(Timestamp::MAX);
    if range.is_empty() {
        return Err(Problem::bad_request("since must be before until"));
    }
    let _permit = api.shares.readers.take(&allowed.tenant, 1).await;
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let selection = selection_of(&mut connection, &subscription).await?;
    let seqs = connection.seq_before(since).await?..connection.journal_head().await?;
    let consents = connection.consents(allowed.namespace()).await?;
    let database = allowed.database(&api).in_epoch(connection.epoch());
    drop(connection);
    if let Some((_, problem)) = Filter::check(&selection, &allowed.tenant).await? {
        return Err(Problem::conflict(problem));
    }
    let replay = Replay {
        database,
        subscription: subscription.id,
        filter: Filter::compile(&selection),
        consents,
        range,
        is_dry: request.dry_run,
        tenant: allowed.tenant,
        _permit,
    };
    run_detached(replay.run(seqs)).await.map(|replayed| Json(Replayed { replayed }))
}

struct Replay {
    database: Database,
    subscription: i64,
    filter: Filter,
    consents: Consents,
    range: Range<Timestamp>,
    is_dry: bool,
    tenant: Tenant,
    _permit: Permit,
}

impl Replay {
    /// Replays the journal entries with `seqs.start < seq <= seqs.end`, and returns the number of deliveries.
    async fn run(self, seqs: Range<i64>) -> Result<usize> {
        let (mut after, mut replayed) = (seqs.start, 0);
        loop {
            let mut connection = self.database.connect().await?;
            let mut entries = connection.journal_after(after, &self.filter.namespaces, PAGE).await?;
            entries.retain(|entry| entry.seq <= seqs.end);
            let Some(last) = entries.last() else { return Ok(replayed) };
            after = last.seq;
            let mut events =
                connection.events_without_data(&entries.iter().map(|entry| entry.event).collect::<Vec<_>>()).await?;
            drop(connection);
            events.retain(|event| {
                self.range.contains(&event.created_at)
                    && self.consents.cover(event)
                    && self.filter.considers(&event.namespace, &event.type_)
            });
            events.sort_unstable_by_key(|event| event.number);
            while !events.is_empty() {
                let count = batch::fitting(events.iter().map(|event| event.size.unsigned_abs() as usize), CHUNK_BYTES);
                replayed += self.queue(events.drain(..count).collect()).await?;
            }
        }
    }

    async fn queue(&self, mut events: Vec<Event>) -> Result<usize> {
        if self.filter.reads_data() {
            events = self
                .database
                .connect()
                .await?
                .events(&events.iter().map(|event| event.number).collect::<Vec<_>>())
                .await?;
        }
        let subscription = self.subscription;
        let tasks: Vec<_> = events.iter().flat_map(|event| self.filter.tasks(event)).collect();
        let (answers, mut deliveries) = (Answers::to(&self.tenant, &tasks).await?, NewDeliveries::repeats());
        for event in &events {
            let lanes = self.filter.choose(event, &answers).lanes;
            lanes.iter().for_each(|lane| deliveries.push(subscription, None, lane, event));
        }
        if !self.is_dry {
            let mut connection = self.database.connect().await?;
            let mut locked = connection.lock_routing().await?;
            if locked.routes(Some(&[subscription])).await?.is_empty() {
                return Err(Problem::conflict("the subscription was purged during the replay"));
            }
            locked.enqueue(None, &deliveries).await?;
            locked.commit().await?;
        }
        Ok(deliveries.subscriptions.len())
    }
}
