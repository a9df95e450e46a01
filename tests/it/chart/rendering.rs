//! What the chart renders, with no cluster.

use std::process::Command;

use harness::{Scratch, output_of};
use serde_json::{Value, json};

use super::{EVERY_VALUE, command_lines, helm, objects, parse, read, template};

#[test]
fn lints_clean_and_renders_the_same_bytes_twice() {
    for values in [&[][..], &[EVERY_VALUE]] {
        let lint =
            helm(&["lint", "--strict", "--kube-version=1.30.0", "charts/outboxd"]).args(values).output().unwrap();
        assert!(lint.status.success(), "{}", String::from_utf8_lossy(&lint.stdout));
        assert_eq!(template(values).unwrap(), template(values).unwrap());
    }
}

#[test]
fn mistaken_values_are_refused_by_name() {
    for (setting, hint) in [
        ("dispatcher.replica=3", "replica"),
        ("dispatcher.retain=week", "retain"),
        ("dispatcher.allowNetworks={example.com}", "allowNetworks"),
        ("watchNamespaces={Shop}", "watchNamespaces"),
        ("watchNamespaces=null", "watchNamespaces is null"),
        ("networkPolicy.strict=true", "needs networkPolicy.enabled"),
        ("database.tls.caSecret=ca", "needs database.existingSecret"),
        ("database.dispatcherSecret=own", "needs database.existingSecret"),
        ("networkPolicy.enabled=true,networkPolicy.strict=true", "databaseEgress"),
        ("prometheusRule.enabled=true", "needs serviceMonitor.enabled"),
    ] {
        let error = template(&["--set", setting]).expect_err(setting).to_string();
        assert!(error.contains(hint), "{setting}: {error}");
    }
}

#[test]
fn a_null_list_or_map_renders_as_an_empty_one() {
    let fields = ["extraEnv", "extraVolumes", "extraVolumeMounts", "podLabels", "podAnnotations"];
    let nulls = fields.map(|field| format!("operator.{field}=null,dispatcher.{field}=null")).join(",");
    assert_eq!(template(&["--set", &nulls]).unwrap(), template(&[]).unwrap());
}

#[test]
fn an_objects_own_label_replaces_the_common_one() {
    let own = ["serviceMonitor", "prometheusRule", "grafanaDashboard"]
        .map(|object| format!("{object}.enabled=true,{object}.labels.team=own"));
    let render = |common| template(&["--set", &own.join(","), "--set", common]).unwrap();
    let (same_key, other_key) = (render("commonLabels.team=common"), render("commonLabels.owner=common"));
    assert_eq!(same_key.matches("team: own").count(), 3);
    assert_eq!(same_key.matches("team: common").count(), other_key.matches("owner: common").count() - 3);
}

#[test]
fn every_flag_has_a_value() {
    // A key is never put on a command line, and a pod knows its namespace.
    let not_for_pods = ["--sealing-key", "--install-namespace"];
    for component in ["operator", "dispatcher"] {
        let renderings = [template(&[]).unwrap(), template(&[EVERY_VALUE]).unwrap()];
        let arguments = renderings.iter().flat_map(|manifests| command_lines(manifests, component)).flatten();
        let given: Vec<String> = arguments.map(|argument| argument.split('=').next().unwrap().to_owned()).collect();
        let help = output_of(Command::new(crate::OUTBOXD).args([component, "-h"])).unwrap();
        let flags: Vec<&str> = help
            .lines()
            .filter_map(|line| line.strip_prefix("      ")?.split(' ').next())
            .filter(|it| it.starts_with("--"))
            .collect();
        assert!(flags.contains(&"--log-level"), "{help}");
        for flag in flags {
            assert!(
                given.iter().any(|it| it == flag) || not_for_pods.contains(&flag),
                "no value sets {component} {flag}"
            );
        }
    }
}

/// The JSON pointers of the settings in a schema.
fn settings(root: &Value, schema: &Value, at: &str) -> Vec<String> {
    let schema = schema["$ref"].as_str().map_or(schema, |reference| root.pointer(&reference[1..]).unwrap());
    match schema["properties"].as_object() {
        Some(fields) => fields.iter().flat_map(|(name, it)| settings(root, it, &format!("{at}/{name}"))).collect(),
        None => vec![at.to_owned()],
    }
}

