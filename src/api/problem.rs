//! Defines the API's error type, which is sent as RFC 9457 problem details.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};

use super::model::ProblemDetails;
use crate::{ingest::cloudevents::InputError, sandbox::Unavailable, store};

#[derive(Clone, Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
    conflicts: Vec<usize>,
    /// The seconds after which to try again, if the status is 429 or 503.
    retry_after: u64,
}

pub type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), conflicts: Vec::new(), retry_after: 1 }
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found(detail: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn conflict(detail: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub fn too_many(detail: impl ToString, wait: std::time::Duration) -> Self {
        Self { retry_after: wait.as_secs() + 1, ..Self::new(StatusCode::TOO_MANY_REQUESTS, detail) }
    }

    /// Makes a 503, for a request that may well succeed if it is repeated in a moment.
    pub fn unavailable(detail: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let title = self.status.canonical_reason().unwrap_or_default().to_owned();
        let details =
            ProblemDetails { title, status: self.status.as_u16(), detail: self.detail, conflicts: self.conflicts };
        let mut response =
            (self.status, [(header::CONTENT_TYPE, "application/problem+json")], Json(details)).into_response();
        response.headers_mut().extend(match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Some((header::RETRY_AFTER, self.retry_after.into()))
            }
            _ => None,
        });
        response
    }
}

impl From<InputError> for Problem {
    fn from(refusal: InputError) -> Self {
        let status = match refusal {
            InputError::Invalid(_) => StatusCode::BAD_REQUEST,
            InputError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            InputError::Unsupported(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        };
        Self::new(status, refusal)
    }
}

impl From<Unavailable> for Problem {
    fn from(why: Unavailable) -> Self {
        Self::unavailable(why)
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        if let Some(conflict) = error.conflict() {
            return Self { conflicts: conflict.places, ..Self::conflict(conflict.message) };
        } else if error.is_about_encoding() {
            return Self::bad_request(format!(
                "the database cannot store some text of the request: {error}. Only an event's data may hold any character"
            ));
        }
        tracing::warn!(%error, "a request failed in the database");
        Self::unavailable("the database did not complete the request; try again")
    }
}
