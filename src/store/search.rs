//! Lists and counts deliveries, with sorting and filters.
//!
//! A page is merged from the queue, the history and the bundles of both. Each contributes only its first rows,
//! which in id order come straight from the primary keys. Other orders and filters scan the history, because an index
//! for each would slow down every delivery. The history has a copy of the event's attributes, so that scan needs no
//! join.

use jiff::Timestamp;

use super::{Connection, Result};
use crate::{
    postgres::{Json, Query, from_row, query},
    records::{
        Counts, Delivery,
        DeliveryStatus::{self, Delivered, Failed, InProgress, Pending},
        Order, Sort,
    },
};

/// With more subscriptions than this, as when they are customers' endpoints, one scan is quicker than a search for each.
const MANY_SUBSCRIPTIONS: usize = 20_000;

impl Sort {
    /// Returns the column to sort by. Ids are assigned as deliveries are created, so `id` also serves for `CreatedAt`.
    fn column(self) -> &'static str {
        match self {
            Self::Id | Self::CreatedAt => "id",
            Self::OccurredAt => "occurred_at",
            Self::NextAttemptAt => "next_attempt_at",
            Self::DeliveredAt => "delivered_at",
            Self::Attempts => "attempts",
            Self::Status => "status",
            Self::Type => "type",
            Self::Source => "source",
            Self::Subject => "subject",
            Self::Bucket => "bucket",
        }
    }
}

#[derive(Default)]
pub struct Search {
    pub subscriptions: Vec<i64>,
    pub in_flight: Vec<i64>,
    pub status: Option<DeliveryStatus>,
    pub ids: Option<Vec<i64>>,
    /// Event numbers.
    pub events: Option<Vec<i64>>,
    /// In `type_`, `source` and `subject`, `*` matches any text.
    pub type_: Option<String>,
    pub source: Option<String>,
    pub subject: Option<String>,
    /// The event's time must be at or after `since`, and before `until`.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

from_row!(Counts { pending, in_progress, delivered, failed });

/// Where deliveries are stored.
#[derive(Clone, Copy, PartialEq)]
enum Table {
    Queue,
    QueueBundles,
    History,
    HistoryBundles,
}

impl Table {
    fn having(status: DeliveryStatus) -> &'static [Self] {
        match status {
            Pending | InProgress => &[Self::Queue, Self::QueueBundles],
            Delivered => &[Self::History, Self::HistoryBundles],
            Failed => &[Self::History],
        }
    }

    /// Returns a subquery for the table's deliveries that have the status, with the same columns for every table. The planner
    /// omits the join with `events` when a query uses none of the event's attributes.
    fn source(self, status: DeliveryStatus) -> String {
        let name = status.as_str();
        let pending = |from: &str, last_id: &str, test: &str| {
            format!(
                "(SELECT subscription, q.id, event, lane, q.created_at, attempts, NULL::smallint AS status_code, '{name}'::text AS status,
                     greatest(due_at, since) AS next_attempt_at, NULL::timestamptz AS delivered_at,
                     coalesce(e.occurred_at, e.created_at) AS occurred_at, e.type, e.source, e.subject, redelivery_salt, batch_salt,
                     {last_id} AS last_id
                 FROM outbox.{from} q LEFT JOIN outbox.events e ON e.number = event WHERE {test}) AS source"
            )
        };
        let finished = |from: &str, last_id: &str, test: &str| {
            format!(
                "(SELECT subscription, id, event, lane, created_at, attempts, status_code, '{name}'::text AS status,
                     NULL::timestamptz AS next_attempt_at, CASE WHEN NOT failed THEN finished_at END AS delivered_at, occurred_at, type, source, subject,
                     redelivery_salt, batch_salt, {last_id} AS last_id
                 FROM outbox.{from} WHERE {test}) AS source"
            )
        };
        match (self, status) {
            (Self::Queue, Pending) => pending("queue", "q.id", "q.id NOT IN (SELECT unnest($2))"),
            (Self::Queue, _) => pending("queue", "q.id", "cardinality($2) > 0 AND q.id = ANY ($2)"),
            (Self::QueueBundles, Pending) => {
                pending("queue_bundled", "last_id", &format!("{MAY_MATCH} AND q.id NOT IN (SELECT unnest($2))"))
            }
            (Self::QueueBundles, _) => {
                pending("queue_bundled", "last_id", &format!("{MAY_MATCH} AND {IS_BUNDLED_IN_FLIGHT}"))
            }
            (Self::History, Failed) => finished("history", "id", "failed"),
            (Self::History, _) => finished("history", "id", "NOT failed"),
            (Self::HistoryBundles, _) => finished("history_bundled", "last_id", MAY_MATCH),
        }
    }

    /// Returns the FROM and WHERE clauses of one scan for all the subscriptions.
    fn scan(self, status: DeliveryStatus) -> String {
        format!("FROM {} WHERE subscription = ANY ($1) AND {FILTERS}", self.source(status))
    }

    /// Returns a FROM clause that searches the index once for each subscription, or in the queue for each of its
    /// lanes. `select` is what each search returns, and `rest` orders and limits it.
    fn search_each(self, status: DeliveryStatus, select: &str, rest: &str) -> String {
        let (lanes, in_lane) = match self {
            Self::Queue => (", outbox.busy_lanes(owner) AS busy", "AND lane = busy"),
            _ => ("", ""),
        };
        format!(
            "FROM unnest($1) AS owner{lanes}, LATERAL (
                 SELECT {select} FROM {} WHERE subscription = owner {in_lane} AND {FILTERS} {rest}
             ) found",
            self.source(status)
        )
    }
}

