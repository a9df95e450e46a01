//! Connection URLs mean what they mean to libpq.

use std::process::Command;

use harness::{Postgres, Scratch, free_port};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::{OUTBOXD, SERVERS, unique_name};

/// A certificate for `localhost` that is its own CA, as `openssl req -x509` makes it.
fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Whether `outboxd migrate` succeeds, and what it says on standard error.
fn connect(url: &str, variables: &[(&str, &str)]) -> (bool, String) {
    let mut command = Command::new(OUTBOXD);
    let output =
        command.arg("migrate").env_clear().env("DATABASE_URL", url).envs(variables.iter().copied()).output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn tls_is_as_strong_as_libpq_would_make_it() {
    let (mut postgres, scratch, ours) = (Postgres::start(), Scratch::create(), authority("ours"));
    let key = KeyPair::generate().unwrap();
    let issued = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &ours).unwrap();
    let [right, wrong] = [("right", ours.pem()), ("wrong", authority("other").pem())]
        .map(|(name, pem)| scratch.write(name, pem).display().to_string());
    let url = postgres.direct_url("postgres", "postgres");
    for query in ["sslmode=require", "ssl=true", "requiressl=1"] {
        assert!(connect(&format!("{url}?{query}"), &[]).1.contains("does not support TLS"), "{query}");
    }

    for (certificate, key) in [(issued.pem(), key.serialize_pem()), (ours.pem(), ours.key().serialize_pem())] {
        postgres.serve_tls(&certificate, &key);
        // Each has the host, the query, the variable PGSSLROOTCERT, the system's CA, and whether it connects.
        for (host, query, roots, system, connects) in [
            ("127.0.0.1", "sslmode=require", "", &wrong, true),
            ("127.0.0.1", "sslmode=require", &right, &wrong, true),
            ("127.0.0.1", "sslmode=require", &wrong, &wrong, false),
            ("127.0.0.1", "sslmode=verify-ca", &wrong, &right, false),
            ("127.0.0.1", "sslmode=verify-full", &right, &wrong, false),
            ("localhost", "sslmode=verify-full&channel_binding=require", &right, &wrong, true),
            (
                "localhost",
                "sslmode=verify-full&hostaddr=127.0.0.1&ssl_min_protocol_version=TLSv1.3",
                &right,
                &wrong,
                true,
            ),
            ("localhost", "sslrootcert=system", "", &wrong, false),
            ("localhost", "sslmode=verify-full&sslrootcert=system", "", &right, true),
            ("localhost", "sslmode=verify_full", &right, &right, false),
        ] {
            let url = format!("{}?{query}", url.replace("127.0.0.1", host));
            let (has_connected, said) = connect(&url, &[("PGSSLROOTCERT", roots), ("SSL_CERT_FILE", system)]);
            assert!(has_connected == connects && (!connects || said.is_empty()), "{host} {query} {roots}: {said}");
        }
    }
}

#[test]
fn of_several_hosts_the_one_that_takes_writes_is_used() {
    let (read_only, name) = (Postgres::start(), unique_name());
    let url = SERVERS.postgres.create_database(&name);
    let password = url.split([':', '@']).nth(2).unwrap();
    read_only.create_database(&name);
    read_only.as_superuser(&[&format!("ALTER ROLE {name} PASSWORD '{password}'")]).unwrap();
    read_only.set("default_transaction_read_only", "on");

    let others = format!("127.0.0.1:{},127.0.0.1:{}", free_port(), read_only.direct_port());
    let with_all = url.replace('@', &format!("@{others},")) + "?target_session_attrs=read-write";
    assert_eq!(connect(&with_all, &[]), (true, String::new()));
    let (_, said) = connect(&format!("postgres://{name}:{password}@{others}/{name}"), &[]);
    assert!(said.contains("host 1: ") && said.contains("host 2: ") && said.contains("does not allow writes"), "{said}");
}

#[test]
fn what_is_not_honoured_is_warned_of_and_still_connects() {
    let url = SERVERS.postgres.create_database(&unique_name());
    for (query, name) in [
        ("channel_binding=require", "channel_binding"),
        ("target_session_attrs=standby", "target_session_attrs"),
        ("schema=hunter2", "schema"),
        ("sslrootcert=/nowhere", "sslrootcert"),
    ] {
        let (has_connected, said) = connect(&format!("{url}?{query}"), &[]);
        assert!(has_connected && said.contains(name) && !said.contains("hunter2"), "{query}: {said}");
    }

    let (password, scratch) = (url.split([':', '@']).nth(2).unwrap(), Scratch::create());
    let file = scratch.write("passwords", format!("127.0.0.1:*:*:*:{password}\n"));
    assert!(connect(&url.replace(&format!(":{password}"), ""), &[("PGPASSFILE", file.to_str().unwrap())]).0);
}
