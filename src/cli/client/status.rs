//! Implements `outboxd status`, which shows the state of every subscription, worst first.

use anyhow::ensure;
use kube::ResourceExt;

use super::{
    CommandError,
    api::{Api, is_transient},
    output::{Output, age, red, short},
    subscriptions,
    target::Scope,
};
use crate::{
    api::model::{Overview, SubscriptionRow},
    cluster,
    resources::{DELIVERING, READY},
    text,
};

/// The states, worst first. Those from the index `FINE` on need no attention.
const STATES: [&str; 10] =
    ["Unknown", "NotReady", "Blocked", "CircuitOpen", "Failing", "Suspended", "Held", "Retrying", "Healthy", "Idle"];
const FINE: usize = 7;
/// The most rows that are shown for subscriptions which need no attention, so that the output fits on one screen.
const FINE_ROWS: usize = 15;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    scope: Scope,
}

fn rank(row: &SubscriptionRow) -> usize {
    STATES.iter().position(|state| *state == row.state).unwrap_or_default()
}

/// Builds the rows from the status of the Kubernetes resources. Only the resources show that an edit was invalid, and
/// they are the only source when no dispatcher answers.
async fn from_resources(scope: &Scope) -> anyhow::Result<Vec<SubscriptionRow>> {
    let rows = subscriptions::list_resources(scope).await?.into_iter().map(|(kind, object)| {
        let status = cluster::status_of(&object);
        let (state, message) = match (status.condition(READY), status.condition(DELIVERING)) {
            (Some(ready), _) if ready.status != "True" => ("NotReady", format!("{}: {}", ready.reason, ready.message)),
            (None, _) => (
                "NotReady",
                "the operator has not looked at it; is it running, and watching this namespace?".to_owned(),
            ),
            (_, Some(delivering)) => (delivering.reason.as_str(), delivering.message.clone()),
            (_, None) => ("Unknown", "no dispatcher has reported on it yet".to_owned()),
        };
        let delivery = status.delivery.as_ref();
        SubscriptionRow {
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
    let live = async { anyhow::Ok(Api::of_scope(&scope).await?.get::<Overview>(&["subscriptions"], &()).await?.value) };
    let (live, declared) = tokio::join!(live, from_resources(&scope));
    let (mut overview, outage) = match (live, declared) {
        (Ok(mut overview), declared) => {
            // A resource that is not Ready overrides the state in the API's row. If the API has no row for it, one is
            // added, except with --server, where the kubeconfig may be for another cluster.
            for broken in declared.into_iter().flatten().filter(|row| row.state == "NotReady") {
                match overview
                    .rows
                    .iter_mut()
                    .find(|row| (&row.namespace, &row.subscription) == (&broken.namespace, &broken.subscription))
                {
                    Some(row) => (row.state, row.message) = (broken.state, broken.message),
                    None if scope.target.server.is_none() => overview.rows.push(broken),
                    None => {}
                }
            }
            (overview, None)
        }
        (Err(error), Ok(rows)) if is_transient(&error) => (Overview { rows, dispatchers: 0, unrouted: 0 }, Some(error)),
        (Err(error), _) => return Err(error),
    };
    overview.rows.sort_by_key(|row| (rank(row), std::cmp::Reverse(row.pending)));
    let troubled = overview.rows.iter().filter(|row| rank(row) < FINE).count();
    output.show(&serde_json::to_string(&overview)?, || {
        screen(&overview, troubled, outage.is_none(), output, scope.all_namespaces)
    })?;
    if let Some(error) = outage {
        return Err(CommandError::Unavailable(format!(
            "{error}. The figures above are from the resources, and may be old"
        ))
        .into());
    }
    ensure!(troubled == 0, CommandError::CheckFailed(format!("subscriptions that need attention: {troubled}")));
    Ok(())
}

fn screen(overview: &Overview, troubled: usize, is_live: bool, output: Output, with_namespace: bool) -> String {
    let Overview { rows, dispatchers, unrouted } = overview;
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
    if rows.is_empty() {
        return lines.join("\n");
    }
    let shown = &rows[..if output.is_wide() { rows.len() } else { rows.len().min(troubled + FINE_ROWS) }];
    let name = |row: &SubscriptionRow| short(with_namespace.then_some(&row.namespace), &row.subscription);
    let cells = shown.iter().map(|row| {
        let [pending, failed, delivered] = [row.pending, row.failed, row.delivered].map(|count| count.to_string());
        [
            name(row),
            row.state.clone(),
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
    lines.extend(
        table
            .lines()
            .enumerate()
            .map(|(index, line)| if (1..=troubled).contains(&index) { red(line) } else { line.to_owned() }),
    );
    lines.extend(
        (shown.len() < rows.len())
            .then(|| format!("and {} more that are fine; -o wide shows them", rows.len() - shown.len())),
    );
    lines.extend(
        shown
            .iter()
            .filter(|row| rank(row) <= FINE)
            .map(|row| format!("\n{}: {}", name(row), text::line(&row.message, 1024))),
    );
    lines.join("\n")
}
