//! Tells a customer which events there are, and how requests are signed.

use std::collections::HashMap;

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, header::AUTHORIZATION},
};

use super::{
    model::{Allowances, Discovery, EventType, EventTypes, Signing, TokenFacts},
    service::Shared,
    session::Reader,
};
use crate::{
    api::problem::{Problem, Result},
    event::OWN_PREFIX,
    portal::{catalogue, draft::read_events},
    resources::{Encoding, EventTypeSpec, Format, Scheme, SignedContent, WebhookPortalSpec},
};

fn signing_of(portal: &WebhookPortalSpec) -> Signing {
    let rotation_grace =
        Some(portal.signing.rotation_grace).filter(|grace| !grace.0.is_zero()).map(|grace| grace.to_string());
    let hex = |scheme: &str, header: &str, prefix: &str, timestamp_header: Option<&str>| Signing {
        scheme: scheme.to_owned(),
        header: Some(header.to_owned()),
        prefix: prefix.to_owned(),
        encoding: "hex",
        content: if timestamp_header.is_some() { "timestamp.body" } else { "body" },
        timestamp_header: timestamp_header.map(str::to_owned),
        rotation_grace: None,
        separator: None,
    };
    match (portal.signing.scheme, &portal.signing.custom, portal.format) {
        (_, Some(custom), _) => Signing {
            encoding: if custom.encoding == Encoding::Base64 { "base64" } else { "hex" },
            content: if custom.content == SignedContent::Body { "body" } else { "timestamp.body" },
            ..hex("Custom", &custom.header, &custom.prefix, custom.timestamp_header.as_deref())
        },
        (Some(Scheme::None), ..) | (None, _, Format::DeltaGlider) => {
            Signing { scheme: "None".to_owned(), ..Signing::default() }
        }
        (None, _, Format::Zero) => hex("Zero", "X-Zero-Signature", "sha256=", Some("X-Zero-Timestamp")),
        (None, _, Format::DocStore) => hex("DocStore", "X-DocStore-Signature", "sha256=", None),
        (None, _, Format::S3Orchestrator) => hex("S3Orchestrator", "X-Webhook-Signature", "sha256=", None),
        (None, _, Format::Sloppy) => Signing {
            rotation_grace,
            separator: Some(","),
            ..hex("Sloppy", "Sloppy-Webhook-Signature", "v1=", Some("Sloppy-Webhook-Timestamp"))
        },
        _ => Signing {
            encoding: "base64",
            content: "id.timestamp.body",
            separator: Some(" "),
            rotation_grace,
            ..hex("StandardWebhooks", "webhook-signature", "v1,", Some("webhook-timestamp"))
        },
    }
}

/// What can be asked for, and how requests are signed
#[utoipa::path(get, path = "/v1", responses((status = 200, description = "For the token's customer", body = Discovery)))]
pub async fn discovery(State(service): Shared, headers: HeaderMap, reader: Result<Reader>) -> Result<Json<Discovery>> {
    let openapi = "/v1/openapi.json";
    if !headers.contains_key(AUTHORIZATION) {
        return Ok(Json(Discovery {
            openapi,
            customer: None,
            events: None,
            format: None,
            signing: None,
            limits: None,
            token: None,
        }));
    }
    let reader = reader?;
    let (spec, Reader { token, .. }) = (&reader.portal.spec, &reader);
    let mut events = catalogue::read::<Problem>(&reader.portal, &reader.database, &reader.tenant).await?.listed;
    // Of the portal's globs, only those that a customer could send back as they are.
    let is_pattern =
        |glob: &String| !glob.contains(['?', '[', '{', '\\']) && read_events("types", vec![glob.clone()]).is_ok();
    events
        .extend(catalogue::globs_of(spec).into_iter().filter(|glob| is_pattern(glob) && !glob.starts_with(OWN_PREFIX)));
    Ok(Json(Discovery {
        openapi,
        customer: Some(reader.customer.id.clone()),
        events: Some(events.into_iter().collect()),
        format: Some(format!("{:?}", spec.format)),
        signing: Some(signing_of(spec)),
        limits: Some(Allowances {
            max_endpoints: spec.max_endpoints,
            allow_http: spec.allow_http,
            timeout: spec.timeout.to_string(),
            max_attempts: spec.retry.max_attempts,
            retention: service.config.retain.to_string(),
        }),
        token: Some(TokenFacts {
            read_only: token.read_only,
            user: token.user_name.clone(),
            expires_at: token.expires_at,
        }),
    }))
}

/// List event types
#[utoipa::path(get, path = "/v1/event-types", responses((status = 200, description = "With their descriptions and examples", body = EventTypes)))]
pub async fn event_types(State(service): Shared, reader: Reader) -> Result<Json<EventTypes>> {
    let _permit = service.shares.readers.take(&reader.tenant, 1).await;
    let listed = catalogue::read::<Problem>(&reader.portal, &reader.database, &reader.tenant).await?.listed;
    let known = reader.database.connect().await?.known_types(&reader.portal.identity.namespace).await?;
    let mut specs: HashMap<String, String> =
        known.into_iter().filter_map(|known| Some((known.type_, known.spec?))).collect();
    let describe = |type_: String| match specs.remove(&type_).and_then(|spec| serde_json::from_str(&spec).ok()) {
        Some(EventTypeSpec { version, description, schema, example, .. }) => {
            EventType { type_, version, description, schema, example }
        }
        None => EventType { type_, ..EventType::default() },
    };
    Ok(Json(EventTypes { event_types: listed.into_iter().map(describe).collect() }))
}
