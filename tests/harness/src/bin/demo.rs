//! `make demo`: the whole story, on real servers.

use std::path::Path;

use harness::{Api, Install, Listeners, Postgres, Public, Receiver, Servers, Slack};
use serde_json::json;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples");

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, outboxd, rest @ ..] = &arguments[..] else { anyhow::bail!("usage: demo PATH-OF-OUTBOXD [--keep]") };

    step("Starting etcd, kube-apiserver, PostgreSQL, the operator and a dispatcher on loopback");
    let servers = Servers::start(Path::new(outboxd));
    let install = Install::create(&servers, "shop").await;
    let slack = Slack::start(&["#orders", "#sales", "#finance", "#dev"]).await;
    let (_operator, (_dispatcher, listeners)) =
        (install.operator().await, install.portal_dispatcher(&[&slack.api_flag()]).await);
    let (billing, crm) = (service(&install, "billing").await, service(&install, "crm").await);
    let table = || kubectl(&install, &["get", "webhooksubscriptions"]);

    step("Two teams subscribe. Each has a Service in the namespace, and the CRM's endpoint is down");
    crm.answer_with(503);
    for example in ["billing.yaml", "crm.yaml"] {
        apply(&install, example)?;
    }
    kubectl(&install, &["wait", "--for=condition=Ready", "webhooksubscriptions", "--all"])?;
    for name in ["billing", "crm"] {
        install.webhook(name).delivery(json!({"state": "Idle"})).await;
    }
    table()?;

    step("The shop commits an order with its event, and rolls another back");
    install.sql("CREATE TABLE orders (id integer PRIMARY KEY, total integer)").await;
    for (id, end) in [(7, "COMMIT"), (8, "ROLLBACK")] {
        let insert = format!("INSERT INTO orders VALUES ({id}, 120)");
        let publish = format!(
            r#"SELECT outbox.publish('shop', 'order.created', '{{"id": {id}, "total": 120}}', subject => 'orders/{id}')"#
        );
        println!("BEGIN;\n  {insert};\n  {publish};\n{end};");
        Postgres::psql(&install.database_url, &["BEGIN", &insert, &publish, end])?;
    }

    step("Billing gets the committed one, signed. The CRM's delivery is retried");
    let request = &billing.receives(1).await[0];
    println!("POST {}", request.uri);
    for name in ["content-type", "webhook-id", "webhook-timestamp", "webhook-signature"] {
        println!("{name}: {}", request.header(name));
    }
    println!("\n{}\n", String::from_utf8_lossy(&request.body));
    install.webhook("billing").delivery(json!({"delivered": 1})).await;
    let failing = install.webhook("crm").delivery(json!({"state": "Retrying"})).await;
    table()?;
    println!("crm's last failure: {}", failing["lastFailure"]["message"]);

    step("The CRM comes back, and loses nothing");
    crm.answer_with(200);
    install.webhook("crm").delivery(json!({"state": "Healthy", "delivered": 1, "pending": 0})).await;
    table()?;
    anyhow::ensure!(billing.requests().len() == 1, "billing should have got the one committed event, once");

    step("The team also wants its orders in Slack, which is a strict fake here");
    install.secret("slack", json!({"token": Slack::TOKEN})).await;
    apply(&install, "slack-orders.yaml")?;
    let route = install.resource("SlackRoute", "orders");
    route.ready().await;
    let publish = r#"SELECT outbox.publish('shop', 'order.created', '{"id": 9, "total": 4200, "customer": "Tools & Co"}', subject => 'orders/9')"#;
    println!("{publish};");
    install.sql(publish).await;
    print_message("#sales", &slack.shows("#sales", 1).await[0].payload);
    route.delivery(json!({"state": "Healthy", "pending": 0})).await;
    kubectl(&install, &["get", "slackroutes"])?;

    take_inbound_webhooks(&install, &listeners.public, &slack).await?;
    capture_a_table(&install).await?;
    let (acme, page) = serve_a_customer(&install, &listeners).await?;

    if rest.iter().any(|flag| flag == "--keep") {
        keep(
            &install,
            &listeners.admin.api,
            &page,
            Path::new(outboxd),
            [("billing", &billing), ("crm", &crm), ("acme", &acme)],
        )
        .await?;
    }
    step("Stopping everything");
    Ok(())
}

