//! Sets up the routes and the shared state of the HTTP API, which every dispatcher can serve.

mod actions;
mod activity;
mod auth;
mod committer;
mod console;
mod deliveries;
mod event_types;
mod events;
mod explain;
mod extract;
mod listener;
mod lookup;
pub mod model;
mod openapi;
mod overview;
mod preview;
mod problem;
mod publish;
mod replay;
mod stream;

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderValue, StatusCode, header},
    middleware::{from_fn, map_response},
    response::Response,
    routing::{delete, get, post},
};
use tokio::sync::{Mutex, Semaphore};
use tokio_util::sync::CancellationToken;

use self::{auth::reviews::Reviews, committer::Committer, problem::Problem, stream::Streams};
pub use self::{
    listener::{Listener, TlsFiles},
    publish::SkippedRecords,
};
use crate::{
    cluster::{Cluster, NotReady},
    runtime::offload::Offload,
    schema::registry::Schemas,
    store::Database,
    telemetry::Readiness,
};

pub struct Config {
    pub database: Database,
    pub cluster: Cluster,
    pub not_ready: NotReady,
    pub schemas: Arc<Schemas>,
    pub skipped_records: SkippedRecords,
    /// The API serves nothing from the database while the dispatcher is not ready, because the database may then belong
    /// to another install.
    pub readiness: Readiness,
    pub stop: CancellationToken,
}

struct Api {
    /// The API has a connection pool of its own, so that a slow list query delays no delivery.
    database: Database,
    readiness: Readiness,
    stop: CancellationToken,
    cluster: Cluster,
    not_ready: NotReady,
    reviews: Reviews,
    /// Held while a caller's rights are checked in every namespace. That takes one review per namespace, so only one
    /// caller at a time may do it.
    namespace_review_lock: Mutex<()>,
    schemas: Arc<Schemas>,
    skipped_records: SkippedRecords,
    committer: Committer,
    streams: Streams,
    /// Has one permit for each byte of request bodies that may be in memory at once.
    body_memory: Arc<Semaphore>,
    unzipping: Offload,
    /// Runs filters and templates for callers, off the async runtime's threads.
    offload: Offload,
}

impl Api {
    fn check_readiness(&self) -> problem::Result<()> {
        self.readiness
            .why_not()
            .map_or(Ok(()), |_| Err(Problem::unavailable("this dispatcher is not ready; try again")))
    }
}

type Shared = axum::extract::State<Arc<Api>>;

/// Serves the API until `stop` is cancelled. It then waits up to ten seconds for the requests that are under way.
pub async fn serve(listener: Listener, config: Config) -> std::io::Result<()> {
    let Config { database, cluster, not_ready, schemas, skipped_records, readiness, stop } = config;
    let api = Api {
        committer: Committer::start(database.sibling(committer::CONNECTIONS)),
        streams: Streams::start(database.sibling(2)),
        database: database.sibling(3),
        reviews: Reviews::new(cluster.client.clone()),
        namespace_review_lock: Mutex::default(),
        body_memory: Arc::new(Semaphore::new(extract::BODY_MEMORY)),
        unzipping: Offload::default(),
        offload: Offload::default(),
        stop: stop.clone(),
        cluster,
        not_ready,
        readiness,
        schemas,
        skipped_records,
    };
    let namespaced = Router::new()
        .route("/events", post(publish::publish).get(events::list_events))
        .route("/events/{event_id}", get(explain::explain))
        .route("/event-types", get(event_types::event_types))
        .route("/deliveries/requeue", post(actions::requeue_many))
        .route("/deliveries/{id}", get(deliveries::get_delivery))
        .route("/deliveries/{id}/requeue", post(actions::requeue_one))
        .route("/{kind}/{name}", get(overview::get_subscription))
        .route("/{kind}/{name}/resume", post(actions::resume))
        .route("/{kind}/{name}/replay", post(replay::replay))
        .route("/{kind}/{name}/test", post(actions::test))
        .route("/{kind}/{name}/deliveries", delete(actions::purge))
        .route("/preview", post(preview::preview));
    let anywhere = Router::new()
        .route("/stream", get(stream::stream).layer(from_fn(stream::keep_event_sources)))
        .route("/deliveries", get(deliveries::list_deliveries))
        .route("/subscriptions", get(overview::overview))
        .route("/activity", get(activity::activity))
        .route("/access", get(auth::rights::access));
    let routes = Router::new()
        .route("/", get(console::page))
        .route("/console/{*file}", get(console::file))
        .route("/v1", get(openapi::discovery))
        .route("/v1/openapi.json", get(openapi::document))
        .nest("/v1/namespaces/{namespace}", namespaced.merge(anywhere.clone()))
        .nest("/v1", anywhere)
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(map_response(keep_private))
        .with_state(Arc::new(api));
    let serving = axum::serve(listener, routes).with_graceful_shutdown(stop.clone().cancelled_owned());
    tokio::select! {
        served = serving.into_future() => served,
        // The wait is limited, so that a client which has stopped sending or reading cannot keep the process alive.
        () = async { stop.cancelled().await; tokio::time::sleep(std::time::Duration::from_secs(10)).await } => Ok(()),
    }
}

async fn keep_private(mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
