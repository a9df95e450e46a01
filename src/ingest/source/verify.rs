//! Checks that a request comes from someone who has the source's secret.

use std::{borrow::Cow, time::Duration};

use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use outboxd::{Scheme, SignatureError, Signer};
use sha2::Sha256;

use crate::{
    resources::{CustomSource, Encoding, Provider, RefusalCause, SignedContent, Span, WebhookSourceSpec},
    seal::SourceSettings,
};

const STRIPE_SIGNATURE: HeaderName = HeaderName::from_static("stripe-signature");
/// Stripe's timestamp is inside its signature's header. It is moved to this one, where `Signer` can read it.
const STRIPE_TIMESTAMP: HeaderName = HeaderName::from_static("stripe-timestamp");
const SLACK_TIMESTAMP: HeaderName = HeaderName::from_static("x-slack-request-timestamp");
const WEBHOOK_SIGNATURE: &str = "webhook-signature";

/// Why a request is not trusted. The message is for the source's owner, and quotes nothing that the sender wrote.
#[derive(Debug, PartialEq)]
pub struct Untrusted {
    pub cause: RefusalCause,
    pub message: String,
}

/// How a sender shows that it has the secret.
enum Proof {
    /// An HMAC, and the header of a timestamp that `Signer` does not check by itself.
    Signature(Box<Scheme>, Option<HeaderName>),
    /// The secret itself, in a header, after a prefix.
    Token(HeaderName, String),
}

/// Says what is wrong with a secret for this provider. The message completes a sentence that starts with its name.
pub fn check_secret(provider: Provider, secret: &[u8]) -> Result<(), &'static str> {
    match provider {
        _ if secret.len() > 4096 => Err("is larger than 4 KiB"),
        Provider::StandardWebhooks if Signer::new(Scheme::standard_webhooks(), [secret]).is_err() => {
            Err("is not base64, with or without whsec_, as Standard Webhooks needs; copy it again from the sender")
        }
        _ => Ok(()),
    }
}

pub fn verify(settings: &SourceSettings, headers: &HeaderMap, body: &[u8], now: Timestamp) -> Result<(), Untrusted> {
    let (spec, secrets) = (&settings.spec, settings.accepted_secrets(now));
    let verdict = match proof(spec, headers) {
        Some(Proof::Token(header, prefix)) => verify_token(headers, &header, &prefix, secrets),
        Some(Proof::Signature(scheme, timestamp_header)) => {
            // A secret from before an edit of the provider may not suit the present scheme.
            let secrets = secrets.filter(|secret| Signer::new((*scheme).clone(), [secret]).is_ok());
            let (headers, signed) = as_signed(spec.provider, headers, body);
            let tolerance = spec.tolerance.0;
            Signer::new((*scheme).clone(), secrets)
                .and_then(|signer| signer.tolerance(tolerance).verify(&headers, &signed, now.into()))
                .and_then(|()| timestamp_header.map_or(Ok(()), |name| check_time(&headers, name, tolerance, now)))
        }
        None => Err(SignatureError::Mismatch),
    };
    verdict.map_err(|error| explain(error, spec.tolerance))
}

/// Returns `None` for a `custom` that the CRD would have refused.
fn proof(spec: &WebhookSourceSpec, headers: &HeaderMap) -> Option<Proof> {
    let of_body = |header, prefix| Scheme::custom(HeaderName::from_static(header), HeaderValue::from_static(prefix));
    let token = |header, prefix: &str| Some(Proof::Token(HeaderName::from_static(header), prefix.to_owned()));
    let scheme = match spec.provider {
        Provider::GitHub => of_body("x-hub-signature-256", "sha256="),
        Provider::GitLab if headers.contains_key(WEBHOOK_SIGNATURE) && !headers.contains_key("x-gitlab-token") => {
            Scheme::standard_webhooks()
        }
        Provider::GitLab => return token("x-gitlab-token", ""),
        Provider::Stripe => of_body("stripe-signature", "v1=").timestamp(STRIPE_TIMESTAMP),
        Provider::Slack => {
            return Some(Proof::Signature(of_body("x-slack-signature", "v0=").into(), Some(SLACK_TIMESTAMP)));
        }
        Provider::Shopify => of_body("x-shopify-hmac-sha256", "").base64(),
        Provider::StandardWebhooks => Scheme::standard_webhooks(),
        Provider::S3Orchestrator => Scheme::s3_orchestrator(),
        Provider::Sloppy => Scheme::sloppy(),
        Provider::Zero => Scheme::zero(),
        Provider::DocStore => Scheme::docstore(),
        Provider::DeltaGlider | Provider::MinIo => return token("authorization", "Bearer "),
        Provider::Custom => return custom_proof(spec.custom.as_ref()?),
    };
    Some(Proof::Signature(scheme.into(), None))
}