async fn take_inbound_webhooks(install: &Install, public: &Public, slack: &Slack) -> anyhow::Result<()> {
    const SECRET: &str = "the demo's secret";
    step("GitHub's webhooks come in through a source, and go on to a build server and to Slack");
    install.secret("github-webhook", json!({"secret": SECRET})).await;
    apply(install, "github.yaml")?;
    let (source, builds) = (install.resource("WebhookSource", "github"), service(install, "builds").await);
    let matches = json!([{"types": ["github.*"]}]);
    install.subscribe("builds", json!({"url": "http://builds:8080", "matches": matches})).await;
    let route = json!({"botTokenSecretRef": {"name": "slack", "key": "token"}, "channel": "#dev", "matches": matches});
    install.resource("SlackRoute", "dev").set(route).await;
    source.ready().await;

    let (url, body) = (public.source_url("shop", "github"), r#"{"action": "opened", "number": 12}"#);
    for (who, secret, expected) in
        [("a stranger", "a guess", 401), ("GitHub", SECRET, 200), ("GitHub again", SECRET, 200)]
    {
        let status = public.post_as_github(&url, secret, ("72d3162e", "pull_request"), body).send().await?.status();
        println!("POST {url} by {who}: {status}");
        anyhow::ensure!(status == expected, "that should have been {expected}");
    }
    println!("\nbuilds got {}", String::from_utf8_lossy(&builds.receives(1).await[0].body));
    print_message("#dev", &slack.shows("#dev", 1).await[0].payload);
    source.shows(json!({"accepted": 2, "refused": 1})).await;
    anyhow::ensure!(builds.requests().len() == 1, "the retry should have become no second event");
    install.webhook("builds").delete().await;
    kubectl(install, &["get", "webhooksources"])
}

async fn capture_a_table(install: &Install) -> anyhow::Result<()> {
    step("A table's changes become events, with no change to the application that writes it");
    let search = service(install, "search").await;
    install.subscribe("search", json!({"url": "http://search:8080", "matches": [{"types": ["data.*"]}]})).await;
    for statement in
        ["SELECT outbox.capture('shop', 'orders', columns => ARRAY['total'])", "UPDATE orders SET total = 95"]
    {
        println!("{statement};");
        install.sql(statement).await;
    }
    let event = search.receives(1).await[0].json();
    println!("\nsearch got {} about {}: {}", event["type"], event["subject"], event["data"]);
    install.webhook("search").delete().await;
    Ok(())
}

/// Returns the customer's server, and the address of its page.
async fn serve_a_customer(install: &Install, listeners: &Listeners) -> anyhow::Result<(Receiver, String)> {
    step("The shop's own customers register endpoints, and each gets only its events");
    for example in ["order-created.yaml", "portal.yaml"] {
        apply(install, example)?;
    }
    let (portal, server) = (install.resource("WebhookPortal", "customers"), Receiver::start().await);
    // The customer's server has no certificate here.
    portal.edit(json!({"allowHttp": true})).await;
    let acme = listeners.customer("customers", "acme", json!({"expires_in": "24h"})).await;
    println!("acme gets a token, and registers {} with POST /v1/webhooks", server.url());
    acme.add_endpoint(&server.url(), json!({"events": ["order.*"], "description": "Warehouse"})).await;
    for (id, customer) in [(10, "globex"), (11, "acme")] {
        let publish = format!(
            r#"SELECT outbox.publish('shop', 'order.created', '{{"id": {id}, "total": 80}}', extensions => '{{"customer": "{customer}"}}')"#
        );
        println!("{publish};");
        install.sql(&publish).await;
    }
    println!("\nacme got {}", server.receives(1).await[0].json()["data"]);
    portal.shows(json!({"endpoints": 1, "delivery": {"delivered": 1, "pending": 0}})).await;
    anyhow::ensure!(server.requests().len() == 1, "acme should have got its own event, and no other");
    kubectl(install, &["get", "webhookportals"])?;
    Ok((server, acme.page))
}

fn step(title: &str) {
    println!("\n== {title}\n");
}

fn apply(install: &Install, example: &str) -> anyhow::Result<()> {
    println!("$ kubectl apply -f examples/{example}");
    print!("{}", install.kubectl(&["apply", "-f", &format!("{EXAMPLES}/{example}")])?);
    Ok(())
}

/// Roughly as Slack would draw it.
fn print_message(channel: &str, message: &serde_json::Value) {
    println!("\n{channel}");
    for block in message["blocks"].as_array().into_iter().flatten() {
        let lists = ["fields", "elements"].into_iter().filter_map(|name| block[name].as_array()).flatten();
        let texts: Vec<&str> =
            [&block["text"]].into_iter().chain(lists).filter_map(|object| object["text"].as_str()).collect();
        let line = texts.join("    ").replace("*\n", ": ").replace(['*', '`'], "");
        let line = match (line.split_once("<!date"), line.rsplit_once('|')) {
            (Some((before, _)), Some((_, date))) => format!("{before}{}", date.replace('>', "")),
            _ => line,
        };
        println!("  │ {}", line.replace("&amp;", "&"));
    }
    println!();
}

fn kubectl(install: &Install, arguments: &[&str]) -> anyhow::Result<()> {
    println!("$ kubectl {}", arguments.join(" "));
    print!("{}", install.kubectl(arguments)?);
    Ok(())
}

/// There are no pods here, so the receiver listens on the Service's own address, which is on loopback.
async fn service(install: &Install, name: &str) -> Receiver {
    let spec = json!({"selector": {"app": name}, "ports": [{"port": 8080}]});
    let service =
        install.apply(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec})).await;
    Receiver::start_at(&format!(
        "{}:8080",
        service.expect("a Service can be made").data["spec"]["clusterIP"].as_str().unwrap_or_default()
    ))
    .await
}

