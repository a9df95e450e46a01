//! How the functions of `src/store/functions` are applied.

use harness::{Install, Postgres, output_of};

use crate::{SERVERS, install};

const BROKEN: &str =
    "CREATE OR REPLACE FUNCTION outbox.seq_before(moment timestamptz) RETURNS bigint LANGUAGE sql RETURN -1";

fn migrate(install: &Install) {
    output_of(&mut install.command(&["migrate"])).unwrap();
}

#[tokio::test]
async fn changed_functions_are_applied_again_by_the_operator_with_their_plans_and_grants() {
    let install = install().await;
    let role = format!("{}_app", install.namespace);
    SERVERS.postgres.create_role(&role);
    install
        .sql(&format!(
            "SELECT outbox.grant_publisher('{role}', 'shop'); GRANT EXECUTE ON FUNCTION outbox.refuse TO PUBLIC"
        ))
        .await;
    install.sql(&format!("{BROKEN}; DROP FUNCTION outbox.repair_text; UPDATE outbox.functions SET digest = ''")).await;

    let _operator = install.operator().await;
    assert_eq!(install.count("SELECT outbox.seq_before(now())").await, 0);
    let functions = "SELECT count(*) FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace";
    assert_eq!(
        install
            .count(&format!("{functions} AND proname = 'seq_before' AND 'enable_seqscan=off' = ANY (proconfig)"))
            .await,
        1
    );
    let public = "has_function_privilege('public', oid, 'EXECUTE') AND proname <> 'publish_changes'";
    assert_eq!(install.count(&format!("{functions} AND {public}")).await, 1);
    Postgres::psql(&SERVERS.postgres.url(&role, &install.namespace), &["SELECT outbox.publish('shop', 't', '1')"])
        .unwrap();
}

#[tokio::test]
async fn the_functions_of_a_newer_release_are_left_alone_and_used() {
    let install = install().await;
    install.sql(&format!("{BROKEN}; UPDATE outbox.functions SET revision = revision + 1, digest = ''")).await;
    migrate(&install);
    let _processes = tokio::join!(install.operator(), install.dispatcher(&[]));
    assert_eq!(install.count("SELECT outbox.seq_before(now())").await, -1);
}

#[tokio::test]
async fn no_function_exists_only_in_a_migration_and_none_has_lost_its_pinned_plan() {
    let install = install().await;
    migrate(&install);
    let functions = "SELECT count(*) FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace";
    assert_eq!(install.count(&format!("{functions} AND xmin <> (SELECT xmin FROM outbox.functions)")).await, 0);

    let released = include_str!("../../release/database.sql").split("\nCREATE FUNCTION outbox.").skip(1);
    let is_pinned = |definition: &&str| definition.split("AS $").next().unwrap().contains("SET enable_seqscan");
    let pinned: Vec<&str> = released.filter(is_pinned).collect();
    assert!(pinned.len() >= 26);
    let settings =
        "{enable_seqscan=off, enable_bitmapscan=off, enable_sort=off, jit=off, plan_cache_mode=force_generic_plan}";
    for definition in pinned {
        let (name, arguments) = definition.split_once(") RETURNS ").unwrap().0.split_once('(').unwrap();
        let overloads = format!("{functions} AND proname = '{name}'");
        let as_released = format!("{overloads} AND pg_get_function_arguments(oid) = '{arguments}'");
        assert_eq!(install.count(&as_released).await, 1, "the release's {name}({arguments}) is gone");
        let unpinned = format!("{overloads} AND (proconfig @> '{settings}') IS NOT TRUE");
        assert_eq!(install.count(&unpinned).await, 0, "an overload of {name} has no pinned plan");
    }
}
