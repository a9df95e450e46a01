//! Looks up what a spec refers to: Secrets, Services, and whether other namespaces share their events with it.

use std::collections::{HashMap, hash_map::Entry};

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Namespace, Secret, Service};
use kube::ResourceExt;
use url::Url;

use super::{Operator, consent, references::Reference};
use crate::{
    cluster::{Cluster, Error, call},
    declare::{Source, namespaces},
    resources::{Identity, Problem, Reason, SecretRef, Spec},
    seal::{LocalService, SecretValue},
};

/// The limit leaves room for a CA bundle of every public root, which is about a quarter of this size.
const MAX_SECRET_BYTES: usize = 512 << 10;

/// Looks up objects for one subscription. Each lookup is registered in `References`, so that the subscription is
/// reconciled again when the object changes.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub operator: &'a Operator,
    pub identity: &'a Identity,
}

impl Lookup<'_> {
    pub async fn secret(&self, name: &str) -> Result<Option<Secret>, Error> {
        let namespace = Some(self.identity.namespace.as_str());
        self.operator.references.add(self.identity, Reference::to::<Secret>(namespace, name));
        call(self.operator.config.cluster.api(namespace).get_opt(name)).await
    }

    /// Returns the values of the usable Secret keys that the spec names, and the first problem with any of the others.
    pub async fn secret_values(&self, spec: &Spec) -> Result<(Vec<(SecretRef, SecretValue)>, Option<Problem>), Error> {
        let (mut secrets, mut values, mut problem) = (HashMap::new(), Vec::new(), None);
        for reference in spec.secret_refs() {
            let secret = match secrets.entry(reference.name.clone()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(self.secret(&reference.name).await?),
            };
            match value_of(secret.as_ref(), &reference) {
                Ok(value) => values.push((reference, value)),
                Err(fault) => problem = problem.or(Some(fault)),
            }
        }
        Ok((values, problem))
    }

    /// The Services of the subscription's own namespace that its URLs name.
    pub async fn services(&self, urls: &[Url]) -> Result<Vec<LocalService>, Error> {
        let (cluster, namespace) = (&self.operator.config.cluster, self.identity.namespace.as_str());
        for name in urls.iter().filter_map(|url| ServiceName::parse(url.domain()?, namespace, &cluster.domain)) {
            self.operator.references.add(self.identity, Reference::to::<Service>(Some(namespace), name.service));
        }
        local_services(cluster, namespace, urls, &mut HashMap::new()).await
    }

    /// Returns the namespaces that the spec asks for and that the subscription may read, and a problem if it may not
    /// read all of them.
    pub async fn sources(&self, spec: &Spec) -> Result<(Vec<Source>, Option<Problem>), super::Error> {
        let own = &self.identity.namespace;
        let (is_global, mut consents) = (self.operator.config.global_namespaces.contains(own), HashMap::new());
        for source in namespaces::others(spec, own).into_iter().filter(|_| !is_global) {
            consents.extend(self.shared_since(&source).await?.map(|since| (source, since)));
        }
        Ok(namespaces::grant(spec, own, is_global, &consents))
    }

    /// If `source` shares its events with the subscription's namespace, returns the latest time at which the sharing
    /// can have begun. Otherwise it withdraws any consent that the database still records, and returns `None`.
    async fn shared_since(&self, source: &str) -> Result<Option<Timestamp>, super::Error> {
        let (config, reader) = (&self.operator.config, &self.identity.namespace);
        self.operator.references.add(self.identity, Reference::to::<Namespace>(None, source));
        let since = consent::shared_since(&config.cluster, source, reader).await?;
        if since.is_none() {
            // `consent.rs` also applies withdrawals, but may not have done so yet. The status must not report a consent
            // as withdrawn while the database still routes events by it.
            let mut connection = config.database.for_tenant(&self.identity.tenant()).connect().await?;
            if connection.consents(reader).await?.is_in_force(source) {
                connection.withdraw_consent(reader, source).await?;
            }
        }
        Ok(since)
    }
}

/// Returns the Services of `namespace` that the URLs name. `fetched` caches that namespace's Services by name, so that
/// each is requested only once.
pub async fn local_services(
    cluster: &Cluster,
    namespace: &str,
    urls: &[Url],
    fetched: &mut HashMap<String, Option<Service>>,
) -> Result<Vec<LocalService>, Error> {
    let mut services = Vec::new();
    for host in urls.iter().filter_map(Url::domain) {
        let Some(name) = ServiceName::parse(host, namespace, &cluster.domain) else { continue };
        let service = match fetched.entry(name.service.to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(call(cluster.api(Some(namespace)).get_opt(name.service)).await?),
        };
        services.extend(service.as_ref().and_then(|service| name.local_service(host, service, &cluster.domain)));
    }
    Ok(services)
}

