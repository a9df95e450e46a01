//! The sink of a WebhookSubscription, which renders, signs and POSTs events.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header::AUTHORIZATION};
use jiff::Timestamp;
use outboxd::SignatureError;
use url::Url;

use super::{
    Attempt, Limits, Network, Outcome, OutgoingEvent, SendRequest, Sink,
    http::{
        endpoint::{Deadline, Endpoint, Reply, parse_url},
        tls::TlsSettings,
    },
    mask::Mask,
    oauth2::TokenSource,
    renderer::Renderer,
    second_try::Remedy,
};
use crate::{
    event::Event,
    policy::retry::Verdict,
    render::{
        dialect::{AttemptContext, Dialect, RenderInput},
        format::{self, Shape},
        signing::{RotatingSigner, SigningConfig},
    },
    resources::{
        Header, Identity, Problem, Reason, Retry, Scheme, Span, WebhookSubscriptionSpec as Spec, is_reserved_header,
    },
    seal::Settings,
    share::with_permit,
};

/// The endpoint answered 401 to an OAuth token, so the request is sent again with a new one.
const NEW_TOKEN: Remedy = Remedy::of_sink(0);

const REDELIVERY: HeaderName = HeaderName::from_static("outboxd-redelivery");

pub struct Webhook {
    identity: Identity,
    endpoint: Endpoint,
    shape: Shape,
    renderer: Option<Arc<Renderer>>,
    signer: Option<RotatingSigner>,
    headers: HeaderMap,
    tokens: Option<TokenSource>,
    mask: Mask,
    timeout: Span,
    retry: Retry,
    limits: Limits,
}

/// Checks the parts of the spec that need no Secret: literal URLs, headers, signing and the format.
pub fn check(spec: &Spec) -> Result<(), Problem> {
    if spec.url_secret_ref.is_none() {
        literal_url(spec.url.as_deref().unwrap_or_default(), "url")?;
    }
    if let Some(oauth2) = &spec.oauth2 {
        literal_url(&oauth2.token_url, "oauth2.tokenUrl")?;
    }
    let signing = signing_config(spec)?;
    for header in &spec.headers {
        header_name(header, spec, signing.as_ref())?;
        header.value.as_deref().map(|value| literal_value(header, value)).transpose()?;
    }
    Shape::of(spec).map(drop)
}

pub fn urls(spec: &Spec, settings: &Settings) -> Vec<Url> {
    let token_url = spec.oauth2.as_ref().and_then(|oauth2| parse_url(oauth2.token_url.as_bytes()).ok());
    url(spec, settings).into_iter().chain(token_url).collect()
}

fn literal_url(text: &str, field: &str) -> Result<Url, Problem> {
    parse_url(text.as_bytes()).map_err(|fault| Reason::InvalidUrl.because(format!("spec.{field} {fault}")))
}

pub fn url(spec: &Spec, settings: &Settings) -> Result<Url, Problem> {
    match &spec.url_secret_ref {
        Some(reference) => super::secret_url(reference, settings),
        None => literal_url(spec.url.as_deref().unwrap_or_default(), "url"),
    }
}

/// Returns how requests are signed, or None if they are not. If the spec names no scheme, a dialect uses its own, and
/// the other formats use Standard Webhooks.
fn signing_config(spec: &Spec) -> Result<Option<SigningConfig>, Problem> {
    match spec.scheme() {
        None => {
            let own = Dialect::of(spec.format).map_or(Some(outboxd::Scheme::standard_webhooks as _), |it| it.scheme);
            Ok(own.map(|scheme: fn() -> outboxd::Scheme| scheme().into()))
        }
        Some(Scheme::None) => Ok(None),
        Some(Scheme::StandardWebhooks) => Ok(Some(outboxd::Scheme::standard_webhooks().into())),
        Some(Scheme::Custom) => {
            let signing = spec.signing.custom.as_ref().and_then(SigningConfig::custom);
            let is_usable = |signing: &SigningConfig| {
                let names: Vec<&HeaderName> = signing.headers().collect();
                names.first() != names.get(1) && !names.iter().any(|name| is_set_by_outboxd(name, spec))
            };
            signing.filter(is_usable).map(Some).ok_or_else(|| {
                Reason::InvalidHeader
                    .because("spec.signing.custom needs header names that nothing else in the request uses")
            })
        }
    }
}

