//! Implements `outboxd subscriptions`. It works directly on the Kubernetes resources, with the kubeconfig's own rights.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api, ResourceExt,
    api::{DynamicObject, Patch, PostParams},
};
use serde_json::{Value, json};

use super::{
    CommandError, kube_call,
    output::{Output, age, or_dash, short_reference},
    target::{Scope, Target},
};
use crate::{
    cluster,
    filter::glob,
    resources::{Kind, READY, ROTATE, SecretRef, Status, generated_secret_name},
    seal::SecretValue,
    share::Tenant,
    sink,
};

/// How long `create` waits for the operator to set the Ready condition.
const READY_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a WebhookSubscription, or with --slack-channel a SlackRoute, and wait until it is Ready
    Create(Box<CreateArgs>),
    /// List those of every kind
    List {
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        scope: Scope,
    },
    /// Delete one; its deletionPolicy says what becomes of its backlog
    Delete(SingleArgs),
    /// Replace a generated signing secret; requests are signed with both until signing.rotationGrace has passed
    RotateSecret(SingleArgs),
}

#[derive(clap::Args)]
pub struct SingleArgs {
    /// Its name, or whs/NAME, slr/NAME or whp/NAME if several kinds have that name
    name: String,

    /// Show the change without making it
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct CreateArgs {
    /// Where to POST each event
    #[arg(long, required_unless_present = "slack_channel")]
    url: Option<String>,

    /// Globs for the types to deliver, joined by commas [default: all]
    #[arg(long, short, value_name = "GLOBS")]
    types: Option<Vec<String>>,

    /// Globs for the sources
    #[arg(long, value_name = "GLOBS")]
    sources: Option<Vec<String>>,

    /// Globs for the subjects
    #[arg(long, value_name = "GLOBS")]
    subjects: Option<Vec<String>>,

    /// A CEL expression over event and data
    #[arg(long)]
    cel: Option<String>,

    /// CloudEvents, CloudEventsBinary, Data, DeltaGlider, S3Orchestrator, Sloppy, Zero or DocStore
    #[arg(long, requires = "url")]
    format: Option<String>,

    /// Subject, Source, PartitionKey or All
    #[arg(long, value_name = "KEY", requires = "url")]
    order_by: Option<String>,

    /// Post in this Slack channel
    #[arg(long, value_name = "CHANNEL", conflicts_with = "url", requires = "secret")]
    slack_channel: Option<String>,

    /// The signing secret [default: generated], or the Slack bot token
    #[arg(long, value_name = "SECRET/KEY", value_parser = secret_ref)]
    secret: Option<SecretRef>,

    #[command(flatten)]
    common: SingleArgs,
}

fn secret_ref(text: &str) -> Result<SecretRef, &'static str> {
    text.split_once('/')
        .map(|(name, key)| SecretRef::new(name, key))
        .ok_or("write a Secret's name, a slash and a key, such as slack/token")
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create(args) => create(*args).await,
        Command::List { output, scope } => list(output, &scope).await,
        Command::Delete(args) => delete(args).await,
        Command::RotateSecret(args) => rotate(args).await,
    }
}

/// An older install has no portals, and a role that was written for one gives no right to them. Neither is an error.
fn unless_portals_are_hidden<T>(kind: Kind, answer: Result<T, CommandError>) -> Result<Option<T>, CommandError> {
    match answer {
        Err(CommandError::NotFound(_) | CommandError::NotAllowed(_)) if kind == Kind::WebhookPortal => Ok(None),
        answer => answer.map(Some),
    }
}

pub async fn list_resources(scope: &Scope) -> anyhow::Result<Vec<(Kind, DynamicObject)>> {
    let mut all = Vec::new();
    for kind in Kind::ALL {
        let api = scope.untyped(&kind.api_resource()).await?;
        let listed = unless_portals_are_hidden(kind, kube_call(api.list(&Default::default())).await)?;
        all.extend(listed.into_iter().flatten().map(|object| (kind, object)));
    }
    Ok(all)
}

