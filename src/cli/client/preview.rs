//! Implements `outboxd preview`, which shows offline what a manifest would do with an event.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use serde_json::{Value, value::RawValue};

use super::{
    CommandError, input,
    output::{Output, sanitize},
};
use crate::{
    ingest::cloudevents,
    resources::manifest,
    share::Tenant,
    sink::preview::{self, Preview, PreviewRequest},
};

#[derive(clap::Args)]
pub struct Args {
    /// A YAML or JSON file with one or more subscriptions
    manifest: PathBuf,

    /// A file with a CloudEvent in JSON, of which only `type` is required; - is standard input
    event: PathBuf,

    /// Take the file as the data of an event of this type
    #[arg(long = "type", value_name = "TYPE")]
    type_: Option<String>,

    /// With --type, the event's subject
    #[arg(long, requires = "type_")]
    subject: Option<String>,

    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let file_error = |path: &PathBuf, error: &dyn std::fmt::Display| anyhow!("{}: {error}", path.display());
    let manifests = manifest::subscriptions_in(&input::read_text(&args.manifest)?)
        .map_err(|problem| file_error(&args.manifest, &problem))?;
    let text = input::read_text(&args.event)?;
    let values = input::json_values(&text, args.type_.is_none()).map_err(|error| file_error(&args.event, &error))?;
    ensure!(values.len() == 1, "{} has {} JSON values; give one event", args.event.display(), values.len());
    let event = match &args.type_ {
        Some(type_) => RawValue::from_string(format!(
            r#"{{"type":{},"subject":{},"data":{}}}"#,
            Value::from(&**type_),
            Value::from(args.subject.clone()),
            values[0]
        ))?,
        None => values[0].to_owned(),
    };

    let mut would_be_sent = false;
    for manifest in &manifests {
        let name = format!(
            "{}/{}",
            manifest["kind"].as_str().unwrap_or_default(),
            manifest["metadata"]["name"].as_str().unwrap_or_default()
        );
        let namespace = manifest["metadata"]["namespace"].as_str().unwrap_or("default");
        let event = cloudevents::sample(namespace, &event).map_err(|refusal| {
            file_error(&args.event, &format!("{refusal}; if the file is only the data, give --type"))
        })?;
        let preview = async { preview::preview(preview::read(manifest, namespace)?, &event, &Tenant::default()).await };
        let preview = preview.await.map_err(|problem| anyhow!("{name}: {problem}"))?;
        would_be_sent |= preview.matches && preview.requests.iter().all(|request| request.error.is_none());
        args.output.show(&serde_json::to_string(&preview)?, || sanitize(&describe(&name, &preview)))?;
    }
    ensure!(would_be_sent, CommandError::CheckFailed("the event would not be sent".to_owned()));
    Ok(())
}

fn describe(name: &str, preview: &Preview) -> String {
    if let Some(reason) = &preview.reason {
        return format!("{name} does not match: {reason}");
    }
    let requests = preview.requests.iter().map(|PreviewRequest { channel, url, headers, body, error }| {
        let heading =
            channel.as_ref().map_or(format!("{name} matches"), |channel| format!("{name} posts in {channel}"));
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
        // A Slack message is pretty-printed, to be easier to read. A webhook's body is shown byte for byte.
        let pretty_body = channel
            .as_ref()
            .and_then(|_| serde_json::to_string_pretty(&serde_json::from_str::<Value>(body).ok()?).ok());
        match error {
            Some(error) => format!("{heading}, but its template fails: {error}"),
            None => format!("{heading}:\n\nPOST {url}\n{headers}\n{}", pretty_body.as_ref().unwrap_or(body)),
        }
    });
    requests.collect::<Vec<_>>().join("\n\n")
}