/// Returns the value of the key that `reference` names, or why it cannot be used. `secret` is `None` if the Secret does
/// not exist.
pub fn value_of(secret: Option<&Secret>, reference: &SecretRef) -> Result<SecretValue, Problem> {
    let SecretRef { name, key } = reference;
    let secret = secret.ok_or_else(|| {
        Reason::SecretNotFound
            .because(format!("the Secret {name:?} does not exist; create it in this namespace, with the key {key:?}"))
    })?;
    if secret.type_.as_deref() == Some("kubernetes.io/service-account-token") {
        return Err(Reason::InvalidSecret
            .because(format!("the Secret {name:?} is a service account's token, which is never sent anywhere")));
    }
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    let bytes = bytes
        .ok_or_else(|| Reason::SecretNotFound.because(format!("the Secret {name:?} has no key {key:?}; add it")))?;
    match SecretValue::new(&bytes.0) {
        value if value.expose().is_empty() => Err(Reason::InvalidSecret.because(format!("{reference} is empty"))),
        value if value.expose().len() > MAX_SECRET_BYTES => {
            Err(Reason::InvalidSecret.because(format!("{reference} is larger than 512 KiB")))
        }
        value => Ok(value),
    }
}

/// A host that could name a Service of a namespace, or one pod behind a headless Service.
#[derive(Debug, PartialEq)]
pub struct ServiceName<'a> {
    pod: Option<&'a str>,
    service: &'a str,
}

impl<'a> ServiceName<'a> {
    pub fn parse(host: &'a str, namespace: &str, cluster_domain: &str) -> Option<Self> {
        let full = format!(".{namespace}.svc.{cluster_domain}");
        let suffixes = [format!("{full}."), full, format!(".{namespace}.svc"), format!(".{namespace}")];
        let (pod, service) = match suffixes.iter().find_map(|suffix| host.strip_suffix(suffix)) {
            Some(labels) => labels.split_once('.').map_or((None, labels), |(pod, service)| (Some(pod), service)),
            None => (None, host),
        };
        let is_label = |label: &str| !label.is_empty() && label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-');
        (is_label(service) && pod.is_none_or(is_label)).then_some(Self { pod, service })
    }

    /// Returns `None` for an ExternalName Service, and for one without a selector, whose endpoints are written by hand.
    /// Either can point anywhere, so it is not trusted as local.
    fn local_service(&self, host: &str, service: &Service, cluster_domain: &str) -> Option<LocalService> {
        let spec = service.spec.as_ref().filter(|spec| spec.type_.as_deref() != Some("ExternalName"))?;
        spec.selector.as_ref().filter(|selector| !selector.is_empty())?;
        let cluster_ips: Vec<_> =
            spec.cluster_ips.iter().flatten().filter_map(|address| address.parse().ok()).collect();
        let pod = self.pod.map(|pod| format!("{pod}.")).unwrap_or_default();
        let full_name = format!("{pod}{}.{}.svc.{cluster_domain}", self.service, service.namespace()?);
        // Only the pods behind a headless Service, which has no cluster IPs, have DNS names of their own.
        (self.pod.is_none() || cluster_ips.is_empty()).then(|| LocalService {
            host: host.to_owned(),
            full_name,
            cluster_ips,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_dns_name_of_a_service_in_the_namespace_is_recognised() {
        let parse = |host| ServiceName::parse(host, "shop", "cluster.local");
        for host in [
            "billing",
            "billing.shop",
            "billing.shop.svc",
            "billing.shop.svc.cluster.local",
            "billing.shop.svc.cluster.local.",
        ] {
            assert_eq!(parse(host), Some(ServiceName { pod: None, service: "billing" }), "{host}");
        }
        assert_eq!(parse("db-0.db.shop.svc"), Some(ServiceName { pod: Some("db-0"), service: "db" }));
        for host in [
            "billing.crm",
            "billing.crm.svc.cluster.local",
            "example.com",
            "a.b.c.shop",
            "billing.",
            "billing.shop.svc.evil.com",
        ] {
            assert_eq!(parse(host), None, "{host}");
        }
    }
}
