//! The far ends. A new kind of destination is one resource type and one implementation of [`Sink`].

pub mod egress;
mod http;
mod mask;
mod oauth2;
pub mod preview;
mod slack;
mod webhook;

use std::sync::Arc;

use ::http::HeaderMap;
use bytes::Bytes;
use futures::future::BoxFuture;
use url::Url;
use uuid::Uuid;

pub use self::{
    http::{
        endpoint::{Network, parse_url},
        tls::crypto,
    },
    slack::API_URL as SLACK_API_URL,
};
use crate::{
    event::Event,
    filter::selection::{Filter, Selection},
    policy::retry::Verdict,
    render::{dialect::Occasion, template::TemplateError},
    resources::{CircuitBreaker, Identity, Problem, RateLimit, Reason, SecretRef, Spec, Status},
    seal::Settings,
};

/// Finds every mistake that the spec alone shows.
pub fn check_spec(spec: &Spec) -> Result<(), Problem> {
    Filter::compile(&Selection::of(spec, Vec::new()))?;
    check(spec)
}

pub trait Sink: Send + Sync {
    fn limits(&self) -> Limits;

    /// Why nothing can be sent, if that is known without trying.
    fn obstacle(&self) -> Option<String>;

    /// The bytes of memory that sending an event with this much data takes.
    fn weight(&self, size: u32) -> u32 {
        size
    }

    /// Whether it wants to be reminded of earlier deliveries. Each is then recorded before the next is prepared.
    fn keeps_memos(&self) -> bool {
        false
    }

    /// The key under which a delivery's memo is kept, and looked up for later events of its lane.
    fn memo_key(&self, _event: &Event) -> Option<Uuid> {
        None
    }

    /// Whether a request carries the error of the attempt before it.
    fn tells_last_error(&self) -> bool {
        false
    }

    /// The request that `send` would make, but for what needs the network. It may take a while.
    fn draft(&self, lane: &str, event: &Event) -> Result<(Url, HeaderMap, Bytes), TemplateError>;

    fn send(self: Arc<Self>, parcel: Parcel) -> BoxFuture<'static, Outcome>;
}

/// What holds for each lane of a sink.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_in_flight: usize,
    pub rate: Option<RateLimit>,
    pub breaker: CircuitBreaker,
}

pub struct Parcel {
    pub lane: String,
    pub event: Arc<Event>,
    pub occasion: Occasion,
    pub memo: Option<String>,
    /// Its share of the dispatcher's memory, to be dropped as soon as the body is written.
    pub room: Box<dyn Send>,
    /// The weight that the room is for.
    pub weight: u32,
    pub trace: HeaderMap,
    pub second_try: SecondTry,
}

/// What has been tried within one attempt. Each remedy is used at most once.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SecondTry {
    pub new_connection: bool,
    pub new_token: bool,
    pub plain: bool,
    pub unthreaded: bool,
}

pub enum Outcome {
    Attempted(Attempt),
    /// Our own egress guard said no, so nothing was sent.
    Refused(String),
    /// The fault was ours, such as a stale connection. The body is gone by then, so the caller has to send it again.
    Again(SecondTry),
}

impl Outcome {
    fn unrenderable(error: &TemplateError) -> Self {
        Self::Attempted(Attempt::without_reply(
            Verdict::Rejected { unhealthy: false },
            format!("the template failed: {error}"),
        ))
    }
}

pub struct Attempt {
    pub verdict: Verdict,
    pub status: Option<u16>,
    /// Empty for a success. It goes into the status, so it holds no secret, no data and nothing of the reply.
    pub error: String,
    /// The start of the reply, with secrets masked.
    pub reply: Option<String>,
    pub memo: Option<String>,
}

impl Attempt {
    pub fn without_reply(verdict: Verdict, error: String) -> Self {
        Self { verdict, status: None, error, reply: None, memo: None }
    }
}

/// Finds the problems that do not depend on any Secret.
fn check(spec: &Spec) -> Result<(), Problem> {
    match spec {
        Spec::Webhook(spec) => webhook::check(spec),
        Spec::Slack(spec) => slack::check(spec),
    }
}

/// The URLs that the settings lead to, as far as they are valid.
pub fn urls(settings: &Settings) -> Vec<Url> {
    match &settings.spec {
        Spec::Webhook(spec) => webhook::urls(spec, settings),
        Spec::Slack(spec) => slack::url(spec, settings).into_iter().flatten().collect(),
    }
}

/// The fields of the status that say where deliveries go.
pub fn describe(settings: &Settings) -> Status {
    match &settings.spec {
        Spec::Webhook(spec) => {
            let endpoint = webhook::url(spec, settings).ok().and_then(|url| url.host_str().map(str::to_owned));
            Status { endpoint, ..Status::default() }
        }
        Spec::Slack(spec) if spec.bot_token_secret_ref.is_some() => {
            Status { mode: Some("Bot".to_owned()), channels: Some(spec.lanes().join(",")), ..Status::default() }
        }
        Spec::Slack(_) => Status { mode: Some("Webhook".to_owned()), ..Status::default() },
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
    })
}
