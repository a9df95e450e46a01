//! An outbox table in MySQL or MariaDB.

use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, MySqlConnection, Row as _, mysql::MySqlConnectOptions};

use super::{
    layout::{Column, Engine::Mysql, Field, Identifier, Layout, Shape, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, STATEMENT_TIMEOUT_SECONDS, VALUE_READ_LIMIT},
};

pub struct MysqlTable {
    connection: MySqlConnection,
    name: Identifier,
    shape: Shape,
    /// The server's host name and port, the database and the table name, joined by slashes. It goes into each row's
    /// `Origin`, to distinguish rows of different tables that have the same id. The server reports the host name and
    /// port itself, so the value does not depend on the URL by which the relay reaches it.
    table_identity: String,
}

/// Returns a table's columns, or an empty list if the table does not exist (SQLSTATE 42S02).
async fn columns_of(connection: &mut MySqlConnection, table: &Identifier) -> anyhow::Result<Vec<Column>> {
    let sql = AssertSqlSafe(format!("SHOW COLUMNS FROM {}", table.quoted(Mysql)));
    let rows = match sqlx::raw_sql(sql).fetch_all(connection).await {
        Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42S02") => Vec::new(),
        rows => rows?,
    };
    rows.iter().map(|row| Ok(Column { name: row.try_get_unchecked(0)?, type_: row.try_get_unchecked(1)? })).collect()
}

impl Driver for MysqlTable {
    type Options = MySqlConnectOptions;

    async fn open(options: &MySqlConnectOptions, layout: &Layout) -> anyhow::Result<(Self, Vec<String>)> {
        let mut connection = options.connect().await?;
        // Above READ COMMITTED, the relay's deletes would take gap locks, which block the application's inserts.
        let settings = format!(
            "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED;
             SET SESSION lock_wait_timeout = {STATEMENT_TIMEOUT_SECONDS}, innodb_lock_wait_timeout = {STATEMENT_TIMEOUT_SECONDS}"
        );
        sqlx::raw_sql(AssertSqlSafe(settings)).execute(&mut connection).await?;
        let name = layout.table.clone();
        let (columns, rejected) =
            (columns_of(&mut connection, &name).await?, columns_of(&mut connection, &name.rejected()).await?);
        let mut shape = layout.fit(Mysql, &columns, &rejected)?;
        let mut warnings = std::mem::take(&mut shape.warnings);

        // Table names can be case-sensitive in MySQL, so the user may have meant a table that differs only in case.
        let same_name_query = sqlx::query(
            "SELECT 1 FROM information_schema.tables WHERE table_schema = coalesce(?, database()) AND lower(table_name) = lower(?)",
        );
        if same_name_query.bind(name.parts().0).bind(name.parts().1).fetch_all(&mut connection).await?.len() > 1 {
            warnings.push(format!(
                "reading {}; another table has the same name in another letter case",
                name.quoted(Mysql)
            ));
        }
        let identity_query = sqlx::query("SELECT concat_ws('/', @@hostname, @@port, coalesce(?, database()), ?)");
        let table_identity = identity_query
            .bind(name.parts().0)
            .bind(name.parts().1)
            .fetch_one(&mut connection)
            .await?
            .try_get_unchecked(0)?;
        Ok((Self { connection, name, shape, table_identity }, warnings))
    }

    async fn read(&mut self, max_rows: usize) -> anyhow::Result<Vec<Row>> {
        let read_as_text = |Field { role, sql, type_, .. }: &Field| match is_time(role) && !type_.contains("int") {
            // DATE_FORMAT returns NULL for a value that is not a valid time. The raw value is then read instead, so
            // that validation can report it.
            true => format!("COALESCE(DATE_FORMAT({sql}, '%Y-%m-%dT%H:%i:%s.%fZ'), LEFT({sql}, 100))"),
            false => format!("LEFT({sql}, {VALUE_READ_LIMIT})"),
        };
        let (id, table) = (&self.shape.id().sql, self.name.quoted(Mysql));
        let order = self.shape.order_by.as_ref().unwrap_or(id);
        let sql = format!(
            "SELECT {}, {} FROM {table} t WHERE {id} IS NOT NULL ORDER BY t.{order} LIMIT {max_rows}",
            self.shape.sql_list(read_as_text),
            self.version_sql()
        );
        let (mut rows, mut bytes) = (Vec::new(), 0);
        let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(&mut self.connection);
        // Rows beyond the byte limit are received but discarded. A later read returns them again.
        while let Some(record) = stream.try_next().await? {
            if bytes < BATCH_BYTES {
                let mut row = Row::new(&self.shape, |index| record.try_get_unchecked(index))?;
                row.version = record.try_get_unchecked(self.shape.fields.len())?;
                row.origin = self
                    .shape
                    .has_numeric_ids()
                    .then(|| Origin::of(&[&self.table_identity, &row.version].map(String::as_bytes)));
                bytes += row.size();
                rows.push(row);
            }
        }
        Ok(rows)
    }

    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64> {
        let sql = format!("DELETE {}", self.unchanged_rows_clause(rows.len()));
        execute_for_rows(&mut self.connection, sql, None, rows).await
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64> {
        let ((names, values), from) =
            (self.shape.rejected_insert_lists(Mysql, |field| field.sql.clone()), self.unchanged_rows_clause(1));
        let copy =
            format!("INSERT INTO {} (reason, {names}) SELECT ?, {values} {from}", self.name.rejected().quoted(Mysql));
        let mut transaction = self.connection.begin().await?;
        execute_for_rows(&mut transaction, copy, Some(reason), &[row]).await?;
        let deleted = execute_for_rows(&mut transaction, format!("DELETE {from}"), None, &[row]).await?;
        if deleted > 0 {
            transaction.commit().await?;
        }
        Ok(deleted)
    }
}

impl MysqlTable {
    /// Returns the SQL expression for `Row::version`: a hash of all the columns that the relay reads.
    fn version_sql(&self) -> String {
        format!(
            "SHA2(CONCAT_WS(',', {}), 256)",
            self.shape.sql_list(|field| format!("COALESCE(SHA2({}, 256), '')", field.sql))
        )
    }

    /// Returns a `FROM … WHERE …` clause that matches `count` rows, provided that they have not changed since they were
    /// read. Its placeholders take the rows' ids and then their versions, as `execute_for_rows` binds them.
    fn unchanged_rows_clause(&self, count: usize) -> String {
        let (table, id, placeholders) = (self.name.quoted(Mysql), &self.shape.id().sql, vec!["?"; count].join(", "));
        format!("FROM {table} WHERE {id} IN ({placeholders}) AND {} IN ({placeholders})", self.version_sql())
    }
}

/// Runs a statement that ends in an `unchanged_rows_clause`, and returns how many rows it affected. It binds `reason`
/// if there is one, then the ids of `rows`, and then their versions.
async fn execute_for_rows(
    connection: &mut MySqlConnection,
    sql: String,
    reason: Option<&str>,
    rows: &[&Row],
) -> anyhow::Result<u64> {
    let query = reason.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, reason| query.bind(reason));
    let query = rows.iter().fold(query, |query, row| match row.text_id() {
        Some(id) => query.bind(id),
        None => query.bind(row.id()),
    });
    Ok(rows.iter().fold(query, |query, row| query.bind(&row.version)).execute(connection).await?.rows_affected())
}
