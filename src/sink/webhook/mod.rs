//! The sink of a WebhookSubscription, which renders, signs and POSTs events.

mod batch_size;
pub mod spec;

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header::AUTHORIZATION};
use jiff::Timestamp;
use url::Url;
use uuid::Uuid;

use self::{
    batch_size::{BatchSize, USUAL_ATTRIBUTES},
    spec::{header_name, header_value, literal_url, signer, signing_config, template_secret, url},
};
use super::{
    Attempt, Limits, Network, Outcome, OutgoingEvent, SecondTry, SendRequest, Sink, blames_the_body,
    http::{
        endpoint::{Deadline, Endpoint, Reply},
        tls::TlsSettings,
    },
    mask::Mask,
    oauth2::TokenSource,
    renderer::{Renderer, SLACK},
    second_try::Remedy,
};
use crate::{
    event::Event,
    policy::retry::Verdict,
    render::{
        batch,
        dialect::{AttemptContext, RenderInput},
        format::{self, Shape},
        signing::RotatingSigner,
        template::MAX_OUTPUT,
    },
    resources::{Batch, Identity, Problem, Retry, Span, WebhookSubscriptionSpec as Spec},
    seal::Settings,
    share::with_permit,
};

/// The endpoint answered 401 to an OAuth token, so the request is sent again with a new one.
const NEW_TOKEN: Remedy = Remedy::of_sink(0);

/// Room for the headers that every request gets, so that their map need not grow.
const USUAL_HEADERS: usize = 10;

const REDELIVERY: HeaderName = HeaderName::from_static("outboxd-redelivery");

pub struct Webhook {
    identity: Identity,
    endpoint: Endpoint,
    shape: Shape,
    renderer: Option<Arc<Renderer>>,
    /// None unless the spec has `batch`.
    batch_size: Option<BatchSize>,
    signer: Option<RotatingSigner>,
    headers: HeaderMap,
    tokens: Option<TokenSource>,
    mask: Mask,
    timeout: Span,
    retry: Retry,
    limits: Limits,
}

/// A request that is ready to be signed and sent.
struct Rendered {
    message_id: String,
    headers: HeaderMap,
    /// It holds the events' memory permits, which are released once it is written. So the events themselves are gone by now.
    body: Bytes,
    /// Set if it has several events.
    batch_salt: Option<Uuid>,
}

impl Webhook {
    pub fn new(identity: &Identity, spec: &Spec, settings: &Settings, network: &Arc<Network>) -> Result<Self, Problem> {
        let signing = signing_config(spec)?;
        let mut headers = HeaderMap::new();
        for header in &spec.headers {
            headers.append(header_name(header, spec, signing.as_ref())?, header_value(header, settings)?);
        }
        let tls = TlsSettings::new(spec, settings)?;
        let endpoint = |url| Endpoint::new(url, &identity.namespace, &settings.services, tls.clone(), network);
        let mask = Mask::of(settings);
        let tokens = spec.oauth2.as_ref().map(|oauth2| {
            let secret = settings.secret(&oauth2.client_secret_ref)?.clone();
            Ok(TokenSource::new(
                endpoint(literal_url(&oauth2.token_url, "oauth2.tokenUrl")?),
                oauth2.clone(),
                secret,
                mask.clone(),
            ))
        });
        let shape = Shape::of(spec, |reference| template_secret(reference, settings))?;
        let most_bytes = if shape.program().is_some() { MAX_OUTPUT as i32 } else { i32::MAX };
        let batch = spec.batch.map(|batch| Batch { max_bytes: batch.max_bytes.min(most_bytes), ..batch });
        let added_to_each = if matches!(shape, Shape::CloudEvents) { USUAL_ATTRIBUTES } else { 1 };
        Ok(Self {
            identity: identity.clone(),
            endpoint: endpoint(url(spec, settings)?),
            renderer: shape.program().map(|program| Renderer::new(program.clone(), identity.tenant())),
            shape,
            batch_size: batch.map(|batch| BatchSize::new(batch.max_bytes.unsigned_abs() as usize, added_to_each)),
            signer: signing.map(|signing| signer(signing, spec, settings)).transpose()?,
            headers,
            tokens: tokens.transpose()?,
            mask,
            timeout: spec.common.timeout,
            retry: spec.common.retry.clone(),
            limits: Limits {
                max_in_flight: spec.max_in_flight.max(1).unsigned_abs() as usize,
                batch,
                rate: spec.rate_limit,
                breaker: spec.circuit_breaker,
            },
        })
    }

