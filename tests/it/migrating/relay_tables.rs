//! The relay on tables that others have made: ids that repeat, unusual types and names.

use harness::{Mysql, eventually};
use serde_json::{Value, json};

use super::relay::{Application, sqlite_file};
use crate::{SERVERS, api::ok, unique_name};

const DEBEZIUM: &str = "--columns=debezium";
const COLUMNS: &str = "aggregatetype varchar(99), aggregateid varchar(99), type varchar(99)";

impl Application {
    async fn on_postgres(encoding: &str) -> Self {
        Self::with(|_| SERVERS.postgres.create_database_in(encoding, &unique_name())).await
    }

    /// Makes a table in Debezium's layout, and returns the flags to read it with.
    async fn table(&self, name: &str, id: &str, rest: &str) -> [String; 2] {
        self.sql(&format!("CREATE TABLE {name} (id {id}, {COLUMNS}, {rest})")).await;
        let flags = [DEBEZIUM.to_owned(), format!("--table={name}")];
        self.create_tables(&[&flags[0], &flags[1]]).await;
        flags
    }

    async fn insert(&self, table: &str, payload: &str) {
        self.sql(&format!(
            "INSERT INTO {table} (aggregatetype, aggregateid, type, payload) VALUES ('Order', '7', 'Paid', '{payload}')"
        ))
        .await;
    }

    /// The id and data of each event, in order.
    async fn stored(&self) -> Vec<(String, String)> {
        let events = "SELECT id, convert_from(data, 'UTF8') FROM outbox.events ORDER BY number";
        sqlx::query_as(events).fetch_all(&self.world.database).await.unwrap()
    }

    /// As the previous release did, just before it died.
    async fn publish_plainly(&self, id: &str, data: i64) {
        let event = json!({"specversion": "1.0", "id": id, "source": format!("/{}", self.world.namespace), "type": "Paid",
            "subject": "Order/7", "partitionkey": "7", "aggregatetype": "Order", "data": data});
        ok(self.admin.post("/events").header("content-type", "application/cloudevents+json").body(event.to_string()))
            .await;
    }

    async fn keeps_the_rows_of_two_tables_apart(&self, counter: &str) {
        let tables =
            [self.table("one", counter, "payload text").await, self.table("two", counter, "payload text").await];
        for (table, payloads) in [("one", ["1", "2"]), ("two", ["3", "2"])] {
            for payload in payloads {
                self.insert(table, payload).await;
            }
        }
        self.publish_plainly("1", 1).await;
        for (table, [columns, name]) in ["one", "two"].iter().zip(&tables) {
            let _relay = self.relay(&[columns, name]);
            self.empties(table).await;
        }
        let (ids, data): (Vec<String>, Vec<String>) = self.stored().await.into_iter().unzip();
        assert_eq!(data, ["1", "2", "3", "2"]);
        assert!(ids[..2] == ["1", "2"] && ids[2].starts_with("1-") && ids[3].starts_with("2-"), "{ids:?}");
    }

    /// The table has no key, and an application has given three rows one id.
    async fn sets_aside_what_differs_from_the_event_with_its_id(&self) {
        let [columns, name] = self.table("loose", "varchar(99)", "payload text, place integer").await;
        self.sql("INSERT INTO loose (id, type, payload, place) VALUES ('a', 't', '10', 1), ('a', 't', '11', 2), ('a', 't', '10', 3)").await;
        let before = self.stored().await.len();
        let _relay = self.relay(&[&columns, &name, "--order-by=place"]);
        self.empties("loose").await;
        assert_eq!(self.stored().await[before..], [("a".to_owned(), "10".to_owned())]);
        assert_eq!(
            (self.count("loose_rejected").await, self.count("loose_rejected WHERE payload = '11'").await),
            (1, 1)
        );
    }
}

#[tokio::test]
async fn counted_ids_in_postgres() {
    let application = Application::on_postgres("UTF8").await;
    application.keeps_the_rows_of_two_tables_apart("bigserial PRIMARY KEY").await;
    application.sets_aside_what_differs_from_the_event_with_its_id().await;

    application.sql("TRUNCATE one RESTART IDENTITY").await;
    application.insert("one", "9").await;
    application.insert("one", "2").await;
    let _relay = application.relay(&[DEBEZIUM, "--table=one"]);
    application.empties("one").await;
    assert_eq!(application.events().await, 7);
}

