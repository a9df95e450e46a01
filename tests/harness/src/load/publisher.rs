//! An application that commits events 1, 2, 3 and so on, and tries each commit until it hears that it succeeded.

use std::time::Duration;

use sqlx::{Connection, PgConnection, postgres::PgConnectOptions};
use tokio::{sync::watch, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::Install;

pub const SUBJECTS: i64 = 16;
/// Event `n` is for the customer `n % CUSTOMERS`.
pub const CUSTOMERS: i64 = 2;
/// Every so many events, one has the type `rare`.
pub const RARE: i64 = 10;
pub const PER_COMMIT: i64 = 4;
const PAUSE: Duration = Duration::from_millis(80);
const LONG_PAUSE: Duration = Duration::from_millis(500);
const DEADLINE: Duration = Duration::from_secs(3);

pub struct Publisher {
    committed: watch::Receiver<i64>,
    pause: watch::Sender<Duration>,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Publisher {
    pub fn start(install: &Install) -> Self {
        let ((progress, committed), stop) = (watch::channel(0), CancellationToken::new());
        let (pause, pauses) = watch::channel(PAUSE);
        let options = install.database.connect_options();
        let task = tokio::spawn(publish(
            PgConnectOptions::clone(&options),
            install.namespace.clone(),
            progress,
            pauses,
            stop.clone(),
        ));
        Self { committed, pause, stop, task: AbortOnDropHandle::new(task) }
    }

    pub fn committed(&self) -> i64 {
        *self.committed.borrow()
    }

    /// The last event of the commit that may be under way.
    pub fn begun(&self) -> i64 {
        self.committed() + PER_COMMIT
    }

    /// So that on a busy machine, the backlog from one fault does not grow through the next.
    pub async fn slowly_while(&self, work: impl Future<Output = ()>) {
        self.pause.send_replace(LONG_PAUSE);
        work.await;
        self.pause.send_replace(PAUSE);
    }

    /// Returns the last number.
    pub async fn stop(self) -> i64 {
        self.stop.cancel();
        self.task.await.expect("the publisher does not panic");
        *self.committed.borrow()
    }
}

async fn publish(
    options: PgConnectOptions,
    namespace: String,
    committed: watch::Sender<i64>,
    pauses: watch::Receiver<Duration>,
    stop: CancellationToken,
) {
    let (mut kept, mut is_sure) = (None, true);
    while !(is_sure && stop.is_cancelled()) {
        let last = *committed.borrow();
        let commit = async {
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => PgConnection::connect_with(&options).await?,
            };
            let statement = sqlx::query(
                "SELECT outbox.publish($1, CASE WHEN n % $4 = 0 THEN 'rare' ELSE 'usual' END, n::text, (n % $5)::text, id => n::text,
                    extensions => jsonb_build_object('customer', 'customer' || n % $6))
                 FROM generate_series($2 + 1, $2 + $3) AS n",
            );
            statement
                .bind(&namespace)
                .bind(last)
                .bind(PER_COMMIT)
                .bind(RARE)
                .bind(SUBJECTS)
                .bind(CUSTOMERS)
                .execute(&mut connection)
                .await?;
            sqlx::Result::<_>::Ok(connection)
        };
        kept = timeout(DEADLINE, commit).await.ok().and_then(Result::ok);
        is_sure = kept.is_some();
        if is_sure {
            committed.send_replace(last + PER_COMMIT);
        }
        let pause = *pauses.borrow();
        tokio::time::sleep(pause).await;
    }
}
