//! `outboxd relay`, on each of its databases.

use std::process::Command;

use harness::{Caller, Mysql, Process, eventually, output_of};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, MySqlPool, PgPool, SqlitePool};

use crate::{SERVERS, api::*, unique_name, world::*};

enum Pool {
    Postgres(PgPool),
    Mysql(MySqlPool),
    Sqlite(SqlitePool),
}

macro_rules! with_pool {
    ($application:expr, $pool:ident => $code:expr) => {
        match &$application.pool {
            Pool::Postgres($pool) => $code,
            Pool::Mysql($pool) => $code,
            Pool::Sqlite($pool) => $code,
        }
    };
}

/// An application with a database of its own.
pub struct Application {
    pub world: World,
    pub admin: Caller,
    pub url: String,
    pool: Pool,
}

impl Application {
    pub async fn with(url: impl FnOnce(&World) -> String) -> Self {
        let (world, admin) = served().await;
        let url = url(&world);
        let pool = match url.split(':').next().unwrap() {
            "postgres" => Pool::Postgres(harness::pool(&url)),
            "mysql" => Pool::Mysql(MySqlPool::connect(&url).await.unwrap()),
            _ => Pool::Sqlite(SqlitePool::connect(&format!("{url}?mode=rwc")).await.unwrap()),
        };
        world.scratch.write("token", &admin.token);
        Self { world, admin, url, pool }
    }

    fn command(&self, flags: &[&str]) -> Command {
        let mut command = self.world.command(&[&["relay", "--server", &self.admin.api.url], flags].concat());
        command.env("DATABASE_URL", &self.url).env("OUTBOXD_NAMESPACE", &self.world.namespace).env_remove("KUBECONFIG");
        command.env("OUTBOXD_TOKEN_FILE", self.world.scratch.path("token"));
        command
    }

    pub fn relay(&self, flags: &[&str]) -> Process {
        self.world.spawn(&mut self.command(flags))
    }

    pub async fn create_tables(&self, flags: &[&str]) {
        self.sql(&output_of(self.command(flags).arg("--print-schema")).unwrap()).await;
    }

    pub async fn sql(&self, sql: &str) {
        with_pool!(self, pool => sqlx::raw_sql(AssertSqlSafe(sql)).execute(pool).await.map(drop)).unwrap();
    }

    pub async fn count(&self, from: &str) -> i64 {
        let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
        with_pool!(self, pool => sqlx::query_scalar(sql).fetch_one(pool).await).unwrap()
    }

    pub async fn empties(&self, table: &str) {
        eventually(async || (self.count(table).await == 0).then_some(()).ok_or("an empty table")).await;
    }

    pub async fn events(&self) -> i64 {
        self.world.count("SELECT count(*) FROM outbox.events").await
    }

    async fn does_everything(&self) {
        self.create_tables(&[]).await;
        self.survives_kills_under_load().await;
        self.sets_bad_rows_aside().await;
        self.reads_debeziums_layout().await;
    }

