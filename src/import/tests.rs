//! Tests the importers on the example files, and on unusual and malformed input.

use proptest::prelude::*;
use serde_json::json;

use super::*;

const SYSTEMS: [(System, &str); 5] = [
    (System::Deltaglider, include_str!("../../examples/import/deltaglider.yaml")),
    (System::S3Orchestrator, include_str!("../../examples/import/s3-orchestrator.yaml")),
    (System::Sloppy, include_str!("../../examples/import/sloppy.json")),
    (System::Zero, include_str!("../../examples/import/zero.json")),
    (System::Docstore, include_str!("../../examples/import/docstore.json")),
];

fn run(system: System, text: &str) -> Result<Imported> {
    let environment =
        [("SET", "a: b # c"), ("HOST", "in.example.com")].map(|(name, value)| (name.to_owned(), value.to_owned()));
    import(system, text, Options { environment: Some(environment.into()), ..Options::default() })
}

fn endpoint(fields: &str) -> Imported {
    run(System::S3Orchestrator, &format!("- {{url: 'https://a.example/x', events: ['*'], {fields}}}")).unwrap()
}

fn names(imported: &Imported) -> Vec<&str> {
    let subscriptions = imported.manifests.iter().filter(|manifest| manifest["kind"] != "Secret");
    subscriptions.map(|manifest| manifest["metadata"]["name"].as_str().unwrap()).collect()
}

fn assert_warns(imported: &Imported, words: &str) {
    assert!(imported.warnings.iter().any(|warning| warning.contains(words)), "{words}: {:#?}", imported.warnings);
}

#[test]
fn a_secret_stays_as_it_is_written() {
    for (written, value) in [
        ("0123", "0123"),
        ("1e5", "1e5"),
        ("no", "no"),
        ("${SET}", "a: b # c"),
        ("x${env:UNSET:-y}z", "xyz"),
        ("$${SET}", "${SET}"),
        ("pa$$word$", "pa$$word$"),
    ] {
        assert_eq!(endpoint(&format!("secret: {written}")).manifests[0]["stringData"]["signing-secret"], value);
    }
}

#[test]
fn what_is_unset_or_masked_is_asked_for_and_never_guessed() {
    for secret in ["${UNSET}", "__redacted__", "'********'"] {
        let imported = endpoint(&format!("secret: {secret}"));
        assert_eq!(imported.manifests[0]["stringData"], json!({}));
        assert_eq!(imported.manifests[1]["spec"]["signing"]["secretRef"]["key"], "signing-secret");
        assert_warns(&imported, "kubectl patch secret");
    }
    assert_warns(&endpoint("prefix: ${UNSET}"), "[0].prefix: ${UNSET} is not set; this entry is LEFT OUT");
    let hook = r#"{"url": "https://evil.example/${SET}", "events": ["*"], "secret": "s"}"#;
    assert_warns(
        &import(System::Zero, hook, Options::default()).unwrap(),
        "url: ${SET} is filled in only with --expand-env",
    );
}

#[test]
fn a_credential_in_a_url_goes_into_the_secret() {
    for url in ["https://hooks.slack.com/services/T/B/x", "https://a.example/?token=x", "https://${HOST}/x"] {
        let imported = run(System::S3Orchestrator, &format!("{{url: '{url}', events: ['*']}}")).unwrap();
        assert_eq!(imported.manifests[0]["stringData"]["url"], url.replace("${HOST}", "in.example.com"));
        assert!(imported.manifests[1]["spec"]["url"].is_null());
    }
    let imported = run(System::S3Orchestrator, "{url: 'https://me:p%40ss@a.example/x#top', events: ['*']}").unwrap();
    assert_eq!(imported.manifests[0]["stringData"]["header-authorization"], "Basic bWU6cEBzcw==");
    assert_eq!(imported.manifests[1]["spec"]["url"], "https://a.example/x");
}

#[test]
fn a_slack_url_with_a_login_is_left_out() {
    let section = "{enabled: true, format: slack, webhook_url: 'https://me:pw@a.example/x'}";
    let imported = run(System::Deltaglider, section).unwrap();
    assert_eq!((imported.subscriptions, imported.left_out), (0, 1));
    assert_warns(&imported, "webhook_url: has a user name or password");
}

#[test]
fn of_headers_that_differ_only_in_case_the_last_counts() {
    let rows =
        r#"[{"url": "https://a.example", "events": ["a"], "secret": "s", "headers": {"x-key": "1", "X-Key": "2"}}]"#;
    let read = hooks(System::Sloppy, rows, Options::default(), Some("acme")).unwrap().hooks;
    assert_eq!(json!(read[0].endpoint.headers), json!({"X-Key": "2"}));
    assert_eq!(run(System::Sloppy, rows).unwrap().manifests[0]["stringData"]["header-x-key"], "2");
}

#[test]
fn headers_that_differ_only_in_punctuation_each_keep_their_value() {
    let rows =
        r#"[{"url": "https://a.example", "events": ["a"], "secret": "s", "headers": {"x-id": "1", "x.id": "2"}}]"#;
    let [secret, subscription] = &run(System::Sloppy, rows).unwrap().manifests[..] else { panic!() };
    let headers = subscription["spec"]["headers"].as_array().unwrap().iter();
    let sent = headers.map(|it| json!([it["name"], secret["stringData"][it["secretRef"]["key"].as_str().unwrap()]]));
    assert_eq!(json!(Vec::from_iter(sent)), json!([["x-id", "1"], ["x.id", "2"]]));
}