fn custom_proof(custom: &CustomSource) -> Option<Proof> {
    if let Some(header) = &custom.token_header {
        return Some(Proof::Token(header.parse().ok()?, custom.prefix.clone()));
    }
    let scheme = Scheme::custom(custom.header.as_ref()?.parse().ok()?, custom.prefix.parse().ok()?);
    let scheme = if custom.encoding == Some(Encoding::Base64) { scheme.base64() } else { scheme };
    let timestamp = custom.timestamp_header.as_deref().map(str::parse).transpose().ok()?;
    Some(match custom.content.unwrap_or_default() {
        SignedContent::Body => Proof::Signature(scheme.into(), timestamp),
        SignedContent::TimestampDotBody => Proof::Signature(scheme.timestamp(timestamp?).into(), None),
    })
}

/// Returns the headers and the signed bytes in the form that `Signer` checks.
fn as_signed<'a>(provider: Provider, headers: &'a HeaderMap, body: &'a [u8]) -> (Cow<'a, HeaderMap>, Cow<'a, [u8]>) {
    let bytes_of = |name| headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
    match provider {
        Provider::Stripe => {
            let mut split = HeaderMap::new();
            // Stripe sends a signature for each secret that is being rotated, so a few parts are enough.
            for part in bytes_of(STRIPE_SIGNATURE).split(|byte| *byte == b',').map(<[u8]>::trim_ascii).take(16) {
                let timestamp = part.strip_prefix(b"t=").map(|seconds| (STRIPE_TIMESTAMP, seconds));
                let (name, value) = timestamp.unwrap_or((STRIPE_SIGNATURE, part));
                if let Some(value) = HeaderValue::from_bytes(value).ok().filter(|value| !value.is_empty()) {
                    split.append(name, value);
                }
            }
            (Cow::Owned(split), body.into())
        }
        Provider::Slack => (Cow::Borrowed(headers), [b"v0:", bytes_of(SLACK_TIMESTAMP), b":", body].concat().into()),
        Provider::StandardWebhooks if !headers.contains_key(WEBHOOK_SIGNATURE) => {
            let names = [
                ("svix-id", "webhook-id"),
                ("svix-timestamp", "webhook-timestamp"),
                ("svix-signature", WEBHOOK_SIGNATURE),
            ];
            let renamed = names.map(|(svix, name)| Some((HeaderName::from_static(name), headers.get(svix)?.clone())));
            (Cow::Owned(renamed.into_iter().flatten().collect()), body.into())
        }
        _ => (Cow::Borrowed(headers), body.into()),
    }
}

fn check_time(
    headers: &HeaderMap,
    name: HeaderName,
    tolerance: Duration,
    now: Timestamp,
) -> Result<(), SignatureError> {
    let value = headers.get(&name).ok_or_else(|| SignatureError::MissingHeader(name.clone()))?;
    let seconds = value.to_str().ok().and_then(|text| text.parse::<i64>().ok());
    let distance = Duration::from_secs(seconds.ok_or(SignatureError::MalformedHeader(name))?.abs_diff(now.as_second()));
    if distance > tolerance { Err(SignatureError::Stale(distance)) } else { Ok(()) }
}

fn verify_token<'a>(
    headers: &HeaderMap,
    header: &HeaderName,
    prefix: &str,
    mut secrets: impl Iterator<Item = &'a [u8]>,
) -> Result<(), SignatureError> {
    let value = headers.get(header).ok_or_else(|| SignatureError::MissingHeader(header.clone()))?.as_bytes();
    // The prefix is optional, because MinIO adds none to a token that has a space in it.
    let unprefixed =
        value.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix.as_bytes()));
    // Comparing MACs takes the same time whatever the two tokens' lengths and contents are.
    let mac = |token: &[u8]| Hmac::<Sha256>::new(&Default::default()).chain_update(token).finalize();
    let given = [mac(value), mac(unprefixed.map_or(value, |(_, token)| token))];
    if secrets.any(|secret| given.contains(&mac(secret))) { Ok(()) } else { Err(SignatureError::Mismatch) }
}

fn explain(error: SignatureError, tolerance: Span) -> Untrusted {
    let advice = "check that the sender has a secret set, and that spec.provider names it";
    let (cause, message) = match error {
        SignatureError::MissingHeader(name) | SignatureError::MalformedHeader(name) if name == STRIPE_TIMESTAMP => {
            (RefusalCause::MissingSignature, format!("the header {STRIPE_SIGNATURE} has no timestamp; {advice}"))
        }
        SignatureError::MissingHeader(_) | SignatureError::MalformedHeader(_) => {
            (RefusalCause::MissingSignature, format!("{error}; {advice}"))
        }
        SignatureError::Stale(distance) => (
            RefusalCause::StaleTimestamp,
            format!(
                "the signature is right, but its timestamp is {} seconds from now and spec.tolerance is {tolerance}; \
                 check both clocks",
                distance.as_secs()
            ),
        ),
        _ => (
            RefusalCause::WrongSecret,
            "the signature or token does not match the secret; check that the sender has the same secret, and that no \
             proxy changes the body"
                .to_owned(),
        ),
    };
    Untrusted { cause, message }
}
