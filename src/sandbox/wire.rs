//! The messages between a parent and its child process. Both are the same program, so the format need not be stable.
//!
//! A message is its length in four bytes, and then postcard.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize, Serializer};

use super::{Language, Overrun};
use crate::event::Event;

#[derive(Default, Serialize, Deserialize)]
pub struct Job<'a> {
    #[serde(borrow)]
    pub programs: Vec<(Language, &'a str)>,
    pub events: Vec<JobEvent<'a>>,
    /// Each is an index into `programs`, and one into `events`.
    pub tasks: Vec<(usize, Option<usize>)>,
}

/// The parts of an event that programs can see.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct JobEvent<'a> {
    namespace: &'a str,
    id: &'a str,
    source: &'a str,
    type_: &'a str,
    subject: Option<&'a str>,
    content_type: Option<&'a str>,
    /// JSON, or empty if there are none.
    extensions: String,
    occurred_at: i128,
    size: i32,
    #[serde(serialize_with = "as_bytes")]
    data: &'a [u8],
}

/// Answers to the next tasks of a job.
#[derive(Serialize, Deserialize)]
pub struct Reply<'a> {
    #[serde(borrow)]
    pub answers: Vec<(Result<Output<'a>, Failure>, Duration)>,
    /// Whether the child does no more of this job.
    pub is_last: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Output<'a>(#[serde(serialize_with = "as_bytes")] pub &'a [u8]);

/// Why a program gave no result. No message quotes event data, since they end up in statuses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    /// It does not compile.
    Invalid(String),
    /// It reported an error for this event.
    Error(String),
    Overrun(Overrun),
}

impl Failure {
    /// `subject` names the program in the message of an overrun, such as "the filter".
    pub fn describe(&self, subject: &str) -> String {
        match self {
            Self::Invalid(why) | Self::Error(why) => why.clone(),
            Self::Overrun(overrun) => format!("{subject} {overrun}"),
        }
    }
}

/// Serde would otherwise write a slice one byte at a time.
fn as_bytes<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = postcard::to_extend(message, vec![0; 4]).expect("a Vec takes every write");
    let length = (bytes.len() - 4) as u32;
    bytes[..4].copy_from_slice(&length.to_be_bytes());
    bytes
}

impl<'a> JobEvent<'a> {
    pub fn of(event: &'a Event) -> Self {
        let extensions = (!event.extensions.is_empty()).then(|| serde_json::json!(event.extensions).to_string());
        Self {
            namespace: &event.namespace,
            id: &event.id,
            source: &event.source,
            type_: &event.type_,
            subject: event.subject.as_deref(),
            content_type: event.content_type.as_deref(),
            extensions: extensions.unwrap_or_default(),
            occurred_at: event.occurred_at.as_nanosecond(),
            size: event.size,
            data: &event.data,
        }
    }

    pub fn is(&self, event: &Event) -> bool {
        self.id == event.id && *self == JobEvent::of(event)
    }

    pub fn to_event(&self) -> Event {
        Event {
            namespace: self.namespace.to_owned(),
            id: self.id.to_owned(),
            source: self.source.to_owned(),
            type_: self.type_.to_owned(),
            subject: self.subject.map(str::to_owned),
            content_type: self.content_type.map(str::to_owned),
            extensions: serde_json::from_str(&self.extensions).unwrap_or_default(),
            occurred_at: Timestamp::from_nanosecond(self.occurred_at).unwrap_or_default(),
            size: self.size,
            data: Bytes::copy_from_slice(self.data),
            ..Event::default()
        }
    }
}
