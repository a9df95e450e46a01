//! An outbox table in SQLite.
//!
//! Without AUTOINCREMENT, SQLite reuses ids once the table has been emptied, so a new row can have the same id and
//! content as an earlier one. The relay must distinguish such a row from one that it published but did not delete
//! before a crash. So it gives each row a random *token*, which it stores in the table `<table>_relay_tokens` and
//! deletes in the same transaction as the row.

use futures::TryStreamExt;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Row as _, Sqlite as SqliteDatabase, SqliteConnection,
    query::Query,
    sqlite::{SqliteArguments, SqliteConnectOptions},
};

use super::{
    layout::{Column, Engine::Sqlite, Field, Identifier, Layout, Shape, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, VALUE_READ_LIMIT},
};

/// The SQL expression that generates a token.
const NEW_TOKEN_SQL: &str = "lower(hex(randomblob(16)))";

pub struct SqliteTable {
    connection: SqliteConnection,
    name: Identifier,
    shape: Shape,
    /// The quoted name of the token table, or `None` if ids are never reused and no tokens are needed.
    tokens: Option<String>,
    /// The canonical path of the database file. Where there are no tokens it goes into each row's `Origin`, to
    /// distinguish rows of different databases that have the same id.
    path: String,
}

/// Returns a table's columns, or an empty list if the table does not exist.
async fn columns_of(connection: &mut SqliteConnection, table: &Identifier) -> anyhow::Result<Vec<Column>> {
    let query = sqlx::query_as("SELECT name, lower(type) FROM pragma_table_xinfo(?, ?)");
    let columns = query.bind(table.parts().1).bind(table.parts().0.unwrap_or("main")).fetch_all(connection).await?;
    Ok(columns.into_iter().map(|(name, type_)| Column { name, type_ }).collect())
}

