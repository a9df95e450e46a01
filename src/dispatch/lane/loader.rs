//! Loading what a batch of deliveries carries.

use std::{collections::HashMap, sync::Arc};

use super::Crew;
use crate::{
    dispatch::event_cache,
    event::Event,
    schema::registry::{Consequence, Stage},
    sink::Sink,
    store::{
        self, Database,
        queue::{LaneId, Ticket},
    },
};

pub struct Cargo {
    pub event: Arc<Event>,
    /// What the sink has kept from earlier events with its key.
    pub memo: Option<String>,
    pub last_error: Option<String>,
}

/// Why a delivery cannot be sent.
#[derive(Clone)]
pub enum Unsendable {
    Ever(String),
    ByThisRelease(String),
}

pub type Loaded = Result<Cargo, Unsendable>;

pub struct Loader {
    pub crew: Arc<Crew>,
    pub database: Database,
    /// Its reads queue for one connection, so no other lane may come to wait for them.
    pub is_silent: bool,
    pub lane: LaneId,
    pub sink: Arc<dyn Sink>,
}

impl Loader {
    /// One for each ticket.
    pub async fn load(&self, tickets: &[Ticket]) -> store::Result<Vec<Loaded>> {
        let Self { crew, database, lane, sink, .. } = self;
        let events = match self.is_silent {
            true => event_cache::read(database, tickets.iter().map(|ticket| ticket.event).collect()).await,
            false => crew.storage.recent.load(database, tickets).await,
        };
        let (events, unreadable) = match events {
            Err(error) if error.is_about_a_row() => self.read_each_alone(tickets).await?,
            events => (events?, HashMap::new()),
        };
        let listed: Vec<&Event> = events.values().map(|event| &**event).collect();
        let keyed: Vec<_> = listed.iter().filter_map(|event| Some((event.number, sink.memo_key(event)?))).collect();
        let retries = tickets.iter().filter(|ticket| ticket.attempts > 0 && sink.tells_last_error());
        let retries: Vec<i64> = retries.map(|ticket| ticket.id).collect();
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

        let objections = crew.dispatcher.config.schemas.check(&listed, Stage::Delivery).await?.into_iter();
        let rejected: HashMap<i64, Unsendable> = objections
            .filter_map(|(place, objection)| match objection.consequence {
                Consequence::Warn => None,
                Consequence::Reject => Some((listed[place].number, Unsendable::Ever(objection.message))),
                Consequence::Wait => Some((listed[place].number, Unsendable::ByThisRelease(objection.message))),
            })
            .chain(unreadable)
            .collect();
        let loaded = tickets.iter().map(|Ticket { id, event: number, .. }| {
            rejected.get(number).cloned().map_or(Ok(()), Err)?;
            let event = events
                .get(number)
                .cloned()
                .ok_or_else(|| Unsendable::Ever("the event is no longer retained".to_owned()))?;
            Ok(Cargo { event, memo: memos.get(number).cloned(), last_error: last_errors.remove(id) })
        });
        Ok(loaded.collect())
    }

    /// The events that can be read, and why each of the others cannot.
    async fn read_each_alone(
        &self,
        tickets: &[Ticket],
    ) -> store::Result<(event_cache::Events, HashMap<i64, Unsendable>)> {
        let (mut events, mut unreadable) = (event_cache::Events::new(), HashMap::new());
        for ticket in tickets {
            match event_cache::read(&self.database, vec![ticket.event]).await {
                Err(error) if error.is_about_a_row() => {
                    unreadable.insert(
                        ticket.event,
                        Unsendable::Ever(format!("the event cannot be read from the database: {error}")),
                    );
                }
                event => events.extend(event?),
            }
        }
        Ok((events, unreadable))
    }
}
