//! Serves `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use prometheus_client::{encoding::text::encode, registry::Registry};
use tokio::{
    net::TcpListener,
    sync::{Mutex, watch},
};
use tokio_util::sync::CancellationToken;

use crate::{
    runtime::offload,
    server::{self, Listener},
};

/// The listener lets unauthenticated clients use only a quarter of its connections. No client authenticates on this
/// port, so the effective limit is a quarter of this number.
const MAX_CONNECTIONS: usize = 256;

/// Whether the process can do its work, and if not, why.
#[derive(Clone)]
pub struct Readiness(watch::Sender<Option<String>>);

impl Readiness {
    pub fn starting() -> Self {
        Self(watch::Sender::new(Some("starting".to_owned())))
    }

    pub fn why_not(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    pub fn ready(&self) {
        self.0.send_replace(None);
    }

    pub fn not_ready(&self, why: impl ToString) {
        self.0.send_replace(Some(why.to_string()));
    }
}

pub async fn serve(socket: TcpListener, readiness: Readiness, registry: Registry) {
    // The lock lets one scrape be encoded at a time, so that many at once cannot take every core.
    let registry = Arc::new(Mutex::new(registry));
    let readyz = async move || match readiness.why_not() {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    };
    let metrics = async move || {
        let registry = registry.lock_owned().await;
        let text = offload::blocking(move || {
            let mut text = String::new();
            encode(&mut text, &registry).map(|()| text).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        });
        text.await.map(|text| ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
    };
    let routes =
        Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readyz)).route("/metrics", get(metrics));
    server::serve(Listener { socket, tls: None, max_connections: MAX_CONNECTIONS }, routes, CancellationToken::new())
        .await
}
