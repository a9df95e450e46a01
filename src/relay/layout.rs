//! The outbox table's shape, and the SQL for it in each database.

use std::str::FromStr;

use crate::event::inbound::MAX_DATA;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Engine {
    #[value(alias = "postgresql")]
    Postgres,
    #[value(alias = "mariadb")]
    Mysql,
    Sqlite,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Columns {
    /// The arguments of outbox.publish()
    Outboxd,
    /// Those of Debezium's outbox event router
    Debezium,
}

impl Columns {
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Outboxd => &["id", "type", "data", "subject", "source", "extensions", "occurred_at", "deliver_after"],
            Self::Debezium => &["id", "aggregatetype", "aggregateid", "type", "payload"],
        }
    }
}

/// The name of a table or a column, which is safe to put in SQL.
#[derive(Clone)]
pub struct Identifier(String);

impl FromStr for Identifier {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_name = |part: &str| {
            (1..=54).contains(&part.len()) && part.chars().all(|c| c.is_alphanumeric() || "_-$".contains(c))
        };
        (text.splitn(2, '.').all(is_name))
            .then(|| Self(text.to_owned()))
            .ok_or("write a name of at most 54 letters, digits and underscores, such as outbox_events or app.outbox")
    }
}

pub struct Layout {
    pub engine: Engine,
    pub table: Identifier,
    pub columns: Columns,
    pub order_by: Option<Identifier>,
}

fn is_time(column: &str) -> bool {
    matches!(column, "occurred_at" | "deliver_after")
}

impl Layout {
    fn quoted(&self, name: &str) -> String {
        // SQLite would take an unknown name in double quotes for a string.
        let quote = if self.engine == Engine::Postgres { '"' } else { '`' };
        name.split('.').map(|part| format!("{quote}{part}{quote}")).collect::<Vec<_>>().join(".")
    }

    pub fn table(&self) -> String {
        self.quoted(&self.table.0)
    }

    fn rejected(&self) -> String {
        self.quoted(&format!("{}_rejected", self.table.0))
    }

    /// Of a value that is too large, only enough is read to know that.
    pub fn select(&self, most: usize) -> String {
        let enough = MAX_DATA + 1;
        let as_text = |column: &&str| match (self.engine, is_time(column)) {
            (Engine::Postgres, true) => format!("to_json({column}) #>> '{{}}'"),
            (Engine::Postgres, false) => format!("left({column}::text, {enough})"),
            (Engine::Mysql, true) => format!("DATE_FORMAT({column}, '%Y-%m-%dT%H:%i:%s.%fZ')"),
            (Engine::Mysql, false) => format!("LEFT({column}, {enough})"),
            (Engine::Sqlite, true) => {
                format!("CAST(coalesce(strftime('%Y-%m-%dT%H:%M:%fZ', {column}, 'auto'), {column}) AS BLOB)")
            }
            // substr of an empty blob is NULL.
            (Engine::Sqlite, false) => {
                format!("coalesce(substr(CAST({column} AS BLOB), 1, {enough}), CAST({column} AS BLOB))")
            }
        };
        let order = match (&self.order_by, self.columns, self.engine) {
            (Some(column), ..) => format!("t.{}", self.quoted(&column.0)),
            (None, Columns::Outboxd, _) => "seq".to_owned(),
            (None, Columns::Debezium, Engine::Postgres) => "age(xmin) DESC, cmin::text::bigint, ctid".to_owned(),
            (None, Columns::Debezium, Engine::Mysql) => "id".to_owned(),
            (None, Columns::Debezium, Engine::Sqlite) => "rowid".to_owned(),
        };
        let columns = self.columns.names().iter().map(as_text).collect::<Vec<_>>().join(", ");
        format!("SELECT {columns} FROM {} t WHERE id IS NOT NULL ORDER BY {order} LIMIT {most}", self.table())
    }

    /// Copies rows, after the reason as the first parameter. It ends in a test of the id.
    pub fn copy_to_rejected(&self) -> String {
        let names = self.columns.names();
        let (reason, cast) = if self.engine == Engine::Postgres { ("$1", "::text") } else { ("?", "") };
        let values: Vec<_> =
            names.iter().map(|name| format!("{name}{}", if is_time(name) { "" } else { cast })).collect();
        let (rejected, table) = (self.rejected(), self.table());
        format!(
            "INSERT INTO {rejected} (reason, {}) SELECT {reason}, {} FROM {table} WHERE ",
            names.join(", "),
            values.join(", ")
        )
    }

    /// Fails unless the table for bad rows is there.
    pub fn probe_rejected(&self) -> String {
        format!("SELECT reason, {} FROM {} LIMIT 0", self.columns.names().join(", "), self.rejected())
    }

    pub fn schema(&self) -> String {
        let [serial, id, text, json, time, now, binary_safe] = match self.engine {
            Engine::Postgres => [
                "bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
                "uuid NOT NULL DEFAULT gen_random_uuid()",
                "text",
                "json",
                "timestamptz",
                "now()",
                "text",
            ],
            Engine::Mysql => [
                "bigint NOT NULL AUTO_INCREMENT PRIMARY KEY",
                "char(36) NOT NULL DEFAULT (UUID())",
                "text CHARACTER SET utf8mb4",
                // MySQL's JSON type would rewrite the data.
                "longtext CHARACTER SET utf8mb4",
                "timestamp(6) NULL",
                "CURRENT_TIMESTAMP(6)",
                "longblob",
            ],
            Engine::Sqlite => [
                "integer PRIMARY KEY",
                "text NOT NULL DEFAULT (lower(printf('%s-%s-4%.3s-8%.3s-%s',\n        \
                 hex(randomblob(4)), hex(randomblob(2)), hex(randomblob(2)), hex(randomblob(2)), hex(randomblob(6)))))",
                "text",
                "text",
                "text",
                "(strftime('%Y-%m-%dT%H:%M:%fZ'))",
                "text",
            ],
        };
        let own = |name: &&str| match (*name, self.columns) {
            ("id", Columns::Outboxd) => format!("seq {serial},\n    id {id} UNIQUE"),
            ("id", Columns::Debezium) => format!("id {id} PRIMARY KEY"),
            ("type", _) => format!("type {text} NOT NULL"),
            ("data", _) => format!("data {json} NOT NULL"),
            ("extensions" | "payload", _) => format!("{name} {json}"),
            ("occurred_at", _) => format!("occurred_at {time} DEFAULT {now}"),
            _ => format!("{name} {}", if is_time(name) { time } else { text }),
        };
        let rejected = |name: &&str| format!("{name} {}", if is_time(name) { time } else { binary_safe });
        let lines =
            |line: &dyn Fn(&&str) -> String| self.columns.names().iter().map(line).collect::<Vec<_>>().join(",\n    ");
        format!(
            "CREATE TABLE IF NOT EXISTS {} (\n    {}\n);\n\n-- The rows that cannot be published.\n\
             CREATE TABLE IF NOT EXISTS {} (\n    number {serial},\n    rejected_at {time} DEFAULT {now},\n    reason {text} NOT NULL,\n    {}\n);",
            self.table(),
            lines(&own),
            self.rejected(),
            lines(&rejected),
        )
    }
}
