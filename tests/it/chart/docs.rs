//! What the docs show, done for real.

use std::{collections::BTreeSet, os::unix::fs::symlink, process::Command};

use harness::{Cluster, Scratch, output_of};
use serde_json::{Value, json};

use super::{EVERY_VALUE, checkout, empty_cluster, files_in, helm, items, parse, read, release};

/// The code blocks of one language in a page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let opening = format!("```{language}\n");
    read(page).split(&opening).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

/// The YAML blocks that start with a file's name in a comment.
fn files(page: &str) -> Vec<(String, String)> {
    let name = |block: &str| {
        Some(block.lines().next()?.strip_prefix("# ")?.to_owned())
            .filter(|it| it.ends_with(".yaml") && !it.contains([' ', '/']))
    };
    blocks(page, "yaml").into_iter().filter_map(|block| Some((name(&block)?, block))).collect()
}

fn file(name: &str) -> String {
    files("docs/install.md").into_iter().find(|file| file.0 == name).expect("the page shows the file").1
}

/// No controller makes pods here, so they are offered to Pod Security admission by hand.
fn assert_pods_are_restricted(cluster: &Cluster) {
    let workloads =
        parse(&cluster.kubectl(&["get", "deployments,statefulsets", "--all-namespaces", "--output=json"]).unwrap());
    let mut pods: Vec<Value> = items(&workloads["items"]).map(|it| it["spec"]["template"]["spec"].clone()).collect();
    assert!(pods.len() >= 2);
    for pod in &mut pods {
        pod["serviceAccountName"] = "default".into();
        pod["serviceAccount"] = "default".into();
        if pod["containers"][0]["name"] == "postgres" {
            pod["volumes"]
                .as_array_mut()
                .unwrap()
                .push(json!({"name": "data", "persistentVolumeClaim": {"claimName": "data"}}));
        }
        *pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "pod-"}, "spec": pod});
    }
    let scratch = Scratch::create();
    let list = scratch.write("pods.json", json!({"apiVersion": "v1", "kind": "List", "items": pods}).to_string());
    cluster.kubectl(&["create", "--dry-run=server", "--namespace=restricted", "-f", &list.to_string_lossy()]).unwrap();
}

fn cluster_with_prerequisites() -> Cluster {
    let cluster = empty_cluster();
    cluster.kubectl(&["apply", "-f", &checkout("tests/chart/prometheus-crds.yaml").to_string_lossy()]).unwrap();
    for namespace in ["outboxd", "shop", "payments", "restricted"] {
        cluster.kubectl(&["create", "namespace", namespace]).unwrap();
    }
    cluster.kubectl(&["label", "namespace", "restricted", "pod-security.kubernetes.io/enforce=restricted"]).unwrap();
    cluster.kubectl(&["create", "serviceaccount", "default", "--namespace=restricted"]).unwrap();
    cluster
}

#[test]
fn every_helm_command_of_the_docs_works() {
    let (cluster, scratch) = (cluster_with_prerequisites(), Scratch::create());
    symlink(checkout("charts"), scratch.path("charts")).unwrap();
    let mut pages = [files_in("docs"), files_in(".")].concat();
    pages.retain(|page| page.ends_with(".md"));
    let mut count = 0;
    for page in pages {
        for (name, content) in files(&page) {
            scratch.write(&name, content);
        }
        let script = blocks(&page, "sh").concat().replace("\\\n", "");
        for line in script.lines().filter(|line| line.starts_with("helm install ") || line.starts_with("helm upgrade "))
        {
            // A page shows several ways to install, and there is no node for pods to become ready on.
            let line = line.replace("helm install", "helm upgrade --install").replace(" --wait", "");
            let mut shell = Command::new("sh");
            shell.args(["-uc", &line]).current_dir(scratch.path("")).env("KUBECONFIG", &cluster.kubeconfig);
            shell.env("IMAGE", "registry.example.com/outboxd").env("OWNER", "0b0e7a52/outboxd");
            output_of(&mut shell).unwrap_or_else(|error| panic!("{page}: {line}\n{error}"));
            assert_pods_are_restricted(&cluster);
            count += 1;
        }
    }
    assert!(count >= 9, "only {count} commands were found");
}

