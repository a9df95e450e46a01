//! Implements the commands that act on deliveries: `outboxd requeue`, `replay`, `resume`, `test` and `purge`.

use std::time::{Duration, Instant};

use anyhow::ensure;
use jiff::Timestamp;
use reqwest::Method;

use super::{
    CommandError,
    api::{Answer, Api},
    deliveries::destination,
    output::{Output, bound_flag, or_dash, sanitize, warn},
    target::Target,
};
use crate::{
    api::model::*,
    resources::{Kind, Span},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Its name, or whs/NAME, slr/NAME or whp/NAME if several kinds have that name
    subscription: String,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

impl Args {
    /// Makes a request to the subscription's route `action`. `customize` can add a body or a query. The client is
    /// returned with the answer, so that the caller can make further requests.
    async fn call<T: serde::de::DeserializeOwned>(
        &self,
        method: Method,
        action: &str,
        customize: impl FnOnce(reqwest::RequestBuilder) -> reqwest::RequestBuilder,
    ) -> anyhow::Result<(Api, Answer<T>)> {
        let (kind, name) = Kind::split(&self.subscription).map_err(anyhow::Error::msg)?;
        let api = Api::connect(&self.target).await?;
        let kind = kind.map_or(ANY_KIND.to_owned(), |kind| kind.api_resource().plural);
        let answer = api.call(customize(api.request(method, &[&kind, name, action]))).await?;
        Ok((api, answer))
    }
}

#[derive(clap::Args)]
pub struct RequeueArgs {
    /// The deliveries' ids
    #[arg(required_unless_present = "subscription", conflicts_with = "subscription")]
    ids: Vec<i64>,

    /// All the failed deliveries of this subscription
    #[arg(long, short)]
    subscription: Option<String>,

    /// Only count them
    #[arg(long)]
    dry_run: bool,

    /// The bound of a dry run. Deliveries that have failed since then stay failed
    #[arg(long)]
    bound: Option<Timestamp>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

pub async fn requeue(
    RequeueArgs { ids, subscription, dry_run, bound, output, target }: RequeueArgs,
) -> anyhow::Result<()> {
    let api = Api::connect(&target).await?;
    let mut total = Requeued::default();
    // A single id uses the route for one delivery, which says why it cannot be requeued. The bulk route would only skip
    // it.
    if let ([id], false, None) = (&ids[..], dry_run, bound) {
        total = api.post(&["deliveries", &id.to_string(), "requeue"], &()).await?.value;
    } else {
        let by_id = ids.chunks(MAX_REQUEUE_IDS).map(|ids| (Some(ids.to_vec()), None));
        for (ids, subscription) in by_id.chain(subscription.map(|name| (None, Some(name)))) {
            let request = RequeueRequest { ids, subscription, dry_run, bound: bound.or(total.bound) };
            let part: Requeued = api.post(&["deliveries", "requeue"], &request).await?.value;
            total = Requeued {
                requeued: total.requeued + part.requeued,
                warnings: [total.warnings, part.warnings].concat(),
                ..part
            };
        }
    }
    warn(&total.warnings);
    output.show(&serde_json::to_string(&total)?, || {
        let skipped = Some(ids.len() as i64 - total.requeued).filter(|skipped| *skipped > 0);
        let skipped = skipped.map(|count| format!("; skipped {count} that are not failed")).unwrap_or_default();
        match total.bound {
            Some(bound) => format!("would requeue {}{skipped}{}", total.requeued, bound_flag(bound)),
            None => format!("requeued {}{skipped}", total.requeued),
        }
    })
}

#[derive(clap::Args)]
pub struct ReplayArgs {
    #[command(flatten)]
    request: ReplayRequest,

    /// Any text. Repeating the command with the same key within a day queues nothing twice
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,

    #[command(flatten)]
    common: Args,
}

pub async fn replay(ReplayArgs { request, idempotency_key, common }: ReplayArgs) -> anyhow::Result<()> {
    let customize = |call: reqwest::RequestBuilder| match &idempotency_key {
        Some(key) => call.header(IDEMPOTENCY_KEY, key).json(&request),
        None => call.json(&request),
    };
    let (_, Answer::<Replayed> { value, json }) = common.call(Method::POST, "replay", customize).await?;
    let Replayed { replayed, since, until, bound, warnings, .. } = value;
    warn(&warnings);
    common.output.show(&json, || match request.dry_run {
        true => format!("would replay {replayed}, from {since:.0} to {until:.0}{}", bound_flag(bound)),
        false => format!("replayed {replayed}"),
    })
}

pub async fn resume(args: Args) -> anyhow::Result<()> {
    let (_, Answer::<Resumed> { value, json }) = args.call(Method::POST, "resume", |call| call).await?;
    args.output.show(&json, || {
        if value.resumed { "resumed" } else { "outboxd had not suspended it; its retries are due now" }.to_owned()
    })?;
    ensure!(
        !value.suspended_by_spec,
        CommandError::CheckFailed("it still sends nothing, because spec.suspend is true; edit the resource".to_owned())
    );
    Ok(())
}

#[derive(clap::Args)]
pub struct TestArgs {
    /// How long to wait for the first attempt; 0s does not wait
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    wait: Span,

    #[command(flatten)]
    common: Args,
}

pub async fn test(TestArgs { wait, common }: TestArgs) -> anyhow::Result<()> {
    let (api, Answer::<TestQueued> { value: queued, json }) = common.call(Method::POST, "test", |call| call).await?;
    if wait.0.is_zero() {
        return common.output.show(&json, || queued.event_id);
    }
    let (started, mut results) = (Instant::now(), Vec::new());
    for id in &queued.delivery_ids {
        results.push(loop {
            let detail = api.get::<DeliveryWithEvent>(&["deliveries", &id.to_string()], &()).await?.value.detail;
            if !detail.history.is_empty() || started.elapsed() > wait.0 {
                break detail;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        });
    }
    let line = |DeliveryDetail { delivery, waiting_for, history }: &DeliveryDetail| {
        let outcome = match history.last() {
            Some(attempt) => attempt.error.clone().unwrap_or_else(|| {
                format!("delivered: HTTP {} in {}ms", or_dash(attempt.status_code), attempt.duration_ms)
            }),
            None => format!("not sent yet; waiting for {}", or_dash(waiting_for.as_ref())),
        };
        sanitize(&format!("{} (delivery {}): {outcome}", destination(delivery, false), delivery.id))
    };
    common
        .output
        .show(&serde_json::to_string(&results)?, || results.iter().map(line).collect::<Vec<_>>().join("\n"))?;
    let is_delivered = results.iter().all(|detail| detail.delivery.status == DeliveryStatus::Delivered);
    ensure!(
        is_delivered,
        CommandError::CheckFailed("the test was not delivered; it is retried like any other delivery".to_owned())
    );
    Ok(())
}

#[derive(clap::Args)]
pub struct PurgeArgs {
    /// Only those in this status [default: pending and failed]
    #[arg(long)]
    status: Option<DeliveryStatus>,

    /// Confirm that they are never to be sent
    #[arg(long)]
    yes: bool,

    /// Only count them
    #[arg(long)]
    dry_run: bool,

    /// The bound of a dry run. Deliveries that have been queued since then are kept
    #[arg(long)]
    bound: Option<Timestamp>,

    #[command(flatten)]
    common: Args,
}

pub async fn purge(PurgeArgs { status, yes, dry_run, bound, common }: PurgeArgs) -> anyhow::Result<()> {
    let which = status.map_or("pending and failed", DeliveryStatus::as_str);
    ensure!(
        yes || dry_run,
        "this removes the {which} deliveries of {} for good; add --yes to go on",
        common.subscription
    );
    let (_, Answer::<Purged> { value, json }) =
        common.call(Method::DELETE, "deliveries", |call| call.query(&PurgeQuery { status, dry_run, bound })).await?;
    common.output.show(&json, || match value.bound {
        Some(bound) => format!("would purge {}{}", value.purged, bound_flag(bound)),
        None => format!("purged {}", value.purged),
    })
}
