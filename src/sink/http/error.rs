//! Classifies why a request got no reply. The messages tell the causes apart, and never contain the URL.

use std::{error::Error, io, time::Duration};

use super::resolver::DnsError;
use crate::{
    policy::retry::Verdict,
    resources::Span,
    sink::{Attempt, Outcome, SecondTry, egress::EgressDenied, second_try::Remedy},
    tls,
};

const TLS_ADVICE: tls::Advice = tls::Advice { ca: "tls.caSecretRef", client_certificate: "tls.clientCertSecretName" };

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RequestError {
    #[error("{0}")]
    Egress(EgressDenied),
    #[error("DNS lookup failed: {0}")]
    Dns(String),
    #[error("connection refused: nothing listens on that port; check the URL, and that the receiver runs")]
    Refused,
    #[error(
        "the {}connection was closed before a reply came; the receiver's log should say why",
        if *.was_reused { "reused " } else { "" }
    )]
    Closed { was_reused: bool },
    /// HTTP/2 guarantees that the server has not acted on the request.
    #[error("the server keeps turning the request away unread; it may be restarting or overloaded")]
    Unprocessed,
    #[error("the server wants HTTP/1.1; set httpVersion: HTTP1")]
    Http1Required,
    #[error(
        "the server's HTTP/2 is faulty, so the next attempts use HTTP/1.1; to always do so, set httpVersion: HTTP1"
    )]
    FaultyHttp2,
    #[error("timed out after {} while connecting; check the URL, and any firewall or NetworkPolicy on the way", Span(*.0))]
    ConnectTimedOut(Duration),
    #[error("timed out after {} with no reply; if the receiver is just slow, raise timeout", Span(*.0))]
    TimedOut(Duration),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("{0}")]
    Other(String),
}

