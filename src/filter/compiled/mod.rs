//! Decides whether an event matches a subscription's filter, and which lanes it goes to.

use std::{sync::Arc, time::Duration};

use super::{
    answers::Answers,
    entry::Entry,
    selection::{Selection, covers_namespace},
};
use crate::{
    event::{Event, OWN_PREFIX},
    resources::{CustomerFrom, Dampen, Match, Problem, Reason, SOLE_LANE, canonical_channel},
    sandbox::{self, Failure, Program, Task, Unavailable},
    share::Tenant,
};

/// A filter whose simple globs cost more than this in all, which is about 10 µs for an event, is left to the sandbox.
const MAX_COST: usize = 2048;

/// A filter's answer for one event. What could not be evaluated counts as no match.
#[derive(Default)]
pub struct Choice<'a> {
    pub lanes: Vec<&'a str>,
    pub error: Option<String>,
}

#[derive(Debug)]
pub struct Filter {
    pub namespaces: Vec<String>,
    /// Set for a portal.
    pub customer_from: Option<Arc<CustomerFrom>>,
    /// The entries of `matches`, or None if the spec leaves it out.
    entries: Option<Box<[Entry]>>,
    /// Each Slack route's entries, and its lane.
    branches: Vec<(Option<Box<[Entry]>>, String)>,
    /// The lane of an event that matches no route. A webhook has no routes, so this is its only lane.
    fallback: Option<String>,
    /// Each rule's types, as an entry, and its window.
    dampers: Vec<(Entry, Duration)>,
}

impl Filter {
    /// This compiles no program, so it is quick and cannot fail.
    pub fn compile(selection: &Selection) -> Self {
        let filter = Self::with_entries(selection, Entry::new);
        if filter.cost() <= MAX_COST { filter } else { Self::with_entries(selection, Entry::in_sandbox) }
    }

    /// Compiles the filter's programs in the sandbox. Returns the first that fails, and the problem to show for it.
    pub async fn check(selection: &Selection, tenant: &Tenant) -> Result<Option<(Failure, Problem)>, Unavailable> {
        let filter = Self::compile(selection);
        let dampers = (0..selection.dampen.len()).map(|index| format!("dampen[{index}]"));
        let named = selection.entries().map(|(field, _)| field).chain(dampers).zip(filter.all_entries());
        let (fields, programs): (Vec<String>, Vec<_>) =
            named.filter_map(|(field, entry)| Some((field, entry.program.as_ref()?))).unzip();
        Ok(sandbox::check(tenant, &programs).await?.map(|(index, failure)| {
            let separator = if matches!(failure, Failure::Overrun(_)) { ": " } else { "." };
            let message = format!("spec.{}{separator}{}", fields[index], failure.describe("compiling it"));
            (failure, Reason::InvalidFilter.because(message))
        }))
    }

    fn with_entries(selection: &Selection, entry: fn(&Match) -> Entry) -> Self {
        let entries =
            |matches: &Option<Vec<Match>>| matches.as_ref().map(|matches| matches.iter().map(entry).collect());
        let routes = selection.fork.iter().flat_map(|fork| &fork.routes);
        let damper = |rule: &Dampen| (entry(&Match { types: rule.types.clone(), ..Match::default() }), rule.window.0);
        Self {
            namespaces: selection.namespaces.clone(),
            customer_from: selection.customer_from.clone().map(Arc::new),
            entries: entries(&selection.matches),
            branches: routes.map(|route| (entries(&route.matches), canonical_channel(&route.channel))).collect(),
            fallback: selection.fork.as_ref().map_or(Some(SOLE_LANE.to_owned()), |fork| fork.fallback.clone()),
            dampers: selection.dampen.iter().map(damper).collect(),
        }
    }

    fn branch_entries(&self) -> impl Iterator<Item = &Entry> {
        self.branches.iter().flat_map(|(entries, _)| entries.iter().flatten())
    }

