//! `outboxd migrate --print`.

use harness::{Install, output_of};

use super::*;
use crate::world::{World, to};

fn apply_script(laptop: &Laptop, url: &str) {
    let script = output_of(laptop.command("migrate --print").env_clear()).unwrap();
    let file = laptop.home.write("outbox.sql", script);
    output_of(Command::new("psql").args([url, "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file"]).arg(file)).unwrap();
}

/// The schema with its grants, and the records of what has been applied.
fn dump(laptop: &Laptop) -> String {
    let schema = output_of(Command::new("pg_dump").args(["--schema-only", "--no-owner", &laptop.url])).unwrap();
    let applied =
        "SELECT version, description, checksum, revision, digest FROM outbox.migrations, outbox.functions ORDER BY 1";
    schema.lines().filter(|line| !line.starts_with('\\')).collect::<Vec<_>>().join("\n") + &laptop.sql(applied)
}

#[tokio::test]
async fn the_script_makes_what_migrate_makes_also_twice_and_from_the_last_release() {
    let [migrated, printed, upgraded] = [(); 3].map(|()| Laptop::new());
    output_of(&mut migrated.command("migrate")).unwrap();
    apply_script(&printed, &printed.url);
    apply_script(&printed, &printed.url);
    assert_eq!(dump(&printed), dump(&migrated));

    let released = crate::chart::files_in("src/store/migrations").into_iter().take(8).map(|file| read(&file));
    upgraded.sql("CREATE SCHEMA outbox");
    let columns =
        "version bigint PRIMARY KEY, description text NOT NULL, installed_on timestamptz NOT NULL DEFAULT now(),
        success boolean NOT NULL, checksum bytea NOT NULL, execution_time bigint NOT NULL";
    upgraded.sql(&format!("CREATE TABLE outbox.migrations ({columns})"));
    released.for_each(|sql| drop(upgraded.sql(&sql)));
    let rows = migrated.sql("SELECT json_agg(m) FROM outbox.migrations m WHERE version <= 8");
    upgraded.sql(&format!(
        "INSERT INTO outbox.migrations SELECT * FROM json_populate_recordset(NULL::outbox.migrations, '{rows}')"
    ));
    apply_script(&upgraded, &upgraded.url);
    assert_eq!(dump(&upgraded), dump(&migrated));
}

#[tokio::test]
async fn published_shows_data_as_it_was_written_until_it_is_cleared() {
    let laptop = Laptop::new();
    apply_script(&laptop, &laptop.url);
    laptop.sql(r#"SELECT outbox.publish('shop', 't', '{"b": 1.50,  "a": "é"}', subject => 's', id => 'i')"#);
    let row = laptop.sql("SELECT number, namespace, type, data, subject, source, id, extensions FROM outbox.published");
    assert_eq!(row, r#"1|shop|t|{"b": 1.50,  "a": "é"}|s|/shop|i|{}"#);
    assert_eq!(laptop.sql("SELECT outbox.clear_events()"), "1");
    laptop.sql("SELECT outbox.publish('shop', 'other', '1', id => 'i')");
    assert_eq!(laptop.sql("SELECT type FROM outbox.published"), "other");
}

#[tokio::test]
async fn an_install_with_a_role_of_its_own_takes_over_what_an_application_made_and_dev_has_used() {
    let (laptop, receiver) = (Laptop::new(), Receiver::start().await);
    let (name, role) = (&laptop.name, format!("{}_outboxd", laptop.name));
    apply_script(&laptop, &laptop.url);
    laptop.sql(&format!("SELECT outbox.grant_publisher('{name}', '{name}'); CREATE TABLE orders (id int PRIMARY KEY)"));
    laptop.sql(&format!("SELECT outbox.capture('{name}', 'orders', '{{id}}')"));
    let publish = |number: i64| laptop.sql(&format!("SELECT outbox.publish('{name}', 't', '{number}')"));
    let spec = to(&receiver, json!({"retry": {"initialDelay": "1h"}, "matches": [{"types": ["t", "data.*"]}]}));
    let mut hook = manifest("WebhookSubscription", "hook", spec.clone());
    hook["metadata"]["namespace"] = name.as_str().into();
    laptop.write("hook.json", hook);
    receiver.answer_with(503);
    let mut dev = laptop.dev("").await;
    publish(1);
    receiver.receives(1).await;
    dev.process.stop().await;
    publish(2);

    SERVERS.postgres.create_role(&role);
    SERVERS.postgres.as_superuser(&[&format!("GRANT {role} TO {name}")]).unwrap();
    laptop.sql(&format!("SELECT outbox.set_owner('{role}')"));
    SERVERS.postgres.as_superuser(&[&format!("REVOKE {role} FROM {name}")]).unwrap();
    receiver.answer_with(200);
    let install = Install::on(SERVERS.cluster.clone(), OUTBOXD.as_ref(), name, SERVERS.postgres.url(&role, name)).await;
    install.webhook("hook").apply(spec).await;
    let world = World::of(install, &[]).await;
    world.hook().ready().await;
    // The application's migration runs in production too, and does nothing there.
    apply_script(&laptop, &laptop.url);
    publish(3);
    laptop.sql("INSERT INTO orders VALUES (7)");
    world.hook().delivery(json!({"delivered": 4, "pending": 0})).await;
    assert_eq!(receiver.numbers(), [-1, 1, 2, 3]);
    assert!(Postgres::psql(&laptop.url, &["SELECT FROM outbox.published"]).is_err());
    output_of(&mut world.command(&["migrate"])).unwrap();
}
