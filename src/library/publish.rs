//! `outbox.publish()` for sqlx.

use std::time::{SystemTime, UNIX_EPOCH};

use sqlx::{Postgres, Transaction};

/// An event to [`publish`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Event<'a> {
    namespace: &'a str,
    type_: &'a str,
    data: &'a str,
    subject: Option<&'a str>,
    source: Option<&'a str>,
    id: Option<&'a str>,
    extensions: Option<&'a str>,
    occurred_at: Option<SystemTime>,
    deliver_after: Option<SystemTime>,
}

impl<'a> Event<'a> {
    /// `data` is JSON text, which reaches a webhook byte for byte.
    pub fn new(namespace: &'a str, type_: &'a str, data: &'a str) -> Self {
        let (subject, source, id, extensions) = (None, None, None, None);
        Self { namespace, type_, data, subject, source, id, extensions, occurred_at: None, deliver_after: None }
    }

    /// What the event is about, such as `orders/7`.
    pub fn subject(self, subject: &'a str) -> Self {
        Self { subject: Some(subject), ..self }
    }

    /// Where it happened. By default `/<namespace>`.
    pub fn source(self, source: &'a str) -> Self {
        Self { source: Some(source), ..self }
    }

    /// By default a UUID of version 7. A repeat of a source and id publishes nothing.
    pub fn id(self, id: &'a str) -> Self {
        Self { id: Some(id), ..self }
    }

    /// CloudEvents extensions as a JSON object, such as `{"partitionkey": "7"}`.
    pub fn extensions(self, json: &'a str) -> Self {
        Self { extensions: Some(json), ..self }
    }

    /// By default now.
    pub fn occurred_at(self, time: SystemTime) -> Self {
        Self { occurred_at: Some(time), ..self }
    }

    /// Nothing is sent before this time.
    pub fn deliver_after(self, time: SystemTime) -> Self {
        Self { deliver_after: Some(time), ..self }
    }
}

/// Publishes an event if the transaction commits, and returns its id.
///
/// ```no_run
/// # async fn order(pool: sqlx::PgPool) -> sqlx::Result<()> {
/// let mut transaction = pool.begin().await?;
/// sqlx::query("INSERT INTO orders VALUES (7, 120)").execute(&mut *transaction).await?;
/// let event = outboxd::Event::new("shop", "order.created", r#"{"total": 120}"#).subject("orders/7");
/// outboxd::publish(&mut transaction, event).await?;
/// transaction.commit().await
/// # }
/// ```
///
/// # Errors
///
/// An event that is refused, such as one whose data is not JSON, aborts the transaction. The message names the cause.
pub async fn publish(transaction: &mut Transaction<'_, Postgres>, event: Event<'_>) -> sqlx::Result<String> {
    let statement = "SELECT outbox.publish($1, $2, $3, $4, $5, $6, $7::jsonb, to_timestamp($8), to_timestamp($9))";
    sqlx::query_scalar(statement)
        .bind(event.namespace)
        .bind(event.type_)
        .bind(event.data)
        .bind(event.subject)
        .bind(event.source)
        .bind(event.id)
        .bind(event.extensions)
        .bind(event.occurred_at.map(unix_seconds))
        .bind(event.deliver_after.map(unix_seconds))
        .fetch_one(&mut **transaction)
        .await
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -before.duration().as_secs_f64(), |since| since.as_secs_f64())
}
