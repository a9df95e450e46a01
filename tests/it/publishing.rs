//! `outboxd migrate` and the SQL functions.

use std::process::Command;

use harness::{Install, Postgres, output_of};
use serde_json::json;

use crate::{OUTBOXD, SERVERS, install, unique_name};

fn psql(install: &Install, statement: &str) -> Result<String, String> {
    Postgres::psql(&install.database_url, &[statement]).map_err(|error| error.to_string())
}

/// A role that may publish to the install's namespace, and its URL.
async fn publisher(install: &Install) -> (String, String) {
    let role = format!("{}_app", install.namespace);
    SERVERS.postgres.create_role(&role);
    install.sql(&format!("SELECT outbox.grant_publisher('{role}', '{}')", install.namespace)).await;
    let url = SERVERS.postgres.url(&role, &install.namespace);
    (role, url)
}

#[tokio::test]
async fn migrates_beside_an_applications_own_sqlx_migrations_and_again_at_once() {
    let name = unique_name();
    let install =
        Install::on(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &name, SERVERS.postgres.create_database(&name)).await;
    std::fs::create_dir(install.scratch.path("app")).unwrap();
    install.scratch.write("app/1_events.sql", "CREATE TABLE events (id integer)");
    let application = sqlx::migrate::Migrator::new(install.scratch.path("app")).await.unwrap();
    application.run(&install.database).await.unwrap();

    let racers = [(); 3].map(|()| install.command(&["migrate"]).stdout(std::process::Stdio::null()).spawn().unwrap());
    assert!(racers.into_iter().all(|mut racer| racer.wait().unwrap().success()));

    application.run(&install.database).await.unwrap();
    assert_eq!(install.count("SELECT count(*) FROM pg_extension WHERE extname <> 'plpgsql'").await, 0);
    assert_eq!(install.count("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").await, 2);
    // What a later release leaves behind does not stop this one.
    install.sql("INSERT INTO outbox.migrations VALUES (999, 'later', now(), true, '', 0)").await;
    output_of(&mut install.command(&["migrate"])).unwrap();
}

#[tokio::test]
async fn a_role_that_owns_only_the_schema_can_migrate_and_one_without_is_told_why_not() {
    let (name, role) = (unique_name(), unique_name());
    SERVERS.postgres.create_database(&name);
    SERVERS.postgres.create_role(&role);
    let migrate =
        || output_of(Command::new(OUTBOXD).arg("migrate").env("DATABASE_URL", SERVERS.postgres.url(&role, &name)));
    assert!(migrate().unwrap_err().to_string().contains("needs CREATE on the database"));

    Postgres::psql(&SERVERS.postgres.url("postgres", &name), &[&format!("CREATE SCHEMA outbox AUTHORIZATION {role}")])
        .unwrap();
    migrate().unwrap();
}

#[tokio::test]
async fn a_default_id_is_a_uuid_that_starts_with_the_time() {
    let (install, before) = (install().await, jiff::Timestamp::now().as_millisecond());
    let publish = sqlx::query_scalar("SELECT outbox.publish('shop', 't', '1')");
    let id: String = publish.fetch_one(&install.database).await.unwrap();

    let uuid = sqlx::types::Uuid::parse_str(&id).unwrap();
    assert_eq!((uuid.get_version_num(), uuid.to_string()), (7, id));
    assert!((before..=jiff::Timestamp::now().as_millisecond() + 1).contains(&((uuid.as_u128() >> 80) as i64)));
}

