//! No tenant can hurt another. These tests show who pays and what the status says; `make bench B=neighbours` shows how
//! little the others are delayed.

mod clients;
mod fuzz;
mod programs;
mod shares;

use std::ops::Deref;

use harness::{Caller, MemoryWatch, Receiver, Subscription};
use serde_json::json;

use crate::{api::served_with, world::*};

/// A world whose own namespace is the hostile one, and a second namespace with an ordinary subscription.
struct Neighbours {
    world: World,
    admin: Caller,
    neighbour: String,
    neighbours_receiver: Receiver,
    dispatcher_memory: MemoryWatch,
    operator_memory: MemoryWatch,
}

impl Deref for Neighbours {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Neighbours {
    async fn new() -> Self {
        let (install, neighbour) = crate::install_with_neighbour().await;
        let ((world, admin), neighbours_receiver) = (served_with(install, &[]).await, Receiver::start().await);
        let [dispatcher_memory, operator_memory] =
            [&world.dispatcher, &world.operator].map(|it| it.watch_family_memory());
        let pair = Self { world, admin, neighbour, neighbours_receiver, dispatcher_memory, operator_memory };
        pair.neighbours_hook().set(to(&pair.neighbours_receiver, json!({}))).await;
        pair
    }

    fn neighbours_hook(&self) -> Subscription<'_> {
        self.webhook("plain").in_namespace(&self.neighbour)
    }

    /// The admin, on connections of its own, in the neighbour's namespace.
    fn as_neighbour(&self) -> Caller {
        Caller { api: harness::Api::at(self.admin.api.port), namespace: self.neighbour.clone(), ..self.admin.clone() }
    }

    /// Publishes events in the neighbour's namespace, and waits for them. `data` is SQL.
    async fn neighbour_gets(&self, count: usize, data: &str) {
        let before = self.neighbours_receiver.requests().len();
        self.sql(&format!("SELECT outbox.publish('{}', 't', {data}) FROM generate_series(1, {count})", self.neighbour))
            .await;
        self.neighbours_receiver.receives(before + count).await;
    }

    /// Checks that the neighbour is served, and that neither process has ended or come near a pod's memory limit.
    async fn assert_unharmed(mut self) {
        self.neighbour_gets(1, "'1'").await;
        self.neighbours_hook().edit(json!({"timeout": "11s"})).await;
        assert_eq!((self.world.dispatcher.has_exited(), self.world.operator.has_exited()), (None, None));
        let peaks = [&self.dispatcher_memory, &self.operator_memory].map(MemoryWatch::peak_mib);
        assert!(peaks.iter().all(|peak| *peak < 640), "the dispatcher and the operator took {peaks:?} MiB");
    }
}
