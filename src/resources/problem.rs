//! Defines the reasons and messages that say why a resource is not `Ready`.

/// The reason of the `Ready` condition. `docs/operations.md` says what to do about each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    /// The spec is in force. This is the only reason with which the condition is True.
    Synced,
    InvalidSpec,
    InvalidFilter,
    InvalidUrl,
    InvalidHeader,
    InvalidTemplate,
    InvalidSecret,
    SecretNotFound,
    SigningSecretConflict,
    SigningSecretLost,
    NamespaceNotShared,
    DatabaseOwnedElsewhere,
    NeedsNewerOperator,
    SyncFailing,
    InvalidSchema,
    DuplicateType,
}

/// Something that the resource's author can fix. The message says how, and holds no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Reason {
    pub fn because(self, message: impl Into<String>) -> Problem {
        Problem { reason: self, message: message.into() }
    }
}
