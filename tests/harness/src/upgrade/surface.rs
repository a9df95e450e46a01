//! All that users' programs and manifests can depend on, as lines of text that can be compared between versions.

use std::{collections::BTreeSet, path::Path};

use serde_json::Value;

use crate::{Install, output_of};

/// The functions that the docs offer to users. The others may change.
const PUBLIC_FUNCTIONS: &[&str] = &[
    "advance_sequences",
    "capture",
    "clear_events",
    "grant_dispatcher",
    "grant_publisher",
    "publish",
    "revoke_dispatcher",
    "revoke_publisher",
    "set_owner",
    "uncapture",
];
/// The views that the docs offer to users.
const PUBLIC_VIEWS: &[&str] = &["attempts", "captures", "deliveries", "published"];

/// `checkout` has the chart and the docs of the version that `install` runs.
pub async fn of(install: &Install, checkout: &Path) -> BTreeSet<String> {
    let read =
        |path: &str| std::fs::read_to_string(checkout.join(path)).unwrap_or_else(|error| panic!("{path}: {error}"));
    let run = |arguments: &[&str]| output_of(&mut install.command(arguments)).expect("outboxd prints it");
    let mut lines = BTreeSet::new();

    for crd in serde_saphyr::from_multiple::<Value>(&run(&["crds"])).expect("the CRDs are YAML") {
        add_crd(&crd["spec"], &mut lines);
    }
    add_command(&[], &run, &mut lines);
    let (_dispatcher, api) = install.api_dispatcher(&[]).await;
    let document = api.http.get(format!("{}/v1/openapi.json", api.url)).send().await.expect("the API answers");
    add_routes(&document.json().await.expect("the document is JSON"), &mut lines);
    add_values(
        "value ",
        &serde_saphyr::from_str(&read("charts/outboxd/values.yaml")).expect("values are YAML"),
        &mut lines,
    );
    // Another test holds this page equal to what the programs export.
    let page = read("docs/operations.md");
    let metrics =
        page.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("outboxd_"));
    lines.extend(metrics.map(|name| format!("metric {name}")));

    let sql = "SELECT format('sql outbox.%s(%s) %s', proname, pg_get_function_arguments(oid), pg_get_function_result(oid)) FROM pg_proc
        WHERE pronamespace = 'outbox'::regnamespace AND proname::text = ANY ($1)
        UNION ALL
        SELECT format('sql outbox.%s.%s %s', relname, attname, format_type(atttypid, -1)) FROM pg_class JOIN pg_attribute ON attrelid = oid
        WHERE relnamespace = 'outbox'::regnamespace AND relkind = 'v' AND relname::text = ANY ($2)";
    let query = sqlx::query_scalar::<_, String>(sql).bind(PUBLIC_FUNCTIONS).bind(PUBLIC_VIEWS);
    lines.extend(query.fetch_all(&install.database).await.expect("the catalog can be read"));
    lines
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn add_crd(crd: &Value, lines: &mut BTreeSet<String>) {
    for version in items(&crd["versions"]) {
        let name = format!("crd {}/{}", text(&version["name"]), text(&crd["names"]["kind"]));
        lines.extend(items(&crd["names"]["shortNames"]).map(|short| format!("{name} is also {}", text(short))));
        lines.extend(
            items(&version["additionalPrinterColumns"])
                .map(|column| format!("{name} column {}", text(&column["name"]))),
        );
        add_schema(&name, &version["schema"]["openAPIV3Schema"], lines);
    }
}

/// Each field with its type, and each value that it names.
fn add_schema(path: &str, schema: &Value, lines: &mut BTreeSet<String>) {
    let types = items(&schema["type"]).chain(Some(&schema["type"]).filter(|type_| type_.is_string()));
    lines.extend(types.map(|type_| format!("{path} {}", text(type_))));
    lines.extend(items(&schema["enum"]).map(|value| format!("{path} = {}", text(value))));
    lines.extend(schema.get("$ref").map(|target| format!("{path} {}", text(target))));
    members(&schema["properties"]).for_each(|(name, field)| add_schema(&format!("{path}.{name}"), field, lines));
    for inner in ["items", "additionalProperties"].iter().filter_map(|key| schema.get(key)) {
        add_schema(&format!("{path}[]"), inner, lines);
    }
    items(&schema["oneOf"]).chain(items(&schema["allOf"])).for_each(|part| add_schema(path, part, lines));
}

fn add_routes(document: &Value, lines: &mut BTreeSet<String>) {
    for (path, methods) in members(&document["paths"]) {
        for (method, operation) in members(methods) {
            let route = format!("route {method} {path}");
            lines.extend(
                items(&operation["parameters"]).map(|parameter| format!("{route} takes {}", text(&parameter["name"]))),
            );
            lines.insert(route);
        }
    }
    members(&document["components"]["schemas"])
        .for_each(|(name, schema)| add_schema(&format!("body {name}"), schema, lines));
}

/// Its flags and their variables, and those of the commands below it, as `--help` lists them.
fn add_command(words: &[&str], run: &impl Fn(&[&str]) -> String, lines: &mut BTreeSet<String>) {
    let (help, name) = (run(&[words, &["--help"]].concat()), [&["command outboxd"], words].concat().join(" "));
    for line in help.lines() {
        let starts_option = line.starts_with("  -") || line.starts_with("      --");
        let flags = line.split_whitespace().take_while(|word| starts_option && word.starts_with('-'));
        lines.extend(flags.map(|flag| format!("{name} {}", flag.split(['[', ',', '=']).next().unwrap_or_default())));
    }
    let variables = help.split("[env:").skip(1).filter_map(|rest| rest.split(['=', ']']).next());
    lines.extend(variables.map(|variable| format!("{name} ${}", variable.trim())));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for command in
        listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).filter(|word| !["", "help"].contains(word))
    {
        add_command(&[words, &[command]].concat(), run, lines);
    }
    lines.insert(name);
}

fn add_values(prefix: &str, values: &Value, lines: &mut BTreeSet<String>) {
    for (name, value) in members(values) {
        lines.insert(format!("{prefix}{name}"));
        add_values(&format!("{prefix}{name}."), value, lines);
    }
}
