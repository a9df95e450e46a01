//! A PostgreSQL server, with its default durability.

use std::{fs, os::unix::process::CommandExt, path::Path, process::Command, time::Duration};

use rustix::process::{Signal, geteuid};

use crate::{Process, Scratch, free_port, output_of, wait};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    process: Option<Process>,
    port: u16,
    /// PgBouncer in transaction mode, and its port, if the variable PGBOUNCER names the program.
    pooler: Option<(Process, u16)>,
    password: String,
    scratch: Scratch,
}

fn give_to_server(path: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).expect("root can give files away");
    }
}

impl Postgres {
    pub fn start() -> Self {
        let mut postgres = Self::initialize();
        postgres.resume();
        postgres
    }

    fn without_data(password: String) -> Self {
        let mut postgres =
            Self { process: None, port: free_port(), pooler: None, password, scratch: Scratch::create() };
        fs::create_dir(postgres.scratch.path("home")).expect("scratch space is writable");
        give_to_server(&postgres.scratch.path("home"));
        postgres.pooler = std::env::var("PGBOUNCER").ok().map(|program| postgres.start_pooler(&program));
        postgres
    }

    fn start_pooler(&self, program: &str) -> (Process, u16) {
        let (port, users) = (free_port(), self.scratch.write("users", format!(r#""postgres" "{}""#, self.password)));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             pool_mode = transaction\nmax_prepared_statements = 200\nmax_client_conn = 1000\nserver_idle_timeout = 5\n\
             server_login_retry = 1\nauth_type = scram-sha-256\nauth_user = postgres\nauth_file = {}\n",
            self.port,
            users.display()
        );
        let settings = self.scratch.write("pgbouncer.ini", settings);
        [&users, &settings].into_iter().for_each(|path| give_to_server(path));
        (Process::spawn(self.command(program).arg(settings), &self.scratch.path("pgbouncer.log")), port)
    }

    /// Makes a server that is not running yet.
    fn initialize() -> Self {
        let postgres = Self::without_data(format!("{:032x}", rand::random::<u128>()));
        let password_file = postgres.scratch.write("password", &postgres.password);
        give_to_server(&password_file);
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

    pub fn processor_time(&self) -> Duration {
        self.process.as_ref().map(Process::processor_time_of_family).unwrap_or_default()
    }

    /// Changes a setting of the server, and of its sessions that are open.
    pub fn set(&self, name: &str, value: &str) {
        let change = format!("ALTER SYSTEM SET {name} = '{value}'");
        Self::psql(&self.direct_url("postgres", "postgres"), &[&change, "SELECT pg_reload_conf()"])
            .expect("it can be set");
        let has_changed = format!("SELECT 1 / (current_setting('{name}') = '{value}')::integer");
        wait::blocking(|| Self::psql(&self.direct_url("postgres", "postgres"), &[&has_changed]));
    }

    /// Serves TLS with a certificate and its key, both in PEM.
    pub fn serve_tls(&mut self, certificate: &str, key: &str) {
        for (name, content) in [("server.crt", certificate), ("server.key", key)] {
            give_to_server(&self.scratch.write(&format!("home/data/{name}"), content));
        }
        self.set("ssl", "on");
        self.crash();
        self.resume();
    }

    /// A base backup, as a server that is not running yet.
    pub fn back_up(&self) -> Self {
        self.copy(&[])
    }

    fn copy(&self, options: &[&str]) -> Self {
        let copy = Self::without_data(self.password.clone());
        let mut backup = copy.command("pg_basebackup");
        backup.args(["--checkpoint=fast", "--no-sync", "--pgdata=data"]).args(options).arg("--dbname");
        output_of(backup.arg(self.direct_url("postgres", "postgres"))).expect("the server can be copied");
        copy
    }

    /// Puts a backup in its place, at the same address and behind the same pooler.
    pub fn restore(&mut self, backup: Self) {
        self.crash();
        fs::remove_dir_all(self.scratch.path("home/data")).expect("the data can be removed");
        fs::rename(backup.scratch.path("home/data"), self.scratch.path("home/data")).expect("the backup can be moved");
        self.resume();
    }

    /// Starts a standby, which the server's commits wait for from then on. The standby inherits that setting, so once it
    /// is promoted, it commits nothing until it has a standby of its own.
    pub fn synchronous_standby(&self) -> Self {
        self.set("synchronous_standby_names", "*");
        let mut standby = self.copy(&["--write-recovery-conf"]);
        standby.resume();
        wait::blocking(|| {
            self.as_superuser(&["SELECT 1 / count(*) FROM pg_stat_replication WHERE sync_state = 'sync'"])
        });
        standby
    }

    pub fn promote(&self) {
        self.as_superuser(&["SELECT pg_promote()"]).expect("a standby can be promoted");
    }

    pub fn direct_port(&self) -> u16 {
        self.port
    }

    /// The pooler's, if there is one.
    pub fn client_port(&self) -> u16 {
        self.pooler.as_ref().map_or(self.port, |(_, port)| *port)
    }

    /// Every role of the server has the same password.
    pub fn url(&self, role: &str, database: &str) -> String {
        self.url_at(self.client_port(), role, database)
    }

    /// Past any pooler, for a test that needs a session.
    pub fn direct_url(&self, role: &str, database: &str) -> String {
        self.url_at(self.port, role, database)
    }

    pub fn url_at(&self, port: u16, role: &str, database: &str) -> String {
        format!("postgres://{role}:{}@127.0.0.1:{port}/{database}", self.password)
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
        self.create_database_in("UTF8", name)
    }

    pub fn create_database_in(&self, encoding: &str, name: &str) -> String {
        self.create_role(name);
        let create = format!("CREATE DATABASE {name} OWNER {name} ENCODING '{encoding}' TEMPLATE template0");
        self.as_superuser(&[&create]).expect("a database can be made");
        self.url(name, name)
    }
}
