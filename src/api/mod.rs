//! Sets up the routes and the shared state of the HTTP API, which every dispatcher can serve.

mod actions;
mod activity;
mod audit;
mod auth;
mod committer;
mod console;
mod customers;
mod deliveries;
mod detach;
mod endpoints;
mod erase;
mod event_types;
mod events;
mod explain;
mod explain_portal;
mod extract;
mod host;
mod idempotency;
mod lookup;
pub mod model;
mod openapi;
mod overview;
mod preview;
mod problem;
pub mod public;
mod publish;
mod repair;
mod replay;
mod replayer;
mod shares;
mod sse;
mod stream;
mod waiting;

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderValue, StatusCode, header},
    middleware::{from_fn, from_fn_with_state, map_response},
    response::Response,
    routing::{delete, get, post, put},
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::{auth::reviews::Reviews, committer::Committer, problem::Problem, shares::Shares, sse::Streams};
pub use self::{
    host::{Host, Resources},
    publish::SkippedRecords,
};
use crate::{
    cluster::{Events, NotReady},
    resources::Span,
    schema::registry::Schemas,
    seal::Keyring,
    server::{self, Listener},
    share::{FairPool, Portion},
    sink::Network,
    store::Database,
    telemetry::Readiness,
};

pub const MAX_CONNECTIONS: usize = 4096;

pub struct Config {
    /// The dispatcher's name, for Kubernetes Events.
    pub name: Arc<str>,
    /// How long events are kept.
    pub retain: Span,
    pub database: Database,
    pub host: Host,
    pub not_ready: NotReady,
    pub keys: watch::Receiver<Arc<Keyring>>,
    /// What customers' endpoints may reach.
    pub customer_network: Arc<Network>,
    pub schemas: Arc<Schemas>,
    pub skipped_records: SkippedRecords,
    /// The API serves nothing from the database while the dispatcher is not ready, because the database may then belong
    /// to another install.
    pub readiness: Readiness,
    pub stop: CancellationToken,
}

/// The state that all handlers share.
struct Api {
    /// The API has a connection pool of its own, so that a slow list query delays no delivery.
    /// A handler reaches it through `Allowed::database`, which charges the use to its caller.
    database: Database,
    readiness: Readiness,
    stop: CancellationToken,
    host: Host,
    events: Option<Events>,
    retain: Span,
    not_ready: NotReady,
    reviews: Reviews,
    keys: watch::Receiver<Arc<Keyring>>,
    customer_network: Arc<Network>,
    /// Held while a caller's rights are checked in every namespace. That takes one review per namespace, so only one
    /// caller at a time may do it.
    namespace_scans: FairPool,
    schemas: Arc<Schemas>,
    skipped_records: SkippedRecords,
    committer: Arc<Committer>,
    streams: Streams,
    shares: Shares,
}

impl Api {
    /// Fails with a 503 while the dispatcher is not ready.
    fn check_readiness(&self) -> problem::Result<()> {
        self.readiness
            .why_not()
            .map_or(Ok(()), |_| Err(Problem::unavailable("this dispatcher is not ready; try again")))
    }
}

/// The extractor through which a handler gets the shared state.
type Shared = axum::extract::State<Arc<Api>>;

/// Serves the API until `stop` is cancelled. It then waits up to ten seconds for the requests that are under way.
pub async fn serve(listener: Listener, config: Config) {
    let Config {
        name,
        retain,
        database,
        host,
        not_ready,
        keys,
        customer_network,
        schemas,
        skipped_records,
        readiness,
        stop,
    } = config;
    let api = Arc::new(Api {
        committer: Committer::new(database.sibling(committer::CONNECTIONS)),
        streams: Streams::start(database.sibling(2)),
        database: database.sibling(3),
        reviews: Reviews::new(&host),
        namespace_scans: FairPool::new(1, Portion::HALF),
        shares: Shares::new(),
        stop: stop.clone(),
        events: host.cluster().map(|cluster| Events::start(cluster, "outboxd-api", &name)),
        retain,
        host,
        not_ready,
        keys,
        customer_network,
        readiness,
        schemas,
        skipped_records,
    });
    let namespaced = Router::new()
        .route("/events", post(publish::publish).get(events::list_events).delete(erase::erase))
        .route("/events/{event_id}", get(explain::explain_by_path))
        .route("/explain", get(explain::explain))
        .route("/event-types", get(event_types::event_types))
        .route("/deliveries/requeue", post(actions::requeue_many))
        .route("/deliveries/{id}", get(deliveries::get_delivery))
        .route("/deliveries/{id}/requeue", post(repair::requeue_one))
        .route("/deliveries/{id}/cancel", post(repair::cancel))
        .route("/deliveries/{id}/resend", post(repair::resend))
        .route("/{kind}/{name}", get(overview::get_subscription))
        .route("/{kind}/{name}/resume", post(actions::resume))
        .route("/{kind}/{name}/replay", post(replay::replay))
        .route("/{kind}/{name}/test", post(actions::test))
        .route("/{kind}/{name}/deliveries", delete(actions::purge))
        .route("/{kind}/{name}/customers", get(customers::list_customers))
        .route("/{kind}/{name}/customers/{customer}", get(customers::get_customer).delete(customers::delete_customer))
        .route(
            "/{kind}/{name}/customers/{customer}/tokens",
            post(customers::tokens::create_token).delete(customers::tokens::revoke_tokens),
        )
        .route("/{kind}/{name}/customers/{customer}/tokens/{token}", delete(customers::tokens::revoke_token))
        .route("/{kind}/{name}/customers/{customer}/endpoints/{endpoint}", put(customers::import::import_endpoint))
        .route("/preview", post(preview::preview));
    // These routes are served both under a namespace and directly under `/v1`, where they cover all namespaces.
    let also_cluster_wide = Router::new()
        .route("/stream", get(stream::stream).layer(from_fn(sse::keep_event_source_reconnecting)))
        .route("/deliveries", get(deliveries::list_deliveries))
        .route("/subscriptions", get(overview::overview))
        .route("/activity", get(activity::activity))
        .route("/access", get(auth::rights::access));
    let routes = Router::new()
        .route("/", get(console::page))
        .route("/console/{*file}", get(console::file))
        .route("/v1", get(openapi::discovery))
        .route("/v1/openapi.json", get(openapi::document))
        .nest("/v1/namespaces/{namespace}", namespaced.merge(also_cluster_wide.clone()))
        .nest("/v1", also_cluster_wide)
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(from_fn_with_state(api.shares.responses.clone(), shares::count_response))
        .layer(map_response(forbid_caching_and_sniffing))
        .with_state(api);
    server::serve(listener, routes, stop).await;
}

async fn forbid_caching_and_sniffing(mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
