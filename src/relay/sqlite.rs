//! An outbox table in SQLite.
//!
//! Without AUTOINCREMENT, an emptied table gives out the id 1 again, perhaps to a row that is just like the last. To tell
//! that from a row that was published before a crash, the relay gives each row a random token, in a table of its own. The
//! token is deleted in the same transaction as the row.

use futures::TryStreamExt;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Row as _, Sqlite as SqliteDatabase, SqliteConnection,
    query::Query,
    sqlite::{SqliteArguments, SqliteConnectOptions},
};

use super::{
    layout::{Column, Engine::Sqlite, Field, Identifier, Layout, Shape, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, ENOUGH_BYTES},
};

const NEW_TOKEN: &str = "lower(hex(randomblob(16)))";

pub struct SqliteTable {
    connection: SqliteConnection,
    name: Identifier,
    shape: Shape,
    /// The table of tokens, quoted, where ids can repeat.
    tokens: Option<String>,
    /// Tells this table from those of other files.
    path: String,
}

async fn columns_of(connection: &mut SqliteConnection, table: &Identifier) -> anyhow::Result<Vec<Column>> {
    let query = sqlx::query_as("SELECT name, lower(type) FROM pragma_table_xinfo(?, ?)");
    let columns = query.bind(table.parts().1).bind(table.parts().0.unwrap_or("main")).fetch_all(connection).await?;
    Ok(columns.into_iter().map(|(name, type_)| Column { name, type_ }).collect())
}

/// A value as bytes.
fn bytes(Field { role, sql, .. }: &Field) -> String {
    match is_time(role) {
        // These words would be another time at each reading, and mean what no time does.
        true => format!(
            "CASE WHEN lower(t.{sql}) NOT IN ('now', 'subsec', 'subsecond')
                 THEN CAST(coalesce(strftime('%Y-%m-%dT%H:%M:%fZ', t.{sql}, 'auto'), t.{sql}) AS BLOB) END"
        ),
        // substr of an empty blob is NULL.
        false => format!("coalesce(substr(CAST(t.{sql} AS BLOB), 1, {ENOUGH_BYTES}), CAST(t.{sql} AS BLOB))"),
    }
}

impl Driver for SqliteTable {
    type Options = SqliteConnectOptions;

    async fn open(options: &SqliteConnectOptions, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)> {
        let (mut connection, name) = (options.connect().await?, layout.table.clone());
        let (columns, rejected) =
            (columns_of(&mut connection, &name).await?, columns_of(&mut connection, &name.rejected()).await?);
        let mut shape = layout.fit(Sqlite, &columns, &rejected)?;
        let warnings = std::mem::take(&mut shape.warnings);
        let never_repeats =
            sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = ? COLLATE NOCASE AND sql LIKE '%AUTOINCREMENT%'");
        let can_repeat =
            shape.counts_ids() && never_repeats.bind(name.parts().1).fetch_optional(&mut connection).await?.is_none();
        let path = std::fs::canonicalize(options.get_filename())?.to_string_lossy().into_owned();
        let mut table = Self { connection, name, shape, tokens: None, path };
        if can_repeat {
            table.tokens = Some(table.prepare_tokens().await?);
        }
        Ok((table, warnings))
    }

    async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>> {
        let (mut rows, mut lacks_token) = self.select(most).await?;
        while let Some(tokens) = self.tokens.as_ref().filter(|_| lacks_token && rows.is_empty()) {
            let (id, from) = (&self.shape.id().sql, self.first_rows(most));
            let give = format!("INSERT OR IGNORE INTO {tokens} SELECT t.{id}, {NEW_TOKEN}, 0 {from}");
            sqlx::query(AssertSqlSafe(give)).execute(&mut self.connection).await?;
            (rows, lacks_token) = self.select(most).await?;
        }
        Ok(rows)
    }

    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64> {
        self.remove(rows, None).await
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64> {
        self.remove(&[row], Some(reason)).await
    }
}

impl SqliteTable {
    /// Makes the table of tokens, or drops those whose rows someone else has deleted. Returns its name.
    async fn prepare_tokens(&mut self) -> anyhow::Result<String> {
        let name = self.name.with_suffix("_relay_tokens");
        let (tokens, table, id) = (name.quoted(Sqlite), self.name.quoted(Sqlite), &self.shape.id().sql);
        let mut transaction = self.connection.begin_with("BEGIN IMMEDIATE").await?;
        let sql = match columns_of(&mut transaction, &name).await?.is_empty() {
            // An earlier release may have published these rows under their plain ids, and not deleted them.
            true => format!(
                "CREATE TABLE {tokens} (id PRIMARY KEY, token text NOT NULL, is_inherited integer NOT NULL);
                 INSERT OR IGNORE INTO {tokens} SELECT {id}, {NEW_TOKEN}, 1 FROM {table} WHERE {id} IS NOT NULL"
            ),
            false => format!("DELETE FROM {tokens} WHERE id NOT IN (SELECT {id} FROM {table} WHERE {id} IS NOT NULL)"),
        };
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(tokens)
    }

