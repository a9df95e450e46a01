//! One entry of `matches`, split into what can be decided in this process and what needs the sandbox.

use std::sync::Arc;

use super::{answers::Answers, matcher::Mismatch, simple_glob::SimpleGlob};
use crate::{
    event::{Event, OWN_PREFIX},
    resources::{Globs, Match},
    sandbox::{Language, Program},
};

type SimpleList = Option<Box<[SimpleGlob]>>;

/// If there is a `program`, it decides, and the globs only save asking it about events that cannot match.
#[derive(Debug, Default)]
pub struct Entry {
    types: SimpleList,
    own_types: SimpleList,
    sources: SimpleList,
    subjects: SimpleList,
    excluded_subjects: SimpleList,
    pub program: Option<Arc<Program>>,
    pub reads_data: bool,
}

/// The entry's lists of globs for attributes, each with the name of its field.
pub fn attribute_globs(spec: &Match) -> impl Iterator<Item = (&'static str, &Globs)> {
    let Match { types, sources, subjects, exclude_subjects, .. } = spec;
    let lists = [("types", types), ("sources", sources), ("subjects", subjects), ("excludeSubjects", exclude_subjects)];
    lists.into_iter().filter_map(|(field, globs)| Some((field, globs.as_ref()?)))
}

fn any_matches(list: &[SimpleGlob], text: &str) -> bool {
    list.iter().any(|glob| glob.matches(text))
}

impl Entry {
    pub fn new(spec: &Match) -> Self {
        let is_simple = attribute_globs(spec).flat_map(|(_, globs)| &globs.0).all(|it| SimpleGlob::parse(it).is_some());
        let covering =
            |globs: &Option<Globs>| Some(globs.as_ref()?.0.iter().map(|it| SimpleGlob::covering(it)).collect());
        let own_types = spec.types.iter().flat_map(|types| &types.0).filter(|glob| glob.starts_with(OWN_PREFIX));
        let is_decided_here = is_simple && spec.cel.is_none() && spec.data.as_ref().is_none_or(|data| data.is_empty());
        Self {
            types: covering(&spec.types),
            own_types: Some(own_types.map(|glob| SimpleGlob::covering(glob)).collect()),
            sources: covering(&spec.sources),
            subjects: covering(&spec.subjects),
            excluded_subjects: covering(&spec.exclude_subjects).filter(|_| is_simple),
            ..if is_decided_here { Self::default() } else { Self::in_sandbox(spec) }
        }
    }

    /// An entry that is matched wholly in the sandbox.
    pub fn in_sandbox(spec: &Match) -> Self {
        // CEL is not parsed here, so any occurrence of the word `data` counts, even inside a string.
        let names_data = |cel: &str| cel.split(|c: char| !c.is_ascii_alphabetic()).any(|word| word == "data");
        let reads_data = spec.data.iter().flatten().next().is_some() || spec.cel.as_deref().is_some_and(names_data);
        Self { program: Some(Program::new(Language::Filter, spec)), reads_data, ..Self::default() }
    }

    /// The cost of what is matched in this process, in the unit of `SimpleGlob::cost`.
    pub fn cost(&self) -> usize {
        let lists = [&self.types, &self.sources, &self.subjects, &self.excluded_subjects];
        1 + lists.into_iter().flatten().flatten().map(SimpleGlob::cost).sum::<usize>()
    }

    /// Whether an event of this type could match. Unless `allows_own_events` is set, outboxd's own events match only
    /// a glob that starts with `outboxd.`.
    pub fn may_take_type(&self, type_: &str, allows_own_events: bool) -> bool {
        let list = if type_.starts_with(OWN_PREFIX) && !allows_own_events { &self.own_types } else { &self.types };
        list.as_ref().is_none_or(|list| any_matches(list, type_))
    }

    /// The only types that could match, if they can be listed.
    pub fn exact_types(&self) -> Option<Vec<&str>> {
        self.types.as_ref()?.iter().map(SimpleGlob::exact).collect()
    }

    /// The first field that the event fails, as far as that is known without the program.
    pub fn quick_mismatch(&self, event: &Event, allows_own_events: bool) -> Option<Mismatch> {
        let has_subject = |list: &[SimpleGlob]| event.subject.as_deref().is_some_and(|it| any_matches(list, it));
        if !self.may_take_type(&event.type_, allows_own_events) {
            Some(Mismatch::Types)
        } else if self.sources.as_deref().is_some_and(|sources| !any_matches(sources, &event.source)) {
            Some(Mismatch::Sources)
        } else if self.subjects.as_deref().is_some_and(|subjects| !has_subject(subjects)) {
            Some(Mismatch::Subjects)
        } else {
            self.excluded_subjects.as_deref().is_some_and(has_subject).then_some(Mismatch::Excluded)
        }
    }

    /// The first field that the event fails, or None if it matches. The error says why that cannot be told.
    pub fn mismatch(
        &self,
        event: &Event,
        answers: &Answers,
        allows_own_events: bool,
    ) -> Result<Option<Mismatch>, String> {
        let program = match (self.quick_mismatch(event, allows_own_events), &self.program) {
            (None, Some(program)) => program,
            (decided, _) => return Ok(decided),
        };
        let verdict = answers.verdict(program, event)?;
        if event.is_own() && !allows_own_events && !verdict.names_own_type {
            return Ok(Some(Mismatch::Types));
        }
        verdict.mismatch.clone()
    }
}
