//! From the last release to this version and back. `docs/performance.md` has the method.

mod bundles;
mod fixture;
pub mod surface;

use std::{fs, path::Path, process::Command, time::Instant};

use tokio::task::block_in_place;

use self::bundles::Bundles;
pub use self::fixture::{Fixture, PUBLISHER, Receivers};
use crate::{
    Install, Process, Servers, eventually,
    load::{Load, Publisher, Report},
    output_of,
};

/// The namespace, the database and its owner.
pub const NAME: &str = "upgraded";
const OWNERS: &str = "SELECT count(DISTINCT owner) FROM outbox.progress";

/// An operator and a dispatcher of one version.
struct Pods {
    operator: Process,
    dispatcher: Process,
}

impl Pods {
    async fn start(install: &Install, receivers: &Receivers) -> Self {
        let (operator, dispatcher) = tokio::join!(install.operator(), receivers.dispatcher(install));
        Self { operator, dispatcher }
    }

    async fn stop(mut self) {
        assert!(self.dispatcher.stop().await.success() && self.operator.stop().await.success());
    }
}

async fn install_release(release: &Path) -> (Servers, Install, Receivers) {
    let servers = block_in_place(|| Servers::start(&release.join("outboxd")));
    servers.postgres.create_role(PUBLISHER);
    let install = Install::create(&servers, NAME).await;
    (servers, install, Receivers::start().await)
}

/// Upgrades under load, rolls back, and upgrades again. Each version works off the rows that the other has left. `release` is a directory
/// with the released program.
pub async fn run(release: &Path, outboxd: &Path) -> Report {
    let (servers, mut install, receivers) = install_release(release).await;
    let mut running = Pods::start(&install, &receivers).await;
    let load = Load::subscribe(&install, false).await;
    let (publisher, mut steps) = (Publisher::start(&install), Vec::new());
    let mut customers = Load::default();

    for (step, next) in [("upgrade", outboxd), ("rollback", &release.join("outboxd"))] {
        println!("Before the {step}: writing every kind of row");
        let fixture = Fixture::write(&install, &receivers, step).await;
        let bundles = if next == outboxd { None } else { Some(Bundles::write(&install).await) };
        println!("The {step}: both versions side by side, after event {}", publisher.committed());
        steps.push((Instant::now(), format!("the {step}")));
        install.switch_to(next);
        block_in_place(|| servers.cluster.apply_crds(next));
        let started = Pods::start(&install, &receivers).await;
        // An admin may also run `migrate`. The release's must accept the newer schema.
        block_in_place(|| output_of(&mut install.command(&["migrate"]))).expect("migrating again does no harm");
        eventually(async || (install.count(OWNERS).await == 2).then_some(()).ok_or("both versions to hold leases"))
            .await;
        load.rotate_secret(&install).await;
        load.flows(&publisher).await;
        std::mem::replace(&mut running, started).stop().await;

        println!("After the {step}: delivering those rows");
        fixture.leave_unrouted(&install);
        fixture.check_without_operator(&install, &receivers).await;
        fixture.check(&install, &receivers).await;
        if let Some(bundles) = bundles {
            bundles.check(&install).await;
        }
        load.flows(&publisher).await;
        if next == outboxd {
            customers.add_customers(&install, || publisher.begun()).await;
            customers.flows(&publisher).await;
        }
    }

    println!("The second upgrade: sending customers the events that the release has kept for them");
    steps.push((Instant::now(), "the second upgrade".to_owned()));
    install.switch_to(outboxd);
    block_in_place(|| servers.cluster.apply_crds(outboxd));
    std::mem::replace(&mut running, Pods::start(&install, &receivers).await).stop().await;
    customers.flows(&publisher).await;
    let mut report = Report {
        title: "An upgrade, a rollback and an upgrade".to_owned(),
        published: publisher.stop().await,
        ..Report::default()
    };
    load.judge(&install, &steps, &mut report).await;
    // The release sends customers nothing, so their gap is not measured.
    customers.judge(&install, &[], &mut report).await;
    report
}

/// Writes what `make test` knows of the release: a database that it has filled, and its public surface.
pub async fn record(release: &Path, directory: &Path) -> anyhow::Result<()> {
    let (_servers, install, receivers) = install_release(release).await;
    let surface: String = surface::of(&install, release).await.into_iter().map(|line| line + "\n").collect();
    let pods = Pods::start(&install, &receivers).await;
    let fixture = Fixture::write(&install, &receivers, "recorded").await;
    pods.stop().await;
    fixture.leave_unrouted(&install);

    let dump = output_of(Command::new("pg_dump").args(["--no-owner", &install.database_url]))?;
    // Only recent versions of psql know these two commands.
    let is_portable = |line: &&str| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict");
    fs::write(
        directory.join("database.sql"),
        dump.lines().filter(is_portable).collect::<Vec<_>>().join("\n").trim().to_owned() + "\n",
    )?;
    fs::write(directory.join("sealing-key"), install.keys() + "\n")?;
    fs::write(directory.join("fixture.json"), serde_json::to_string_pretty(&fixture)? + "\n")?;
    Ok(fs::write(directory.join("surface.txt"), surface)?)
}
