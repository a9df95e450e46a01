//! Names and validates the drafts, and turns them into manifests that the Kubernetes API server will accept.

use std::{
    collections::{HashMap, HashSet},
    sync::LazyLock,
};

use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::{
    Imported, Result,
    draft::{Draft, Identity},
};
use crate::{resources::Kind, sink::check_spec};

const LONGEST_NAME: usize = 63;

/// Turns the drafts into manifests. An entry that could not be read or is invalid is left out, with a warning.
pub fn write(drafts: Vec<Result<Draft>>, namespace: Option<&str>) -> Imported {
    let mut imported = Imported { manifests: Vec::new(), warnings: Vec::new(), subscriptions: 0, left_out: 0 };
    let mut names = Names::among(drafts.iter().flatten());
    for draft in drafts {
        let written = draft.and_then(|mut draft| {
            let name = names.next(&draft);
            fill_in_secret_name(&mut draft.spec, &name);
            check(&draft).map_err(|why| format!("{}: {why}", draft.path))?;
            add(&mut imported, draft, &name, namespace);
            Ok(())
        });
        if let Err(why) = written {
            imported.warnings.push(format!("{why}; this entry is LEFT OUT"));
            imported.left_out += 1;
        }
    }
    imported
}

/// Gives each draft a unique name. A name depends on neither the order of the entries nor their settings, unless two
/// entries have the same destination or id. Those are told apart by their `matches`, and then by their order.
struct Names {
    /// How many drafts would get each name if no distinction were added.
    uses: HashMap<String, usize>,
    /// The names that have been assigned so far.
    given: HashSet<String>,
}

impl Names {
    fn among<'a>(drafts: impl Iterator<Item = &'a Draft>) -> Self {
        let mut uses = HashMap::new();
        drafts.for_each(|draft| *uses.entry(name_of(draft, None)).or_default() += 1);
        Self { uses, given: HashSet::new() }
    }

    fn next(&mut self, draft: &Draft) -> String {
        let plain = name_of(draft, None);
        let mut name =
            if self.uses[&plain] == 1 { plain } else { name_of(draft, Some(&draft.spec["matches"].to_string())) };
        while !self.given.insert(name.clone()) {
            name = name_of(draft, Some(&name));
        }
        name
    }
}

/// Derives a resource name. `<stem>-<id>` is used as it is if it is a valid name. Any other name ends in a hash of the
/// draft's identity and of `distinction`, which separates drafts with the same identity.
fn name_of(draft: &Draft, distinction: Option<&str>) -> String {
    let (readable, identity) = match &draft.identity {
        Identity::Id(id) => (format!("{}-{id}", draft.stem), id),
        Identity::Destination(url) => (draft.stem.clone(), url),
    };
    let words = readable.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let slug = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    if matches!(draft.identity, Identity::Id(_))
        && slug == readable
        && slug.len() <= LONGEST_NAME
        && distinction.is_none()
    {
        return slug;
    }
    let digest = Sha256::new().chain_update(identity).chain_update(distinction.unwrap_or_default()).finalize();
    format!("{}-{}", slug[..slug.len().min(LONGEST_NAME - 9)].trim_end_matches('-'), hex::encode(&digest[..4]))
}

fn secret_name(name: &str) -> String {
    format!("{name}-credentials")
}

/// Fills in the Secret's name in every reference that `Draft::secret` has left with a null `name`.
fn fill_in_secret_name(value: &mut Value, name: &str) {
    match value {
        Value::Object(members) if members.get("name") == Some(&Value::Null) && members.contains_key("key") => {
            members["name"] = secret_name(name).into();
        }
        Value::Object(members) => members.values_mut().for_each(|member| fill_in_secret_name(member, name)),
        Value::Array(items) => items.iter_mut().for_each(|item| fill_in_secret_name(item, name)),
        _ => {}
    }
}

/// Builds a validator from the CRD's schema, so that a spec is checked against the lengths and ranges that the
/// Kubernetes API server will enforce.
fn spec_validator(kind: Kind) -> jsonschema::Validator {
    let crd = json!(kind.crd());
    let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    jsonschema::options().offline().build(spec).expect("a CRD's schema is a JSON Schema")
}

/// Validates a draft's spec against the CRD's schema, and then against outboxd's own rules.
fn check(draft: &Draft) -> Result<()> {
    static VALIDATORS: LazyLock<HashMap<Kind, jsonschema::Validator>> =
        LazyLock::new(|| Kind::ALL.map(|kind| (kind, spec_validator(kind))).into());
    VALIDATORS[&draft.kind].validate(&draft.spec).map_err(|error| {
        format!(
            "spec{} {} in outboxd",
            error.instance_path().as_str().replace('/', "."),
            error.masked_with("it").to_string().trim_start_matches("it ")
        )
    })?;
    let spec = draft.kind.decode(&draft.spec).map_err(|error| error.to_string())?;
    check_spec(&spec).map_err(|problem| problem.message)
}

/// Appends the draft's Secret, if it needs one, and its resource. Each missing secret value causes a warning with the
/// command that supplies it.
fn add(imported: &mut Imported, draft: Draft, name: &str, namespace: Option<&str>) {
    let metadata = |name: &str| {
        let mut metadata = json!({"name": name});
        namespace.inspect(|namespace| metadata["namespace"] = (*namespace).into());
        metadata
    };
    if !draft.secrets.is_empty() {
        let (secret, mut values) = (secret_name(name), Map::new());
        for (key, text) in draft.secrets {
            let Some(lack) = text.expanded.lack else {
                values.insert(key, text.expanded.value.into());
                continue;
            };
            let (namespace_flag, patch) = (namespace.map(|it| format!(" -n {it}")), json!({"stringData": {key: "…"}}));
            imported.warnings.push(format!(
                "{}: {lack}. Events collect for {name} until you supply it: kubectl{} patch secret {secret} -p '{patch}'",
                text.path,
                namespace_flag.unwrap_or_default()
            ));
        }
        imported
            .manifests
            .push(json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata(&secret), "stringData": values}));
    }
    let mut metadata = metadata(name);
    if !draft.annotations.is_empty() {
        metadata["annotations"] = json!(draft.annotations);
    }
    let api_version = draft.kind.api_resource().api_version;
    imported.manifests.push(
        json!({"apiVersion": api_version, "kind": draft.kind.as_str(), "metadata": metadata, "spec": draft.spec}),
    );
    imported.subscriptions += 1;
}
