//! Finds the portal and the customer that a route's path names.

use jiff::Timestamp;
use serde::Deserialize;

use crate::{
    api::{
        Api,
        lookup::SubscriptionPath,
        model::ANY_KIND,
        problem::{Problem, Result},
    },
    filter::customer::check_id,
    portal::Portal,
    resources::Kind,
    store::{Connection, customers::Customer, scope::ScopedSubscription},
};

#[derive(Deserialize)]
pub struct CustomerPath {
    kind: String,
    name: String,
    customer: String,
}

/// A deleted portal is found too, for as long as its customers are kept.
pub async fn find_portal(
    connection: &mut Connection,
    namespace: &str,
    path: &SubscriptionPath,
) -> Result<ScopedSubscription> {
    let is_portal = Kind::split(&format!("{}/", path.kind)).is_ok_and(|(kind, _)| kind == Some(Kind::WebhookPortal));
    if !is_portal && path.kind != ANY_KIND {
        return Err(Problem::not_found("only webhookportals have customers"));
    }
    let found = connection
        .scope(Some(namespace), Some(&path.name))
        .await?
        .into_iter()
        .find(|it| it.identity.kind == Kind::WebhookPortal);
    found.ok_or_else(|| {
        Problem::not_found(format!("there is no WebhookPortal {:?} in {namespace}, or it is not Ready yet", path.name))
    })
}

/// Returns the portal's settings, or a 409 if it is deleted or has none that can be read.
pub async fn open_portal(api: &Api, connection: &mut Connection, portal: &ScopedSubscription) -> Result<Portal> {
    let row = connection
        .portal(portal.id)
        .await?
        .ok_or_else(|| Problem::conflict("the portal is deleted; create it again first"))?;
    Portal::open(row, &api.keys.borrow().clone()).map_err(Problem::conflict)
}

impl CustomerPath {
    /// Returns the portal and the customer that the path names. The customer need not exist.
    pub async fn read(&self, connection: &mut Connection, namespace: &str) -> Result<(ScopedSubscription, Customer)> {
        check_id(&self.customer).map_err(Problem::bad_request)?;
        let portal =
            find_portal(connection, namespace, &SubscriptionPath { kind: self.kind.clone(), name: self.name.clone() })
                .await?;
        let customer = Customer { portal: portal.id, id: self.customer.clone() };
        Ok((portal, customer))
    }

    /// Like `read`, but a customer that does not exist is a 404. Also returns when the customer was added.
    pub async fn find(
        &self,
        connection: &mut Connection,
        namespace: &str,
    ) -> Result<(ScopedSubscription, Customer, Timestamp)> {
        let (portal, customer) = self.read(connection, namespace).await?;
        let missing = || Problem::not_found(format!("{} has no customer {:?}", self.name, self.customer));
        let created_at = connection.customer_since(&customer).await?.ok_or_else(missing)?;
        Ok((portal, customer, created_at))
    }
}
