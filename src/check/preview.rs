//! Says what manifests would do with an event, using the filters, schemas and sinks that deliver it for real.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{API_VERSION, Resource, admit, is_ours, title_of};
use crate::{
    event::Event,
    filter::{
        Filter,
        answers::Answers,
        customer::{customer_of, place_of},
        selection::Selection,
    },
    resources::{Batch, Identity, Kind, Spec},
    sandbox::Unavailable,
    schema::registry::{self, Consequence, Objection},
    share::Tenant,
    sink::preview::{self, PreviewRequest},
};

/// Once the previewed bodies exceed this total, further requests are shown without a body. Otherwise each of fifty Slack
/// channels could add a copy of a 2 MiB message.
const MAX_TOTAL_BODY_BYTES: usize = 4 << 20;
/// The most faults of one manifest that a message lists.
const MAX_FAULTS: usize = 10;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Preview {
    /// Whether any of the subscriptions would be sent the event.
    pub matches: bool,
    /// If none would, why the first would not.
    pub reason: Option<String>,
    /// One for each webhook and for each Slack channel that would get the event.
    pub requests: Vec<PreviewRequest>,
    /// One for each subscription, in the manifest's order.
    pub subscriptions: Vec<PreviewVerdict>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PreviewVerdict {
    pub namespace: String,
    /// `<kind>/<name>`.
    pub subscription: String,
    pub matches: bool,
    /// Why the event would not be sent.
    pub reason: Option<String>,
    /// What may still keep it from being sent, or is wrong although it is sent.
    pub warnings: Vec<String>,
    /// How many of the preview's `requests`, which are in the same order, are this subscription's.
    pub request_count: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum PreviewError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unavailable(#[from] Unavailable),
}

/// What is known of the install. Offline, nothing is.
#[derive(Default)]
pub struct Surroundings {
    /// What the EventType in force says of the event. One among the manifests takes its place.
    pub objection: Option<Objection>,
    /// A namespace with which the event's namespace is known to share it.
    pub shared_with: Option<String>,
}

/// The resources to preview, of which at least one is a subscription.
pub struct Manifests(Vec<Draft>);

struct Draft {
    title: String,
    resource: Resource,
    /// Whether the manifest lacks an `apiVersion` or a name. A preview can do without, but kubectl cannot.
    is_incomplete: bool,
}

impl Manifests {
    /// Documents of other projects, such as Secrets, are skipped. `namespace` is for those that name none.
    pub fn read(documents: Vec<Value>, namespace: &str) -> Result<Self, PreviewError> {
        let drafts = documents.into_iter().filter(is_ours).map(|document| Draft::read(document, namespace));
        let drafts = drafts.collect::<Result<Vec<_>, _>>()?;
        match drafts.iter().any(|draft| matches!(draft.resource, Resource::Subscription(..))) {
            true => Ok(Self(drafts)),
            false => Err(PreviewError::Invalid(format!("the manifest has no {}", Kind::choices()))),
        }
    }

    /// The namespaces of the subscriptions.
    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|draft| match &draft.resource {
            Resource::Subscription(identity, _) => Some(&*identity.namespace),
            Resource::EventType { .. } | Resource::Source => None,
        })
    }

    /// `event_for` gives the event to try on the subscriptions of a namespace. The sandbox's work is charged to `tenant`,
    /// whatever namespaces the manifests name.
    pub async fn preview<'a>(
        &self,
        event_for: impl Fn(&str) -> &'a Event,
        surroundings: &Surroundings,
        tenant: &Tenant,
    ) -> Result<Preview, PreviewError> {
        for Draft { title, resource, .. } in &self.0 {
            resource
                .check_programs(tenant)
                .await?
                .map_err(|problem| PreviewError::Invalid(format!("{title}: {problem}")))?;
        }
        let (mut requests, mut subscriptions, mut room) = (Vec::new(), Vec::new(), MAX_TOTAL_BODY_BYTES);
        for Draft { title, resource, is_incomplete } in &self.0 {
            let Resource::Subscription(identity, spec) = resource else { continue };
            let event = event_for(&identity.namespace);
            let sources = spec.common().from_namespaces.clone().unwrap_or_else(|| vec![identity.namespace.clone()]);
            let filter = Filter::compile(&Selection::of(spec, sources));
            let answers = Answers::to(tenant, &filter.tasks(event).collect::<Vec<_>>()).await?;
            let (lanes, objection) =
                (filter.choose(event, &answers).lanes, self.objection(event, surroundings, tenant).await);

            let customer =
                filter.customer_from.as_ref().map(|from| (customer_of(event, from).ok().flatten(), place_of(from)));
            let (mut warnings, before) = (Vec::new(), requests.len());
            let reason = match objection {
                _ if lanes.is_empty() => Some(filter.why_not(event, &answers)),
                _ if let Some((None, place)) = &customer => {
                    Some(format!("it passes the filter, but names no customer in {place}"))
                }
                Some(Objection { consequence: Consequence::Reject, message }) => {
                    Some(format!("it passes the filter, but is never sent, because {message}"))
                }
                objection => {
                    let rendered = preview::requests(identity, spec, event, &lanes, tenant, &mut room).await?;
                    requests.extend(rendered.map_err(|problem| PreviewError::Invalid(format!("{title}: {problem}")))?);
                    warnings = conditions(identity, spec, event, surroundings);
                    let customer = customer.and_then(|(customer, _)| customer);
                    warnings.extend(
                        customer
                            .map(|id| format!("it is sent to each endpoint of the customer {id:?} that asks for it")),
                    );
                    warnings.extend(filter.errors(event, &answers).into_iter().chain(objection.map(|it| it.message)));
                    None
                }
            };
            warnings.extend(is_incomplete.then(|| "kubectl needs an apiVersion and a metadata.name too".to_owned()));
            subscriptions.push(PreviewVerdict {
                namespace: identity.namespace.clone(),
                subscription: identity.reference(),
                matches: reason.is_none(),
                reason,
                warnings,
                request_count: requests.len() - before,
            });
        }
        let matches = subscriptions.iter().any(|verdict| verdict.matches);
        Ok(Preview { matches, reason: subscriptions[0].reason.clone().filter(|_| !matches), requests, subscriptions })
    }

    async fn objection(&self, event: &Event, surroundings: &Surroundings, tenant: &Tenant) -> Option<Objection> {
        for draft in &self.0 {
            if let Resource::EventType { namespace, name, spec } = &draft.resource
                && (namespace, &spec.type_) == (&event.namespace, &event.type_)
            {
                return registry::check_against(name, spec, event, tenant).await;
            }
        }
        surroundings.objection.clone()
    }
}

