//! Implements `outboxd status`, which shows the state of every subscription and source, worst first.

use anyhow::ensure;
use kube::ResourceExt;

use super::{
    CommandError,
    api::{Api, is_transient},
    output::{Output, age, red, short_reference, with_red_rows},
    status_sources::{self, NOT_LOOKED_AT},
    subscriptions,
    target::Scope,
};
use crate::{
    api::model::{Degraded, Overview, SubscriptionRow},
    cluster, health,
    resources::{DEGRADED, DELIVERING, READY},
    text,
};

/// What the column STATE can show, worst first.
const STATES: [&str; 11] = [
    "Unknown",
    "NotReady",
    "Blocked",
    "CircuitOpen",
    "Failing",
    "Suspended",
    "Held",
    "Degraded",
    "Retrying",
    "Healthy",
    "Idle",
];
/// The most rows that are shown for subscriptions which need no attention, so that the output fits on one screen.
const MAX_OK_ROWS: usize = 15;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    scope: Scope,
}

/// A subscription that delivers and still needs attention is shown as `Degraded`.
fn shown_state(row: &SubscriptionRow) -> &str {
    if row.needs_attention && !health::needs_attention(&row.state, false, true) { "Degraded" } else { &row.state }
}

/// Returns the index of the row's state in `STATES`. A state that this release does not know ranks as the worst.
fn rank(row: &SubscriptionRow) -> usize {
    STATES.iter().position(|state| *state == shown_state(row)).unwrap_or_default()
}

/// What to tell of a subscription below the table.
fn remarks(row: &SubscriptionRow) -> impl Iterator<Item = &String> {
    let state = Some(&row.message).filter(|_| !matches!(&*row.state, "Healthy" | "Idle"));
    state.into_iter().chain(row.degraded.as_ref().map(|degraded| &degraded.message))
}

/// Builds the rows from the status of the Kubernetes resources. Only the resources show that an edit was invalid, and
/// they are the only source when no dispatcher answers.
async fn from_resources(scope: &Scope) -> anyhow::Result<Vec<SubscriptionRow>> {
    let rows = subscriptions::list_resources(scope).await?.into_iter().map(|(kind, object)| {
        let status = cluster::status_of(&object);
        let (state, message) = match (status.condition(READY), status.condition(DELIVERING)) {
            (Some(ready), _) if ready.status != "True" => ("NotReady", format!("{}: {}", ready.reason, ready.message)),
            (None, _) => ("NotReady", NOT_LOOKED_AT.to_owned()),
            (_, Some(delivering)) => (delivering.reason.as_str(), delivering.message.clone()),
            (_, None) => ("Unknown", "no dispatcher has reported on it yet".to_owned()),
        };
        let delivery = status.delivery.as_ref();
        let degraded = status.condition(DEGRADED).filter(|it| it.status == "True").map(|it| Degraded {
            reason: it.reason.clone(),
            cause: it.message.clone(),
            message: it.message.clone(),
        });
        SubscriptionRow {
            degraded,
            needs_attention: false,
            not_sending: None,
            deleted: false,
            portal: None,
            namespace: object.namespace().unwrap_or_default(),
            subscription: cluster::identity_of(kind, &object).reference(),
            state: state.to_owned(),
            cause: message.clone(),
            not_ready: (state == "NotReady").then(|| message.clone()),
            message,
            delivered: delivery.map_or(0, |it| it.delivered),
            pending: delivery.map_or(0, |it| it.pending),
            failed: delivery.map_or(0, |it| it.failed),
            oldest_pending_at: delivery.and_then(|it| Some(it.oldest_pending_time.as_ref()?.0)),
            last_delivery_at: delivery.and_then(|it| Some(it.last_delivery_time.as_ref()?.0)),
        }
    });
    Ok(rows.collect())
}

