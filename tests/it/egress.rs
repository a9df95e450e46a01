//! The egress guard, on real connections. Ranges other than loopback are tested beside the guard, as a pure function.

use harness::{Install, Receiver};
use serde_json::{Value, json};

use crate::world::*;

/// A world whose dispatcher has these flags and no others.
async fn guarded(flags: impl Fn(&str) -> Vec<String>) -> World {
    let install = crate::install().await;
    let flags = flags(&install.namespace);
    let arguments: Vec<&str> = ["dispatcher"].into_iter().chain(flags.iter().map(String::as_str)).collect();
    let (operator, dispatcher) = tokio::join!(install.operator(), install.start(&arguments));
    World { operator, dispatcher, receiver: Receiver::start().await, install }
}

fn blocked(hint: &str) -> Value {
    json!({"Ready": {"status": "True"}, "delivery": {"state": "Blocked", "pending": 1}, "Delivering": {"message": format!("~{hint}")}})
}

#[tokio::test]
async fn loopback_is_refused_in_every_spelling_at_no_cost_until_the_admin_allows_it() {
    let mut world =
        guarded(|_| vec!["--allow-network=another=127.0.0.0/8".into(), "--allow-host=another=localhost".into()]).await;
    let port = world.receiver.address.port();
    let hosts = ["127.0.0.1", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]", "localhost"];
    for (index, host) in hosts.iter().enumerate() {
        world
            .subscribe(&format!("hook{index}"), json!({"url": format!("http://{host}:{port}"), "retry": quickly(1)}))
            .await;
    }
    world.publish(1..=1).await;
    for index in 0..hosts.len() {
        let flag = if index < 4 { "--allow-network" } else { "--allow-host" };
        world.webhook(&format!("hook{index}")).shows(blocked(&format!("{flag} {}=", world.namespace))).await;
    }
    assert!(world.receiver.requests().is_empty());

    world.dispatcher.stop().await;
    let _dispatcher = world.start(&["dispatcher", &format!("--allow-network={}=127.0.0.1/32", world.namespace)]).await;
    for index in [0, 1, 2, 4] {
        world.webhook(&format!("hook{index}")).delivery(json!({"state": "Healthy", "delivered": 1, "failed": 0})).await;
    }
}

#[tokio::test]
async fn a_name_is_judged_by_the_address_that_it_resolves_to() {
    // Some network is allowed, so the name gets as far as being resolved.
    let mut world = guarded(|_| vec!["--allow-network=127.9.9.9".into()]).await;
    let url = format!("http://localhost:{}", world.receiver.address.port());
    world.subscribe("hook", json!({"url": url, "retry": quickly(1)})).await;
    world.publish(1..=1).await;
    world.hook().shows(blocked("which is not public")).await;
    assert_eq!(world.count("SELECT count(*) FROM outbox.attempts").await, 0);

    world.dispatcher.stop().await;
    let _dispatcher = world.start(&["dispatcher", "--allow-host=local*"]).await;
    world.hook().delivery(json!({"state": "Healthy", "delivered": 1})).await;
}

#[tokio::test]
async fn a_token_url_is_guarded_too() {
    let world = guarded(|_| vec!["--allow-network=127.0.0.1".into()]).await;
    let tokens = Receiver::start_at("127.0.0.2:0").await;
    world.secret("client", json!({"secret": "s"})).await;
    world.hook_with(json!({"oauth2": {"tokenUrl": tokens.url(), "clientId": "c", "clientSecretRef": {"name": "client", "key": "secret"}}})).await;
    world.publish(1..=1).await;

    world.hook().shows(blocked("127.0.0.2 is not a public address")).await;
    assert!(tokens.requests().is_empty());
}

async fn service(install: &Install, name: &str, spec: Value) -> String {
    let service = install
        .apply(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec}))
        .await
        .unwrap();
    service.data["spec"]["clusterIP"].as_str().unwrap_or_default().to_owned()
}

