//! Implements `outboxd publish`, which reads events from an argument, a file or standard input and sends them in
//! batches.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use anyhow::{anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{json, value::RawValue};

use super::{
    api::{Api, is_transient},
    input,
    output::{Output, sanitize},
    target::Target,
};
use crate::{
    api::model::{PublishQuery, Published},
    ingest::cloudevents,
    runtime::batch,
};

const BATCH_EVENTS: usize = 500;
const BATCH_BYTES: usize = 2 << 20;
const MAX_TRIES: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// The events' type. Without it, the input is CloudEvents
    #[arg(value_name = "TYPE")]
    type_: Option<String>,

    /// One event's data, as JSON
    #[arg(conflicts_with = "file", allow_negative_numbers = true)]
    data: Option<String>,

    /// A JSON value, an array of them, or JSON Lines: one event for each [default: standard input]
    #[arg(long, short)]
    file: Option<PathBuf>,

    /// Take an array as one event's data
    #[arg(long, requires = "type_")]
    whole: bool,

    /// The events' subject
    #[arg(long, requires = "type_")]
    subject: Option<String>,

    /// Their source [default: /<namespace>]
    #[arg(long, requires = "type_")]
    source: Option<String>,

    /// The id, so that running the command again repeats nothing. Several events get -1, -2 and so on after it
    #[arg(long, requires = "type_")]
    id: Option<String>,

    /// Send nothing before this RFC 3339 time
    #[arg(long, value_name = "TIME")]
    deliver_after: Option<String>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

impl Args {
    /// Wraps `value` in a CloudEvent, unless no type was given and it already is one. The id is chosen here rather than
    /// by the server, so that a request can be retried without publishing its events twice.
    fn cloud_event(&self, namespace: &str, value: &RawValue, index: usize, count: usize) -> String {
        let Some(type_) = &self.type_ else { return value.get().to_owned() };
        let id = self
            .id
            .as_ref()
            .map_or_else(cloudevents::new_id, |id| if count > 1 { format!("{id}-{}", index + 1) } else { id.clone() });
        let source = self.source.clone().unwrap_or_else(|| format!("/{namespace}"));
        let attributes =
            json!({"specversion": "1.0", "id": id, "source": source, "type": type_, "subject": self.subject})
                .to_string();
        // The data is spliced in as text, so that its formatting and numbers stay exactly as given. `[1..]` skips the
        // opening brace of the attributes.
        format!(r#"{{"data":{},{}"#, value.get(), &attributes[1..])
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(
        args.data.is_some() || args.file.is_some() || !std::io::stdin().is_terminal(),
        "give the data, as in: outboxd publish order.created '{{\"total\": 12}}', or a file with -f"
    );
    let text = args.data.clone().map_or_else(|| input::read_text(args.file.as_deref().unwrap_or("-".as_ref())), Ok)?;
    let (values, namespace) =
        (input::json_values(&text, !args.whole && args.data.is_none())?, args.target.namespace().await);
    let events: Vec<String> = values
        .iter()
        .enumerate()
        .map(|(index, value)| args.cloud_event(&namespace, value, index, values.len()))
        .collect();
    // All events are checked before any is sent, so that a bad one does not leave the file half published.
    for (index, event) in events.iter().enumerate() {
        let hint = if args.type_.is_none() { " (to publish plain data, give a type)" } else { "" };
        cloudevents::structured(&namespace, serde_json::from_str(event)?)
            .map_err(|refusal| anyhow!("event {}: {refusal}{hint}; nothing was published", index + 1))?;
    }

    let api = Api::connect(&args.target).await?;
    let progress = ProgressBar::new(events.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} events, {eta} left")?);
    let (mut ids, query) =
        (Vec::new(), PublishQuery { deliver_after: args.deliver_after.clone(), ..PublishQuery::default() });
    while ids.len() < events.len() {
        let unsent = &events[ids.len()..];
        let batch = &unsent[..batch::fitting(unsent.iter().take(BATCH_EVENTS).map(String::len), BATCH_BYTES)];
        let published = send_with_retries(&api, &query, format!("[{}]", batch.join(","))).await.inspect_err(|_| {
            progress.finish_and_clear();
            if !ids.is_empty() {
                eprintln!("the first {} of {} events were published", ids.len(), events.len());
            }
        })?;
        ensure!(published.ids.len() == batch.len(), "the server did not confirm every event");
        published.warnings.iter().for_each(|warning| progress.suspend(|| eprintln!("warning: {}", sanitize(warning))));
        ids.extend(published.ids);
        progress.set_position(ids.len() as u64);
    }
    progress.finish_and_clear();
    args.output.show(&json!({"ids": ids}).to_string(), || match &ids[..] {
        [_, _, ..] | [] if !args.output.is_wide() => format!("published {} events", ids.len()),
        ids => sanitize(&ids.join("\n")),
    })
}

async fn send_with_retries(api: &Api, query: &PublishQuery, batch: String) -> anyhow::Result<Published> {
    let mut tries = 0;
    loop {
        tries += 1;
        match api.publish(query, batch.clone()).await {
            Err(error) if is_transient(&error) && tries < MAX_TRIES => {
                tokio::time::sleep(Duration::from_millis(100) * tries).await
            }
            answer => return answer,
        }
    }
}