    /// `attempt_context` is that of the first event. The lane never puts redeliveries in a batch with other deliveries.
    fn headers_and_body(
        &self,
        events: &[&Event],
        attempt_context: &AttemptContext,
        message_id: &str,
        output: Bytes,
    ) -> (HeaderMap, Bytes) {
        let mut headers = HeaderMap::with_capacity(self.headers.len() + USUAL_HEADERS);
        headers.extend(self.headers.iter().map(|(name, value)| (name.clone(), value.clone())));
        let body = if self.batch_size.is_some() {
            self.shape.render_batch(events, output, &mut headers)
        } else {
            let input = RenderInput { event: events[0], attempt_context, message_id, now: Timestamp::now() };
            self.shape.render(&input, output, &mut headers)
        };
        if attempt_context.redelivery_salt.is_some() {
            headers.insert(REDELIVERY, HeaderValue::from_static("true"));
        }
        (headers, body)
    }

    async fn render_one(&self, outgoing: OutgoingEvent, second_try: SecondTry) -> Result<Rendered, Outcome> {
        let message_id = format::message_id(&self.identity, salt_of(&outgoing));
        let OutgoingEvent { event, attempt_context, permit, permit_bytes, .. } = outgoing;
        let output = match &self.renderer {
            Some(renderer) => renderer.render(event.clone(), permit_bytes, second_try).boxed().await?,
            None => Bytes::new(),
        };
        let (headers, body) = self.headers_and_body(&[&event], &attempt_context, &message_id, output);
        Ok(Rendered { message_id, headers, body: with_permit(body, permit), batch_salt: None })
    }

    async fn render_batch(
        &self,
        outgoing: Vec<OutgoingEvent>,
        size: &BatchSize,
        second_try: SecondTry,
    ) -> Result<Rendered, Outcome> {
        let (count, events) = (outgoing.len(), outgoing.iter().map(|it| it.event.clone()).collect::<Vec<_>>());
        let events: Vec<&Event> = events.iter().map(|event| &**event).collect();
        let output = match &self.renderer {
            Some(renderer) => match renderer.render_any_size(Arc::new(batch::pack(&events)), second_try).await {
                // The template has failed, perhaps on only one of the events.
                Err(Outcome::Attempted(_)) if count > 1 => return Err(Outcome::Split(count / 2)),
                output => output?,
            },
            None => Bytes::new(),
        };
        let batch_salt = (count > 1).then(|| batch::salt(outgoing.iter().map(salt_of)));
        let message_id = format::message_id(&self.identity, batch_salt.unwrap_or(salt_of(&outgoing[0])));
        let (headers, body) = self.headers_and_body(&events, &outgoing[0].attempt_context, &message_id, output);

        let data_bytes: Vec<usize> = events.iter().map(|event| event.data.len()).collect();
        if let Some(fitting) = size.check(body.len(), &data_bytes) {
            return Err(Outcome::Split(fitting));
        }
        // Only a template can make a body that is out of all proportion to its events.
        let reserved: usize = outgoing.iter().map(|it| it.permit_bytes as usize).sum();
        if self.renderer.is_some() && body.len() > reserved + reserved / 8 + SLACK {
            return Err(Outcome::Again(second_try.with_memory(body.len().div_ceil(count) as u32)));
        }
        let permits: Vec<_> = outgoing.into_iter().map(|it| it.permit).collect();
        Ok(Rendered { message_id, headers, body: with_permit(body, Box::new(permits)), batch_salt })
    }

    async fn attempt(self: Arc<Self>, request: SendRequest) -> Outcome {
        let SendRequest { mut events, trace, second_try, .. } = request;
        let count = events.len();
        let rendered = match &self.batch_size {
            // This future and other rare ones are boxed, so that their state does not add to the size of every request's.
            Some(size) => self.render_batch(events, size, second_try).boxed().await,
            None => self.render_one(events.remove(0), second_try).await,
        };
        let Rendered { message_id, mut headers, body, batch_salt } = match rendered {
            Ok(rendered) => rendered,
            Err(outcome) => return outcome,
        };
        headers.extend(trace);
        match self.post(&message_id, headers, body, second_try).await {
            Outcome::Attempted(attempt) if count > 1 && attempt.status.is_some_and(blames_the_body) => {
                Outcome::Split(count / 2)
            }
            // The reply is not kept. It may quote any of the events, and would outlive the erasure of that one.
            Outcome::Attempted(attempt) if count > 1 => {
                Outcome::Attempted(Attempt { reply: None, batch_salt, ..attempt })
            }
            outcome => outcome,
        }
    }

