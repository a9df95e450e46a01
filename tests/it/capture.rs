//! `outbox.capture()`: a table's changes as events.

mod replica;
mod rights;

use harness::{Install, Postgres};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::{SERVERS, chart::docs::blocks, world::*};

/// An application's database. Its owner may publish to the namespace `shop`, and its writer has no right in `outbox`.
struct Application {
    install: Install,
    owner: String,
    writer: String,
}

async fn application() -> Application {
    Application::of(crate::install().await).await
}

impl Application {
    async fn of(install: Install) -> Self {
        let [owner, writer] = ["owner", "writer"].map(|role| format!("{}_{role}", install.namespace));
        [&owner, &writer].into_iter().for_each(|role| SERVERS.postgres.create_role(role));
        install.sql(&format!("SELECT outbox.grant_publisher('{owner}', 'shop')")).await;
        let application = Self { install, owner, writer };
        application.run("postgres", "GRANT ALL ON SCHEMA public TO PUBLIC").unwrap();
        application.as_owner(&format!("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {}", application.writer));
        application
    }

    fn url(&self, role: &str) -> String {
        SERVERS.postgres.direct_url(role, &self.install.namespace)
    }

    fn run(&self, role: &str, sql: &str) -> Result<String, String> {
        Postgres::psql(&self.url(role), &[sql]).map_err(|error| error.to_string())
    }

    #[track_caller]
    fn as_owner(&self, sql: &str) -> String {
        self.run(&self.owner, sql).unwrap()
    }

    #[track_caller]
    fn as_writer(&self, sql: &str) -> String {
        self.run(&self.writer, sql).unwrap()
    }

    async fn session(&self, role: &str) -> PgConnection {
        PgConnection::connect(&self.url(role)).await.unwrap()
    }

    /// Removes the events so far, and returns the type, subject and data of each.
    async fn take_events(&self) -> Vec<(String, String, String)> {
        let take = "WITH routed AS (DELETE FROM outbox.inbox RETURNING event),
                        taken AS (DELETE FROM outbox.events USING routed WHERE number = event RETURNING events.*)
                    SELECT type, subject, data FROM taken ORDER BY number";
        let rows: Vec<(String, String, Vec<u8>)> =
            sqlx::query_as(take).fetch_all(&self.install.database).await.unwrap();
        rows.into_iter().map(|(type_, subject, data)| (type_, subject, String::from_utf8(data).unwrap())).collect()
    }

    async fn take_data(&self) -> Vec<Value> {
        self.take_events().await.iter().map(|(_, _, data)| serde_json::from_str(data).unwrap()).collect()
    }

