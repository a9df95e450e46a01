//! Programs that were written for other systems, or generated from the OpenAPI document.

use std::{path::Path, process::Command};

use harness::{Process, output_of};

use super::*;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/customers");

fn spawn(world: &Served, customer: &Customer, command: &mut Command) -> Process {
    command.env("ADDRESS", &customer.public.url).env("TOKEN", &customer.token).env("HOOK", world.receiver.url());
    Process::spawn(command, &world.scratch.path("script.log"))
}

async fn like_zero() -> Served {
    portal_with(json!({"format": "Zero", "matches": [{"types": ["data.*", "file.*"]}], "customerFrom": {"extension": "project"}})).await
}

/// Runs a script that registers a hook for the collection `posts`, prints its secret, and waits for one delivery.
async fn run_zero_steps(world: &Served, command: &mut Command) {
    let mut script = spawn(world, &world.customer("blog").await, command);
    script.logs("secret whsec_").await;
    for (type_, collection) in [("data.created", "users"), ("data.deleted", "posts"), ("data.created", "posts")] {
        let data = json!({"collection": collection});
        world.publish_with(&format!(r#"'{type_}', '{data}', extensions => '{{"project": "blog"}}'"#)).await;
    }
    assert!(script.exit().await.success(), "{}", script.log());
    let (log, requests) = (script.log(), world.receiver.requests());
    let secret = log.lines().find_map(|line| line.strip_prefix("secret ")).unwrap();
    assert!(requests.len() == 1 && is_signed(&requests[0], outboxd::Scheme::zero(), secret));
    assert!(covers(
        &requests[0].json(),
        &json!({"event": "data.created", "project": "blog", "data": {"collection": "posts"}})
    ));
}

#[tokio::test]
async fn a_script_for_zero_works() {
    run_zero_steps(&like_zero().await, &mut Command::new(format!("{SCRIPTS}/zero.sh"))).await;
}

#[tokio::test]
async fn a_typescript_client_from_the_openapi_document_passes_the_same_steps() {
    let world = like_zero().await;
    let (public, directory) = (&world.listeners.public, world.scratch.path(""));
    let document = public.http.get(format!("{}/v1/openapi.json", public.url)).send().await.unwrap();
    world.scratch.write("openapi.json", document.text().await.unwrap());
    world.scratch.write("package.json", r#"{"type": "module"}"#);
    std::fs::copy(format!("{SCRIPTS}/client.mts"), directory.join("client.mts")).unwrap();
    let modules = std::env::var("NODE_PATH").expect("tests/tools.sh sets it");
    std::os::unix::fs::symlink(&modules, directory.join("node_modules")).unwrap();
    for line in [
        "openapi-typescript openapi.json --output api.d.ts",
        "tsc --strict --skipLibCheck --target es2022 --module nodenext --types node client.mts",
    ] {
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = Command::new(Path::new(&modules).join(".bin").join(program));
        let output = command.args(arguments.split(' ')).current_dir(&directory).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    }
    run_zero_steps(&world, Command::new("node").arg(directory.join("client.mjs"))).await;
}

#[tokio::test]
async fn a_script_for_docstore_works() {
    let spec =
        json!({"format": "DocStore", "matches": [{"types": ["*"]}], "retry": quickly(1), "suspendAfterFailures": 1});
    let world = portal_with(spec).await;
    world.receiver.answer_with(500);
    let customer = world.listeners.customer(PORTAL, "acme", json!({"user": "ci@example.com"})).await;
    let mut script = spawn(&world, &customer, Command::new("python3").arg(format!("{SCRIPTS}/docstore.py")));
    script.logs("following").await;
    for (data, repo, customer) in
        [(1, "acme/handbook", "globex"), (2, "acme/handbook-2", "acme"), (3, "acme/handbook", "acme")]
    {
        let addressed = format!(r#"source => '/repos/{repo}', extensions => '{{"customer": "{customer}"}}'"#);
        world.publish_with(&format!("'com.docstore.commit.created', '{data}', {addressed}")).await;
    }
    assert!(script.exit().await.success(), "{}", script.log());
    assert_eq!(numbers(&world.receiver.requests()), [3]);
    assert!(is_signed(&world.receiver.requests()[0], outboxd::Scheme::docstore(), "ci-secret"));
}

#[tokio::test]
async fn the_pages_snippets_accept_a_real_request_of_each_scheme_and_no_other() {
    let world = portal_with(json!({})).await;
    let (acme, path) = world.acme().await;
    // Schemes that have room for it then send two signatures.
    let secret = ok(acme.post(&format!("{path}/rotate-secret"))).await["secret"].take();
    let snippets = concat!(env!("CARGO_MANIFEST_DIR"), "/src/console/portal/snippets.js");
    std::fs::copy(snippets, world.scratch.path("snippets.mjs")).unwrap();
    let custom =
        json!({"header": "X-Sig", "encoding": "Base64", "content": "TimestampDotBody", "timestampHeader": "X-Time"});
    let formats =
        ["CloudEvents", "Zero", "DocStore", "Sloppy", "S3Orchestrator"].map(|format| json!({"format": format}));
    for (number, fields) in
        (1..).zip(formats.into_iter().chain([json!({"signing": {"scheme": "Custom", "custom": custom}})]))
    {
        world.portal().set(spec_with(fields)).await;
        world.publish_for("acme", number..=number).await;
        let request = world.receiver.receives(number as usize).await.pop().unwrap();
        let headers: Value =
            request.headers.keys().map(|name| (name.as_str(), request.header(name.as_str()))).collect();
        let signing = ok(acme.get("/v1")).await["signing"].take();
        let input = json!([signing, secret, headers, String::from_utf8_lossy(&request.body)]).to_string();
        let run = |program: &str, arguments: &[&str]| {
            output_of(Command::new(program).args(arguments).arg(&input).current_dir(world.scratch.path(""))).unwrap()
        };
        let node = r#"import { writeFileSync } from "node:fs"; import { SNIPPETS } from "./snippets.mjs";
            const [signing, secret, headers, body] = JSON.parse(process.argv[1]);
            writeFileSync("check.mjs", SNIPPETS["Node.js"](signing)); writeFileSync("check.py", SNIPPETS.Python(signing));
            const { verify } = await import("./check.mjs");
            console.log(verify(secret, headers, body), verify(secret, headers, body + " "), verify(secret, {}, body))"#;
        assert_eq!(run("node", &["--input-type=module", "-e", node]), "true false false\n", "{input}");
        let python = "import json, sys; from check import verify; _, secret, headers, body = json.loads(sys.argv[1]); body = body.encode()\n\
            print(verify(secret, headers, body), verify(secret, headers, body + b' '), verify(secret, {}, body))";
        assert_eq!(run("python3", &["-B", "-c", python]), "True False False\n", "{input}");
    }
}