/// Whether the header is reserved, or is set by the spec's dialect or for OAuth2, so that the user may not set it.
fn is_set_by_outboxd(name: &HeaderName, spec: &Spec) -> bool {
    is_reserved_header(name.as_str())
        || Dialect::of(spec.format).is_some_and(|dialect| dialect.sets(name))
        || (name == AUTHORIZATION && spec.oauth2.is_some())
}

fn header_name(header: &Header, spec: &Spec, signing: Option<&SigningConfig>) -> Result<HeaderName, Problem> {
    let is_free = |name: &HeaderName| {
        !is_set_by_outboxd(name, spec) && !signing.is_some_and(|signing| signing.headers().any(|own| own == name))
    };
    header.name.parse().ok().filter(is_free).ok_or_else(|| {
        Reason::InvalidHeader
            .because(format!("spec.headers: {:?} is no header name, or outboxd sets it; choose another", header.name))
    })
}

fn literal_value(header: &Header, value: &str) -> Result<HeaderValue, Problem> {
    HeaderValue::from_bytes(value.as_bytes()).map_err(|_| {
        Reason::InvalidHeader.because(format!("spec.headers: the value of {:?} has a control character", header.name))
    })
}

fn header_value(header: &Header, settings: &Settings) -> Result<HeaderValue, Problem> {
    let Some(reference) = &header.secret_ref else {
        return literal_value(header, header.value.as_deref().unwrap_or_default());
    };
    let mut value = HeaderValue::from_bytes(settings.secret(reference)?.expose()).map_err(|_| {
        Reason::InvalidSecret
            .because(format!("{reference} has a line break or another control character, which no header can carry"))
    })?;
    value.set_sensitive(true);
    Ok(value)
}

fn signer(signing: SigningConfig, spec: &Spec, settings: &Settings) -> Result<RotatingSigner, Problem> {
    let grace = spec.signing.rotation_grace.0;
    let retired =
        settings.signing.retired.iter().map(|(secret, at)| (secret.expose(), at.saturating_add(grace).unwrap_or(*at)));
    let secret = settings.signing.current.as_ref().map_or(&[][..], |secret| secret.expose());
    RotatingSigner::new(signing, secret, retired.collect()).map_err(|error| {
        let fault = match error {
            SignatureError::SecretNotBase64 => {
                "is not base64, with or without whsec_, as Standard Webhooks needs; make one with `openssl rand -base64 32`, \
                 or use signing.custom"
            }
            _ => "is empty",
        };
        let place =
            spec.signing.secret_ref.as_ref().map_or("the generated signing secret".to_owned(), ToString::to_string);
        Reason::InvalidSecret.because(format!("{place} {fault}"))
    })
}

impl Webhook {
    pub fn new(identity: &Identity, spec: &Spec, settings: &Settings, network: &Arc<Network>) -> Result<Self, Problem> {
        let signing = signing_config(spec)?;
        let mut headers = HeaderMap::new();
        for header in &spec.headers {
            headers.append(header_name(header, spec, signing.as_ref())?, header_value(header, settings)?);
        }
        let tls = TlsSettings::new(spec.tls.as_ref(), settings)?;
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
        let shape = Shape::of(spec)?;
        Ok(Self {
            identity: identity.clone(),
            endpoint: endpoint(url(spec, settings)?),
            renderer: shape.program().map(|program| Renderer::new(program.clone(), identity.tenant())),
            shape,
            signer: signing.map(|signing| signer(signing, spec, settings)).transpose()?,
            headers,
            tokens: tokens.transpose()?,
            mask,
            timeout: spec.common.timeout,
            retry: spec.common.retry.clone(),
            limits: Limits {
                max_in_flight: spec.max_in_flight.max(1).unsigned_abs() as usize,
                max_events: 1,
                rate: spec.rate_limit,
                breaker: spec.circuit_breaker,
            },
        })
    }

