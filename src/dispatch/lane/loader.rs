//! Loads the events for a batch of deliveries, with the memos and last errors that the sink needs, and checks the
//! events against their schemas.

use std::{collections::HashMap, sync::Arc};

use super::WorkerContext;
use crate::{
    dispatch::{counters::TypeLabel, event_cache},
    event::Event,
    portal::messages::for_customer,
    schema::registry::{Consequence, Stage},
    sink::Sink,
    store::{
        self, Database,
        queue::{LaneId, PendingDelivery},
    },
};

pub struct LoadedEvent {
    pub event: Arc<Event>,
    /// What the sink stored when it sent an earlier event with the same memo key, such as the Slack thread to reply in.
    pub memo: Option<String>,
    pub last_error: Option<String>,
    pub type_label: TypeLabel,
}

/// Why a delivery cannot be sent.
#[derive(Clone)]
pub enum Unsendable {
    Permanently(String),
    /// The whole lane has to wait.
    ForNow(String),
    /// The cause lies in another namespace, so only this delivery waits.
    Postponed(String),
}

pub type Loaded = Result<LoadedEvent, (Unsendable, TypeLabel)>;

pub struct Loader {
    pub context: Arc<WorkerContext>,
    pub database: Database,
    /// Whether the lane's endpoint is timing out. All such lanes queue for one connection, so their reads bypass the
    /// event cache, where a healthy lane could end up waiting for them.
    pub is_timing_out: bool,
    pub lane: LaneId,
    pub sink: Arc<dyn Sink>,
}

impl Loader {
    /// Returns one result for each delivery, in the same order.
    pub async fn load(&self, deliveries: &[PendingDelivery]) -> store::Result<Vec<Loaded>> {
        let Self { context, database, lane, sink, .. } = self;
        let events = match self.is_timing_out {
            true => event_cache::read(database, deliveries.iter().map(|pending| pending.event).collect()).await,
            false => context.storage.event_cache.load(database, deliveries).await,
        };
        let (events, unreadable) = match events {
            Err(error) if error.is_about_a_row() => self.read_each_alone(deliveries).await?,
            events => (events?, HashMap::new()),
        };
        let listed: Vec<&Event> = events.values().map(|event| &**event).collect();
        let keyed: Vec<_> = listed.iter().filter_map(|event| Some((event.number, sink.memo_key(event)?))).collect();
        let retries = deliveries.iter().filter(|pending| pending.attempts > 0 && sink.sends_last_error());
        let retries: Vec<i64> = retries.map(|pending| pending.id).collect();
        let (mut memos, mut last_errors) = (HashMap::new(), HashMap::new());
        if !keyed.is_empty() || !retries.is_empty() {
            let mut connection = database.connect().await?;
            for (event, key) in keyed {
                memos.extend(connection.memo(lane, key).await?.map(|memo| (event, memo)));
            }
            if !retries.is_empty() {
                last_errors.extend(connection.last_errors(&retries).await?);
            }
        }

        let schemas = &context.dispatcher.config.schemas;
        let objections = schemas.check(&listed, Stage::Delivery).await?.into_iter();
        let rejected: HashMap<i64, Unsendable> = objections
            .filter_map(|(place, objection)| match objection.consequence {
                Consequence::Warn => None,
                Consequence::Reject => Some((listed[place].number, Unsendable::Permanently(objection.message))),
                Consequence::Wait if listed[place].namespace != context.leased.lease.identity.namespace => {
                    Some((listed[place].number, Unsendable::Postponed(objection.message)))
                }
                Consequence::Wait => Some((listed[place].number, Unsendable::ForNow(objection.message))),
            })
            .chain(unreadable)
            .collect();
        let declared = if context.dispatcher.config.labels_types { Some(schemas.declared().await?) } else { None };
        let is_customers = context.leased.portal().is_some();
        let loaded = deliveries.iter().map(|PendingDelivery { id, event: number, .. }| {
            let event = events.get(number);
            let type_label =
                event.filter(|event| declared.as_ref().is_some_and(|declared| declared.has_type_of(event)));
            let type_label = type_label.map(|event| event.type_.clone());
            let is_gone = || Unsendable::Permanently("the event is no longer retained".to_owned());
            match rejected.get(number).cloned().map_or_else(|| event.cloned().ok_or_else(is_gone), Err) {
                Ok(event) => Ok(LoadedEvent {
                    event,
                    memo: memos.get(number).cloned(),
                    last_error: last_errors
                        .remove(id)
                        .map(|error| if is_customers { for_customer(&error) } else { error }),
                    type_label,
                }),
                Err(why) => Err((why, type_label)),
            }
        });
        Ok(loaded.collect())
    }

    /// Reads the events one at a time, so that one bad row does not fail the whole batch. Returns the events that could
    /// be read, and the reason for each that could not.
    async fn read_each_alone(
        &self,
        deliveries: &[PendingDelivery],
    ) -> store::Result<(event_cache::Events, HashMap<i64, Unsendable>)> {
        let (mut events, mut unreadable) = (event_cache::Events::new(), HashMap::new());
        for pending in deliveries {
            match event_cache::read(&self.database, vec![pending.event]).await {
                Err(error) if error.is_about_a_row() => {
                    unreadable.insert(
                        pending.event,
                        Unsendable::Permanently(format!("the event cannot be read from the database: {error}")),
                    );
                }
                event => events.extend(event?),
            }
        }
        Ok((events, unreadable))
    }
}