/// These two tests pass over most bundles without opening them.
const MAY_MATCH: &str = "($3::bigint[] IS NULL OR id_ranges && (SELECT outbox.as_ranges($3)))
    AND ($4::bigint[] IS NULL OR event_range @> ANY ($4))";
const IS_BUNDLED_IN_FLIGHT: &str =
    "cardinality($2) > 0 AND q.id = ANY ($2) AND id_ranges && (SELECT outbox.as_ranges($2))";

/// Adds a `bucket` column for sorting. Event data is never parsed in SQL, because PostgreSQL rejects some valid JSON. A
/// regular expression takes the value of the first `"bucket"` key in the first 1024 bytes instead.
const WITH_BUCKET: &str = r#"*, (
    SELECT substring(encode(substring(e.data FOR 1024), 'escape') FROM '"bucket"\s*:\s*"([^"]*)"') COLLATE "C"
    FROM outbox.events e WHERE e.number = source.event
) AS bucket"#;

/// These statements are planned for their actual parameter values, so the planner removes the filters that are unset.
const FILTERS: &str = "($3::bigint[] IS NULL OR id = ANY ($3)) AND ($4::bigint[] IS NULL OR event = ANY ($4))
    AND ($5::text IS NULL OR type LIKE $5) AND ($6::text IS NULL OR source.source LIKE $6) AND ($7::text IS NULL OR subject LIKE $7)
    AND ($8::timestamptz IS NULL OR occurred_at >= $8) AND ($9::timestamptz IS NULL OR occurred_at < $9)";

const STORED_COUNTS: &str = "
    SELECT coalesce(sum(queued - finished), 0)::bigint - in_progress, coalesce(sum(retained), 0)::bigint, coalesce(sum(failed), 0)::bigint
    FROM outbox.routes JOIN outbox.progress USING (id) WHERE id = ANY ($1)";

impl Search {
    pub fn is_filtered(&self) -> bool {
        self.ids.is_some()
            || self.events.is_some()
            || [&self.type_, &self.source, &self.subject].iter().any(|it| it.is_some())
            || self.since.or(self.until).is_some()
    }

    /// Binds the search's values as `$1` to `$9`. `sql` must be built only from this file's constants, never from
    /// input.
    fn bind_filters(&self, sql: String) -> Query<'_> {
        let like = |text: &Option<String>| {
            text.as_ref()
                .map(|text| text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_").replace('*', "%"))
        };
        let statement = query(sql).bind(&self.subscriptions).bind(&self.in_flight).bind(&self.ids).bind(&self.events);
        let statement = statement.bind(like(&self.type_)).bind(like(&self.source)).bind(like(&self.subject));
        statement.bind(self.since).bind(self.until)
    }

