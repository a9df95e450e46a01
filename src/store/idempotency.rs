//! Remembers the actions that were requested with an `Idempotency-Key`.

use jiff::Timestamp;
use serde_json::Value;
use uuid::Uuid;

use super::{Connection, Result};
use crate::postgres::{from_row, query};

/// The first use of a key.
pub struct FirstUse {
    /// A hash of the request.
    pub request: Uuid,
    pub bound: Timestamp,
    /// None while the action is under way, or if it broke off.
    pub answer: Option<Value>,
}

from_row!(FirstUse { request, bound, answer });

impl Connection {
    /// Stores this use of a key unless there was an earlier one, and returns the first.
    pub async fn use_key(&mut self, subscription: i64, key: Uuid, request: Uuid, bound: Timestamp) -> Result<FirstUse> {
        let statement = query(
            "INSERT INTO outbox.idempotency_keys (subscription, key, request, bound) VALUES ($1, $2, $3, $4)
             ON CONFLICT (subscription, key) DO UPDATE SET key = excluded.key RETURNING request, bound, answer",
        );
        self.one(statement.bind(subscription).bind(key).bind(request).bind(bound)).await
    }

    pub async fn store_answer(&mut self, subscription: i64, key: Uuid, answer: &Value) -> Result<()> {
        let statement = query(
            "UPDATE outbox.idempotency_keys SET answer = $3 WHERE (subscription, key) = ($1, $2) AND answer IS NULL",
        );
        self.run(statement.bind(subscription).bind(key).bind(self.charset().escape_json(answer))).await
    }
}
