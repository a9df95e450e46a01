//! The relay's driver for PostgreSQL. It reads the rows of an application's outbox table, deletes those that have been
//! published, and moves those that can never be published to the table of rejected rows.

use std::collections::HashMap;

use anyhow::{bail, ensure};

use super::{
    layout::{Column, Engine::Postgres, Field, Identifier, Layout, Shape, is_data, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, STATEMENT_TIMEOUT_SECONDS, VALUE_READ_LIMIT},
};
use crate::postgres::{self, Client, Query, Settings, query};

/// The end of the messages about a column or a value that refers to a large object.
const LARGE_OBJECT: &str = "the number of a large object, as JPA's @Lob writes, and not the data itself. Store the data in \
    a json, text or bytea column, without @Lob";

pub struct PostgresTable {
    client: Client,
    name: Identifier,
    shape: Shape,
    /// False for a view, which lacks the system columns `tableoid` and `xmin`.
    is_table: bool,
    /// The origins of rows that were published but may not have been deleted, by `Row::content_hash`. An origin is
    /// what identifies a row that has no event id of its own. The map is filled when a delete misses some of its rows,
    /// and applied to the next read.
    ///
    /// Such a row may have been updated in a column that is not published. That changes its `xmin` and so its origin,
    /// and without this map the row would be published again as a different event.
    undeleted_origins: HashMap<String, Option<Origin>>,
}

/// Runs one query in its own transaction, with the statement timeout.
async fn run_in_transaction(client: &mut Client, query: Query<'_>) -> postgres::Result<Vec<postgres::Row>> {
    let begin =
        format!("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = '{STATEMENT_TIMEOUT_SECONDS}s'");
    client.rows_in_transaction(&begin, &query).await
}

/// Returns a table's columns, or an empty list if the table does not exist. For a column whose type is a domain, the
/// domain's base type is reported.
async fn columns_of(client: &mut Client, table: &Identifier) -> anyhow::Result<Vec<Column>> {
    let statement = query(
        "SELECT attname::text, format_type(coalesce(nullif(typbasetype, 0), atttypid), -1)
         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
         WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
    );
    let rows = run_in_transaction(client, statement.bind(table.quoted(Postgres))).await?;
    rows.iter().map(|row| Ok(Column { name: row.try_get(0)?, type_: row.try_get(1)? })).collect()
}

/// Whether a column with this role must be a `timestamptz`. The role `timestamp` is a time too, but comes from Debezium's
/// table layout, in which it may be a number, or a time without a zone that is taken as UTC.
fn needs_time_zone(role: &str) -> bool {
    is_time(role) && role != "timestamp"
}

/// Fails if the column's type cannot be read as the value that its role needs, such as an `oid` or an array as the
/// event's data. Returns a warning for a time column that has no time zone.
fn check_type(Field { role, sql, type_, .. }: &Field) -> anyhow::Result<Option<String>> {
    let holds_json =
        ["json", "text", "char", "bytea", "int", "numeric", "boolean"].iter().any(|word| type_.contains(word));
    ensure!(type_ != "oid", "the column {sql} has the type oid, so it holds {LARGE_OBJECT}");
    if is_data(role) && (!holds_json || type_.ends_with("[]")) {
        bail!("the column {sql} has the type {type_}; it must be json, jsonb, text or bytea");
    }
    let lacks_zone = needs_time_zone(role) && type_ == "timestamp without time zone";
    Ok(lacks_zone
        .then(|| format!("the column {sql} has no time zone, so rows that set it are set aside; make it timestamptz")))
}

impl Driver for PostgresTable {
    type Options = Settings;

