//! Who may do what, by the chart's roles and its admission policy.

use std::{process::Command, sync::Arc};

use harness::{Cluster, Install, Postgres, Receiver, Scratch, eventually};
use serde_json::{Value, json};

use super::{command_lines, docs::blocks, empty_cluster, files_in, items, parse, read, release};
use crate::{OUTBOXD, SERVERS, unique_name, world::Publish};

/// A database that is set up as docs/install.md says: outboxd's role has only its schema. Returns that role's URL.
fn database_of_the_docs() -> String {
    let (postgres, database, role) = (&SERVERS.postgres, unique_name(), unique_name());
    postgres.create_database(&database);
    let setup = blocks("docs/install.md", "sql").remove(0).replace("outboxd", &role);
    postgres.create_role(&role);
    let grants =
        setup.strip_prefix(&format!("CREATE ROLE {role} LOGIN;")).expect("the role has no attribute but LOGIN");
    Postgres::psql(&postgres.url("postgres", &database), &[grants]).unwrap();
    postgres.url(&role, &database)
}

/// The containers of a component's pod as commands, with its ServiceAccount's token.
fn containers(install: &Install, manifests: &str, component: &str) -> Vec<Command> {
    let cluster = &install.cluster;
    let token = cluster.kubectl(&["create", "token", &format!("outboxd-{component}"), "--namespace=outboxd"]).unwrap();
    let kubeconfig = cluster.kubeconfig_for(Some(token.trim()), cluster.port);
    let key_file = install.scratch.path("sealing-key");
    let command = |arguments: Vec<String>| {
        let mut command = Command::new(OUTBOXD);
        // The harness picks a loopback port for the probes.
        for argument in arguments.iter().filter(|argument| !argument.starts_with("--metrics-listen")) {
            command.arg(
                argument
                    .replace("--listen=0.0.0.0:8080", &format!("--listen=127.0.0.1:{}", harness::free_port()))
                    .replace(
                        "--public-listen=0.0.0.0:8081",
                        &format!("--public-listen=127.0.0.1:{}", harness::free_port()),
                    )
                    .replace("/etc/outboxd/sealing/key", &key_file.to_string_lossy()),
            );
        }
        command.env_clear().env("KUBECONFIG", &kubeconfig).env("DATABASE_URL", &install.database_url);
        command
    };
    command_lines(manifests, component).into_iter().map(command).collect()
}

fn may(cluster: &Cluster, user: &str, verb: &str, resource: &str, namespace: &str) -> bool {
    cluster.kubectl(&["auth", "can-i", verb, resource, "--as", user, "--namespace", namespace]).is_ok()
}

/// Runs both processes as the chart would, through all that they ask of the API server.
async fn delivers_under_the_charts_roles(values: &[&str]) -> Arc<Cluster> {
    let cluster = Arc::new(empty_cluster());
    let install = Install::on(cluster.clone(), OUTBOXD.as_ref(), "shop", database_of_the_docs()).await;
    let own = Install::on(cluster.clone(), OUTBOXD.as_ref(), "outboxd", install.database_url.clone()).await;
    let manifests = release(&cluster, values);

    let [mut trial_secret, mut operator] = containers(&install, &manifests, "operator").try_into().unwrap();
    let mut trial_secret = install.spawn(&mut trial_secret);
    assert!(trial_secret.exit().await.success());
    assert!(own.secret_value("outboxd-postgres", "uri").await.contains("@outboxd-postgres.outboxd.svc.cluster.local:"));
    let mut operator = install.spawn(&mut operator);
    install.set_keys(&own.secret_value("outboxd-sealing-key", "key").await);
    let mut dispatcher = install.spawn(&mut containers(&install, &manifests, "dispatcher")[0]);
    dispatcher.ready().await;

    let receiver = Receiver::start().await;
    install.secret("token", json!({"value": "open sesame"})).await;
    let headers = json!([{"name": "x-token", "secretRef": {"name": "token", "key": "value"}}]);
    let billing = install.subscribe("billing", json!({"url": receiver.url(), "headers": headers})).await;
    install.subscribe("in-cluster", json!({"url": "http://crm", "suspend": true})).await;
    install.publish_series("order.created", 1, 1, "n::text").await;
    billing.delivery(json!({"state": "Healthy", "delivered": 1})).await;
    assert_eq!(receiver.requests()[0].header("x-token"), "open sesame");

    let secret = install.secret_value("billing-signing", "secret").await;
    billing.annotate("outboxd.dev/rotate", "1").await;
    for reason in ["Synced", "Healthy", "SigningSecretChanged"] {
        eventually(async || {
            let events = install.kubectl(&["get", "events", "--output=jsonpath={..reason}"]).unwrap();
            events.contains(reason).then_some(()).ok_or(format!("the Event {reason} among {events}"))
        })
        .await;
    }
    assert_ne!(install.secret_value("billing-signing", "secret").await, secret);
    let source = install.resource("WebhookSource", "github");
    source.set(spec_with("secretRef")).await;
    source.delete().await;
    install.counts("SELECT count(*) FROM outbox.sources", 0).await;
    billing.delete().await;
    operator.logs("the resource is deleted").await;

    for process in [&mut operator, &mut dispatcher] {
        assert!(process.stop().await.success());
        assert!(!process.log().to_lowercase().contains("forbidden"), "{}", process.log());
    }
    for (verb, namespace) in [("get", "shop"), ("list", "shop"), ("watch", "shop"), ("get", "outboxd")] {
        assert!(!may(&cluster, "system:serviceaccount:outboxd:outboxd-dispatcher", verb, "secrets", namespace));
    }
    cluster
}

