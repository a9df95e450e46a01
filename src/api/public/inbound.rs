//! Handles `POST /in/{namespace}/{name}`: checks the request, commits its events, and only then answers 200.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json,
    body::Body,
    extract::{Path, State, rejection::PathRejection},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};

use super::{
    Public,
    sources::Source,
    uploads::{Upload, UploadError},
};
use crate::{
    api::{
        committer::Batch,
        problem::{Problem, Result},
        shares::MAX_INLINE_BODY,
    },
    ingest::{
        cloudevents::InputError,
        source::{self, Received},
    },
    resources::{RefusalCause, SourceName},
    server::Peer,
    share::Tenant,
};

/// A 401 is sent this long after the body has arrived, so that its timing does not show whether the source exists.
const UNAUTHORIZED_DELAY: Duration = Duration::from_millis(100);
const TOO_LARGE: &str = "the body is larger than 4 MiB; an event's data may have 1 MiB";

/// What the source's owner is told of a refused request, and what its sender is told.
struct Refused {
    cause: RefusalCause,
    message: String,
    answer: Problem,
}

impl Refused {
    /// For a sender that has been verified, and so is told what the owner is.
    fn openly(cause: RefusalCause, answer: Problem) -> Self {
        Self { cause, message: answer.detail().to_owned(), answer }
    }
}

fn unauthorized() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "the request is not signed for this address")
}

fn busy() -> Problem {
    Problem::unavailable("too much is being sent at once; try again")
}

pub async fn receive(
    State(public): State<Arc<Public>>,
    Extension(peer): Extension<Arc<Peer>>,
    path: std::result::Result<Path<(String, String)>, PathRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let (namespace, name) = path.map(|path| path.0).unwrap_or_default();
    let (name, upload) = (SourceName { namespace, name }, public.uploads.begin());
    let body = upload.read(body).await;
    let found = match public.readiness.why_not() {
        Some(_) => Err(Problem::unavailable("this server is not ready; try again")),
        None => upload.dropped.run_until_cancelled(public.sources.get(&name)).await.unwrap_or_else(|| Err(busy())),
    };
    let too_large = || Refused::openly(RefusalCause::TooLarge, Problem::new(StatusCode::PAYLOAD_TOO_LARGE, TOO_LARGE));
    let answer_unauthorized_at = Instant::now() + UNAUTHORIZED_DELAY;
    let (source, outcome) = match (found, body) {
        (Err(problem), _) => {
            (public.sources.last_known(&name), Err(Refused::openly(RefusalCause::Unavailable, problem)))
        }
        (Ok(source), Err(UploadError::TooLarge)) => (source, Err(too_large())),
        (Ok(source), Err(UploadError::Incomplete)) => {
            let problem = Problem::unavailable("the body did not arrive in time; try again");
            (source, Err(Refused::openly(RefusalCause::Unavailable, problem)))
        }
        (Ok(None), Ok(_)) => (None, Err(Refused::openly(RefusalCause::WrongSecret, unauthorized()))),
        (Ok(Some(source)), Ok(body)) => {
            (Some(source.clone()), accept(&public, &peer, source, headers, body, &upload).await)
        }
    };
    drop(upload);
    match source {
        Some(source) => {
            let refusal = outcome.as_ref().err().map(|refused| (refused.cause, &*refused.message));
            public.request_counter.count(&source.name, &source.row.uid, refusal);
        }
        None => public.request_counter.count_unknown(),
    }
    if outcome.as_ref().is_err_and(|refused| refused.answer.status() == StatusCode::UNAUTHORIZED) {
        sleep_until(answer_unauthorized_at).await;
    }
    outcome.map_err(|refused| refused.answer)
}

async fn accept(
    public: &Public,
    peer: &Peer,
    source: Arc<Source>,
    headers: HeaderMap,
    body: Bytes,
    upload: &Upload,
) -> std::result::Result<Response, Refused> {
    let (tenant, size) = (source.name.tenant(), body.len());
    let unavailable = |problem| Refused::openly(RefusalCause::Unavailable, problem);
    let work = move || verify_and_read(&source, &headers, body);
    let Received { inbound, compares_data, challenge } = if size > MAX_INLINE_BODY {
        // The work may be a stranger's, so it takes its turn under a name of its own, and not as the namespace.
        let unverified = Tenant::new("unverified requests", &tenant.namespace);
        let computed = upload.dropped.run_until_cancelled(public.shares.compute(&unverified, work)).await;
        computed.ok_or_else(|| unavailable(busy()))?
    } else {
        work()
    }?;
    peer.authorised_in(&tenant.namespace);
    if let Some(challenge) = challenge {
        return Ok(Json(serde_json::json!({"challenge": challenge})).into_response());
    }
    public.skipped_records.count(&tenant.namespace, &inbound.skipped);
    let permit = public.shares.bodies.try_take(&tenant, size).ok_or_else(|| unavailable(busy()))?;
    upload.release();
    if !inbound.events.is_empty() {
        let batch = Batch { events: inbound.events, compares_data, cannot_be_refused: true, _memory: vec![permit] };
        public.committer.publish(&tenant, batch).await.map_err(|problem| match problem.status() {
            StatusCode::CONFLICT => Refused {
                cause: RefusalCause::IdConflict,
                message: "an id came again with another event; give each sender a source of its own".to_owned(),
                answer: problem,
            },
            _ => unavailable(problem),
        })?;
    }
    // The body is empty, because Slack shows it to the user of a slash command.
    Ok(StatusCode::OK.into_response())
}

fn verify_and_read(source: &Source, headers: &HeaderMap, body: Bytes) -> std::result::Result<Received, Refused> {
    let settings = source.settings().map_err(|why| Refused {
        cause: RefusalCause::NotReady,
        message: why.to_owned(),
        answer: Problem::unavailable("this server is not ready; try again"),
    })?;
    source::verify(settings, headers, &body, Timestamp::now()).map_err(|untrusted| Refused {
        cause: untrusted.cause,
        message: untrusted.message,
        answer: unauthorized(),
    })?;
    if source.row.suspend {
        return Err(Refused::openly(RefusalCause::Suspended, Problem::unavailable("the source is suspended")));
    }
    source::read(&source.name, &settings.spec, headers, body).map_err(|error| {
        let is_too_large = matches!(error, InputError::TooLarge(_));
        Refused::openly(if is_too_large { RefusalCause::TooLarge } else { RefusalCause::InvalidBody }, error.into())
    })
}
