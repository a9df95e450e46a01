//! The sink of a SlackRoute, which posts events as Slack messages.

mod answer;

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{
    HeaderMap, HeaderValue,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use url::Url;
use uuid::Uuid;

use self::answer::Answer;
use super::{
    Attempt, Limits, Network, Outcome, OutgoingEvent, SendRequest, Sink,
    http::{
        endpoint::{Deadline, Endpoint, parse_url},
        tls::TlsSettings,
    },
    mask::Mask,
    renderer::Renderer,
    second_try::Remedy,
};
use crate::{
    event::Event,
    policy::retry::Verdict,
    resources::{CircuitBreaker, Identity, Problem, RateLimit, Reason, SlackRouteSpec as Spec, Span, ThreadBy},
    sandbox::{Language, Program},
    seal::Settings,
    share::with_permit,
};

pub const API_URL: &str = "https://slack.com/api";

/// Slack refused the message, so it is sent again as plain text.
const PLAIN_TEXT: Remedy = Remedy::of_sink(0);
/// Slack refused a reply in the thread, so the message is posted by itself.
const NO_THREAD: Remedy = Remedy::of_sink(1);

pub struct Slack {
    spec: Spec,
    endpoint: Endpoint,
    headers: HeaderMap,
    renderer: Arc<Renderer>,
    mask: Mask,
}

/// The message that the sandbox renders from an event. The blocks are a tenant's JSON of up to 2 MiB, so they are not
/// parsed outside the sandbox.
#[derive(Default, Deserialize)]
struct Message<'a> {
    text: String,
    #[serde(borrow)]
    blocks: Option<&'a RawValue>,
}

#[derive(Serialize)]
struct Payload<'a> {
    text: String,
    unfurl_links: bool,
    unfurl_media: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    thread_ts: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocks: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    username: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    icon_emoji: Option<&'a str>,
}

/// Returns the program that renders the route's messages. Even the default message is rendered in the sandbox, because
/// parsing an event takes many times its size in memory.
pub fn program(spec: &Spec) -> Arc<Program> {
    Program::new(Language::SlackMessage, &spec.template)
}

/// The incoming webhook's URL, if the route has one.
pub fn url(spec: &Spec, settings: &Settings) -> Result<Option<Url>, Problem> {
    spec.webhook_url_secret_ref.as_ref().map(|reference| super::secret_url(reference, settings)).transpose()
}

fn bearer_header(spec: &Spec, settings: &Settings) -> Result<Option<HeaderValue>, Problem> {
    let Some(reference) = &spec.bot_token_secret_ref else { return Ok(None) };
    let token = settings.secret(reference)?.expose();
    let header = HeaderValue::from_bytes(&[b"Bearer ", token].concat()).ok();
    let mut header = header.filter(|_| token.iter().all(u8::is_ascii_graphic) && !token.starts_with(b"http")).ok_or_else(|| {
        Reason::InvalidSecret.because(format!("{reference} is not a bot token, which is one word that starts with xoxb-; a URL goes in webhookUrlSecretRef"))
    })?;
    header.set_sensitive(true);
    Ok(Some(header))
}

impl Slack {
    pub fn new(identity: &Identity, spec: &Spec, settings: &Settings, network: &Arc<Network>) -> Result<Self, Problem> {
        let api = network.slack_api_url.as_ref().map_or(API_URL, Url::as_str).trim_end_matches('/');
        let post_message = || {
            parse_url(format!("{api}/chat.postMessage").as_bytes())
                .map_err(|fault| Reason::InvalidUrl.because(format!("--slack-api-url {fault}")))
        };
        let url = url(spec, settings)?.map_or_else(post_message, Ok)?;
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json;charset=utf-8"))]);
        headers.extend(bearer_header(spec, settings)?.map(|bearer| (AUTHORIZATION, bearer)));
        Ok(Self {
            endpoint: Endpoint::new(url, &identity.namespace, &settings.services, TlsSettings::default(), network),
            headers,
            renderer: Renderer::new(program(spec), identity.tenant()),
            mask: Mask::of(settings),
            spec: spec.clone(),
        })
    }

    fn is_bot(&self) -> bool {
        self.spec.bot_token_secret_ref.is_some()
    }

