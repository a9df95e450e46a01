//! Makes a replay or a resend that has an `Idempotency-Key` safe to repeat.
//!
//! A repeat gets the first request's answer. If that request broke off, the repeat runs with its bound, and so does only
//! what is left.

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{
    model::IDEMPOTENCY_KEY,
    problem::{Problem, Result},
};
use crate::store::Connection;

/// A hash of the request's key, if it has one.
#[derive(Clone, Copy, Default)]
pub struct IdempotencyKey(Option<Uuid>);

pub enum Start<T> {
    /// The action is to run with this bound.
    Run(Timestamp),
    Answered(T),
}

fn hash(bytes: &[u8]) -> Uuid {
    let digest = Sha256::digest(bytes);
    Uuid::from_bytes(std::array::from_fn(|index| digest[index]))
}

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(parts.headers.get(IDEMPOTENCY_KEY).filter(|key| !key.is_empty()).map(|key| hash(key.as_bytes()))))
    }
}

impl IdempotencyKey {
    /// `request` is all that defines the action, and `bound` is its bound if this is the key's first use.
    pub async fn start<T: DeserializeOwned>(
        self,
        connection: &mut Connection,
        subscription: i64,
        request: &impl Serialize,
        bound: Timestamp,
    ) -> Result<Start<T>> {
        let Some(key) = self.0 else { return Ok(Start::Run(bound)) };
        let request = hash(json!(request).to_string().as_bytes());
        let first = connection.use_key(subscription, key, request, bound).await?;
        if first.request != request {
            let why = "this Idempotency-Key was used for another request to this subscription; use a new key";
            return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why));
        }
        let answer = first.answer.and_then(|answer| serde_json::from_value(answer).ok());
        Ok(answer.map_or(Start::Run(first.bound), Start::Answered))
    }

    pub async fn finish(self, connection: &mut Connection, subscription: i64, answer: &impl Serialize) -> Result<()> {
        match self.0 {
            Some(key) => Ok(connection.store_answer(subscription, key, &json!(answer)).await?),
            None => Ok(()),
        }
    }
}
