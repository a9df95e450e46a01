//! The customers' API and the portal's page.
//!
//! Customers are not trusted. A handler reaches data only through `session::Reader` or `session::Writer`, which are
//! limited to the token's customer, and it rewords stored errors with `portal::messages`.

mod actions;
mod deliveries;
mod discovery;
mod docstore;
mod limits;
mod model;
mod openapi;
mod page;
mod service;
mod session;
mod stream;
mod webhooks;

use std::sync::Arc;

use axum::{
    Router,
    middleware::{from_fn, from_fn_with_state},
    routing::{delete, get, post},
};

pub use self::service::Config;
use self::service::Service;
use crate::api::{shares::count_response, sse::keep_event_source_reconnecting};

pub fn routes(config: Config) -> Router {
    let service = Arc::new(Service::new(config));
    let streams = Router::new()
        .route("/v1/stream", get(stream::stream))
        .route("/events", get(stream::stream))
        .route("/repos/{*rest}", get(docstore::repo_events))
        .layer(from_fn(keep_event_source_reconnecting));
    Router::new()
        .route("/v1", get(discovery::discovery))
        .route("/v1/openapi.json", get(openapi::document))
        .route("/v1/event-types", get(discovery::event_types))
        .route("/v1/webhooks", post(webhooks::create_webhook).get(webhooks::list_webhooks))
        .route(
            "/v1/webhooks/{id}",
            get(webhooks::get_webhook).patch(webhooks::update_webhook).delete(webhooks::delete_webhook),
        )
        .route("/v1/webhooks/{id}/rotate-secret", post(webhooks::rotate_secret))
        .route("/v1/webhooks/{id}/resume", post(webhooks::resume))
        .route("/v1/webhooks/{id}/test", post(actions::test))
        .route("/v1/webhooks/{id}/requeue", post(actions::requeue))
        .route("/v1/webhooks/{id}/replay", post(actions::replay))
        .route("/v1/webhooks/{id}/deliveries", get(deliveries::list_deliveries))
        .route("/v1/webhooks/{id}/deliveries/{delivery}", get(deliveries::get_delivery))
        .route("/v1/webhooks/{id}/deliveries/{delivery}/resend", post(deliveries::resend))
        .route("/subscriptions", post(docstore::create).get(docstore::list))
        .route("/subscriptions/{id}", delete(webhooks::delete_webhook))
        .route("/subscriptions/{id}/resume", post(docstore::resume))
        .route("/portal/{page}", get(page::page))
        .route("/portal/files/{*file}", get(page::file))
        .merge(streams)
        .layer(from_fn_with_state(service.shares.responses.clone(), count_response))
        .with_state(service)
}
