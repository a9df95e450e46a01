//! The SQL that `--print-schema` prints.

use super::layout::{Columns, Engine, Identifier, Layout, is_time};

/// An engine's SQL for each kind of column.
struct Types {
    serial: &'static str,
    id: &'static str,
    text: &'static str,
    json: &'static str,
    time: &'static str,
    now: &'static str,
    /// The type of the rejected table's columns, which must be able to hold invalid values too.
    anything: &'static str,
}

fn types(engine: Engine) -> Types {
    match engine {
        Engine::Postgres => Types {
            serial: "bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
            id: "uuid NOT NULL DEFAULT gen_random_uuid()",
            text: "text",
            json: "json",
            time: "timestamptz",
            now: "now()",
            anything: "text",
        },
        Engine::Mysql => Types {
            serial: "bigint NOT NULL AUTO_INCREMENT PRIMARY KEY",
            id: "char(36) NOT NULL DEFAULT (UUID())",
            text: "text CHARACTER SET utf8mb4",
            // MySQL's JSON type would rewrite the data.
            json: "longtext CHARACTER SET utf8mb4",
            time: "timestamp(6) NULL",
            now: "CURRENT_TIMESTAMP(6)",
            anything: "longblob",
        },
        Engine::Sqlite => Types {
            serial: "integer PRIMARY KEY",
            id: "text NOT NULL DEFAULT (lower(printf('%s-%s-4%.3s-8%.3s-%s',\n        \
                 hex(randomblob(4)), hex(randomblob(2)), hex(randomblob(2)), hex(randomblob(2)), hex(randomblob(6)))))",
            text: "text",
            json: "text",
            time: "text",
            now: "(strftime('%Y-%m-%dT%H:%M:%fZ'))",
            anything: "text",
        },
    }
}

/// Returns the SQL that creates the outbox table and the rejected table, each only if it does not exist yet.
pub fn schema(engine: Engine, layout: &Layout) -> String {
    let Layout { table, columns, .. } = layout;
    let note = match columns {
        Columns::Debezium => {
            "-- The relay publishes every row that the table holds. Delete those that Debezium has sent.\n"
        }
        Columns::Outboxd => "",
    };
    let both = format!("{}\n\n{}", outbox_table(engine, table, *columns), rejected_table(engine, table, *columns));
    if engine != Engine::Postgres || table.folded() == *table {
        return format!("{note}{both}");
    }
    // In PostgreSQL, a name with capitals may refer to an existing table that was created without quotes, and so has a
    // lower-case name. The script checks for that table, and then creates only its rejected table.
    let (exact, folded) = (table.quoted(engine), table.folded().quoted(engine));
    format!(
        "{note}DO $schema$ BEGIN\n-- A table that was made without quotes has its name in lower case.\n\
         IF to_regclass('{exact}') IS NULL AND to_regclass('{folded}') IS NOT NULL THEN\n\n{}\n\nELSE\n\n{both}\n\nEND IF;\nEND $schema$;",
        rejected_table(engine, &table.folded(), *columns)
    )
}

fn outbox_table(engine: Engine, table: &Identifier, columns: Columns) -> String {
    let Types { serial, id, text, json, time, now, .. } = types(engine);
    let line = |name: &&str| match (*name, columns) {
        ("id", Columns::Outboxd) => format!("seq {serial},\n    id {id} UNIQUE"),
        ("id", Columns::Debezium) => format!("id {id} PRIMARY KEY"),
        ("type", _) => format!("type {text} NOT NULL"),
        ("data", _) => format!("data {json} NOT NULL"),
        ("extensions" | "payload", _) => format!("{name} {json}"),
        ("occurred_at", _) => format!("occurred_at {time} DEFAULT {now}"),
        _ => format!("{name} {}", if is_time(name) { time } else { text }),
    };
    let lines: Vec<String> = columns.required().iter().map(line).collect();
    format!("CREATE TABLE IF NOT EXISTS {} (\n    {}\n);", table.quoted(engine), lines.join(",\n    "))
}

fn rejected_table(engine: Engine, table: &Identifier, columns: Columns) -> String {
    let Types { serial, text, time, now, anything, .. } = types(engine);
    let required =
        columns.required().iter().map(|name| format!("{name} {}", if is_time(name) { time } else { anything }));
    let optional = columns.optional().iter().map(|name| format!("{} {anything}", engine.quote(name)));
    format!(
        "-- The rows that cannot be published.\nCREATE TABLE IF NOT EXISTS {} (\n    number {serial},\n    \
         rejected_at {time} DEFAULT {now},\n    reason {text} NOT NULL,\n    {}\n);",
        table.rejected().quoted(engine),
        required.chain(optional).collect::<Vec<_>>().join(",\n    ")
    )
}