    async fn survives_kills_under_load(&self) {
        const ROUNDS: i64 = 8;
        for round in 0..ROUNDS {
            let insert = async |part: i64| {
                let rows = (0..100).map(|n| format!("('load', '{}')", round * 1000 + part * 100 + n));
                self.sql(&format!(
                    "INSERT INTO outbox_events (type, data) VALUES {}",
                    rows.collect::<Vec<_>>().join(",")
                ))
                .await;
            };
            let killer = async {
                let (before, mut relay) = (self.events().await, self.relay(&[]));
                let started = std::time::Instant::now();
                // With no pause, so that the kill falls between a commit and its delete.
                while self.events().await == before {
                    assert!(relay.has_exited().is_none());
                    assert!(started.elapsed().as_secs() < 80, "the relay publishes nothing");
                }
                relay.kill();
            };
            tokio::join!(killer, async {
                for part in 0..10 {
                    insert(part).await;
                }
            });
        }
        let _relay = self.relay(&[]);
        self.empties("outbox_events").await;
        let in_place =
            "SELECT count(*) FROM (SELECT convert_from(data, 'UTF8')::int AS n, row_number() OVER (ORDER BY number)
            FROM outbox.events) AS e WHERE n = row_number - 1";
        assert_eq!((self.events().await, self.world.count(in_place).await), (ROUNDS * 1000, ROUNDS * 1000));
    }

    async fn sets_bad_rows_aside(&self) {
        let matches = json!([{"types": ["order.*", "Paid"]}]);
        self.world.hook_with(json!({"matches": matches, "orderBy": "All"})).await;
        let typed = json!({"type": "order.typed", "schema": {"type": "object"}});
        self.world.resource("EventType", "typed").set(typed).await;
        let data = r#"{"z": 1.50,  "é": "😀"}"#;
        self.sql(&format!(
            r#"INSERT INTO outbox_events (type, data, subject, extensions) VALUES ('outboxd.x', '1', NULL, NULL),
               ('order.typed', '1', NULL, NULL), ('order.paid', '{data}', 'orders/7', '{{"region": "eu"}}')"#
        ))
        .await;
        let relay = self.relay(&[]);
        let request = self.world.receiver.receives(1).await.remove(0);
        assert!(str::from_utf8(&request.body).unwrap().contains(data));
        assert_eq!([&request.json()["subject"], &request.json()["region"]], ["orders/7", "eu"]);
        let age = jiff::Timestamp::now().duration_since(request.json()["time"].as_str().unwrap().parse().unwrap());
        assert!(age.abs().as_mins() < 10, "{age}");
        for (type_, reason) in [("outboxd.x", "reserved"), ("order.typed", "EventType typed")] {
            let rows = format!("outbox_events_rejected WHERE type = '{type_}' AND reason LIKE '%{reason}%'");
            assert_eq!(self.count(&rows).await, 1, "{}", relay.log());
        }
        has_metric(&relay, "outboxd_relay_rejected_total 2").await;
    }

    async fn reads_debeziums_layout(&self) {
        let flags = ["--columns=debezium", "--table=outbox"];
        self.create_tables(&flags).await;
        self.sql(
            r#"INSERT INTO outbox (aggregatetype, aggregateid, type, payload) VALUES ('Order', '7', 'Paid', '[1]')"#,
        )
        .await;
        let _relay = self.relay(&flags);
        let event: Value = self.world.receiver.receives(2).await[1].json();
        assert_eq!(json!([event["subject"], event["partitionkey"], event["data"]]), json!(["Order/7", "7", [1]]));
        self.empties("outbox").await;
    }
}

#[tokio::test]
async fn postgres() {
    Application::with(|_| SERVERS.postgres.create_database(&unique_name())).await.does_everything().await;
}

#[tokio::test]
async fn mysql() {
    let server = Mysql::start().await;
    Application::with(|_| server.url.clone()).await.does_everything().await;
}

pub fn sqlite_file(world: &World) -> String {
    format!("sqlite:{}", world.scratch.path("app.db").display())
}

#[tokio::test]
async fn sqlite() {
    Application::with(sqlite_file).await.does_everything().await;
}

#[tokio::test]
async fn it_says_what_it_waits_for_and_takes_up_a_rotated_token() {
    let application = Application::with(sqlite_file).await;
    let world = &application.world;
    world.scratch.write("token", "expired");
    let relay = application.relay(&[]);
    relay.logs("token").await;
    world.account("relay", &["create events"]).await;
    world.scratch.write("token", world.token("relay", true) + "\n");
    relay.logs("--print-schema").await;
    application.create_tables(&[]).await;
    application.sql("INSERT INTO outbox_events (type, data) VALUES ('t', '1')").await;
    application.empties("outbox_events").await;
    assert_eq!(application.events().await, 1);
    relay.ready().await;
}
