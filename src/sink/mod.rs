//! The far ends. A new kind of destination is one resource type and one implementation of [`Sink`].

pub mod egress;
mod endpoint;
mod failure;
mod mask;
mod oauth2;
mod resolver;
mod tls;
mod webhook;

use std::sync::Arc;

use futures::future::BoxFuture;
use http::HeaderMap;
use url::Url;

pub use self::{endpoint::Network, tls::crypto};
use crate::{
    event::{Event, retry::Verdict},
    resources::{CircuitBreaker, Identity, Problem, RateLimit, Spec},
    seal::Settings,
};

pub trait Sink: Send + Sync {
    fn limits(&self) -> Limits;

    /// The parts that are sent independently of each other.
    fn lanes(&self) -> Vec<String>;

    /// Why nothing can be sent, if that is known without trying.
    fn obstacle(&self) -> Option<String>;

    /// The bytes of memory that sending an event with this much data takes.
    fn weight(&self, size: u32) -> u32 {
        size
    }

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
    pub event: Event,
    /// Its share of the dispatcher's memory, to be dropped as soon as the body is written.
    pub room: Box<dyn Send>,
    pub trace: HeaderMap,
    pub second_try: SecondTry,
}

/// What has been tried within one attempt. Each remedy is used at most once.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SecondTry {
    pub new_connection: bool,
    pub new_token: bool,
}

pub enum Outcome {
    Attempted(Attempt),
    /// Our own egress guard said no, so nothing was sent.
    Refused(String),
    /// The fault was ours, such as a stale connection. The body is gone by then, so the caller has to send it again.
    Again(SecondTry),
}

pub struct Attempt {
    pub verdict: Verdict,
    pub status: Option<u16>,
    /// Empty for a success. It goes into the status, so it holds no secret, no data and nothing of the reply.
    pub error: String,
    /// The start of the reply, with secrets masked.
    pub reply: Option<String>,
}

impl Attempt {
    pub fn without_reply(verdict: Verdict, error: String) -> Self {
        Self { verdict, status: None, error, reply: None }
    }
}

/// Finds the problems that do not depend on any Secret.
pub fn check(spec: &Spec) -> Result<(), Problem> {
    match spec {
        Spec::Webhook(spec) => webhook::check(spec),
    }
}

/// The URLs that the settings lead to, as far as they are valid.
pub fn urls(settings: &Settings) -> Vec<Url> {
    match &settings.spec {
        Spec::Webhook(spec) => webhook::urls(spec, settings),
    }
}

/// The host that deliveries go to, for the status.
pub fn host(settings: &Settings) -> Option<String> {
    match &settings.spec {
        Spec::Webhook(spec) => webhook::url(spec, settings).ok()?.host_str().map(str::to_owned),
    }
}

pub fn build(identity: &Identity, settings: &Settings, network: &Arc<Network>) -> Result<Arc<dyn Sink>, Problem> {
    Ok(match &settings.spec {
        Spec::Webhook(spec) => Arc::new(webhook::Webhook::new(identity, spec, settings, network)?),
    })
}
