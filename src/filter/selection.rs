//! Compiles a subscription's filter, and decides whether an event matches it and which lanes it goes to.

use std::{cell::OnceCell, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    cel::{self, Expression},
    glob::GlobList,
};
use crate::{
    event::{
        Event, OWN_PREFIX,
        data::{self, EvalError},
    },
    resources::{ChannelRoute, Dampen, Globs, Match, Problem, Reason, SOLE_LANE, Spec, canonical_channel, channels},
    runtime::budget::Budget,
};

pub const EVERY_NAMESPACE: &str = "*";
/// The processor time that a filter may use on one event. If it needs more, the event does not match and a filter error
/// is counted.
const FULL_BUDGET: Duration = Duration::from_millis(100);

/// The part of a spec that routing needs. It holds no secret, so it is stored in the clear.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub namespaces: Vec<String>,
    pub matches: Option<Vec<Match>>,
    pub dampen: Vec<Dampen>,
    /// The routes to Slack channels. With None, every matching event goes to `SOLE_LANE`.
    pub fork: Option<ChannelRouting>,
}

/// How matching events are spread over lanes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChannelRouting {
    routes: Vec<ChannelRoute>,
    fallback: Option<String>,
}

/// A filter's answer for one event. What could not be evaluated counts as no match.
#[derive(Default)]
pub struct Choice<'a> {
    pub lanes: Vec<&'a str>,
    pub error: Option<EvalError>,
}

impl Selection {
    /// `namespaces` are those that the subscription may read, which can be fewer than it asks for.
    pub fn of(spec: &Spec, namespaces: Vec<String>) -> Self {
        let common = spec.common();
        let fork = match spec {
            Spec::Webhook(_) => None,
            Spec::Slack(spec) => {
                Some(ChannelRouting { routes: spec.routes.clone().unwrap_or_default(), fallback: spec.fallback() })
            }
        };
        Self { namespaces, matches: common.matches.clone(), dampen: common.dampen.clone(), fork }
    }

    /// Returns the type globs of `matches` and of all routes, sorted and without duplicates.
    pub fn type_globs(&self) -> Vec<String> {
        let routes = self.fork.iter().flat_map(|fork| &fork.routes).map(|route| &route.matches);
        let lists = [&self.matches].into_iter().chain(routes).flatten().flatten().flat_map(|entry| &entry.types);
        lists.flat_map(|globs| globs.0.clone()).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub fn lanes(&self) -> Vec<String> {
        self.fork.as_ref().map_or(vec![SOLE_LANE.to_owned()], |fork| channels(&fork.routes, fork.fallback.clone()))
    }
}

/// An event being matched. It caches the parsed forms of the event, so that all filters share one parse.
pub struct Candidate<'a> {
    pub event: &'a Event,
    raw: OnceCell<Result<&'a RawValue, EvalError>>,
    cel_event: OnceCell<Result<cel::Variable, EvalError>>,
    cel_data: OnceCell<Result<cel::Variable, EvalError>>,
}

impl<'a> Candidate<'a> {
    pub fn new(event: &'a Event) -> Self {
        Self { event, raw: OnceCell::new(), cel_event: OnceCell::new(), cel_data: OnceCell::new() }
    }

    fn raw(&self) -> Result<&'a RawValue, EvalError> {
        self.raw.get_or_init(|| data::checked(self.event.json())).clone()
    }

    fn cel_event(&self) -> Result<&cel::Variable, EvalError> {
        self.cel_event.get_or_init(|| cel::variable(self.event.attribute_map().into())).as_ref().map_err(Clone::clone)
    }

    fn cel_data(&self) -> Result<&cel::Variable, EvalError> {
        self.cel_data.get_or_init(|| cel::variable(data::parse(self.event.json())?)).as_ref().map_err(Clone::clone)
    }
}