#[test]
fn every_value_changes_what_is_rendered() {
    let scratch = Scratch::create();
    let render = |values: &Value| {
        template(&[
            "--set=crds.enabled=false",
            "--values",
            &scratch.write("values.json", values.to_string()).to_string_lossy(),
        ])
        .ok()
    };
    let schema = parse(&read("charts/outboxd/values.schema.json"));
    let defaults = parse(&read("charts/outboxd/values.yaml"));
    let full = parse(&read("tests/chart/every-value.yaml"));
    // These cannot be set together with the others.
    let rest = json!({
        "image": {"digest": format!("sha256:{:064}", 0)},
        "trialDatabase": {
            "image": "postgres:17", "storage": "9Gi", "storageClass": "fast", "resources": {"limits": {"cpu": 1}},
            "podSecurityContext": {"fsGroup": 70}, "nodeSelector": {"disk": "ssd"}, "tolerations": [{"operator": "Exists"}],
        },
        "dispatcher": {"podDisruptionBudget": {"enabled": false}},
        "operator": {"replicas": 2, "podDisruptionBudget": {"enabled": false}},
        "api": {"enabled": false}, "public": {"enabled": false},
        "rbac": {"enabled": false}, "admissionPolicy": {"enabled": false}, "aggregatedRoles": {"enabled": false},
    });
    let samples = [full, rest].map(|values| (render(&values).expect("the values are valid"), values));

    // The first two are Helm's own, for subcharts. The CRDs are left out above for speed, and checked below.
    for setting in settings(&schema, &schema, "")
        .iter()
        .filter(|it| !["/global", "/enabled", "/crds/enabled"].contains(&it.as_str()))
    {
        let sample = samples.iter().find(|(_, values)| values.pointer(setting).is_some());
        let (rendered, mut values) = sample.unwrap_or_else(|| panic!("no test sets {setting}")).clone();
        let default = defaults.pointer(setting).unwrap_or_else(|| panic!("values.yaml lacks {setting}"));
        *values.pointer_mut(setting).unwrap() = default.clone();
        assert!(render(&values) != Some(rendered), "{setting} does nothing");
    }
    let has_crds = |setting| template(&[setting]).unwrap().contains("kind: CustomResourceDefinition");
    assert!(has_crds("--set=crds.enabled=true") && !has_crds("--set=crds.enabled=false"));
}

#[test]
fn the_dashboard_is_json_for_grafana() {
    let objects = objects(&template(&["--set=grafanaDashboard.enabled=true"]).unwrap());
    let map = objects.iter().find(|object| object["kind"] == "ConfigMap").unwrap();
    let dashboard: Value = serde_json::from_str(map["data"]["outboxd.json"].as_str().unwrap()).unwrap();
    assert_eq!(dashboard["uid"], "outboxd");
}

#[test]
fn on_openshift_the_trial_database_asks_for_no_ids() {
    assert!(template(&[]).unwrap().contains("runAsUser: 999"));
    let manifests = template(&["--api-versions=security.openshift.io/v1"]).unwrap();
    assert!(["runAsUser:", "runAsGroup:", "fsGroup:"].iter().all(|field| !manifests.contains(field)));
}

#[test]
fn the_public_url_is_the_ingresss_unless_one_is_given() {
    let url = |values: &str| {
        let arguments = command_lines(&template(&["--set", values]).unwrap(), "dispatcher").concat();
        arguments.iter().find_map(|argument| Some(argument.strip_prefix("--public-url=")?.to_owned()))
    };
    assert_eq!(url("public.enabled=true"), None);
    assert_eq!(url("public.ingress.host=a.example,public.ingress.tlsSecret=tls").unwrap(), "https://a.example");
    assert_eq!(url("public.ingress.host=a.example,public.url=https://b.example/x").unwrap(), "https://b.example/x");
    assert!(!template(&["--set=public=null"]).unwrap().contains("--public-listen"));
}