/// What a matching event may have to wait for.
fn conditions(identity: &Identity, spec: &Spec, event: &Event, surroundings: &Surroundings) -> Vec<String> {
    let (own, source, common) = (&identity.namespace, &event.namespace, spec.common());
    let needs_consent = own != source && surroundings.shared_with.as_ref() != Some(own);
    let is_named = common.from_namespaces.iter().flatten().any(|name| name == source);
    let consent = needs_consent.then(|| match is_named {
        true => format!(
            "it is sent only if {source} shares its events with {own}, by the annotation outboxd.dev/share-with"
        ),
        false => format!("it is sent only if an admin has made {own} a global namespace"),
    });
    let suspension = common.suspend.then(|| "it is not sent until spec.suspend is false".to_owned());
    let batch = spec.batch().map(|Batch { max_events, max_wait, .. }| {
        format!(
            "it is shown as a batch of one; it waits up to {max_wait} to share a request of up to {max_events} events"
        )
    });
    [consent, suspension, batch].into_iter().flatten().collect()
}

impl Draft {
    fn read(mut document: Value, namespace: &str) -> Result<Self, PreviewError> {
        let is_incomplete = document["apiVersion"].is_null() || document["metadata"]["name"].is_null();
        if document["apiVersion"].is_null() {
            document["apiVersion"] = API_VERSION.into();
        }
        if document["metadata"]["name"].is_null()
            && (document["metadata"].is_null() || document["metadata"].is_object())
        {
            document["metadata"]["name"] = "preview".into();
        }
        let title = title_of(&document);
        let admitted = admit(document, namespace).map_err(|faults| {
            let faults: Vec<String> = faults.iter().take(MAX_FAULTS).map(ToString::to_string).collect();
            PreviewError::Invalid(format!("{title} is invalid: {}", faults.join("; ")))
        })?;
        let resource = admitted.read().map_err(|problem| PreviewError::Invalid(format!("{title}: {problem}")))?;
        Ok(Self { title, resource, is_incomplete })
    }
}