#[derive(Debug)]
pub struct Filter {
    pub namespaces: Vec<String>,
    entries: Option<Box<[Entry]>>,
    branches: Vec<(Option<Box<[Entry]>>, String)>,
    fallback: Option<String>,
    dampers: Vec<(Option<GlobList>, Duration)>,
}

impl Filter {
    pub fn compile(selection: &Selection) -> Result<Self, Problem> {
        let dampers = selection.dampen.iter().enumerate().map(|(index, dampen)| {
            Ok((globs(dampen.types.as_ref(), &format!("dampen[{index}].types"))?, dampen.window.0))
        });
        let branches = selection.fork.iter().flat_map(|fork| fork.routes.iter().enumerate()).map(|(index, route)| {
            let name = route.name.as_ref().map_or(index.to_string(), |name| format!("{name:?}"));
            Ok((
                entries(route.matches.as_deref(), &format!("routes[{name}].matches"))?,
                canonical_channel(&route.channel),
            ))
        });
        Ok(Self {
            namespaces: selection.namespaces.clone(),
            entries: entries(selection.matches.as_deref(), "matches")?,
            branches: branches.collect::<Result<_, _>>()?,
            fallback: selection.fork.as_ref().map_or(Some(SOLE_LANE.to_owned()), |fork| fork.fallback.clone()),
            dampers: dampers.collect::<Result<_, _>>()?,
        })
    }

    fn branch_entries(&self) -> impl Iterator<Item = &Entry> {
        self.branches.iter().flat_map(|(entries, _)| entries.iter().flatten())
    }

    fn all_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().flatten().chain(self.branch_entries())
    }

    /// Whether any event of this namespace and type could match. The answer can be cached.
    pub fn considers(&self, namespace: &str, type_: &str) -> bool {
        self.namespaces.iter().any(|source| source == namespace || source == EVERY_NAMESPACE)
            && match &self.entries {
                Some(entries) => entries.iter().any(|entry| entry.takes_type(type_, false)),
                None => {
                    !type_.starts_with(OWN_PREFIX) || self.branch_entries().any(|entry| entry.takes_type(type_, false))
                }
            }
    }

    pub fn computes(&self) -> bool {
        self.all_entries().any(|entry| entry.reads_data() || entry.cel.is_some())
    }

    pub fn reads_data(&self) -> bool {
        self.all_entries().any(Entry::reads_data)
    }

    /// Starts the full budget for one event, for callers that hold up no other filter. If CEL needs the data, it is
    /// parsed first so that parsing is not charged to the budget.
    pub fn full_budget(&self, candidate: &Candidate) -> Budget {
        if self.all_entries().any(|entry| entry.cel.as_ref().is_some_and(|cel| cel.reads_data)) {
            candidate.cel_data().ok();
        }
        Budget::start(FULL_BUDGET)
    }

    /// The lanes in which the event is to be delivered; none if it does not match.
    pub fn choose(&self, candidate: &Candidate, budget: &Budget) -> Choice<'_> {
        if !self.considers(&candidate.event.namespace, &candidate.event.type_) {
            return Choice::default();
        }
        match self.entries.as_deref().map_or(Ok(true), |entries| any_matches(entries, candidate, budget, false)) {
            Ok(true) => self.branch(candidate, budget),
            unmatched => Choice { lanes: Vec::new(), error: unmatched.err() },
        }
    }

    /// The lanes of an event that has passed `matches`.
    pub fn branch(&self, candidate: &Candidate, budget: &Budget) -> Choice<'_> {
        // One of outboxd's own events has to be asked for by name, either in `matches` or by the route.
        let allows_own_events = self.entries.is_some() || !candidate.event.is_own();
        let mut choice = Choice::default();
        for (entries, lane) in &self.branches {
            match entries
                .as_deref()
                .map_or(Ok(allows_own_events), |entries| any_matches(entries, candidate, budget, allows_own_events))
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
    pub fn why_not(&self, candidate: &Candidate) -> String {
        let (event, budget) = (candidate.event, self.full_budget(candidate));
        if !self.namespaces.iter().any(|source| *source == event.namespace || source == EVERY_NAMESPACE) {
            return format!("spec.fromNamespaces does not include {}", event.namespace);
        }
        let objections = self.entries.iter().flatten().enumerate().map(|(index, entry)| {
            match entry.objection(candidate, &budget, false) {
                Ok(Some(objection)) => Some(format!("spec.matches[{index}].{objection}")),
                Err(error) => Some(format!("spec.matches[{index}] cannot be evaluated: {error}")),
                Ok(None) => None,
            }
        });
        match objections.collect::<Option<Vec<_>>>().filter(|objections| !objections.is_empty()) {
            Some(objections) => objections.join("; "),
            None if event.is_own() && self.entries.is_none() => {
                "outboxd's own events match only a type glob that starts with outboxd.".to_owned()
            }
            None => "it matches none of spec.routes, and there is no spec.channel".to_owned(),
        }
    }

    pub fn dampening_window(&self, type_: &str) -> Option<Duration> {
        let applies = |types: &Option<GlobList>| types.as_ref().is_none_or(|types| types.matches(type_));
        self.dampers.iter().find(|(types, _)| applies(types)).map(|(_, window)| *window)
    }
}