#[test]
fn every_value_applies_and_subscriptions_outlive_the_release() {
    let cluster = cluster_with_prerequisites();
    release(&cluster, &[EVERY_VALUE]);
    assert_pods_are_restricted(&cluster);
    cluster.kubectl(&["apply", "-f", &checkout("examples/billing.yaml").to_string_lossy()]).unwrap();

    output_of(helm(&["uninstall", "outboxd", "--namespace=outboxd"]).env("KUBECONFIG", &cluster.kubeconfig)).unwrap();
    assert_eq!(cluster.kubectl(&["get", "deployments", "--all-namespaces", "--output=name"]).unwrap(), "");
    cluster.kubectl(&["get", "validatingadmissionpolicybinding", "outboxd-secret-access"]).unwrap();

    // As an older release would have left it.
    let crd = "crd/webhooksubscriptions.outboxd.dev";
    let patch =
        r#"[{"op": "remove", "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/dampen"}]"#;
    cluster.kubectl(&["patch", crd, "--type=json", "--field-manager=older", "--patch", patch]).unwrap();
    let forces = output_of(&mut helm(&["upgrade", "--help"])).unwrap().contains("--force-conflicts");
    release(&cluster, if forces { &["--force-conflicts"] } else { &[] });
    assert!(cluster.kubectl(&["get", crd, "--output=json"]).unwrap().contains(r#""dampen": {"#));
    cluster.kubectl(&["get", "whs", "billing", "--namespace=shop"]).unwrap();
}

#[test]
fn the_plain_manifests_apply_with_the_kustomization_of_the_docs() {
    let (cluster, scratch) = (cluster_with_prerequisites(), Scratch::create());
    output_of(Command::new("cp").arg("-R").arg(checkout("deploy")).arg(scratch.path(""))).unwrap();
    scratch.write("kustomization.yaml", file("kustomization.yaml"));
    cluster.kubectl(&["apply", "-k", &scratch.path("").to_string_lossy()]).unwrap();
    assert_pods_are_restricted(&cluster);
    let images =
        cluster.kubectl(&["get", "deployments", "--namespace=outboxd", "--output=jsonpath={..image}"]).unwrap();
    assert_eq!(images, [concat!("registry.example.com/outboxd:", env!("CARGO_PKG_VERSION")); 2].join(" "));
}

/// Resources at generation 2, with the health that each should have. `Delivering` is always the opposite of `Ready`.
fn health_cases() -> Vec<(Value, &'static str)> {
    let resource = |generation: i64, ready: &str, delivering: &str| {
        let condition = |type_, status| json!({"type": type_, "status": status, "observedGeneration": generation, "message": "why"});
        json!({"metadata": {"generation": 2}, "status": {"conditions": [condition("Delivering", delivering), condition("Ready", ready)]}})
    };
    vec![
        (resource(2, "True", "False"), "Healthy"),
        (resource(2, "False", "True"), "Degraded"),
        (resource(1, "True", "False"), "Progressing"),
        (resource(1, "False", "True"), "Progressing"),
        (json!({"metadata": {"generation": 2}}), "Progressing"),
    ]
}

fn to_lua(value: &Value) -> String {
    let fields: Vec<String> = match value {
        Value::Object(fields) => fields.iter().map(|(name, value)| format!("{name} = {}", to_lua(value))).collect(),
        Value::Array(items) => items.iter().map(to_lua).collect(),
        scalar => return scalar.to_string(),
    };
    format!("{{{}}}", fields.join(", "))
}

#[test]
fn the_argo_cd_health_check_goes_by_ready() {
    let customizations = parse(parse(&file("argocd-cm.yaml"))["data"]["resource.customizations"].as_str().unwrap());
    let check = customizations["outboxd.dev/*"]["health.lua"].as_str().unwrap();
    for (resource, health) in health_cases() {
        let program = format!("obj = {}\nprint((function() {check} end)().status)", to_lua(&resource));
        assert_eq!(output_of(Command::new("lua").args(["-e", &program])).unwrap().trim(), health, "{resource}");
    }
}

#[test]
fn the_flux_health_checks_go_by_ready() {
    let checks = parse(&file("flux-kustomization.yaml"))["spec"]["healthCheckExprs"].take();
    assert_eq!(items(&checks).count(), 5);
    for (check, (resource, health)) in
        items(&checks).flat_map(|check| health_cases().into_iter().map(move |it| (check, it)))
    {
        let mut context = cel::Context::default();
        for (name, value) in resource.as_object().unwrap() {
            context.add_variable(name, value).unwrap();
        }
        // Flux goes on waiting when an expression cannot be evaluated.
        let holds = |field: &str| {
            let program = cel::Program::compile(check[field].as_str().unwrap()).unwrap();
            matches!(program.execute(&context), Ok(cel::Value::Bool(true)))
        };
        assert_eq!((holds("current"), holds("failed")), (health == "Healthy", health == "Degraded"), "{resource}");
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
}

/// The names of the metrics in a text, without the endings that Prometheus adds.
fn metrics(text: &str) -> BTreeSet<&str> {
    let names = words(text).filter(|word| word.starts_with("outboxd_"));
    names.map(|name| name.trim_end_matches("_total").trim_end_matches("_bucket")).collect()
}

#[test]
fn operations_covers_every_reason_state_alert_and_metric() {
    let page = read("docs/operations.md");
    let variants = |path, name: &str| -> Vec<String> {
        let source = read(path);
        let body = source.split_once(&format!("pub enum {name} {{")).unwrap().1.split_once('}').unwrap().0;
        body.lines()
            .filter(|line| !line.contains("//"))
            .filter_map(|line| Some(line.trim().strip_suffix(',')?.to_owned()))
            .collect()
    };
    let rules = read("charts/outboxd/files/alerts.yaml");
    let alerts = words(&rules).filter(|word| word.starts_with("Outboxd")).map(str::to_owned).collect();
    let [states, degraded] = ["State", "DegradedReason"].map(|name| variants("src/resources/status.rs", name));
    for names in [variants("src/resources/problem.rs", "Reason"), states, degraded, alerts] {
        assert!(!names.is_empty());
        for name in names {
            assert!(page.contains(&format!("\n| `{name}` |")), "docs/operations.md has no row for {name}");
        }
    }

    let sources_page = read("docs/webhooksource.md");
    for name in ["SourceState", "RefusalCause"].into_iter().flat_map(|name| variants("src/resources/source.rs", name)) {
        assert!(sources_page.contains(&format!("\n| `{name}` |")), "docs/webhooksource.md has no row for {name}");
    }

    let source = [
        "dispatch/metrics",
        "operator/metrics",
        "schema/registry",
        "api/publish",
        "api/public/request_counter",
        "relay/mod",
    ]
    .map(|file| read(&format!("src/{file}.rs")))
    .concat();
    assert_eq!(metrics(&page), metrics(&source));
    let queries = rules.clone() + &read("charts/outboxd/files/dashboard.json");
    assert_eq!(metrics(&queries).difference(&metrics(&source)).next(), None);
}
