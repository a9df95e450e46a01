//! Implements `outboxd explain`, which prints what became of an event at each subscription.

use super::{
    api::{Answer, Api},
    deliveries::destination,
    events::DisplayEvent,
    output::{Output, short_reference},
    target::Target,
};
use crate::{
    api::model::{DeliveryStatus, EventReference, ExplainedEvent, Explanation},
    text,
};

#[derive(clap::Args)]
pub struct Args {
    /// The id that publishing returned, or the webhook-id that a receiver saw
    event_id: String,

    /// The event's source, if several have used the id
    #[arg(long)]
    source: Option<String>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let api = Api::connect(&args.target).await?;
    let Answer::<Explanation> { value, json } =
        api.get(&["explain"], &EventReference { id: args.event_id, source: args.source }).await?;
    let namespace = api.namespace.unwrap_or_default();
    args.output
        .show(&json, || value.events.iter().map(|event| describe(event, &namespace)).collect::<Vec<_>>().join("\n\n"))
}

/// Formats a heading for the event, followed by its outcome at each subscription.
fn describe(explained: &ExplainedEvent, namespace: &str) -> String {
    let event = DisplayEvent::from_json(explained.event.get());
    let mut lines = vec![format!(
        "{} (id {}), published at {:.3} from {}\n",
        event.title(),
        text::line(&event.id, 256),
        explained.published_at,
        text::line(&event.source, 1024)
    )];
    for fate in &explained.subscriptions {
        let endpoint = fate.endpoint.as_ref().map(|id| format!(", endpoint {id}")).unwrap_or_default();
        let name = match (&fate.delivery, &fate.customer) {
            (Some(it), _) => format!("{}{endpoint} (delivery {})", destination(it, it.namespace != namespace), it.id),
            (None, Some(customer)) => format!("{} {customer}{endpoint}", short_reference(None, &fate.subscription)),
            (None, None) => short_reference(None, &fate.subscription),
        };
        lines.push(format!("{}\n    {}", text::line(&name, 400), text::line(&fate.explanation, 2000)));
        let unsaid = fate.errors.iter().filter(|error| !fate.explanation.contains(*error));
        lines.extend(unsaid.map(|error| format!("    {}", text::line(error, 2000))));
        let failed = fate.delivery.as_ref().filter(|delivery| delivery.status == DeliveryStatus::Failed);
        lines.extend(failed.map(|delivery| {
            format!("    to send it again: outboxd requeue -n {} {}", delivery.namespace, delivery.id)
        }));
    }
    if explained.subscriptions.is_empty() {
        lines
            .push(format!("{namespace} has no subscriptions of its own, and you may see no delivery of it elsewhere."));
    }
    lines.join("\n")
}
