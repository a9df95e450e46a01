//! Implements `outboxd cancel` and `outboxd resend`, which act on single deliveries.

use anyhow::{Context, bail};

use super::{
    CommandError,
    api::{Answer, Api},
    output::{Output, warn},
    target::Target,
};
use crate::api::model::{Cancelled, DeliveriesQuery, DeliveryPage, ResendRequest, Resent};

#[derive(clap::Args)]
pub struct CancelArgs {
    /// The deliveries, each by its id or by its webhook-id
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ResendArgs {
    /// Give each a new webhook-id, for a receiver that drops duplicates
    #[arg(long)]
    new_ids: bool,

    #[command(flatten)]
    deliveries: CancelArgs,
}

/// Returns a delivery's id. Of several with one webhook-id, the latest is meant.
async fn delivery_id(api: &Api, given: &str) -> anyhow::Result<String> {
    if !given.trim().to_ascii_lowercase().starts_with("msg_") {
        let id = given.trim().trim_start_matches('#').parse::<i64>().ok();
        return Ok(id.with_context(|| format!("{given:?} is neither a delivery's id nor a webhook-id"))?.to_string());
    }
    let query = DeliveriesQuery { webhook_id: Some(given.to_owned()), ..DeliveriesQuery::default() };
    match api.get::<DeliveryPage>(&["deliveries"], &query).await?.value.rows.first() {
        Some(delivery) => Ok(delivery.id.to_string()),
        None => bail!(CommandError::NotFound(format!("no delivery in this namespace has the webhook-id {given}"))),
    }
}

pub async fn cancel(CancelArgs { ids, output, target }: CancelArgs) -> anyhow::Result<()> {
    let api = Api::connect(&target).await?;
    for given in ids {
        let id = delivery_id(&api, &given).await?;
        let Answer::<Cancelled> { value, json } = api.post(&["deliveries", &id, "cancel"], &()).await?;
        warn(&value.warnings);
        output.show(&json, || format!("cancelled {id}; it is now failed, and can be requeued"))?;
    }
    Ok(())
}

pub async fn resend(
    ResendArgs { new_ids, deliveries: CancelArgs { ids, output, target } }: ResendArgs,
) -> anyhow::Result<()> {
    let api = Api::connect(&target).await?;
    for given in ids {
        let id = delivery_id(&api, &given).await?;
        let Answer::<Resent> { value, json } =
            api.post(&["deliveries", &id, "resend"], &ResendRequest { new_ids }).await?;
        warn(&value.warnings);
        output.show(&json, || format!("resent {id}, as delivery {}", value.delivery_id))?;
    }
    Ok(())
}