    /// Builds the request's body from the sandbox's `output`. `is_plain` leaves out the blocks. For a reply in a
    /// thread, `thread` holds the channel's id and the `ts` of the thread's first message.
    fn payload(&self, output: Bytes, is_plain: bool, channel: &str, thread: Option<(&str, &str)>) -> Bytes {
        let Message { text, blocks } = serde_json::from_slice(&output).unwrap_or_default();
        let payload = Payload {
            text,
            unfurl_links: false,
            unfurl_media: false,
            channel: self.is_bot().then(|| thread.map_or(channel, |(id, _)| id)),
            thread_ts: thread.map(|(_, ts)| ts),
            blocks: blocks.filter(|blocks| !is_plain && blocks.get() != "[]"),
            username: self.spec.username.as_deref(),
            icon_emoji: self.spec.icon_emoji.as_deref(),
        };
        serde_json::to_vec(&payload).expect("a Vec takes every write").into()
    }

    async fn attempt(self: Arc<Self>, request: SendRequest) -> Outcome {
        let SendRequest { lane, mut events, second_try, .. } = request;
        let OutgoingEvent { event, permit, permit_bytes, memo, .. } = events.remove(0);
        let output = match self.renderer.render(event, permit_bytes, second_try).await {
            Ok(output) => output,
            Err(outcome) => return outcome,
        };
        let thread = memo.as_deref().and_then(|memo| memo.split_once(' ')).filter(|_| !second_try.uses(NO_THREAD));
        let body = with_permit(self.payload(output, second_try.uses(PLAIN_TEXT), &lane, thread), permit);

        let deadline = Deadline::after(self.spec.common.timeout.0);
        let reply = match self
            .endpoint
            .post(self.headers.clone(), body, deadline, second_try.uses(Remedy::NEW_CONNECTION))
            .await
        {
            Ok(reply) => reply,
            Err(failure) => return failure.outcome(second_try),
        };
        let (mut verdict, mut error, mut new_memo) = (Verdict::Delivered, String::new(), None);
        match answer::read(&reply, self.is_bot(), &lane, &self.spec.common.retry) {
            // After a reply in a thread, keep the old memo: later replies need the `ts` of the thread's first message.
            Answer::Posted(posted) => {
                new_memo = if thread.is_some() { memo } else { posted.map(|(id, ts)| format!("{id} {ts}")) }
            }
            Answer::ThreadIsGone if thread.is_some() => {
                return Outcome::Again(second_try.with(NO_THREAD));
            }
            Answer::Unacceptable(_) if !second_try.uses(PLAIN_TEXT) => {
                return Outcome::Again(second_try.with(PLAIN_TEXT));
            }
            Answer::Unacceptable(why) => {
                (verdict, error) =
                    (Verdict::Rejected { unhealthy: false }, format!("{why}, also to the message as plain text"))
            }
            Answer::ThreadIsGone => {
                (verdict, error) =
                    (Verdict::Rejected { unhealthy: false }, "Slack refused a thread that was not named".to_owned())
            }
            Answer::Other(judged, why) => (verdict, error) = (judged, why),
        }
        let excerpt = self.mask.excerpt(&reply.body, reply.is_whole);
        Outcome::Attempted(Attempt {
            verdict,
            status: Some(reply.status.as_u16()),
            error,
            reply: excerpt,
            memo: new_memo,
            batch_salt: None,
            id_prefix: None,
        })
    }
}

impl Sink for Slack {
    fn limits(&self) -> Limits {
        Limits {
            max_in_flight: 1,
            batch: None,
            rate: Some(RateLimit { requests: 1, per: Span::seconds(1) }),
            breaker: CircuitBreaker::default(),
        }
    }

    fn why_blocked(&self) -> Option<String> {
        self.endpoint.refusal().map(ToString::to_string)
    }

    /// Reserves at least 16 KiB, which is enough for an ordinary message. A message that outgrows its permit has to be
    /// tried again with a larger one, and would then wait for the rate limit a second time.
    fn memory_for(&self, size: u32) -> u32 {
        size.max(self.renderer.largest_output()).max(16 << 10)
    }

    fn rests_until(&self, now: Instant) -> Option<Instant> {
        self.renderer.rests_until(now)
    }

    fn keeps_memos(&self) -> bool {
        self.spec.thread_by.is_some()
    }

    fn memo_key(&self, event: &Event) -> Option<Uuid> {
        let thread_by = self.spec.thread_by?;
        let value = match thread_by {
            ThreadBy::Subject => event.subject.as_deref()?,
            ThreadBy::Source => &event.source,
            ThreadBy::PartitionKey => event.extension("partitionkey")?,
        };
        Some(event.key(&[&format!("{thread_by:?}"), value]))
    }

    fn build_request(&self, lane: &str, _: &Event, output: Bytes) -> (Url, HeaderMap, Bytes) {
        self.endpoint.describe_request(self.headers.clone(), self.payload(output, false, lane, None))
    }

    fn send(self: Arc<Self>, request: SendRequest) -> BoxFuture<'static, Outcome> {
        self.attempt(request).boxed()
    }
}
