//! nginx, Node, Python and Go, over each protocol, while they restart. Their programs are in `tests/servers`.

use std::{collections::HashSet, net::TcpListener, process::Command};

use harness::{Process, eventually, free_port, output_of};
use serde_json::{Value, json};

use super::Openssl;
use crate::{chart::checkout, world::*};

const ROUNDS: i64 = 3;
const EVENTS_PER_ROUND: i64 = 150;

/// The mode that a server is started in, the protocol that it must then see, and curl's options.
const MODES: [(&str, &str, &str); 4] = [
    ("plain", "1.1", ""),
    ("tls", "1.1", "--cacert ca.crt --http1.1"),
    ("tls", "2", "--cacert ca.crt"),
    ("mutual", "2", "--cacert ca.crt --cert client.crt --key client.key"),
];

/// Each server writes a line for each request, with its `webhook-id` and its version of HTTP.
struct Server<'a> {
    files: &'a Openssl,
    program: &'static str,
    mode: &'static str,
    name: String,
    port: u16,
    /// The socket that one process hands to the next. nginx keeps its own.
    listener: Option<TcpListener>,
    processes: Vec<Process>,
}

impl<'a> Server<'a> {
    fn new(files: &'a Openssl, program: &'static str, mode: &'static str, protocol: &str) -> Self {
        let (port, name) = (free_port(), format!("{program}-{mode}-{protocol}"));
        let listener = (program != "nginx").then(|| TcpListener::bind(("127.0.0.1", port)).unwrap());
        Self { files, program, mode, name, port, listener, processes: Vec::new() }
    }

    fn url(&self) -> String {
        format!("{}://127.0.0.1:{}/", if self.mode == "plain" { "http" } else { "https" }, self.port)
    }

    fn command(&self) -> Command {
        let mut command =
            Command::new(if self.program == "go" { self.files.path("go-server") } else { self.program.into() });
        match self.program {
            "nginx" => {
                let options = [
                    ("@LISTEN@", format!("{} {}", self.port, if self.mode == "plain" { "" } else { "ssl" })),
                    ("@VERIFY@", if self.mode == "mutual" { "on" } else { "off" }.to_owned()),
                    ("@NAME@", self.name.clone()),
                ];
                let config = crate::chart::read("tests/servers/nginx.conf");
                let config = options.iter().fold(config, |config, (blank, value)| config.replace(blank, value));
                let path = self.files.0.write(&format!("{}.conf", self.name), config);
                command.args(["-e", "stderr", "-p"]).arg(self.files.path("")).arg("-c").arg(path)
            }
            "node" => command.arg(checkout("tests/servers/server.mjs")).arg(self.mode),
            "python3" => command.arg(checkout("tests/servers/server.py")).arg(self.mode),
            _ => command.arg(self.mode),
        };
        command.current_dir(self.files.path(""));
        command
    }

    /// Starts the server, or replaces it as a rolling update would.
    async fn restart(&mut self) {
        let ready = if self.program == "nginx" { "start worker processes" } else { "listening" };
        let before = self.processes.first().map_or(0, |process| process.log().matches(ready).count());
        match self.processes.first_mut() {
            Some(nginx) if self.program == "nginx" => nginx.ask_to_reload(),
            _ => {
                let log = self.files.path(&format!("{}.log", self.name));
                self.processes.push(match &self.listener {
                    Some(listener) => Process::spawn_on(listener, &mut self.command(), &log),
                    None => Process::spawn_with_workers(&mut self.command(), &log),
                });
            }
        }
        let log = || self.processes[0].log();
        eventually(async || (log().matches(ready).count() > before).then_some(()).ok_or_else(log)).await;
    }

    fn stop_older(&mut self) {
        self.processes.iter_mut().rev().nth(1).into_iter().for_each(Process::ask_to_stop);
    }

    fn ids_seen_over(&self, protocol: &str) -> usize {
        let log = self.processes[0].log();
        let requests = log.lines().filter(|line| line.starts_with("msg_")).filter_map(|line| line.split_once(' '));
        let over_protocol = requests.filter(|(_, version)| version.trim_start_matches("HTTP/").starts_with(protocol));
        over_protocol.map(|(id, _)| id).collect::<HashSet<_>>().len()
    }
}

