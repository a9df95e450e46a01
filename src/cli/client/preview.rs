//! Implements `outboxd preview`, which shows offline what a manifest would do with an event.

use std::{collections::HashMap, path::PathBuf};

use anyhow::{anyhow, ensure};
use serde_json::{Value, value::RawValue};

use super::{
    CommandError, input,
    output::{Output, sanitize, warn},
};
use crate::{
    check::preview::{Manifests, Preview, PreviewVerdict, Surroundings},
    ingest::cloudevents,
    resources::{manifest, namespace_name},
    share::Tenant,
    sink::preview::PreviewRequest,
};

#[derive(clap::Args)]
pub struct Args {
    /// A YAML or JSON file with one or more subscriptions, and any EventTypes
    manifest: PathBuf,

    /// A file with a CloudEvent in JSON, of which only `type` is required; - is standard input
    event: PathBuf,

    /// Take the file as the data of an event of this type
    #[arg(long = "type", value_name = "TYPE")]
    type_: Option<String>,

    /// With --type, the event's subject
    #[arg(long, requires = "type_")]
    subject: Option<String>,

    /// Where the event is published, and the namespace of manifests that name none [default: each subscription's own]
    #[arg(long, short, value_parser = namespace_name)]
    namespace: Option<String>,

    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let file_error = |path: &PathBuf, error: &dyn std::fmt::Display| anyhow!("{}: {error}", path.display());
    let documents =
        manifest::documents_in(&input::read_text(&args.manifest)?).map_err(|why| file_error(&args.manifest, &why))?;
    let manifests = Manifests::read(documents, args.namespace.as_deref().unwrap_or("default"))
        .map_err(|why| file_error(&args.manifest, &why))?;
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

    let mut events = HashMap::new();
    for namespace in manifests.namespaces() {
        let sample =
            cloudevents::sample(args.namespace.as_deref().unwrap_or(namespace), &event).map_err(|refusal| {
                file_error(&args.event, &format!("{refusal}; if the file is only the data, give --type"))
            })?;
        events.insert(namespace, sample);
    }
    let Preview { requests, subscriptions, .. } =
        manifests.preview(|namespace| &events[namespace], &Surroundings::default(), &Tenant::default()).await?;
    let (mut requests, mut would_be_sent) = (requests.into_iter(), false);
    // Each subscription is printed as a preview of its own, so that `-o json` gives one line for each.
    for verdict in subscriptions {
        let requests: Vec<PreviewRequest> = requests.by_ref().take(verdict.request_count).collect();
        would_be_sent |= verdict.matches && requests.iter().all(|request| request.error.is_none());
        warn(
            &verdict.warnings.iter().map(|warning| format!("{}: {warning}", verdict.subscription)).collect::<Vec<_>>(),
        );
        let text = sanitize(&describe(&verdict, &requests));
        let (matches, reason) = (verdict.matches, verdict.reason.clone());
        args.output.show(
            &serde_json::to_string(&Preview { matches, reason, requests, subscriptions: vec![verdict] })?,
            || text,
        )?;
    }
    ensure!(would_be_sent, CommandError::CheckFailed("the event would not be sent".to_owned()));
    Ok(())
}

fn describe(PreviewVerdict { subscription: name, reason, .. }: &PreviewVerdict, requests: &[PreviewRequest]) -> String {
    if let Some(reason) = reason {
        return format!("{name} does not match: {reason}");
    }
    let requests =
        requests.iter().map(|PreviewRequest { channel, url, header_lines: headers, body, error, .. }| {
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
