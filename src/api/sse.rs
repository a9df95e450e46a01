//! What the team's stream and the customers' have in common: the format of server-sent events, and the task that
//! watches the journal for new ones.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use tokio::{
    sync::{mpsc, watch},
    time::{interval_at, sleep},
};

use super::problem::{Problem, Result};
use crate::{
    event::{Event, json},
    runtime::retrier::Retrier,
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

/// The interval grows with the idle time, up to 50 ms after two seconds.
fn poll_interval(last_change: Instant) -> Duration {
    (last_change.elapsed() / 40).clamp(Duration::from_millis(10), Duration::from_millis(50))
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

pub async fn keep_alive(sender: &mpsc::Sender<Bytes>) {
    let mut ticks = interval_at(tokio::time::Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    loop {
        ticks.tick().await;
        sender.try_send(Bytes::from_static(b": keepalive\n\n")).ok();
    }
}