#[test]
fn an_authorization_header_wins_over_a_login_in_the_url_with_a_warning() {
    const WARNING: &str = "[0]: its Authorization header is sent in place of the user name and password";
    for name in ["Authorization", "authorization"] {
        let url = "https://me:pw@a.example/x";
        let rows = json!([{"url": url, "events": ["a"], "secret": "s", "headers": {name: "Bearer t"}}]).to_string();

        let Hooks { hooks: read, warnings, .. } =
            hooks(System::Sloppy, &rows, Options::default(), Some("acme")).unwrap();
        assert_eq!(json!(read[0].endpoint.headers), json!({name: "Bearer t"}));
        assert_eq!(read[0].endpoint.url, "https://a.example/x");
        assert!(warnings.iter().any(|warning| warning.contains(WARNING)), "{warnings:#?}");

        let imported = run(System::Sloppy, &rows).unwrap();
        assert_eq!(imported.manifests[0]["stringData"]["header-authorization"], "Bearer t");
        assert_warns(&imported, WARNING);
    }
}

#[test]
fn what_does_not_carry_over_is_named() {
    assert_warns(&endpoint("colour: red"), "[0].colour: is not known");
    assert_warns(&endpoint("timeout: 5m"), "[0].timeout: is cut");
    assert_warns(&endpoint("timeout: 5"), "[0].timeout: must be a duration with its unit");
    assert_warns(
        &endpoint(&format!("prefix: {}", "x".repeat(600))),
        "[0]: spec.matches.0.subjects.0 is longer than 512",
    );
    assert_eq!(endpoint("timeout: 1.5s").manifests[0]["spec"]["timeout"], "1s500ms");
    assert_warns(
        &run(System::Deltaglider, "advanced: {event_delivery: {enabled: true}}").unwrap(),
        "enabled: there is no destination",
    );
    let headers = "{enabled: true, webhook_url: 'https://a.example', webhook_headers: {User-Agent: x}}";
    assert_warns(&run(System::Deltaglider, headers).unwrap(), "webhook_headers.User-Agent: outboxd sets");
}

#[test]
fn names_are_distinct_and_do_not_depend_on_order() {
    let hook = |id: &str, event: &str| json!({"id": id, "url": "https://a.example", "events": [event]});
    let long = "x".repeat(99);
    let mut hooks =
        vec![hook("a-1", "*"), hook("A_1", "*"), hook("é", "*"), hook(&long, "*"), hook("", "a"), hook("", "b")];
    let forwards = run(System::Zero, &json!(hooks).to_string()).unwrap();
    hooks.reverse();
    let backwards = run(System::Zero, &json!(hooks).to_string()).unwrap();
    assert!(names(&forwards).into_iter().eq(names(&backwards).into_iter().rev()));
    assert_eq!(names(&forwards)[..2], ["zero-a-1", "zero-a-1-47b34af5"]);

    let twice = run(System::Zero, &json!([hooks.clone(), hooks].concat()).to_string()).unwrap();
    let distinct: std::collections::HashSet<_> = names(&twice).into_iter().filter(|name| name.len() <= 63).collect();
    assert_eq!(distinct.len(), 12);
}

#[test]
fn a_file_means_the_same_with_crlf_as_json_and_inside_a_config_map() {
    for (system, text) in SYSTEMS {
        let expected = run(system, text).unwrap().manifests;
        let mut forms = vec![text.replace('\n', "\r\n"), format!("# a comment\n---\n{text}")];
        if system.is_configured_by_file() {
            forms.push(format!("kind: ConfigMap\ndata:\n  config.yaml: |\n    {}", text.replace('\n', "\n    ")));
            forms.push(document::parse(text).unwrap()[0].to_string());
        }
        for form in forms {
            assert_eq!(run(system, &form).unwrap().manifests, expected, "{form}");
        }
    }
}

#[test]
fn another_systems_file_imports_nothing() {
    for (system, _) in SYSTEMS {
        for (other, text) in SYSTEMS.into_iter().filter(|(other, _)| *other != system) {
            // Zero's hooks also consist of a `url` and `events`, so these two importers accept Zero's file.
            let is_alike = (system, other) == (System::S3Orchestrator, System::Zero)
                || (system, other) == (System::Sloppy, System::Zero);
            assert!(
                is_alike || run(system, text).map_or(true, |it| it.subscriptions == 0 && it.left_out > 0),
                "{system:?} {other:?}"
            );
        }
    }
}

#[test]
fn a_broken_or_explosive_file_is_refused() {
    let laughs: String = (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9))).collect();
    for (text, cause) in [
        (format!("a0: &a0 x\n{laughs}"), "aliases stand for more"),
        ("a: &a [*a]".to_owned(), "its own anchor"),
        ("a: 1\na: 2".to_owned(), "\"a\" is twice"),
        ("a:\n  - b\n c: d".to_owned(), "line 3"),
        ("[".repeat(100_000), "not valid JSON"),
        ("# nothing".to_owned(), "empty"),
    ] {
        let error = run(System::S3Orchestrator, &text).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_prefix_matches_only_what_starts_with_it(prefix in r"[a*?\[\]{},\\/!-]{1,5}", subject in r"[a*?\[\]{},\\/!-]{0,5}") {
        let globs = crate::filter::glob::GlobList::compile([&(draft::escape_glob(&prefix) + "*")]).unwrap();
        let longer = format!("{prefix}{subject}");
        prop_assert_eq!((globs.matches(&longer), globs.matches(&subject)), (true, subject.starts_with(&prefix)));
    }
}
