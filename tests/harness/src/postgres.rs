//! A PostgreSQL server, with its default durability.

use std::{fs, os::unix::process::CommandExt, process::Command};

use rustix::process::{Signal, geteuid};

use crate::{Process, Scratch, free_port, output_of, wait};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    process: Option<Process>,
    pub port: u16,
    password: String,
    scratch: Scratch,
}

impl Postgres {
    pub fn start() -> Self {
        let mut postgres = Self::initialize();
        postgres.resume();
        postgres
    }

    /// Makes a server that is not running yet.
    pub fn initialize() -> Self {
        let postgres = Self {
            process: None,
            port: free_port(),
            password: format!("{:032x}", rand::random::<u128>()),
            scratch: Scratch::create(),
        };
        let (home, password_file) =
            (postgres.scratch.path("home"), postgres.scratch.write("password", &postgres.password));
        fs::create_dir(&home).expect("scratch space is writable");
        for path in [&home, &password_file].into_iter().filter(|_| geteuid().is_root()) {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).expect("root can give files away");
        }
        let mut initdb = postgres.command("initdb");
        initdb.args([
            "--username=postgres",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--no-sync",
            "--pwfile",
        ]);
        output_of(initdb.arg(password_file)).expect("initdb succeeds");
        postgres
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("PGDATA", self.scratch.path("home/data")).current_dir(self.scratch.path("home"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn resume(&mut self) {
        let mut command = self.command("postgres");
        let settings = [
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "max_connections=400",
            "shared_buffers=512MB",
            "max_wal_size=4GB",
        ];
        command.args(["-p", &self.port.to_string()]).args(settings.iter().flat_map(|setting| ["-c", setting]));
        let process = Process::spawn_ended_by(Signal::QUIT, &mut command, &self.scratch.path("postgres.log"));
        wait::blocking(|| self.as_superuser(&["SELECT 1"]).map_err(|error| format!("{error}\n{}", process.log())));
        self.process = Some(process);
    }

    /// As `pg_ctl stop -m immediate` does.
    pub fn crash(&mut self) {
        self.process = None;
    }

    pub fn processor_time(&self) -> std::time::Duration {
        self.process.as_ref().map(Process::processor_time_of_family).unwrap_or_default()
    }

    /// Every role of the server has the same password.
    pub fn url(&self, role: &str, database: &str) -> String {
        format!("postgres://{role}:{}@127.0.0.1:{}/{database}", self.password, self.port)
    }

    pub fn as_superuser(&self, statements: &[&str]) -> anyhow::Result<String> {
        Self::psql(&self.url("postgres", "postgres"), statements)
    }

    pub fn psql(url: &str, statements: &[&str]) -> anyhow::Result<String> {
        let mut psql = Command::new("psql");
        psql.args([url, "--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"]);
        Ok(output_of(psql.args(statements.iter().flat_map(|statement| ["-c", statement])))?.trim_end().to_owned())
    }

    pub fn create_role(&self, role: &str) {
        self.as_superuser(&[&format!("CREATE ROLE {role} LOGIN PASSWORD '{}'", self.password)])
            .expect("a role can be made");
    }

    /// Makes a database with an owner of the same name, who is no superuser, and returns its URL.
    pub fn create_database(&self, name: &str) -> String {
        self.create_role(name);
        self.as_superuser(&[&format!("CREATE DATABASE {name} OWNER {name}")]).expect("a database can be made");
        self.url(name, name)
    }
}