/// Whether any entry matches. An entry that cannot be evaluated causes an error only if no other entry matches.
fn any_matches(
    entries: &[Entry],
    candidate: &Candidate,
    budget: &Budget,
    allows_own_events: bool,
) -> Result<bool, EvalError> {
    let mut failure = None;
    for entry in entries {
        match entry.objection(candidate, budget, allows_own_events) {
            Ok(None) => return Ok(true),
            Ok(Some(_)) => {}
            Err(error) => failure = failure.filter(|first| *first == EvalError::TooCostly).or(Some(error)),
        }
    }
    failure.map_or(Ok(false), Err)
}

#[derive(Debug)]
struct Entry {
    types: Option<GlobList>,
    own_types: GlobList,
    sources: Option<GlobList>,
    subjects: Option<GlobList>,
    excluded_subjects: Option<GlobList>,
    data: Vec<(Vec<String>, GlobList)>,
    cel: Option<Expression>,
}

fn invalid(field: &str, cause: String) -> Problem {
    Reason::InvalidFilter.because(format!("spec.{field}: {cause}"))
}

fn globs(list: Option<&Globs>, field: &str) -> Result<Option<GlobList>, Problem> {
    list.map(|list| GlobList::compile(&list.0).map_err(|cause| invalid(field, cause))).transpose()
}

fn entries(matches: Option<&[Match]>, field: &str) -> Result<Option<Box<[Entry]>>, Problem> {
    let compile = |(index, entry)| Entry::compile(entry, &format!("{field}[{index}]"));
    matches.map(|matches| matches.iter().enumerate().map(compile).collect()).transpose()
}

impl Entry {
    fn compile(spec: &Match, at: &str) -> Result<Self, Problem> {
        let own_types = spec.types.iter().flat_map(|types| &types.0).filter(|glob| glob.starts_with(OWN_PREFIX));
        let data = spec.data.iter().flatten().map(|(path, list)| {
            let list = GlobList::compile(&list.0).map_err(|cause| invalid(&format!("{at}.data[{path:?}]"), cause))?;
            Ok((path.split('.').map(str::to_owned).collect(), list))
        });
        let cel = spec.cel.as_deref().map(Expression::compile).transpose();
        Ok(Self {
            types: globs(spec.types.as_ref(), &format!("{at}.types"))?,
            own_types: GlobList::compile(own_types).map_err(|cause| invalid(&format!("{at}.types"), cause))?,
            sources: globs(spec.sources.as_ref(), &format!("{at}.sources"))?,
            subjects: globs(spec.subjects.as_ref(), &format!("{at}.subjects"))?,
            excluded_subjects: globs(spec.exclude_subjects.as_ref(), &format!("{at}.excludeSubjects"))?,
            data: data.collect::<Result<_, _>>()?,
            cel: cel.map_err(|cause| invalid(&format!("{at}.cel"), cause))?,
        })
    }