    /// The events so far, each as its operation and subject.
    async fn take_outline(&self) -> String {
        let events = self.take_events().await.into_iter();
        events
            .map(|(type_, subject, _)| format!("{} {subject}", &type_["data.".len()..]))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

async fn execute(session: &mut PgConnection, sql: &str) {
    sqlx::raw_sql(AssertSqlSafe(sql)).execute(session).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
}

#[tokio::test]
async fn the_statements_of_the_docs_work() {
    let app = application().await;
    let statements = blocks("docs/capture.md", "sql");
    app.as_owner(&statements[0]);
    let shown: Value = serde_json::from_str(&blocks("docs/capture.md", "json")[0]).unwrap();
    assert_eq!(app.take_data().await.pop().unwrap(), shown);
    statements[1..].iter().for_each(|statement| _ = app.as_owner(statement));
}

#[tokio::test]
async fn values_keep_their_text_whatever_the_names_and_the_writers_settings() {
    let app = application().await;
    app.as_owner(
        r#"CREATE TYPE mood AS ENUM ('so so'); CREATE DOMAIN positive AS integer CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text);
           CREATE TABLE "Or'd%s ""é""" (
               id int, "k\%1$I" text, secret text, j json, b bytea, n numeric, i bigint, f float8, t timestamptz, d interval,
               m mood, ms mood[], p positive, c pair, twice int GENERATED ALWAYS AS (id * 2) STORED, PRIMARY KEY ("k\%1$I", id) INCLUDE (secret));
           SELECT outbox.capture('shop', '"Or''d%s ""é"""', '{j,b,n,i,f,t,d,m,ms,p,c,twice}', customer_column => 'm')"#,
    );
    app.as_writer(
        r#"SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape; SET extra_float_digits = -5; SET DateStyle = German;
           INSERT INTO "Or'd%s ""é""" VALUES (7, E'a\nb', 'hidden', '{"a":  "\u0000"}', '\x00ff', 12345678901234567890.10,
               9007199254740993, 0.1234567890123456, '2030-01-31 21:00+09', '1 day', 'so so', '{so so,NULL}', 3, (1, 'x'))"#,
    );
    let customers = "SELECT count(*) FROM outbox.events WHERE extensions = jsonb_build_object('partitionkey', subject, 'customer', 'so so')";
    assert_eq!(app.install.count(customers).await, 1);
    let data = concat!(
        r#"{"collection":"Or'd%s \"é\"","key":{"k\\%1$I":"a\nb","id":7},"new":{"j":{"a":  "\u0000"},"b":"\\x00ff","#,
        r#""n":12345678901234567890.10,"i":9007199254740993,"f":0.1234567890123456,"t":"2030-01-31T12:00:00+00:00","d":"P1D","#,
        r#""m":"so so","ms":["so so",null],"p":3,"c":"(1,x)","twice":14},"old":null,"changed":[]}"#
    );
    assert_eq!(app.take_events().await, [("data.created".into(), r#"Or'd%s "é"/a?b/7"#.into(), data.into())]);

    let update = r#"UPDATE "Or'd%s ""é""" SET j = '[]', secret = 'other'"#;
    Postgres::psql(&app.url(&app.writer), &["SET standard_conforming_strings = off", update]).unwrap();
    assert_eq!(app.take_data().await[0]["changed"], json!(["j"]));
}

#[tokio::test]
async fn every_way_of_writing_is_published_in_order() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY, v int, unwatched int);
         CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a ON DELETE CASCADE ON UPDATE CASCADE);
         INSERT INTO a VALUES (1);
         SELECT outbox.capture('shop', 'a', '{v, unwatched}', watch => '{v}', backfill => true), outbox.capture('shop', 'b', '{a}')",
    );
    assert_eq!(app.take_outline().await, "created a/1");
    for (statement, expected) in [
        (r"\copy a (id) FROM PROGRAM 'seq 2 3'", "created a/2, created a/3"),
        ("INSERT INTO a VALUES (3, 1), (4, 1) ON CONFLICT (id) DO UPDATE SET v = 1", "updated a/3, created a/4"),
        ("UPDATE a SET unwatched = 1; UPDATE a SET v = v; DELETE FROM a WHERE false", ""),
        ("BEGIN; INSERT INTO a VALUES (9); ROLLBACK", ""),
        ("INSERT INTO b VALUES (1, 1)", "created b/1"),
        ("UPDATE a SET id = 5 WHERE id = 1", "deleted a/1, created a/5, updated b/1"),
        ("DELETE FROM a WHERE id = 5", "deleted a/5, deleted b/1"),
        (
            "WITH gone AS (DELETE FROM a WHERE id = 2 RETURNING id) INSERT INTO a SELECT id FROM gone",
            "deleted a/2, created a/2",
        ),
        ("TRUNCATE a CASCADE", "truncated a, truncated b"),
    ] {
        app.as_writer(statement);
        assert_eq!(app.take_outline().await, expected, "{statement}");
    }

    app.as_owner("SELECT outbox.capture('shop', 'a', '{v}', operations => '{DELETE}')");
    app.as_writer("INSERT INTO a VALUES (1); UPDATE a SET v = 1; DELETE FROM a");
    assert_eq!(app.take_outline().await, "deleted a/1");
    assert_eq!(app.as_owner("SELECT outbox.uncapture('shop', 'a'), outbox.uncapture('shop', 'a')"), "t|f");
    app.as_writer("INSERT INTO a VALUES (1); DELETE FROM a");
    assert_eq!(
        (app.take_outline().await, app.as_owner("SELECT relation FROM outbox.captures")),
        ("".into(), "b".into())
    );
}

#[tokio::test]
async fn a_tables_own_after_trigger_does_not_get_ahead_of_the_change_that_fired_it() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY, v int); SELECT outbox.capture('shop', 'a', '{v}');
         CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE a SET v = 1 WHERE id = NEW.id; RETURN NULL; END';
         CREATE TRIGGER fill AFTER INSERT ON a FOR EACH ROW EXECUTE FUNCTION fill()",
    );
    assert!(app.as_owner("SELECT problem FROM outbox.captures").contains("an AFTER trigger"));
    app.as_owner("SELECT outbox.capture('shop', 'a', '{v}')");
    assert_eq!(app.as_owner("SELECT count(problem) FROM outbox.captures"), "0");
    app.as_writer("INSERT INTO a VALUES (1)");
    assert_eq!(app.take_outline().await, "created a/1, updated a/1");
}

