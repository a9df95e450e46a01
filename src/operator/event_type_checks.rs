//! Validates EventTypes in the background, so that one namespace's costly schemas do not delay another's.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, OnceLock},
};

use kube::{ResourceExt, api::DynamicObject};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    declare::event_type::{self, Valid},
    resources::Problem,
    share::Tenant,
};

/// An EventType with the result of its validation. It only claims its type, because several EventTypes may name the
/// same one. `event_types.rs` chooses between them.
pub struct Claim {
    pub object: Arc<DynamicObject>,
    pub spec: Result<Valid, Problem>,
}

/// The validation of one generation of an EventType. Dropping it aborts the validation.
struct Check {
    result: Arc<OnceLock<Result<Valid, Problem>>>,
    _task: AbortOnDropHandle<()>,
}

pub struct Checks {
    /// The checks are keyed by uid and generation, so that an unchanged spec is not validated again.
    checks: HashMap<(Option<String>, Option<i64>), Check>,
    /// Notified whenever a check finishes.
    finished: Arc<Notify>,
}

impl Checks {
    pub fn new(finished: Arc<Notify>) -> Self {
        Self { checks: HashMap::new(), finished }
    }

    /// Starts checking the objects that are new or edited. Returns the results, oldest EventType first, and the
    /// namespaces that still have a check under way. All results of those namespaces are left out, because a type's
    /// holder can be chosen only when every EventType of its namespace has been checked.
    pub fn update(&mut self, mut objects: Vec<Arc<DynamicObject>>) -> (Vec<Claim>, HashSet<String>) {
        objects.sort_by_key(|object| (object.creation_timestamp(), object.name_any()));
        let (mut previous_checks, mut claims, mut unchecked) =
            (std::mem::take(&mut self.checks), Vec::new(), HashSet::new());
        for object in objects {
            let key = (object.uid(), object.metadata.generation);
            let check = previous_checks.remove(&key).unwrap_or_else(|| self.start(object.clone()));
            match check.result.get() {
                Some(spec) => claims.push(Claim { object, spec: spec.clone() }),
                None => unchecked.extend(object.namespace()),
            }
            self.checks.insert(key, check);
        }
        claims.retain(|claim| claim.object.namespace().is_none_or(|namespace| !unchecked.contains(&namespace)));
        (claims, unchecked)
    }

    fn start(&self, object: Arc<DynamicObject>) -> Check {
        let result = Arc::new(OnceLock::new());
        let (slot, finished) = (result.clone(), self.finished.clone());
        let task = tokio::spawn(async move {
            slot.set(validate(&object).await).ok();
            finished.notify_one();
        });
        Check { result, _task: AbortOnDropHandle::new(task) }
    }
}

async fn validate(object: &DynamicObject) -> Result<Valid, Problem> {
    let tenant = Tenant::new(&object.namespace().unwrap_or_default(), object.uid());
    event_type::validate(&object.name_any(), &object.data["spec"], &tenant).await
}
