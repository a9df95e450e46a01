//! No secret shows anywhere, whatever goes wrong.

use std::process::Command;

use axum::http::StatusCode;
use base64::{Engine, prelude::BASE64_STANDARD};
use harness::{Receiver, Slack, free_port, output_of};
use serde_json::json;

use crate::world::*;

/// Also valid base64, so that it can be a Standard Webhooks secret.
const MARKER: &str = "TopSecretMarker0";

/// Answers with everything that it was sent.
async fn echo(status: StatusCode) -> Receiver {
    let receiver = Receiver::start().await;
    receiver.answer(move |request| async move {
        let headers: Vec<_> = ["authorization", "x-key"].map(|name| request.header(name).to_owned()).into();
        let signing_secret = if request.headers.contains_key("webhook-signature") {
            format!("whsec_{MARKER}sign")
        } else {
            String::new()
        };
        (status, format!("{} {headers:?} {signing_secret}", request.uri))
    });
    receiver
}

#[tokio::test]
async fn a_marker_planted_in_every_kind_of_secret_is_found_nowhere() {
    let install = crate::install().await;
    let operator = install.start(&["operator", "--log-level=trace"]).await;
    let slack = Slack::start(&["#ok"]).await;
    let dispatcher = install.dispatcher(&["--log-level=trace", &slack.api_flag()]).await;
    let (accepting, failing, hanging, tokens) = (
        echo(StatusCode::OK).await,
        echo(StatusCode::BAD_GATEWAY).await,
        Receiver::start().await,
        Receiver::start().await,
    );
    hanging.hang();
    tokens.answer(async |_| axum::Json(json!({"access_token": format!("{MARKER}token")})));
    let identity = rcgen::generate_simple_self_signed(["client".to_owned()]).unwrap();
    let private_key = identity.signing_key.serialize_pem();
    let values = json!({"sign": format!("whsec_{MARKER}sign"), "header": format!("Key {MARKER}header"), "client": format!("{MARKER}client"),
        "bad": format!("{MARKER}\n!"), "tls.crt": identity.cert.pem(), "tls.key": private_key});
    install.secret("all", values).await;
    let key = |key: &str| json!({"name": "all", "key": key});

    let origins = [
        accepting.url(),
        failing.url(),
        hanging.url(),
        format!("http://127.0.0.1:{}", free_port()),
        failing.url().replace("http:", "https:"),
        format!("http://{}.invalid", "x".repeat(70)),
    ];
    let mut outcomes = Vec::new();
    for (index, origin) in origins.iter().enumerate() {
        let url = format!("{origin}/{MARKER}path?key={MARKER}query");
        let oauth2 =
            |token_url: &str| json!({"tokenUrl": token_url, "clientId": "c", "clientSecretRef": key("client")});
        install.secret(&format!("url{index}"), json!({"url": url})).await;
        let common = json!({"signing": {"secretRef": key("sign")}, "headers": [{"name": "X-Key", "secretRef": key("header")}],
            "tls": {"clientCertSecretName": "all"}, "retry": quickly(2), "timeout": "1s"});
        for (name, fields) in [
            (
                "secret",
                json!({"urlSecretRef": {"name": format!("url{index}"), "key": "url"}, "oauth2": oauth2(&tokens.url())}),
            ),
            ("literal", json!({"url": url})),
            ("token", json!({"url": accepting.url(), "oauth2": oauth2(&url)})),
        ] {
            let spec = merged(common.clone(), fields);
            let ending = if index == 0 && name != "token" { "delivered" } else { "failed" };
            outcomes.push((install.subscribe(&format!("{name}{index}"), spec).await, json!({"delivery": {ending: 1}})));
        }
    }
    install.secret("slack", json!({"token": Slack::TOKEN, "url": slack.webhook_url("#missing")})).await;
    let from = |name: &str, key: &str| json!({"name": name, "key": key});
    for (index, (mut spec, ending)) in [
        (json!({"botTokenSecretRef": from("slack", "token"), "channel": "#ok"}), "delivered"),
        (json!({"botTokenSecretRef": key("client"), "channel": "#ok"}), "failed"),
        (json!({"webhookUrlSecretRef": from("slack", "url")}), "failed"),
        (json!({"webhookUrlSecretRef": from("url1", "url")}), "failed"),
        (json!({"webhookUrlSecretRef": from("url3", "url")}), "failed"),
    ]
    .into_iter()
    .enumerate()
    {
        let route = install.resource("SlackRoute", &format!("slack{index}"));
        spec["retry"] = quickly(1);
        route.set(spec).await;
        outcomes.push((route, json!({"delivery": {ending: 1}})));
    }
    let refused = install.subscribe("refused", json!({"url": format!("http://[::1]:1/{MARKER}path")})).await;
    outcomes.push((refused, json!({"delivery": {"state": "Blocked"}})));
    let url = accepting.url();
    for (index, spec) in [
        json!({"urlSecretRef": key("bad")}),
        json!({"url": url, "signing": {"secretRef": key("bad")}}),
        json!({"url": url, "headers": [{"name": "X-Key", "secretRef": key("bad")}]}),
        json!({"url": url, "tls": {"caSecretRef": key("bad")}}),
        json!({"url": format!("http://a:99999/{MARKER}path")}),
    ]
    .into_iter()
    .enumerate()
    {
        let invalid = install.webhook(&format!("invalid{index}"));
        invalid.apply(spec).await;
        outcomes.push((invalid, json!({"Ready": {"status": "False"}, "delivery": {"state": "Blocked"}})));
    }
    install.publish(1..=1).await;

    let mut everything = String::new();
    for (subscription, outcome) in outcomes {
        everything += &subscription.shows(outcome).await.to_string();
    }
    everything += &install.kubectl(&["get", "events", "-o=json"]).unwrap();
    everything += &output_of(Command::new("pg_dump").arg(&install.database_url)).unwrap();
    for process in [&operator, &dispatcher] {
        everything += &(process.log() + &process.probe("/metrics").await.unwrap().1);
    }
    assert!(everything.contains("[masked]") && everything.contains("an attempt failed"));
    let generated = install.secret_value("refused-signing", "secret").await;
    let password = install.database_url.split([':', '@']).nth(2).unwrap();
    for secret in [MARKER, private_key.lines().nth(1).unwrap(), &generated[6..], &install.keys(), password] {
        for spelling in [secret.to_owned(), hex::encode(secret), BASE64_STANDARD.encode(&secret[..12])] {
            let found = everything.find(&spelling).map(|at| &everything[at.saturating_sub(200)..at + spelling.len()]);
            assert_eq!(found, None);
        }
    }
}