/// Finds the one resource that `<kind>/<name>` or a bare name refers to.
async fn find(target: &Target, reference: &str) -> anyhow::Result<(Api<DynamicObject>, Kind, DynamicObject)> {
    let (wanted, name) = Kind::split(reference).map_err(anyhow::Error::msg)?;
    let mut found = Vec::new();
    for kind in Kind::ALL.into_iter().filter(|kind| wanted.is_none_or(|wanted| wanted == *kind)) {
        let api = target.untyped(&kind.api_resource()).await?;
        let object = kube_call(api.get_opt(name)).await;
        let object = if wanted.is_some() { object? } else { unless_portals_are_hidden(kind, object)?.flatten() };
        found.extend(object.map(|object| (api, kind, object)));
    }
    ensure!(
        found.len() < 2,
        "more than one kind of subscription is called {name:?}; write whs/{name}, slr/{name} or whp/{name}"
    );
    let namespace = target.namespace().await;
    Ok(found
        .pop()
        .ok_or_else(|| CommandError::NotFound(format!("there is no subscription {reference:?} in {namespace}")))?)
}

/// Reads a subscription's signing secret from the Kubernetes Secret that its status names.
pub async fn signing_secret(target: &Target, name: &str) -> anyhow::Result<SecretValue> {
    let (_, _, object) = find(target, name).await?;
    let name = cluster::status_of(&object).signing_secret_name.context("that subscription has no signing secret")?;
    let key = object.data["spec"]["signing"]["secretRef"]["key"].as_str().unwrap_or("secret");
    let secret =
        kube_call(Api::<Secret>::namespaced(target.client().await?, &target.namespace().await).get(&name)).await?;
    Ok(SecretValue::new(
        &secret.data.unwrap_or_default().get(key).with_context(|| format!("the Secret {name} has no key {key:?}"))?.0,
    ))
}

/// Removes nulls, empty objects and empty arrays at every depth. Returns `None` if nothing is left.
fn without_empty_values(value: Value) -> Option<Value> {
    match value {
        Value::Object(fields) => {
            Some(fields.into_iter().filter_map(|(name, value)| Some((name, without_empty_values(value)?))).collect())
                .filter(|object| *object != json!({}))
        }
        Value::Array(items) => {
            Some(items.into_iter().filter_map(without_empty_values).collect()).filter(|array| *array != json!([]))
        }
        other => Some(other).filter(|value| !value.is_null()),
    }
}

async fn create(args: CreateArgs) -> anyhow::Result<()> {
    let SingleArgs { name, dry_run, output, target } = args.common;
    let [types, sources, subjects] = [args.types, args.sources, args.subjects]
        .map(|lists| lists.map(|lists| lists.iter().flat_map(|list| glob::split(list)).collect::<Vec<_>>()));
    let matches = json!([{"types": types, "sources": sources, "subjects": subjects, "cel": args.cel}]);
    let (kind, spec) = match args.slack_channel {
        Some(channel) => {
            (Kind::SlackRoute, json!({"botTokenSecretRef": args.secret, "channel": channel, "matches": matches}))
        }
        None => {
            let signing = json!({"secretRef": args.secret});
            (
                Kind::WebhookSubscription,
                json!({"url": args.url, "matches": matches, "format": args.format, "orderBy": args.order_by, "signing": signing}),
            )
        }
    };
    let (spec, namespace) = (without_empty_values(spec).unwrap_or_default(), target.namespace().await);
    let decoded = kind.decode(&spec)?;
    sink::check_spec(&decoded)?;
    sink::check_programs(&decoded, &Tenant::default()).await??;
    let manifest = json!({"apiVersion": kind.api_resource().api_version, "kind": kind.as_str(), "metadata": {"name": name, "namespace": namespace}, "spec": spec});
    let reference = short_reference(None, &format!("{}/{name}", kind.as_str()));
    if dry_run {
        return output.show(&manifest.to_string(), || format!("{reference} would be created; -o yaml shows it"));
    }

    let api = target.untyped(&kind.api_resource()).await?;
    kube_call(api.create(&PostParams::default(), &serde_json::from_value(manifest.clone())?)).await?;
    let (started, mut status) = (Instant::now(), Status::default());
    while status.condition(READY).is_none() && started.elapsed() < READY_TIMEOUT {
        tokio::time::sleep(Duration::from_millis(100)).await;
        status = cluster::status_of(&kube_call(api.get(&name)).await?);
    }
    let secret =
        status.signing_secret_name.as_ref().map(|secret| format!("; its signing secret is in the Secret {secret}"));
    output.show(&manifest.to_string(), || format!("{reference} created{}", secret.unwrap_or_default()))?;
    match status.condition(READY) {
        Some(ready) if ready.status == "True" => Ok(()),
        Some(ready) => bail!(CommandError::CheckFailed(format!("it is not Ready: {}", ready.message))),
        None => bail!(CommandError::CheckFailed(
            "the operator has not answered; is it running, and watching this namespace?".to_owned()
        )),
    }
}

