//! outboxd and its peer, for the scenarios that treat the two alike.

use harness::{Process, Servers};
use serde_json::json;

use crate::{
    graphile::{self, Tuning},
    rig::Rig,
};

#[derive(Clone, Copy)]
pub enum Sender {
    Outboxd,
    Graphile(Tuning),
}

impl Sender {
    /// Returns a new rig, and the processes that deliver its events to its counter. `flags` are for outboxd.
    pub async fn start(self, servers: &Servers, flags: &[&str]) -> anyhow::Result<(Rig, Vec<Process>)> {
        let rig = Rig::new(servers).await?;
        let processes = match self {
            Self::Outboxd => {
                rig.add_subscriptions(1, json!({"format": "Data"})).await;
                vec![rig.dispatcher(flags).await]
            }
            Self::Graphile(tuning) => graphile::start(&rig, tuning).await,
        };
        Ok((rig, processes))
    }

    /// The statement that publishes the JSON `$1`.
    pub fn statement(self, rig: &Rig) -> String {
        match self {
            Self::Outboxd => format!("SELECT outbox.publish('{}', 'timed', $1)", rig.namespace),
            Self::Graphile(_) => "SELECT FROM graphile_worker.add_job('deliver', $1::json)".to_owned(),
        }
    }
}