    fn first_rows(&self, most: usize) -> String {
        let (table, id, order) =
            (self.name.quoted(Sqlite), &self.shape.id().sql, self.shape.order_by.as_deref().unwrap_or("rowid"));
        format!("FROM {table} t WHERE t.{id} IS NOT NULL ORDER BY t.{order} LIMIT {most}")
    }

    /// A column of a row's token, or `otherwise` where there are no tokens.
    fn of_token(&self, column: &str, otherwise: &str) -> String {
        // The + keeps the outbox column's affinity out of the comparison, which could not use the index with it.
        let select = |tokens| format!("(SELECT {column} FROM {tokens} WHERE id = +t.{})", self.shape.id().sql);
        self.tokens.as_ref().map_or(otherwise.to_owned(), select)
    }

    /// The first rows, up to one that has no token yet, and whether there is such a one.
    async fn select(&mut self, most: usize) -> anyhow::Result<(Vec<Row>, bool)> {
        let (token, is_inherited) = (self.of_token("token", "''"), self.of_token("is_inherited", "1"));
        let sql = format!("SELECT {}, {token}, {is_inherited} {}", self.shape.list(bytes), self.first_rows(most));
        let (mut rows, mut size, count, table) = (Vec::new(), 0, self.shape.fields.len(), self.name.folded());
        let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(&mut self.connection);
        while let Some(found) = stream.try_next().await?.filter(|_| size < BATCH_BYTES) {
            let Some(version) = found.try_get_unchecked(count)? else { return Ok((rows, true)) };
            let mut row = Row { version, ..Row::new(&self.shape, |place| found.try_get_unchecked(place))? };
            if self.shape.counts_ids() {
                let place = if self.tokens.is_some() { &row.version } else { &self.path };
                let parts: Vec<&[u8]> =
                    [place.as_bytes(), table.parts().1.as_bytes()].into_iter().chain(row.values().flatten()).collect();
                row.origin = Some(Origin { tries_plain_id: found.try_get_unchecked(count + 1)?, ..Origin::of(&parts) });
            }
            size += row.size();
            rows.push(row);
        }
        Ok((rows, false))
    }

    /// With a reason, each row is copied to the table of the rejected first. SQLite has no hash, so values are compared.
    async fn remove(&mut self, rows: &[&Row], reason: Option<&str>) -> anyhow::Result<u64> {
        let (table, id) = (self.name.quoted(Sqlite), &self.shape.id().sql);

        let marks = vec!["?"; self.shape.fields.len() + 1].join(", ");
        let from = format!(
            "FROM {table} AS t WHERE t.{id} IN (?, ?, ?) AND ({}, {}) IS ({marks})",
            self.shape.list(bytes),
            self.of_token("token", "''")
        );
        let (names, values) = self.shape.copies(Sqlite, |field| format!("t.{}", field.sql));
        let copy =
            format!("INSERT INTO {} (reason, {names}) SELECT ?, {values} {from}", self.name.rejected().quoted(Sqlite));
        let (delete, mut deleted) = (format!("DELETE {from}"), 0);

        let mut transaction = self.connection.begin_with("BEGIN IMMEDIATE").await?;
        for row in rows {
            if let Some(reason) = reason {
                bind_row(sqlx::query(AssertSqlSafe(&*copy)).bind(reason), row).execute(&mut *transaction).await?;
            }
            let count =
                bind_row(sqlx::query(AssertSqlSafe(&*delete)), row).execute(&mut *transaction).await?.rows_affected();
            deleted += count;
        }
        // Only now, since rows that share an id share its token.
        for (tokens, row) in self.tokens.iter().flat_map(|tokens| rows.iter().map(move |row| (tokens, row))) {
            let forget = format!(
                "DELETE FROM {tokens} WHERE id IN (?1, ?2, ?3) AND NOT EXISTS (SELECT 1 FROM {table} WHERE {id} IN (?1, ?2, ?3))"
            );
            bind_id(sqlx::query(AssertSqlSafe(forget)), row).execute(&mut *transaction).await?;
        }
        if deleted > 0 {
            transaction.commit().await?;
        }
        Ok(deleted)
    }
}

type Statement<'q> = Query<'q, SqliteDatabase, SqliteArguments>;

/// Any column can hold a number, text or bytes, and these never compare as equal.
fn bind_id<'q>(query: Statement<'q>, row: &Row) -> Statement<'q> {
    let text = str::from_utf8(row.id()).ok();
    query.bind(text.and_then(|text| text.parse::<i64>().ok())).bind(text).bind(row.id())
}

fn bind_row<'q>(query: Statement<'q>, row: &Row) -> Statement<'q> {
    row.values().fold(bind_id(query, row), |query, value| query.bind(value)).bind(&row.version)
}