async fn keep(
    install: &Install,
    api: &Api,
    page: &str,
    outboxd: &Path,
    receivers: [(&'static str, &Receiver); 3],
) -> anyhow::Result<()> {
    step("It is yours to play with from another terminal, until you press Ctrl-C here");
    let (_ui, address) = install.console(api).await;
    println!("The console: {address}\nThe portal of the customer acme: {page}\n");
    // The directory of `outboxd` also has `kubectl-outboxd`, so that `kubectl outboxd` works there.
    let path = format!("{}:{}", outboxd.canonicalize()?.with_file_name("").display(), std::env::var("PATH")?);
    let script = format!(
        "export KUBECONFIG='{}' DATABASE_URL='{}' OUTBOXD_SERVER='{}' PATH='{path}'\nkubectl config set-context --current --namespace shop >/dev/null\n",
        install.cluster.kubeconfig.display(),
        install.database_url,
        api.url,
    );
    println!("  . {}", install.scratch.write("env.sh", script).display());
    println!(r#"  psql "$DATABASE_URL" -c "SELECT outbox.publish('shop', 'order.paid', '{{\"id\": 7}}')""#);
    println!(
        "  kubectl get whs --watch\n\nWhat the receivers get is printed below. The logs are in {}",
        install.scratch.path("").display()
    );
    for (name, receiver) in receivers {
        receiver.answer(move |request| async move { println!("{name} got {}", request.json()) });
    }
    Ok(tokio::signal::ctrl_c().await?)
}
