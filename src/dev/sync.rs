//! Makes the database agree with the manifests, through the same code as the operator.

use std::collections::{BTreeSet, HashMap};

use super::{
    Config, Owned, check_unowned,
    environment::{Local, secret_value},
    manifests::{Key, Manifests, Resource},
};
use crate::{
    api::Resources,
    declare::{
        Declaration, LOCAL_UID, Outcome, declare, event_type, namespaces,
        source::{SourceDeclaration, declare_source},
    },
    resources::{Identity, Kind, Problem, SourceName, WEBHOOK_SOURCE, generated_secret_name},
    share::Tenant,
    store::{self, event_types::Version},
    text,
};

/// Returns a line for each resource, and for each that has been deleted.
pub async fn run(config: &Config, manifests: &Manifests) -> anyhow::Result<Vec<String>> {
    if matches!(config.database.connect().await.map(drop), Err(store::Error::NotMigrated)) {
        check_unowned(&config.database).await?;
        config.database.migrate().await?;
    }
    if let Some(owner) = config.database.connect().await?.owner().await? {
        return Err(Owned(owner).into());
    }
    let stored_types = config.database.connect().await?.type_versions().await?;
    let mut pass = Pass {
        config,
        manifests,
        stored_types,
        subscriptions: Resources::new(),
        types: HashMap::new(),
        reports: Vec::new(),
    };
    pass.withdraw_consents().await?;
    for (key, resource) in &manifests.resources {
        let (problem, remark) = match Kind::named(&key.kind) {
            Some(kind) => pass.declare_subscription(kind, key, resource).await?,
            None if key.kind == WEBHOOK_SOURCE => pass.declare_source(key, resource).await?,
            None => (pass.declare_type(key, resource).await?, String::new()),
        };
        pass.reports.push(match problem {
            Some(problem) => text::line(&format!("{key} is not Ready: {:?}: {problem}", problem.reason), 2000),
            None => format!("{key} is Ready{remark}"),
        });
    }
    if manifests.faults.is_empty() {
        pass.remove_the_rest().await?;
    }
    config.resources.send_replace(pass.subscriptions);
    Ok(pass.reports)
}

struct Pass<'a> {
    config: &'a Config,
    manifests: &'a Manifests,
    /// The versions of all EventTypes as the pass found them, oldest first.
    stored_types: Vec<Version>,
    subscriptions: Resources,
    /// The name of the EventType that describes each type, by namespace and type.
    types: HashMap<(String, String), String>,
    reports: Vec<String>,
}

