//! Lists and counts deliveries, with sorting and filters.
//!
//! A page is merged from three sources: queued, delivered and failed deliveries. Each contributes only its first rows,
//! which in id order come straight from the primary keys. Other orders and filters scan the history, because an index
//! for each would slow down every delivery. The history has a copy of the event's attributes, so that scan needs no
//! join.

use jiff::Timestamp;

use super::{Connection, Result};
use crate::{
    postgres::{Json, Query, from_row, query},
    records::{Counts, Delivery, DeliveryStatus, Order, Sort},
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

/// A subquery for the queued deliveries, with the same columns as `finished_source`. The planner omits the join with
/// `events` when a query uses none of the event's attributes.
const QUEUED: &str = "(
    SELECT subscription, q.id, event, lane, q.created_at, attempts, NULL::smallint AS status_code,
        CASE WHEN q.id = ANY ($2) THEN 'in_progress' ELSE 'pending' END AS status,
        greatest(due_at, since) AS next_attempt_at, NULL::timestamptz AS delivered_at,
        coalesce(e.occurred_at, e.created_at) AS occurred_at, e.type, e.source, e.subject, redelivery_salt, batch_salt
    FROM outbox.queue q LEFT JOIN outbox.events e ON e.number = event
) AS source";

/// Adds a `bucket` column for sorting. Event data is never parsed in SQL, because PostgreSQL rejects some valid JSON. A
/// regular expression takes the value of the first `"bucket"` key in the first 1024 bytes instead.
const WITH_BUCKET: &str = r#"*, (
    SELECT substring(encode(substring(e.data FOR 1024), 'escape') FROM '"bucket"\s*:\s*"([^"]*)"') COLLATE "C"
    FROM outbox.events e WHERE e.number = source.event
) AS bucket"#;

/// Returns a subquery for the failed deliveries in the history, or for the delivered ones.
fn finished_source(failed: bool) -> String {
    let (test, status, delivered_at) =
        if failed { ("failed", "failed", "NULL::timestamptz") } else { ("NOT failed", "delivered", "finished_at") };
    format!(
        "(SELECT subscription, id, event, lane, created_at, attempts, status_code, '{status}'::text AS status,
             NULL::timestamptz AS next_attempt_at, {delivered_at} AS delivered_at, occurred_at, type, source, subject,
             redelivery_salt, batch_salt
         FROM outbox.history WHERE {test}) AS source"
    )
}

/// These statements are planned for their actual parameter values, so the planner removes the filters that are unset.
const FILTERS: &str = "($3::bigint[] IS NULL OR id = ANY ($3)) AND ($4::bigint[] IS NULL OR event = ANY ($4))
    AND ($5::text IS NULL OR type LIKE $5) AND ($6::text IS NULL OR source.source LIKE $6) AND ($7::text IS NULL OR subject LIKE $7)
    AND ($8::timestamptz IS NULL OR occurred_at >= $8) AND ($9::timestamptz IS NULL OR occurred_at < $9)";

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
        use DeliveryStatus::{Delivered, Failed, InProgress, Pending};
        let direction = if order == Order::Asc { "ASC" } else { "DESC" };
        let by_key = format!("{} {direction} NULLS LAST, id {direction}", sort.column());
        let columns = if sort == Sort::Bucket { WITH_BUCKET } else { "*" };
        let wanted = [Pending, InProgress, Delivered, Failed]
            .into_iter()
            .filter(|status| self.status.is_none_or(|only| only == *status));
        let sources = wanted.map(|status| {
            let (source, each_lane, test) = match status {
                Pending => (QUEUED.to_owned(), ", outbox.busy_lanes(owner) AS busy", "AND lane = busy AND id <> ALL ($2)"),
                InProgress => (QUEUED.to_owned(), ", outbox.busy_lanes(owner) AS busy", "AND lane = busy AND id = ANY ($2)"),
                Delivered | Failed => (finished_source(status == Failed), "", ""),
            };
            // Whether sorting this status's rows is the same as sorting them by id. That is so if the sort column is
            // the id, or has the same value in all of them.
            let is_id_order = match sort {
                Sort::Id | Sort::CreatedAt | Sort::Status => true,
                Sort::NextAttemptAt => matches!(status, Delivered | Failed),
                Sort::DeliveredAt => status != Delivered,
                _ => false,
            };
            let by_id = format!("id {direction}");
            // One scan of the history can run in parallel, whereas an index scan for each subscription cannot.
            if self.subscriptions.len() > MANY_SUBSCRIPTIONS || (each_lane.is_empty() && (!is_id_order || (self.is_filtered() && self.ids.is_none()))) {
let test = test.replace("AND lane = busy", "");
return format!("(SELECT {columns} FROM {source} WHERE subscription = ANY ($1) {test} AND {FILTERS} ORDER BY {by_key} LIMIT $10 + $11)");
            }
            format!(
                "(SELECT first.* FROM unnest($1) AS owner{each_lane}, LATERAL (
                     SELECT {columns} FROM {source} WHERE subscription = owner {test} AND {FILTERS} ORDER BY {} LIMIT $10 + $11
                 ) first)",
                if is_id_order { &by_id } else { &by_key }
            )
        });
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
        let count = |source: &str, test: &str| {
            format!("(SELECT count(*) FROM {source} WHERE subscription = ANY ($1) {test} AND {FILTERS})")
        };
        let in_progress = format!(
            "(SELECT count(*) FROM unnest($1) AS owner, outbox.busy_lanes(owner) AS busy, LATERAL (
                 SELECT FROM {QUEUED} WHERE subscription = owner AND lane = busy AND id = ANY ($2) AND {FILTERS} OFFSET 0
             ) flying WHERE cardinality($2) > 0)"
        );
        let totals = match search.is_filtered() {
            true => format!("SELECT {}, {}, {}", count(QUEUED, ""), count(&finished_source(false), ""), count(&finished_source(true), "")),
            false => "SELECT coalesce(sum(queued - finished), 0)::bigint, coalesce(sum(retained), 0)::bigint, coalesce(sum(failed), 0)::bigint
                FROM outbox.routes JOIN outbox.progress USING (id) WHERE id = ANY ($1)"
                .to_owned(),
        };
        self.one(search.bind_filters(format!(
            "SELECT queued - in_progress AS pending, in_progress, delivered, failed
             FROM ({totals}) AS totals (queued, delivered, failed), {in_progress} AS open (in_progress)"
        )))
        .await
    }
}