    /// Builds the query for one page, with the limit as `$10` and the offset as `$11`.
    fn page_sql(&self, sort: Sort, order: Order) -> String {
        let direction = if order == Order::Asc { "ASC" } else { "DESC" };
        let by_key = format!("{} {direction} NULLS LAST, id {direction}", sort.column());
        let columns = if sort == Sort::Bucket { WITH_BUCKET } else { "*" };
        let first_of = |table: Table, status| {
            // Whether sorting this status's rows is the same as sorting them by id. That is so if the sort column is
            // the id, or has the same value in all of them.
            let is_id_order = match sort {
                Sort::Id | Sort::CreatedAt | Sort::Status => true,
                Sort::NextAttemptAt => matches!(status, Delivered | Failed),
                Sort::DeliveredAt => status != Delivered,
                _ => false,
            };
            // One scan of the history can run in parallel, whereas an index scan for each subscription cannot.
            let reads_all = !is_id_order || (self.is_filtered() && self.ids.is_none());
            if self.subscriptions.len() > MANY_SUBSCRIPTIONS || (table == Table::History && reads_all) {
                return format!("(SELECT {columns} {} ORDER BY {by_key} LIMIT $10 + $11)", table.scan(status));
            }
            let order = if is_id_order { &format!("last_id {direction}, id {direction}") } else { &by_key };
            format!(
                "(SELECT found.* {})",
                table.search_each(status, columns, &format!("ORDER BY {order} LIMIT $10 + $11"))
            )
        };
        let wanted = [Pending, InProgress, Delivered, Failed]
            .into_iter()
            .filter(|status| self.status.is_none_or(|only| only == *status));
        let sources = wanted.flat_map(|status| Table::having(status).iter().map(move |table| first_of(*table, status)));
        format!(
            "SELECT to_jsonb(page) || jsonb_build_object(
                 'namespace', r.namespace, 'subscription', resource.kind || '/' || resource.name, 'resource_id', resource.id,
                 'customer', c.name, 'endpoint', endpoint.public_id, 'subscription_id', r.id, 'event_number', page.event,
                 'channel', nullif(lane, ''), 'event_id', e.id, 'redelivery', redelivery_salt IS NOT NULL,
                 'batched', batch_salt IS NOT NULL,
                 'webhook_id', CASE WHEN lane = '' THEN
                     'msg_' || encode(outbox.webhook_id(r.kind, r.namespace, r.name, coalesce(batch_salt, redelivery_salt, e.salt)), 'hex') END,
                 'status_code', coalesce(page.status_code, last.status_code), 'last_error', last.error)
             FROM (SELECT *, row_number() OVER () AS place FROM (SELECT * FROM ({}) every ORDER BY {by_key} LIMIT $10 OFFSET $11) sorted) page
             JOIN outbox.routes r ON r.id = page.subscription
             LEFT JOIN LATERAL (SELECT * FROM outbox.endpoints WHERE id = r.id LIMIT 1) endpoint ON true
             LEFT JOIN LATERAL (SELECT name FROM outbox.customers WHERE (portal, customer) = (endpoint.portal, endpoint.customer) LIMIT 1) c ON true
             JOIN LATERAL (SELECT id, kind, name FROM outbox.routes WHERE id = coalesce(endpoint.portal, r.id) LIMIT 1) resource ON true
             LEFT JOIN LATERAL (SELECT id, salt FROM outbox.events WHERE number = page.event LIMIT 1) e ON true
             LEFT JOIN LATERAL (
                 SELECT * FROM outbox.setbacks WHERE delivery = page.id AND page.status <> 'delivered' ORDER BY started_at DESC LIMIT 1
             ) last ON true
             ORDER BY place",
            sources.collect::<Vec<_>>().join(" UNION ALL ")
        )
    }
}

impl Connection {
    /// Returns one page of deliveries. Call it only inside `begin_reading`, whose planner settings it relies on.
    pub async fn search(
        &mut self,
        search: &Search,
        sort: Sort,
        order: Order,
        limit: i64,
        offset: i64,
    ) -> Result<Vec<Delivery>> {
        let rows: Vec<Json<Delivery>> =
            self.column(search.bind_filters(search.page_sql(sort, order)).bind(limit).bind(offset)).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    /// Counts the matching deliveries of each status, ignoring `search.status`. Without filters, it reads the stored
    /// counters instead of counting rows.
    pub async fn count(&mut self, search: &Search) -> Result<Counts> {
        let count = |status| {
            let in_table = |table: &Table| match status {
                InProgress => {
                    format!("(SELECT count(*) {} WHERE cardinality($2) > 0)", table.search_each(status, "", "OFFSET 0"))
                }
                _ => format!("(SELECT count(*) {})", table.scan(status)),
            };
            Table::having(status).iter().map(in_table).collect::<Vec<_>>().join(" + ")
        };
        let totals = match search.is_filtered() {
            true => format!("SELECT {}, {}, {}", count(Pending), count(Delivered), count(Failed)),
            false => STORED_COUNTS.to_owned(),
        };
        let sql = format!(
            "SELECT pending, in_progress, delivered, failed
             FROM (SELECT {} OFFSET 0) AS open (in_progress), LATERAL ({totals}) AS totals (pending, delivered, failed)",
            count(InProgress)
        );
        self.one(search.bind_filters(sql)).await
    }
}
