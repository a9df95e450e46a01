//! An outbox table in PostgreSQL.

use std::collections::HashMap;

use anyhow::{bail, ensure};

use super::{
    layout::{Column, Engine::Postgres, Field, Identifier, Layout, Shape, is_data, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, ENOUGH_BYTES, STATEMENT_SECONDS},
};
use crate::postgres::{self, Client, Query, Settings, query};

const LARGE_OBJECT: &str = "the number of a large object, as JPA's @Lob writes, and not the data itself. Store the data in \
    a json, text or bytea column, without @Lob";

pub struct PostgresTable {
    client: Client,
    name: Identifier,
    shape: Shape,
    /// A view has no system columns.
    is_table: bool,
    /// The origins of the last batch by their rows' content, if some were not deleted. Such a row may have been updated
    /// in a column that is not published, which gives it another `xmin` and must not make it another event.
    undeleted: HashMap<String, Option<Origin>>,
}

async fn run(client: &mut Client, query: Query<'_>) -> postgres::Result<Vec<postgres::Row>> {
    let begin = format!("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = '{STATEMENT_SECONDS}s'");
    client.rows_in_transaction(&begin, &query).await
}

/// A domain is described by the type beneath it.
async fn columns_of(client: &mut Client, table: &Identifier) -> anyhow::Result<Vec<Column>> {
    let statement = query(
        "SELECT attname::text, format_type(coalesce(nullif(typbasetype, 0), atttypid), -1)
         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
         WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
    );
    let rows = run(client, statement.bind(table.quoted(Postgres))).await?;
    rows.iter().map(|row| Ok(Column { name: row.try_get(0)?, type_: row.try_get(1)? })).collect()
}

/// Fails for a column whose text is not what it holds.
fn check_type(Field { role, sql, type_, .. }: &Field) -> anyhow::Result<Option<String>> {
    let holds_json =
        ["json", "text", "char", "bytea", "int", "numeric", "boolean"].iter().any(|word| type_.contains(word));
    ensure!(type_ != "oid", "the column {sql} has the type oid, so it holds {LARGE_OBJECT}");
    if is_data(role) && (!holds_json || type_.ends_with("[]")) {
        bail!("the column {sql} has the type {type_}; it must be json, jsonb, text or bytea");
    }
    let lacks_zone = is_time(role) && *role != "timestamp" && type_ == "timestamp without time zone";
    Ok(lacks_zone
        .then(|| format!("the column {sql} has no time zone, so rows that set it are set aside; make it timestamptz")))
}

impl Driver for PostgresTable {
    type Options = Settings;

    async fn open(settings: &Settings, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)> {
        let mut client = Client::connect(settings).await?;
        let (mut layout, mut warnings) = (layout.clone(), Vec::new());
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
        let is_table = !run(&mut client, kind.bind(layout.table.quoted(Postgres))).await?.is_empty();
        Ok((Self { client, name: layout.table, shape, is_table, undeleted: HashMap::new() }, warnings))
    }

    async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>> {
        // One row with bytes that have no Unicode fails the whole statement. Once it is first, it is read as it is stored.
        let mut rows = self.select(most, "UTF8").await;
        for encoding in ["UTF8", "SQL_ASCII"] {
            if rows.as_ref().is_err_and(postgres::Error::is_about_encoding) {
                rows = self.select(1, encoding).await;
            }
        }
        let (mut rows, undeleted) = (rows?, std::mem::take(&mut self.undeleted));
        for row in rows.iter_mut().filter(|_| !undeleted.is_empty()) {
            undeleted.get(&row.content_hash()).into_iter().for_each(|origin| row.origin.clone_from(origin));
        }
        Ok(rows)
    }

    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64> {
        let statement = self.on_rows(rows, |delete| format!("{delete} RETURNING 1"));
        let deleted = run(&mut self.client, statement).await?.len();
        if deleted < rows.len() {
            self.undeleted.extend(rows.iter().map(|row| (row.content_hash(), row.origin.clone())));
        }
        Ok(deleted as u64)
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64> {
        let cast = |field: &Field| if is_time(field.role) && field.role != "timestamp" { "" } else { "::text" };
        let (names, values) = self.shape.copies(Postgres, |field| format!("{}{}", field.sql, cast(field)));
        let rejected = self.name.rejected().quoted(Postgres);
        let statement = self.on_rows(&[row], |delete| {
            format!("WITH moved AS ({delete} RETURNING {values}) INSERT INTO {rejected} (reason, {names}) SELECT $3, * FROM moved RETURNING 1")
        });
        Ok(run(&mut self.client, statement.bind(reason)).await?.len() as u64)
    }

    async fn abandon(&self) {
        self.client.abandon().await;
    }
}

impl PostgresTable {
    /// A hash of what a row holds. Where ids are counted it covers the transaction too, which tells apart rows that are alike.
    fn version(&self) -> String {
        format!("encode(sha256(convert_to(ROW({})::text, 'SQL_ASCII')), 'hex')", self.versioned_columns())
    }

