//! Streams the journal as server-sent events. Each stream reads the journal at its client's pace, so a slow client
//! keeps only one page in memory.
//!
//! A client can resume from its last seq even after a database failover, because the seqs of a new epoch are higher
//! than all that were given out before.

use std::convert::Infallible;

use axum::{extract::State, http::HeaderMap, response::Response};
use bytes::Bytes;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    Api, Shared,
    auth::access::{Allowed, WatchEvents},
    events::EventQuery,
    extract::Params,
    model::StreamQuery,
    problem::{Problem, Result},
    sse::{
        ACCESS_RECHECK_INTERVAL, ATTRIBUTE_BYTES, PAGE_BYTES, PAGE_ENTRIES, keep_alive, last_event_id, message, open,
    },
};
use crate::{
    server::SLOW_READER_TIMEOUT,
    share::{Tenant, with_permit},
};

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

/// Returns when the caller's token or right can no longer be confirmed, or when the dispatcher stops being ready.
async fn wait_until_disallowed(api: &Api, allowed: &Allowed<WatchEvents>) {
    while allowed.recheck(api).await.is_ok() && api.readiness.why_not().is_none() {
        sleep(ACCESS_RECHECK_INTERVAL).await;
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
