//! Holds what an API server would after `kubectl apply` of the files. A manifest that it would refuse changes nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    path::Path,
};

use jiff::Timestamp;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use serde::Deserialize;
use serde_json::Value;

use super::files::Texts;
use crate::{
    check::{self, Admitted},
    declare::namespaces::SHARE_WITH,
    resources::manifest,
    text,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub namespace: String,
    pub kind: String,
    pub name: String,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

#[derive(PartialEq)]
pub struct Resource {
    pub spec: Value,
    pub annotations: BTreeMap<String, String>,
    pub created_at: Timestamp,
}

#[derive(Default)]
pub struct Manifests {
    pub resources: BTreeMap<Key, Resource>,
    /// By namespace and name.
    pub secrets: BTreeMap<(String, String), Secret>,
    /// Each namespace's annotation `SHARE_WITH`, and since when it has been as it is.
    pub sharing: BTreeMap<String, (String, Timestamp)>,
    /// What kubectl would refuse, in its words. While there is any such thing, nothing counts as deleted, since it may be in the
    /// part that cannot be read.
    pub faults: Vec<String>,
}

impl Manifests {
    /// Applies the files, and returns the resources that are new or edited. `namespace` is for manifests that name none.
    pub fn update(&mut self, texts: &Texts, namespace: &str) -> BTreeSet<Key> {
        let mut next = Self::default();
        for (path, text) in texts {
            match text.clone().and_then(|text| manifest::documents_in(&text)) {
                Ok(documents) => documents.into_iter().for_each(|document| next.add(path, document, namespace, self)),
                Err(why) => next.refuse(path, "the file", [why]),
            }
        }
        let edited = next.resources.iter().filter(|(key, resource)| self.resources.get(key) != Some(resource));
        let edited = edited.map(|(key, _)| key.clone()).collect();
        if next.faults.is_empty() {
            *self = next;
        } else {
            self.resources.append(&mut next.resources);
            self.secrets.append(&mut next.secrets);
            self.sharing.append(&mut next.sharing);
            self.faults = next.faults;
        }
        edited
    }

    fn refuse(&mut self, path: &Path, title: &str, problems: impl IntoIterator<Item = impl ToString>) {
        let heading = format!("{}: {title} is invalid:", path.display());
        let lines = [heading].into_iter().chain(problems.into_iter().map(|it| format!("  * {}", it.to_string())));
        self.faults.push(lines.map(|line| text::line(&line, 2000)).collect::<Vec<_>>().join("\n"));
    }

    fn add(&mut self, path: &Path, document: Value, namespace: &str, before: &Self) {
        let (title, metadata) = (check::title_of(&document), document["metadata"].clone());
        let name = metadata["name"].as_str().unwrap_or_default().to_owned();
        match document["kind"].as_str() {
            _ if check::is_ours(&document) => match check::admit(document, namespace) {
                Ok(Admitted { kind, namespace, name, spec }) => {
                    let key = Key { namespace, kind, name };
                    let created_at = before.resources.get(&key).map_or_else(Timestamp::now, |it| it.created_at);
                    let annotations = BTreeMap::deserialize(&metadata["annotations"]).unwrap_or_default();
                    self.resources.insert(key, Resource { spec, annotations, created_at });
                }
                Err(faults) => self.refuse(path, &title, faults),
            },
            Some("Secret") => match read_secret(&document) {
                Some(secret) => {
                    let namespace = metadata["namespace"].as_str().filter(|it| !it.is_empty()).unwrap_or(namespace);
                    self.secrets.insert((namespace.to_owned(), name), secret);
                }
                // The decoder's error is left out, because it can quote a value.
                None => self.refuse(
                    path,
                    &title,
                    ["each value of data must be base64, and each of stringData a string; put a number in quotes"],
                ),
            },
            Some("Namespace") => {
                let list = metadata["annotations"][SHARE_WITH].as_str().unwrap_or_default().to_owned();
                let unchanged = before.sharing.get(&name).filter(|(earlier, _)| *earlier == list);
                let since = unchanged.map_or_else(Timestamp::now, |(_, since)| *since);
                self.sharing.insert(name, (list, since));
            }
            Some(_) => {}
            None => self.refuse(path, "the file", ["a document has no kind"]),
        }
    }
}

fn read_secret(document: &Value) -> Option<Secret> {
    let mut secret = Secret::deserialize(document).ok()?;
    let texts = secret.string_data.take().into_iter().flatten();
    secret.data.get_or_insert_default().extend(texts.map(|(key, text)| (key, ByteString(text.into_bytes()))));
    Some(secret)
}