    async fn open(settings: &Settings, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)> {
        let mut client = Client::connect(settings).await?;
        let (mut layout, mut warnings) = (layout.clone(), Vec::new());
        // PostgreSQL stores a table that was created without quotes under its lower-case name. That table is used if
        // none has the exact name.
        let (mut columns, folded) = (columns_of(&mut client, &layout.table).await?, layout.table.folded());
        let unquoted = if folded == layout.table { Vec::new() } else { columns_of(&mut client, &folded).await? };
        if columns.is_empty() && !unquoted.is_empty() {
            (layout.table, columns) = (folded, unquoted);
        } else if !unquoted.is_empty() {
            let (read, other) = (layout.table.quoted(Postgres), folded.quoted(Postgres));
            warnings.push(format!(
                "reading {read}, and not {other}, which exists too; for that one, write --table in lower case"
            ));
        }
        let rejected = columns_of(&mut client, &layout.table.rejected()).await?;
        let mut shape = layout.fit(Postgres, &columns, &rejected)?;
        warnings.append(&mut shape.warnings);
        for field in &shape.fields {
            warnings.extend(check_type(field)?);
        }
        let kind = query("SELECT FROM pg_class WHERE oid = to_regclass($1) AND relkind IN ('r', 'p')");
        let is_table = !run_in_transaction(&mut client, kind.bind(layout.table.quoted(Postgres))).await?.is_empty();
        Ok((Self { client, name: layout.table, shape, is_table, undeleted_origins: HashMap::new() }, warnings))
    }

    async fn read(&mut self, max_rows: usize) -> anyhow::Result<Vec<Row>> {
        // A single row that cannot be converted to UTF-8 fails the whole query. In that case only the first row is
        // read, so that the valid rows before the bad one are published one by one. Once the bad row is first, it is
        // read without conversion (SQL_ASCII), so that it can be set aside.
        let mut rows = self.select(max_rows, "UTF8").await;
        for encoding in ["UTF8", "SQL_ASCII"] {
            if rows.as_ref().is_err_and(postgres::Error::is_about_encoding) {
                rows = self.select(1, encoding).await;
            }
        }
        let (mut rows, undeleted_origins) = (rows?, std::mem::take(&mut self.undeleted_origins));
        // The map is nearly always empty, and then no row has to be hashed.
        if !undeleted_origins.is_empty() {
            for row in &mut rows {
                if let Some(origin) = undeleted_origins.get(&row.content_hash()) {
                    row.origin.clone_from(origin);
                }
            }
        }
        Ok(rows)
    }

    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64> {
        let statement = self.delete_query(rows, |delete| format!("{delete} RETURNING 1"));
        let deleted = run_in_transaction(&mut self.client, statement).await?.len();
        if deleted < rows.len() {
            self.undeleted_origins.extend(rows.iter().map(|row| (row.content_hash(), row.origin.clone())));
        }
        Ok(deleted as u64)
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64> {
        let cast = |field: &Field| if needs_time_zone(field.role) { "" } else { "::text" };
        let (names, values) =
            self.shape.rejected_insert_lists(Postgres, |field| format!("{}{}", field.sql, cast(field)));
        let rejected = self.name.rejected().quoted(Postgres);
        let statement = self.delete_query(&[row], |delete| {
            format!("WITH moved AS ({delete} RETURNING {values}) INSERT INTO {rejected} (reason, {names}) SELECT $3, * FROM moved RETURNING 1")
        });
        Ok(run_in_transaction(&mut self.client, statement.bind(reason)).await?.len() as u64)
    }

    /// Cancels the statement that is running on the server, if any.
    async fn abandon(&self) {
        self.client.abandon().await;
    }
}

impl PostgresTable {
    /// Returns the SQL expression for `Row::version`: a hash of the `versioned_columns`.
    fn version_sql(&self) -> String {
        format!("encode(sha256(convert_to(ROW({})::text, 'SQL_ASCII')), 'hex')", self.versioned_columns())
    }

    /// Returns the SQL list of the columns that the relay reads. With numeric ids it also has the row's partition
    /// (`tableoid`) and the transaction that wrote it (`xmin`), which distinguish rows with the same id and content.
    fn versioned_columns(&self) -> String {
        let system = if self.is_table && self.shape.has_numeric_ids() { ", tableoid, xmin" } else { "" };
        self.shape.sql_list(|field| field.sql.clone()) + system
    }

