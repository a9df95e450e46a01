//! `outboxd check` judges manifests as a real API server does.

use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::api::cli::run;

const GENERATED: usize = 400;

/// A valid manifest of each kind, with every field set.
fn full_manifests() -> Vec<Value> {
    let secret = json!({"name": "a", "key": "b"});
    let matches =
        json!([{"types": ["a"], "sources": ["b"], "excludeSubjects": ["c"], "data": {"a.b": ["1"]}, "cel": "true"}]);
    let webhook = json!({
        "url": "https://example.com/a", "format": "Template", "template": {"body": "1", "contentType": "text/plain", "secrets": {"k": secret}},
        "batch": {"maxEvents": 5, "maxBytes": 9, "maxWait": "1s"}, "httpVersion": "HTTP1",
        "signing": {"secretRef": secret, "scheme": "Custom", "rotationGrace": "1h",
            "custom": {"header": "X-Sig", "prefix": "v1=", "content": "TimestampDotBody", "timestampHeader": "X-Time"}},
        "headers": [{"name": "X-A", "value": "a"}, {"name": "X-B", "secretRef": secret}],
        "oauth2": {"tokenUrl": "https://example.com/t", "clientId": "a", "clientSecretRef": secret, "scopes": ["a"]},
        "tls": {"caSecretRef": secret, "clientCertSecretName": "a"}, "maxInFlight": 5, "orderBy": "All",
        "rateLimit": {"requests": 5, "per": "1s"}, "circuitBreaker": {"failures": 3}, "matches": matches,
        "fromNamespaces": ["a"], "backfill": "7d", "timeout": "5s", "retry": {"maxAttempts": 3, "onStatus": [500]},
        "dampen": [{"types": ["a"], "window": "1h"}], "suspendAfterFailures": 3, "suspend": false, "deletionPolicy": "Drain",
    });
    let slack = json!({
        "botTokenSecretRef": secret, "routes": [{"name": "a", "channel": "#a", "matches": matches}], "channel": "b",
        "username": "a", "iconEmoji": ":a:", "template": {"text": "a"}, "threadBy": "Subject",
    });
    let event_type =
        json!({"type": "a", "version": 1, "description": "a", "schema": {"type": "object"}, "onInvalid": "Warn"});
    let source = json!({
        "provider": "Custom", "secretRef": secret, "rotationGrace": "1h", "typePrefix": "a.", "tolerance": "1m", "suspend": false,
        "custom": {"header": "X-Sig", "prefix": "v1=", "encoding": "Base64", "content": "TimestampDotBody",
            "timestampHeader": "X-Time", "idPath": "a.b", "typeHeader": "X-Type"},
    });
    let portal = json!({
        "matches": matches, "customerFrom": {"data": "a.b"}, "maxEndpoints": 5, "allowHttp": true, "format": "Data",
        "signing": {"scheme": "None", "rotationGrace": "1h"}, "timeout": "5s", "maxInFlight": 5, "orderBy": "All",
        "page": {"title": "a", "accentColor": "#abc", "frameAncestors": ["https://example.com"]},
    });
    let metadata = json!({"name": "a", "labels": {"team": "a"}, "annotations": {"example.com/a": "b"}});
    let kinds = [
        ("WebhookSubscription", &webhook),
        ("WebhookSubscription", &webhook),
        ("SlackRoute", &slack),
        ("EventType", &event_type),
        ("WebhookSource", &source),
        ("WebhookPortal", &portal),
    ];
    kinds
        .map(|(kind, spec)| json!({"apiVersion": "outboxd.dev/v1", "kind": kind, "metadata": metadata, "spec": spec}))
        .into()
}

fn pointers(value: &Value, pointer: String, all: &mut Vec<String>) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, it)| pointers(it, format!("{pointer}/{}", name.replace('/', "~1")), all))
        }
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, it)| pointers(it, format!("{pointer}/{index}"), all))
        }
        _ => {}
    }
    all.push(pointer);
}

/// Changes one or two values of a valid manifest. Most changes keep the value's type, since those reach the finer rules.
fn mutate(mut manifest: Value, random: &mut impl FnMut(usize) -> usize) -> Value {
    let texts = [
        "",
        "a",
        "A_b",
        "0s",
        "2m",
        "121s",
        "1d",
        "1.5s",
        "*",
        "#a b",
        "a\u{a0}b",
        "a\nb",
        "Authorization",
        "ce-id",
        "None",
        "Data",
        "http://u:p@a",
        "HTTP://a#b",
        "http://a\u{2003}b",
        "ftp://a",
        "outboxd.a",
        &"é".repeat(100),
        &"a".repeat(250),
        &"a".repeat(5000),
    ]
    .map(Value::from);
    let numbers = [json!(0), json!(-1), json!(1000), json!(1001), json!(299), json!(2.5), json!(2_000_000)];
    let others = [json!(null), json!(true), json!("a"), json!(1), json!([]), json!({}), json!([null])];
    for _ in 0..=random(2) {
        let mut all = Vec::new();
        pointers(&manifest["spec"], "/spec".to_owned(), &mut all);
        all.extend(["/metadata/name", "/metadata/labels/team"].map(str::to_owned));
        let pointer = &all[random(all.len())];
        let (keeps_type, value) =
            (random(4) > 0 || pointer.starts_with("/metadata"), manifest.pointer_mut(pointer).unwrap());
        match value {
            Value::String(_) if keeps_type => *value = texts[random(texts.len())].clone(),
            Value::Number(_) if keeps_type => *value = numbers[random(numbers.len())].clone(),
            Value::Array(items) if keeps_type => {
                *items = items.iter().cycle().take([0, 17, 70][random(3)]).cloned().collect()
            }
            Value::Object(fields) if keeps_type && !fields.is_empty() => {
                let name = fields.keys().nth(random(fields.len())).unwrap().clone();
                let removed = fields.remove(&name).unwrap();
                fields.extend((random(3) == 0).then(|| (name + "x", removed)));
            }
            _ => *value = others[random(others.len())].clone(),
        }
    }
    manifest
}