    /// The entries that matter only for an event that has passed `matches`: those of the routes and of `dampen`.
    fn later_entries(&self) -> impl Iterator<Item = &Entry> {
        self.branch_entries().chain(self.dampers.iter().map(|(entry, _)| entry))
    }

    fn all_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().flatten().chain(self.later_entries())
    }

    /// What matching one event costs outside the sandbox, in comparisons of short texts.
    pub fn cost(&self) -> usize {
        self.all_entries().map(Entry::cost).sum()
    }

    pub fn programs(&self) -> impl Iterator<Item = &Arc<Program>> {
        self.all_entries().filter_map(|entry| entry.program.as_ref())
    }

    pub fn reads_data(&self) -> bool {
        self.all_entries().any(|entry| entry.reads_data)
    }

    fn reads(&self, namespace: &str) -> bool {
        covers_namespace(&self.namespaces, namespace)
    }

    /// Whether any event of this namespace and type could match. The answer can be cached.
    pub fn considers(&self, namespace: &str, type_: &str) -> bool {
        self.reads(namespace)
            && match &self.entries {
                Some(entries) => entries.iter().any(|entry| entry.may_take_type(type_, false)),
                None => {
                    !type_.starts_with(OWN_PREFIX) || self.branch_entries().any(|it| it.may_take_type(type_, false))
                }
            }
    }

    /// The only types that it considers, if they can be listed.
    pub fn exact_types(&self) -> Option<Vec<&str>> {
        Some(self.entries.as_ref()?.iter().map(Entry::exact_types).collect::<Option<Vec<_>>>()?.concat())
    }

    /// What the sandbox has to answer before `choose`, `why_not` or `dampening_window` can be asked about the event.
    pub fn tasks<'a>(&'a self, event: &'a Event) -> impl Iterator<Item = Task<'a>> {
        let possible = || self.entries.iter().flatten().filter(|entry| entry.quick_mismatch(event, false).is_none());
        let is_certain = self.entries.is_none() || possible().any(|entry| entry.program.is_none());
        let is_possible = is_certain || possible().next().is_some();
        let programs = possible().filter(move |_| !is_certain).filter_map(|entry| entry.program.as_ref());
        let tasks = programs.map(move |program| Task { program, event: Some(event) });
        tasks.chain(self.branch_tasks(event).take_while(move |_| is_possible))
    }

    /// What the sandbox has to answer before `branch` can be asked about the event.
    pub fn branch_tasks<'a>(&'a self, event: &'a Event) -> impl Iterator<Item = Task<'a>> {
        let programs = self
            .later_entries()
            .filter_map(|entry| entry.program.as_ref().filter(|_| entry.quick_mismatch(event, true).is_none()));
        programs.map(move |program| Task { program, event: Some(event) })
    }

    /// The lanes in which the event is to be delivered; none if it does not match.
    pub fn choose(&self, event: &Event, answers: &Answers) -> Choice<'_> {
        if !self.considers(&event.namespace, &event.type_) {
            return Choice::default();
        }
        match self.entries.as_deref().map_or(Ok(true), |entries| any_matches(entries, event, answers, false)) {
            Ok(true) => self.branch(event, answers),
            unmatched => Choice { lanes: Vec::new(), error: unmatched.err() },
        }
    }

    /// Whether an event that has passed `matches` may take a route that does not name its type. One of outboxd's own events
    /// has to be asked for by name, either in `matches` or by the route.
    fn is_open_to_routes(&self, event: &Event) -> bool {
        self.entries.is_some() || !event.is_own()
    }

    /// The lanes of an event that has passed `matches`.
    pub fn branch(&self, event: &Event, answers: &Answers) -> Choice<'_> {
        let allows_own_events = self.is_open_to_routes(event);
        let mut choice = Choice::default();
        for (entries, lane) in &self.branches {
            match entries
                .as_deref()
                .map_or(Ok(allows_own_events), |entries| any_matches(entries, event, answers, allows_own_events))
            {
                Ok(true) if !choice.lanes.contains(&lane.as_str()) => choice.lanes.push(lane),
                Ok(_) => {}
                Err(error) => choice.error = Some(error),
            }
        }
        if choice.lanes.is_empty() && allows_own_events {
            choice.lanes.extend(self.fallback.as_deref());
        }
        choice
    }

    /// Explains why an event gets no lane, naming the field that rejected it in each entry of `matches`.
    pub fn why_not(&self, event: &Event, answers: &Answers) -> String {
        if !self.reads(&event.namespace) {
            let (source, read) = (&event.namespace, self.namespaces.join(", "));
            return format!(
                "spec.fromNamespaces does not include {source}, where the event is published; it reads {read}"
            );
        }
        let reasons = verdicts("spec.matches", self.entries.as_deref().unwrap_or_default(), event, answers, false);
        match reasons.collect::<Option<Vec<_>>>().filter(|reasons| !reasons.is_empty()) {
            Some(reasons) => reasons.into_iter().map(|(Ok(why) | Err(why))| why).collect::<Vec<_>>().join("; "),
            None if event.is_own() && self.entries.is_none() => {
                "outboxd's own events match only a type glob that starts with outboxd.".to_owned()
            }
            None => {
                let reasons =
                    self.route_verdicts(event, answers).flatten().map(|(Ok(why) | Err(why))| format!("; {why}"));
                format!("it matches none of spec.routes, and there is no spec.channel{}", reasons.collect::<String>())
            }
        }
    }

    /// Describes each entry that decides about the event and cannot be evaluated for it.
    pub fn errors(&self, event: &Event, answers: &Answers) -> Vec<String> {
        let entries = self.entries.as_deref();
        match entries.map_or(Ok(true), |entries| any_matches(entries, event, answers, false)) {
            _ if !self.considers(&event.namespace, &event.type_) => Vec::new(),
            Ok(true) => self.route_verdicts(event, answers).filter_map(|verdict| verdict?.err()).collect(),
            _ => verdicts("spec.matches", entries.unwrap_or_default(), event, answers, false)
                .filter_map(|verdict| verdict?.err())
                .collect(),
        }
    }

    fn route_verdicts(&self, event: &Event, answers: &Answers) -> impl Iterator<Item = Verdict> {
        let allows_own_events = self.is_open_to_routes(event);
        self.branches.iter().enumerate().flat_map(move |(index, (entries, _))| {
            let (field, entries) = (format!("spec.routes[{index}].matches"), entries.as_deref().unwrap_or_default());
            verdicts(&field, entries, event, answers, allows_own_events).collect::<Vec<_>>()
        })
    }

    /// A rule that cannot be evaluated dampens nothing.
    pub fn dampening_window(&self, event: &Event, answers: &Answers) -> Option<Duration> {
        let applies = |entry: &Entry| matches!(entry.mismatch(event, answers, true), Ok(None));
        self.dampers.iter().find(|(entry, _)| applies(entry)).map(|(_, window)| *window)
    }
}

/// None if an entry matches. Otherwise a sentence that says which field does not match or, as an error, why that cannot be told.
type Verdict = Option<Result<String, String>>;

/// The verdict of each entry in the list `field`.
fn verdicts(
    field: &str,
    entries: &[Entry],
    event: &Event,
    answers: &Answers,
    allows_own_events: bool,
) -> impl Iterator<Item = Verdict> {
    entries.iter().enumerate().map(move |(index, entry)| match entry.mismatch(event, answers, allows_own_events) {
        Ok(mismatch) => mismatch.map(|mismatch| Ok(format!("{field}[{index}].{mismatch}"))),
        Err(error) => Some(Err(format!("{field}[{index}] cannot be evaluated: {error}"))),
    })
}

/// Whether any entry matches. An entry that cannot be evaluated causes an error only if no other entry matches.
fn any_matches(entries: &[Entry], event: &Event, answers: &Answers, allows_own_events: bool) -> Result<bool, String> {
    let mut failure = None;
    for entry in entries {
        match entry.mismatch(event, answers, allows_own_events) {
            Ok(None) => return Ok(true),
            Ok(Some(_)) => {}
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(false), Err)
}

#[cfg(test)]
mod tests;
