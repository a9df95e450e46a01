//! Other versions of outboxd, older and newer. `make test-upgrade` runs the last release itself.

mod functions;
mod newer;

use std::{collections::BTreeSet, path::Path, process::Command};

use harness::{
    Install, Postgres, output_of,
    upgrade::{Fixture, NAME, PUBLISHER, Receivers, surface},
};

use crate::{OUTBOXD, SERVERS};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Restores the database that the last release filled, for a new owner and a namespace of the same name.
async fn released_install(postgres: &Postgres) -> Install {
    postgres.create_role(PUBLISHER);
    let url = postgres.create_database(NAME);
    let dump = format!("--file={CHECKOUT}/tests/release/database.sql");
    output_of(Command::new("psql").args([&postgres.direct_url(NAME, NAME), "--set=ON_ERROR_STOP=1", &dump])).unwrap();
    // It belonged to a cluster that is gone.
    Postgres::psql(&url, &["DELETE FROM outbox.owner"]).unwrap();
    let install = Install::on(SERVERS.cluster.clone(), OUTBOXD.as_ref(), NAME, url).await;
    install.set_keys(include_str!("../release/sealing-key"));
    install
}

#[tokio::test]
async fn every_kind_of_row_that_the_release_wrote_is_delivered_with_its_secret_and_its_id() {
    let (install, receivers) = (released_install(&SERVERS.postgres).await, Receivers::start().await);
    let fixture: Fixture = serde_json::from_str(include_str!("../release/fixture.json")).unwrap();
    // By an admin, whose new tables and functions must still be the owner's.
    output_of(install.command(&["migrate"]).env("DATABASE_URL", SERVERS.postgres.url("postgres", NAME))).unwrap();

    let _dispatcher = receivers.dispatcher(&install).await;
    fixture.check_without_operator(&install, &receivers).await;
    let _operator = install.operator().await;
    fixture.check(&install, &receivers).await;
}

#[tokio::test]
async fn no_field_route_flag_metric_or_value_of_the_release_has_gone() {
    let present = surface::of(&crate::install().await, Path::new(CHECKOUT)).await;
    let released: BTreeSet<&str> = include_str!("../release/surface.txt").lines().collect();
    for kind in ["crd ", "route ", "body ", "command ", "metric ", "value ", "sql "] {
        assert!(released.iter().any(|line| line.starts_with(kind)), "the record has no {kind}");
    }
    let gone: Vec<&str> = released.into_iter().filter(|line| !present.contains(*line)).collect();
    assert!(gone.is_empty(), "users of the release may depend on these:\n{}", gone.join("\n"));

    // Of the SQL, the next record must hold just what the docs offer to users.
    let pages = ["publishing", "capture", "development", "install"]
        .map(|page| std::fs::read_to_string(format!("{CHECKOUT}/docs/{page}.md")).unwrap())
        .concat();
    let name_in = |rest: &str| rest.chars().take_while(|c| c.is_ascii_lowercase() || *c == '_').collect::<String>();
    let mut documented: BTreeSet<String> = pages.split("outbox.").skip(1).map(name_in).collect();
    // `outbox.sql` is a file.
    documented.retain(|name| !["", "sql"].contains(&name.as_str()));
    documented.extend(["advance_sequences", "deliveries", "attempts"].map(str::to_owned));
    let recorded: BTreeSet<String> =
        present.iter().filter_map(|line| line.strip_prefix("sql outbox.")).map(name_in).collect();
    assert_eq!(recorded, documented);
}
