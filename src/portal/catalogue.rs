//! Knows which event types a portal offers, so that customers can pick from them and are told of a misspelt one.

use std::collections::BTreeSet;

use super::Portal;
use crate::{
    event::{Event, OWN_PREFIX},
    filter::{answers::Answers, endpoint::type_matches, entry::Entry, simple_glob::SimpleGlob},
    resources::{Match, WebhookPortalSpec},
    sandbox::{Task, Unavailable},
    share::Tenant,
    store::{self, Database},
};

/// The types that occur in a namespace.
struct Known {
    /// Those that an EventType declares.
    declared: Vec<String>,
    published: Vec<String>,
}

/// The types that a portal offers.
pub struct Catalogue {
    /// Those that customers are shown: the declared ones, and those that the portal names without a wildcard.
    pub listed: BTreeSet<String>,
    /// The first words of the declared types. A team that has declared some `order.` types is taken to know them all.
    declared_families: BTreeSet<String>,
    published: BTreeSet<String>,
    globs: Vec<String>,
}

fn family_of(type_: &str) -> &str {
    type_.split('.').next().unwrap_or_default()
}

/// The portal's type globs. An entry without any takes every type.
pub fn globs_of(spec: &WebhookPortalSpec) -> Vec<String> {
    spec.matches.iter().flat_map(|entry| entry.types.clone().map_or(vec!["*".to_owned()], |types| types.0)).collect()
}

/// Keeps the types that one of the portal's globs matches. Only a costly glob needs the sandbox.
pub async fn offered(
    spec: &WebhookPortalSpec,
    types: Vec<String>,
    tenant: &Tenant,
) -> Result<Vec<String>, Unavailable> {
    let entries: Vec<Entry> =
        spec.matches.iter().map(|it| Entry::new(&Match { types: it.types.clone(), ..Match::default() })).collect();
    let types = types.into_iter().filter(|type_| !type_.starts_with(OWN_PREFIX));
    let events: Vec<Event> =
        types.zip(1..).map(|(type_, number)| Event { number, type_, ..Event::default() }).collect();
    let mut tasks = Vec::new();
    for event in &events {
        let possible = entries.iter().filter(|entry| entry.quick_mismatch(event, false).is_none());
        tasks.extend(
            possible.filter_map(|entry| entry.program.as_ref()).map(|program| Task { program, event: Some(event) }),
        );
    }
    let answers = Answers::to(tenant, &tasks).await?;
    let is_offered =
        |event: &Event| entries.iter().any(|entry| matches!(entry.mismatch(event, &answers, false), Ok(None)));
    Ok(events.into_iter().filter(is_offered).map(|event| event.type_).collect())
}

/// Reads the catalogue of a portal from the types of its namespace.
pub async fn read<E: From<store::Error> + From<Unavailable>>(
    portal: &Portal,
    database: &Database,
    tenant: &Tenant,
) -> Result<Catalogue, E> {
    let (declared, published) = database.connect().await?.declared_and_seen(&portal.identity.namespace).await?;
    let (declared, published) =
        (offered(&portal.spec, declared, tenant).await?, offered(&portal.spec, published, tenant).await?);
    Ok(Catalogue::new(globs_of(&portal.spec), Known { declared, published }))
}

impl Catalogue {
    /// `offered` must hold only types that the portal offers.
    fn new(globs: Vec<String>, offered: Known) -> Self {
        let is_exact = |glob: &&String| matches!(SimpleGlob::parse(glob), Some(SimpleGlob::Exact(_)));
        let named = globs.iter().filter(is_exact).filter(|type_| !type_.starts_with(OWN_PREFIX)).cloned();
        Self {
            declared_families: offered.declared.iter().map(|type_| family_of(type_).to_owned()).collect(),
            listed: offered.declared.into_iter().chain(named).collect(),
            published: offered.published.into_iter().collect(),
            globs,
        }
    }

    /// Whether an endpoint may ask for a type, `prefix.*` or `*`. `is_offered` says whether the portal's globs match the pattern
    /// when that is read as a type.
    pub fn has(&self, pattern: &str, is_offered: bool) -> bool {
        let covers_a_glob = pattern.ends_with('*') && self.globs.iter().any(|glob| type_matches(pattern, glob));
        let is_known = self.listed.iter().chain(&self.published).any(|type_| type_matches(pattern, type_));
        let may_be_undeclared = is_offered && !self.declared_families.contains(family_of(pattern));
        !pattern.starts_with(OWN_PREFIX) && (covers_a_glob || is_known || may_be_undeclared)
    }

    /// The listed type that is most like an unknown one, if any is close.
    pub fn nearest(&self, pattern: &str) -> Option<&str> {
        let distances = self.listed.iter().map(|type_| (strsim::damerau_levenshtein(pattern, type_), type_));
        distances.filter(|(distance, _)| *distance <= 2).min().map(|(_, type_)| &**type_)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_open_until_some_of_its_types_are_declared() {
        let list = |items: &[&str]| items.iter().map(|it| (*it).to_owned()).collect::<Vec<_>>();
        let known = Known { declared: list(&["order.created"]), published: list(&["order.paid"]) };
        let catalogue = Catalogue::new(list(&["order.*", "file.*", "user.deleted", "outboxd.*"]), known);
        assert_eq!(Vec::from_iter(catalogue.listed.clone()), ["order.created", "user.deleted"]);
        let has = |pattern: &str| catalogue.has(pattern, pattern.starts_with("order.") || pattern.starts_with("file."));
        for known in
            ["*", "order.*", "order.created", "order.paid", "file.anything", "file.big.*", "user.*", "user.deleted"]
        {
            assert!(has(known), "{known}");
        }
        for unknown in ["order.craeted", "order.item.*", "user.created", "invoice.*", "outboxd.*", "outboxd.test"] {
            assert!(!has(unknown), "{unknown}");
        }
        assert_eq!(catalogue.nearest("order.craeted"), Some("order.created"));
    }
}
