//! The dispatchers' own database role.

use harness::{Postgres, output_of};
use serde_json::json;

use crate::{
    SERVERS,
    api::{cli::says, served_with},
    world::*,
};

#[tokio::test]
async fn a_dispatchers_role_does_all_of_its_work_and_nothing_of_the_owners() {
    let mut install = crate::install().await;
    install.restrict_dispatchers(&SERVERS.postgres).await;
    let role = format!("{}_dispatcher", install.namespace);
    let as_role =
        |sql: &str| Postgres::psql(&SERVERS.postgres.url(&role, role.trim_end_matches("_dispatcher")), &[sql]);
    // An upgrade grants what it adds, and a restart has the dispatcher begin an epoch.
    install.sql("CREATE TABLE outbox.added (); DROP FUNCTION outbox.repair_text").await;
    output_of(&mut install.command(&["migrate"])).unwrap();
    as_role("DELETE FROM outbox.added; SELECT outbox.repair_text(0), outbox.advance_sequences()").unwrap();
    for sql in [
        "ALTER TABLE outbox.events ADD x int",
        "DROP TABLE outbox.history",
        "TRUNCATE outbox.history",
        "CREATE TABLE outbox.own ()",
        "CREATE OR REPLACE FUNCTION outbox.refuse(problem text) RETURNS void LANGUAGE sql AS ''",
        "CREATE TRIGGER t AFTER INSERT ON outbox.events EXECUTE FUNCTION outbox.publish_changes()",
        "SELECT outbox.grant_publisher(current_user::text, 'shop')",
        "SELECT outbox.grant_dispatcher(current_user::text)",
        "SELECT outbox.set_owner(current_user::text)",
        "SELECT outbox.clear_events()",
        "INSERT INTO outbox.publishers VALUES ('shop', current_user)",
        "INSERT INTO outbox.dispatcher_roles VALUES ('postgres')",
        "UPDATE outbox.captured_tables SET publisher = NULL",
        "DELETE FROM outbox.owner",
        "DELETE FROM outbox.migrations",
        "UPDATE outbox.functions SET revision = 99",
    ] {
        let error = as_role(sql).expect_err(sql).to_string();
        assert!(error.contains("permission denied") || error.contains("must be owner"), "{sql}: {error}");
    }

    let (world, admin) = served_with(install, &["--retain-rows=1"]).await;
    world.receiver.answer_with(400);
    world.hook_with(json!({"retry": quickly(1), "matches": [{"types": ["order.*"]}]})).await;
    says(&world, &admin, "publish order.created 1 --subject a", 0, "").await;
    world.hook().delivery(json!({"failed": 1})).await;
    world.receiver.answer_with(200);
    for line in
        ["requeue --subscription hook", "test hook", "replay hook --since 1h", "erase --subject a --yes", "status"]
    {
        says(&world, &admin, line, 0, "").await;
        world.hook().drained().await;
    }
    assert!(!world.dispatcher.log().contains("permission denied"), "{}", world.dispatcher.log());

    world.sql(&format!("SELECT outbox.revoke_dispatcher('{role}')")).await;
    assert!(as_role("SELECT FROM outbox.events").is_err());
    let to_the_owner = Postgres::psql(&world.database_url, &["SELECT outbox.grant_dispatcher(current_user::text)"]);
    assert!(to_the_owner.unwrap_err().to_string().contains("create one that has none"));
}
