//! An outbox table in MySQL or MariaDB.

use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, MySqlConnection, Row as _, mysql::MySqlConnectOptions};

use super::{
    layout::{Column, Engine::Mysql, Field, Identifier, Layout, Shape, is_time},
    row::{Origin, Row},
    table::{BATCH_BYTES, Driver, ENOUGH_BYTES, STATEMENT_SECONDS},
};

pub struct MysqlTable {
    connection: MySqlConnection,
    name: Identifier,
    shape: Shape,
    /// Tells this table from those of other servers and databases, by whatever address it is reached.
    address: String,
}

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
        // At a stricter level, its deletes would lock the gaps that the application inserts into.
        let settings = format!(
            "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED;
             SET SESSION lock_wait_timeout = {STATEMENT_SECONDS}, innodb_lock_wait_timeout = {STATEMENT_SECONDS}"
        );
        sqlx::raw_sql(AssertSqlSafe(settings)).execute(&mut connection).await?;
        let name = layout.table.clone();
        let (columns, rejected) =
            (columns_of(&mut connection, &name).await?, columns_of(&mut connection, &name.rejected()).await?);
        let mut shape = layout.fit(Mysql, &columns, &rejected)?;
        let mut warnings = std::mem::take(&mut shape.warnings);

        let namesakes = sqlx::query(
            "SELECT 1 FROM information_schema.tables WHERE table_schema = coalesce(?, database()) AND lower(table_name) = lower(?)",
        );
        if namesakes.bind(name.parts().0).bind(name.parts().1).fetch_all(&mut connection).await?.len() > 1 {
            warnings.push(format!(
                "reading {}; another table has the same name in another letter case",
                name.quoted(Mysql)
            ));
        }
        let address = sqlx::query("SELECT concat_ws('/', @@hostname, @@port, coalesce(?, database()), ?)");
        let address =
            address.bind(name.parts().0).bind(name.parts().1).fetch_one(&mut connection).await?.try_get_unchecked(0)?;
        Ok((Self { connection, name, shape, address }, warnings))
    }

    async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>> {
        let text = |Field { role, sql, type_, .. }: &Field| match is_time(role) && !type_.contains("int") {
            // What is no time is passed on as it is, to be refused by name.
            true => format!("COALESCE(DATE_FORMAT({sql}, '%Y-%m-%dT%H:%i:%s.%fZ'), LEFT({sql}, 100))"),
            false => format!("LEFT({sql}, {ENOUGH_BYTES})"),
        };
        let (id, table) = (&self.shape.id().sql, self.name.quoted(Mysql));
        let order = self.shape.order_by.as_ref().unwrap_or(id);
        let sql = format!(
            "SELECT {}, {} FROM {table} t WHERE {id} IS NOT NULL ORDER BY t.{order} LIMIT {most}",
            self.shape.list(text),
            self.version()
        );
        let (mut rows, mut bytes) = (Vec::new(), 0);
        let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(&mut self.connection);
        while let Some(found) = stream.try_next().await? {
            if bytes < BATCH_BYTES {
                let mut row = Row::new(&self.shape, |place| found.try_get_unchecked(place))?;
                row.version = found.try_get_unchecked(self.shape.fields.len())?;
                row.origin =
                    self.shape.counts_ids().then(|| Origin::of(&[&self.address, &row.version].map(String::as_bytes)));
                bytes += row.size();
                rows.push(row);
            }
        }
        Ok(rows)
    }

    async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<u64> {
        let sql = format!("DELETE {}", self.these_rows(rows.len()));
        execute(&mut self.connection, sql, None, rows).await
    }

    async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<u64> {
        let ((names, values), from) = (self.shape.copies(Mysql, |field| field.sql.clone()), self.these_rows(1));
        let copy =
            format!("INSERT INTO {} (reason, {names}) SELECT ?, {values} {from}", self.name.rejected().quoted(Mysql));
        let mut transaction = self.connection.begin().await?;
        execute(&mut transaction, copy, Some(reason), &[row]).await?;
        let deleted = execute(&mut transaction, format!("DELETE {from}"), None, &[row]).await?;
        if deleted > 0 {
            transaction.commit().await?;
        }
        Ok(deleted)
    }
}

impl MysqlTable {
    /// A hash of what a row holds.
    fn version(&self) -> String {
        format!(
            "SHA2(CONCAT_WS(',', {}), 256)",
            self.shape.list(|field| format!("COALESCE(SHA2({}, 256), '')", field.sql))
        )
    }

    /// Takes the ids of so many rows, and then their versions.
    fn these_rows(&self, count: usize) -> String {
        let (table, id, marks) = (self.name.quoted(Mysql), &self.shape.id().sql, vec!["?"; count].join(", "));
        format!("FROM {table} WHERE {id} IN ({marks}) AND {} IN ({marks})", self.version())
    }
}

/// Returns how many rows the statement has changed.
async fn execute(
    connection: &mut MySqlConnection,
    sql: String,
    first: Option<&str>,
    rows: &[&Row],
) -> anyhow::Result<u64> {
    let query = first.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, first| query.bind(first));
    let query = rows.iter().fold(query, |query, row| match row.text_id() {
        Some(id) => query.bind(id),
        None => query.bind(row.id()),
    });
    Ok(rows.iter().fold(query, |query, row| query.bind(&row.version)).execute(connection).await?.rows_affected())
}
