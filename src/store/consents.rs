//! Records when namespaces have shared their events with others, and takes a withdrawn consent out of the routes.

use jiff::Timestamp;

use super::{Connection, Result};
use crate::{
    event::Event,
    filter::selection::EVERY_NAMESPACE,
    postgres::{Json, from_row, query},
};

/// A stretch of time during which a namespace has shared its events with one reader.
pub struct Consent {
    source: String,
    since: Timestamp,
    until: Option<Timestamp>,
}

from_row!(Consent { source, since, until });

/// All that has been shared with one namespace.
pub struct Consents {
    reader: String,
    consents: Vec<Consent>,
}

impl Consents {
    fn given_by(&self, namespace: &str) -> impl Iterator<Item = &Consent> {
        self.consents.iter().filter(move |consent| consent.source == namespace || consent.source == EVERY_NAMESPACE)
    }

    /// Whether the event is the reader's own, or was published while its namespace shared with the reader.
    pub fn cover(&self, event: &Event) -> bool {
        let covers = |it: &Consent| it.since <= event.created_at && it.until.is_none_or(|end| event.created_at < end);
        event.namespace == self.reader || self.given_by(&event.namespace).any(covers)
    }

    pub fn is_in_force(&self, source: &str) -> bool {
        self.consents.iter().any(|consent| consent.source == source && consent.until.is_none())
    }

    /// Whether the reader has been entitled to all of a namespace's events from `time` until now.
    pub fn reach_back_to(&self, namespace: &str, time: Timestamp) -> bool {
        namespace == self.reader || self.given_by(namespace).any(|it| it.since <= time && it.until.is_none())
    }
}

impl Connection {
    pub async fn consents(&mut self, reader: &str) -> Result<Consents> {
        let statement = query("SELECT source, since, until FROM outbox.consents WHERE reader = $1");
        Ok(Consents { reader: reader.to_owned(), consents: self.all(statement.bind(reader)).await? })
    }

    /// Notes a consent that is in force, unless it is known already. It is taken to have begun at `since`, but not in
    /// the future, and not before an earlier consent of the same two namespaces ended.
    pub async fn note_consent(&mut self, reader: &str, source: &str, since: Timestamp) -> Result<()> {
        let statement = query(
            "INSERT INTO outbox.consents (reader, source, since)
             SELECT $1, $2, greatest(least($3, now()), max(until)) FROM outbox.consents WHERE (reader, source) = ($1, $2)
             ON CONFLICT DO NOTHING",
        );
        self.run(statement.bind(reader).bind(source).bind(since)).await
    }

    /// Every reader and source for which a consent is noted as in force, or on which a route relies.
    pub async fn consents_relied_on(&mut self) -> Result<Vec<(String, String)>> {
        let statement = query(
            "SELECT reader, source FROM outbox.consents WHERE until IS NULL
             UNION SELECT namespace, source #>> '{}' FROM outbox.routes,
                 jsonb_path_query(timeline, '$[last].selection.namespaces[*]', silent => true) AS source
             WHERE source #>> '{}' <> namespace",
        );
        self.all(statement).await
    }

    /// Ends a consent. From this commit on, no event of `source` is routed to a subscription of `reader`.
    pub async fn withdraw_consent(&mut self, reader: &str, source: &str) -> Result<()> {
        let mut locked = self.lock_routing().await?;
        // The timelines are changed as JSON, so that this also works on one that only a newer release can read.
        let now = locked.routing_state(None).await?;
        let statement = query(
            "UPDATE outbox.routes SET timeline = timeline || jsonb_build_array(timeline -> -1 || jsonb_build_object(
                 'selection', jsonb_set(timeline -> -1 -> 'selection', '{namespaces}', (timeline -> -1 -> 'selection' -> 'namespaces') - $2),
                 'start', $3::jsonb, 'start_seq', $4::bigint, 'since', NULL, 'routed_through', 0
             ))
             WHERE namespace = $1 AND timeline -> -1 -> 'selection' -> 'namespaces' ? $2 RETURNING id",
        );
        let edited: Vec<i64> =
            locked.column(statement.bind(reader).bind(source).bind(Json(now.boundary)).bind(now.head)).await?;
        let statement =
            query("UPDATE outbox.consents SET until = now() WHERE (reader, source) = ($1, $2) AND until IS NULL");
        locked.run(statement.bind(reader).bind(source)).await?;
        locked.mark_edited(&edited).await?;
        locked.commit().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_published_during_a_consent_is_covered() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let consent =
            |since, until: Option<i64>| Consent { source: "shop".into(), since: at(since), until: until.map(at) };
        let consents = Consents { reader: "crm".into(), consents: vec![consent(10, Some(20)), consent(30, None)] };
        let covers = |namespace: &str, second| {
            consents.cover(&Event { namespace: namespace.into(), created_at: at(second), ..Event::default() })
        };
        assert_eq!([9, 10, 20, 30].map(|second| covers("shop", second)), [false, true, false, true]);
        assert!(covers("crm", 0) && !covers("other", 30));
        assert_eq!([15, 30].map(|second| consents.reach_back_to("shop", at(second))), [false, true]);
    }
}
