//! An install with two of everything, on servers of its own, and the faults to inject into it.

use std::{path::Path, sync::Arc, time::Duration};

use tokio::{task::block_in_place, time::sleep};

use crate::{
    Cluster, Install, Postgres, Process, Proxy, REACH_CUSTOMERS, Servers, eventually,
    load::{Load, PER_COMMIT, Publisher, Report},
    output_of,
};

const NAME: &str = "faults";
/// Longer than a dispatcher's lease, and than the operator's.
const PAST_LEASE: Duration = Duration::from_secs(13);
/// Long enough that a waiting statement times out twice.
const LOCKED_FOR: Duration = Duration::from_secs(18);
const BRIEFLY: Duration = Duration::from_secs(3);
/// How many events a lagging standby lacks, at least.
const LAG: i64 = 60;
/// What `docs/database.md` allows two dispatchers that serve no API, and two operators.
const CONNECTIONS: i64 = 2 * 14 + 2 * 4;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillDispatcher,
    FreezeDispatcher,
    KillOperator,
    FreezeOperator,
    CrashDatabase,
    PromoteStandby,
    PromoteLaggingStandby,
    FenceOldPrimary,
    LockTable,
    CutDatabase,
    StallDatabase,
    StopApiServer,
    RotateSecret,
}

use Fault::*;

impl Fault {
    pub const ALL: [Self; 13] = [
        KillDispatcher,
        FreezeDispatcher,
        KillOperator,
        FreezeOperator,
        CrashDatabase,
        PromoteStandby,
        PromoteLaggingStandby,
        FenceOldPrimary,
        LockTable,
        CutDatabase,
        StallDatabase,
        StopApiServer,
        RotateSecret,
    ];

    pub fn can_repeat_deliveries(self) -> bool {
        !matches!(self, KillOperator | FreezeOperator | StopApiServer | RotateSecret | LockTable)
    }
}

pub struct Setup {
    dispatchers: [Process; 2],
    operators: [Process; 2],
    pub install: Install,
    pub load: Load,
    /// Everything reaches the database through this, the publisher too.
    proxy: Proxy,
    primary: Postgres,
    standby: Postgres,
    cluster: Arc<Cluster>,
}

impl Setup {
    pub async fn start(outboxd: &Path) -> Self {
        let Servers { postgres: primary, cluster, .. } = Servers::start(outboxd);
        primary.create_database(NAME);
        let (standby, proxy) = (primary.synchronous_standby(), Proxy::to(primary.client_port()).await);
        let mut install = Install::on(cluster.clone(), outboxd, NAME, primary.url_at(proxy.port, NAME, NAME)).await;
        block_in_place(|| output_of(&mut install.command(&["migrate"]))).expect("the database can be migrated");
        install.restrict_dispatchers(&primary).await;
        let operators = [install.operator().await, install.operator().await];
        let dispatchers = [install.dispatcher(&[REACH_CUSTOMERS]).await, install.dispatcher(&[REACH_CUSTOMERS]).await];
        let mut load = Load::subscribe(&install, true).await;
        load.add_customers(&install, || 0).await;
        Self { dispatchers, operators, load, install, proxy, primary, standby, cluster }
    }