/// Returns the SQL expression that reads a column of the table `t` as a blob. Times are converted to RFC 3339, and
/// other values are truncated at `VALUE_READ_LIMIT`.
fn read_as_blob(Field { role, sql, .. }: &Field) -> String {
    match is_time(role) {
        // `strftime` reads these three words as the current time, so the value would change on every read and the row
        // could never be matched for deletion. They are read as NULL, which also means the present.
        true => format!(
            "CASE WHEN lower(t.{sql}) NOT IN ('now', 'subsec', 'subsecond')
                 THEN CAST(coalesce(strftime('%Y-%m-%dT%H:%M:%fZ', t.{sql}, 'auto'), t.{sql}) AS BLOB) END"
        ),
        // `substr` returns NULL for an empty blob, so `coalesce` restores the empty value.
        false => format!("coalesce(substr(CAST(t.{sql} AS BLOB), 1, {VALUE_READ_LIMIT}), CAST(t.{sql} AS BLOB))"),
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
        let autoincrement_query =
            sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = ? COLLATE NOCASE AND sql LIKE '%AUTOINCREMENT%'");
        let can_reuse_ids = shape.has_numeric_ids()
            && autoincrement_query.bind(name.parts().1).fetch_optional(&mut connection).await?.is_none();
        let path = std::fs::canonicalize(options.get_filename())?.to_string_lossy().into_owned();
        let mut table = Self { connection, name, shape, tokens: None, path };
        if can_reuse_ids {
            table.tokens = Some(table.prepare_tokens().await?);
        }
        Ok((table, warnings))
    }

    async fn read(&mut self, max_rows: usize) -> anyhow::Result<Vec<Row>> {
        let (mut rows, mut lacks_token) = self.select(max_rows).await?;
        // If the very first row has no token yet, assign tokens to a batch of rows and read again.
        while let Some(tokens) = self.tokens.as_ref().filter(|_| lacks_token && rows.is_empty()) {
            let (id, from) = (&self.shape.id().sql, self.batch_clauses(max_rows));
            let assign_tokens = format!("INSERT OR IGNORE INTO {tokens} SELECT t.{id}, {NEW_TOKEN_SQL}, 0 {from}");
            sqlx::query(AssertSqlSafe(assign_tokens)).execute(&mut self.connection).await?;
            (rows, lacks_token) = self.select(max_rows).await?;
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
    /// Creates the token table or, if it exists, deletes the tokens of rows that another program has deleted. Returns
    /// the table's quoted name.
    async fn prepare_tokens(&mut self) -> anyhow::Result<String> {
        let name = self.name.with_suffix("_relay_tokens");
        let (tokens, table, id) = (name.quoted(Sqlite), self.name.quoted(Sqlite), &self.shape.id().sql);
        let mut transaction = self.connection.begin_with("BEGIN IMMEDIATE").await?;
        let sql = match columns_of(&mut transaction, &name).await?.is_empty() {
            // Rows that predate the token table are marked `is_inherited`. A relay without tokens may already have
            // published them under their plain ids, so they try those ids first to avoid duplicates.
            true => format!(
                "CREATE TABLE {tokens} (id PRIMARY KEY, token text NOT NULL, is_inherited integer NOT NULL);
                 INSERT OR IGNORE INTO {tokens} SELECT {id}, {NEW_TOKEN_SQL}, 1 FROM {table} WHERE {id} IS NOT NULL"
            ),
            false => format!("DELETE FROM {tokens} WHERE id NOT IN (SELECT {id} FROM {table} WHERE {id} IS NOT NULL)"),
        };
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(tokens)
    }

    /// Returns the clauses from `FROM` to `LIMIT` that select the next batch, with `t` as the table's alias.
    fn batch_clauses(&self, max_rows: usize) -> String {
        let (table, id, order) =
            (self.name.quoted(Sqlite), &self.shape.id().sql, self.shape.order_by.as_deref().unwrap_or("rowid"));
        format!("FROM {table} t WHERE t.{id} IS NOT NULL ORDER BY t.{order} LIMIT {max_rows}")
    }

    /// Returns a SQL subquery for `column` of the current row's entry in the token table, or the SQL expression
    /// `otherwise` if there is no token table.
    fn token_column_sql(&self, column: &str, otherwise: &str) -> String {
        // The unary + removes the outbox column's type affinity. With that affinity, SQLite could not use the token
        // table's index for the comparison.
        let select = |tokens| format!("(SELECT {column} FROM {tokens} WHERE id = +t.{})", self.shape.id().sql);
        self.tokens.as_ref().map_or(otherwise.to_owned(), select)
    }

    /// Reads one batch, but stops before the first row that has no token yet. The flag says whether it stopped for that
    /// reason.
    async fn select(&mut self, max_rows: usize) -> anyhow::Result<(Vec<Row>, bool)> {
        let (token, is_inherited) = (self.token_column_sql("token", "''"), self.token_column_sql("is_inherited", "1"));
        let sql = format!(
            "SELECT {}, {token}, {is_inherited} {}",
            self.shape.sql_list(read_as_blob),
            self.batch_clauses(max_rows)
        );
        let (mut rows, mut size, count, table) = (Vec::new(), 0, self.shape.fields.len(), self.name.folded());
        let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(&mut self.connection);
        while let Some(record) = stream.try_next().await?.filter(|_| size < BATCH_BYTES) {
            let Some(version) = record.try_get_unchecked(count)? else { return Ok((rows, true)) };
            let mut row = Row { version, ..Row::new(&self.shape, |index| record.try_get_unchecked(index))? };
            if self.shape.has_numeric_ids() {
                let discriminator = if self.tokens.is_some() { &row.version } else { &self.path };
                let parts: Vec<&[u8]> = [discriminator.as_bytes(), table.parts().1.as_bytes()]
                    .into_iter()
                    .chain(row.values().flatten())
                    .collect();
                row.origin =
                    Some(Origin { tries_plain_id: record.try_get_unchecked(count + 1)?, ..Origin::of(&parts) });
            }
            size += row.size();
            rows.push(row);
        }
        Ok((rows, false))
    }

    /// Deletes those of `rows` that have not changed since they were read, and their tokens. With a `reason`, each row
    /// is first copied to the rejected table. SQLite has no built-in hash function, so every value is compared.
    async fn remove(&mut self, rows: &[&Row], reason: Option<&str>) -> anyhow::Result<u64> {
        let (table, id) = (self.name.quoted(Sqlite), &self.shape.id().sql);

        let placeholders = vec!["?"; self.shape.fields.len() + 1].join(", ");
        let from = format!(
            "FROM {table} AS t WHERE t.{id} IN (?, ?, ?) AND ({}, {}) IS ({placeholders})",
            self.shape.sql_list(read_as_blob),
            self.token_column_sql("token", "''")
        );
        let (names, values) = self.shape.rejected_insert_lists(Sqlite, |field| format!("t.{}", field.sql));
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
        // Tokens are deleted after all the rows, because rows with the same id share one token.
        for (tokens, row) in self.tokens.iter().flat_map(|tokens| rows.iter().map(move |row| (tokens, row))) {
            let delete_token = format!(
                "DELETE FROM {tokens} WHERE id IN (?1, ?2, ?3) AND NOT EXISTS (SELECT 1 FROM {table} WHERE {id} IN (?1, ?2, ?3))"
            );
            bind_id(sqlx::query(AssertSqlSafe(delete_token)), row).execute(&mut *transaction).await?;
        }
        if deleted > 0 {
            transaction.commit().await?;
        }
        Ok(deleted)
    }
}

type Statement<'q> = Query<'q, SqliteDatabase, SqliteArguments>;

/// Binds the row's id three times: as an integer, as text and as a blob. A SQLite column can hold any of these types,
/// values of different types never compare as equal, and the id was read without its type.
fn bind_id<'q>(query: Statement<'q>, row: &Row) -> Statement<'q> {
    let text = str::from_utf8(row.id()).ok();
    query.bind(text.and_then(|text| text.parse::<i64>().ok())).bind(text).bind(row.id())
}

/// Binds the placeholders of the condition in `remove`: the id in its three forms, each value, and then the token.
fn bind_row<'q>(query: Statement<'q>, row: &Row) -> Statement<'q> {
    row.values().fold(bind_id(query, row), |query, value| query.bind(value)).bind(&row.version)
}
