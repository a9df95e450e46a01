//! Reading and emptying an outbox table, in any of the three databases.

use std::time::Duration;

use anyhow::{anyhow, bail};
use futures::TryStreamExt;
use sqlx::{
    AssertSqlSafe, ConnectOptions, MySqlConnection, PgConnection, Row as _, SqliteConnection,
    mysql::MySqlConnectOptions, postgres::PgConnectOptions, sqlite::SqliteConnectOptions,
};

use super::{Columns, Engine, Layout, row::Row};

/// sqlx has no time-out, so a server that vanishes would hang a query for good.
const DEADLINE: Duration = Duration::from_secs(30);
const BATCH_BYTES: usize = 2 << 20;

pub enum Source {
    Postgres(Box<PgConnectOptions>),
    Mysql(Box<MySqlConnectOptions>),
    Sqlite(Box<SqliteConnectOptions>),
}

enum Connection {
    /// With the type of the column `id`.
    Postgres(PgConnection, String),
    Mysql(MySqlConnection),
    Sqlite(SqliteConnection),
}

/// The same code for each driver, whose types have no trait in common that would make it shorter.
macro_rules! with_driver {
    ($connection:expr, $driver:ident => $code:expr) => {
        match $connection {
            Connection::Postgres($driver, _) => $code,
            Connection::Mysql($driver) => $code,
            Connection::Sqlite($driver) => $code,
        }
    };
}

impl Source {
    pub fn parse(url: &str) -> anyhow::Result<Self> {
        let url = url.trim();
        let source = match url.split(':').next().unwrap_or_default() {
            // PgBouncer refuses the startup parameter extra_float_digits.
            "postgres" | "postgresql" => {
                url.parse().map(|it: PgConnectOptions| Self::Postgres(it.extra_float_digits(None).into()))
            }
            "mysql" | "mariadb" => url.parse().map(|options| Self::Mysql(Box::new(options))),
            "sqlite" => url.parse().map(|options| Self::Sqlite(Box::new(options))),
            _ => bail!("DATABASE_URL must start with postgres://, mysql://, mariadb:// or sqlite:"),
        };
        source.map_err(|error| {
            anyhow!("DATABASE_URL cannot be read ({error}); percent-encode special characters in the password")
        })
    }

    pub fn engine(&self) -> Engine {
        match self {
            Self::Postgres(_) => Engine::Postgres,
            Self::Mysql(_) => Engine::Mysql,
            Self::Sqlite(_) => Engine::Sqlite,
        }
    }

    async fn connect(&self, layout: &Layout) -> anyhow::Result<Connection> {
        let mut connection = match self {
            Self::Postgres(options) => Connection::Postgres(options.connect().await?, String::new()),
            Self::Mysql(options) => {
                let mut driver = options.connect().await?;
                // At a stricter level, its deletes would lock the gaps that the application inserts into.
                sqlx::raw_sql("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").execute(&mut driver).await?;
                Connection::Mysql(driver)
            }
            Self::Sqlite(options) => Connection::Sqlite(options.connect().await?),
        };
        for probe in [layout.select(0), layout.probe_rejected()] {
            let found = with_driver!(&mut connection, driver => sqlx::query(AssertSqlSafe(probe)).execute(driver).await.map(drop));
            found.map_err(|error| {
                anyhow!("{error}; check --table and --columns, or make the tables with --print-schema")
            })?;
        }
        if let Connection::Postgres(driver, id_type) = &mut connection {
            let sql = format!("SELECT format_type(pg_typeof((SELECT id FROM {} LIMIT 0)), -1)", layout.table());
            *id_type = sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(driver).await?;
        }
        Ok(connection)
    }
}

pub struct Table {
    layout: Layout,
    source: Source,
    connection: Option<Connection>,
}

impl Table {
    pub fn new(layout: Layout, source: Source) -> Self {
        Self { layout, source, connection: None }
    }

    pub fn columns(&self) -> Columns {
        self.layout.columns
    }

