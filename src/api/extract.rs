//! Reading requests, with every refusal as a problem that names its cause.

use std::{io::Read, sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Path, Query, Request},
    http::{HeaderMap, StatusCode, Uri, header, request::Parts},
};
use bytes::Bytes;
use futures::StreamExt;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Api,
    auth::access::TOKEN_PARAMETER,
    problem::{Problem, Result},
};
use crate::{ingest::cloudevents, resources::Span};

pub const MAX_BODY: usize = 8 << 20;
pub const BODY_ROOM: usize = 4 * MAX_BODY;
const BODY_TIME: Duration = Duration::from_secs(30);

pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        // An empty value is what a form sends for a field that was left blank.
        let is_given = |pair: &&str| {
            pair.split_once('=').is_some_and(|(name, value)| name != TOKEN_PARAMETER && !value.is_empty())
        };
        let query = parts.uri.query().unwrap_or_default().split('&').filter(is_given).collect::<Vec<_>>().join("&");
        let uri: Uri = format!("/?{query}")
            .parse()
            .ok()
            .filter(|_| !query.contains("%00"))
            .ok_or(Problem::bad_request("the query has a NUL character"))?;
        Query::try_from_uri(&uri)
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

/// The route's own parameters, by name.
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

/// A body, unzipped, with its share of the memory for bodies.
pub struct Body {
    pub headers: HeaderMap,
    pub bytes: Bytes,
    pub room: Vec<OwnedSemaphorePermit>,
}

impl FromRequest<Arc<Api>> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        let (Parts { headers, .. }, body) = request.into_parts();
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is larger than 8 MiB; send fewer events at a time, each with at most 1 MiB of data",
            )
        };
        let take = |bytes: usize| {
            api.body_room
                .clone()
                .try_acquire_many_owned(bytes as u32)
                .map_err(|_| Problem::unavailable("too much is being published at once; try again"))
        };
        let encoding = headers.get(header::CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase());
        let is_zipped = match encoding.as_deref() {
            None | Some(b"identity") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => {
                return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the only Content-Encoding is gzip"));
            }
        };

        let (mut chunks, mut bytes, mut room) = (body.into_data_stream(), Vec::new(), Vec::new());
        let read = async {
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| Problem::bad_request("the body broke off"))?;
                if bytes.len() + chunk.len() > MAX_BODY {
                    return Err(too_large());
                }
                room.push(take(chunk.len())?);
                bytes.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let read = tokio::time::timeout(BODY_TIME, read).await;
        if let Err(problem) =
            read.unwrap_or_else(|_| Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took longer than 30s")))
        {
            // Many clients read no answer until they have sent everything.
            tokio::spawn(tokio::time::timeout(
                Duration::from_secs(2),
                chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count(),
            ));
            return Err(problem);
        }
        if is_zipped {
            let unzip = move || {
                let mut plain = Vec::new();
                flate2::read::MultiGzDecoder::new(&bytes[..])
                    .take(MAX_BODY as u64 + 1)
                    .read_to_end(&mut plain)
                    .map(|_| plain)
            };
            bytes = api
                .unzipping
                .run(unzip)
                .await
                .map_err(|_| Problem::bad_request("the body is not gzip, as Content-Encoding says"))?;
            room = vec![take(Some(bytes.len()).filter(|length| *length <= MAX_BODY).ok_or_else(too_large)?)?];
        }
        Ok(Self { headers, bytes: bytes.into(), room })
    }
}

/// A JSON body, whatever its Content-Type says: there are no cookies for another site to abuse.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        let body = Body::from_request(request, api).await?;
        let json = body.bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body.bytes);
        serde_json::from_slice(json)
            .map(Self)
            .map_err(|error| Problem::bad_request(format!("the body cannot be read: {error}")))
    }
}

/// A time, or an age such as `2h`.
pub fn moment(name: &str, text: Option<&str>) -> Result<Option<Timestamp>> {
    let read = |text: &str| match text.parse::<Span>() {
        Ok(age) => Ok(Timestamp::now() - age.0),
        Err(_) => cloudevents::parse_time(name, text)
            .map_err(|refusal| Problem::bad_request(format!("{refusal}, or an age such as 2h"))),
    };
    text.map(read).transpose()
}

pub fn page_size(limit: Option<i64>) -> i64 {
    limit.unwrap_or(50).clamp(1, 500)
}
