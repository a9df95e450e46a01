//! Defines the destinations that events are delivered to. A new kind of destination is one resource type and one
//! implementation of [`Sink`].

pub mod egress;
mod http;
mod mask;
mod oauth2;
pub mod preview;
mod renderer;
mod second_try;
mod slack;
mod webhook;

use std::{sync::Arc, time::Instant};

use ::http::HeaderMap;
use bytes::Bytes;
use futures::future::BoxFuture;
use url::Url;
use uuid::Uuid;

pub use self::{
    http::endpoint::{Network, parse_url},
    second_try::SecondTry,
    slack::API_URL as SLACK_API_URL,
};
use crate::{
    event::Event,
    filter::{Filter, selection::Selection},
    policy::retry::Verdict,
    render::{dialect::AttemptContext, format::Shape},
    resources::{Batch, CircuitBreaker, Identity, Problem, RateLimit, Reason, SecretRef, Spec, Status},
    sandbox::{self, Failure, Program, Unavailable},
    seal::{Settings, SigningSecrets},
    share::Tenant,
};

/// Checks a spec for the mistakes that can be found without reading its Secrets or compiling its programs.
pub fn check_spec(spec: &Spec) -> Result<(), Problem> {
    Selection::of(spec, Vec::new()).check_globs()?;
    match spec {
        Spec::Webhook(spec) => webhook::spec::check(spec),
        Spec::Slack(_) => Ok(()),
        Spec::Portal(spec) if spec.template.as_ref().is_some_and(|template| !template.secrets.is_empty()) => {
            Err(Reason::InvalidTemplate.because("spec.template.secrets would be sent to every customer; remove them"))
        }
        Spec::Portal(spec) => webhook::spec::check(&spec.sample_webhook()),
    }
}

/// Compiles a spec's filters and templates in the sandbox, and tests them. The outer error means that the sandbox is
/// unavailable, and the inner error that the spec is invalid.
pub async fn check_programs(spec: &Spec, tenant: &Tenant) -> Result<Result<(), Problem>, Unavailable> {
    if let Some((_, problem)) = Filter::check(&Selection::of(spec, Vec::new()), tenant).await? {
        return Ok(Err(problem));
    }
    let (program, field) = match spec {
        Spec::Webhook(_) | Spec::Portal(_) => (body_program(spec), "body: "),
        Spec::Slack(slack) => (slack.template.as_ref().and_then(|_| body_program(spec)), ""),
    };
    let message = match sandbox::check(tenant, program.as_ref().as_slice()).await? {
        None => return Ok(Ok(())),
        Some((_, Failure::Overrun(overrun))) => format!("spec.template {overrun}"),
        Some((_, Failure::Invalid(why) | Failure::Error(why))) => format!("spec.template.{field}{why}"),
    };
    Ok(Err(Reason::InvalidTemplate.because(message)))
}

/// Returns the sandbox program that renders a request's body, or None if the spec's format needs no program.
fn body_program(spec: &Spec) -> Option<Arc<Program>> {
    match spec {
        Spec::Webhook(spec) => Shape::without_secrets(spec).ok()?.program().cloned(),
        Spec::Slack(spec) => Some(slack::program(spec)),
        Spec::Portal(spec) => Shape::without_secrets(&spec.sample_webhook()).ok()?.program().cloned(),
    }
}

/// Sends one subscription's events to its destination.
pub trait Sink: Send + Sync {
    fn limits(&self) -> Limits;

    /// Returns the reason that no request can be sent, if one is known in advance, such as a URL that the egress guard
    /// denies.
    fn why_blocked(&self) -> Option<String>;

    /// Returns how many bytes of memory to reserve for sending an event that has `size` bytes of data. For a sink of
    /// batches it is also the best guess at the event's part of the body.
    fn memory_for(&self, size: u32) -> u32;

    /// A template that keeps exceeding its limits is not run for a while, which is called a rest. If the sink's template
    /// is resting, returns when it may run again. Nothing can be sent until then.
    fn rests_until(&self, now: Instant) -> Option<Instant>;

    /// Whether the sink uses memos: notes that a delivery leaves for later ones, such as the id of a Slack thread. If
    /// so, each delivery is recorded before the next is prepared, so that the next one finds its memo.
    fn keeps_memos(&self) -> bool {
        false
    }

    /// Returns the key under which this event's memo is stored. Later events of the lane that have the same key receive
    /// that memo.
    fn memo_key(&self, _event: &Event) -> Option<Uuid> {
        None
    }

    /// Whether it knows something that a new sink would have to find out again with requests, such as an OAuth2 token.
    fn has_learned(&self) -> bool {
        false
    }

    /// Whether a request includes the previous attempt's error, which the caller must then supply in `AttemptContext`.
    fn sends_last_error(&self) -> bool {
        false
    }

