//! Stores the hashes of customers' tokens.

use std::time::Duration;

use jiff::Timestamp;
use uuid::Uuid;

use super::{Connection, Result, customers::Customer, portals::PortalRow};
use crate::postgres::{Interval, from_row, query};

pub struct Token {
    pub id: Uuid,
    pub read_only: bool,
    pub user_name: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

from_row!(Token { id, read_only, user_name, created_at, expires_at });

/// A token, with whose it is.
pub struct Grant {
    pub token: Token,
    pub has_expired: bool,
    pub customer: Customer,
    pub portal: PortalRow,
}

from_row!(|row| Grant {
    token: Token::from_row(row)?,
    has_expired,
    customer: Customer::from_row(row)?,
    portal: PortalRow::from_row(row)?,
});

impl Connection {
    /// Adds the customer too, if it is new. A token without a `lifetime` never expires.
    pub async fn add_token(
        &mut self,
        customer: &Customer,
        hash: &[u8],
        lifetime: Option<Duration>,
        read_only: bool,
        user_name: Option<&str>,
    ) -> Result<Token> {
        let statement = customer.query(
            "WITH added AS (INSERT INTO outbox.customers VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING portal),
             stale AS (INSERT INTO outbox.stale_totals SELECT portal FROM added)
             INSERT INTO outbox.customer_tokens (portal, customer, hash, id, expires_at, read_only, user_name)
             VALUES ($1, $2, $4, gen_random_uuid(), now() + $5, $6, $7) RETURNING *",
        );
        self.one(statement.bind(&customer.id).bind(hash).bind(lifetime.map(Interval)).bind(read_only).bind(user_name))
            .await
    }

    /// Finds a token by its hash, unless its portal is deleted.
    pub async fn grant(&mut self, hash: &[u8]) -> Result<Option<Grant>> {
        let statement = query(
            "SELECT t.*, t.expires_at <= now() IS TRUE AS has_expired, s.kind, s.namespace, s.name, s.sealed
             FROM outbox.customer_tokens t JOIN outbox.subscriptions s ON s.id = t.portal
             WHERE hash = $1 AND s.deleted_at IS NULL",
        );
        Ok(self.all(statement.bind(hash)).await?.pop())
    }

    /// Lists a customer's tokens that have not expired, newest first.
    pub async fn tokens(&mut self, customer: &Customer, most: i64) -> Result<Vec<Token>> {
        let statement = customer.query(
            "SELECT * FROM outbox.customer_tokens WHERE (portal, customer) = ($1, $2) AND expires_at <= now() IS NOT TRUE
             ORDER BY created_at DESC LIMIT $3",
        );
        self.all(statement.bind(most)).await
    }

    /// Removes the customer's token with this id or, with None, all of its tokens. Returns how many there were.
    pub async fn revoke_tokens(&mut self, customer: &Customer, id: Option<Uuid>) -> Result<i64> {
        let statement = customer.query(
            "WITH revoked AS (
                 DELETE FROM outbox.customer_tokens WHERE (portal, customer) = ($1, $2) AND id = coalesce($3, id) RETURNING 1
             )
             SELECT count(*) FROM revoked",
        );
        self.value(statement.bind(id)).await
    }
}
