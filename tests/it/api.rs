//! The HTTP API and the command line.

mod access;
pub mod cli;
mod deliveries;
mod erase;
mod preview;
mod publish;
mod repair;
pub mod stream;

use harness::{Caller, Receiver};
use reqwest::RequestBuilder;
use serde_json::Value;

use crate::world::World;

/// A world whose dispatcher serves the API, and the admin's view of it.
pub async fn served() -> (World, Caller) {
    served_with(crate::install().await, &[]).await
}

pub async fn served_with(install: harness::Install, flags: &[&str]) -> (World, Caller) {
    let (operator, (dispatcher, api)) = tokio::join!(install.operator(), install.api_dispatcher(flags));
    let admin = api.as_admin(&install);
    (World { operator, dispatcher, receiver: Receiver::start().await, install }, admin)
}

pub async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    let (status, content_type) = (response.status(), response.headers()["content-type"].clone());
    if content_type == "text/event-stream" {
        return (status.as_u16(), Value::Null);
    }
    let body: Value = response.json().await.unwrap();
    assert!(
        status.is_success() || (content_type == "application/problem+json" && body["status"] == status.as_u16()),
        "{body}"
    );
    (status.as_u16(), body)
}

pub async fn ok(request: RequestBuilder) -> Value {
    let (status, body) = answer(request).await;
    assert!((200..300).contains(&status), "{body}");
    body
}

pub fn column(page: &Value, name: &str) -> Value {
    page["rows"].as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

pub async fn refused(request: RequestBuilder, expected: u16, cause: &str) {
    let (status, body) = answer(request).await;
    assert!(
        status == expected && body["detail"].as_str().unwrap().contains(cause),
        "wanted {expected} {cause:?}: {body}"
    );
}
