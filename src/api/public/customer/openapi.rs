//! Serves the OpenAPI document of the customers' API.

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{actions, deliveries, discovery, stream, webhooks};
use crate::api::{model::ProblemDetails, openapi::add_common_parts};

#[derive(OpenApi)]
#[openapi(
    paths(
        discovery::discovery,
        document,
        discovery::event_types,
        webhooks::create_webhook,
        webhooks::list_webhooks,
        webhooks::get_webhook,
        webhooks::update_webhook,
        webhooks::delete_webhook,
        webhooks::rotate_secret,
        webhooks::resume,
        actions::test,
        actions::requeue,
        actions::replay,
        deliveries::list_deliveries,
        deliveries::get_delivery,
        deliveries::resend,
        stream::stream,
    ),
    components(schemas(ProblemDetails))
)]
struct Handlers;

/// This document
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn document() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(build_document);
    Json(&DOCUMENT)
}

fn build_document() -> Value {
    let mut document = json!(Handlers::openapi());
    document["info"] =
        json!({"title": "Webhooks", "version": "1", "description": "Manage the webhooks at which you receive events."});
    document["components"]["securitySchemes"] = json!({"bearer": {"type": "http", "scheme": "bearer"}});
    let schema_of = |name: &str| {
        if name == "delivery" { json!({"type": "integer", "format": "int64"}) } else { json!({"type": "string"}) }
    };
    add_common_parts(&mut document, schema_of, |path| (path != "/v1/openapi.json").then(|| json!([{"bearer": []}])));
    document
}
