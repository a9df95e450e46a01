//! Implements `outboxd events`, which lists past events, and `outboxd tail`, which prints new ones as they arrive.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    api::Api,
    output::{Format, Output, age, or_dash, print},
    target::{Scope, Target},
};
use crate::{
    api::model::{EventPage, EventsQuery, StreamQuery},
    text,
};

#[derive(clap::Args)]
pub struct EventFlags {
    /// Only types that match one of these globs, joined by commas
    #[arg(long, short, alias = "type", value_name = "GLOBS")]
    types: Option<String>,

    /// Only sources that match this glob
    #[arg(long, value_name = "GLOB")]
    source: Option<String>,

    /// Only subjects that match this glob
    #[arg(long, value_name = "GLOB")]
    subject: Option<String>,
}

impl EventFlags {
    pub fn into_stream_query(self, since_seq: Option<i64>) -> StreamQuery {
        StreamQuery { types: self.types, source: self.source, subject: self.subject, since_seq }
    }
}

/// The fields of a CloudEvent that the commands print.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct DisplayEvent {
    pub id: String,
    #[serde(rename = "type")]
    pub type_: String,
    pub source: String,
    pub subject: Option<String>,
    /// The CloudEvents extension attribute in which outboxd gives the namespace that the event was published to.
    pub outboxnamespace: String,
    time: Option<Timestamp>,
    data: Option<Box<RawValue>>,
    data_base64: Option<String>,
}

impl DisplayEvent {
    /// Parses a CloudEvent in the JSON format. If it cannot be parsed, all fields are left empty, so that one
    /// unreadable event does not stop a listing.
    pub fn from_json(json: &str) -> Self {
        serde_json::from_str(json).unwrap_or_default()
    }

    /// Returns the data as JSON, or as `base64:…` if it is binary, or `-` if the event has none. The caller must still
    /// make the text safe for a terminal.
    pub fn data_text(&self) -> String {
        or_dash(
            self.data
                .as_ref()
                .map(ToString::to_string)
                .or(self.data_base64.as_ref().map(|encoded| format!("base64:{encoded}"))),
        )
    }

    /// Returns the type and the subject as one line that is safe for a terminal.
    pub fn title(&self) -> String {
        text::line(format!("{} {}", self.type_, self.subject.as_deref().unwrap_or_default()).trim_end(), 400)
    }
}

#[derive(clap::Args)]
pub struct ListArgs {
    #[command(flatten)]
    flags: EventFlags,

    /// How many to show
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,

    /// Only those before this seq
    #[arg(long, value_name = "SEQ")]
    before_seq: Option<i64>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

/// Runs `outboxd events`, which prints up to `--limit` events, newest first.
pub async fn list(args: ListArgs) -> anyhow::Result<()> {
    let (api, EventFlags { types, source, subject }) = (Api::connect(&args.target).await?, args.flags);
    let mut query = EventsQuery { types, source, subject, before_seq: args.before_seq, limit: None };
    let mut rows = Vec::new();
    // The server may return fewer events than requested, or none, even though more exist. So pages are fetched until
    // there are enough events or the server returns no cursor.
    loop {
        query.limit = Some(i64::from(args.limit) - rows.len() as i64);
        let page: EventPage = api.get(&["events"], &query).await?.value;
        rows.extend(page.rows);
        query.before_seq = page.next_before_seq;
        if query.before_seq.is_none() || rows.len() >= args.limit as usize {
            break;
        }
    }
    // The pages are merged into one, so that `-o json` prints the same shape as a single response of the API.
    let page = EventPage { rows, next_before_seq: query.before_seq };
    args.output.show(&serde_json::to_string(&page)?, || {
        if page.rows.is_empty() {
            eprintln!("No events found in {}.", api.namespace.as_deref().unwrap_or_default());
            return String::new();
        }
        let rows = page.rows.iter().map(|row| {
            let event = DisplayEvent::from_json(row.event.get());
            [
                row.seq.to_string(),
                age(event.time),
                event.type_.clone(),
                or_dash(event.subject.as_ref()),
                event.id.clone(),
                event.source.clone(),
                event.data_text(),
            ]
        });
        args.output.table(["SEQ", "AGE", "TYPE", "SUBJECT", "ID", "SOURCE", "DATA"], 2, rows)
    })
}

#[derive(clap::Args)]
pub struct TailArgs {
    #[command(flatten)]
    flags: EventFlags,

    /// Start after this seq; 0 starts with the oldest retained event [default: now]
    #[arg(long, value_name = "SEQ")]
    since_seq: Option<i64>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    scope: Scope,
}

/// Runs `outboxd tail`, which prints each event from the stream until the process is interrupted.
pub async fn tail(args: TailArgs) -> anyhow::Result<()> {
    let (api, output) = (Api::of_scope(&args.scope).await?, args.output);
    api.follow(args.flags.into_stream_query(args.since_seq), async |seq, json| {
        // Each event is a YAML document of its own, so it needs a separator.
        if output.output == Some(Format::Yaml) {
            print("---");
        }
        let format_line = || {
            let event = DisplayEvent::from_json(json);
            // When all namespaces are followed, each line also says which namespace its event is from.
            let namespace = if api.namespace.is_none() { format!("{} ", event.outboxnamespace) } else { String::new() };
            let data = text::line(&event.data_text(), if output.is_wide() { usize::MAX } else { 200 });
            format!(
                "{seq}  {:.0}  {namespace}{}  {}  {data}",
                event.time.unwrap_or_default(),
                event.title(),
                text::line(&event.id, 256)
            )
        };
        output.show(json, format_line).unwrap_or_else(|error| eprintln!("event {seq}: {error}"));
    })
    .await
}
