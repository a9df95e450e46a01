//! Records when namespaces have shared their events with others, and takes a withdrawn consent out of the routes.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{Connection, Result};
use crate::{
    event::Event,
    filter::selection::{EVERY_NAMESPACE, Selection},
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

    /// The time since which the reader has been entitled to a namespace's events without a break, if it still is.
    fn unbroken_since(&self, namespace: &str) -> Option<Timestamp> {
        let own = (namespace == self.reader).then_some(Timestamp::MIN);
        own.or_else(|| self.given_by(namespace).filter(|it| it.until.is_none()).map(|it| it.since).min())
    }

    /// The filter for events that were published at `time`: `selection`, without the namespaces that began to share later.
    pub fn selection_at(&self, selection: &Selection, time: Timestamp) -> Selection {
        let mut narrowed = selection.clone();
        narrowed.namespaces.retain(|namespace| self.unbroken_since(namespace).is_some_and(|since| since <= time));
        narrowed
    }

    /// The times after `time` at which one of the filter's namespaces began to share, earliest first.
    pub fn starts_after(&self, selection: &Selection, time: Timestamp) -> BTreeSet<Timestamp> {
        let starts = selection.namespaces.iter().filter_map(|namespace| self.unbroken_since(namespace));
        starts.filter(|since| *since > time).collect()
    }
}

impl Connection {
    pub async fn consents(&mut self, reader: &str) -> Result<Consents> {
        let statement = query("SELECT source, since, until FROM outbox.consents WHERE reader = $1");
        Ok(Consents { reader: reader.to_owned(), consents: self.all(statement.bind(reader)).await? })
    }

    /// Notes a consent that is in force, unless it is known already. It is taken to have begun at `since`, but not in
    /// the future, and not before an earlier consent of the same two namespaces ended.
    ///
    /// `relied_on_at` is a time at which a status reported the consent as in force. If no withdrawal is recorded since,
    /// the database has lost the consent's row in a failover, and the consent began no later than that time.
    pub async fn note_consent(
        &mut self,
        reader: &str,
        source: &str,
        since: Timestamp,
        relied_on_at: Option<Timestamp>,
    ) -> Result<()> {
        let statement = query(
            "INSERT INTO outbox.consents (reader, source, since)
             SELECT $1, $2, greatest(least($3, now(), CASE WHEN max(until) >= $4::timestamptz THEN NULL ELSE $4 END), max(until))
             FROM outbox.consents WHERE (reader, source) = ($1, $2)
             ON CONFLICT DO NOTHING",
        );
        self.run(statement.bind(reader).bind(source).bind(since).bind(relied_on_at)).await
    }

    /// Every reader and source for which a consent is noted as in force, or on which a route relies.
    pub async fn consents_relied_on(&mut self) -> Result<Vec<(String, String)>> {
        let statement = query(
            "SELECT reader, source FROM outbox.consents WHERE until IS NULL
             UNION SELECT namespace, source #>> '{}' FROM outbox.routes,
                 jsonb_path_query(timeline, '$[last].selection.namespaces[*]', silent => true) AS source
             WHERE kind <> 'CustomerEndpoint' AND source #>> '{}' <> namespace",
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

        let wanted =
            Selection { namespaces: ["crm", "other", "shop"].map(String::from).into(), ..Selection::default() };
        assert_eq!(consents.selection_at(&wanted, at(15)).namespaces, ["crm"]);
        assert_eq!(consents.selection_at(&wanted, at(30)).namespaces, ["crm", "shop"]);
        assert_eq!(consents.starts_after(&wanted, at(15)), [at(30)].into());
    }
}