#[tokio::test]
async fn a_row_that_one_cascade_updates_and_another_deletes_ends_as_deleted() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
         CREATE TABLE tasks (
             id int PRIMARY KEY, owner int REFERENCES users ON DELETE CASCADE, assignee int REFERENCES users ON DELETE SET NULL);
         INSERT INTO tasks VALUES (1, 2, 1); SELECT outbox.capture('shop', 'tasks', '{owner, assignee}')",
    );
    app.as_writer("DELETE FROM users");
    assert_eq!(app.take_outline().await, "updated tasks/1, deleted tasks/1");
}

#[tokio::test]
async fn a_child_table_that_is_not_captured_is_a_problem() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE child (PRIMARY KEY (id)) INHERITS (a);
         SELECT outbox.capture('shop', 'a', '{id}')",
    );
    assert!(app.as_owner("SELECT problem FROM outbox.captures").contains("child"));
    app.as_owner("SELECT outbox.capture('shop', 'child', '{id}'); INSERT INTO child VALUES (1); DELETE FROM a");
    assert_eq!(app.as_owner("SELECT count(problem) FROM outbox.captures"), "0");
    assert_eq!(app.take_outline().await, "created child/1, deleted child/1");
}

#[tokio::test]
async fn serializable_writers_of_different_rows_do_not_conflict() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF a DEFAULT;
         SELECT outbox.capture('shop', 'a', '{id}')",
    );
    let mut sessions = [app.session(&app.writer).await, app.session(&app.writer).await];
    for (session, sql) in [
        (0, "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO a VALUES (1)"),
        (1, "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO a VALUES (2)"),
        (0, "INSERT INTO a VALUES (3); COMMIT"),
        (1, "INSERT INTO a VALUES (4); COMMIT"),
    ] {
        execute(&mut sessions[session], sql).await;
    }
    assert_eq!(app.take_outline().await, "created a/1, created a/2, created a/3, created a/4");
}

