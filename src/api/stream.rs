//! Streams the journal as server-sent events. Each stream reads the journal at its client's pace, so a slow client
//! keeps only one page in memory.
//!
//! A client can resume from its last seq even after a database failover, because the seqs of a new epoch are higher
//! than all that were given out before.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::{
    body::Body,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use tokio::{
    sync::{mpsc, watch},
    time::{interval_at, sleep, timeout},
};

use super::{
    Api, Shared,
    auth::access::{Allowed, WatchEvents},
    events::EventQuery,
    extract::Params,
    model::StreamQuery,
    problem::{Problem, Result},
};
use crate::{
    event::{Event, json},
    runtime::retrier::Retrier,
    server::SLOW_READER_TIMEOUT,
    share::{Tenant, with_permit},
    store::Database,
};

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);
pub const ACCESS_RECHECK_INTERVAL: Duration = Duration::from_secs(5);
pub const PAGE_ENTRIES: usize = 500;
pub const PAGE_BYTES: usize = 128 << 10;
/// The memory that is counted for the attributes of each event in a page.
pub const ATTRIBUTE_BYTES: usize = 1 << 10;

/// The state that all open streams share.
pub struct Streams {
    pub database: Database,
    /// The journal's latest seq. One task polls it for all streams, and only while at least one stream is open.
    pub head: watch::Sender<i64>,
}

impl Streams {
    pub fn start(database: Database) -> Self {
        let streams = Self { database: database.clone(), head: watch::Sender::new(0) };
        let head = streams.head.clone();
        tokio::spawn(async move {
            let (mut last_change, mut retrier) = (Instant::now(), Retrier::new("follow the journal"));
            loop {
                sleep(poll_interval(last_change)).await;
                if head.is_closed() {
                    continue;
                }
                match async { database.connect().await?.journal_head().await }.await {
                    Ok(seq) if head.send_if_modified(|known| std::mem::replace(known, seq) != seq) => {
                        last_change = Instant::now()
                    }
                    Ok(_) => retrier.reset(),
                    Err(error) => retrier.wait_after(error).await,
                }
            }
        });
        streams
    }
}

/// Follow events
///
/// Each message's `data` is a CloudEvent on one line, and its `id` is the `seq` to resume from. A `: keepalive` comes
/// every 15 seconds. Needs `watch events`.
#[utoipa::path(
    get,
    path = "/v1/namespaces/{namespace}/stream",
    params(StreamQuery, ("Last-Event-ID" = Option<i64>, Header, description = "Start after this `seq`")),
    responses((status = 200, description = "An endless stream", content_type = "text/event-stream", body = String))
)]
pub async fn stream(
    State(api): Shared,
    allowed: Allowed<WatchEvents>,
    Params(query): Params<StreamQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let event_query = EventQuery::new(query.types, query.source, query.subject, true, &allowed.tenant)?;
    let resume_after = last_event_id(&headers)?;
    let busy =
        || Problem::unavailable("this dispatcher has all the streams that it takes for this namespace; try again");
    let permit = api.shares.streams.try_take(&allowed.tenant, 1).ok_or_else(busy)?;
    let head = api.streams.database.for_tenant(&allowed.tenant).connect().await?.journal_head().await?;
    let after = resume_after.or(query.since_seq).unwrap_or(head).clamp(0, head);

    let (sender, response) = open(after);
    tokio::spawn(async move {
        let _permit = permit;
        tokio::select! {
            _ = follow(&api, &allowed.tenant, &event_query, after, &sender) => {}
            () = wait_until_disallowed(&api, &allowed) => {}
            () = keep_alive(&sender) => {}
            () = sender.closed() => {}
            () = api.stop.cancelled() => {}
        }
    });
    Ok(response)
}

pub fn last_event_id(headers: &HeaderMap) -> Result<Option<i64>> {
    let id = headers
        .get("last-event-id")
        .filter(|id| !id.is_empty())
        .map(|id| id.to_str().ok().and_then(|id| id.trim().parse().ok()));
    id.map(|id| id.ok_or(Problem::bad_request("Last-Event-ID must be an id that this stream has sent"))).transpose()
}