#[tokio::test]
async fn counted_ids_in_mysql() {
    let server = Mysql::start().await;
    let application = Application::with(|_| server.url.clone()).await;
    application.keeps_the_rows_of_two_tables_apart("bigint AUTO_INCREMENT PRIMARY KEY").await;
    application.sets_aside_what_differs_from_the_event_with_its_id().await;
}

#[tokio::test]
async fn counted_ids_in_sqlite() {
    let application = Application::with(sqlite_file).await;
    application.keeps_the_rows_of_two_tables_apart("integer PRIMARY KEY AUTOINCREMENT").await;
    application.sets_aside_what_differs_from_the_event_with_its_id().await;
}

#[tokio::test]
async fn rows_that_are_alike_and_all_get_the_id_1_in_sqlite_are_each_an_event() {
    let application = Application::with(sqlite_file).await;
    let [columns, name] = application.table("outbox", "integer PRIMARY KEY", "payload text").await;
    application.insert("outbox", "5").await;
    application.publish_plainly("1", 5).await;
    for expected in 1..=4 {
        let _relay = application.relay(&[&columns, &name]);
        application.empties("outbox").await;
        assert_eq!(application.events().await, expected);
        application.insert("outbox", "5").await;
    }

    // The row is published and cannot be deleted, so it is read again and again.
    application.sql("CREATE TRIGGER keeps BEFORE DELETE ON outbox BEGIN SELECT RAISE(ABORT, 'kept'); END").await;
    application.relay(&[&columns, &name]).logs("kept").await;
    application.sql("DROP TRIGGER keeps").await;
    let _relay = application.relay(&[&columns, &name]);
    application.empties("outbox").await;
    assert_eq!((application.events().await, application.count("outbox_relay_tokens").await), (5, 0));
}

#[tokio::test]
async fn a_large_objects_number_is_not_taken_for_the_data() {
    let application = Application::on_postgres("UTF8").await;
    let large = r#"lo_from_bytea(0, '{"total": 12}')"#;
    let [columns, name] = application.table("typed", "uuid DEFAULT gen_random_uuid()", "payload oid").await;
    application.sql(&format!("INSERT INTO typed (type, payload) VALUES ('t', {large})")).await;
    application.relay(&[&columns, &name]).logs("has the type oid").await;

    let [columns, name] = application.table("texts", "uuid DEFAULT gen_random_uuid()", "payload text").await;
    application
        .sql(&format!(
            "INSERT INTO texts (type, payload) VALUES ('t', {large}), ('t', lo_create(4000000000)), ('t', '9999999999')"
        ))
        .await;
    let _relay = application.relay(&[&columns, &name]);
    application.empties("texts").await;
    let kept = (
        application.count("typed").await,
        application.count("texts_rejected WHERE reason LIKE '%large object%'").await,
    );
    assert_eq!((application.events().await, kept), (1, (1, 2)));
}

#[tokio::test]
async fn a_table_that_was_made_without_quotes_is_found_and_its_time_and_trace_are_kept() {
    let application = Application::on_postgres("UTF8").await;
    application.sql("CREATE SCHEMA inventory").await;
    let rest = "payload bytea, timestamp timestamp, tracingspancontext varchar(256), tenant text";
    let [columns, name] = application.table("inventory.OutboxEvent", "uuid PRIMARY KEY", rest).await;
    assert_eq!(application.count("pg_tables WHERE schemaname = 'inventory'").await, 2);
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    application.sql(&format!(
        r"INSERT INTO inventory.OutboxEvent VALUES (gen_random_uuid(), 'Order', '7', 'Paid', '[1.50]', '2024-05-06 07:08:09', E'#now\ntraceparent={trace}\n')"
    ))
    .await;
    application.world.hook_with(json!({})).await;

    let relay = application.relay(&[&columns, &name]);
    let event: Value = application.world.receiver.receives(1).await[0].json();
    assert_eq!(
        json!([event["time"], event["traceparent"], event["data"]]),
        json!(["2024-05-06T07:08:09Z", trace, [1.5]])
    );
    relay.logs("all are published, also any that Debezium has sent").await;
    relay.logs("tenant").await;
}