#[tokio::test]
async fn no_size_of_row_and_no_migration_makes_a_write_fail() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY, big text, v int); SELECT outbox.capture('shop', 'a', '{big, v}')",
    );
    let sizes = "INSERT INTO a VALUES (1, repeat('x', 600000)); UPDATE a SET v = 1;
                 UPDATE a SET big = (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 100000) n); DELETE FROM a";
    app.as_writer(sizes);
    let events = app.take_data().await;
    assert_eq!(events[0]["new"]["big"].as_str().unwrap().len(), 600_000);
    for (event, changed) in events[1..].iter().zip([json!(["v"]), json!(["big"]), json!([])]) {
        let expected = json!({"collection": "a", "key": {"id": 1}, "new": null, "old": null, "changed": changed, "truncated": true});
        assert_eq!(*event, expected);
    }

    for (migration, problem, expected) in [
        ("ALTER TABLE a ADD secret text DEFAULT 'x', DROP big", "left out: big", json!([{"id": 1}, {"v": 2}])),
        ("ALTER TABLE a ALTER v TYPE text, ADD big int", "", json!([{"id": 1}, {"big": null, "v": "2"}])),
        (
            "ALTER TABLE a DROP CONSTRAINT a_pkey",
            "no longer has a primary key",
            json!([{"id": 1}, {"big": null, "v": "2"}]),
        ),
        (
            "ALTER TABLE a RENAME id TO number; ALTER TABLE a ADD PRIMARY KEY (number)",
            "",
            json!([{"number": 1}, {"big": null, "v": "2"}]),
        ),
    ] {
        app.as_owner(migration);
        let shown = app.as_owner("SELECT problem FROM outbox.captures");
        assert!(shown.contains(problem) && shown.is_empty() == problem.is_empty(), "{migration}: {shown}");
        app.as_writer("INSERT INTO a VALUES (1); UPDATE a SET v = 2; DELETE FROM a");
        let updated = app.take_data().await.remove(1);
        assert_eq!(json!([updated["key"], updated["new"]]), expected, "{migration}");
    }
    app.as_owner("ALTER TABLE a RENAME TO b; ALTER TABLE b DROP number, DROP big, DROP v; INSERT INTO b VALUES ('y'); UPDATE b SET secret = 'z'");
    assert_eq!(app.take_outline().await, "created b");

    let columns = "(SELECT string_agg('c' || n || ' int', ',') FROM generate_series(1, 1599) n)";
    app.as_owner(&format!(
        "DO $$ BEGIN EXECUTE 'CREATE TABLE wide (id int PRIMARY KEY, ' || {columns} || ')'; END $$;
         SELECT outbox.capture('shop', 'wide', ARRAY(SELECT 'c' || n FROM generate_series(1, 1599) n));
         INSERT INTO wide VALUES (1); UPDATE wide SET c1599 = 1"
    ));
    assert_eq!(app.take_data().await[1]["changed"], json!(["c1599"]));

    app.install.sql("DROP SCHEMA outbox CASCADE").await;
    app.as_writer("INSERT INTO b VALUES ('y')");
}

#[tokio::test]
async fn a_transaction_with_an_older_snapshot_publishes_the_table_as_it_is_now() {
    let app = application().await;
    app.as_owner("CREATE TABLE a (id int PRIMARY KEY, gone int); SELECT outbox.capture('shop', 'a', '{gone}')");
    for (id, isolation) in [(1, "REPEATABLE READ"), (2, "SERIALIZABLE")] {
        let mut session = app.session(&app.writer).await;
        execute(&mut session, &format!("BEGIN ISOLATION LEVEL {isolation}; SELECT 1")).await;
        app.as_owner(&format!(
            "ALTER TABLE a DROP IF EXISTS gone, ADD c{id} int DEFAULT 5; SELECT outbox.capture('shop', 'a', '{{c{id}}}');
             CREATE TABLE n{id} (id int PRIMARY KEY); SELECT outbox.capture('shop', 'n{id}', '{{id}}')"
        ));
        execute(&mut session, &format!("INSERT INTO a VALUES ({id}); INSERT INTO n{id} VALUES (3); COMMIT")).await;
        let events = app.take_data().await;
        assert_eq!([&events[0]["new"], &events[1]["key"]], [&json!({format!("c{id}"): 5}), &json!({"id": 3})]);
    }
}

#[tokio::test]
async fn text_that_is_not_unicode_is_left_out_and_fails_nothing() {
    for (encoding, expected) in [("SQL_ASCII", json!(null)), ("LATIN1", json!({"v": "café"}))] {
        let name = crate::unique_name();
        let url = SERVERS.postgres.create_database_in(encoding, &name);
        let app =
            Application::of(Install::migrated(SERVERS.cluster.clone(), crate::OUTBOXD.as_ref(), &name, url).await)
                .await;
        app.as_owner("CREATE TABLE a (id text PRIMARY KEY, v text); SELECT outbox.capture('shop', 'a', '{v}', customer_column => 'v')");
        app.as_writer(r"INSERT INTO a VALUES ('1', E'caf\351'), (E'\351', 'x')");
        app.as_owner("SELECT outbox.capture('shop', 'a', '{v}', backfill => true)");
        let events = app.take_data().await;
        assert_eq!((events.len(), &events[0]["new"], &events[0]["key"]), (4, &expected, &json!({"id": "1"})));
    }
}

