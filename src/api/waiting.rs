//! Says what a pending delivery is waiting for.

use jiff::Timestamp;

use crate::{
    event::TEST_TYPE,
    records::{Delivery, DeliveryStatus},
    resources::State as Health,
    store::{self, Connection},
};

/// Says what keeps a delivery from finishing, as a phrase that follows the words "waiting for". Returns `None` if the
/// delivery is finished.
pub async fn waiting_for(
    connection: &mut Connection,
    delivery: &Delivery,
    now: Timestamp,
) -> store::Result<Option<String>> {
    match delivery.status {
        DeliveryStatus::Pending => {}
        DeliveryStatus::InProgress => return Ok(Some("the endpoint's answer".to_owned())),
        DeliveryStatus::Delivered | DeliveryStatus::Failed => return Ok(None),
    }
    let mut stats = connection.subscription_stats(&[delivery.subscription_id]).await?.pop().unwrap_or_default();
    // Only the delivery's own lane matters. Another Slack channel's pause or open circuit does not delay it.
    stats.lanes.0.retain(|lane, _| lane == delivery.channel.as_deref().unwrap_or_default());
    let paused_until = stats.lanes.0.values().find_map(|lane| lane.paused_until).filter(|until| *until > now);
    let filling_until = stats.lanes.0.values().find_map(|lane| lane.filling_until).filter(|until| *until > now);
    let (due, ahead) =
        (delivery.next_attempt_at.filter(|due| *due > now), connection.blocking_delivery(delivery).await?);
    let is_untried_test = delivery.type_.as_deref() == Some(TEST_TYPE) && delivery.last_error.is_none();
    let why = crate::health::diagnose(&stats, now);
    Ok(Some(match (why.state, paused_until, due, &delivery.last_error, ahead) {
        _ if stats.is_held => {
            "a resource of this name: the subscription is deleted, and its backlog is held".to_owned()
        }
        (Health::Suspended, ..) if !is_untried_test => format!("the subscription to be resumed: {why}"),
        (Health::Blocked, ..) => format!("a fix: {why}"),
        (_, Some(until), ..) => format!("the end of the pause that the far end asked for, at {until:.0}"),
        (_, _, Some(due), Some(error), _) => format!("its retry at {due:.0}, after: {error}"),
        (_, _, Some(due), None, _) => format!("its deliver_after, at {due:.0}"),
        (.., Some(ahead)) => format!("delivery {ahead}, which is before it in line"),
        (Health::CircuitOpen, ..) => format!("the circuit to close: {why}"),
        _ if let Some(until) = filling_until => format!("its batch to fill, until {until:.0} at the latest"),
        _ => format!("its turn among {} pending", stats.pending),
    }))
}
