//! Adds, edits and reads a customer's endpoints, for the customers' API and for the team's.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;

use super::problem::{Problem, Result};
use crate::{
    portal::{
        Portal, catalogue,
        draft::{Changes, Draft},
    },
    seal::Keyring,
    share::Tenant,
    sink::Network,
    store::{
        Connection, Database,
        customers::Customer,
        endpoints::{Addition, EndpointRow},
        stats::SubscriptionStats,
    },
};

/// How many times an edit is tried when concurrent edits keep changing the endpoint.
const EDIT_TRIES: usize = 5;

/// One customer's endpoints. Every query here names the customer, so no other's endpoint can be reached through it.
pub struct Endpoints {
    pub portal: Portal,
    pub customer: Customer,
    /// Pinned to the epoch in which the portal was read.
    pub database: Database,
    pub tenant: Tenant,
    pub keyring: Arc<Keyring>,
    pub network: Arc<Network>,
}

/// An endpoint with its settings and its counts.
pub struct Endpoint {
    pub row: EndpointRow,
    /// None if no sealing key opens it.
    pub draft: Option<Draft>,
    pub stats: SubscriptionStats,
}

pub fn no_such_endpoint() -> Problem {
    Problem::not_found("there is no such endpoint")
}

pub async fn describe(connection: &mut Connection, rows: Vec<EndpointRow>, keyring: &Keyring) -> Result<Vec<Endpoint>> {
    let stats = connection.subscription_stats(&rows.iter().map(|row| row.id).collect::<Vec<_>>()).await?;
    let mut stats: HashMap<i64, SubscriptionStats> = stats.into_iter().map(|stats| (stats.id, stats)).collect();
    let described = rows
        .into_iter()
        .filter_map(|row| Some(Endpoint { stats: stats.remove(&row.id)?, draft: Draft::of(&row, keyring).ok(), row }));
    Ok(described.collect())
}

impl Endpoints {
    pub async fn find(&self, id: &str) -> Result<Option<EndpointRow>> {
        // No id has other characters, and the database may refuse them.
        let may_exist = id.bytes().all(|byte| byte.is_ascii_graphic());
        Ok(if may_exist { self.database.connect().await?.endpoint(&self.customer, id).await? } else { None })
    }

    pub async fn row(&self, id: &str) -> Result<EndpointRow> {
        self.find(id).await?.ok_or_else(no_such_endpoint)
    }

    pub async fn get(&self, id: &str) -> Result<Endpoint> {
        let row = self.row(id).await?;
        describe(&mut self.database.connect().await?, vec![row], &self.keyring)
            .await?
            .pop()
            .ok_or_else(no_such_endpoint)
    }

    pub async fn list(&self) -> Result<Vec<Endpoint>> {
        let mut connection = self.database.connect().await?;
        let rows = connection.endpoints(self.customer.portal, &[&self.customer.id]).await?;
        describe(&mut connection, rows, &self.keyring).await
    }

    pub fn apply(&self, draft: &mut Draft, changes: Changes) -> Result<()> {
        draft.apply(changes, &self.portal, &self.network, Timestamp::now()).map_err(Problem::bad_request)
    }

    /// Returns a message about the first of these types or patterns that the portal does not offer. Those in `before`
    /// are not checked again.
    pub async fn unknown_type(&self, patterns: &[String], before: &[String]) -> Result<Option<String>> {
        let added: Vec<String> = patterns.iter().filter(|it| *it != "*" && !before.contains(it)).cloned().collect();
        if added.is_empty() {
            return Ok(None);
        }
        let catalogue = catalogue::read::<Problem>(&self.portal, &self.database, &self.tenant).await?;
        let offered = catalogue::offered(&self.portal.spec, added.clone(), &self.tenant).await?;
        Ok(added.iter().find(|pattern| !catalogue.has(pattern, offered.contains(pattern))).map(|pattern| {
            let hint = catalogue
                .nearest(pattern)
                .map_or("GET /v1/event-types lists them".to_owned(), |it| format!("did you mean {it:?}?"));
            format!("events: there is no event type {pattern:?}; {hint}")
        }))
    }

    /// Returns false, having done nothing, if the customer has an endpoint with that id.
    pub async fn add(&self, id: &str, draft: &Draft) -> Result<bool> {
        let (identity, most) = (self.portal.identity.endpoint(rand::random()), self.portal.spec.max_endpoints);
        let write = draft.seal(&identity, &self.keyring);
        match self.database.connect().await?.add_endpoint(&self.customer, id, &identity, &write, most).await? {
            Addition::Added => Ok(true),
            Addition::Exists => Ok(false),
            Addition::TooMany => {
                Err(Problem::conflict(format!("the limit of {most} endpoints is reached; delete one first")))
            }
            Addition::NoCustomer => Err(Problem::not_found("the customer has just been removed")),
        }
    }

    /// Applies `edit` to the endpoint's draft and stores the result. Returns whether anything changed. `edit` runs again
    /// if another request has changed the endpoint meanwhile.
    pub async fn edit(&self, id: &str, edit: impl Fn(&mut Draft) -> Result<()>) -> Result<bool> {
        for _ in 0..EDIT_TRIES {
            let row = self.row(id).await?;
            let before = Draft::of(&row, &self.keyring).map_err(|_| unreadable())?;
            let mut draft = before.clone();
            edit(&mut draft)?;
            if draft == before {
                return Ok(false);
            }
            let write = draft.seal(&row.identity, &self.keyring);
            if self.database.connect().await?.edit_endpoint(&row, &write, !draft.sends_like(&before)).await? {
                return Ok(true);
            }
        }
        Err(Problem::conflict("the endpoint keeps being changed by other requests; try again"))
    }
}

fn unreadable() -> Problem {
    Problem::unavailable("the endpoint's settings cannot be read just now; try again, or delete it and add it anew")
}
