//! Implements the commands that act on deliveries: `outboxd requeue`, `replay`, `resume`, `test` and `purge`.

use std::time::{Duration, Instant};

use anyhow::ensure;
use reqwest::Method;

use super::{
    CommandError,
    api::{Answer, Api},
    deliveries::destination,
    output::{Output, or_dash, sanitize},
    target::Target,
};
use crate::{
    api::model::*,
    resources::{Kind, Span},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Its name, or whs/NAME or slr/NAME if both exist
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

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

pub async fn requeue(RequeueArgs { ids, subscription, output, target }: RequeueArgs) -> anyhow::Result<()> {
    let api = Api::connect(&target).await?;
    let mut total = Requeued { requeued: 0 };
    // A single id uses the route for one delivery, which says why it cannot be requeued. The bulk route would only skip
    // it.
    if let [id] = ids[..] {
        total = api.post(&["deliveries", &id.to_string(), "requeue"], &()).await?.value;
    } else {
        let by_id =
            ids.chunks(MAX_REQUEUE_IDS).map(|ids| RequeueRequest { ids: Some(ids.to_vec()), subscription: None });
        for request in by_id.chain(subscription.map(|name| RequeueRequest { ids: None, subscription: Some(name) })) {
            total.requeued += api.post::<Requeued>(&["deliveries", "requeue"], &request).await?.value.requeued;
        }
    }
    output.show(&serde_json::to_string(&total)?, || match ids.len() as i64 - total.requeued {
        skipped @ 1.. => format!("requeued {}; skipped {skipped} that are not failed", total.requeued),
        _ => format!("requeued {}", total.requeued),
    })
}

#[derive(clap::Args)]
pub struct ReplayArgs {
    #[command(flatten)]
    request: ReplayRequest,

    #[command(flatten)]
    common: Args,
}

pub async fn replay(ReplayArgs { request, common }: ReplayArgs) -> anyhow::Result<()> {
    let (_, Answer::<Replayed> { value, json }) =
        common.call(Method::POST, "replay", |call| call.json(&request)).await?;
    common
        .output
        .show(&json, || format!("{} {}", if request.dry_run { "would replay" } else { "replayed" }, value.replayed))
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
            let detail: DeliveryDetail = api.get(&["deliveries", &id.to_string()], &()).await?.value;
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

    #[command(flatten)]
    common: Args,
}

pub async fn purge(PurgeArgs { status, yes, common }: PurgeArgs) -> anyhow::Result<()> {
    let which = status.map_or("pending and failed", DeliveryStatus::as_str);
    ensure!(yes, "this removes the {which} deliveries of {} for good; add --yes to go on", common.subscription);
    let (_, Answer::<Purged> { value, json }) =
        common.call(Method::DELETE, "deliveries", |call| call.query(&PurgeQuery { status })).await?;
    common.output.show(&json, || format!("purged {}", value.purged))
}