#[tokio::test]
async fn a_service_of_the_namespace_needs_no_flag_unless_it_could_point_anywhere() {
    let world = guarded(|_| Vec::new()).await;
    let (namespace, port) = (&world.namespace, harness::free_port());
    let ports = json!([{"port": port}]);
    service(&world, "alias", json!({"type": "ExternalName", "externalName": "localhost", "selector": {"a": "b"}}))
        .await;
    service(&world, "manual", json!({"ports": ports})).await;
    let own =
        ["billing".to_owned(), format!("billing.{namespace}.svc"), format!("billing.{namespace}.svc.cluster.local.")];
    let hosts = own.into_iter().chain(["alias", "manual", "billing.other.svc.cluster.local"].map(str::to_owned));
    for (index, host) in hosts.enumerate() {
        world.subscribe(&format!("hook{index}"), json!({"url": format!("http://{host}:{port}")})).await;
    }
    world.publish(1..=1).await;
    world.webhook("hook0").shows(blocked("billing is not a Service")).await;

    let address = service(&world, "billing", json!({"ports": ports, "selector": {"app": "billing"}})).await;
    let billing = Receiver::start_at(&format!("{address}:{port}")).await;
    billing.receives(3).await;
    for index in 3..6 {
        world.webhook(&format!("hook{index}")).shows(blocked(&format!("--allow-host {namespace}="))).await;
    }
}

#[tokio::test]
async fn a_proxy_is_used_only_when_the_flag_says_so_and_literals_are_still_judged() {
    let install = crate::install().await;
    let (_operator, proxy, direct) = (install.operator().await, Receiver::start().await, Receiver::start().await);
    let start = |flags: &[&str]| {
        let mut command = install.command(&[&["dispatcher", "--allow-network=127.0.0.1"], flags].concat());
        install.spawn(command.envs(["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"].map(|name| (name, proxy.url()))))
    };
    let hook = install.subscribe("hook", to(&direct, json!({}))).await;
    let mut dispatcher = start(&[]);
    install.publish(1..=1).await;
    hook.drained().await;
    dispatcher.stop().await;
    assert_eq!((direct.numbers(), proxy.numbers()), (vec![1], vec![]));

    let refused =
        install.subscribe("refused", json!({"url": "http://127.0.0.2:1", "matches": [{"types": ["second"]}]})).await;
    let _dispatcher = start(&["--proxy-from-env"]);
    install.publish_with("'second', '2'").await;
    assert_eq!(proxy.receives(1).await[0].uri.to_string(), direct.url());
    refused.shows(blocked("--allow-network")).await;
}

#[tokio::test]
async fn a_draining_subscription_loses_a_service_that_changes_and_follows_one_that_comes_back() {
    let world = guarded(|_| Vec::new()).await;
    let port = harness::free_port();
    let with_address = json!({"ports": [{"port": port}], "selector": {"a": "b"}});
    let freed = Receiver::start_at(&format!("{}:{port}", service(&world, "billing", with_address.clone()).await)).await;
    freed.answer_with(500);
    service(&world, "pods", json!({"clusterIP": "None", "selector": {"a": "b"}})).await;
    for name in ["billing", "pods"] {
        let url = format!("http://{name}:{port}");
        let spec = json!({"url": url, "deletionPolicy": "Drain", "retry": quickly(1000), "circuitBreaker": {"failures": 0}, "suspend": name == "pods"});
        world.subscribe(name, spec).await;
    }
    world.publish(1..=1).await;
    freed.receives(1).await;
    world.kubectl(&["delete", "whs", "billing", "pods"]).unwrap();
    world.counts("SELECT count(deleted_at) FROM outbox.subscriptions", 2).await;

    world.kubectl(&["delete", "service", "billing"]).unwrap();
    let alias =
        r#"{"spec": {"type": "ExternalName", "externalName": "localhost", "clusterIP": null, "clusterIPs": null}}"#;
    world.kubectl(&["patch", "service", "pods", "--type=merge", "-p", alias]).unwrap();
    world.counts("SELECT count(*) FROM outbox.progress WHERE obstacle LIKE '%is not a Service%'", 2).await;

    freed.answer_with(200);
    let mut moved = with_address;
    moved["clusterIP"] = "127.96.0.77".into();
    let new = Receiver::start_at(&format!("{}:{port}", service(&world, "billing", moved).await)).await;
    new.receives(1).await;
    assert!(freed.accepted().is_empty());
}

#[tokio::test]
async fn behind_a_mesh_a_service_is_called_by_its_full_name() {
    for is_in_mesh in [false, true] {
        let world = guarded(|_| is_in_mesh.then(|| "--service-mesh".to_owned()).into_iter().collect()).await;
        let port = harness::free_port();
        let address =
            service(&world, "billing", json!({"ports": [{"port": port}], "selector": {"app": "billing"}})).await;
        let billing = Receiver::start_at(&format!("{address}:{port}")).await;
        world.subscribe("hook", json!({"url": format!("http://billing:{port}")})).await;
        world.publish(1..=1).await;

        let suffix = if is_in_mesh { format!(".{}.svc.cluster.local", world.namespace) } else { String::new() };
        assert_eq!(billing.receives(1).await[0].header("host"), format!("billing{suffix}:{port}"));
    }
}