async fn list(output: Output, scope: &Scope) -> anyhow::Result<()> {
    let mut resources = list_resources(scope).await?;
    resources.iter_mut().for_each(|(_, object)| object.metadata.managed_fields = None);
    let list = json!({"apiVersion": "v1", "kind": "List", "items": resources.iter().map(|(_, object)| object).collect::<Vec<_>>()});
    output.show(&list.to_string(), || {
        if resources.is_empty() {
            eprintln!("No subscriptions found.");
            return String::new();
        }
        let rows = resources.iter().map(|(kind, object)| {
            let (identity, status) = (cluster::identity_of(*kind, object), cluster::status_of(object));
            let ready = status.condition(READY);
            [
                short_reference(scope.all_namespaces.then_some(&identity.namespace), &identity.reference()),
                or_dash(status.endpoint.as_ref().or(status.channels.as_ref()).or(status.mode.as_ref())),
                or_dash(ready.map(|ready| &ready.status)),
                or_dash(status.delivery.as_ref().map(|delivery| format!("{:?}", delivery.state))),
                age(object.creation_timestamp().map(|time| time.0)),
                or_dash(ready.map(|ready| &ready.message)),
            ]
        });
        output.table(["NAME", "TO", "READY", "STATE", "AGE", "MESSAGE"], 1, rows)
    })
}

async fn delete(SingleArgs { name, dry_run, output, target }: SingleArgs) -> anyhow::Result<()> {
    let (api, kind, mut object) = find(&target, &name).await?;
    if !dry_run {
        kube_call(api.delete(&object.name_any(), &Default::default())).await?;
    }
    object.metadata.managed_fields = None;
    let backlog = match object.data["spec"]["deletionPolicy"].as_str() {
        Some("Purge") => "dropped",
        Some("Drain") => "still sent",
        _ => "held for a resource of the same name, or until `outboxd purge`",
    };
    let (reference, verb) = (
        short_reference(None, &cluster::identity_of(kind, &object).reference()),
        if dry_run { "would be deleted" } else { "deleted" },
    );
    output.show(&serde_json::to_string(&object)?, || format!("{reference} {verb}; any backlog is {backlog}"))
}

async fn rotate(SingleArgs { name, dry_run, output, target }: SingleArgs) -> anyhow::Result<()> {
    let (api, kind, object) = find(&target, &name).await?;
    let has_generated_secret = kind.decode(&object.data["spec"])?.generates_secret();
    ensure!(has_generated_secret, "{name} has no generated secret; to rotate one of your own, change its Secret");
    let patch = json!({"metadata": {"annotations": {ROTATE: jiff::Timestamp::now()}}});
    if !dry_run {
        kube_call(api.patch(&object.name_any(), &Default::default(), &Patch::Merge(&patch))).await?;
    }
    let (namespace, secret) = (target.namespace().await, generated_secret_name(&object.name_any()));
    output.show(&patch.to_string(), || match dry_run {
        true => format!("the Secret {secret} would get a new value"),
        false => format!("asked the operator for a new secret; read it with:\n  kubectl -n {namespace} get secret {secret} -o jsonpath='{{.data.secret}}' | base64 -d"),
    })
}
