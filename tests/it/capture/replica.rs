//! Random changes to a captured table, and a replica that is built from their events.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const STEPS: usize = 300;
const COLUMNS: [&str; 4] = ["n", "t", "j", "b"];

/// A table whose captured columns come and go. A statement that sets one is only made while it is there.
struct Model {
    random: StdRng,
    present: Vec<&'static str>,
    has_merge: bool,
    is_partitioned: bool,
    serial: usize,
}

impl Model {
    /// Returns a statement, and whether it takes the table's owner.
    fn next(&mut self) -> (String, bool) {
        self.serial += 1;
        let (serial, low) = (self.serial, self.random.random_range(0..40));
        let high = low + self.random.random_range(0..8);
        let column = self.present[self.random.random_range(0..self.present.len())];
        let value = match column {
            "n" => format!("{serial} * 1e20"),
            "t" => format!(r#"nullif(E'"é\\\n' || {}, E'"é\\\n0')"#, serial % 4),
            "j" => format!("json_build_array({serial}, 'a')::jsonb"),
            _ => format!("int4send({serial})"),
        };
        let rows = format!("SELECT 'eu' AS region, id FROM generate_series({low}, {high}) id");
        let (some, insert) =
            (format!("id BETWEEN {low} AND {high}"), format!("INSERT INTO t (region, id, {column}) SELECT *, {value}"));
        let statement = match self.random.random_range(0..16) {
            0..3 => format!("{insert} FROM ({rows}) r ON CONFLICT DO NOTHING"),
            3..5 => format!("{insert} FROM ({rows}) r ON CONFLICT (region, id) DO UPDATE SET {column} = excluded.{column}"),
            5..7 => format!("UPDATE t SET {column} = {value} WHERE {some}"),
            7 => format!("UPDATE t SET id = id + {serial} * 1000, {column} = {value} WHERE {some}"),
            8 => format!("DELETE FROM t WHERE {some} AND region = 'us'; UPDATE t SET region = 'us' WHERE {some}"),
            9 => format!("DELETE FROM t WHERE {some}"),
            10 => format!("BEGIN; DELETE FROM t WHERE {some}; SAVEPOINT s; UPDATE t SET {column} = {value}; ROLLBACK TO s; COMMIT"),
            11 if self.has_merge => format!(
                "MERGE INTO t USING ({rows}) r ON (t.region, t.id) = (r.region, r.id) WHEN MATCHED AND t.id % 2 = 0 THEN DELETE
                 WHEN MATCHED THEN UPDATE SET {column} = {value} WHEN NOT MATCHED THEN INSERT (region, id) VALUES (r.region, r.id)"
            ),
            12 if self.is_partitioned => format!("UPDATE t_eu SET {column} = {value} WHERE {some}"),
            13 if serial.is_multiple_of(7) => "TRUNCATE t".to_owned(),
            _ => return (self.migration(column), true),
        };
        (statement, false)
    }

    fn migration(&mut self, column: &'static str) -> String {
        let (serial, absent) = (self.serial, COLUMNS.into_iter().find(|name| !self.present.contains(name)));
        match (self.random.random_range(0..6), absent) {
            (0 | 1, Some(name)) => {
                self.present.push(name);
                let type_ = ["numeric", "text", "json", "bytea"][COLUMNS.iter().position(|it| *it == name).unwrap()];
                format!("ALTER TABLE t ADD {name} {type_}")
            }
            (2 | 3, _) if self.present.len() > 1 => {
                self.present.retain(|name| *name != column);
                match serial % 2 {
                    0 => format!("ALTER TABLE t DROP {column}"),
                    _ => format!("ALTER TABLE t RENAME {column} TO old{serial}"),
                }
            }
            (4, _) => format!("ALTER TABLE t ALTER id TYPE {}", ["bigint", "numeric", "integer"][serial % 3]),
            _ => format!("ALTER TABLE t ADD uncaptured{serial} int DEFAULT 1"),
        }
    }
}

type Rows = BTreeMap<String, serde_json::Map<String, Value>>;

/// Applies an event, and checks that its `old` is what the replica had.
fn apply(replica: &mut Rows, type_: &str, data: &Value) {
    let (key, row) =
        (format!("{}/{}", data["key"]["region"], data["key"]["id"]), |name: &str| data[name].as_object().cloned());
    let before = match type_ {
        "data.truncated" => return replica.clear(),
        "data.deleted" => replica.remove(&key),
        _ => replica.insert(key, row("new").unwrap()),
    };
    assert_eq!(before, row("old"), "{type_} {data}");
}

async fn replicates(seed: u64, is_partitioned: bool) {
    let app = application().await;
    let table = "CREATE TABLE t (region text, id int, n numeric, t text, j json, b bytea, PRIMARY KEY (region, id))";
    app.as_owner(&match is_partitioned {
        true => format!(
            "{table} PARTITION BY LIST (region); CREATE TABLE t_eu PARTITION OF t FOR VALUES IN ('eu');
             CREATE TABLE t_us (b bytea, j json, t text, n numeric, id int NOT NULL, region text NOT NULL);
             ALTER TABLE t ATTACH PARTITION t_us DEFAULT"
        ),
        false => table.to_owned(),
    });
    app.as_owner("INSERT INTO t VALUES ('eu', 1, 1), ('us', 1, 2); SELECT outbox.capture('shop', 't', '{n, t, j, b}', backfill => true)");
    let has_merge = app.install.count("SELECT current_setting('server_version_num')::bigint").await >= 150_000;
    let mut model =
        Model { random: StdRng::seed_from_u64(seed), present: COLUMNS.into(), has_merge, is_partitioned, serial: 0 };
    let (mut owner, mut writer, mut replica) =
        (app.session(&app.owner).await, app.session(&app.writer).await, Rows::new());
    let mut applied = 0;
    for _ in 0..STEPS {
        for (type_, _, data) in app.take_events().await {
            apply(&mut replica, &type_, &serde_json::from_str(&data).unwrap());
            applied += 1;
        }
        let read = "SELECT to_json(region)::text || '/' || id, to_json(r.*)::text FROM t r";
        let rows: Vec<(String, String)> = sqlx::query_as(read).persistent(false).fetch_all(&mut writer).await.unwrap();
        let mut table: Rows = rows.into_iter().map(|(key, row)| (key, serde_json::from_str(&row).unwrap())).collect();
        table.values_mut().for_each(|row| row.retain(|name, _| COLUMNS.contains(&name.as_str())));
        assert_eq!(replica, table, "seed {seed}, after step {}", model.serial);

        let (statement, is_migration) = model.next();
        execute(if is_migration { &mut owner } else { &mut writer }, &statement).await;
        // A migration publishes nothing, so the replica gets the same one.
        for row in replica.values_mut() {
            *row = model
                .present
                .iter()
                .map(|name| ((*name).to_owned(), row.get(*name).cloned().unwrap_or_default()))
                .collect();
        }
    }
    assert!(applied > STEPS, "only {applied} events");
}

#[tokio::test]
async fn a_replica_equals_a_plain_table() {
    replicates(1, false).await;
}

#[tokio::test]
async fn a_replica_equals_a_partitioned_table() {
    replicates(2, true).await;
}
