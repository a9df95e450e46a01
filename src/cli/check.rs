//! Implements `outboxd check`, which judges manifests offline, as the API server and the operator would.

use std::{collections::HashMap, path::PathBuf};

use anyhow::{anyhow, ensure};
use serde::Serialize;
use serde_json::Value;

use super::client::{CommandError, input, output::Output};
use crate::{
    check::{self, Resource},
    resources::{Reason, manifest, namespace_name},
    share::Tenant,
    text,
};

#[derive(clap::Args)]
#[command(
    after_help = "It does not see the cluster, so it cannot tell whether a Secret exists or a namespace shares its events."
)]
pub struct Args {
    /// A file of manifests, or a directory of .yaml, .yml and .json files; - is standard input
    #[arg(long = "filename", short, value_name = "PATH", required = true)]
    files: Vec<PathBuf>,

    /// Also read the directories inside a directory
    #[arg(long, short = 'R')]
    recursive: bool,

    /// The namespace of the manifests that name none
    #[arg(long, short, env = "OUTBOXD_NAMESPACE", default_value = "default", value_parser = namespace_name)]
    namespace: String,

    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Finding {
    file: String,
    /// `<kind>/<name>`. It is missing if the file itself cannot be read.
    resource: Option<String>,
    /// It is missing if the resource is fine.
    refused_by: Option<RefusedBy>,
    problems: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum RefusedBy {
    Kubectl,
    Operator,
}

/// The name of the first EventType for each namespace and type.
type DeclaredTypes = HashMap<(String, String), String>;

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut files, mut findings, mut declared) = (Vec::new(), Vec::new(), DeclaredTypes::new());
    for path in &args.files {
        manifest::add_files(path, args.recursive, &mut files)
            .map_err(|error| anyhow!("{}: {error}", path.display()))?;
    }
    for path in files {
        let finding = |resource, refusal: Option<(RefusedBy, Vec<String>)>| {
            let (refused_by, problems) = refusal.unzip();
            Finding { file: path.display().to_string(), resource, refused_by, problems: problems.unwrap_or_default() }
        };
        match manifest::documents_in(&input::read_text(&path)?) {
            Err(why) => findings.push(finding(None, Some((RefusedBy::Kubectl, vec![why])))),
            Ok(documents) => {
                for document in documents {
                    if check::is_ours(&document) {
                        let title = check::title_of(&document);
                        findings.push(finding(Some(title), judge(document, &args.namespace, &mut declared).await?));
                    } else if !document["kind"].is_string() {
                        findings
                            .push(finding(None, Some((RefusedBy::Kubectl, vec!["a document has no kind".to_owned()]))));
                    }
                }
            }
        }
    }
    ensure!(!findings.is_empty(), "found no resource of outboxd.dev; for the files in subdirectories, add -R");
    args.output
        .show(&serde_json::to_string(&findings)?, || findings.iter().map(describe).collect::<Vec<_>>().join("\n"))?;
    let refused = findings.iter().filter(|finding| finding.refused_by.is_some()).count();
    ensure!(refused == 0, CommandError::CheckFailed(format!("{refused} of {} would be refused", findings.len())));
    Ok(())
}

/// Returns who would refuse the manifest, and why.
async fn judge(
    document: Value,
    namespace: &str,
    declared: &mut DeclaredTypes,
) -> anyhow::Result<Option<(RefusedBy, Vec<String>)>> {
    let mut resource = match check::admit(document, namespace) {
        Ok(admitted) => admitted.read(),
        Err(faults) => return Ok(Some((RefusedBy::Kubectl, faults.iter().map(ToString::to_string).collect()))),
    };
    if let Ok(valid) = resource {
        resource = valid.check_programs(&Tenant::default()).await?.map(|()| valid);
    }
    if let Ok(Resource::EventType { namespace, name, spec }) = &resource {
        let first = declared.entry((namespace.clone(), spec.type_.clone())).or_insert_with(|| name.clone());
        if first != name {
            resource = Err(Reason::DuplicateType.because(format!("the EventType {first} describes this type already")));
        }
    }
    Ok(resource.err().map(|problem| (RefusedBy::Operator, vec![format!("{:?}: {problem}", problem.reason)])))
}

fn describe(Finding { file, resource, refused_by, problems }: &Finding) -> String {
    let verdict = match refused_by {
        None => "is valid",
        Some(RefusedBy::Operator) => "would not be Ready:",
        Some(RefusedBy::Kubectl) => "is invalid:",
    };
    let heading = format!("{file}: {} {verdict}", resource.as_deref().unwrap_or("the file"));
    let lines = [heading].into_iter().chain(problems.iter().map(|problem| format!("  * {problem}")));
    lines.map(|line| text::line(&line, 2000)).collect::<Vec<_>>().join("\n")
}
