//! The identifier of an install of outboxd, which the database stores as its owner.

use std::fmt;

/// An install's identifier, in the form `<kube-system UID>/<install namespace>`.
#[derive(Clone, Debug, PartialEq)]
pub struct Install(String);

impl Install {
    pub fn new(cluster_uid: &str, namespace: &str) -> Self {
        Self(format!("{cluster_uid}/{namespace}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the message that tells the admin that the database belongs to the install `owner`, and how to adopt it.
    pub fn why_not_ours(owner: &str) -> String {
        format!(
            "the database belongs to another install of outboxd, so this one leaves it alone. If that one is gone, start \
             the operator with --adopt-database {owner}"
        )
    }
}

impl fmt::Display for Install {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