#[tokio::test]
async fn a_row_with_bytes_that_are_no_text_is_set_aside_and_stalls_no_other() {
    for (encoding, byte) in [("SQL_ASCII", r"\xe9"), ("WIN1252", r"\x81")] {
        let application = Application::on_postgres(encoding).await;
        application.create_tables(&[]).await;
        application.sql(&format!("INSERT INTO outbox_events (type, data, subject) VALUES ('t', '1', '€'), ('t', '2', E'{byte}'), ('t', '3', NULL)")).await;
        // Without an index to go by, the whole table is sorted.
        let _relay = application.relay(&["--order-by=ctid"]);
        application.empties("outbox_events").await;
        assert_eq!((application.events().await, application.count("outbox_events_rejected").await), (2, 1));
    }
}

#[tokio::test]
async fn a_row_that_is_updated_after_it_was_read_is_not_deleted() {
    let application = Application::on_postgres("UTF8").await;
    let [columns, name] = application.table("outbox", "bigserial PRIMARY KEY", "payload text").await;
    application.insert("outbox", "1").await;
    let mut update = harness::pool(&application.url).begin().await.unwrap();
    sqlx::query("UPDATE outbox SET payload = '2'").execute(&mut *update).await.unwrap();
    let _relay = application.relay(&[&columns, &name]);
    eventually(async || (application.events().await == 1).then_some(()).ok_or("the first version")).await;
    update.commit().await.unwrap();

    application.empties("outbox").await;
    assert_eq!(application.stored().await.into_iter().map(|(_, data)| data).collect::<Vec<_>>(), ["1", "2"]);
}

#[tokio::test]
async fn a_row_that_a_trigger_keeps_and_rewrites_is_one_event() {
    let application = Application::on_postgres("UTF8").await;
    let [columns, name] =
        application.table("outbox", "bigserial PRIMARY KEY", "payload text, tries integer DEFAULT 0").await;
    application.sql(
        "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE outbox SET tries = tries + 1; RETURN NULL; END $$;
         CREATE TRIGGER keep BEFORE DELETE ON outbox FOR EACH ROW EXECUTE FUNCTION keep()",
    )
    .await;
    application.insert("outbox", "1").await;
    let relay = application.relay(&[&columns, &name]);
    eventually(async || (application.count("outbox WHERE tries > 3").await == 1).then_some(()).ok_or("four tries"))
        .await;
    relay.logs("look for a trigger").await;
    assert_eq!(application.events().await, 1);
}

#[tokio::test]
async fn sqlite_rows_that_share_an_id_or_say_now_are_each_published_once() {
    let application = Application::with(sqlite_file).await;
    let [columns, name] = application.table("outbox", "integer", "payload text, timestamp text DEFAULT 'now'").await;
    application.sql("INSERT INTO outbox (id, type, payload) VALUES (7, 't', '1'), (7, 't', '2')").await;
    let _relay = application.relay(&[&columns, &name, "--order-by=rowid"]);
    application.empties("outbox").await;
    application.sql("INSERT INTO outbox (id, type, payload) VALUES (7, 't', '3'), (7, 't', '4')").await;
    application.empties("outbox").await;
    assert_eq!(application.stored().await.into_iter().map(|(_, data)| data).collect::<Vec<_>>(), ["1", "2", "3", "4"]);
}

#[tokio::test]
async fn a_repeated_id_with_another_delay_or_extension_is_set_aside() {
    let application = Application::with(sqlite_file).await;
    application.create_tables(&[]).await;
    let _relay = application.relay(&[]);
    for rest in ["NULL, NULL", "NULL, NULL", "'2999-01-01', NULL", r#"NULL, '{"partitionkey": "7"}'"#] {
        application
            .sql(&format!(
                "INSERT INTO outbox_events (id, type, data, deliver_after, extensions) VALUES ('a', 't', '1', {rest})"
            ))
            .await;
        application.empties("outbox_events").await;
    }
    assert_eq!((application.events().await, application.count("outbox_events_rejected").await), (1, 2));
}