    /// A connection is kept only after work that has succeeded. Closing one also rolls back.
    async fn work<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection, &Layout) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let attempt = async {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => self.source.connect(&self.layout).await?,
            };
            work(&mut connection, &self.layout).await.inspect(|_| self.connection = Some(connection))
        };
        let result =
            tokio::time::timeout(DEADLINE, attempt).await.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        result.map_err(|error| anyhow!("the application's database: {error}"))
    }

    /// The first rows, up to a number and about 2 MiB.
    pub async fn read(&mut self, most: usize) -> anyhow::Result<Vec<Row>> {
        self.work(async |connection, layout| {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            with_driver!(connection, driver => {
                let mut found = sqlx::query(AssertSqlSafe(layout.select(most))).fetch(driver);
                while let Some(row) = found.try_next().await? {
                    if bytes < BATCH_BYTES {
                        let others = (1..row.len()).map(|column| row.try_get_unchecked(column)).collect::<Result<_, _>>()?;
                        let row = Row { id: row.try_get_unchecked(0)?, others };
                        bytes += row.size();
                        rows.push(row);
                    }
                }
            });
            Ok(rows)
        })
        .await
    }

    pub async fn delete(&mut self, rows: &[&Row]) -> anyhow::Result<()> {
        self.work(async |connection, layout| connection.delete(layout, rows).await).await
    }

    /// Moves a row to the table of the rejected.
    pub async fn set_aside(&mut self, row: &Row, reason: &str) -> anyhow::Result<()> {
        self.work(async |connection, layout| {
            connection.run("BEGIN").await?;
            connection.on_rows(&layout.copy_to_rejected(), Some(reason), &[row]).await?;
            connection.delete(layout, &[row]).await?;
            Ok(connection.run("COMMIT").await?)
        })
        .await
    }
}

impl Connection {
    async fn run(&mut self, sql: &'static str) -> sqlx::Result<()> {
        with_driver!(self, driver => sqlx::raw_sql(sql).execute(driver).await.map(drop))
    }

    async fn delete(&mut self, layout: &Layout, rows: &[&Row]) -> anyhow::Result<()> {
        // Otherwise a policy or a trigger that keeps the rows would have them sent in a tight loop.
        match self.on_rows(&format!("DELETE FROM {} WHERE ", layout.table()), None, rows).await? {
            0 => bail!(
                "deleting rows deleted none; unless another relay was quicker, look for a trigger or a row policy"
            ),
            _ => Ok(()),
        }
    }

    /// Runs a statement that ends in `WHERE` on the rows, and returns how many it changed.
    async fn on_rows(&mut self, start: &str, parameter: Option<&str>, rows: &[&Row]) -> sqlx::Result<u64> {
        let among = |count: usize| AssertSqlSafe(format!("{start} id IN ({})", vec!["?"; count].join(", ")));
        Ok(match self {
            Self::Postgres(driver, id_type) => {
                let sql = format!("{start} id = ANY (${}::text[]::{id_type}[])", 1 + usize::from(parameter.is_some()));
                let ids: Vec<_> = rows.iter().map(|row| String::from_utf8_lossy(&row.id).into_owned()).collect();
                let query = parameter.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, it| query.bind(it));
                query.bind(ids).execute(driver).await?.rows_affected()
            }
            Self::Mysql(driver) => {
                let query = parameter.into_iter().fold(sqlx::query(among(rows.len())), |query, it| query.bind(it));
                let query = rows.iter().fold(query, |query, row| match row.text_id() {
                    Some(id) => query.bind(id),
                    None => query.bind(&row.id),
                });
                query.execute(driver).await?.rows_affected()
            }
            // Any column can hold text or bytes, and the two never compare as equal.
            Self::Sqlite(driver) => {
                let query = parameter.into_iter().fold(sqlx::query(among(2 * rows.len())), |query, it| query.bind(it));
                let query =
                    rows.iter().fold(query, |query, row| query.bind(str::from_utf8(&row.id).ok()).bind(&row.id));
                query.execute(driver).await?.rows_affected()
            }
        })
    }
}
