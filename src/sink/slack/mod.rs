//! The sink of a SlackRoute, which posts events as Slack messages.

mod answer;

use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{
    HeaderMap, HeaderValue,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use self::answer::Answer;
use super::{
    Attempt, Limits, Network, Outcome, OutgoingEvent, SendRequest, Sink,
    http::{
        endpoint::{Deadline, Endpoint, parse_url, with_permit},
        tls::TlsSettings,
    },
    mask::Mask,
    second_try::Remedy,
};
use crate::{
    event::Event,
    policy::retry::Verdict,
    render::{
        slack::{Composer, Message},
        template::TemplateError,
    },
    resources::{CircuitBreaker, Identity, Problem, RateLimit, Reason, SlackRouteSpec as Spec, Span, ThreadBy},
    runtime::offload::Offload,
    seal::Settings,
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
    composer: Arc<Composer>,
    mask: Mask,
    offload: Offload,
}

pub fn check(spec: &Spec) -> Result<(), Problem> {
    Composer::new(spec.template.as_ref()).map(drop)
}

/// The incoming webhook's URL, if the route has one.
pub fn url(spec: &Spec, settings: &Settings) -> Result<Option<Url>, Problem> {
    spec.webhook_url_secret_ref.as_ref().map(|reference| super::secret_url(reference, settings)).transpose()
}

fn bearer(spec: &Spec, settings: &Settings) -> Result<Option<HeaderValue>, Problem> {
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
        headers.extend(bearer(spec, settings)?.map(|bearer| (AUTHORIZATION, bearer)));
        Ok(Self {
            endpoint: Endpoint::new(url, &identity.namespace, &settings.services, TlsSettings::default(), network),
            headers,
            composer: Arc::new(Composer::new(spec.template.as_ref())?),
            mask: Mask::of(settings),
            offload: Offload::default(),
            spec: spec.clone(),
        })
    }

    fn is_bot(&self) -> bool {
        self.spec.bot_token_secret_ref.is_some()
    }

    /// `thread` is the channel's id and the first message's `ts`.
    fn payload(&self, message: Message, channel: &str, thread: Option<(&str, &str)>) -> Value {
        let mut payload = json!({"text": message.text, "unfurl_links": false, "unfurl_media": false});
        let optional = [
            ("channel", self.is_bot().then(|| thread.map_or(channel, |(id, _)| id).into())),
            ("thread_ts", thread.map(|(_, ts)| ts.into())),
            ("blocks", Some(message.blocks).filter(|blocks| !blocks.is_empty()).map(Value::from)),
            ("username", self.spec.username.as_deref().map(Value::from)),
            ("icon_emoji", self.spec.icon_emoji.as_deref().map(Value::from)),
        ];
        optional
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .for_each(|(name, value)| payload[name] = value);
        payload
    }

    async fn attempt(self: Arc<Self>, request: SendRequest) -> Outcome {
        let SendRequest { lane, mut events, second_try, .. } = request;
        let OutgoingEvent { event, permit, memo, .. } = events.remove(0);
        let composer = self.composer.clone();
        let mut message = match self.offload.run(move || composer.compose(&event)).await {
            Ok(message) => message,
            Err(error) => return Outcome::unrenderable(&error),
        };
        if second_try.uses(PLAIN_TEXT) {
            message.blocks.clear();
        }
        let thread = memo.as_deref().and_then(|memo| memo.split_once(' ')).filter(|_| !second_try.uses(NO_THREAD));
        let body = with_permit(self.payload(message, &lane, thread).to_string().into(), permit);

        let deadline = Deadline::after(self.spec.common.timeout.0);
        let reply = match self
            .endpoint
            .post(self.headers.clone(), body, deadline, second_try.uses(Remedy::NEW_CONNECTION))
            .await
        {
            Ok(reply) => reply,
            Err(failure) => return failure.outcome(second_try),
        };
        let (mut verdict, mut error, mut kept) = (Verdict::Delivered, String::new(), None);
        match answer::read(&reply, self.is_bot(), &lane, &self.spec.common.retry) {
            // After a reply in a thread, keep the old memo: later replies need the `ts` of the thread's first message.
            Answer::Posted(posted) => {
                kept = if thread.is_some() { memo } else { posted.map(|(id, ts)| format!("{id} {ts}")) }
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
        Outcome::Attempted(Attempt { verdict, status: Some(reply.status.as_u16()), error, reply: excerpt, memo: kept })
    }
}

impl Sink for Slack {
    fn limits(&self) -> Limits {
        Limits {
            max_in_flight: 1,
            max_events: 1,
            rate: Some(RateLimit { requests: 1, per: Span::seconds(1) }),
            breaker: CircuitBreaker::default(),
        }
    }

    fn why_blocked(&self) -> Option<String> {
        self.endpoint.refusal().map(ToString::to_string)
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

    fn draft(&self, lane: &str, event: &Event) -> Result<(Url, HeaderMap, Bytes), TemplateError> {
        let payload = self.payload(self.composer.compose(event)?, lane, None);
        Ok((self.endpoint.url.clone(), self.headers.clone(), payload.to_string().into()))
    }

    fn send(self: Arc<Self>, request: SendRequest) -> BoxFuture<'static, Outcome> {
        self.attempt(request).boxed()
    }
}
