//! With PostgreSQL and the binary, and no cluster.

mod apps;
mod schema;

use std::process::Command;

use harness::{
    Api, Browser, Caller, Customer, Postgres, Process, Public, Receiver, Scratch, Slack, eventually, free_port,
};
use serde_json::json;

use crate::{
    OUTBOXD, SERVERS,
    api::{cli::run, ok, refused},
    chart::read,
};

/// A developer's machine: an empty database, a home directory, and a folder for manifests.
struct Laptop {
    name: String,
    url: String,
    home: Scratch,
}

struct Dev {
    process: Process,
    admin: Caller,
    public: Public,
}

impl Laptop {
    fn new() -> Self {
        let (name, home) = (crate::unique_name(), Scratch::create());
        std::fs::create_dir(home.path("manifests")).unwrap();
        Self { url: SERVERS.postgres.create_database(&name), name, home }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(OUTBOXD);
        command.args(line.split_whitespace()).current_dir(self.home.path("")).env_clear();
        command.env("DATABASE_URL", &self.url).env("HOME", self.home.path(""));
        command
    }

    fn write(&self, name: &str, text: impl ToString) {
        self.home.write(&format!("manifests/{name}"), text.to_string());
    }

    fn sql(&self, sql: &str) -> String {
        Postgres::psql(&self.url, &[sql]).unwrap()
    }

    fn secret_of(&self, name: &str) -> String {
        std::fs::read_to_string(self.home.path(&format!(".local/state/outboxd/shop/{name}-signing"))).unwrap()
    }

    async fn dev(&self, flags: &str) -> Dev {
        let (api, public) = (Api::at(free_port()), Public::on_a_free_port());
        let line = format!("dev -f manifests -n shop --port {} --public-port {} {flags}", api.port, public.port);
        let process = Process::spawn(&mut self.command(&line), &self.home.path(&format!("{}.log", api.port)));
        process.logs("until Ctrl-C").await;
        let token = process.log().split_once("OUTBOXD_TOKEN=").unwrap().1[..32].to_owned();
        Dev { process, admin: Caller { api, namespace: "shop".to_owned(), token }, public }
    }

    /// Runs another command against `outboxd dev`, and checks its exit code and that it prints the words.
    async fn says(&self, dev: &Dev, line: &str, code: i32, words: &str) -> String {
        let mut command = self.command(line);
        command.env("OUTBOXD_SERVER", &dev.admin.api.url).env("OUTBOXD_TOKEN", &dev.admin.token);
        command.env("OUTBOXD_NAMESPACE", "shop");
        let printed = run(command, code).await;
        assert!(printed.contains(words), "{line}: {printed}");
        printed
    }
}

