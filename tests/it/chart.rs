//! The Helm chart. `make e2e` runs it in real pods.

mod access;
pub mod docs;
mod hardened;
mod rendering;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use harness::{Cluster, output_of};
use serde_json::Value;

const EVERY_VALUE: &str = "--values=tests/chart/every-value.yaml";

pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn read(path: &str) -> String {
    std::fs::read_to_string(checkout(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// The files of a directory, as paths for `read`.
pub fn files_in(directory: &str) -> Vec<String> {
    let entries = std::fs::read_dir(checkout(directory)).unwrap();
    let mut paths: Vec<_> =
        entries.map(|entry| format!("{directory}/{}", entry.unwrap().file_name().display())).collect();
    paths.sort();
    paths
}

fn parse(yaml: &str) -> Value {
    serde_saphyr::from_str(yaml).unwrap_or_else(|error| panic!("{error}\n{yaml}"))
}

fn objects(manifests: &str) -> Vec<Value> {
    manifests.split("\n---\n").map(parse).filter(Value::is_object).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Helm, which knows no cluster until it is given one.
fn helm(arguments: &[&str]) -> Command {
    let mut helm = Command::new("helm");
    helm.current_dir(checkout("")).env("KUBECONFIG", "/dev/null").args(arguments);
    helm
}

fn template(arguments: &[&str]) -> anyhow::Result<String> {
    output_of(helm(&["template", "outboxd", "charts/outboxd", "--kube-version=1.30.0"]).args(arguments))
}

/// The arguments of the containers of a component's pod, in the order in which they start.
fn command_lines(manifests: &str, component: &str) -> Vec<Vec<String>> {
    let name = format!("outboxd-{component}");
    let deployment =
        objects(manifests).into_iter().find(|it| it["kind"] == "Deployment" && it["metadata"]["name"] == name);
    let pod = &deployment.expect("the Deployment is rendered")["spec"]["template"]["spec"];
    let containers = items(&pod["initContainers"]).chain(items(&pod["containers"]));
    containers.map(|container| serde_json::from_value(container["args"].clone()).unwrap()).collect()
}

/// A cluster without outboxd's CRDs. It is not the shared one, since a release changes all of a cluster.
fn empty_cluster() -> Cluster {
    let cluster = Cluster::start(Path::new(crate::OUTBOXD));
    cluster.kubectl(&["delete", "crds", "--all"]).unwrap();
    cluster
}

/// Installs or upgrades the release in the namespace outboxd, and returns its manifests.
fn release(cluster: &Cluster, arguments: &[&str]) -> String {
    let run =
        |command: &mut Command| output_of(command.arg("--namespace=outboxd").env("KUBECONFIG", &cluster.kubeconfig));
    run(helm(&["upgrade", "--install", "outboxd", "charts/outboxd", "--create-namespace"]).args(arguments)).unwrap();
    cluster.kubectl(&["wait", "--for=condition=Established", "crds", "--all"]).unwrap();
    run(&mut helm(&["get", "manifest", "outboxd"])).unwrap()
}
