//! What the API server itself accepts, refuses and explains.

use serde_json::{Value, json};

use crate::{SERVERS, install, world::merged};

#[tokio::test]
async fn a_mistake_is_refused_in_words_that_name_the_fix() {
    let install = install().await;
    let secret = json!({"name": "s", "key": "k"});
    let oauth2 = json!({"tokenUrl": "https://a.example", "clientId": "c", "clientSecretRef": secret});
    for (fields, fix) in [
        (json!({"urlSecretRef": secret}), "exactly one of url and urlSecretRef"),
        (json!({"url": null}), "exactly one of url and urlSecretRef"),
        (json!({"url": "example.com/hook"}), "write an http:// or https:// URL"),
        (json!({"url": "https://a b/"}), "no spaces"),
        (json!({"url": "https://me:pw@example.com"}), "Authorization header from a Secret"),
        (json!({"url": "https://example.com/#x"}), "take the #fragment out"),
        (json!({"matches": []}), "leave matches out"),
        (json!({"matches": [{"types": []}]}), "add a glob"),
        (json!({"matches": [{"data": {"a": []}}]}), "add a glob"),
        (json!({"matches": [{"cel": "x".repeat(1025)}]}), "1024"),
        (json!({"matches": [{"type": ["a"]}]}), "field not declared"),
        (json!({"timeout": "3m"}), "from 1ms to 2m"),
        (json!({"timeout": "1d"}), "from 1ms to 2m"),
        (json!({"timeout": "0s"}), "from 1ms to 2m"),
        (json!({"retry": {"maxDelay": "5 minutes"}}), "such as 500ms, 10s, 1h30m or 7d"),
        (json!({"retry": {"maxAttempts": 0}}), "greater than or equal to 1"),
        (json!({"retry": {"onStatus": []}}), "leave onStatus out"),
        (json!({"maxInFlight": 1001}), "less than or equal to 1000"),
        (json!({"rateLimit": {"requests": 1, "per": "0s"}}), "longer than zero"),
        (json!({"format": "XML"}), "CloudEventsBinary"),
        (json!({"format": "Zero", "batch": {}}), "no room for several events"),
        (json!({"batch": {"maxEvents": 1001}}), "less than or equal to 1000"),
        (json!({"format": "Template"}), "set both or neither"),
        (json!({"signing": {"scheme": "Custom"}}), "set both or neither"),
        (json!({"signing": {"scheme": "None", "secretRef": secret}}), "remove secretRef"),
        (json!({"signing": {"custom": {"header": "X-Sig", "content": "TimestampDotBody"}}}), "needs timestampHeader"),
        (json!({"headers": [{"name": "X-A"}]}), "exactly one of value and secretRef"),
        (json!({"headers": [{"name": "Webhook-Signature", "value": "x"}]}), "choose another name"),
        (json!({"headers": [{"name": "X-A: b", "value": "x"}]}), "write a header name"),
        (json!({"headers": [{"name": "X-A", "value": "x\r\nHost: evil"}]}), "line breaks"),
        (json!({"oauth2": oauth2, "headers": [{"name": "Authorization", "value": "x"}]}), "remove it from headers"),
        (json!({"fromNamespaces": ["Team A"]}), "the name of a namespace"),
    ] {
        let spec = merged(json!({"url": "https://example.com/a@b"}), fields.clone());
        let refusal = install.webhook("bad").try_apply(spec).await.expect_err(&fields.to_string());
        assert!(refusal.contains(fix), "{fields}: {refusal}");
    }
    install.webhook("good").apply(json!({"url": "https://example.com/a@b", "timeout": "1m60s"})).await;
}

fn undocumented(schema: &Value, path: &str) -> Vec<String> {
    let schema = schema.get("items").unwrap_or(schema);
    let fields = schema["properties"].as_object().into_iter().flatten().flat_map(|(name, field)| {
        let path = format!("{path}.{name}");
        undocumented(field, &path).into_iter().chain(field["description"].is_null().then_some(path))
    });
    fields.collect()
}

