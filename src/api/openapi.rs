//! Serves the API's description of itself: the OpenAPI document, and the formats and limits of this release.

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{
    actions, activity,
    auth::rights,
    customers, deliveries, erase, event_types, events, explain, extract,
    model::{ANY_KIND, MAX_REQUEUE_IDS, ProblemDetails},
    overview, preview, publish, repair, replay, shares, stream,
};
use crate::{
    ingest::cloudevents,
    resources::{Format, Kind, Scheme},
};

const NAMESPACED: &str = "/v1/namespaces/{namespace}";
const ALSO_CLUSTER_WIDE: [&str; 5] = ["/stream", "/deliveries", "/subscriptions", "/activity", "/access"];

#[derive(OpenApi)]
#[openapi(
    paths(
        discovery,
        document,
        publish::publish,
        events::list_events,
        erase::erase,
        explain::explain,
        explain::explain_by_path,
        event_types::event_types,
        stream::stream,
        overview::overview,
        overview::get_subscription,
        activity::activity,
        rights::access,
        deliveries::list_deliveries,
        deliveries::get_delivery,
        repair::requeue_one,
        repair::cancel,
        repair::resend,
        actions::requeue_many,
        actions::resume,
        replay::replay,
        actions::test,
        actions::purge,
        preview::preview,
        customers::list_customers,
        customers::get_customer,
        customers::delete_customer,
        customers::tokens::create_token,
        customers::tokens::revoke_tokens,
        customers::tokens::revoke_token,
        customers::import::import_endpoint,
    ),
    components(schemas(ProblemDetails))
)]
struct Handlers;

/// Formats, signing schemes and limits
#[utoipa::path(get, path = "/v1", responses((status = 200, description = "What this release can do", body = Object)))]
pub async fn discovery() -> Json<Value> {
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "formats": schemars::schema_for!(Format).get("enum"),
        "signing_schemes": schemars::schema_for!(Scheme).get("enum"),
        "limits": {
            "data_bytes": cloudevents::MAX_DATA,
            "body_bytes": extract::MAX_BODY,
            "batch_events": cloudevents::MAX_BATCH,
            "json_depth": cloudevents::MAX_DEPTH,
            "page_rows": extract::page_size(Some(i64::MAX)),
            "requeue_ids": MAX_REQUEUE_IDS,
            "streams": shares::MAX_STREAMS / 2,
        },
    }))
}

/// This document
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn document() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(build_document);
    Json(&DOCUMENT)
}

/// Builds the OpenAPI document. To what the handlers declare, it adds what they have in common: the token, the error
/// response, the path parameters and the cluster-wide copies of routes.
fn build_document() -> Value {
    let mut document = json!(Handlers::openapi());
    document["components"]["securitySchemes"] = json!({
        "bearer": {"type": "http", "scheme": "bearer", "description": "A Kubernetes token, best one with the audience outboxd"},
        "access_token": {"type": "apiKey", "in": "query", "name": "access_token", "description": "Only one with the audience outboxd"},
    });
    for route in ALSO_CLUSTER_WIDE {
        let mut item = document["paths"][format!("{NAMESPACED}{route}")].clone();
        item["get"]["operationId"] =
            format!("{}_everywhere", item["get"]["operationId"].as_str().unwrap_or_default()).into();
        document["paths"][format!("/v1{route}")] = item;
    }
    add_common_parts(&mut document, path_parameter, |path| match path {
        "/v1" | "/v1/openapi.json" => None,
        _ => Some(json!([{"bearer": []}, {"access_token": []}])),
    });
    document
}

/// Gives each operation the error response, and its security. `schema_of` gives the schema of a path parameter by its name.
pub fn add_common_parts(document: &mut Value, schema_of: fn(&str) -> Value, security_of: fn(&str) -> Option<Value>) {
    let problem = json!({"description": "Why not", "content": {"application/problem+json": {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}}});
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        for operation in item.as_object_mut().into_iter().flat_map(|item| item.values_mut()) {
            operation["responses"]["default"] = problem.clone();
            if let Some(security) = security_of(path) {
                operation["security"] = security;
            }
        }
        item["parameters"] = path
            .split('/')
            .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": schema_of(name)}))
            .collect();
    }
}

fn path_parameter(name: &str) -> Value {
    match name {
        "id" => json!({"type": "integer", "format": "int64"}),
        "kind" => {
            json!({"type": "string", "enum": Kind::ALL.map(Kind::plural).into_iter().chain([ANY_KIND]).collect::<Vec<_>>()})
        }
        _ => json!({"type": "string"}),
    }
}