    async fn post(&self, message_id: &str, mut headers: HeaderMap, body: Bytes, second_try: SecondTry) -> Outcome {
        let (deadline, mut token) = (Deadline::after(self.timeout.0), None);
        if let Some(tokens) = &self.tokens {
            match tokens.token(deadline).boxed().await {
                Ok(fetched) => headers.insert(AUTHORIZATION, token.insert(fetched).header.clone()),
                Err(failure) => return failure.outcome(second_try),
            };
        }
        // Sign last, after any wait for a token, since receivers refuse an old timestamp.
        self.sign_and_identify(message_id, &body, &mut headers);
        let reply = match self.endpoint.post(headers, body, deadline, second_try.uses(Remedy::NEW_CONNECTION)).await {
            Ok(reply) => reply,
            Err(failure) => return failure.outcome(second_try),
        };
        match self.tokens.as_ref().zip(token.as_ref()) {
            Some((tokens, token)) if reply.status != StatusCode::UNAUTHORIZED => tokens.note_accepted(token),
            Some((tokens, token)) if tokens.note_refused(token) && !second_try.uses(NEW_TOKEN) => {
                return Outcome::Again(second_try.with(NEW_TOKEN));
            }
            _ => {}
        }
        let attempt = self.classify_reply(&reply, token.as_ref().map_or(&self.mask, |token| &token.mask));
        Outcome::Attempted(Attempt { id_prefix: format::id_prefix(message_id), ..attempt })
    }

    fn sign_and_identify(&self, message_id: &str, body: &[u8], headers: &mut HeaderMap) {
        let now = Timestamp::now();
        if let Some(signer) = &self.signer {
            signer.sign(message_id, now, body, headers);
        }
        format::identify(message_id, now, headers);
    }

    fn classify_reply(&self, reply: &Reply, mask: &Mask) -> Attempt {
        let status = reply.status.as_u16();
        let error = match (status, reply.status.canonical_reason()) {
            (200..=299, _) => String::new(),
            (300..=399, _) => format!("HTTP {status}: redirects are not followed; set the URL to where it leads"),
            (401, _) if self.tokens.is_some() => {
                "HTTP 401 Unauthorized, also to a new OAuth2 token; check oauth2.scopes and oauth2.audience, and then resume"
                    .to_owned()
            }
            (_, Some(reason)) => format!("HTTP {status} {reason}"),
            (_, None) => format!("HTTP {status}"),
        };
        Attempt {
            verdict: Verdict::of_status(status, reply.retry_after, &self.retry),
            status: Some(status),
            error,
            reply: mask.excerpt(&reply.body, reply.is_whole),
            memo: None,
            batch_salt: None,
            id_prefix: None,
        }
    }
}

fn salt_of(outgoing: &OutgoingEvent) -> Uuid {
    outgoing.attempt_context.redelivery_salt.unwrap_or(outgoing.event.salt)
}

impl Sink for Webhook {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn why_blocked(&self) -> Option<String> {
        self.endpoint.refusal().or_else(|| self.tokens.as_ref()?.endpoint.refusal()).map(ToString::to_string)
    }

    fn memory_for(&self, size: u32) -> u32 {
        match &self.batch_size {
            Some(batch_size) => batch_size.guess(size),
            None => size.max(self.renderer.as_ref().map_or(0, |renderer| renderer.largest_output())),
        }
    }

    fn rests_until(&self, now: Instant) -> Option<Instant> {
        self.renderer.as_ref()?.rests_until(now)
    }

    fn has_learned(&self) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| tokens.endpoint.has_been_used()) || self.endpoint.has_given_up_http2()
    }

    fn sends_last_error(&self) -> bool {
        matches!(self.shape, Shape::Dialect(dialect) if dialect.sends_last_error)
    }

    fn build_request(&self, _: &str, event: &Event, output: Bytes) -> (Url, HeaderMap, Bytes) {
        let message_id = &format::message_id(&self.identity, event.salt);
        let (mut headers, body) = self.headers_and_body(&[event], &AttemptContext::sample(), message_id, output);
        headers
            .extend(self.tokens.as_ref().map(|_| (AUTHORIZATION, HeaderValue::from_static("Bearer <oauth2 token>"))));
        self.sign_and_identify(message_id, &body, &mut headers);
        self.endpoint.describe_request(headers, body)
    }

    fn send(self: Arc<Self>, request: SendRequest) -> BoxFuture<'static, Outcome> {
        self.attempt(request).boxed()
    }
}