#[tokio::test]
async fn publish_resolves_from_every_driver() {
    let install = install().await;
    let ((_, url), namespace) = (publisher(&install).await, &install.namespace);

    let python = r#"
import datetime, sys, psycopg
from psycopg.types.json import Json, Jsonb
with psycopg.connect(sys.argv[1]) as db:
    for data in ['{"a": 1}', Json({"a": 1}), Jsonb({"a": 1})]:
        db.execute("SELECT outbox.publish(%s, %s, %s, subject => %s, extensions => %s, occurred_at => %s, id => %s)",
                   [sys.argv[2], "t", data, "s", Jsonb({"k": "v"}), datetime.datetime.now(datetime.timezone.utc), None])
"#;
    output_of(Command::new("python3").args(["-c", python, &url, namespace])).unwrap();
    let node = r#"
const db = new (require("pg").Client)(process.argv[1]);
db.connect().then(async () => {
  for (const data of ['{"a": 1}', {a: 1}])
    await db.query("SELECT outbox.publish($1, $2, $3, subject => $4, extensions => $5, occurred_at => $6)",
                   [process.argv[2], "t", data, null, {k: "v"}, new Date()]);
  await db.end();
});"#;
    output_of(Command::new("node").args(["-e", node, &url, namespace])).unwrap();
    let pool = harness::pool(&url);
    let publish = || sqlx::query("SELECT outbox.publish($1, $2, $3, subject => $4)").bind(namespace).bind("t");
    publish().bind(r#"{"a": 1}"#).bind("s").execute(&pool).await.unwrap();
    publish().bind(json!({"a": 1})).bind(None::<String>).execute(&pool).await.unwrap();
    let id = Postgres::psql(
        &url,
        &[&format!(r#"SELECT outbox.publish('{namespace}', 't', '{{"a": 1}}', extensions => '{{"k": 1}}')"#)],
    );

    assert_eq!(id.unwrap().len(), 36);
    let stored = format!(
        r#"SELECT count(*) FROM outbox.events WHERE convert_from(data, 'UTF8')::jsonb = '{{"a": 1}}' AND source = '/{namespace}'"#
    );
    assert_eq!(install.count(&stored).await, 8);
}

#[tokio::test]
async fn each_limit_is_refused_by_name_and_its_edge_is_accepted() {
    let install = install().await;
    for (arguments, refusal) in [
        ("'a', 't', to_json(repeat('x', 1048575))", "the limit is 1 MiB"),
        ("'a', 't', '{'", "data is not valid JSON"),
        ("'a', 't', ''", "data is not valid JSON"),
        ("'a', 't', NULL", "data is NULL"),
        ("'a', 't', repeat('[', 100000) || repeat(']', 100000)", "nested too deeply"),
        ("'a', NULL, '1'", "type is NULL"),
        ("'a', '', '1'", "type is empty"),
        ("'a', repeat('é', 129), '1'", "type is 258 bytes; the limit is 256"),
        ("'a', 'outboxd.x', '1'", "reserved"),
        ("'a', 't', '1', id => repeat('x', 257)", "id is 257 bytes; the limit is 256"),
        ("'a', 't', '1', source => repeat('x', 1025)", "the limit is 1024"),
        ("'a', 't', '1', subject => repeat('x', 2049)", "the limit is 2048"),
        (r"'a', 't', '1', subject => E'a\nb'", "subject has a control character"),
        (r"'a', 't', '1', source => E'\u009b'", "source has a control character"),
        ("'Shop!', 't', '1'", "namespace must name a Kubernetes namespace"),
        ("NULL, 't', '1'", "namespace must name a Kubernetes namespace"),
        ("'a', 't', '1', extensions => '[]'", "must be a JSON object"),
        (r#"'a', 't', '1', extensions => '{"outboxnamespace": "b"}'"#, "is reserved"),
        (r#"'a', 't', '1', extensions => '{"My-Key": 1}'"#, "lower-case letters and digits"),
        (r#"'a', 't', '1', extensions => '{"n": 2147483648}'"#, "32-bit integer"),
        (r#"'a', 't', '1', extensions => '{"n": {}}'"#, "32-bit integer"),
        (r#"'a', 't', '1', extensions => '{"partitionkey": 7}'"#, "must be a string"),
        ("'a', 't', '1', extensions => jsonb_build_object('k', repeat('x', 5000))", "the limit is 4096"),
        ("'a', 't', '1', deliver_after => 'infinity'", "between the years"),
    ] {
        let error = psql(&install, &format!("SELECT outbox.publish({arguments})")).unwrap_err();
        assert!(error.contains(refusal), "{arguments}: {error}");
    }
    let random = |bytes| format!("left((SELECT string_agg(md5(n::text), '') FROM generate_series(1, 99) n), {bytes})");
    let edge =
        format!("'a', {0}, to_json(repeat('x', 1048574)), {1}, {2}, {0}", random(256), random(2048), random(1024));
    psql(&install, &format!("SELECT outbox.publish({edge})")).unwrap();
    assert_eq!(install.count("SELECT count(*) FROM outbox.events").await, 1);
}

#[tokio::test]
async fn a_repeated_id_is_a_no_op_unless_the_event_differs() {
    let install = install().await;
    let publish = |rest: &str| psql(&install, &format!("SELECT outbox.publish({rest}, id => 'once')"));
    for same_or_elsewhere in ["'a', 't', '1'", "'a', 't', '2'", "'b', 't', '1'", "'a', 'u', '1', source => '/other'"] {
        assert_eq!(publish(same_or_elsewhere).unwrap(), "once");
    }
    assert!(publish("'a', 'u', '1'").unwrap_err().contains("another type or subject"));
    assert!(publish("'a', 't', '1', subject => 's'").unwrap_err().contains("another type or subject"));
    assert_eq!(install.count("SELECT count(*) FROM outbox.inbox").await, 3);
}

#[tokio::test]
async fn a_publisher_can_publish_and_capture_for_its_namespace_and_do_nothing_else() {
    let install = install().await;
    let ((role, url), namespace) = (publisher(&install).await, &install.namespace);
    let publish = |url: &str, first: &str, to: &str| {
        Postgres::psql(url, &[first, &format!("SELECT outbox.publish('{to}', 't', '1')")])
    };

    let session = SERVERS.postgres.direct_url(&role, namespace);
    publish(&session, "CREATE TEMP TABLE publishers AS SELECT 'other' AS namespace", namespace).unwrap();
    assert!(
        publish(&url, "", "other").unwrap_err().to_string().contains(&format!("grant_publisher('{role}', 'other')"))
    );
    // Any other function runs with the caller's own rights, and those reach no table.
    let rights = format!(
        "SELECT proname FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace AND prosecdef
             AND has_function_privilege('{role}', oid, 'EXECUTE')
         UNION SELECT relname FROM pg_class WHERE relnamespace = 'outbox'::regnamespace AND relkind IN ('r', 'v', 'S')
             AND has_table_privilege('{role}', oid, 'SELECT, INSERT, UPDATE, DELETE')
         ORDER BY 1"
    );
    assert_eq!(
        psql(&install, &rights).unwrap(),
        "captures\npublish\npublish_changes\nregister_capture\nunregister_capture"
    );
    assert!(Postgres::psql(&url, &["DELETE FROM outbox.captures"]).is_err());

    let superuser = SERVERS.postgres.direct_url("postgres", namespace);
    assert!(publish(&superuser, &format!("SET ROLE {role}"), "other").is_err(), "SET ROLE counts, not the login");
    SERVERS.postgres.create_role(&format!("{role}_pod"));
    SERVERS.postgres.as_superuser(&[&format!("GRANT {role} TO {role}_pod")]).unwrap();
    publish(&SERVERS.postgres.url(&format!("{role}_pod"), namespace), "", namespace).unwrap();

    install.sql(&format!("SELECT outbox.revoke_publisher('{role}', '{namespace}')")).await;
    assert!(publish(&url, "", namespace).unwrap_err().to_string().contains("permission denied"));
    assert!(
        psql(&install, "SELECT outbox.grant_publisher('x; DROP TABLE y', 'a')")
            .unwrap_err()
            .contains("there is no role")
    );
}
