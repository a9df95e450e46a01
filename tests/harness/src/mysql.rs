//! A MySQL or MariaDB server: whichever `mysqld` is on PATH.

use std::process::Command;

use sqlx::{Connection, MySqlConnection};

use crate::{Process, Scratch, eventually, free_port, output_of};

pub struct Mysql {
    _process: Process,
    /// Of an empty database.
    pub url: String,
    _scratch: Scratch,
}

impl Mysql {
    pub async fn start() -> Self {
        let (scratch, port, password) = (Scratch::create(), free_port(), format!("{:032x}", rand::random::<u128>()));
        let command = |program| {
            let mut command = Command::new(program);
            command.arg("--no-defaults").arg(format!("--datadir={}", scratch.path("data").display()));
            command.args(rustix::process::geteuid().is_root().then_some("--user=root"));
            command
        };
        let version = output_of(Command::new("mysqld").arg("--version")).expect("mysqld runs");
        let initialized = match version.contains("MariaDB") {
            true => output_of(command("mariadb-install-db").arg("--skip-test-db")),
            false => output_of(command("mysqld").arg("--initialize-insecure")),
        };
        initialized.expect("the data directory can be made");
        let setup = format!(
            "CREATE DATABASE app;\nCREATE USER app@'127.0.0.1' IDENTIFIED BY '{password}';\n\
             GRANT ALL ON app.* TO app@'127.0.0.1';\n"
        );
        let mut server = command("mysqld");
        server.args(["--bind-address=127.0.0.1", "--loose-mysqlx=OFF", "--skip-name-resolve", "--skip-log-bin"]);
        server.arg(format!("--port={port}")).arg(format!("--socket={}", scratch.path("socket").display()));
        server.arg(format!("--init-file={}", scratch.write("setup.sql", setup).display()));
        let process = Process::spawn(&mut server, &scratch.path("mysqld.log"));
        let url = format!("mysql://app:{password}@127.0.0.1:{port}/app");
        eventually(async || MySqlConnection::connect(&url).await.map_err(|it| format!("{it}\n{}", process.log())))
            .await;
        Self { _process: process, url, _scratch: scratch }
    }
}