/// Whether one of our lines says what one of the API server's causes does. Ours leave out the quoted value.
fn says_the_same(line: &str, field: &str, message: &str) -> bool {
    let last_words = message.rsplit(": ").next().unwrap().replace("1e+06", "1000000");
    let is_about_metadata = field.starts_with("metadata.") && line.starts_with(field);
    is_about_metadata || ((field == "<nil>" || line.starts_with(&format!("{field}: "))) && line.contains(&last_words))
}

#[tokio::test]
async fn check_and_the_api_server_agree_on_generated_manifests() {
    let install = crate::install().await;
    let (mut state, valid) = (1_u64, full_manifests());
    let mut random = |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % below
    };
    let mutated: Vec<Value> =
        (0..GENERATED).map(|index| mutate(valid[index % valid.len()].clone(), &mut random)).collect();
    let manifests = [valid, mutated].concat();
    let file = install.scratch.write("all.json", json!({"kind": "List", "items": manifests}).to_string());
    let output = install.command(&["check", "-o", "json", "-f", file.to_str().unwrap()]).output().unwrap();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), findings.len()), (Some(3), manifests.len()));

    let client = install.cluster.client().await;
    let create = async |manifest: &Value| {
        let plural = manifest["kind"].as_str().unwrap().to_lowercase() + "s";
        let url =
            format!("/apis/outboxd.dev/v1/namespaces/{}/{plural}?dryRun=All&fieldValidation=Strict", install.namespace);
        let request = axum::http::Request::post(url).header("content-type", "application/json");
        match client.request::<Value>(request.body(manifest.to_string().into_bytes()).unwrap()).await {
            Ok(_) => None,
            Err(kube::Error::Api(status)) => Some(json!(status)),
            Err(error) => panic!("{error}"),
        }
    };
    let refusals: Vec<Option<Value>> = stream::iter(&manifests).map(create).buffered(4).collect().await;
    let mut differences = Vec::new();
    for (finding, refusal) in findings.iter().zip(&refusals) {
        let ours: Vec<&str> = finding["problems"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
        let agrees = match refusal {
            None => finding["refused_by"] != "kubectl",
            Some(status) if status["code"] == 400 => {
                let names = status["message"]
                    .as_str()
                    .unwrap()
                    .split("unknown field ")
                    .skip(1)
                    .map(|it| it.trim_end_matches([',', ' ']));
                finding["refused_by"] == "kubectl"
                    && names.into_iter().all(|name| ours.iter().any(|line| line.contains(name)))
            }
            Some(status) => status["details"]["causes"].as_array().unwrap().iter().all(|cause| {
                let [field, message] = ["field", "message"].map(|name| cause[name].as_str().unwrap_or("<nil>"));
                message.contains("rules were not checked")
                    || ours.iter().any(|line| says_the_same(line, field, message))
            }),
        };
        let theirs = refusal.as_ref().map(|status| status["message"].to_string().chars().take(600).collect::<String>());
        differences.extend((!agrees).then(|| format!("ours: {:?}\ntheirs: {theirs:?}", &ours[..ours.len().min(4)])));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
    let accepted = refusals.iter().filter(|refusal| refusal.is_none()).count();
    let unchanged = &refusals[..manifests.len() - GENERATED];
    assert!(unchanged.iter().all(Option::is_none), "{unchanged:?}");
    assert!((60..340).contains(&accepted), "{accepted} were accepted");
}

#[tokio::test]
async fn check_reads_directories_and_gives_the_operators_messages_too() {
    let scratch = harness::Scratch::create();
    let check = async |path: &str, code| {
        let mut command = std::process::Command::new(crate::OUTBOXD);
        command.args(["check", "-f", path]).env("KUBECONFIG", "/nowhere");
        run(command, code).await
    };
    assert!(
        check(concat!(env!("CARGO_MANIFEST_DIR"), "/examples"), 0).await.contains("WebhookSubscription/crm is valid")
    );
    let head = "apiVersion: outboxd.dev/v1\nmetadata: {name: a}\nkind:";
    for (text, code, words) in [
        (
            format!("{head} WebhookSubscription\nspec: {{url: 'http://a', matches: [{{cel: '1 +'}}]}}"),
            3,
            "InvalidFilter: spec.matches[0].cel",
        ),
        (format!("{head} EventType\nspec: {{type: a, schema: {{type: text}}}}"), 3, "InvalidSchema"),
        (format!("{head} WebhookSubscriptions\nspec: {{}}"), 3, r#"no matches for kind "WebhookSubscriptions""#),
        (
            format!("{head} WebhookSubscription\nspec: {{url: 'http://ann:s3cret@a'}}"),
            3,
            "take the user name and password out",
        ),
        (
            format!("{head} SlackRoute\nspec: {{botTokenSecretRef: {{name: a, key: b}}, channel: no}}"),
            3,
            "must be of type string",
        ),
        (
            format!("\u{feff}---\r\n{head} WebhookSubscription\r\nspec: {{url: 'http://a', suspend: yes}}\r\n---\r\n"),
            0,
            "is valid",
        ),
        ("a: [".to_owned(), 3, "not valid YAML"),
        ("kind: Secret".to_owned(), 1, "found no resource"),
    ] {
        let printed = check(scratch.write("a.yaml", &text).to_str().unwrap(), code).await;
        assert!(printed.contains(words) && !printed.contains("s3cret"), "{text}: {printed}");
    }
}
