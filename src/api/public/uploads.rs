//! Reads the bodies of requests whose senders are not known yet, within a bound on their memory.
//!
//! A signature can be checked only once the whole body is there, so strangers and senders share this memory. When it is
//! full, the oldest upload is dropped. Strangers who send slowly therefore cannot keep anyone out.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::StreamExt;
use tokio_util::sync::CancellationToken;

use crate::runtime::lock;

/// An event's data may have 1 MiB, which takes three times that in a form.
const MAX_BODY: usize = 4 << 20;
const MAX_TOTAL: usize = 64 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);
/// For how long the rest of a body that is too large is read, since many clients read no answer until they have sent all.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub enum UploadError {
    TooLarge,
    /// The body broke off, took too long, or was dropped to make room.
    Incomplete,
}

#[derive(Default)]
pub struct Uploads(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    last_id: u64,
    total: usize,
    /// The size of each upload and the token that drops it, oldest first.
    open: BTreeMap<u64, (usize, CancellationToken)>,
}

/// A body's place in the table. Whoever waits while holding the body must also wait for `dropped`.
pub struct Upload {
    id: u64,
    table: Arc<Mutex<Table>>,
    pub dropped: CancellationToken,
}

impl Uploads {
    pub fn begin(&self) -> Upload {
        let (mut table, dropped) = (lock(&self.0), CancellationToken::new());
        table.last_id += 1;
        let id = table.last_id;
        table.open.insert(id, (0, dropped.clone()));
        Upload { id, table: self.0.clone(), dropped }
    }
}

impl Upload {
    pub async fn read(&self, body: Body) -> Result<Bytes, UploadError> {
        let is_too_large = body.size_hint().lower() > MAX_BODY as u64;
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        let read = async {
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| UploadError::Incomplete)?;
                if is_too_large || bytes.len() + chunk.len() > MAX_BODY {
                    return Err(UploadError::TooLarge);
                }
                bytes.extend_from_slice(&chunk);
                self.resize(bytes.capacity());
            }
            Ok(())
        };
        let outcome = self.dropped.run_until_cancelled(tokio::time::timeout(TIMEOUT, read)).await;
        let outcome = outcome.and_then(Result::ok).unwrap_or(Err(UploadError::Incomplete)).map(|()| bytes.into());
        if outcome == Err(UploadError::TooLarge) {
            self.release();
            let rest = chunks.take_while(|chunk| std::future::ready(chunk.is_ok()));
            tokio::time::timeout(DISCARD_TIMEOUT, rest.count()).await.ok();
        }
        outcome
    }

    /// Takes the body out of the table, once it is freed or counted elsewhere.
    pub fn release(&self) {
        let mut table = lock(&self.table);
        table.total -= table.open.remove(&self.id).map_or(0, |(size, _)| size);
    }

    fn resize(&self, size: usize) {
        let table = &mut *lock(&self.table);
        let Some((held, _)) = table.open.get_mut(&self.id) else { return };
        table.total = table.total - std::mem::replace(held, size) + size;
        while table.total > MAX_TOTAL {
            let Some((_, (size, dropped))) = table.open.pop_first() else { break };
            table.total -= size;
            dropped.cancel();
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_uploads_make_room_for_a_new_one() {
        let uploads = Uploads::default();
        let stalled: Vec<_> = (0..16).map(|_| uploads.begin()).inspect(|upload| upload.resize(MAX_BODY)).collect();
        let fresh = uploads.begin();
        fresh.resize(1);
        let dropped: Vec<_> =
            stalled.iter().chain([&fresh]).filter(|it| it.dropped.is_cancelled()).map(|it| it.id).collect();
        assert_eq!(dropped, [1]);
        drop((stalled, fresh));
        assert_eq!(lock(&uploads.0).total, 0);
    }
}
