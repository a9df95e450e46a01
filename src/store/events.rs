//! Reads events, and the journal that lists them in the order in which they were routed.

use bytes::Bytes;

use super::{Connection, Result, columns::TransactionId};
use crate::{
    event::Event,
    filter::selection::EVERY_NAMESPACE,
    postgres::{self, FromRow, Json, Row, from_row, query},
};

/// Decodes a row of `outbox.read_events`. Columns are read by position, which is faster than by name.
impl FromRow for Event {
    fn from_row(row: &Row) -> postgres::Result<Self> {
        let created_at = row.try_get(12)?;
        Ok(Self {
            number: row.try_get(0)?,
            xid: row.try_get::<_, TransactionId>(1)?.0,
            salt: row.try_get(2)?,
            namespace: row.try_get(3)?,
            id: row.try_get(4)?,
            source: row.try_get(5)?,
            type_: row.try_get(6)?,
            subject: row.try_get(7)?,
            extensions: row.try_get::<_, Option<Json<_>>>(8)?.map(|json| json.0).unwrap_or_default(),
            size: row.try_get(9)?,
            data: Bytes::copy_from_slice(row.try_get(10)?),
            content_type: row.try_get(11)?,
            created_at,
            occurred_at: row.try_get::<_, Option<_>>(13)?.unwrap_or(created_at),
            deliver_after: row.try_get(14)?,
        })
    }
}

#[derive(Clone, Copy)]
pub struct JournalEntry {
    pub seq: i64,
    pub event: i64,
}

from_row!(JournalEntry { seq, event });

impl Connection {
    /// Returns the numbers of up to 100 events that have this id, and this source if one is given. If `namespace` is
    /// given, an event is included only if it belongs to that namespace or has a delivery to one of its subscriptions.
    pub async fn numbers_of(&mut self, id: &str, source: Option<&str>, namespace: Option<&str>) -> Result<Vec<i64>> {
        let statement = query(
            "SELECT number FROM outbox.events e WHERE id = $1 AND ($2::text IS NULL OR namespace = $2 OR $2 IN (
                 SELECT (SELECT r.namespace FROM outbox.routes r WHERE r.id = subscription) FROM (
                     SELECT subscription FROM outbox.pending_of(e.number)
                     UNION SELECT subscription FROM outbox.finished_of(e.number)
                 ) takers
             )) AND source = coalesce($3, source) LIMIT 100",
        );
        self.column(statement.bind(id).bind(namespace).bind(source)).await
    }

    /// Returns the event numbers in `numbers` that are still in the inbox.
    pub async fn unrouted_of(&mut self, numbers: &[i64]) -> Result<Vec<i64>> {
        self.column(query("SELECT event FROM outbox.inbox WHERE event = ANY ($1)").bind(numbers)).await
    }

    /// Returns up to `most` of a namespace's journal entries before `seq`, newest first.
    pub async fn journal_before(&mut self, seq: i64, namespace: &str, most: usize) -> Result<Vec<JournalEntry>> {
        // The namespace test is written as a range so that only the index `journal_namespace` can provide the order.
        // With an equality, the planner could choose the primary key.
        let statement = query(
            "SELECT seq, event FROM outbox.journal WHERE (namespace, seq) < ($2, $1) AND namespace >= $2
             ORDER BY namespace DESC, seq DESC LIMIT $3",
        );
        self.all(statement.bind(seq).bind(namespace).bind(most as i64)).await
    }

    /// Loads events with their data, in no particular order. An event that is no longer retained is left out.
    pub async fn events(&mut self, numbers: &[i64]) -> Result<Vec<Event>> {
        self.events_with_small_data(numbers, i32::MAX).await
    }

    pub async fn events_without_data(&mut self, numbers: &[i64]) -> Result<Vec<Event>> {
        self.events_with_small_data(numbers, 0).await
    }

    /// Loads events, leaving `data` empty in those whose data is larger than `largest` bytes.
    pub async fn events_with_small_data(&mut self, numbers: &[i64], largest: i32) -> Result<Vec<Event>> {
        self.all(query("SELECT * FROM outbox.read_events($1, $2)").bind(numbers).bind(largest)).await
    }

    /// Rewrites those of an event's attributes that are not valid text. Returns whether there were any.
    pub async fn repair_text(&mut self, number: i64) -> Result<bool> {
        self.value(query("SELECT outbox.repair_text($1)").bind(number)).await
    }

    /// Returns the journal's highest seq, or 0 if the journal is empty.
    pub async fn journal_head(&mut self) -> Result<i64> {
        self.value(query("SELECT coalesce(max(seq), 0) FROM outbox.journal")).await
    }

    /// Returns the first `most` journal entries after `seq` that belong to one of `namespaces`.
    pub async fn journal_after(&mut self, seq: i64, namespaces: &[String], most: usize) -> Result<Vec<JournalEntry>> {
        let statement = match namespaces.iter().any(|namespace| namespace == EVERY_NAMESPACE) {
            true => query("SELECT seq, event FROM outbox.journal WHERE seq > $1 ORDER BY seq LIMIT $2")
                .bind(seq)
                .bind(most as i64),
            false => query(
                "SELECT page.* FROM unnest($3) AS source, LATERAL (
                     SELECT seq, event FROM outbox.journal WHERE (namespace, seq) > (source, $1) AND namespace <= source
                     ORDER BY namespace, seq LIMIT $2
                 ) page ORDER BY seq LIMIT $2",
            )
            .bind(seq)
            .bind(most as i64)
            .bind(namespaces),
        };
        self.all(statement).await
    }

    /// Returns up to `most` of a namespace's next journal entries that may have a fingerprint, which is a mask and its bits. With
    /// them comes the seq up to which it has looked, or None at the end of the journal.
    pub async fn journal_matching(
        &mut self,
        seq: i64,
        namespace: &str,
        (mask, bits): (i64, i64),
        most: usize,
    ) -> Result<(Vec<JournalEntry>, Option<i64>)> {
        let scanned = if mask == 0 { most } else { 20 * most } as i32;
        let statement = query("SELECT * FROM outbox.scan_fingerprints($1, $2, $3, $4, $5)").bind(namespace).bind(seq);
        let (through, seqs, events): (Option<i64>, Vec<i64>, Vec<i64>) =
            self.one(statement.bind(scanned).bind(mask).bind(bits)).await?;
        let through = seqs.get(most).map(|left_out| left_out - 1).or(through);
        Ok((seqs.into_iter().zip(events).take(most).map(|(seq, event)| JournalEntry { seq, event }).collect(), through))
    }

    /// Returns the namespaces that have journal entries after `seq`, each with its last seq.
    pub async fn namespaces_after(&mut self, seq: i64) -> Result<Vec<(String, i64)>> {
        self.all(query("SELECT * FROM outbox.namespaces_after($1)").bind(seq)).await
    }

    /// Returns the last journal seq that was routed before `time`. Any event published since then has a higher seq.
    pub async fn seq_before(&mut self, time: jiff::Timestamp) -> Result<i64> {
        self.value(query("SELECT outbox.seq_before($1)").bind(time)).await
    }
}
