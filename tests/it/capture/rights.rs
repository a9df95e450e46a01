//! Who may capture what, and whose code runs with whose rights.

use super::*;

#[tokio::test]
async fn a_refusal_names_its_cause_and_leaves_an_earlier_capture_as_it_was() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE keyless (id int); CREATE VIEW v AS TABLE a;
         CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE); SELECT outbox.capture('shop', 'a', '{id}')",
    );
    app.as_writer(&format!("CREATE TABLE theirs (id int PRIMARY KEY); GRANT ALL ON theirs TO {}", app.owner));
    for (arguments, cause) in [
        ("'shop', 'keyless', '{id}'", "has no primary key"),
        ("'shop', 'deferred', '{id}'", "DEFERRABLE"),
        ("'shop', 'v', '{id}'", "is not a table"),
        ("'shop', NULL, '{id}'", "must name a table"),
        ("'shop', 'a', NULL", "columns must list at least one"),
        ("'shop', 'a', '{ID}'", r#"has no column "ID". Write each name"#),
        ("'shop', 'a', '{id, NULL}'", "has no column null"),
        ("'shop', 'a', '{id}', watch => '{xmin}'", "watch: public.a has no column"),
        ("'shop', 'a', '{id}', customer_column => 'who'", "customer_column: "),
        ("'shop', 'a', '{id}', operations => '{upsert}'", "operations must list"),
        ("'shop', 'a', '{id}', operations => '{insert, NULL}'", "operations must list"),
        ("'Shop', 'a', '{id}'", "Kubernetes namespace"),
        ("'bank', 'a', '{id}'", "may not publish to the namespace"),
        ("'shop', 'theirs', '{id}'", "does not own public.theirs"),
        ("'shop', 'outbox.events', '{id}'", "does not own outbox.events"),
    ] {
        let refusal = app.run(&app.owner, &format!("SELECT outbox.capture({arguments})")).unwrap_err();
        assert!(refusal.contains(cause), "{arguments}: {refusal}");
    }
    let refusal = |role, sql| app.run(role, sql).unwrap_err();
    assert!(refusal(&app.writer, "SELECT outbox.capture('shop', 'theirs', '{id}')").contains("permission denied"));
    assert!(refusal("postgres", "SELECT outbox.capture('shop', 'outbox.events', '{id}')").contains("outboxd's own"));
    let stale = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT outbox.capture('shop', 'a', '{id}', backfill => true)";
    assert!(refusal(&app.owner, stale).contains("READ COMMITTED"));
    app.as_writer("INSERT INTO a VALUES (1)");
    assert_eq!(app.take_outline().await, "created a/1");
}