fn manifest(kind: &str, name: &str, spec: serde_json::Value) -> serde_json::Value {
    json!({"apiVersion": "outboxd.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// The example, which sends to the Service `billing`, on another port.
fn billing(port: u16) -> String {
    read("examples/billing.yaml").replace(":8080", &format!(":{port}"))
}

#[tokio::test]
async fn an_example_delivers_a_signed_event_and_shows_it_in_the_console_and_again_after_a_restart() {
    let (laptop, receiver) = (Laptop::new(), Receiver::start().await);
    laptop.write("billing.yaml", billing(receiver.address.port()));
    let mut dev = laptop.dev("").await;
    laptop.says(&dev, "publish order.created 1 --id first", 0, "first").await;
    let secret = laptop.secret_of("billing");
    assert!(receiver.receives(1).await[0].is_signed_by(&secret) && !dev.process.log().contains(&secret));
    laptop.says(&dev, "test billing", 0, "").await;
    laptop.says(&dev, "status", 0, "whs/billing Healthy").await;
    refused(Caller { token: "0".repeat(32), ..dev.admin.clone() }.get("/events"), 401, "not valid").await;
    assert!(run(laptop.command("dev -f manifests --port 0 --public-port 0"), 1).await.contains("stop that one first"));
    let holders = "SELECT state, backend_xmin, backend_xid FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE locktype = 'advisory' AND datname = current_database()";
    assert_eq!(laptop.sql(holders), "idle in transaction||");

    let browser = Browser::start().await;
    browser.open(dev.process.log().lines().find_map(|line| line.strip_prefix("The console: ")).unwrap()).await;
    browser.click("billing").await;
    browser.shows("dl", "order.*").await;
    browser.click("Deliveries").await;
    browser.shows("tbody", "order.created").await;

    assert!(dev.process.stop().await.success());
    laptop.sql("SELECT outbox.publish('shop', 'order.paid', '2')");
    let again = laptop.dev("").await;
    assert!(receiver.receives(3).await[2].is_signed_by(&secret) && again.admin.token == dev.admin.token);
    assert_eq!(laptop.sql("SELECT outbox.clear_events() >= 3"), "t");
    assert_eq!(ok(again.admin.get("/deliveries")).await["total"], 0);
}

#[tokio::test]
async fn edits_are_followed_and_a_mistake_is_shown_and_changes_nothing() {
    let (laptop, first, second) = (Laptop::new(), Receiver::start().await, Receiver::start().await);
    let hook = |spec| manifest("WebhookSubscription", "hook", spec);
    laptop.write("hook.json", hook(json!({"url": first.url(), "deletionPolicy": "Purge"})));
    let dev = laptop.dev("").await;
    for (number, (text, words)) in (1..).zip([
        (hook(json!({"url": second.url(), "maxInflight": 2})).to_string(), "did you mean maxInFlight?"),
        (hook(json!({"url": second.url(), "maxInFlight": 0})).to_string(), "spec.maxInFlight: Invalid value"),
        ("spec: [".to_owned(), "hook.json: the file is invalid"),
        (hook(json!({"url": second.url(), "matches": [{"cel": "("}]})).to_string(), "is not Ready: InvalidFilter"),
    ]) {
        laptop.write("hook.json", text);
        dev.process.logs(words).await;
        laptop.sql(&format!("SELECT outbox.publish('shop', 't', '{number}')"));
        first.receives(number).await;
    }
    laptop.says(&dev, "status", 3, "whs/hook NotReady").await;

    let header = json!({"name": "X-Key", "secretRef": {"name": "keys", "key": "a"}});
    laptop.write("hook.json", hook(json!({"url": second.url(), "headers": [header]})));
    dev.process.logs("SecretNotFound").await;
    laptop.sql("SELECT outbox.publish('shop', 't', '5')");
    laptop.write("keys.yaml", "kind: Secret\nmetadata: {name: keys}\ndata: {a: 'TopSecret!'}");
    dev.process.logs("must be base64").await;
    laptop.write(
        "keys.yaml",
        "\u{feff}apiVersion: v1\r\nkind: Secret\r\nmetadata: {name: keys}\r\nstringData: {a: 'TopSecret!'}\r\n",
    );
    assert_eq!(second.receives(1).await[0].header("x-key"), "TopSecret!");

    std::fs::remove_file(laptop.home.path("manifests/hook.json")).unwrap();
    dev.process.logs("WebhookSubscription shop/hook is deleted").await;
    assert!(!dev.process.log().contains("TopSecret"));
}

#[tokio::test]
async fn every_kind_of_resource_works() {
    let (laptop, slack) = (Laptop::new(), Slack::start(&["#dev"]).await);
    let (shared, of_customer) = (Receiver::start().await, Receiver::start().await);
    let mut reader = manifest("WebhookSubscription", "audit", json!({"url": shared.url(), "fromNamespaces": ["shop"]}));
    reader["metadata"]["namespace"] = "audit".into();
    let route = json!({"botTokenSecretRef": {"name": "all", "key": "slack"}, "channel": "#dev", "matches": [{"types": ["github.*"]}]});
    let items = json!([
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "all"}, "stringData": {"slack": Slack::TOKEN, "github": "s"}},
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "shop", "annotations": {"outboxd.dev/share-with": "audit"}}},
        {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "of-another-kind"}},
        manifest("SlackRoute", "dev", route),
        manifest("WebhookSource", "github", json!({"provider": "GitHub", "secretRef": {"name": "all", "key": "github"}})),
        manifest("WebhookPortal", "customers", json!({"matches": [{"types": ["order.*"]}], "allowHttp": true})),
        reader,
    ]);
    laptop.write("all.json", json!({"kind": "List", "items": items}));
    laptop.write("type.yaml", read("examples/order-created.yaml"));
    let dev = laptop.dev(&slack.api_flag()).await;
    assert_eq!(dev.process.log().matches(" is Ready").count(), 5, "{}", dev.process.log());

    let url = dev.public.source_url("shop", "github");
    assert_eq!(dev.public.post_as_github(&url, "s", ("1", "push"), "{}").send().await.unwrap().status(), 200);
    slack.shows("#dev", 1).await;
    assert_eq!(shared.receives(1).await[0].json()["type"], "github.push");
    refused(dev.admin.post("/events?type=order.created").json(&json!({})), 422, "total").await;

    let token = laptop.says(&dev, "customers token acme --api-key", 0, "whpt_").await.trim().to_owned();
    let acme = Customer { public: dev.public.clone(), token, token_id: String::new(), page: String::new() };
    acme.add_endpoint(&of_customer.url(), json!({})).await;
    laptop.sql(r#"SELECT outbox.publish('shop', 'order.paid', '7', extensions => '{"customer": "acme"}')"#);
    assert_eq!(of_customer.receives(1).await[0].number(), 7);

    laptop.write("type.yaml", read("examples/order-created.yaml").replace("minimum: 0", "minimum: 1"));
    let times_said = |what: &str| dev.process.log().matches(&format!("EventType shop/order-created {what}")).count();
    eventually(async || (times_said("is Ready") == 2).then_some(()).ok_or("the edit to be applied")).await;

    laptop.write("all.json", "");
    laptop.write("type.yaml", "");
    dev.process.logs("EventType shop/order-created is deleted").await;
    dev.process.logs("WebhookSource shop/github is deleted").await;
    eventually(async || (acme.get("/v1").send().await.unwrap().status() == 401).then_some(()).ok_or("a 401")).await;
    assert_eq!(times_said("is deleted"), 1);
}

#[tokio::test]
async fn it_leaves_a_database_to_the_install_that_owns_it() {
    let laptop = Laptop::new();
    assert!(run(laptop.command("dev -f missing --port 0 --public-port 0"), 1).await.contains("missing: No such file"));
    let mut dev = laptop.dev("").await;
    laptop
        .sql("SELECT outbox.publish('shop', 't', '1'); INSERT INTO outbox.owner (install) VALUES ('cluster/outboxd')");
    assert!(!dev.process.exit().await.success());
    assert!(
        run(laptop.command("dev -f manifests"), 1).await.contains("the install cluster/outboxd owns this database")
    );
    let refusal = Postgres::psql(&laptop.url, &["SELECT outbox.clear_events()"]).unwrap_err().to_string();
    assert!(refusal.contains("owns this database"), "{refusal}");
    assert_eq!(laptop.sql("SELECT count(*) FROM outbox.published"), "1");
}
