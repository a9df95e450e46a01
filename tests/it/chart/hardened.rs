//! What `hardened.yaml` takes away.

use serde_json::json;

use super::*;

fn hardened(settings: &[&str]) -> Vec<Value> {
    objects(&template(&[&["--namespace=outboxd", "--values=charts/outboxd/hardened.yaml"], settings].concat()).unwrap())
}

fn named<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    objects.iter().find(|it| it["kind"] == kind && it["metadata"]["name"] == name).unwrap()
}

#[test]
fn secrets_can_be_read_only_in_the_watched_namespaces_and_each_pod_has_its_own_verified_login() {
    let objects = hardened(&[]);
    let has_secrets =
        |role: &&Value| items(&role["rules"]).any(|rule| items(&rule["resources"]).any(|it| it == "secrets"));
    let roles: Value =
        objects.iter().filter(has_secrets).map(|it| json!([it["kind"], it["metadata"]["namespace"]])).collect();
    assert_eq!(roles, json!([["Role", "shop"]]));
    for (name, secret) in
        [("outboxd-operator", "outboxd-database"), ("outboxd-dispatcher", "outboxd-dispatcher-database")]
    {
        let env = &named(&objects, "Deployment", name)["spec"]["template"]["spec"]["containers"][0]["env"];
        assert_eq!(env[0]["valueFrom"]["secretKeyRef"]["name"], secret);
        assert_eq!(env[1], json!({"name": "PGSSLMODE", "value": "verify-full"}));
    }
}

#[test]
fn every_rule_of_the_network_policies_names_its_peers() {
    let objects = hardened(&["--set=networkPolicy.apiFrom=null,dispatcher.allowNetworks={shop=10.20.0.7}"]);
    let [operator, dispatcher] =
        ["outboxd-operator", "outboxd-dispatcher"].map(|name| &named(&objects, "NetworkPolicy", name)["spec"]);
    for policy in [operator, dispatcher] {
        assert_eq!(policy["policyTypes"], json!(["Ingress", "Egress"]));
        assert!(items(&policy["ingress"]).all(|rule| rule["from"][0].is_object()), "{policy}");
        assert!(items(&policy["egress"]).all(|rule| rule["to"][0].is_object()), "{policy}");
    }
    let ports = |rules: &Value| items(rules).map(|rule| rule["ports"][0]["port"].clone()).collect::<Value>();
    assert_eq!(
        (ports(&dispatcher["ingress"]), ports(&operator["egress"])),
        (json!([9090, 8081]), json!([53, 443, 5432]))
    );
    let endpoints = &dispatcher["egress"][3]["to"];
    assert!(items(&endpoints[0]["ipBlock"]["except"]).any(|range| range == "169.254.0.0/16"));
    assert_eq!(endpoints[2]["namespaceSelector"]["matchExpressions"][0]["values"], json!(["shop"]));
    assert_eq!(endpoints[3], json!({"ipBlock": {"cidr": "10.20.0.7/32"}}));
}

#[test]
fn the_notes_warn_of_an_ingress_without_tls() {
    let hosts = "--set=crds.enabled=false,api.ingress.host=api.example,public.ingress.host=hooks.example,api.ingress.tlsSecret=tls";
    let mut install = helm(&["install", "outboxd", "charts/outboxd", "--dry-run=client", hosts]);
    let printed = output_of(install.env("KUBECONFIG", &crate::SERVERS.cluster.kubeconfig)).unwrap();
    let warnings: Vec<&str> = printed.lines().filter(|line| line.starts_with("WARNING")).collect();
    assert!(warnings.len() == 1 && warnings[0].contains("hooks.example has no TLS"), "{warnings:?}");
}