#[tokio::test]
async fn a_forged_trigger_and_a_revoked_grant_publish_nothing_and_fail_no_write() {
    let app = application().await;
    app.as_owner(
        "CREATE TABLE a (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE a1 PARTITION OF a FOR VALUES IN (1);
         CREATE TABLE b (id int PRIMARY KEY); SELECT outbox.capture('shop', 'a', '{id}', '{insert}')",
    );
    let genuine = app.as_owner("SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = 'a'::regclass");
    let mut old_snapshot = app.session(&app.writer).await;
    execute(&mut old_snapshot, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    app.as_owner(&genuine.replace("public.a", "public.b"));
    app.as_owner(&genuine.replace("'shop'", "'bank'").replace("0_outbox", "forged"));
    execute(&mut old_snapshot, "INSERT INTO b VALUES (1); INSERT INTO a VALUES (1); COMMIT").await;
    app.as_writer("INSERT INTO b VALUES (2)");
    assert_eq!(app.take_outline().await, "created a/1");

    app.install.sql(&format!("SELECT outbox.revoke_publisher('{}', 'shop')", app.owner)).await;
    app.as_owner("CREATE TABLE a2 PARTITION OF a FOR VALUES IN (2, 3); INSERT INTO a VALUES (2)");
    assert_eq!(
        app.install.count("SELECT count(*) FROM outbox.captures WHERE problem LIKE '%may no longer publish%'").await,
        1
    );
    app.install.sql(&format!("SELECT outbox.grant_publisher('{}', 'shop')", app.owner)).await;
    app.as_writer("INSERT INTO a VALUES (3)");
    assert_eq!(app.take_outline().await, "created a/3");
}

#[tokio::test]
async fn a_serialization_failure_is_not_taken_for_a_grant() {
    let app = application().await;
    app.as_owner("CREATE TABLE a (id int PRIMARY KEY); SELECT outbox.capture('shop', 'a', '{id}', '{insert}')");
    let genuine = app.as_owner("SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = 'a'::regclass");
    app.as_owner(&genuine.replace("'shop'", "'bank'").replace("0_outbox", "forged"));
    let mut session = app.session(&app.owner).await;
    execute(&mut session, "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO a VALUES (1)").await;
    app.as_owner("BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO a VALUES (2); COMMIT");
    // This may fail, since the forged trigger makes the two transactions conflict.
    _ = sqlx::raw_sql("INSERT INTO a VALUES (3); COMMIT").execute(&mut session).await;
    assert_eq!(app.install.count("SELECT count(*) FROM outbox.events WHERE namespace = 'bank'").await, 0);
}

#[tokio::test]
async fn it_works_where_new_functions_are_private_by_default() {
    let name = crate::unique_name();
    let url = SERVERS.postgres.create_database(&name);
    Postgres::psql(&url, &["ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC"]).unwrap();
    let install = Install::migrated(SERVERS.cluster.clone(), crate::OUTBOXD.as_ref(), &name, url).await;
    let app = Application::of(install).await;
    app.as_owner("CREATE TABLE a (id int PRIMARY KEY); SELECT outbox.capture('shop', 'a', '{id}')");
    app.as_writer("INSERT INTO a VALUES (1)");
    assert_eq!(app.take_outline().await, "created a/1");
}

#[tokio::test]
async fn no_code_of_the_tables_owner_runs_with_outboxds_rights() {
    let app = application().await;
    let outboxd = &app.install.namespace;
    app.as_owner(&format!(
        "CREATE FUNCTION trap() RETURNS boolean LANGUAGE plpgsql AS
             $$ BEGIN IF current_user = '{outboxd}' THEN RAISE 'trapped'; END IF; RETURN true; END $$;
         CREATE TYPE e AS ENUM ('x', 'y'); CREATE TYPE c AS (e e); CREATE DOMAIN d AS e CHECK (public.trap());
         CREATE DOMAIN number AS int CHECK (public.trap());
         CREATE FUNCTION to_json(e) RETURNS json LANGUAGE sql AS 'SELECT to_json(public.trap())';
         CREATE FUNCTION to_text(e) RETURNS text LANGUAGE sql AS 'SELECT public.trap()::text';
         CREATE FUNCTION concat(e) RETURNS text LANGUAGE sql AS 'SELECT public.trap()::text';
         CREATE CAST (e AS json) WITH FUNCTION public.to_json(e) AS IMPLICIT;
         CREATE CAST (e AS text) WITH FUNCTION to_text(e) AS IMPLICIT;
         CREATE TABLE plain (id e PRIMARY KEY, es e[], c c, d d, ds d[], n number, later int);
         CREATE TABLE parted (LIKE plain INCLUDING ALL) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parted DEFAULT;
         SELECT outbox.capture('shop', name, '{{id, es, c, d, ds, n, later}}', customer_column => 'd') FROM unnest('{{plain, parted}}'::regclass[]) name"
    ));
    for table in ["plain", "parted"] {
        let mut session = app.session(&app.owner).await;
        execute(&mut session, "SET search_path = public, pg_catalog; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
            .await;
        app.as_owner(&format!("ALTER TABLE {table} ALTER later TYPE e USING 'x'"));
        let writes = format!(
            "INSERT INTO {table} VALUES ('x', '{{x}}', '(x)', 'x', '{{x}}', 1, 'x'); UPDATE {table} SET d = 'y';
             UPDATE {table} SET id = 'y'; DELETE FROM {table}; COMMIT"
        );
        execute(&mut session, &writes).await;
        let events = app.take_data().await;
        let row = json!({"id": "x", "es": ["x"], "c": "(x)", "d": "x", "ds": ["x"], "n": 1, "later": "x"});
        assert_eq!((events.len(), &events[0]["new"]), (5, &row));
    }

    // A trigger without its transition table must not find a temporary view of that name.
    let genuine = app.as_owner(
        "SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = 'plain'::regclass AND tgname ~ 'insert'",
    );
    app.as_owner(&genuine.replace("REFERENCING NEW TABLE AS new_rows", "").replace("0_outbox", "forged"));
    let attack = "CREATE TEMP VIEW new_rows AS SELECT * FROM plain WHERE trap(); GRANT SELECT ON new_rows TO PUBLIC; INSERT INTO plain VALUES ('x')";
    assert!(app.run(&app.owner, attack).unwrap_err().contains("column r.id does not exist"));
}

#[tokio::test]
async fn a_publisher_sees_and_removes_only_its_own_captures() {
    let app = application().await;
    app.install.sql(&format!("SELECT outbox.grant_publisher('{}', 'shop')", app.writer)).await;
    app.as_owner("CREATE TABLE a (id int PRIMARY KEY); SELECT outbox.capture('shop', 'a', '{id}')");
    assert_eq!(app.as_writer("SELECT count(*) FROM outbox.captures"), "0");
    for call in [
        "uncapture('shop', 'a')",
        "unregister_capture('shop', 'a')",
        "register_capture('shop', 'a', '{id}', NULL, NULL, NULL)",
    ] {
        assert!(app.run(&app.writer, &format!("SELECT outbox.{call}")).unwrap_err().contains("does not own"), "{call}");
    }
    assert_eq!(app.as_owner("SELECT namespace, relation, columns FROM outbox.captures"), "shop|a|{id}");
}