impl Pass<'_> {
    async fn withdraw_consents(&self) -> store::Result<()> {
        let mut connection = self.config.database.connect().await?;
        for (reader, source) in connection.consents_relied_on().await? {
            let is_shared =
                self.manifests.sharing.get(&source).is_some_and(|(list, _)| namespaces::names(list, &reader));
            if !is_shared && !self.config.global_namespaces.contains(&reader) {
                connection.withdraw_consent(&reader, &source).await?;
            }
        }
        Ok(())
    }

    /// Returns why it is not Ready, and what to add to the line that says it is.
    async fn declare_subscription(
        &mut self,
        kind: Kind,
        key: &Key,
        resource: &Resource,
    ) -> anyhow::Result<(Option<Problem>, String)> {
        let (config, manifests, Resource { spec, annotations, created_at }) = (self.config, self.manifests, resource);
        let identity = &Identity { kind, namespace: key.namespace.clone(), name: key.name.clone() };
        let declaration = Declaration {
            identity,
            uid: LOCAL_UID.to_owned(),
            generation: 1,
            created_at: *created_at,
            spec,
            annotations,
        };
        let keyring = config.keys.borrow().clone();
        let Outcome { problem, status, .. } =
            declare(&config.database, &keyring, &Local { config, manifests, identity }, &declaration).await?;
        config.not_ready.set(identity, problem.as_ref().map(|problem| problem.message.clone()));
        let is_generated = spec["signing"]["secretRef"].is_null()
            && status.signing_secret_name == Some(generated_secret_name(&key.name));
        let remark = is_generated
            .then(|| format!("; its signing secret is in {}", config.state.signing_secret_path(identity).display()));
        self.subscriptions.insert(identity.clone(), (spec.clone(), status));
        Ok((problem, remark.unwrap_or_default()))
    }

    async fn declare_source(&self, key: &Key, resource: &Resource) -> store::Result<(Option<Problem>, String)> {
        let (name, keyring) = (
            &SourceName { namespace: key.namespace.clone(), name: key.name.clone() },
            self.config.keys.borrow().clone(),
        );
        let declaration = SourceDeclaration { name, uid: LOCAL_UID.to_owned(), generation: 1, spec: &resource.spec };
        let look_up =
            |reference| std::future::ready(store::Result::Ok(secret_value(self.manifests, &key.namespace, &reference)));
        let (_, problem) = declare_source(&self.config.database, &keyring, declaration, look_up).await?;
        Ok((problem, format!(" at {}{}", self.config.public_url, name.path())))
    }

    async fn declare_type(&mut self, key: &Key, resource: &Resource) -> store::Result<Option<Problem>> {
        let Key { namespace, name, .. } = key;
        let stored: Vec<&Version> = self.stored_types.iter().filter(|row| row.namespace == *namespace).collect();
        let valid = match event_type::validate(name, &resource.spec, &Tenant::new(namespace, name)).await {
            Ok(valid) => valid,
            Err(problem) => {
                // The last valid spec stays in force.
                let own = stored.into_iter().filter(|row| row.name == *name);
                self.types.extend(own.map(|row| ((row.namespace.clone(), row.type_.clone()), row.name.clone())));
                return Ok(Some(problem));
            }
        };
        let holder = self.types.entry((namespace.clone(), valid.type_.clone())).or_insert_with(|| name.clone());
        if holder != name {
            return Ok(Some(event_type::duplicate_of(holder)));
        } else if stored.iter().rfind(|row| row.type_ == valid.type_).is_none_or(|row| row.digest != valid.digest) {
            let mut connection = self.config.database.connect().await?;
            connection.declare_type(namespace, &valid.type_, name, &valid.json, valid.digest).await?;
        }
        Ok(None)
    }

    /// Removes what no manifest declares any more. A subscription's backlog goes by its `deletionPolicy`.
    async fn remove_the_rest(&mut self) -> store::Result<()> {
        let mut connection = self.config.database.connect().await?;
        // A set, because an EventType has a row for each of its versions.
        let mut deleted = BTreeSet::new();
        for row in connection.list_subscriptions().await? {
            if !self.subscriptions.contains_key(&row.identity)
                && connection.apply_deletion_policy(&row.identity, row.uid.as_deref()).await?.is_some()
            {
                let Identity { kind, namespace, name } = row.identity;
                deleted.insert(Key { namespace, kind: kind.as_str().to_owned(), name });
            }
        }
        for row in connection.source_stats(None).await? {
            let key = Key {
                namespace: row.name.namespace.clone(),
                kind: WEBHOOK_SOURCE.to_owned(),
                name: row.name.name.clone(),
            };
            if !self.manifests.resources.contains_key(&key) {
                connection.delete_source(&row.name, row.revision).await?;
                deleted.insert(key);
            }
        }
        for row in std::mem::take(&mut self.stored_types) {
            if !self.types.contains_key(&(row.namespace.clone(), row.type_.clone())) {
                connection.undeclare_type(&row.namespace, &row.type_).await?;
                let key = Key { namespace: row.namespace, kind: "EventType".to_owned(), name: row.name };
                deleted.extend(Some(key).filter(|key| !self.manifests.resources.contains_key(key)));
            }
        }
        self.reports.extend(deleted.iter().map(|key| format!("{key} is deleted")));
        Ok(())
    }
}
