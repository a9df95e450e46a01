//! Decides which namespaces' events a subscription may read.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;

use super::Source;
use crate::{
    filter::selection::EVERY_NAMESPACE,
    resources::{Problem, Reason, Spec},
};

/// The annotation with which a namespace consents.
pub const SHARE_WITH: &str = "outboxd.dev/share-with";

/// Whether a value of `SHARE_WITH` includes the reader.
pub fn names(list: &str, reader: &str) -> bool {
    list.split(',').map(str::trim).any(|name| name == EVERY_NAMESPACE || name == reader)
}

fn requested(spec: &Spec, own: &str) -> BTreeSet<String> {
    spec.common().from_namespaces.clone().unwrap_or_else(|| vec![own.to_owned()]).into_iter().collect()
}

/// The namespaces whose consent the spec needs.
pub fn others(spec: &Spec, own: &str) -> Vec<String> {
    requested(spec, own).into_iter().filter(|source| source != own && source != EVERY_NAMESPACE).collect()
}

/// Returns the namespaces that the spec asks for and may read, and a problem if it may not read all of them. `consents` has those
/// that share their events with `own`, each with the latest time at which that can have begun.
pub fn grant(
    spec: &Spec,
    own: &str,
    is_global: bool,
    consents: &HashMap<String, Timestamp>,
) -> (Vec<Source>, Option<Problem>) {
    let (mut granted, mut problem) = (Vec::new(), None);
    for source in requested(spec, own) {
        let consent = match consents.get(&source) {
            _ if source == own => None,
            _ if is_global => Some((EVERY_NAMESPACE.to_owned(), Timestamp::UNIX_EPOCH)),
            Some(since) => Some((source.clone(), *since)),
            None => {
                problem.get_or_insert_with(|| Reason::NamespaceNotShared.because(why_not(&source, own)));
                continue;
            }
        };
        granted.push(Source { namespace: source, consent });
    }
    (granted, problem)
}

fn why_not(source: &str, own: &str) -> String {
    match source {
        EVERY_NAMESPACE => format!(
            "spec.fromNamespaces: only a global namespace may say *; an admin can make this one with --global-namespace {own}"
        ),
        _ => format!(
            "{source} does not share its events with {own}; its owner can consent with: kubectl annotate namespace {source} {SHARE_WITH}={own}"
        ),
    }
}