/// Returns a stream's response, and the channel through which its messages are sent. It starts after the seq `after`.
pub fn open(after: i64) -> (mpsc::Sender<Bytes>, Response) {
    let (sender, mut receiver) = mpsc::channel(1);
    // The first message carries an id, so that even a client which has received no event yet can resume without a gap.
    sender.try_send(Bytes::from(format!("retry: 1000\nid: {after}\n\n"))).ok();
    let body = futures::stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|chunk| chunk.map(Ok::<_, Infallible>))
    });
    (
        sender,
        ([("content-type", "text/event-stream"), ("x-accel-buffering", "no")], Body::from_stream(body)).into_response(),
    )
}

pub fn message(seq: i64, event: &Event) -> Vec<u8> {
    // A message's data must be on one line. In JSON a raw line break can only be white space between values, so a space can
    // replace it.
    let line = json::structured(event).into_iter().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
    format!("id: {seq}\ndata: ").bytes().chain(line).chain(*b"\n\n").collect()
}

/// Answers a reconnecting EventSource with an empty stream in place of a 503 or a 429. An EventSource gives up for good
/// on any status but 200, whereas it reconnects after a stream that ends.
pub async fn keep_event_source_reconnecting(request: Request, next: Next) -> Response {
    let headers = request.headers();
    let is_reconnecting = headers.contains_key("last-event-id")
        && headers.get(header::ACCEPT).is_some_and(|accept| accept == "text/event-stream");
    let response = next.run(request).await;
    if is_reconnecting && matches!(response.status(), StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
        // The body does not end in a blank line. That would complete a message without an id, which may make the client
        // forget its last id.
        return ([(header::CONTENT_TYPE, "text/event-stream")], ": unavailable\nretry: 1000\n").into_response();
    }
    response
}

/// Returns when the caller's token or right can no longer be confirmed, or when the dispatcher stops being ready.
async fn wait_until_disallowed(api: &Api, allowed: &Allowed<WatchEvents>) {
    while allowed.recheck(api).await.is_ok() && api.readiness.why_not().is_none() {
        sleep(ACCESS_RECHECK_INTERVAL).await;
    }
}

pub async fn keep_alive(sender: &mpsc::Sender<Bytes>) {
    let mut ticks = interval_at(tokio::time::Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    loop {
        ticks.tick().await;
        sender.try_send(Bytes::from_static(b": keepalive\n\n")).ok();
    }
}

/// Sends the client the matching events that follow the seq `after`. It returns only on an error, which ends the stream
/// and makes the client reconnect.
async fn follow(
    api: &Api,
    tenant: &Tenant,
    event_query: &EventQuery,
    mut after: i64,
    sender: &mpsc::Sender<Bytes>,
) -> Option<Infallible> {
    let (mut head, namespaces) = (api.streams.head.subscribe(), [tenant.namespace.to_string()]);
    let database = api.streams.database.for_tenant(tenant);
    loop {
        // Room in the channel is reserved before a page is read, so that no further page is loaded for a client that
        // has stopped reading.
        let send_slot = timeout(SLOW_READER_TIMEOUT, sender.reserve()).await.ok()?.ok()?;
        head.mark_unchanged();
        let reader_permit = api.shares.readers.take(tenant, 1).await;
        let entries = database.connect().await.ok()?.journal_after(after, &namespaces, PAGE_ENTRIES).await.ok()?;
        if entries.is_empty() {
            drop((reader_permit, send_slot));
            head.changed().await.ok()?;
            continue;
        }
        let chosen = event_query.choose(&database, &entries, PAGE_ENTRIES, PAGE_BYTES).await.ok()?;
        after = entries[chosen.examined - 1].seq;
        drop(reader_permit);
        let memory = api.shares.responses.take(tenant, chosen.bytes + chosen.entries.len() * ATTRIBUTE_BYTES).await;
        let events = chosen.load(&database).await.ok()?;
        let chunk: Vec<u8> = events.into_iter().flat_map(|(seq, event)| message(seq, &event)).collect();
        if !chunk.is_empty() {
            send_slot.send(with_permit(chunk.into(), Box::new(memory)));
        }
    }
}

/// The interval grows with the idle time, up to 50 ms after two seconds.
fn poll_interval(last_change: Instant) -> Duration {
    (last_change.elapsed() / 40).clamp(Duration::from_millis(10), Duration::from_millis(50))
}
