//! An install with two of everything, on servers of its own, and the faults that can befall it.

use std::{path::Path, sync::Arc, time::Duration};

use serde_json::json;
use tokio::{task::block_in_place, time::sleep};

use super::witness::{Order, Secrets, Witness};
use crate::{Cluster, Install, Postgres, Process, Proxy, Servers, eventually, output_of};

const NAME: &str = "faults";
const SECRET: &str = "signing";
/// Longer than a dispatcher's lease, and than the operator's.
const PAST_LEASE: Duration = Duration::from_secs(13);
const PAST_LEADERSHIP: Duration = Duration::from_secs(18);
const BRIEFLY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillDispatcher,
    FreezeDispatcher,
    KillOperator,
    FreezeOperator,
    CrashDatabase,
    PromoteStandby,
    CutDatabase,
    StallDatabase,
    StopApiServer,
    RotateSecret,
}

use Fault::*;

impl Fault {
    pub const ALL: [Self; 10] = [
        KillDispatcher,
        FreezeDispatcher,
        KillOperator,
        FreezeOperator,
        CrashDatabase,
        PromoteStandby,
        CutDatabase,
        StallDatabase,
        StopApiServer,
        RotateSecret,
    ];

    pub fn can_repeat_deliveries(self) -> bool {
        !matches!(self, KillOperator | FreezeOperator | StopApiServer | RotateSecret)
    }
}

pub struct Stage {
    dispatchers: [Process; 2],
    operators: [Process; 2],
    pub install: Install,
    pub witnesses: Vec<Witness>,
    secrets: Secrets,
    /// Everything reaches the database through this, the publisher too.
    proxy: Proxy,
    primary: Postgres,
    standby: Postgres,
    cluster: Arc<Cluster>,
}

impl Stage {
    pub async fn set(outboxd: &Path) -> Self {
        let Servers { postgres: primary, cluster, .. } = Servers::start(outboxd);
        primary.create_database(NAME);
        let (standby, proxy) = (primary.synchronous_standby(), Proxy::to(primary.client_port()).await);
        let install = Install::on(cluster.clone(), outboxd, NAME, primary.url_at(proxy.port, NAME, NAME)).await;
        block_in_place(|| output_of(&mut install.command(&["migrate"]))).expect("the database can be migrated");
        let operators = [install.operator().await, install.operator().await];
        let dispatchers = [install.dispatcher(&[]).await, install.dispatcher(&[]).await];
        let mut stage = Self {
            dispatchers,
            operators,
            install,
            witnesses: Vec::new(),
            secrets: Secrets::default(),
            proxy,
            primary,
            standby,
            cluster,
        };

        stage.rotate_secret().await;
        let orders = [
            ("unordered", Order::None),
            ("unordered-too", Order::None),
            ("by-subject", Order::BySubject),
            ("in-line", Order::Total),
        ];
        for (name, order) in orders {
            let witness = Witness::start(name, order, stage.secrets.clone()).await;
            stage.install.subscribe(name, witness.spec(SECRET)).await;
            stage.witnesses.push(witness);
        }
        stage
    }

    /// Returns when the fault is over. `victim` is one of the two dispatchers.
    pub async fn inflict(&mut self, fault: Fault, victim: usize) {
        match fault {
            KillDispatcher => {
                self.dispatchers[victim].kill();
                self.dispatchers[victim] = self.install.dispatcher(&[]).await;
            }
            FreezeDispatcher => freeze(&mut self.dispatchers[victim], PAST_LEASE).await,
            // Each is followed by work that only a leader can do.
            KillOperator => {
                let leader = self.leader().await;
                self.operators[leader].kill();
                self.operators[leader] = self.install.operator().await;
                self.rotate_secret().await;
            }
            FreezeOperator => {
                let leader = self.leader().await;
                freeze(&mut self.operators[leader], PAST_LEADERSHIP).await;
                self.rotate_secret().await;
            }
            CrashDatabase => block_in_place(|| {
                self.primary.crash();
                self.primary.resume();
            }),
            PromoteStandby => block_in_place(|| {
                self.primary.crash();
                self.standby.promote();
                self.proxy.lead_to(self.standby.client_port());
                let next = self.standby.synchronous_standby();
                self.primary = std::mem::replace(&mut self.standby, next);
            }),
            CutDatabase => {
                self.proxy.cut();
                sleep(BRIEFLY).await;
                self.proxy.restore();
            }
            StallDatabase => {
                self.proxy.stall();
                sleep(PAST_LEASE).await;
                self.proxy.restore();
            }
            StopApiServer => {
                self.cluster.crash();
                sleep(BRIEFLY).await;
                block_in_place(|| self.cluster.resume());
            }
            RotateSecret => self.rotate_secret().await,
        }
    }

    async fn leader(&self) -> usize {
        eventually(async || {
            for (index, operator) in self.operators.iter().enumerate() {
                if operator.probe("/metrics").await?.1.contains("outboxd_operator_leader 1") {
                    return Ok(index);
                }
            }
            anyhow::bail!("an operator to lead")
        })
        .await
    }

    /// Returns when every receiver gets requests that are signed with the new one.
    async fn rotate_secret(&self) {
        let secret = format!("whsec_{}", Install::random_key());
        self.secrets.lock().unwrap().push(secret.clone());
        self.install.secret(SECRET, json!({"secret": secret})).await;
        for witness in &self.witnesses {
            eventually(async || witness.has_seen(&secret).then_some(()).ok_or("a signature by the new secret")).await;
        }
    }

    /// How many deliveries a subscription has on record.
    pub async fn recorded(&self, name: &str) -> i64 {
        let count = || {
            sqlx::query_scalar("SELECT delivered FROM outbox.progress JOIN outbox.routes USING (id) WHERE name = $1")
        };
        eventually(async || count().bind(name).fetch_one(&self.install.database).await).await
    }

    /// How many the receivers have accepted that are not on record yet.
    pub async fn unrecorded(&self) -> usize {
        let mut unrecorded = 0;
        for witness in &self.witnesses {
            let recorded = self.recorded(witness.name).await.unsigned_abs() as usize;
            unrecorded += witness.distinct().saturating_sub(recorded);
        }
        unrecorded
    }
}

async fn freeze(process: &mut Process, length: Duration) {
    process.freeze();
    sleep(length).await;
    process.thaw();
}
