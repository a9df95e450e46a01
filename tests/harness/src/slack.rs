//! A fake Slack that is as strict as Slack's documentation: token, channel, Block Kit's limits and the rate.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::{Receiver, Request, block_kit, eventually};

/// Slack allows "about" one a second.
const PACE: Duration = Duration::from_millis(900);

#[derive(Clone, Debug)]
pub struct Message {
    pub ts: String,
    pub payload: Value,
}

#[derive(Default)]
struct Channel {
    id: String,
    messages: Vec<Message>,
    last_post: Option<Instant>,
    /// The error word that posts get.
    fault: Option<&'static str>,
    throttle_once: Option<u32>,
}

#[derive(Default)]
struct Workspace {
    channels: HashMap<String, Channel>,
    posts: u32,
}

pub struct Slack {
    pub receiver: Receiver,
    workspace: Arc<Mutex<Workspace>>,
}

enum Refusal {
    Word(&'static str),
    TooFast(u32),
}

impl Slack {
    pub const TOKEN: &str = "xoxb-0000-TopSecretMarker0";

    /// A workspace with these channels, all of which the app is in.
    pub async fn start(channels: &[&str]) -> Self {
        let slack = Self { receiver: Receiver::start().await, workspace: Arc::default() };
        channels.iter().for_each(|name| slack.with_channel(name, |_| {}));
        let workspace = slack.workspace.clone();
        slack.receiver.answer(move |request| std::future::ready(workspace.lock().unwrap().answer(&request)));
        slack
    }

    pub fn api_flag(&self) -> String {
        format!("--slack-api-url=http://{}/api", self.receiver.address)
    }

    pub fn webhook_url(&self, channel: &str) -> String {
        format!("http://{}/services/{}/TopSecretMarker0", self.receiver.address, channel.trim_start_matches('#'))
    }

    fn with_channel<T>(&self, name: &str, change: impl FnOnce(&mut Channel) -> T) -> T {
        let channels = &mut self.workspace.lock().unwrap().channels;
        let id = format!("C{:010}", channels.len());
        change(channels.entry(name.to_owned()).or_insert_with(|| Channel { id, ..Channel::default() }))
    }

    /// Makes posts to a channel fail with an error word, or with None succeed again. A word about threads applies only to replies.
    pub fn set_fault(&self, channel: &str, fault: Option<&'static str>) {
        self.with_channel(channel, |channel| channel.fault = fault);
    }

    /// Answers the next post with 429, as Slack does when the whole workspace is busy.
    pub fn throttle_once(&self, channel: &str, seconds: u32) {
        self.with_channel(channel, |channel| channel.throttle_once = Some(seconds));
    }

    pub fn messages(&self, channel: &str) -> Vec<Message> {
        self.with_channel(channel, |channel| channel.messages.clone())
    }

    /// Waits until a channel has at least `count` messages, and returns all of them.
    pub async fn shows(&self, channel: &str, count: usize) -> Vec<Message> {
        eventually(async || {
            Some(self.messages(channel))
                .filter(|messages| messages.len() >= count)
                .ok_or(format!("{count} messages in {channel}"))
        })
        .await
    }
}

impl Workspace {
    fn answer(&mut self, request: &Request) -> Response {
        let hooked =
            request.uri.path().strip_prefix("/services/").and_then(|rest| rest.strip_suffix("/TopSecretMarker0"));
        let posted = match hooked {
            Some(channel) => self.post(&format!("#{channel}"), request),
            None if request.uri.path() != "/api/chat.postMessage" => {
                return (StatusCode::NOT_FOUND, "no_service").into_response();
            }
            None if request.header("authorization").is_empty() => Err(Refusal::Word("not_authed")),
            None if request.header("authorization") != format!("Bearer {}", Slack::TOKEN) => {
                Err(Refusal::Word("invalid_auth"))
            }
            None => self.post(request.json()["channel"].as_str().unwrap_or_default(), request),
        };
        match (posted, hooked) {
            (Ok((channel, ts)), None) => Json(json!({"ok": true, "channel": channel, "ts": ts})).into_response(),
            (Ok(_), Some(_)) => "ok".into_response(),
            (Err(Refusal::TooFast(seconds)), _) => {
                let body = hooked.map_or(r#"{"ok": false, "error": "ratelimited"}"#, |_| "rate_limited");
                (StatusCode::TOO_MANY_REQUESTS, [("retry-after", seconds.to_string())], body).into_response()
            }
            (Err(Refusal::Word(word)), None) => Json(json!({"ok": false, "error": word})).into_response(),
            (Err(Refusal::Word(word)), Some(_)) => match word {
                "channel_not_found" => (StatusCode::NOT_FOUND, word),
                "channel_is_archived" => (StatusCode::GONE, word),
                "action_prohibited" => (StatusCode::FORBIDDEN, word),
                _ => (StatusCode::BAD_REQUEST, "invalid_payload"),
            }
            .into_response(),
        }
    }

    fn post(&mut self, wanted: &str, request: &Request) -> Result<(String, String), Refusal> {
        let payload = request.json();
        if !request.header("content-type").starts_with("application/json") || !payload.is_object() {
            return Err(Refusal::Word("invalid_arguments"));
        }
        let found = self.channels.iter_mut().find(|(name, channel)| *name == wanted || channel.id == wanted);
        let (_, channel) = found.ok_or(Refusal::Word("channel_not_found"))?;
        let is_too_fast = channel.last_post.is_some_and(|last| request.at - last < PACE);
        if let Some(seconds) = channel.throttle_once.take().or(is_too_fast.then_some(1)) {
            return Err(Refusal::TooFast(seconds));
        }
        let is_about_threads = |word: &&str| word.contains("thread");
        let fault = channel.fault.filter(|word| !is_about_threads(word) || !payload["thread_ts"].is_null());
        fault.map_or(Ok(()), Err).and_then(|()| block_kit::check(&payload)).map_err(Refusal::Word)?;
        let is_parent =
            |message: &Message| payload["thread_ts"] == message.ts && message.payload["thread_ts"].is_null();
        if !payload["thread_ts"].is_null() && !channel.messages.iter().any(is_parent) {
            return Err(Refusal::Word("thread_not_found"));
        }
        self.posts += 1;
        // The zeros at the end would not survive being kept as a number.
        let ts = format!("1700000000.{:04}00", self.posts);
        channel.last_post = Some(request.at);
        channel.messages.push(Message { ts: ts.clone(), payload });
        Ok((channel.id.clone(), ts))
    }
}
