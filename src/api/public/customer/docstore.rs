//! DocStore's spelling of the customers' API.

use axum::{
    Json,
    http::{HeaderMap, StatusCode},
    response::Response,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    model::StreamQuery,
    service::Shared,
    session::{EndpointPath, Follower, Input, Reader, Writer},
    stream, webhooks,
};
use crate::{
    api::{
        endpoints::Endpoint,
        extract::{Params, Segments},
        problem::{Problem, Result},
    },
    portal::draft::{Changes, FieldNames},
};

const BACKEND: &str = "webhook";
const REPOS: &str = "/repos/";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSubscription {
    repo: Option<String>,
    event_types: Option<Vec<String>>,
    backend: String,
    /// It is read once the backend is known to be one that has such settings.
    config: serde_json::Value,
}

#[derive(Serialize)]
pub struct Subscription {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    repo: Option<String>,
    /// Empty for all.
    event_types: Vec<String>,
    backend: &'static str,
    config: Config,
    created_at: Timestamp,
    created_by: String,
    failure_count: i32,
    #[serde(skip_serializing_if = "Option::is_none")]
    suspended_at: Option<Timestamp>,
}

#[derive(Serialize)]
pub struct Subscriptions {
    subscriptions: Vec<Subscription>,
}

#[derive(Deserialize)]
pub struct RepoPath {
    rest: String,
}

fn subscription(Endpoint { row, draft, stats }: Endpoint, shows_secret: bool) -> Subscription {
    let (draft, filter) = (draft.unwrap_or_default(), row.timeline.current().cloned().unwrap_or_default());
    // An endpoint is suspended by the attempt that failed last.
    let suspended_at = stats.suspension.map(|_| stats.last_failure.0.map_or(row.created_at, |failure| failure.time.0));
    Subscription {
        id: row.public_id,
        repo: filter.source.and_then(|source| source.strip_prefix(REPOS).map(str::to_owned)),
        event_types: if filter.events == ["*"] { Vec::new() } else { filter.events },
        backend: BACKEND,
        config: Config { secret: webhooks::secret_of(&draft).filter(|_| shows_secret), url: draft.settings.url },
        created_at: row.created_at,
        created_by: draft.settings.created_by.unwrap_or_default(),
        failure_count: stats.suspensions,
        suspended_at: suspended_at.or(draft.settings.paused_at),
    }
}

fn changes_for(new: NewSubscription) -> std::result::Result<Changes, String> {
    if new.backend != BACKEND {
        return Err(r#"backend must be "webhook""#.to_owned());
    }
    let Config { url, secret } = serde_json::from_value(new.config).map_err(|error| format!("config: {error}"))?;
    let events = new.event_types.filter(|types| !types.is_empty()).unwrap_or_else(|| vec!["*".to_owned()]);
    let source = new.repo.filter(|repo| !repo.is_empty()).map(|repo| format!("{REPOS}{repo}"));
    let secret = secret.filter(|secret| !secret.is_empty());
    let names = FieldNames { events: "event_types", source: "repo" };
    Ok(Changes { url: Some(url), events: Some(events), source, secret, names, ..Changes::default() })
}

pub async fn create(writer: Writer, Input(new): Input<NewSubscription>) -> Result<(StatusCode, Json<Subscription>)> {
    let changes = changes_for(new).map_err(Problem::bad_request)?;
    Ok((StatusCode::CREATED, Json(subscription(webhooks::add(&writer, changes).await?, true))))
}

pub async fn list(reader: Reader) -> Result<Json<Subscriptions>> {
    Ok(Json(Subscriptions {
        subscriptions: reader.list().await?.into_iter().map(|it| subscription(it, false)).collect(),
    }))
}

pub async fn resume(writer: Writer, path: Segments<EndpointPath>) -> Result<StatusCode> {
    webhooks::resume(writer, path).await.map(|_| StatusCode::NO_CONTENT)
}

/// Handles `/repos/{name}/-/events`, in which the name has slashes.
pub async fn repo_events(
    service: Shared,
    follower: Follower,
    Segments(RepoPath { rest }): Segments<RepoPath>,
    Params(query): Params<StreamQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let repo = rest.strip_suffix("/-/events").ok_or_else(|| Problem::not_found("there is no such route"))?;
    stream::stream(service, follower, Params(StreamQuery { repo: Some(repo.to_owned()), ..query }), headers).await
}
