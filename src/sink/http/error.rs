//! Classifies why a request got no reply. The messages tell the causes apart, and never contain the URL.

use std::{error::Error, io, time::Duration};

use rustls::{AlertDescription, CertificateError};

use super::resolver::DnsError;
use crate::{
    policy::retry::Verdict,
    resources::Span,
    sink::{Attempt, Outcome, SecondTry, egress::EgressDenied, second_try::Remedy},
};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RequestError {
    #[error("{0}")]
    Egress(EgressDenied),
    #[error("DNS lookup failed: {0}")]
    Dns(String),
    #[error("connection refused: nothing listens on that port")]
    Refused,
    #[error("the connection was closed before a reply came")]
    Closed { was_reused: bool },
    #[error("timed out after {} with no reply", Span(*.0))]
    TimedOut(Duration),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("{0}")]
    Other(String),
}

impl RequestError {
    pub fn to_connect(error: &(dyn Error + 'static)) -> Self {
        Self::of(error, false, "could not connect")
    }

    pub fn to_send(error: &hyper::Error, was_reused: bool) -> Self {
        Self::of(error, was_reused, "the request failed")
    }

    /// Classifies an error by the innermost cause that is recognised, since that one is the most specific.
    fn of(error: &(dyn Error + 'static), was_reused: bool, what: &str) -> Self {
        let causes: Vec<_> = std::iter::successors(Some(error), |cause| source_of(*cause)).collect();
        let known = causes.iter().rev().find_map(|cause| recognise(*cause, was_reused));
        known.unwrap_or_else(|| Self::Other(format!("{what}: {}", causes.last().unwrap_or(&error))))
    }

    /// Converts the error to an `Outcome`. A server may close an idle connection at any time, so if a reused connection
    /// was closed, the request is sent once more on a new connection without counting as another attempt.
    pub fn outcome(self, second_try: SecondTry) -> Outcome {
        match self {
            Self::Egress(refusal) => Outcome::Refused(refusal.to_string()),
            Self::Closed { was_reused: true } if !second_try.uses(Remedy::NEW_CONNECTION) => {
                Outcome::Again(second_try.with(Remedy::NEW_CONNECTION))
            }
            failure => Outcome::Attempted(Attempt::without_reply(Verdict::UNREACHABLE, failure.to_string())),
        }
    }
}

/// Like `Error::source`, but also returns the error that an `io::Error` wraps, which its `source()` skips.
fn source_of<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
}

fn recognise(cause: &(dyn Error + 'static), was_reused: bool) -> Option<RequestError> {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset, UnexpectedEof};
    if let Some(refusal) = cause.downcast_ref::<EgressDenied>() {
        Some(RequestError::Egress(refusal.clone()))
    } else if let Some(error) = cause.downcast_ref::<DnsError>() {
        Some(RequestError::Dns(error.to_string()))
    } else if let Some(error) = cause.downcast_ref::<rustls::Error>() {
        Some(RequestError::Tls(describe_tls(error)))
    } else if let Some(error) = cause.downcast_ref::<h2::Error>() {
        // After a graceful GOAWAY, as when a server rotates its connections, or after REFUSED_STREAM, the server has
        // not processed the request. It is treated like a stale pooled connection, and sent again.
        let is_unprocessed = (error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR))
            || error.reason() == Some(h2::Reason::REFUSED_STREAM);
        is_unprocessed.then_some(RequestError::Closed { was_reused: true })
    } else if let Some(error) = cause.downcast_ref::<hyper::Error>() {
        (error.is_incomplete_message() || error.is_canceled() || error.is_closed())
            .then_some(RequestError::Closed { was_reused })
    } else {
        match cause.downcast_ref::<io::Error>()?.kind() {
            ConnectionRefused => Some(RequestError::Refused),
            ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof => {
                Some(RequestError::Closed { was_reused })
            }
            _ => None,
        }
    }
}

fn describe_tls(error: &rustls::Error) -> String {
    use AlertDescription as Alert;
    use CertificateError as Cert;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error {
        InvalidCertificate(Cert::Expired | Cert::ExpiredContext { .. }) => "the server's certificate has expired",
        InvalidCertificate(Cert::NotValidYet | Cert::NotValidYetContext { .. }) => {
            "the server's certificate is not valid yet"
        }
        InvalidCertificate(Cert::NotValidForName | Cert::NotValidForNameContext { .. }) => {
            "the server's certificate is for another name than the URL's host"
        }
        InvalidCertificate(Cert::UnknownIssuer | Cert::BadSignature) => {
            "the server's certificate is from an unknown CA; to trust a private one, set tls.caSecretRef"
        }
        AlertReceived(Alert::CertificateRequired) => {
            "the server wants a client certificate; set tls.clientCertSecretName"
        }
        AlertReceived(
            Alert::BadCertificate | Alert::UnknownCA | Alert::CertificateExpired | Alert::CertificateUnknown,
        ) => "the server refused the client certificate",
        InvalidMessage(_) => "the server does not speak TLS on that port; is the URL meant to be http://?",
        other => return other.to_string(),
    }
    .to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_stream_costs_no_attempt_the_first_time() {
        let failure = |reason| RequestError::of(&h2::Error::from(reason), false, "failed");
        assert!(matches!(failure(h2::Reason::REFUSED_STREAM).outcome(SecondTry::default()), Outcome::Again(_)));
        assert!(matches!(failure(h2::Reason::INTERNAL_ERROR).outcome(SecondTry::default()), Outcome::Attempted(_)));
    }
}
