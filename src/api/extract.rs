//! The extractors that read a request's query, path and body. Each rejects bad input with a `Problem` that names the
//! cause.

use std::{io::Read, sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Path, Query, Request},
    http::{HeaderMap, StatusCode, Uri, header, request::Parts},
};
use bytes::Bytes;
use futures::StreamExt;
use jiff::Timestamp;
use serde::de::DeserializeOwned;

use super::{
    Api,
    auth::access::TOKEN_PARAMETER,
    problem::{Problem, Result},
};
use crate::{
    ingest::cloudevents,
    resources::Span,
    share::{Permit, Tenant},
    text,
};

pub const MAX_BODY: usize = 8 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Extracts the query string, without the token parameter. A request that changes something is refused if a parameter
/// is empty, since ignoring that could make it change more than was meant, or act instead of counting.
pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let query = parts.uri.query().unwrap_or_default();
        if !parts.method.is_safe() {
            let mut pairs = url::form_urlencoded::parse(query.as_bytes());
            if let Some((name, _)) = pairs.find(|(name, value)| value.is_empty() && *name != TOKEN_PARAMETER) {
                return Err(Problem::bad_request(format!("{name} is empty; give it a value, or leave it out")));
            }
        }
        parse_query(query).map(Self)
    }
}

/// Like `Params`, but it ignores an empty parameter whatever the method. It is for publishing, where senders fill in a
/// URL with attributes that may be blank, and a refusal would lose the event.
pub struct LenientParams<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for LenientParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }
}

/// A parameter with an empty value counts as absent, because a form sends one for a field that was left blank.
fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    let is_given =
        |pair: &&str| pair.split_once('=').is_some_and(|(name, value)| name != TOKEN_PARAMETER && !value.is_empty());
    let query = query.split('&').filter(is_given).collect::<Vec<_>>().join("&");
    let uri: Uri = format!("/?{query}")
        .parse()
        .ok()
        .filter(|_| !query.contains("%00"))
        .ok_or(Problem::bad_request("the query has a NUL character"))?;
    Query::<T>::try_from_uri(&uri).map(|query| query.0).map_err(|rejection| Problem::bad_request(rejection.body_text()))
}

/// Extracts the route's path parameters by name.
pub struct Segments<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segments<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Path::from_request_parts(parts, state)
            .await
            .map(|path| Self(path.0))
            .map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

/// A request's body, decompressed. It holds permits for its size from `Shares::bodies`.
pub struct Body {
    pub headers: HeaderMap,
    pub bytes: Bytes,
    pub permits: Vec<Permit>,
}

impl FromRequest<Arc<Api>> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        let (Parts { headers, extensions, .. }, body) = request.into_parts();
        let tenant: &Tenant = extensions.get().expect("a handler takes `Allowed` before a body");
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is larger than 8 MiB; send fewer events at a time, each with at most 1 MiB of data",
            )
        };
        let reserve = |bytes: usize| {
            let busy = || Problem::unavailable("too much is being published to this namespace at once; try again");
            api.shares.bodies.try_take(tenant, bytes).ok_or_else(busy)
        };
        let encoding = headers.get(header::CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase());
        let is_zipped = match encoding.as_deref() {
            None | Some(b"identity") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => {
                return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the only Content-Encoding is gzip"));
            }
        };

        let (mut chunks, mut bytes, mut permits) = (body.into_data_stream(), Vec::new(), Vec::new());
        let mut reserved_bytes = 0;
        let read = async {
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| Problem::bad_request("the body broke off"))?;
                if bytes.len() + chunk.len() > MAX_BODY {
                    return Err(too_large());
                }
                // Memory is reserved in steps that grow with the body. With one permit for each chunk, a body that
                // arrives a byte at a time would need more memory for its permits than for its content.
                if bytes.len() + chunk.len() > reserved_bytes {
                    let step = chunk.len().max(bytes.len() / 16);
                    permits.push(reserve(step)?);
                    reserved_bytes += step;
                }
                bytes.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let read = tokio::time::timeout(BODY_TIMEOUT, read).await;
        if let Err(problem) =
            read.unwrap_or_else(|_| Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took longer than 30s")))
        {
            // The rest of the body is read and discarded for a short while, because many clients do not read the
            // response until they have sent the whole request.
            tokio::spawn(tokio::time::timeout(
                Duration::from_secs(2),
                chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count(),
            ));
            return Err(problem);
        }
        if is_zipped {
            let unzip = move || {
                let mut unzipped = Vec::new();
                flate2::read::MultiGzDecoder::new(&bytes[..])
                    .take(MAX_BODY as u64 + 1)
                    .read_to_end(&mut unzipped)
                    .map(|_| unzipped)
            };
            bytes = api
                .shares
                .compute(tenant, unzip)
                .await
                .map_err(|_| Problem::bad_request("the body is not gzip, as Content-Encoding says"))?;
            permits = vec![reserve(Some(bytes.len()).filter(|length| *length <= MAX_BODY).ok_or_else(too_large)?)?];
        }
        Ok(Self { headers, bytes: bytes.into(), permits })
    }
}

/// Extracts a JSON body, whatever its Content-Type says. Checking the type would guard against cross-site request
/// forgery, which is no risk here because the API uses no cookies. An empty body counts as `{}`.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        parse_json(&Body::from_request(request, api).await?.bytes).map(Self)
    }
}

/// An empty body counts as `{}`.
pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let json = text::decode(body).map_err(|_| Problem::bad_request("the body is not UTF-8"))?;
    let mut reader = serde_json::Deserializer::from_str(if json.trim().is_empty() { "{}" } else { &json });
    let read = serde_path_to_error::deserialize(&mut reader).map_err(|error| error.to_string());
    read.and_then(|value| reader.end().map(|()| value).map_err(|error| error.to_string()))
        .map_err(|error| Problem::bad_request(format!("the body cannot be read: {error}")))
}

/// Parses the parameter `name` as an RFC 3339 time, or as an age such as `2h`, which is counted back from `now`.
pub fn parse_time_or_age(name: &str, text: Option<&str>, now: Timestamp) -> Result<Option<Timestamp>> {
    let read = |text: &str| match text.parse::<Span>() {
        Ok(age) => Ok(now.saturating_sub(age.0).unwrap_or(now)),
        Err(_) => cloudevents::parse_time(name, text)
            .map_err(|refusal| Problem::bad_request(format!("{refusal}, or an age such as 2h"))),
    };
    text.map(read).transpose()
}

/// Applies the default and the bounds to a request's `limit` parameter.
pub fn page_size(limit: Option<i64>) -> i64 {
    limit.unwrap_or(50).clamp(1, 500)
}

/// Returns the bound that a request gave, or else `now`.
pub fn bound_or(given: Option<Timestamp>, now: Timestamp) -> Result<Timestamp> {
    match given {
        Some(bound) if bound > now => {
            Err(Problem::bad_request("the bound is in the future; give the one that a dry run returned"))
        }
        Some(bound) if bound < Timestamp::UNIX_EPOCH => {
            Err(Problem::bad_request("the bound is before 1970; give the one that a dry run returned"))
        }
        _ => Ok(given.unwrap_or(now)),
    }
}
