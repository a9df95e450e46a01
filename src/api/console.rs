//! Serves the web console's static files from `src/console`. They need no token, because all the data that the console
//! shows comes from the API, which does need one.

use axum::{
    extract::Path,
    http::header,
    response::{IntoResponse, Response},
};

use super::problem::Problem;

/// The Content-Security-Policy of the console and of the portal's page, to which `response` adds `frame-ancestors`. It
/// requires Trusted Types and allows no Trusted Types policy, so a script has no way to turn a string into markup.
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../console/", $name)))),*] };
}

type Files = &'static [(&'static str, &'static str)];

/// What the console and the portal's page have in common.
const SHARED_FILES: Files = embed! {
    "base.css" "dialog.js" "dom.js" "event-text.js" "format.js" "looks.js" "parts.js" "request.js" "route.js"
};

const CONSOLE_FILES: Files = embed! {
    "console.css" "icon.svg"
    "actions.js" "api.js" "draft.js" "frame.js" "main.js" "mrkdwn.js" "plot.js" "session.js" "slack.js" "states.js" "subscriptions.js"
    "pages/choose-namespace.js" "pages/customer.js" "pages/customers.js" "pages/deliveries.js" "pages/delivery.js" "pages/event.js" "pages/events.js"
    "pages/overview.js" "pages/preview.js" "pages/sign-in.js" "pages/sources.js" "pages/subscription.js"
    "pages/types.js"
};

pub const PORTAL_FILES: Files = embed! {
    "portal/portal.css" "portal/icon.svg"
    "portal/actions.js" "portal/api.js" "portal/catalogue.js" "portal/delivery.js" "portal/endpoint.js" "portal/endpoints.js" "portal/form.js"
    "portal/main.js" "portal/snippets.js" "portal/states.js" "portal/verify.js"
};

fn response(content_type: &str, content: impl IntoResponse, frame_ancestors: &[String]) -> Response {
    // The CRD's rules allow only origins. This keeps out another directive even if those were bypassed.
    let origins: Vec<&str> = frame_ancestors
        .iter()
        .map(String::as_str)
        .filter(|it| it.bytes().all(|c| c.is_ascii_alphanumeric() || b"*-./:".contains(&c)))
        .collect();
    let policy =
        format!("{CSP}; frame-ancestors {}", if origins.is_empty() { "'none'".to_owned() } else { origins.join(" ") });
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, &policy),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, content).into_response()
}

pub fn html(content: impl IntoResponse, frame_ancestors: &[String]) -> Response {
    response("text/html; charset=utf-8", content, frame_ancestors)
}

/// Serves one of `files`, or of the shared ones.
pub fn file_of(files: Files, wanted: &str) -> Response {
    match files.iter().chain(SHARED_FILES).find(|(name, _)| *name == wanted) {
        Some((name, content)) if name.ends_with(".css") => response("text/css; charset=utf-8", *content, &[]),
        Some((name, content)) if name.ends_with(".svg") => response("image/svg+xml", *content, &[]),
        Some((_, content)) => response("text/javascript; charset=utf-8", *content, &[]),
        None => Problem::not_found("there is no such file").into_response(),
    }
}

pub async fn page() -> Response {
    html(include_str!("../console/index.html"), &[])
}

pub async fn file(Path(wanted): Path<String>) -> Response {
    file_of(CONSOLE_FILES, &wanted)
}
