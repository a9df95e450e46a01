//! Checks a WebhookSubscription's spec, and turns its fields and Secrets into the parts of a request.

use http::{HeaderName, HeaderValue, header::AUTHORIZATION};
use outboxd::SignatureError;
use url::Url;

use crate::{
    render::{
        dialect::Dialect,
        format::Shape,
        signing::{RotatingSigner, SigningConfig},
    },
    resources::{Header, Problem, Reason, Scheme, SecretRef, WebhookSubscriptionSpec as Spec, is_reserved_header},
    seal::Settings,
    sink::{parse_url, secret_url},
};

/// A template's secrets travel to the sandbox with every job.
const MAX_TEMPLATE_SECRET: usize = 16 << 10;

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
    Shape::without_secrets(spec).map(drop)
}

pub fn urls(spec: &Spec, settings: &Settings) -> Vec<Url> {
    let token_url = spec.oauth2.as_ref().and_then(|oauth2| parse_url(oauth2.token_url.as_bytes()).ok());
    url(spec, settings).into_iter().chain(token_url).collect()
}

pub fn literal_url(text: &str, field: &str) -> Result<Url, Problem> {
    parse_url(text.as_bytes()).map_err(|fault| Reason::InvalidUrl.because(format!("spec.{field} {fault}")))
}

pub fn url(spec: &Spec, settings: &Settings) -> Result<Url, Problem> {
    match &spec.url_secret_ref {
        Some(reference) => secret_url(reference, settings),
        None => literal_url(spec.url.as_deref().unwrap_or_default(), "url"),
    }
}

/// Returns how requests are signed, or None if they are not. If the spec names no scheme, a dialect uses its own, and
/// the other formats use Standard Webhooks.
pub fn signing_config(spec: &Spec) -> Result<Option<SigningConfig>, Problem> {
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

pub fn header_name(header: &Header, spec: &Spec, signing: Option<&SigningConfig>) -> Result<HeaderName, Problem> {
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

pub fn header_value(header: &Header, settings: &Settings) -> Result<HeaderValue, Problem> {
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

pub fn signer(signing: SigningConfig, spec: &Spec, settings: &Settings) -> Result<RotatingSigner, Problem> {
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

pub fn template_secret(reference: &SecretRef, settings: &Settings) -> Result<String, Problem> {
    let text = str::from_utf8(settings.secret(reference)?.expose()).ok().filter(|it| it.len() <= MAX_TEMPLATE_SECRET);
    let fault = || format!("{reference} is not UTF-8 text of at most 16 KiB, as a template needs");
    text.map(str::to_owned).ok_or_else(|| Reason::InvalidSecret.because(fault()))
}
