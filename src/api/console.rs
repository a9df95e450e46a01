//! Serves the web console's static files from `src/console`. They need no token, because all the data that the console
//! shows comes from the API, which does need one.

use axum::{
    extract::Path,
    http::header,
    response::{IntoResponse, Response},
};

use super::problem::Problem;

/// The console's Content-Security-Policy. It requires Trusted Types and allows no Trusted Types policy, so a script has
/// no way to turn a string into markup.
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = embed! {
    "console.css" "icon.svg"
    "actions.js" "api.js" "dialog.js" "dom.js" "draft.js" "event-text.js" "format.js" "frame.js" "main.js" "mrkdwn.js"
    "parts.js" "plot.js" "route.js" "session.js" "slack.js" "states.js"
    "pages/choose-namespace.js" "pages/deliveries.js" "pages/delivery.js" "pages/event.js" "pages/events.js"
    "pages/overview.js" "pages/preview.js" "pages/sign-in.js" "pages/sources.js" "pages/subscription.js"
    "pages/types.js"
};

fn static_response(content_type: &'static str, content: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CSP),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, content).into_response()
}

pub async fn page() -> Response {
    static_response("text/html; charset=utf-8", include_str!("../console/index.html"))
}

pub async fn file(Path(wanted): Path<String>) -> Response {
    match FILES.iter().find(|(name, _)| *name == wanted) {
        Some((name, content)) if name.ends_with(".css") => static_response("text/css; charset=utf-8", content),
        Some((name, content)) if name.ends_with(".svg") => static_response("image/svg+xml", content),
        Some((_, content)) => static_response("text/javascript; charset=utf-8", content),
        None => Problem::not_found("the console has no such file").into_response(),
    }
}
