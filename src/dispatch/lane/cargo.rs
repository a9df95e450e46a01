//! Loading what a batch of deliveries carries.

use std::collections::HashMap;

use crate::{
    event::Event,
    resources::OnInvalid,
    schemas::{Schemas, Stage},
    sink::Sink,
    store::{
        self, Database,
        queue::{LaneId, Ticket},
    },
};

pub struct Cargo {
    pub event: Event,
    /// What the sink has kept from earlier events with its key.
    pub memo: Option<String>,
    pub last_error: Option<String>,
}

/// Or why the delivery can never be sent.
pub type Loaded = Result<Cargo, String>;

/// One for each ticket.
pub async fn load(
    database: &Database,
    schemas: &Schemas,
    lane: &LaneId,
    sink: &dyn Sink,
    tickets: &[Ticket],
) -> store::Result<Vec<Loaded>> {
    let mut connection = database.connect().await?;
    let events = connection.events(&tickets.iter().map(|ticket| ticket.event).collect::<Vec<_>>()).await?;
    let mut memos = HashMap::new();
    for (event, key) in events.iter().filter_map(|event| Some((event.number, sink.memo_key(event)?))) {
        memos.extend(connection.memo(lane, key).await?.map(|memo| (event, memo)));
    }
    let retries: Vec<i64> = tickets.iter().filter(|ticket| ticket.attempts > 0).map(|ticket| ticket.id).collect();
    let mut last_errors = HashMap::new();
    if sink.tells_last_error() && !retries.is_empty() {
        last_errors.extend(connection.last_errors(&retries).await?);
    }
    drop(connection);

    let objections = schemas.check(&events, Stage::Delivery).await?.into_iter();
    let rejected: HashMap<i64, String> = objections
        .filter(|(_, objection)| objection.on_invalid == OnInvalid::Reject)
        .map(|(place, objection)| (events[place].number, objection.message))
        .collect();
    // A replay can put one event in a batch twice, so only its last ticket may take it.
    let last_tickets: HashMap<i64, i64> = tickets.iter().map(|ticket| (ticket.event, ticket.id)).collect();
    let mut events: HashMap<i64, Event> = events.into_iter().map(|event| (event.number, event)).collect();
    let loaded = tickets.iter().map(|Ticket { id, event: number, .. }| {
        rejected.get(number).cloned().map_or(Ok(()), Err)?;
        let event = if last_tickets[number] == *id { events.remove(number) } else { events.get(number).cloned() };
        let event = event.ok_or("the event is no longer retained")?;
        Ok(Cargo { event, memo: memos.get(number).cloned(), last_error: last_errors.remove(id) })
    });
    Ok(loaded.collect())
}
