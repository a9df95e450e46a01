//! Writes what `migrate.rs` does as one SQL statement, for an application's own migrations.
//!
//! One statement is atomic whether or not its caller has begun a transaction, and no migration tool has to split it.

use sha2::{Digest, Sha384};

use super::migrate::{DIGEST, FUNCTIONS, LIST_FUNCTIONS, MIGRATIONS, PREPARE, REVISION, VERSION};

fn execute(sql: &str) -> String {
    format!("EXECUTE $outboxd_sql$\n{}\n$outboxd_sql$;\n", sql.trim())
}

pub fn script() -> String {
    let migration = |(version, name, sql): &(i64, &str, &str)| {
        let (checksum, sql) = (hex::encode(Sha384::digest(sql)), execute(sql));
        format!(
            "IF NOT EXISTS (SELECT FROM outbox.migrations WHERE version = {version}) THEN\n{sql}\
             INSERT INTO outbox.migrations VALUES ({version}, '{name}', now(), true, decode('{checksum}', 'hex'), -1);\nEND IF;\n"
        )
    };
    format!(
        include_str!("queries/schema_script.sql"),
        version = VERSION,
        prepare = execute(PREPARE),
        migrations = MIGRATIONS.iter().map(migration).collect::<String>(),
        functions = FUNCTIONS.map(execute).concat(),
        list_functions = LIST_FUNCTIONS,
        revision = REVISION,
        digest = hex::encode(&*DIGEST),
    )
}
