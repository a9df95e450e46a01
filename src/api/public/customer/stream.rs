//! Streams a customer's events as server-sent events.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use axum::{extract::State, http::HeaderMap, response::Response};
use bytes::Bytes;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    model::StreamQuery,
    service::{Service, Shared},
    session::{Follower, Reader, grant_of},
};
use crate::{
    api::{
        events::in_order,
        extract::Params,
        problem::{Problem, Result},
        sse::{
            ACCESS_RECHECK_INTERVAL, ATTRIBUTE_BYTES, PAGE_BYTES, PAGE_ENTRIES, keep_alive, last_event_id, message,
            open,
        },
    },
    event::Event,
    filter::{Filter, answers::Answers, customer::fingerprint_of, endpoint::EndpointFilter, selection::Selection},
    portal::{Portal, audience, draft::read_events},
    resources::{Spec, WebhookPortalSpec},
    runtime::batch,
    schema::registry::Stage,
    server::SLOW_READER_TIMEOUT,
    share::with_permit,
    store::Database,
};

/// Follow events
///
/// Each message's `data` is a CloudEvent on one line, and its `id` is what to resume from. A `: keepalive` comes every 15 seconds.
/// A browser's EventSource may give the token as `?access_token=`.
#[utoipa::path(
    get,
    path = "/v1/stream",
    params(StreamQuery, ("Last-Event-ID" = Option<i64>, Header, description = "Start after this id")),
    responses((status = 200, description = "An endless stream", content_type = "text/event-stream", body = String))
)]
pub async fn stream(
    State(service): Shared,
    Follower(reader): Follower,
    Params(query): Params<StreamQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let types = query
        .types
        .as_deref()
        .unwrap_or("*")
        .split(',')
        .filter(|it| !it.trim().is_empty())
        .map(str::to_owned)
        .collect();
    let source = query.repo.map(|repo| format!("/repos/{repo}")).or(query.source);
    let wanted = EndpointFilter {
        events: read_events("types", types).map_err(Problem::bad_request)?,
        source,
        ..EndpointFilter::default()
    };
    let resume_after = last_event_id(&headers)?;
    let permit = service
        .shares
        .streams
        .try_take(&reader.tenant, 1)
        .ok_or_else(|| Problem::unavailable("too many streams are open; try again"))?;
    let database = service.streams.database.for_tenant(&reader.tenant);
    let head = database.connect().await?.journal_head().await?;
    let after = resume_after.or(query.since_seq).unwrap_or(head).clamp(0, head);
    let (sender, response) = open(after);
    tokio::spawn(async move {
        let (_permit, stream) = (permit, Stream { service, reader, database, wanted });
        tokio::select! {
            _ = stream.follow(after, &sender) => {}
            () = async { while stream.present_spec().await.is_some() { sleep(ACCESS_RECHECK_INTERVAL).await } } => {}
            () = keep_alive(&sender) => {}
            () = sender.closed() => {}
            () = stream.service.config.stop.cancelled() => {}
        }
    });
    Ok(response)
}

struct Stream {
    service: Arc<Service>,
    reader: Reader,
    database: Database,
    wanted: EndpointFilter,
}

impl Stream {
    /// Reads the portal's spec again. Returns None if the token can no longer be confirmed.
    async fn present_spec(&self) -> Option<Box<WebhookPortalSpec>> {
        self.service.check_readiness().ok()?;
        let grant = grant_of(&mut self.database.connect().await.ok()?, &self.reader.hash).await.ok()?;
        Some(Portal::open(grant.portal, &self.service.config.keys.borrow().clone()).ok()?.spec)
    }

    /// Returns only on an error, which ends the stream and makes the client reconnect.
    async fn follow(&self, mut after: i64, sender: &mpsc::Sender<Bytes>) -> Option<Infallible> {
        let Self { service, reader, database, wanted } = self;
        let (mut head, namespace, mut spec) =
            (service.streams.head.subscribe(), &reader.portal.identity.namespace, reader.portal.spec.clone());
        loop {
            let send_slot = timeout(SLOW_READER_TIMEOUT, sender.reserve()).await.ok()?.ok()?;
            head.mark_unchanged();
            let reader_permit = service.shares.readers.take(&reader.tenant, 1).await;
            let fingerprint = fingerprint_of(&reader.customer.id, &spec.customer_from);
            let page = database
                .connect()
                .await
                .ok()?
                .journal_matching(after, namespace, fingerprint, PAGE_ENTRIES)
                .await
                .ok()?;
            let (entries, Some(through)) = page else {
                drop((reader_permit, send_slot));
                head.changed().await.ok()?;
                continue;
            };
            if entries.is_empty() {
                after = through;
                continue;
            }
            // The portal is read after the events, so that none gets out which was published after the portal had ceased to offer it.
            let present = self.present_spec().await?;
            if std::mem::replace(&mut spec, present).customer_from != spec.customer_from {
                continue;
            }
            let (numbers, seqs): (Vec<i64>, HashMap<i64, i64>) =
                entries.iter().map(|it| (it.event, (it.event, it.seq))).unzip();
            let mut events =
                in_order(&numbers, database.connect().await.ok()?.events_without_data(&numbers).await.ok()?);
            events.retain(|event| wanted.takes_attributes(event));
            let mut events =
                audience::addressed_to(database, events, &Arc::new(spec.customer_from.clone()), &reader.customer.id)
                    .await
                    .ok()?;
            drop(reader_permit);
            let size_of = |event: &Event| event.size.unsigned_abs() as usize + ATTRIBUTE_BYTES;
            let left_out = events.split_off(batch::fitting(events.iter().map(size_of), PAGE_BYTES));
            after = left_out.first().map_or(through, |event| seqs[&event.number] - 1);
            if events.is_empty() {
                continue;
            }
            let memory = service.shares.responses.take(&reader.tenant, events.iter().map(size_of).sum()).await;
            let offered = self.offered(&events, spec.clone()).await.ok()?;
            let chunk: Vec<u8> = offered.iter().flat_map(|event| message(seqs[&event.number], event)).collect();
            if !chunk.is_empty() {
                send_slot.send(with_permit(chunk.into(), Box::new(memory)));
            }
        }
    }

    /// Loads the events' data, and keeps those that an endpoint could be sent.
    async fn offered(&self, events: &[Event], spec: Box<WebhookPortalSpec>) -> Result<Vec<Event>> {
        let numbers: Vec<i64> = events.iter().map(|event| event.number).collect();
        let mut events = in_order(&numbers, self.database.connect().await?.events(&numbers).await?);
        let filter =
            Filter::compile(&Selection::of(&Spec::Portal(spec), vec![self.reader.portal.identity.namespace.clone()]));
        let answers =
            Answers::to(&self.reader.tenant, &events.iter().flat_map(|event| filter.tasks(event)).collect::<Vec<_>>())
                .await?;
        events.retain(|event| !filter.choose(event, &answers).lanes.is_empty());
        let objections = self.service.config.schemas.check(&events, Stage::Delivery).await?;
        let rejected = objections.iter().filter(|(_, objection)| objection.withholds());
        let rejected: Vec<i64> = rejected.map(|(place, _)| events[*place].number).collect();
        events.retain(|event| !rejected.contains(&event.number));
        Ok(events)
    }
}
