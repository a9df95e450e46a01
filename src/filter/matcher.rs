//! Matches an event against one whole entry of `matches`. This runs only in the sandbox.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{cel::Expression, cel_value::CelValue, glob::GlobList};
use crate::{
    event::{
        Event, OWN_PREFIX,
        data::{self, EvalError},
    },
    resources::{Globs, Match},
    sandbox::child::{Compiled, Input},
};

/// The first field of an entry that an event fails.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Mismatch {
    #[error("types does not match the type")]
    Types,
    #[error("sources does not match the source")]
    Sources,
    #[error("subjects does not match the subject")]
    Subjects,
    #[error("excludeSubjects excludes the subject")]
    Excluded,
    #[error("data does not match at {0}")]
    Data(String),
    #[error("cel is false")]
    Cel,
}

#[derive(Serialize, Deserialize)]
pub struct Verdict {
    /// None if the event matches. The error says why the entry could not be evaluated.
    pub mismatch: Result<Option<Mismatch>, String>,
    /// Whether a glob that starts with `OWN_PREFIX` matches the type.
    pub names_own_type: bool,
}

/// One entry of `matches`, compiled.
pub struct Matcher {
    types: Option<GlobList>,
    own_types: GlobList,
    sources: Option<GlobList>,
    subjects: Option<GlobList>,
    excluded_subjects: Option<GlobList>,
    data: Vec<(Vec<String>, GlobList)>,
    cel: Option<Expression>,
}

/// The forms in which matchers read an event.
struct RawData(Result<Box<RawValue>, EvalError>);
struct CelEvent(Result<CelValue, EvalError>);
struct CelData(Result<CelValue, EvalError>);

impl Matcher {
    /// The error starts with the name of the field at fault.
    pub fn compile(spec: &Match) -> Result<Self, String> {
        let list = |field: &str, globs: &Globs| GlobList::compile(&globs.0).map_err(|why| format!("{field}: {why}"));
        let optional = |field, globs: &Option<Globs>| globs.as_ref().map(|globs| list(field, globs)).transpose();
        let own_types = spec.types.iter().flat_map(|types| &types.0).filter(|glob| glob.starts_with(OWN_PREFIX));
        let data = spec.data.iter().flatten().map(|(path, globs)| {
            Ok((path.split('.').map(str::to_owned).collect(), list(&format!("data[{path:?}]"), globs)?))
        });
        Ok(Self {
            types: optional("types", &spec.types)?,
            own_types: list("types", &Globs(own_types.cloned().collect()))?,
            sources: optional("sources", &spec.sources)?,
            subjects: optional("subjects", &spec.subjects)?,
            excluded_subjects: optional("excludeSubjects", &spec.exclude_subjects)?,
            data: data.collect::<Result<_, String>>()?,
            cel: spec.cel.as_deref().map(Expression::compile).transpose().map_err(|why| format!("cel: {why}"))?,
        })
    }

    fn mismatch(&self, input: &Input) -> Result<Option<Mismatch>, EvalError> {
        let event = &input.event;
        let has_subject = |list: &GlobList| event.subject.as_deref().is_some_and(|subject| list.matches(subject));
        if self.types.as_ref().is_some_and(|types| !types.matches(&event.type_)) {
            return Ok(Some(Mismatch::Types));
        } else if self.sources.as_ref().is_some_and(|sources| !sources.matches(&event.source)) {
            return Ok(Some(Mismatch::Sources));
        } else if self.subjects.as_ref().is_some_and(|subjects| !has_subject(subjects)) {
            return Ok(Some(Mismatch::Subjects));
        } else if self.excluded_subjects.as_ref().is_some_and(has_subject) {
            return Ok(Some(Mismatch::Excluded));
        }
        for (path, list) in &self.data {
            let raw = input.parsed(|event| RawData(data::parse(event.json())));
            if !data::any_at(raw.0.as_ref().map_err(Clone::clone)?, path, &|text| list.matches(text))? {
                return Ok(Some(Mismatch::Data(path.join("."))));
            }
        }
        let Some(cel) = &self.cel else { return Ok(None) };
        let read_attributes = |it: &Event| CelValue::deserialize(it.attribute_map()).map_err(|_| EvalError::Unreadable);
        let attributes = cel.reads_event.then(|| input.parsed(|it| CelEvent(read_attributes(it))));
        let data = cel.reads_data.then(|| input.parsed(|it| CelData(data::parse(it.json()))));
        let [attributes, data] = [attributes.as_ref().map(|it| &it.0), data.as_ref().map(|it| &it.0)].map(|variable| {
            variable.map(|variable| variable.as_ref().map(|it| &*it.0).map_err(Clone::clone)).transpose()
        });
        Ok((!cel.evaluate(attributes?, data?)?).then_some(Mismatch::Cel))
    }
}

impl Compiled for Matcher {
    fn run(&self, input: &Input) -> Result<Vec<u8>, String> {
        let verdict = Verdict {
            mismatch: self.mismatch(input).map_err(|error| error.to_string()),
            names_own_type: input.event.is_own() && self.own_types.matches(&input.event.type_),
        };
        postcard::to_stdvec(&verdict).map_err(|error| error.to_string())
    }
}
