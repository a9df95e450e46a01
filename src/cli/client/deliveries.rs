//! Implements `outboxd deliveries`, which lists deliveries or shows one with its attempts.

use super::{
    api::{Answer, Api},
    events::DisplayEvent,
    output::{Output, age, or_dash, short_reference},
    target::Scope,
};
use crate::{
    api::model::{Counts, DeliveriesQuery, Delivery, DeliveryPage, DeliveryWithEvent},
    text,
};

#[derive(clap::Args)]
pub struct Args {
    /// Show this one, with its event and its attempts
    #[arg(conflicts_with_all = ["all_namespaces", "DeliveriesQuery"])]
    id: Option<i64>,

    #[command(flatten)]
    query: DeliveriesQuery,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    scope: Scope,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let api = Api::of_scope(&args.scope).await?;
    if let Some(id) = args.id {
        let Answer { value, json } = api.get(&["deliveries", &id.to_string()], &()).await?;
        return args.output.show(&json, || describe(&value, args.output));
    }
    let Answer::<DeliveryPage> { value: page, json } = api.get(&["deliveries"], &args.query).await?;
    args.output.show(&json, || {
        let Counts { pending, in_progress, delivered, failed } = page.counts;
        let counts = format!("{pending} pending, {in_progress} in progress, {delivered} delivered, {failed} failed");
        if page.rows.is_empty() {
            eprintln!("No deliveries found ({counts}).");
            return String::new();
        } else if page.total > page.rows.len() as i64 {
            eprintln!("Showing {} of {} ({counts}); --limit and --offset show more.", page.rows.len(), page.total);
        }
        let rows = page.rows.iter().map(|row| {
            [
                row.id.to_string(),
                destination(row, args.scope.all_namespaces),
                row.status.as_str().to_owned(),
                row.attempts.to_string(),
                or_dash(row.type_.as_ref()),
                or_dash(row.subject.as_ref()),
                age(Some(row.created_at)),
                or_dash(row.last_error.as_ref()),
                age(row.next_attempt_at),
                or_dash(row.event_id.as_ref()),
                or_dash(row.webhook_id.as_ref()),
            ]
        });
        let header = [
            "ID",
            "SUBSCRIPTION",
            "STATUS",
            "ATTEMPTS",
            "TYPE",
            "SUBJECT",
            "AGE",
            "LAST ERROR",
            "DUE",
            "EVENT",
            "WEBHOOK ID",
        ];
        args.output.table(header, 3, rows)
    })
}

/// Formats where a delivery goes: its subscription's short reference, followed by its Slack channel or its customer.
pub fn destination(delivery: &Delivery, with_namespace: bool) -> String {
    let name = short_reference(with_namespace.then_some(&delivery.namespace), &delivery.subscription);
    delivery.channel.as_ref().or(delivery.customer.as_ref()).map_or(name.clone(), |part| format!("{name} {part}"))
}

/// Formats one delivery with its event and its attempts.
fn describe(DeliveryWithEvent { detail, event }: &DeliveryWithEvent, output: Output) -> String {
    let event = event.as_ref().map(|event| DisplayEvent::from_json(event.get()));
    let delivery = &detail.delivery;
    let fields = [
        ("Delivery", Some(format!("{} to {}", delivery.id, destination(delivery, false)))),
        ("Endpoint", delivery.endpoint.clone()),
        ("Status", Some(delivery.status.as_str().to_owned())),
        (if delivery.batched { "Batch id" } else { "Webhook id" }, delivery.webhook_id.clone()),
        ("Waiting for", detail.waiting_for.clone()),
        ("Event", event.as_ref().map(|event| format!("{} (id {}, from {})", event.title(), event.id, event.source))),
        ("Data", event.as_ref().map(DisplayEvent::data_text)),
    ];
    let max_length = if output.is_wide() { usize::MAX } else { 1000 };
    let lines = fields
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{:<13}{}", format!("{name}:"), text::line(&value?, max_length))));
    let attempts = detail.history.iter().map(|attempt| {
        let result = attempt.error.clone().unwrap_or_else(|| format!("HTTP {}", or_dash(attempt.status_code)));
        [
            format!("{:.3}", attempt.started_at),
            format!("{}ms", attempt.duration_ms),
            result,
            or_dash(attempt.reply.as_ref()),
        ]
    });
    let attempts = (!detail.history.is_empty())
        .then(|| format!("\n{}", output.table(["ATTEMPT", "TOOK", "RESULT", "REPLY"], 0, attempts)));
    lines.chain(attempts).collect::<Vec<_>>().join("\n")
}