    /// Builds the request that `send` would make, except for parts that need the network, such as an OAuth2 token.
    /// `output` is the result of running the spec's `body_program`, or empty if the spec has none.
    fn build_request(&self, lane: &str, event: &Event, output: Bytes) -> (Url, HeaderMap, Bytes);

    /// Sends one request. The outcome applies to every event in the request.
    fn send(self: Arc<Self>, request: SendRequest) -> BoxFuture<'static, Outcome>;
}

/// The limits that apply to each of a sink's lanes separately.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_in_flight: usize,
    /// None if each request has one event.
    pub batch: Option<Batch>,
    pub rate: Option<RateLimit>,
    pub breaker: CircuitBreaker,
}

pub struct SendRequest {
    pub lane: String,
    /// At least one event and no more than `Limits::batch` allows, in the order in which they are to arrive.
    pub events: Vec<OutgoingEvent>,
    /// The trace context headers to add to the request.
    pub trace: HeaderMap,
    pub second_try: SecondTry,
}

/// Whether a receiver that answers a batch with this status may be objecting to one event, or to their number.
pub fn blames_the_body(status: u16) -> bool {
    matches!(status, 400 | 413 | 422)
}

pub struct OutgoingEvent {
    pub event: Arc<Event>,
    pub attempt_context: AttemptContext,
    pub memo: Option<String>,
    /// The event's share of the dispatcher's memory limit. The sink must drop it as soon as the body is written.
    pub permit: Box<dyn Send>,
    /// The number of bytes that `permit` was taken for, as given by `Sink::memory_for`.
    pub permit_bytes: u32,
}

#[derive(Clone)]
pub enum Outcome {
    Attempted(Attempt),
    /// outboxd itself declined to send, as when the egress guard denies the address. The lane is blocked until that is fixed.
    Refused(String),
    /// The request failed for a reason on our side, such as a stale connection, and this costs no attempt. The body has
    /// been freed by then, so the caller has to call `send` again.
    Again(SecondTry),
    /// The events cannot go in one request, and this costs no attempt. The caller sends this many, and then the rest. It
    /// is at least one, and less than all.
    Split(usize),
}

#[derive(Clone)]
pub struct Attempt {
    pub verdict: Verdict,
    pub status: Option<u16>,
    /// The error message, or empty for a success. It goes into the resource's status, so it must contain no secret, no
    /// event data and no text from the reply.
    pub error: String,
    /// The start of the reply, with secrets masked.
    pub reply: Option<String>,
    pub memo: Option<String>,
    /// The salt of the `webhook-id`, if the request had several events.
    pub batch_salt: Option<Uuid>,
    /// The first four bytes of the `webhook-id`, if the request had one.
    pub id_prefix: Option<i32>,
}

impl Attempt {
    pub fn without_reply(verdict: Verdict, error: String) -> Self {
        Self { verdict, status: None, error, reply: None, memo: None, batch_salt: None, id_prefix: None }
    }
}

/// The URLs that the subscription sends requests to, leaving out any that are invalid.
pub fn urls(settings: &Settings) -> Vec<Url> {
    match &settings.spec {
        Spec::Webhook(spec) => webhook::spec::urls(spec, settings),
        Spec::Slack(spec) => slack::url(spec, settings).into_iter().flatten().collect(),
        Spec::Portal(_) => Vec::new(),
    }
}

/// Returns a status in which only the fields that describe the destination are set.
pub fn describe(settings: &Settings) -> Status {
    match &settings.spec {
        Spec::Webhook(spec) => {
            let endpoint = webhook::spec::url(spec, settings).ok().and_then(|url| url.host_str().map(str::to_owned));
            Status { endpoint, ..Status::default() }
        }
        Spec::Slack(spec) if spec.bot_token_secret_ref.is_some() => {
            Status { mode: Some("Bot".to_owned()), channels: Some(spec.lanes().join(",")), ..Status::default() }
        }
        Spec::Slack(_) => Status { mode: Some("Webhook".to_owned()), ..Status::default() },
        Spec::Portal(_) => Status::default(),
    }
}

fn secret_url(reference: &SecretRef, settings: &Settings) -> Result<Url, Problem> {
    parse_url(settings.secret(reference)?.expose())
        .map_err(|fault| Reason::InvalidSecret.because(format!("{reference} {fault}")))
}

pub fn build(identity: &Identity, settings: &Settings, network: &Arc<Network>) -> Result<Arc<dyn Sink>, Problem> {
    Ok(match &settings.spec {
        Spec::Webhook(spec) => Arc::new(webhook::Webhook::new(identity, spec, settings, network)?),
        Spec::Slack(spec) => Arc::new(slack::Slack::new(identity, spec, settings, network)?),
        // Nothing is sent to a portal itself. This sink shows what one of its endpoints would be sent.
        Spec::Portal(spec) => {
            let settings = Settings { signing: SigningSecrets::placeholder(), ..settings.clone() };
            Arc::new(webhook::Webhook::new(identity, &spec.sample_webhook(), &settings, network)?)
        }
    })
}
