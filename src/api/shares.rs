//! Holds the fair pools that share the API's memory, streams and threads between namespaces.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::problem::Problem;
use crate::{
    runtime::offload,
    server::Peer,
    share::{FairPool, Portion, Tenant, with_permit},
};

pub const MAX_STREAMS: usize = 512;
/// A body up to this size is processed on the async thread, which is faster than handing it to `Shares::compute`.
pub const MAX_INLINE_BODY: usize = 32 << 10;
/// A response up to this size does not count against `Shares::responses`. The limit on connections already bounds the
/// memory that such responses use.
const SMALL_RESPONSE: u64 = 32 << 10;

pub struct Shares {
    /// The bytes of request bodies in memory.
    pub bodies: FairPool,
    /// The bytes of responses and stream messages that clients have not read yet.
    pub responses: FairPool,
    /// The open event streams.
    pub streams: FairPool,
    /// The requests that keep events in memory while they wait for the database or the sandbox.
    pub readers: FairPool,
    /// The blocking threads that `compute` may use.
    threads: FairPool,
}

impl Shares {
    pub fn new() -> Self {
        let [bodies, responses, streams, readers, threads] =
            [64 << 20, 64 << 20, MAX_STREAMS, 16, 2].map(|it| FairPool::new(it, Portion::HALF));
        Self { bodies, responses, streams, readers, threads }
    }

    /// Runs work on a large body, such as unzipping or parsing it, off the async threads.
    pub async fn compute<T: Send + 'static>(&self, tenant: &Tenant, work: impl FnOnce() -> T + Send + 'static) -> T {
        let permit = self.threads.take(tenant, 1).await;
        // The closure owns the permit, because the work continues even if the client disconnects.
        offload::blocking(move || (work(), permit).0).await
    }
}

/// Middleware that counts a large response against its namespace's share of memory until the client has read it. If
/// that share is used up, the response is replaced by a 503.
pub async fn count_response(State(responses): State<FairPool>, request: Request, next: Next) -> Response {
    let peer = request.extensions().get::<Arc<Peer>>().cloned();
    let response = next.run(request).await;
    let size = response.body().size_hint().exact().filter(|size| *size > SMALL_RESPONSE);
    // The 202 response to a publish request is never replaced by a 503, because its events are already committed.
    let size = size.filter(|_| response.status() != http::StatusCode::ACCEPTED);
    let Some((size, namespace)) = size.zip(peer.and_then(|peer| peer.namespace())) else { return response };
    let Some(permit) = responses.try_take(&Tenant::new(&namespace, ()), size as usize) else {
        return Problem::unavailable("too many earlier responses are still unread; try again").into_response();
    };
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    Response::from_parts(head, Body::from(with_permit(bytes, Box::new(permit))))
}
