//! The public listener, which serves only what the internet may reach. It takes no Kubernetes token, and never asks the
//! Kubernetes API anything.

mod customer;
mod inbound;
mod request_counter;
mod sources;
mod uploads;

use std::sync::Arc;

use axum::{Router, http::StatusCode, middleware::map_response, routing::post};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::request_counter::SourceMetrics;
use self::{request_counter::RequestCounter, sources::Sources, uploads::Uploads};
use super::{
    committer::{self, Committer},
    problem::Problem,
    publish::SkippedRecords,
    shares::Shares,
};
use crate::{
    resources::Span,
    schema::registry::Schemas,
    seal::Keyring,
    server::{self, Listener},
    sink::Network,
    store::Database,
    telemetry::Readiness,
};

pub struct Config {
    pub database: Database,
    pub keys: watch::Receiver<Arc<Keyring>>,
    pub metrics: SourceMetrics,
    /// What customers' endpoints may reach.
    pub customer_network: Arc<Network>,
    pub schemas: Arc<Schemas>,
    /// How long events are kept.
    pub retain: Span,
    pub skipped_records: SkippedRecords,
    /// Nothing is stored while the dispatcher is not ready, because the database may then belong to another install.
    pub readiness: Readiness,
    pub stop: CancellationToken,
}

/// The state that the handlers share.
struct Public {
    readiness: Readiness,
    sources: Sources,
    uploads: Uploads,
    shares: Shares,
    committer: Arc<Committer>,
    request_counter: RequestCounter,
    skipped_records: SkippedRecords,
}

/// Serves until `stop` is cancelled and the requests under way have been answered.
pub async fn serve(listener: Listener, config: Config) {
    let Config {
        database,
        keys,
        metrics,
        customer_network: network,
        schemas,
        retain,
        skipped_records,
        readiness,
        stop,
    } = config;
    let for_customers = customer::routes(customer::Config {
        database: database.clone(),
        keys: keys.clone(),
        network,
        schemas,
        retain,
        readiness: readiness.clone(),
        stop: stop.clone(),
    });
    let public = Arc::new(Public {
        readiness,
        sources: Sources::new(database.sibling(1), keys, metrics.clone()),
        uploads: Uploads::default(),
        shares: Shares::new(),
        committer: Committer::new(database.sibling(committer::CONNECTIONS)),
        request_counter: RequestCounter::new(database.sibling(1), metrics),
        skipped_records,
    });
    let routes = Router::new()
        .route("/in/{namespace}/{name}", post(inbound::receive))
        .route("/in/{namespace}/{name}/", post(inbound::receive))
        .with_state(public.clone())
        .merge(for_customers)
        .fallback(async || Problem::not_found("there is no such route"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(map_response(super::forbid_caching_and_sniffing));
    tokio::select! {
        () = server::serve(listener, routes, stop) => {}
        () = public.request_counter.flush_periodically() => {}
        () = public.sources.refresh_periodically() => {}
    }
    if let Err(error) = public.request_counter.flush().await {
        tracing::warn!(%error, "the last counts of the sources' requests are lost");
    }
}