    fn versioned_columns(&self) -> String {
        let system = if self.is_table && self.shape.counts_ids() { ", tableoid, xmin" } else { "" };
        self.shape.list(|field| field.sql.clone()) + system
    }

    async fn select(&mut self, most: usize, encoding: &str) -> postgres::Result<Vec<Row>> {
        let bytes = |Field { role, sql, type_, .. }: &Field| {
            let text = match (*role, type_.as_str()) {
                (role, "bytea") if is_data(role) => return format!("substr({sql}, 1, {ENOUGH_BYTES}) AS \"{role}\""),
                ("timestamp", "timestamp without time zone") => format!("to_json({sql} AT TIME ZONE 'UTC') #>> '{{}}'"),
                (role, _) if is_time(role) => format!("to_json({sql}) #>> '{{}}'"),
                _ => format!("left({sql}::text, {ENOUGH_BYTES})"),
            };
            format!("convert_to({text}, '{encoding}') AS \"{role}\"")
        };
        let Self { shape, name, .. } = &*self;
        let data = shape.fields.iter().find(|field| is_data(field.role)).map_or("", |field| field.role);
        let order = shape
            .order_by
            .as_ref()
            .map_or("age(xmin) DESC, cmin::text::bigint, ctid".to_owned(), |column| format!("t.{column}"));
        // The innermost query keeps the rest from being done for a whole backlog. Hibernate 5 writes the number of a
        // large object into a text column.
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
            shape.list(bytes),
            self.version(),
            self.versioned_columns(),
            name.quoted(Postgres),
            shape.id().sql,
        );
        let found = run(&mut self.client, query(sql).bind(most as i64)).await?;
        let row = |found: &postgres::Row| {
            let mut row = Row::new(&self.shape, |place| found.try_get(place))?;
            row.version = found.try_get("version")?;
            row.origin = self
                .shape
                .counts_ids()
                .then(|| Origin::of(&[self.name.folded().parts().1.as_bytes(), row.version.as_bytes()]));
            let is_large_object = found.try_get::<_, Option<bool>>("is_large_object")? == Some(true);
            row.fault = is_large_object.then(|| format!("the data is {LARGE_OBJECT}"));
            Ok(row)
        };
        found.iter().map(row).collect()
    }

    /// A statement that `around` makes of the one that deletes the rows.
    fn on_rows<'a>(&self, rows: &[&Row], around: impl Fn(String) -> String) -> Query<'a> {
        // The ids only lead to the rows by an index, and one that is no text cannot be sent.
        let ids: Option<Vec<String>> = rows.iter().map(|row| String::from_utf8(row.id().to_vec()).ok()).collect();
        let Field { sql: id, type_, .. } = self.shape.id();
        let by_id = if ids.is_some() { format!("{id} = ANY ($1::{type_}[]) AND") } else { String::new() };
        let delete = format!("DELETE FROM {} WHERE {by_id} {} = ANY ($2)", self.name.quoted(Postgres), self.version());
        query(around(delete)).bind(ids).bind(rows.iter().map(|row| row.version.clone()).collect::<Vec<_>>())
    }
}