    /// Returns when the fault is over. `victim` is one of the two dispatchers.
    pub async fn inject(&mut self, fault: Fault, victim: usize, publisher: &Publisher, report: &mut Report) {
        match fault {
            KillDispatcher => {
                self.dispatchers[victim].kill();
                self.dispatchers[victim] = self.install.dispatcher(&[REACH_CUSTOMERS]).await;
            }
            FreezeDispatcher => {
                self.dispatchers[victim].freeze();
                sleep(PAST_LEASE).await;
                self.dispatchers[victim].thaw();
            }
            // Each is followed by work that only a leader can do.
            KillOperator => {
                let leader = self.leader().await;
                self.operators[leader].kill();
                self.operators[leader] = self.install.operator().await;
                self.load.rotate_secret(&self.install).await;
            }
            FreezeOperator => {
                let leader = self.leader().await;
                self.operators[leader].freeze();
                self.load.rotate_secret(&self.install).await;
                // The thawed operator must get in nobody's way.
                self.operators[leader].thaw();
                self.load.rotate_secret(&self.install).await;
            }
            CrashDatabase => block_in_place(|| {
                self.primary.crash();
                self.primary.resume();
            }),
            PromoteStandby => {
                block_in_place(|| self.primary.crash());
                self.promote();
            }
            PromoteLaggingStandby => self.promote_lagging_standby(publisher, report).await,
            FenceOldPrimary => {
                block_in_place(|| self.primary.set("default_transaction_read_only", "on"));
                // It stays up, with the connections that it has, until all is well again.
                let _fenced = self.promote();
                // The harness's own pool would go on using the old primary.
                self.install.move_to(self.install.database_url.clone());
                self.load.flows(publisher).await;
            }
            LockTable => report.connections = (report.connections.0.max(self.lock_history().await), CONNECTIONS),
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
            RotateSecret => self.load.rotate_secret(&self.install).await,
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

    /// Returns the old primary.
    fn promote(&mut self) -> Postgres {
        block_in_place(|| self.standby.promote());
        self.switch_over()
    }

    /// Leads new connections to the promoted standby, which gets a standby of its own. Returns the old primary.
    fn switch_over(&mut self) -> Postgres {
        block_in_place(|| {
            self.proxy.lead_to(self.standby.client_port());
            let next = self.standby.synchronous_standby();
            std::mem::replace(&mut self.primary, std::mem::replace(&mut self.standby, next))
        })
    }

    async fn promote_lagging_standby(&mut self, publisher: &Publisher, report: &mut Report) {
        block_in_place(|| {
            self.primary.set("synchronous_standby_names", "");
            self.standby.crash();
        });
        let lags_from = publisher.committed();
        eventually(async || (publisher.committed() > lags_from + LAG).then_some(()).ok_or("more commits")).await;
        block_in_place(|| {
            self.primary.crash();
            self.standby.resume();
            self.standby.promote();
        });
        // What the standby has not seen delivered is sent again. So is a commit whose answer the publisher did not get.
        let destinations = self.load.destination_count();
        let state = format!(
            "SELECT max(id::bigint),
                 (SELECT count(*) FROM outbox.pending) + {destinations} * (SELECT count(*) + {PER_COMMIT} FROM outbox.inbox)
             FROM outbox.events WHERE type IN ('rare', 'usual')"
        );
        let state =
            block_in_place(|| Postgres::psql(&self.standby.direct_url(NAME, NAME), &[&state])).expect("it can be read");
        let (last, repeats) = state.split_once('|').expect("there are two columns");
        report.rolled_back_by_lag += publisher.committed() - last.parse::<i64>().expect("a number");
        report.in_flight += repeats.parse::<usize>().expect("a number");
        self.switch_over();
    }

    /// Holds the locks that recording needs, and returns the most connections that outboxd had meanwhile.
    async fn lock_history(&self) -> i64 {
        // outboxd takes the two tables in either order, so this gives way before that would count as a deadlock.
        let lock = async || {
            let mut transaction = self.install.database.begin().await?;
            sqlx::query("SET LOCAL lock_timeout = '200ms'").execute(&mut *transaction).await?;
            sqlx::query("LOCK outbox.history, outbox.history_bundles").execute(&mut *transaction).await?;
            Ok::<_, sqlx::Error>(transaction)
        };
        let _locks = eventually(lock).await;
        let (started, mut most) = (tokio::time::Instant::now(), 0);
        while started.elapsed() < LOCKED_FOR {
            let count = "SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'outboxd-%'";
            let count = block_in_place(|| Postgres::psql(&self.primary.direct_url("postgres", "postgres"), &[count]));
            most = most.max(count.expect("the server answers").parse().expect("a number"));
            sleep(Duration::from_millis(500)).await;
        }
        assert!(most > 0, "outboxd's connections are recognised by their application_name");
        most
    }
}