#[tokio::test]
async fn kubectl_explain_describes_every_field() {
    let crds: Value = serde_json::from_str(&SERVERS.cluster.kubectl(&["get", "crds", "-o=json"]).unwrap()).unwrap();
    for crd in crds["items"].as_array().unwrap().iter().filter(|crd| crd["spec"]["group"] == "outboxd.dev") {
        let fields = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
        assert_eq!(
            [undocumented(&fields["spec"], "spec"), undocumented(&fields["status"], "status")].concat(),
            [""; 0]
        );
    }
    // The API server publishes a CRD's schema a while after the CRD is established.
    let explained = harness::eventually(async || SERVERS.cluster.kubectl(&["explain", "whs.spec.retry.maxAttempts"]));
    assert!(explained.await.contains("How many attempts"));
}

/// The manifests in `examples/`, and the whole ones in the README and the pages about resources.
fn manifests() -> Vec<Value> {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = |directory| std::fs::read_dir(root.join(directory)).unwrap().map(|entry| entry.unwrap().path());
    let examples = files("examples").filter(|path| path.is_file()).map(|path| std::fs::read_to_string(path).unwrap());
    let pages = files("docs").chain([root.join("README.md")]).filter_map(|path| std::fs::read_to_string(path).ok());
    let blocks = pages.flat_map(|page| {
        page.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect::<Vec<_>>()
    });
    let texts = examples
        .chain(blocks.filter(|block| block.contains("apiVersion: outboxd.dev/") && !block.contains("healthCheck")));
    texts.flat_map(|text| serde_saphyr::from_multiple::<Value>(&text).unwrap()).collect()
}

#[tokio::test]
async fn every_example_becomes_ready_and_together_they_show_every_field() {
    let install = install().await;
    let _operator = install.start(&["operator", "--global-namespace", &install.namespace]).await;
    let identity = rcgen::generate_simple_self_signed(["example".to_owned()]).unwrap();
    let mut shown = std::collections::HashSet::new();
    for mut manifest in manifests().into_iter().filter(|manifest| manifest["apiVersion"] == "outboxd.dev/v1") {
        // Each Secret that an example names is made with a value that suits its key.
        let mut values = vec![&manifest["spec"]];
        while let Some(value) = values.pop() {
            if let (Some(name), Some(key)) = (value["name"].as_str(), value["key"].as_str()) {
                let content = match key {
                    "url" => "https://example.com/hook".to_owned(),
                    "ca.crt" => identity.cert.pem(),
                    _ => "c2VjcmV0".to_owned(),
                };
                install.secret(name, json!({key: content})).await;
            }
            if let Some(name) = value["clientCertSecretName"].as_str() {
                install
                    .secret(
                        name,
                        json!({"tls.crt": identity.cert.pem(), "tls.key": identity.signing_key.serialize_pem()}),
                    )
                    .await;
            }
            values.extend(
                value
                    .as_object()
                    .into_iter()
                    .flat_map(|fields| fields.values())
                    .chain(value.as_array().into_iter().flatten()),
            );
        }
        manifest["metadata"]["namespace"] = install.namespace.clone().into();
        install.apply(manifest.clone()).await.unwrap_or_else(|refusal| panic!("{manifest}: {refusal}"));
        install
            .resource(manifest["kind"].as_str().unwrap(), manifest["metadata"]["name"].as_str().unwrap())
            .ready()
            .await;
        shown.extend(manifest["spec"].as_object().unwrap().keys().cloned());
    }

    let crds: Vec<Value> =
        serde_saphyr::from_multiple(&harness::output_of(&mut install.command(&["crds"])).unwrap()).unwrap();
    for crd in crds {
        let fields = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]
            .as_object()
            .unwrap();
        assert_eq!(
            fields.keys().filter(|field| !shown.contains(*field)).collect::<Vec<_>>(),
            [""; 0],
            "fields without an example"
        );
    }
}