#[tokio::test]
async fn a_dump_restores_with_its_captures_and_a_dropped_table_is_forgotten() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (gone int, id int PRIMARY KEY, v int); CREATE TABLE b (id int PRIMARY KEY); ALTER TABLE a DROP gone;
         SELECT outbox.capture('shop', 'a', '{v}'), outbox.capture('shop', 'b', '{id}'); INSERT INTO a VALUES (1); DROP TABLE b",
    );
    let mut copy = format!("{}_copy", app.install.namespace);
    SERVERS.postgres.create_database(&copy);
    let dump = harness::output_of(std::process::Command::new("pg_dump").arg(app.url("postgres"))).unwrap();
    let file = app.install.scratch.write("dump.sql", dump);
    Postgres::psql(&SERVERS.postgres.direct_url("postgres", &copy), &[&format!(r"\i {}", file.display())]).unwrap();
    copy = SERVERS.postgres.direct_url("postgres", &copy);
    let subjects = "SELECT string_agg(subject, ' ' ORDER BY number) FROM outbox.events";
    assert_eq!(Postgres::psql(&copy, &["INSERT INTO a VALUES (2)", subjects]).unwrap(), "a/1 a/2");

    app.as_owner("ALTER TABLE a DISABLE TRIGGER USER");
    let dispatcher = app.install.dispatcher(&[]).await;
    dispatcher.logs("a trigger is dropped or disabled").await;
    assert_eq!(app.install.count("SELECT count(*) FROM outbox.captured_tables").await, 1);
}

#[tokio::test]
async fn an_imported_zero_hook_gets_its_collections_changes_with_each_rows_in_order() {
    let world = world().await;
    let hook =
        json!({"id": "h", "url": world.receiver.url(), "events": ["data.*"], "collections": ["posts"], "secret": "s"});
    let export = world.scratch.write("zero.json", hook.to_string());
    let import = ["import", "--from", "zero", "--namespace", &world.namespace, &export.to_string_lossy()];
    let manifests = world.scratch.write("hooks.yaml", harness::output_of(&mut world.command(&import)).unwrap());
    world.kubectl(&["apply", "-f", &manifests.to_string_lossy()]).unwrap();
    let name = world.kubectl(&["get", "whs", "--output=jsonpath={.items[0].metadata.name}"]).unwrap();
    world
        .webhook(&name)
        .edit(json!({"orderBy": "PartitionKey", "retry": quickly(50), "circuitBreaker": {"failures": 0}}))
        .await;
    let requests = std::sync::atomic::AtomicUsize::new(0);
    world.receiver.answer_by(move |_| {
        if requests.fetch_add(1, std::sync::atomic::Ordering::Relaxed).is_multiple_of(5) { 503 } else { 200 }
    });

    for table in ["posts", "drafts"] {
        let capture = format!("SELECT outbox.capture('{}', '{table}', '{{v}}')", world.namespace);
        world.sql(&format!("CREATE TABLE {table} (id int PRIMARY KEY, v int); {capture}")).await;
        world.sql(&format!("INSERT INTO {table} SELECT n, 0 FROM generate_series(0, 2) n")).await;
    }
    let updates = (0..60).map(|n| format!("UPDATE posts SET v = v + 1 WHERE id = {}", n % 3)).collect::<Vec<_>>();
    futures::future::join_all(updates.iter().map(|update| world.sql(update))).await;
    world.webhook(&name).drained().await;
    let events: Vec<Value> = world.receiver.accepted().iter().map(|request| request.json()["data"].take()).collect();
    assert_eq!(events.len(), 63);
    for id in 0..3 {
        let values =
            events.iter().filter(|data| data["key"]["id"] == id).map(|data| data["new"]["v"].as_i64().unwrap());
        assert_eq!(values.collect::<Vec<_>>(), all(0..=20));
    }
}
