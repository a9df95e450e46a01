//! Turns another outbox system's configuration into manifests. This module does no I/O.
//!
//! `document` parses the file, and `section` gives access to its mappings. Each system's module takes the keys that it
//! knows out of a `Section` and puts them into a `Draft`. Every key that is left over becomes a warning, so nothing is
//! dropped silently.

mod deltaglider;
mod docstore;
mod document;
mod draft;
mod hooks;
mod manifests;
mod s3_orchestrator;
mod section;
mod sloppy;
mod variables;
mod zero;

use std::{cell::RefCell, collections::HashMap};

use serde_json::Value;

use self::{draft::Draft, section::Section, variables::Variables};
pub use self::{
    hooks::{Hook, Hooks},
    sloppy::Settings as SloppySettings,
};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum System {
    Deltaglider,
    #[value(alias = "s3orchestrator")]
    S3Orchestrator,
    Sloppy,
    Zero,
    Docstore,
}

impl System {
    /// Whether the system has its subscriptions in a configuration file. The others keep them in a database, so their
    /// input is an export.
    pub fn is_configured_by_file(self) -> bool {
        matches!(self, Self::Deltaglider | Self::S3Orchestrator)
    }
}

#[derive(Default)]
pub struct Options {
    pub namespace: Option<String>,
    /// The variables that `${VAR}` references are filled in from, or `None` if they are not to be filled in.
    pub environment: Option<HashMap<String, String>>,
    pub sloppy: SloppySettings,
}

pub struct Imported {
    pub manifests: Vec<Value>,
    pub warnings: Vec<String>,
    pub subscriptions: usize,
    /// How many entries could not be imported.
    pub left_out: usize,
}

/// An error is a message that starts with the key at fault. It quotes no value, since a value may be a credential.
type Result<T> = std::result::Result<T, String>;

/// The settings of one import, and the drafts and warnings that it has collected so far.
struct Context {
    system: System,
    variables: Variables,
    warnings: RefCell<Vec<String>>,
    drafts: RefCell<Vec<Result<Draft>>>,
}

impl Context {
    fn new(system: System, variables: Variables) -> Self {
        Self { system, variables, warnings: RefCell::default(), drafts: RefCell::default() }
    }

    fn warn(&self, key: &str, message: &str) {
        self.warnings.borrow_mut().push(format!("{key}: {message}"));
    }

    /// Records a draft, or the reason why an entry cannot be imported. One such entry does not stop the others.
    fn add(&self, draft: Result<Draft>) {
        self.drafts.borrow_mut().push(draft);
    }

    /// Converts each entry with `read`, and warns about the keys that a successful `read` has not taken.
    fn add_each<'a>(&self, entries: Vec<Section<'a>>, read: impl Fn(&mut Section<'a>) -> Result<Draft>) {
        for mut entry in entries {
            self.add(read(&mut entry).inspect(|_| entry.finish()));
        }
    }
}

/// Converts `text`, the configuration or export of `system`, to manifests.
pub fn import(system: System, text: &str, options: Options) -> Result<Imported> {
    let (variables, text) = Variables::extract(text, options.environment);
    let documents = document::parse(&text)?;
    let context = Context::new(system, variables);
    match system {
        System::Deltaglider => deltaglider::read(&context, documents),
        System::S3Orchestrator => s3_orchestrator::read(&context, documents),
        System::Sloppy => sloppy::read(&context, documents, &options.sloppy),
        System::Zero => zero::read(&context, documents),
        System::Docstore => docstore::read(&context, documents),
    }?;
    let mut imported = manifests::write(context.drafts.take(), options.namespace.as_deref());
    let mut seen = std::collections::HashSet::new();
    imported.warnings.splice(..0, context.warnings.take());
    imported.warnings.retain(|warning| seen.insert(warning.clone()));
    Ok(imported)
}

/// Reads an export of `system` as endpoints for a portal. `customer` is that of the hooks which name none.
pub fn hooks(system: System, text: &str, options: Options, customer: Option<&str>) -> Result<Hooks> {
    let (variables, text) = Variables::extract(text, options.environment);
    let context = Context::new(system, variables);
    hooks::read(&context, document::parse(&text)?, &options.sloppy, customer)
}

#[cfg(test)]
mod tests;