pub async fn run(Args { output, scope }: Args) -> anyhow::Result<()> {
    let from_api =
        async { anyhow::Ok(Api::of_scope(&scope).await?.get::<Overview>(&["subscriptions"], &()).await?.value) };
    let (from_api, resource_rows, sources) =
        tokio::join!(from_api, from_resources(&scope), status_sources::from_resources(&scope));
    // The caller may lack the right to list sources, and an older install has no such kind.
    let sources = sources.unwrap_or_default();
    let (mut overview, api_error) = match (from_api, resource_rows) {
        (Ok(mut overview), resource_rows) => {
            // A resource that is not Ready overrides the state in the API's row. If the API has no row for it, one is
            // added, except with --server, where the kubeconfig may be for another cluster.
            for not_ready_row in resource_rows.into_iter().flatten().filter(|row| row.state == "NotReady") {
                match overview.rows.iter_mut().find(|row| {
                    (&row.namespace, &row.subscription) == (&not_ready_row.namespace, &not_ready_row.subscription)
                }) {
                    Some(row) => (row.state, row.message) = (not_ready_row.state, not_ready_row.message),
                    None if scope.target.server.is_none() => overview.rows.push(not_ready_row),
                    None => {}
                }
            }
            status_sources::merge(&mut overview.sources, sources, scope.target.server.is_none());
            (overview, None)
        }
        (Err(error), Ok(rows)) if is_transient(&error) => {
            (Overview { rows, sources, dispatchers: 0, unrouted: 0 }, Some(error))
        }
        (Err(error), _) => return Err(error),
    };
    for row in &mut overview.rows {
        if let Some(why) = row.not_ready.clone().filter(|_| row.state != "NotReady") {
            (row.state, row.message) = ("NotReady".to_owned(), why);
        }
        row.needs_attention = health::needs_attention(&row.state, row.degraded.is_some(), row.not_ready.is_none());
    }
    overview.rows.sort_by_key(|row| (rank(row), std::cmp::Reverse(row.pending)));
    let troubled = overview.rows.iter().filter(|row| row.needs_attention).count();
    overview.sources.sort_by_key(|row| !row.needs_attention);
    let troubled_sources = overview.sources.iter().filter(|row| row.needs_attention).count();
    output.show(&serde_json::to_string(&overview)?, || {
        let mut parts = vec![format_overview(&overview, troubled, api_error.is_none(), output, scope.all_namespaces)];
        if !overview.sources.is_empty() {
            parts.push(status_sources::format(&overview.sources, output, scope.all_namespaces));
        }
        parts.join("\n\n")
    })?;
    if let Some(error) = api_error {
        return Err(CommandError::Unavailable(format!(
            "{error}. The figures above are from the resources, and may be old"
        ))
        .into());
    }
    ensure!(troubled == 0, CommandError::CheckFailed(format!("subscriptions that need attention: {troubled}")));
    ensure!(
        troubled_sources == 0,
        CommandError::CheckFailed(format!("sources that need attention: {troubled_sources}"))
    );
    Ok(())
}

/// Formats the totals, the table, and a message for each subscription that needs attention or is retrying. The rows
/// must be sorted worst first: the first `troubled` of them need attention, and are shown in red. `is_live` is false if
/// the API did not answer, so that the rows come from the Kubernetes resources.
fn format_overview(
    overview: &Overview,
    troubled: usize,
    is_live: bool,
    output: Output,
    with_namespace: bool,
) -> String {
    let Overview { rows, sources, dispatchers, unrouted } = overview;
    let sum = |count: fn(&SubscriptionRow) -> i64| rows.iter().map(count).sum::<i64>();
    let mut lines = vec![
        format!("Subscriptions: {}, of which {troubled} need attention", rows.len()),
        format!("Deliveries:    {} pending, {} failed", sum(|row| row.pending), sum(|row| row.failed)),
        if is_live {
            format!("Dispatchers:   {dispatchers} alive, with {unrouted} events to route")
        } else {
            red("Dispatchers:   none answers")
        },
    ];
    if !sources.is_empty() {
        let troubled = sources.iter().filter(|row| row.needs_attention).count();
        lines.insert(1, format!("Sources:       {}, of which {troubled} need attention", sources.len()));
    }
    if rows.is_empty() {
        return lines.join("\n");
    }
    let shown = &rows[..if output.is_wide() { rows.len() } else { rows.len().min(troubled + MAX_OK_ROWS) }];
    let name = |row: &SubscriptionRow| short_reference(with_namespace.then_some(&row.namespace), &row.subscription);
    let cells = shown.iter().map(|row| {
        let [pending, failed, delivered] = [row.pending, row.failed, row.delivered].map(|count| count.to_string());
        [
            name(row),
            shown_state(row).to_owned(),
            pending,
            age(row.oldest_pending_at),
            failed,
            delivered,
            age(row.last_delivery_at),
        ]
    });
    let table =
        output.table(["SUBSCRIPTION", "STATE", "PENDING", "OLDEST", "FAILED", "DELIVERED", "LAST DELIVERY"], 0, cells);
    lines.push(String::new());
    lines.push(with_red_rows(&table, troubled));
    lines.extend(
        (shown.len() < rows.len())
            .then(|| format!("and {} more that are fine; -o wide shows them", rows.len() - shown.len())),
    );
    for row in shown {
        lines.extend(remarks(row).map(|remark| format!("\n{}: {}", name(row), text::line(remark, 2048))));
    }
    lines.join("\n")
}