impl RequestError {
    pub fn to_connect(error: &(dyn Error + 'static)) -> Self {
        Self::of(error, false, "could not connect; check the URL, and any proxy or firewall on the way")
    }

    pub fn to_send(error: &hyper::Error, was_reused: bool) -> Self {
        Self::of(error, was_reused, "the connection failed during the request; check any proxy or firewall on the way")
    }

    /// Classifies an error by the innermost cause that is recognised, since that one is the most specific.
    fn of(error: &(dyn Error + 'static), was_reused: bool, otherwise: &str) -> Self {
        let causes: Vec<_> = std::iter::successors(Some(error), |cause| source_of(*cause)).collect();
        let known = causes.iter().rev().find_map(|cause| recognise(*cause, was_reused));
        known.unwrap_or_else(|| Self::Other(otherwise.to_owned()))
    }

    /// Converts the error to an `Outcome`. A server may close an idle connection at any time, so if a reused connection
    /// was closed, the request is sent once more on a new connection without counting as another attempt.
    pub fn outcome(self, second_try: SecondTry) -> Outcome {
        let remedy = match self {
            Self::Egress(refusal) => return Outcome::Refused(refusal.to_string()),
            Self::Closed { was_reused: true } => Some(Remedy::NEW_CONNECTION).filter(|it| !second_try.uses(*it)),
            Self::Http1Required => Some(Remedy::HTTP1).filter(|it| !second_try.uses(*it)),
            Self::Unprocessed => Remedy::RESENDS.into_iter().find(|it| !second_try.uses(*it)),
            _ => None,
        };
        match remedy {
            Some(remedy) => Outcome::Again(second_try.with(remedy)),
            None => Outcome::Attempted(Attempt::without_reply(Verdict::UNREACHABLE, self.to_string())),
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
    if let Some(refusal) = cause.downcast_ref::<EgressDenied>() {
        Some(RequestError::Egress(refusal.clone()))
    } else if let Some(error) = cause.downcast_ref::<DnsError>() {
        Some(RequestError::Dns(error.to_string()))
    } else if let Some(error) = cause.downcast_ref::<rustls::Error>() {
        Some(RequestError::Tls(tls::describe(error, &TLS_ADVICE)))
    } else if let Some(error) = cause.downcast_ref::<h2::Error>() {
        error.get_io().map_or_else(|| Some(of_http2(error, was_reused)), |error| of_io(error, was_reused))
    } else if let Some(error) = cause.downcast_ref::<hyper::Error>() {
        of_hyper(error, was_reused)
    } else if let Some(error) = cause.downcast_ref::<io::Error>() {
        of_io(error, was_reused)
    } else {
        of_tunnel(&cause.to_string())
    }
}

fn other(message: &str) -> RequestError {
    RequestError::Other(message.to_owned())
}

fn of_http2(error: &h2::Error, was_reused: bool) -> RequestError {
    use h2::Reason;
    match error.reason().unwrap_or(Reason::INTERNAL_ERROR) {
        Reason::HTTP_1_1_REQUIRED | Reason::INADEQUATE_SECURITY => RequestError::Http1Required,
        Reason::REFUSED_STREAM => RequestError::Unprocessed,
        // A server that rotates its connections says which requests it has taken, and this was not among them.
        Reason::NO_ERROR if error.is_go_away() => RequestError::Unprocessed,
        // Hypercorn ends new requests in this way while it shuts down, and keeps the connection open.
        Reason::NO_ERROR => RequestError::Closed { was_reused },
        Reason::CANCEL | Reason::INTERNAL_ERROR | Reason::CONNECT_ERROR => {
            other("the server broke off the request without a reply; its log should say why")
        }
        Reason::ENHANCE_YOUR_CALM => {
            other("the server finds the requests too many; lower maxInFlight, or set rateLimit")
        }
        _ => RequestError::FaultyHttp2,
    }
}

fn of_hyper(error: &hyper::Error, was_reused: bool) -> Option<RequestError> {
    if error.is_parse_version_h2() {
        Some(other("the server speaks only HTTP/2, which needs an https:// URL"))
    } else if error.is_parse() {
        Some(other("the reply is not HTTP; check the port, and whether the URL is meant to be https://"))
    } else {
        (error.is_incomplete_message() || error.is_canceled() || error.is_closed())
            .then_some(RequestError::Closed { was_reused })
    }
}

fn of_io(error: &io::Error, was_reused: bool) -> Option<RequestError> {
    use io::ErrorKind as Kind;
    let is_out_of_files = [rustix::io::Errno::MFILE, rustix::io::Errno::NFILE].map(|it| Some(it.raw_os_error()));
    Some(match error.kind() {
        Kind::ConnectionRefused => RequestError::Refused,
        Kind::ConnectionReset | Kind::ConnectionAborted | Kind::BrokenPipe | Kind::UnexpectedEof => {
            RequestError::Closed { was_reused }
        }
        Kind::HostUnreachable | Kind::NetworkUnreachable | Kind::AddrNotAvailable | Kind::PermissionDenied => other(
            "the host's address cannot be reached from the cluster; check its routes, firewalls and NetworkPolicies",
        ),
        Kind::TimedOut => other("the host has stopped answering; check that it is up, and any firewall on the way"),
        _ if is_out_of_files.contains(&error.raw_os_error()) => {
            other("the dispatcher cannot open another connection; ask the admin to raise its limit of open files")
        }
        _ => return None,
    })
}

/// hyper-util does not export the type of a tunnel's errors, so they are told apart by their text.
fn of_tunnel(text: &str) -> Option<RequestError> {
    Some(other(match text.strip_prefix("tunnel error: ")? {
        "proxy authorization required" => {
            "the proxy wants a user name and password; ask the admin to check HTTPS_PROXY"
        }
        _ => "the proxy would not connect to the host; ask the admin whether it allows that host and port",
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn free_tries(reason: h2::Reason) -> usize {
        let error = RequestError::of(&h2::Error::from(reason), true, "failed");
        let again = |second_try: &SecondTry| match error.clone().outcome(*second_try) {
            Outcome::Again(next) => Some(next),
            _ => None,
        };
        std::iter::successors(Some(SecondTry::default()), again).count() - 1
    }

    #[test]
    fn a_request_that_the_server_has_not_acted_on_is_sent_again_a_few_times_at_no_cost() {
        let reasons = [h2::Reason::REFUSED_STREAM, h2::Reason::HTTP_1_1_REQUIRED, h2::Reason::INTERNAL_ERROR];
        assert_eq!(reasons.map(free_tries), [3, 1, 0]);
    }

    #[test]
    fn a_request_that_a_stopping_server_ends_without_a_reply_is_sent_once_more() {
        assert_eq!(free_tries(h2::Reason::NO_ERROR), 1);
    }
}
