//! Finds the routes that consider an event, without asking every route.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use super::matching::Route;
use crate::{event::Event, filter::selection::EVERY_NAMESPACE};

/// A route that lists more types than this is indexed by its namespaces, which bounds its share of the index.
const MAX_TYPES: usize = 64;

/// What an event must have for a route to consider it.
#[derive(Hash)]
enum Key<'a> {
    Type(&'a str),
    Namespace(&'a str),
}

#[derive(Default)]
pub struct Index {
    routes: BTreeMap<i64, Arc<Route>>,
    /// The hash of each of a route's keys, with its id. A collision only makes a route be asked needlessly.
    keys: BTreeSet<(u64, i64)>,
    hasher: RandomState,
}

impl Index {
    fn keys_of(&self, route: &Route) -> Vec<(u64, i64)> {
        let entry = |key: Key| (self.hasher.hash_one(key), route.id);
        match route.exact_types().filter(|types| types.len() <= MAX_TYPES) {
            Some(types) => types.into_iter().map(|type_| entry(Key::Type(type_))).collect(),
            None if route.unreadable.is_some() => vec![entry(Key::Namespace(EVERY_NAMESPACE))],
            None => route.namespaces().iter().map(|namespace| entry(Key::Namespace(namespace))).collect(),
        }
    }

    /// The route must not be in the index yet.
    pub fn insert(&mut self, route: Arc<Route>) {
        self.keys.extend(self.keys_of(&route));
        self.routes.insert(route.id, route);
    }

    pub fn remove(&mut self, id: i64) {
        let keys = self.routes.remove(&id).map(|route| self.keys_of(&route));
        keys.iter().flatten().for_each(|key| _ = self.keys.remove(key));
    }

    pub fn considering(&self, event: &Event) -> Arc<[Arc<Route>]> {
        let keys = [Key::Type(&event.type_), Key::Namespace(&event.namespace), Key::Namespace(EVERY_NAMESPACE)];
        let entries =
            keys.map(|key| self.hasher.hash_one(key)).map(|hash| self.keys.range((hash, i64::MIN)..=(hash, i64::MAX)));
        let ids: BTreeSet<i64> = entries.into_iter().flatten().map(|(_, id)| *id).collect();
        ids.iter().map(|id| &self.routes[id]).filter(|route| route.considers(event)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        dispatch::route::fixtures::{period, row},
        store::routing::RouteRow,
    };

    /// A route with one period for each list of types. Without any, it is unreadable.
    fn route(id: i64, namespace: &str, lists: &[Option<Vec<String>>]) -> Arc<Route> {
        let periods = lists.iter().map(|types| period(namespace, 0, json!([{"types": types}]))).collect();
        Arc::new(Route::compile(RouteRow { unreadable: lists.is_empty().then(String::new), ..row(id, periods) }))
    }

    #[test]
    fn it_finds_what_asking_every_route_would() {
        let list = |types: &str| Some(types.split(' ').map(str::to_owned).collect());
        let many = Some((0..=MAX_TYPES).map(|number| format!("t{number}")).collect());
        let lists = [None, list("a"), list("a b"), list("b a*"), list("{a,b}"), list("outboxd.test"), many];
        let timelines =
            lists.iter().flat_map(|one| lists.iter().map(move |next| vec![one.clone(), next.clone()])).chain([vec![]]);
        let all = timelines
            .flat_map(|periods| ["shop", "other", EVERY_NAMESPACE].map(|namespace| (namespace, periods.clone())));
        let mut routes: Vec<_> =
            all.zip(1..).map(|((namespace, periods), id)| route(id, namespace, &periods)).collect();
        let mut index = Index::default();
        routes.iter().for_each(|route| index.insert(route.clone()));
        routes.extract_if(.., |route| route.id % 5 == 0).for_each(|route| index.remove(route.id));

        for type_ in ["a", "ab", "b", "t7", "shop", "outboxd.test"] {
            let event = Event::sample(type_, "1");
            let expected = routes.iter().filter(|route| route.considers(&event)).map(|route| route.id);
            assert!(index.considering(&event).iter().map(|route| route.id).eq(expected), "{type_}");
        }
    }
}
