//! Matches one event against one subscription's route.

use std::sync::Arc;

use crate::{
    event::Event,
    filter::{Choice, Filter, answers::Answers, timeline::Timeline},
    resources::OrderBy,
    sandbox::{Program, Task},
    store::routing::RouteRow,
};

/// How many comparisons of globs take as long as queueing a delivery.
const COMPARISONS_PER_DELIVERY: usize = 1024;

pub struct Route {
    pub id: i64,
    /// The subscription's namespace, which pays for its filter.
    pub namespace: String,
    pub timeline: Timeline,
    pub order_by: Option<OrderBy>,
    /// The compiled filter of each period of the timeline, at the same index.
    filters: Box<[Option<Filter>]>,
    /// Why this release cannot read the route, if it cannot. The subscription's events then wait in the journal for a
    /// release that can.
    pub unreadable: Option<String>,
    pub reads_data: bool,
    pub has_programs: bool,
    /// The most that routing one event to it costs, counted in deliveries.
    pub effort: usize,
}

impl Route {
    pub fn compile(row: RouteRow) -> Self {
        let RouteRow { id, namespace, mut timeline, order_by, unreadable, .. } = row;
        timeline.shrink_to_fit();
        let filters: Box<[_]> =
            timeline.0.iter().map(|period| period.selection.as_ref().map(Filter::compile)).collect();
        let all = || filters.iter().flatten();
        let (reads_data, has_programs) =
            (all().any(Filter::reads_data), all().flat_map(Filter::programs).next().is_some());
        let lanes = timeline.0.iter().flat_map(|period| &period.selection).map(|it| it.lanes().len()).max();
        let matching = all().map(|filter| filter.programs().count() + filter.cost() / COMPARISONS_PER_DELIVERY).max();
        let effort = lanes.unwrap_or(1) + matching.unwrap_or(0);
        Self { id, namespace, timeline, order_by, filters, unreadable, reads_data, has_programs, effort }
    }

    /// Whether the route may want the event. The answer depends only on the event's namespace and type, so the catalog
    /// can cache it.
    pub fn considers(&self, event: &Event) -> bool {
        self.unreadable.is_some()
            || self.filters.iter().flatten().any(|filter| filter.considers(&event.namespace, &event.type_))
    }

    /// The only types that it considers, if they can be listed.
    pub fn exact_types(&self) -> Option<Vec<&str>> {
        let of_each = self.filters.iter().flatten().map(Filter::exact_types);
        Some(of_each.collect::<Option<Vec<_>>>().filter(|_| self.unreadable.is_none())?.concat())
    }

    pub fn namespaces(&self) -> Vec<String> {
        let mut namespaces: Vec<String> =
            self.filters.iter().flatten().flat_map(|filter| filter.namespaces.clone()).collect();
        namespaces.sort_unstable();
        namespaces.dedup();
        namespaces
    }

    pub fn programs(&self) -> impl Iterator<Item = &Arc<Program>> {
        self.filters.iter().flatten().flat_map(Filter::programs)
    }

    /// The filters that apply to the event and may want it, each with the index of its period.
    fn filters_for(&self, event: &Event) -> impl Iterator<Item = (usize, &Filter)> {
        let filters =
            self.timeline.periods_of(event).filter_map(|period| Some((period, self.filters[period].as_ref()?)));
        filters.filter(|(_, filter)| filter.considers(&event.namespace, &event.type_))
    }

    /// What the sandbox has to answer before `choose` can be asked about the event.
    pub fn tasks<'a>(&'a self, event: &'a Event) -> impl Iterator<Item = Task<'a>> {
        self.filters_for(event).flat_map(|(_, filter)| filter.tasks(event))
    }

    pub fn can_decide(&self, event: &Event, answers: &Answers) -> bool {
        self.unreadable.is_none() && (!self.has_programs || self.tasks(event).all(|it| answers.has(it.program, event)))
    }

    /// Chooses the event's lanes, and returns the filter that took it. Of the periods that apply to the event, the first whose filter
    /// matches decides. If that period has already routed the event, no lane is chosen, so that the event is not queued
    /// twice. `seq` is the event's position in the journal.
    pub fn choose(&self, event: &Event, seq: i64, answers: &Answers) -> (Choice<'_>, Option<&Filter>) {
        let mut error = None;
        for (period, filter) in self.filters_for(event) {
            let choice = filter.choose(event, answers);
            match (choice.lanes.is_empty(), seq <= self.timeline.0[period].routed_through) {
                (false, false) => return (choice, Some(filter)),
                (false, true) => break,
                (true, false) => error = choice.error,
                (true, true) => {}
            }
        }
        (Choice { lanes: Vec::new(), error }, None)
    }
}