fn spec(server: &Server, protocol: &str) -> Value {
    let mut tls = json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}});
    if server.mode == "mutual" {
        tls["clientCertSecretName"] = "client".into();
    }
    let version = if protocol == "2" { "Negotiated" } else { "HTTP1" };
    // The rate keeps requests coming for as long as a restart takes.
    let rate = json!({"requests": 100, "per": "1s"});
    // A stopping Hypercorn leaves requests on an HTTP/2 connection unanswered for a minute.
    let timeout = if (server.program, protocol) == ("python3", "2") { "10s" } else { "60s" };
    json!({"url": server.url(), "tls": tls, "httpVersion": version, "rateLimit": rate, "timeout": timeout, "retry": quickly(10)})
}

async fn no_attempt_fails_across_restarts(program: &'static str) {
    let (world, files) = (world().await, Openssl::new());
    files.self_signed("ca", "-subj /CN=ca");
    files.of_version_1("server", "127.0.0.1", "ca");
    files.of_version_1("client", "outboxd", "ca");
    world.secret("ca", json!({"ca.crt": files.read("ca.crt")})).await;
    world.secret("client", json!({"tls.crt": files.read("client.crt"), "tls.key": files.read("client.key")})).await;
    if program == "go" {
        let mut build = Command::new("go");
        build.env("CGO_ENABLED", "0").args(["build", "-o"]).arg(files.path("go-server"));
        output_of(build.arg(checkout("tests/servers/server.go"))).unwrap();
    }

    let mut servers = Vec::new();
    for (mode, protocol, curl_options) in MODES {
        let mut server = Server::new(&files, program, mode, protocol);
        server.restart().await;
        assert!(files.curl(&server.url(), curl_options).await, "curl, {}", server.name);
        assert!(mode != "mutual" || !files.curl(&server.url(), "--cacert ca.crt").await, "{}", server.name);
        let hook = world.subscribe(&server.name, spec(&server, protocol)).await;
        servers.push((server, protocol, hook));
    }
    for round in 0..ROUNDS {
        if program != "nginx" {
            futures::future::join_all(servers.iter_mut().map(|(server, ..)| server.restart())).await;
        }
        world.publish(1..=EVENTS_PER_ROUND).await;
        for (server, protocol, _) in &mut servers {
            let under_way = (round * EVENTS_PER_ROUND + 20) as usize;
            eventually(async || {
                (server.ids_seen_over(protocol) > under_way).then_some(()).ok_or(server.processes[0].log())
            })
            .await;
            if program == "nginx" { server.restart().await } else { server.stop_older() }
        }
        futures::future::join_all(servers.iter().map(|(.., hook)| hook.drained())).await;
    }
    // Three things fail curl too, and so may cost an attempt. A stopping server can accept a connection and close it unread.
    // A stopping Hypercorn abandons the requests on an HTTP/2 connection when one more arrives there. And it answers 500 to a
    // request that is still open when it exits.
    let avoidable = "SELECT name, s.error FROM outbox.setbacks s JOIN outbox.finished h ON h.id = s.delivery
                     JOIN outbox.routes r ON r.id = h.subscription
                     WHERE s.error NOT LIKE 'the connection was closed before a reply%' AND name NOT LIKE 'python3-%-2'
                         AND NOT (name LIKE 'python3-%' AND s.status_code IS NOT DISTINCT FROM 500)";
    assert_eq!(harness::Postgres::psql(&world.database_url, &[avoidable]).unwrap(), "");
    for (server, protocol, hook) in &servers {
        hook.delivery(json!({"pending": 0, "failed": 0})).await;
        assert_eq!(server.ids_seen_over(protocol) as i64, ROUNDS * EVENTS_PER_ROUND, "{}", server.name);
    }
}

#[tokio::test]
async fn nginx() {
    no_attempt_fails_across_restarts("nginx").await;
}

#[tokio::test]
async fn node() {
    no_attempt_fails_across_restarts("node").await;
}

#[tokio::test]
async fn python() {
    no_attempt_fails_across_restarts("python3").await;
}

#[tokio::test]
async fn go() {
    no_attempt_fails_across_restarts("go").await;
}