    fn reads_data(&self) -> bool {
        !self.data.is_empty() || self.cel.as_ref().is_some_and(|cel| cel.reads_data)
    }

    fn takes_type(&self, type_: &str, allows_own_events: bool) -> bool {
        if type_.starts_with(OWN_PREFIX) && !allows_own_events {
            self.own_types.matches(type_)
        } else {
            self.types.as_ref().is_none_or(|types| types.matches(type_))
        }
    }

    /// Returns the first field of this entry that the event fails, or None if the event matches.
    fn objection(
        &self,
        candidate: &Candidate,
        budget: &Budget,
        allows_own_events: bool,
    ) -> Result<Option<Objection<'_>>, EvalError> {
        let event = candidate.event;
        let has_subject = |list: &GlobList| event.subject.as_deref().is_some_and(|subject| list.matches(subject));
        if !self.takes_type(&event.type_, allows_own_events) {
            return Ok(Some(Objection::Types));
        } else if self.sources.as_ref().is_some_and(|sources| !sources.matches(&event.source)) {
            return Ok(Some(Objection::Sources));
        } else if self.subjects.as_ref().is_some_and(|subjects| !has_subject(subjects)) {
            return Ok(Some(Objection::Subjects));
        } else if self.excluded_subjects.as_ref().is_some_and(has_subject) {
            return Ok(Some(Objection::Excluded));
        } else if (self.reads_data() || self.cel.is_some()) && budget.is_spent() {
            return Err(EvalError::TooCostly);
        }
        for (path, list) in &self.data {
            if !data::any_at(candidate.raw()?, path, budget, &|text| list.matches(text))? {
                return Ok(Some(Objection::Data(path)));
            }
        }
        let Some(cel) = &self.cel else { return Ok(None) };
        let data = cel.reads_data.then(|| candidate.cel_data()).transpose()?;
        let is_true = cel.evaluate(&**candidate.cel_event()?, data.map(|data| &**data), budget)?;
        Ok((!is_true).then_some(Objection::Cel))
    }
}