const LOOPBACK: &str = "--set=dispatcher.allowNetworks={127.0.0.1/32}";

#[tokio::test]
async fn both_processes_run_under_the_cluster_wide_roles() {
    delivers_under_the_charts_roles(&[LOOPBACK]).await;
}

#[tokio::test]
async fn with_watch_namespaces_they_run_with_no_right_to_other_secrets() {
    let cluster = delivers_under_the_charts_roles(&[LOOPBACK, "--set=watchNamespaces={shop}"]).await;
    let operator = "system:serviceaccount:outboxd:outboxd-operator";
    assert!(may(&cluster, operator, "get", "secrets", "shop"));
    assert!(
        !may(&cluster, operator, "get", "secrets", "default") && !may(&cluster, operator, "get", "secrets", "outboxd")
    );
}

/// The paths in a schema that name a Secret.
fn secret_fields(schema: &Value, at: &str) -> Vec<String> {
    let fields = schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten();
    let paths = fields.flat_map(|(name, field)| match name.to_lowercase().contains("secret") {
        true => vec![format!("{at}{name}")],
        false => secret_fields(field, &format!("{at}{name}.")),
    });
    paths.collect()
}

/// A valid spec whose only reference to a Secret is `field`.
fn spec_with(field: &str) -> Value {
    let (url, secret) = ("https://example.com", json!({"name": "token", "key": "value"}));
    match field {
        "urlSecretRef" | "webhookUrlSecretRef" => json!({field: secret}),
        "secretRef" => json!({field: secret, "provider": "GitHub"}),
        "botTokenSecretRef" => json!({field: secret, "channel": "#ops"}),
        "signing.secretRef" => json!({"url": url, "signing": {"secretRef": secret}}),
        "headers.secretRef" => {
            json!({"url": url, "headers": [{"name": "a", "value": "b"}, {"name": "c", "secretRef": secret}]})
        }
        "oauth2.clientSecretRef" => {
            json!({"url": url, "oauth2": {"tokenUrl": url, "clientId": "a", "clientSecretRef": secret}})
        }
        "template.secrets" => {
            json!({"url": url, "format": "Template", "template": {"body": "1", "secrets": {"a": secret}}})
        }
        "tls.caSecretRef" => json!({"url": url, "tls": {"caSecretRef": secret}}),
        "tls.clientCertSecretName" => json!({"url": url, "tls": {"clientCertSecretName": "token"}}),
        _ => panic!("add {field} to the admission policy, and here"),
    }
}

#[tokio::test]
async fn only_those_who_may_read_secrets_may_refer_to_them() {
    let (cluster, scratch) = (empty_cluster(), Scratch::create());
    release(&cluster, &[]);
    let kubectl = |line: &str| cluster.kubectl(&line.split(' ').collect::<Vec<_>>());
    kubectl("create rolebinding authors --clusterrole=outboxd-edit --user=author --user=keyholder").unwrap();
    kubectl("create clusterrole secrets --verb=get --resource=secrets").unwrap();
    kubectl("create rolebinding keyholders --clusterrole=secrets --user=keyholder").unwrap();
    kubectl("create rolebinding elsewhere --clusterrole=secrets --user=author --namespace=outboxd").unwrap();
    let create = |user: &str, kind: &Value, spec: Value, flags: &[&str]| {
        let object = json!({"apiVersion": "outboxd.dev/v1", "kind": kind, "metadata": {"name": "hook"}, "spec": spec});
        let path = scratch.write("object.json", object.to_string());
        cluster.kubectl(&[&["create", "--as", user, "-f", &path.to_string_lossy()], flags].concat())
    };
    let is_refused = |result: anyhow::Result<String>| match result {
        Err(error) if error.to_string().contains("needs the right to get secrets in the namespace default") => Ok(()),
        other => Err(format!("a refusal by the policy, not {other:?}")),
    };

    let (webhook, dry) = (json!("WebhookSubscription"), ["--dry-run=server"]);
    for crd in files_in("crds").iter().map(|path| parse(&read(path))["spec"].take()) {
        let kind = &crd["names"]["kind"];
        // A portal's own rules refuse the one such field that it has.
        if kind == "WebhookPortal" {
            let spec = json!({"matches": [{}], "format": "Template", "template": {"body": "1", "secrets": {"a": {"name": "a", "key": "a"}}}});
            assert!(create("keyholder", kind, spec, &dry).unwrap_err().to_string().contains("remove template.secrets"));
            continue;
        }
        let specs = items(&crd["versions"]).map(|version| &version["schema"]["openAPIV3Schema"]["properties"]["spec"]);
        for field in specs.flat_map(|spec| secret_fields(spec, "")) {
            // A new policy takes a moment to come into force.
            eventually(async || is_refused(create("author", kind, spec_with(&field), &dry))).await;
            create("keyholder", kind, spec_with(&field), &dry).unwrap();
        }
    }
    let plain = json!({"url": "https://example.com", "headers": [{"name": "a", "value": "b"}]});
    create("author", &webhook, plain, &dry).unwrap();

    create("keyholder", &webhook, spec_with("headers.secretRef"), &[]).unwrap();
    is_refused(kubectl(r#"patch whs hook --as=author --type=merge --patch={"spec":{"url":"https://example.org"}}"#))
        .unwrap();
    kubectl("annotate whs hook --as=author outboxd.dev/resume=1").unwrap();
    kubectl("delete whs hook --as=author").unwrap();
}