    /// Reads one batch. Text values are returned as bytes in `encoding`.
    async fn select(&mut self, max_rows: usize, encoding: &str) -> postgres::Result<Vec<Row>> {
        let read_as_bytes = |Field { role, sql, type_, .. }: &Field| {
            let text = match (*role, type_.as_str()) {
                (role, "bytea") if is_data(role) => {
                    return format!("substr({sql}, 1, {VALUE_READ_LIMIT}) AS \"{role}\"");
                }
                ("timestamp", "timestamp without time zone") => format!("to_json({sql} AT TIME ZONE 'UTC') #>> '{{}}'"),
                (role, _) if is_time(role) => format!("to_json({sql}) #>> '{{}}'"),
                _ => format!("left({sql}::text, {VALUE_READ_LIMIT})"),
            };
            format!("convert_to({text}, '{encoding}') AS \"{role}\"")
        };
        let Self { shape, name, .. } = &*self;
        // Each column is selected under the name of its role, so this is the data column's alias.
        let data = shape.fields.iter().find(|field| is_data(field.role)).map_or("", |field| field.role);
        // With no column to sort by, the system columns approximate the order of insertion.
        let order = shape
            .order_by
            .as_ref()
            .map_or("age(xmin) DESC, cmin::text::bigint, ctid".to_owned(), |column| format!("t.{column}"));
        // From the inside out: `first` applies the LIMIT, so that values are converted and hashed only for this batch
        // and not for the whole backlog. `page` converts them, and `measured` keeps a running total for the byte limit.
        // `OFFSET 0` keeps the planner from merging `page` into its parent, which would convert each value twice.
        // The outermost query flags data that is the OID of an existing large object, because Hibernate 5 writes such
        // an OID into a text column in place of the data.
        let sql = format!(
            "SELECT *, CASE WHEN length({data}) > 10 OR encode(substr({data}, 1, 10), 'escape') !~ '^[0-9]+$' THEN false
                 WHEN encode({data}, 'escape')::bigint < 4294967296
                 THEN EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = encode({data}, 'escape')::oid) END AS is_large_object
             FROM (
                 SELECT *, sum(length({data})) OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before
                 FROM (
                     SELECT {}, {} AS version
                     FROM (SELECT {} FROM {} t WHERE {} IS NOT NULL ORDER BY {order} LIMIT $1) first OFFSET 0
                 ) page
             ) measured WHERE coalesce(bytes_before, 0) < {BATCH_BYTES}",
            shape.sql_list(read_as_bytes),
            self.version_sql(),
            self.versioned_columns(),
            name.quoted(Postgres),
            shape.id().sql,
        );
        let records = run_in_transaction(&mut self.client, query(sql).bind(max_rows as i64)).await?;
        let to_row = |record: &postgres::Row| {
            let mut row = Row::new(&self.shape, |index| record.try_get(index))?;
            row.version = record.try_get("version")?;
            row.origin = self
                .shape
                .has_numeric_ids()
                .then(|| Origin::of(&[self.name.folded().parts().1.as_bytes(), row.version.as_bytes()]));
            let is_large_object = record.try_get::<_, Option<bool>>("is_large_object")? == Some(true);
            row.rejection_reason = is_large_object.then(|| format!("the data is {LARGE_OBJECT}"));
            Ok(row)
        };
        records.iter().map(to_row).collect()
    }

    /// Builds a DELETE of those `rows` that have not changed since they were read, with their ids bound as `$1` and
    /// their versions as `$2`. `wrap` turns the DELETE's SQL into the complete statement.
    fn delete_query<'a>(&self, rows: &[&Row], wrap: impl Fn(String) -> String) -> Query<'a> {
        // The versions alone identify the rows, and the ids only let the server use an index. An id that is not UTF-8
        // cannot be bound as text, so in that case the condition on ids is left out.
        let ids: Option<Vec<String>> = rows.iter().map(|row| String::from_utf8(row.id().to_vec()).ok()).collect();
        let Field { sql: id, type_, .. } = self.shape.id();
        let by_id = if ids.is_some() { format!("{id} = ANY ($1::{type_}[]) AND") } else { String::new() };
        let delete =
            format!("DELETE FROM {} WHERE {by_id} {} = ANY ($2)", self.name.quoted(Postgres), self.version_sql());
        query(wrap(delete)).bind(ids).bind(rows.iter().map(|row| row.version.clone()).collect::<Vec<_>>())
    }
}
