//! The part of a spec that says which events a subscription wants, as it is stored.

use serde::{Deserialize, Serialize};

use super::{entry::attribute_globs, glob, simple_glob::SimpleGlob};
use crate::resources::{ChannelRoute, CustomerFrom, Dampen, Match, Problem, Reason, SOLE_LANE, Spec, channels};

pub const EVERY_NAMESPACE: &str = "*";
/// The longest glob that is read outside the sandbox. Reading recurses once for each level of braces.
const LONGEST_GLOB: usize = 2048;

/// Whether a selection's `namespaces` include `namespace`, by its name or by `EVERY_NAMESPACE`.
pub fn covers_namespace(namespaces: &[String], namespace: &str) -> bool {
    namespaces.iter().any(|source| source == namespace || source == EVERY_NAMESPACE)
}

/// The part of a spec that routing needs. It holds no secret, so it is stored in the clear.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub namespaces: Vec<String>,
    pub matches: Option<Vec<Match>>,
    pub dampen: Vec<Dampen>,
    /// The routes to Slack channels. With None, every matching event goes to `SOLE_LANE`.
    pub fork: Option<ChannelRouting>,
    /// Set for a portal, whose events go to the endpoints of the customer that each names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub customer_from: Option<CustomerFrom>,
}

/// How matching events are spread over lanes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChannelRouting {
    pub(super) routes: Vec<ChannelRoute>,
    pub(super) fallback: Option<String>,
}

impl Selection {
    /// `namespaces` are those that the subscription may read, which can be fewer than it asks for.
    pub fn of(spec: &Spec, namespaces: Vec<String>) -> Self {
        let common = spec.common();
        let fork = match spec {
            Spec::Webhook(_) | Spec::Portal(_) => None,
            Spec::Slack(spec) => {
                Some(ChannelRouting { routes: spec.routes.clone().unwrap_or_default(), fallback: spec.fallback() })
            }
        };
        let customer_from = if let Spec::Portal(spec) = spec { Some(spec.customer_from.clone()) } else { None };
        Self { namespaces, matches: common.matches.clone(), dampen: common.dampen.clone(), fork, customer_from }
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

    /// Every entry, of `matches` and of the routes, with the path of its field.
    pub(super) fn entries(&self) -> impl Iterator<Item = (String, &Match)> {
        let routes = self.fork.iter().flat_map(|fork| fork.routes.iter().enumerate()).map(|(index, route)| {
            let name = route.name.as_ref().map_or(index.to_string(), |name| format!("{name:?}"));
            (format!("routes[{name}].matches"), &route.matches)
        });
        [("matches".to_owned(), &self.matches)].into_iter().chain(routes).flat_map(|(field, entries)| {
            entries.iter().flatten().enumerate().map(move |(index, entry)| (format!("{field}[{index}]"), entry))
        })
    }

    /// Checks the syntax of every glob. Whether the rest compiles is for `Filter::check` to find.
    pub fn check_globs(&self) -> Result<(), Problem> {
        let mut lists = Vec::new();
        for (at, entry) in self.entries() {
            lists.extend(attribute_globs(entry).map(|(field, globs)| (format!("{at}.{field}"), globs)));
            lists.extend(entry.data.iter().flatten().map(|(path, globs)| (format!("{at}.data[{path:?}]"), globs)));
        }
        let dampers = self.dampen.iter().enumerate();
        lists.extend(dampers.filter_map(|(index, it)| Some((format!("dampen[{index}].types"), it.types.as_ref()?))));
        for (field, globs) in lists {
            for glob in globs.0.iter().filter(|glob| glob.len() <= LONGEST_GLOB && SimpleGlob::parse(glob).is_none()) {
                glob::parse(glob).map_err(|why| Reason::InvalidFilter.because(format!("spec.{field}: {why}")))?;
            }
        }
        Ok(())
    }
}
