//! Answers a declaration's questions from the manifests, where the operator would ask the cluster.

use std::net::{Ipv4Addr, Ipv6Addr};

use url::Url;

use super::{Config, manifests::Manifests};
use crate::{
    cluster::DEFAULT_DOMAIN,
    declare::{Environment, GeneratedSecret, LostEdit, SecretHistory, Source, namespaces},
    filter::selection::Selection,
    operator::{ServiceName, value_of},
    resources::{Identity, Problem, SecretRef, Spec},
    seal::{LocalService, SecretValue},
    store::subscriptions::Stored,
};

pub struct Local<'a> {
    pub config: &'a Config,
    pub manifests: &'a Manifests,
    pub identity: &'a Identity,
}

pub fn secret_value(manifests: &Manifests, namespace: &str, reference: &SecretRef) -> Result<SecretValue, Problem> {
    value_of(manifests.secrets.get(&(namespace.to_owned(), reference.name.clone())), reference)
}

impl Environment for Local<'_> {
    type Error = anyhow::Error;

    async fn sources(&self, spec: &Spec) -> anyhow::Result<(Vec<Source>, Option<Problem>)> {
        let own = &self.identity.namespace;
        let sharing = self.manifests.sharing.iter().filter(|(_, (list, _))| namespaces::names(list, own));
        let consents = sharing.map(|(source, (_, since))| (source.clone(), *since)).collect();
        Ok(namespaces::grant(spec, own, self.config.global_namespaces.contains(own), &consents))
    }

    async fn secrets(&self, spec: &Spec) -> anyhow::Result<(Vec<(SecretRef, SecretValue)>, Option<Problem>)> {
        let (mut values, mut problem) = (Vec::new(), None);
        for reference in spec.secret_refs() {
            match secret_value(self.manifests, &self.identity.namespace, &reference) {
                Ok(value) => values.push((reference, value)),
                Err(fault) => problem = problem.or(Some(fault)),
            }
        }
        Ok((values, problem))
    }

    async fn generated_secret(&self, history: SecretHistory<'_>) -> anyhow::Result<Result<GeneratedSecret, Problem>> {
        let value = self.config.state.signing_secret(self.identity, history.rotate.is_some())?;
        Ok(Ok(GeneratedSecret { value, unrotated: None }))
    }

    /// Every Service of the namespace is this machine, so that a manifest for the cluster works unchanged.
    async fn services(&self, urls: &[Url]) -> anyhow::Result<Vec<LocalService>> {
        let is_service = |host: &&str| ServiceName::parse(host, &self.identity.namespace, DEFAULT_DOMAIN).is_some();
        let on_loopback = |host: &str| LocalService {
            host: host.to_owned(),
            full_name: host.to_owned(),
            cluster_ips: vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        };
        Ok(urls.iter().filter_map(Url::domain).filter(is_service).map(on_loopback).collect())
    }

    async fn lost_edit(&self, _: &Stored, _: &Selection) -> anyhow::Result<Option<LostEdit>> {
        Ok(None)
    }

    fn report(&self, reason: &'static str, message: &str) {
        tracing::info!(subscription = %self.identity, reason, "{message}");
    }
}