/// The first field of an entry that an event fails.
#[derive(Debug, thiserror::Error)]
enum Objection<'a> {
    #[error("types does not match the type")]
    Types,
    #[error("sources does not match the source")]
    Sources,
    #[error("subjects does not match the subject")]
    Subjects,
    #[error("excludeSubjects excludes the subject")]
    Excluded,
    #[error("data does not match at {}", .0.join("."))]
    Data(&'a [String]),
    #[error("cel is false")]
    Cel,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(matches: &str) -> Result<Filter, Problem> {
        let matches = serde_saphyr::from_str(matches).unwrap();
        Filter::compile(&Selection { namespaces: vec!["shop".into()], matches, ..Selection::default() })
    }

    fn judge(matches: &str, event: &Event) -> Result<bool, EvalError> {
        let budget = Budget::start(Duration::from_secs(5));
        let filter = compile(matches).unwrap();
        let choice = filter.choose(&Candidate::new(event), &budget);
        choice.error.map_or(Ok(!choice.lanes.is_empty()), Err)
    }

    #[test]
    fn any_entry_and_all_of_its_fields_must_match() {
        let event = Event::sample("order.created", "{}").about("orders/7");
        for (matches, expected) in [
            ("null", true),
            ("[{types: [user.*]}, {types: [x, order.*]}]", true),
            ("[{types: [order.*], sources: [/crm]}]", false),
            ("[{subjects: [orders/*], excludeSubjects: ['*/7']}]", false),
            ("[{cel: \"event.subject == 'orders/7' && event.outboxnamespace == 'shop'\"}]", true),
        ] {
            assert_eq!(judge(matches, &event), Ok(expected), "{matches}");
        }
        assert_eq!(judge("null", &Event { namespace: "other".into(), ..event }), Ok(false));
    }

    #[test]
    fn an_absent_subject_matches_no_glob() {
        let event = Event::sample("a", "{}");
        assert_eq!(judge("[{subjects: ['*']}]", &event), Ok(false));
        assert_eq!(judge("[{excludeSubjects: ['*']}]", &event), Ok(true));
    }

    #[test]
    fn data_paths_match_scalars_as_written() {
        let data = r#" {"a": {"b": "x\u00e9"}, "n": 1.50, "big": 123456789012345678901234567890, "ok": true,
            "tags": ["p", ["q"]], "items": [{"sku": 1}, {"sku": 2}], "none": null, "odd": "\ud800"}"#;
        let event = Event::sample("a", data);
        for (paths, expected) in [
            ("{a.b: [xé], n: ['1.50'], big: ['*7890'], ok: ['true']}", true),
            ("{tags: [q], items.sku: ['2']}", true),
            ("{a.b: [xé], n: ['1.5']}", false),
            ("{none: ['*']}", false),
            ("{a: ['*']}", false),
            ("{a.b.c: ['*']}", false),
            ("{missing: ['*']}", false),
        ] {
            assert_eq!(judge(&format!("[{{data: {paths}}}]"), &event), Ok(expected), "{paths}");
        }
    }

    #[test]
    fn own_events_must_be_asked_for_by_name() {
        let event = Event::sample("outboxd.delivery.failed", "{}");
        for (matches, expected) in
            [("null", false), ("[{}]", false), ("[{types: ['*', 'out*']}]", false), ("[{types: [outboxd.*]}]", true)]
        {
            assert_eq!(judge(matches, &event), Ok(expected), "{matches}");
        }
    }

    #[test]
    fn an_error_counts_only_when_no_entry_matches() {
        let event = Event::sample("a", "{}");
        assert!(judge("[{cel: data.x > 1}]", &event).is_err());
        assert_eq!(judge("[{cel: data.x > 1}, {types: [a]}]", &event), Ok(true));
    }

    fn chosen(spec: &str, type_: &str) -> String {
        let spec = crate::resources::Kind::SlackRoute.decode(&serde_saphyr::from_str(spec).unwrap()).unwrap();
        let filter = Filter::compile(&Selection::of(&spec, vec!["shop".into()])).unwrap();
        filter
            .choose(&Candidate::new(&Event::sample(type_, "{}")), &Budget::start(Duration::from_secs(5)))
            .lanes
            .join(" ")
    }

    #[test]
    fn an_event_takes_every_matching_route_once_per_channel_or_else_the_fallback() {
        let spec = "{channel: rest, matches: [{types: [a*, b]}], routes: [{channel: x, matches: [{types: [a*]}]},
            {channel: '#X', matches: [{types: [aa]}]}, {channel: why, matches: [{types: [aa, c]}]}, {channel: z, matches: [{cel: data.no}]}]}";
        assert_eq!(["a", "aa", "b", "c"].map(|type_| chosen(spec, type_)), ["#x", "#x #why", "#rest", ""]);
    }

    #[test]
    fn an_own_event_reaches_a_channel_if_the_prefilter_or_the_route_names_it() {
        let routes =
            "channel: rest, routes: [{channel: all}, {channel: ops, matches: [{types: [outboxd.delivery.*]}]}]";
        assert_eq!(chosen(&format!("{{{routes}}}"), "outboxd.delivery.failed"), "#ops");
        assert_eq!(chosen(&format!("{{{routes}}}"), "outboxd.circuit.opened"), "");
        assert_eq!(
            chosen(&format!("{{matches: [{{types: [outboxd.*]}}], {routes}}}"), "outboxd.circuit.opened"),
            "#all"
        );
    }

    #[test]
    fn a_problem_names_its_field() {
        assert!(compile("[{}, {subjects: ['[']}]").unwrap_err().message.starts_with("spec.matches[1].subjects: "));
    }
}
