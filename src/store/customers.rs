//! Adds, lists and removes the customers of a portal.

use jiff::Timestamp;

use super::{Connection, Result, columns::CustomerId};
use crate::{
    postgres::{Query, from_row, query},
    share::Tenant,
};

/// How many endpoints or customers are removed in one transaction, which holds the routing lock.
const REMOVAL_BATCH: i64 = 200;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Customer {
    /// The id of its portal's rows.
    pub portal: i64,
    pub id: String,
}

from_row!(|row| Customer { portal, id: row.try_get::<_, CustomerId>("customer")?.0 });

impl Customer {
    pub fn tenant(&self, namespace: &str) -> Tenant {
        Tenant::customer(namespace, self)
    }

    /// Starts a statement in which `$1` is the portal and `$2` the customer.
    pub(super) fn query(&self, sql: &'static str) -> Query<'_> {
        query(sql).bind(self.portal).bind(self.id.as_bytes())
    }
}

impl Connection {
    /// Adds a customer, unless it exists.
    pub async fn add_customer(&mut self, customer: &Customer) -> Result<()> {
        let statement = customer.query(
            "WITH added AS (INSERT INTO outbox.customers VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING portal)
             INSERT INTO outbox.stale_totals SELECT portal FROM added",
        );
        self.run(statement.bind(&customer.id)).await
    }

    /// Returns when the customer was added, or None if there is no such customer.
    pub async fn customer_since(&mut self, customer: &Customer) -> Result<Option<Timestamp>> {
        let statement = customer.query("SELECT created_at FROM outbox.customers WHERE (portal, customer) = ($1, $2)");
        Ok(self.column(statement).await?.pop())
    }

    /// Lists the customers whose ids come after `after` and contain `part`, each with the time when it was added.
    pub async fn customers(
        &mut self,
        portal: i64,
        after: &str,
        part: &str,
        only_failing: bool,
        most: i64,
    ) -> Result<Vec<(String, Timestamp)>> {
        let statement = query(
            "SELECT customer, created_at FROM outbox.customers
             WHERE portal = $1 AND customer > $2 AND position($3 IN customer) > 0 AND (NOT $4 OR customer IN (
                 SELECT customer FROM outbox.progress p JOIN outbox.endpoints USING (id)
                 WHERE p.portal = $1 AND (outbox.is_failing(p) OR p.failed > 0)
             ))
             ORDER BY customer LIMIT $5",
        );
        let statement = statement.bind(portal).bind(after.as_bytes()).bind(part.as_bytes()).bind(only_failing);
        let rows: Vec<(CustomerId, Timestamp)> = self.all(statement.bind(most)).await?;
        Ok(rows.into_iter().map(|(id, created_at)| (id.0, created_at)).collect())
    }

    /// Removes a customer with its tokens, endpoints and deliveries.
    pub async fn remove_customer(&mut self, customer: &Customer) -> Result<()> {
        let mut locked = self.lock_routing().await?;
        // This waits for an endpoint that is being added, and keeps out any later one.
        locked
            .run(customer.query("SELECT FROM outbox.customers WHERE (portal, customer) = ($1, $2) FOR UPDATE"))
            .await?;
        let endpoints = customer.query(
            "SELECT outbox.remove_endpoints($1, ARRAY(SELECT id FROM outbox.endpoints WHERE (portal, customer) = ($1, $2)))",
        );
        locked.run(endpoints).await?;
        locked.run(customer.query("DELETE FROM outbox.customers WHERE (portal, customer) = ($1, $2)")).await?;
        locked.commit().await
    }

    /// Removes every customer of a portal, a batch at a time.
    pub(super) async fn remove_all_customers(&mut self, portal: i64) -> Result<()> {
        loop {
            let page = query("SELECT id FROM outbox.endpoints WHERE portal = $1 ORDER BY customer LIMIT $2");
            let ids: Vec<i64> = self.column(page.bind(portal).bind(REMOVAL_BATCH)).await?;
            if ids.is_empty() {
                break;
            }
            self.remove_endpoints(portal, &ids).await?;
        }
        let page = || {
            let statement = query(
                "DELETE FROM outbox.customers WHERE portal = $1 AND customer = ANY (ARRAY(
                     SELECT customer FROM outbox.customers c WHERE portal = $1
                         AND NOT EXISTS (SELECT FROM outbox.endpoints WHERE (portal, customer) = (c.portal, c.customer))
                     ORDER BY customer LIMIT $2
                 )) RETURNING portal",
            );
            statement.bind(portal).bind(REMOVAL_BATCH)
        };
        while !self.rows(page()).await?.is_empty() {}
        Ok(())
    }
}
