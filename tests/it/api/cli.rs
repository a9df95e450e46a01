//! The command line, with `--server`. `make e2e` tries it through a port-forward.

use std::process::{Command, Stdio};

use harness::{Process, free_port};
use serde_json::json;

use super::*;
use crate::world::*;

pub fn command(world: &World, admin: &Caller, line: &str) -> Command {
    let mut command = world.command(&line.split(' ').collect::<Vec<_>>());
    command
        .env("OUTBOXD_SERVER", &admin.api.url)
        .env("OUTBOXD_NAMESPACE", &admin.namespace)
        .current_dir(world.scratch.path(""));
    command
}

/// Runs it to its end, checks its exit code, and returns all that it printed, with runs of spaces as one.
pub async fn run(mut command: Command, code: i32) -> String {
    let output = tokio::task::spawn_blocking(move || command.stdin(Stdio::null()).output().unwrap()).await.unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{printed}");
    assert!(!printed.contains(|c: char| c.is_control() && c != '\n'), "{printed:?}");
    printed.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

/// Runs a command, checks its exit code and that it prints the words, and returns all that it printed.
pub async fn says(world: &World, admin: &Caller, line: &str, code: i32, words: &str) -> String {
    let printed = run(command(world, admin, line), code).await;
    assert!(printed.contains(words), "{line}: {printed}");
    printed
}

#[tokio::test]
async fn a_failed_delivery_is_found_explained_and_requeued_and_its_text_cannot_drive_the_terminal() {
    let (world, admin) = served().await;
    let says = async |line: &str, code, words: &str| says(&world, &admin, line, code, words).await;
    world.receiver.answer(async |_| (axum::http::StatusCode::BAD_REQUEST, "\x1b[2Jno\u{9b}"));
    says(&format!("subscriptions create hook --url {} --types order.*", world.receiver.url()), 0, "whs/hook created")
        .await;
    world.hook().edit(json!({"retry": quickly(1)})).await;
    says("publish order.created {\"note\":\"\u{9b}2J\"} --subject orders/7 --id e1", 0, "e1").await;
    world.hook().delivery(json!({"failed": 1})).await;

    says("status", 3, "whs/hook Failing 0 - 1 0 -").await;
    says("deliveries --status failed", 0, "1 whs/hook failed 1 order.created orders/7").await;
    says("deliveries 1", 0, "HTTP 400 Bad Request [2Jno").await;
    says("deliveries 1 -o json", 0, r#"{"note":"\u009b2J"}"#).await;
    says("deliveries 1 -o yaml", 0, "status: failed").await;
    says("events -o wide -t order.*", 0, "order.created orders/7 e1").await;
    says("explain e1", 0, &format!("outboxd requeue -n {} 1", world.namespace)).await;
    says("test hook", 3, "HTTP 400").await;
    world.receiver.answer_with(200);
    says("requeue 1", 0, "requeued 1").await;
    says("purge hook", 1, "add --yes").await;
    says("purge whs/hook --status failed --yes", 0, "purged 1").await;
    says("replay hook --since 1h", 0, "replayed 1").await;
    says("resume hook", 0, "retries are due now").await;
    world.hook().delivery(json!({"delivered": 2})).await;
    says("status -A", 0, "whs/hook Healthy").await;

    says("explain nope", 4, "no event").await;
    says("events --token forged", 5, "not valid").await;
    says("events --server http://127.0.0.1:1", 6, "cannot be reached").await;
    says("status --server http://127.0.0.1:1", 6, "whs/hook Healthy").await;
    says("deliveries --sort colour", 2, "possible values").await;
    world.account("viewer", &["list events"]).await;
    says("events --service-account viewer", 0, "e1").await;
    says("deliveries --service-account viewer", 5, "viewer may not list deliveries").await;
}

#[tokio::test]
async fn output_that_cannot_be_written_is_an_error_unless_its_reader_has_gone() {
    let print_to = |stdout: Stdio| {
        let mut command = Command::new(crate::OUTBOXD);
        command.args(["completions", "bash"]).stdout(stdout);
        command
    };
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    assert!(run(print_to(full.into()), 1).await.contains("could not write to standard output"));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(run(print_to(writer.into()), 0).await, "");
}

#[tokio::test]
async fn publish_reads_a_value_an_array_or_lines_and_nothing_of_a_bad_file() {
    let (world, admin) = served().await;
    let hook = world.hook_with(json!({"orderBy": "All", "matches": [{"types": ["t"]}]})).await;
    let utf16: Vec<u8> = "\u{feff}4\r\n\r\n5\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cloud_event = json!({"specversion": "1.0", "id": "6", "source": "/s", "type": "t", "data": 6}).to_string();
    for (arguments, content) in
        [("t -f in", &b"1"[..]), ("t -f in", b"[2, 3]"), ("t -f in", &utf16), ("-f in", cloud_event.as_bytes())]
    {
        world.scratch.write("in", content);
        run(command(&world, &admin, &format!("publish {arguments}")), 0).await;
    }
    world.scratch.write("in", "7\n{oops}\n");
    assert!(run(command(&world, &admin, "publish t -f in"), 1).await.contains("line 2"));
    hook.drained().await;
    assert_eq!(numbers(&world.receiver.requests()), all(1..=6));

    world.scratch.write("in", "{}\n".repeat(1200));
    for _ in 0..2 {
        assert_eq!(run(command(&world, &admin, "publish bulk -f in --id run"), 0).await, "published 1200 events\n");
    }
    assert_eq!(world.count("SELECT count(*) FROM outbox.events WHERE type = 'bulk'").await, 1200);
}

#[tokio::test]
async fn listen_verifies_what_arrives_and_forwards_signed() {
    let (world, admin) = served().await;
    let address = format!("127.0.0.1:{}", free_port());
    world.subscribe("hook", json!({"url": format!("http://{address}")})).await;
    let start = |name: &str, line: &str| Process::spawn(&mut command(&world, &admin, line), &world.scratch.path(name));
    let listener = start("listen.log", &format!("listen --address {address} --secret-of hook"));
    let forwarder =
        start("forward.log", &format!("listen --forward-to {} --secret whsec_c2VjcmV0", world.receiver.url()));
    tokio::join!(listener.logs("listening on"), forwarder.logs("following"));
    world.publish(7..=7).await;

    tokio::join!(listener.logs("signature valid"), listener.logs("\"data\":7}"), forwarder.logs("200 OK"));

    world.hook().edit(json!({"batch": {"maxEvents": 2, "maxWait": "1m"}})).await;
    world.publish(8..=9).await;
    tokio::join!(listener.logs("signature valid  a batch of 2\n"), listener.logs("\"data\":8}\n{"));
    assert!(world.receiver.requests()[0].is_signed_by("whsec_c2VjcmV0"));
    let mut headers = world.receiver.requests()[0].headers.clone();
    headers.remove("content-length");
    assert_eq!(
        admin.api.http.post(format!("http://{address}")).headers(headers).body("{}").send().await.unwrap().status(),
        401
    );
}

#[tokio::test]
async fn subscriptions_are_created_listed_rotated_and_deleted() {
    let (world, admin) = served().await;
    let cli = async |line: &str, code| run(command(&world, &admin, line), code).await;
    let create = "subscriptions create crm --url https://crm.example.com/x --types a,b --order-by Subject";
    let manifest = harness::output_of(&mut command(&world, &admin, &format!("{create} --dry-run -o yaml"))).unwrap();
    assert!(cli("subscriptions list", 0).await.contains("No subscriptions"));
    world.kubectl(&["apply", "-f", world.scratch.write("crm.yaml", manifest).to_str().unwrap()]).unwrap();
    assert!(cli(create, 1).await.contains("already exists"));
    assert!(
        cli("subscriptions create ops --slack-channel #ops --secret slack/token", 3).await.contains("does not exist")
    );
    assert!(cli("subscriptions create bad --url https://a.example --cel 1+", 1).await.contains("cel"));

    let secret = world.secret_value("crm-signing", "secret").await;
    assert!(!cli("subscriptions rotate-secret crm", 0).await.contains("whsec_"));
    harness::eventually(async || {
        (world.secret_value("crm-signing", "secret").await != secret).then_some(()).ok_or("a new secret")
    })
    .await;
    assert!(cli("subscriptions list", 0).await.contains("slr/ops #ops False"));
    cli("subscriptions delete crm", 0).await;
    cli("subscriptions delete crm", 4).await;
}

#[tokio::test]
async fn preview_and_completions_need_no_cluster_and_run_as_a_kubectl_plugin() {
    let (scratch, examples) = (harness::Scratch::create(), concat!(env!("CARGO_MANIFEST_DIR"), "/examples"));
    let plugins = std::path::Path::new(env!("CARGO_BIN_EXE_kubectl-outboxd")).parent().unwrap();
    let plugin = |arguments: &[&str]| {
        let mut kubectl = Command::new("kubectl");
        kubectl.arg("outboxd").args(arguments).env("KUBECONFIG", "/nowhere");
        kubectl.env("PATH", format!("{}:{}", plugins.display(), std::env::var("PATH").unwrap()));
        kubectl
    };
    let (manifest, order) = (format!("{examples}/crm.yaml"), scratch.write("order.json", r#"{"total": 120}"#));
    let preview = |type_| plugin(&["preview", &manifest, order.to_str().unwrap(), "--type", type_]);

    assert!(run(preview("order.created"), 0).await.contains("POST http://crm:8080/events"));
    assert!(run(preview("order.paid"), 3).await.contains("does not match: spec.matches[0].types"));
    let quoted = scratch.write("quoted.yaml", "kind: WebhookSubscription\nspec: {url: 'http://crm', maxInFlight: '5'}");
    let refusal = run(plugin(&["preview", quoted.to_str().unwrap(), order.to_str().unwrap(), "--type=a"]), 1).await;
    assert!(refusal.contains("spec.maxInFlight in body must be of type integer"), "{refusal}");
    assert!(harness::output_of(&mut plugin(&["completions", "bash"])).unwrap().contains("rotate-secret"));
}

#[tokio::test]
async fn a_kubeconfig_may_name_a_socks_proxy() {
    use tokio::io::AsyncReadExt;

    let (scratch, proxy) = (harness::Scratch::create(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let cluster =
        json!({"server": "https://127.0.0.1:1", "proxy-url": format!("socks5://{}", proxy.local_addr().unwrap())});
    let kubeconfig = json!({
        "current-context": "a", "clusters": [{"name": "a", "cluster": cluster}], "contexts": [{"name": "a", "context": {"cluster": "a"}}],
    });
    let mut command = Command::new(crate::OUTBOXD);
    command.arg("status").env("KUBECONFIG", scratch.write("config", kubeconfig.to_string()));
    let greeting = tokio::spawn(async move { proxy.accept().await.unwrap().0.read_u8().await.unwrap() });
    run(command, 6).await;
    let greeting = tokio::time::timeout(std::time::Duration::from_secs(60), greeting).await.expect("the proxy is used");
    assert_eq!(greeting.unwrap(), 5, "the version of SOCKS");
}