    fn render(
        &self,
        event: &Event,
        attempt_context: &AttemptContext,
        message_id: &str,
        output: Bytes,
    ) -> (HeaderMap, Bytes) {
        let (input, mut headers) =
            (RenderInput { event, attempt_context, message_id, now: Timestamp::now() }, self.headers.clone());
        let body = self.shape.render(&input, output, &mut headers);
        if attempt_context.redelivery_salt.is_some() {
            headers.insert(REDELIVERY, HeaderValue::from_static("true"));
        }
        (headers, body)
    }

    async fn attempt(self: Arc<Self>, request: SendRequest) -> Outcome {
        let SendRequest { mut events, trace, second_try, .. } = request;
        let OutgoingEvent { event, attempt_context, permit, permit_bytes, .. } = events.remove(0);
        let message_id = format::message_id(&self.identity, attempt_context.redelivery_salt.unwrap_or(event.salt));
        let output = match &self.renderer {
            Some(renderer) => match renderer.render(event.clone(), permit_bytes, second_try).await {
                Ok(output) => output,
                Err(outcome) => return outcome,
            },
            None => Bytes::new(),
        };
        let (mut headers, body) = self.render(&event, &attempt_context, &message_id, output);
        // The memory permit is released once the body is written, so the event must not stay in memory until the reply
        // arrives.
        drop(event);

        let deadline = Deadline::after(self.timeout.0);
        let mut token = None;
        if let Some(tokens) = &self.tokens {
            match tokens.token(deadline).await {
                Ok(fetched) => headers.insert(AUTHORIZATION, token.insert(fetched).header.clone()),
                Err(failure) => return failure.outcome(second_try),
            };
        }
        // Sign last, after any wait for a token, since receivers refuse an old timestamp.
        self.sign_and_identify(&message_id, &body, &mut headers);
        headers.extend(trace);

        let reply = match self
            .endpoint
            .post(headers, with_permit(body, permit), deadline, second_try.uses(Remedy::NEW_CONNECTION))
            .await
        {
            Ok(reply) => reply,
            Err(failure) => return failure.outcome(second_try),
        };
        match (&self.tokens, &token) {
            (Some(tokens), Some(token)) if reply.status == StatusCode::UNAUTHORIZED && !second_try.uses(NEW_TOKEN) => {
                tokens.discard(token).await;
                Outcome::Again(second_try.with(NEW_TOKEN))
            }
            _ => {
                Outcome::Attempted(self.classify_reply(&reply, token.as_ref().map_or(&self.mask, |token| &token.mask)))
            }
        }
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
            (_, Some(reason)) => format!("HTTP {status} {reason}"),
            (_, None) => format!("HTTP {status}"),
        };
        Attempt {
            verdict: Verdict::of_status(status, reply.retry_after, &self.retry),
            status: Some(status),
            error,
            reply: mask.excerpt(&reply.body, reply.is_whole),
            memo: None,
        }
    }
}

impl Sink for Webhook {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn why_blocked(&self) -> Option<String> {
        self.endpoint.refusal().or_else(|| self.tokens.as_ref()?.endpoint.refusal()).map(ToString::to_string)
    }

    fn memory_for(&self, size: u32) -> u32 {
        size.max(self.renderer.as_ref().map_or(0, |renderer| renderer.largest_output()))
    }

    fn rests_until(&self, now: Instant) -> Option<Instant> {
        self.renderer.as_ref()?.rests_until(now)
    }

    fn sends_last_error(&self) -> bool {
        matches!(self.shape, Shape::Dialect(dialect) if dialect.sends_last_error)
    }

    fn build_request(&self, _: &str, event: &Event, output: Bytes) -> (Url, HeaderMap, Bytes) {
        let message_id = &format::message_id(&self.identity, event.salt);
        let (mut headers, body) = self.render(event, &AttemptContext::sample(), message_id, output);
        headers
            .extend(self.tokens.as_ref().map(|_| (AUTHORIZATION, HeaderValue::from_static("Bearer <oauth2 token>"))));
        self.sign_and_identify(message_id, &body, &mut headers);
        self.endpoint.describe_request(headers, body)
    }

    fn send(self: Arc<Self>, request: SendRequest) -> BoxFuture<'static, Outcome> {
        self.attempt(request).boxed()
    }
}
