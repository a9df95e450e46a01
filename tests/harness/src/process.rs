//! Child processes and their scratch space.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    net::TcpListener,
    os::{
        fd::OwnedFd,
        unix::{fs::PermissionsExt, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU16, AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::wait::eventually;

/// A shell that runs a script if this process dies without dropping it, as it does when it exits with servers in statics.
struct Cleanup(Child);

impl Cleanup {
    fn spawn(script: &str, argument: impl AsRef<OsStr>) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("read _; {script}"), "cleanup"]).arg(argument).process_group(0);
        Self(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("sh runs"))
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// A temporary directory.
pub struct Scratch {
    directory: tempfile::TempDir,
    _cleanup: Cleanup,
}

impl Scratch {
    pub fn create() -> Self {
        // PostgreSQL may run as another user, who must be able to pass through.
        let directory =
            tempfile::Builder::new().prefix("outboxd-").permissions(Permissions::from_mode(0o711)).tempdir();
        let directory = directory.expect("a temporary directory can be made");
        Self { _cleanup: Cleanup::spawn(r#"sleep 2; rm -rf "$1""#, directory.path()), directory }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes a file that only this user can read.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (path, draft) = (self.path(name), self.path(&format!("{name}.draft")));
        let file = File::create(&draft).and_then(|file| file.set_permissions(Permissions::from_mode(0o600)));
        file.and_then(|()| fs::write(&draft, content))
            .and_then(|()| fs::rename(&draft, &path))
            .expect("scratch files can be written");
        path
    }
}

/// A port below the range that the kernel gives to outgoing connections, so that none takes it before it is bound.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| AtomicU16::new(rand::random()));
    let ports = std::iter::repeat_with(|| 11_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 20_000);
    ports.take(20_000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("some port is free")
}

/// Runs a command to its end. The error is what it wrote to stderr.
pub fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let output = command
        .output()
        .with_context(|| format!("could not run {:?}; the Makefile's targets install it", command.get_program()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A running program, which is ended when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
    final_signal: Signal,
    cleanup: Option<Cleanup>,
    /// Where it serves its probes and metrics, if it is outboxd.
    pub metrics_port: u16,
}

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        Self::spawn_ended_by(Signal::KILL, command, log)
    }

    /// For a server with children, which end only if it is asked to stop.
    pub fn spawn_with_workers(command: &mut Command, log: &Path) -> Self {
        Self::spawn_ended_by(Signal::TERM, command, log)
    }

    /// For a server that takes `listener` as its standard input.
    pub fn spawn_on(listener: &TcpListener, command: &mut Command, log: &Path) -> Self {
        let socket = OwnedFd::from(listener.try_clone().expect("a socket can be shared"));
        Self::start(Signal::KILL, command.stdin(socket), log)
    }

    pub(crate) fn spawn_ended_by(final_signal: Signal, command: &mut Command, log: &Path) -> Self {
        Self::start(final_signal, command.stdin(Stdio::null()), log)
    }

    fn start(final_signal: Signal, command: &mut Command, log: &Path) -> Self {
        let file = || File::options().create(true).append(true).open(log).expect("the log can be written");
        // In a group of its own, Ctrl-C does not reach it before it is stopped in order.
        let child = command.stdout(file()).stderr(file()).process_group(0).spawn();
        let child = child.unwrap_or_else(|error| panic!("could not run {:?}: {error}", command.get_program()));
        let cleanup = Some(Cleanup::spawn(&format!("kill -{} $1", final_signal.as_raw()), child.id().to_string()));
        Self { child, log: log.to_owned(), final_signal, cleanup, metrics_port: 0 }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub async fn logs(&self, text: &str) {
        eventually(async || {
            self.log().contains(text).then_some(()).ok_or_else(|| format!("{text:?} in the log:\n{}", self.log()))
        })
        .await;
    }

    fn signal(&mut self, signal: Signal) {
        if self.has_exited().is_none() {
            kill_process(Pid::from_child(&self.child), signal).ok();
        }
    }

    pub fn has_exited(&mut self) -> Option<ExitStatus> {
        // Once it is reaped, its id may go to a stranger.
        self.child.try_wait().ok().flatten().inspect(|_| self.cleanup = None)
    }

    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
    }

    /// Also waits until every thread has stopped. On a busy machine, some run on for a while after the signal.
    pub async fn freeze_fully(&mut self) {
        self.freeze();
        let threads = format!("/proc/{}/task", self.child.id());
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status")).is_ok_and(|status| status.contains("(stopped)"))
        };
        let are_all_stopped = || fs::read_dir(&threads).into_iter().flatten().flatten().all(is_stopped);
        eventually(async || are_all_stopped().then_some(()).ok_or("every thread to stop")).await;
    }

    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
    }

    pub fn ask_to_reload(&mut self) {
        self.signal(Signal::HUP);
    }

    pub fn ask_to_stop(&mut self) {
        self.signal(Signal::TERM);
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually(async || self.has_exited().ok_or("the process to exit")).await
    }

    pub async fn stop(&mut self) -> ExitStatus {
        self.ask_to_stop();
        self.exit().await
    }

    /// `kill -9`, or for PostgreSQL an immediate shutdown.
    pub fn kill(&mut self) {
        self.signal(self.final_signal);
        self.child.wait().ok();
        self.cleanup = None;
    }

    /// The status and body of a GET to its metrics port.
    pub async fn probe(&self, path: &str) -> anyhow::Result<(u16, String)> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let response = client.get(format!("http://127.0.0.1:{}{path}", self.metrics_port)).send().await?;
        Ok((response.status().as_u16(), response.text().await?))
    }

    pub async fn ready(&self) {
        eventually(async || match self.probe("/readyz").await {
            Ok((200, _)) => Ok(()),
            other => Err(format!("readiness, not {other:?}:\n{}", self.log())),
        })
        .await;
    }

    pub fn processor_time(&self) -> Duration {
        usage(&self.id().to_string()).unwrap_or_default()
    }

    /// With that of its children, living and ended.
    pub fn processor_time_of_family(&self) -> Duration {
        let children = self.children().into_iter().filter_map(|child| usage(&child.to_string()));
        self.processor_time() + children.sum::<Duration>()
    }

    pub fn children(&self) -> Vec<u32> {
        children_of(self.id())
    }

    /// The memory that it has resident, in bytes.
    pub fn memory(&self) -> Option<u64> {
        status_bytes(self.id(), "VmRSS:")
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(&self) -> Option<u64> {
        peak_memory_of(self.id())
    }

    /// Starts following the memory of it and its children together.
    pub fn watch_family_memory(&self) -> MemoryWatch {
        let (id, peak) = (self.id(), Arc::new(AtomicU64::new(0)));
        let watched = Arc::downgrade(&peak);
        std::thread::spawn(move || {
            while let Some(peak) = watched.upgrade() {
                // Each one's own peak is added up, so a spike between two looks is not missed while its process lives.
                // A child maps the same program file as its parent, and a container is charged for those pages once.
                let of_child = |child| Some(peak_memory_of(child)?.saturating_sub(status_bytes(child, "RssFile:")?));
                peak.fetch_max(
                    children_of(id).into_iter().filter_map(of_child).chain(peak_memory_of(id)).sum(),
                    Ordering::Relaxed,
                );
                drop(peak);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        MemoryWatch(peak)
    }
}

pub struct MemoryWatch(Arc<AtomicU64>);

impl MemoryWatch {
    pub fn peak_mib(&self) -> u64 {
        self.0.load(Ordering::Relaxed) >> 20
    }
}

fn children_of(id: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
    let lists = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().filter_map(|child| child.parse().ok()).collect()
}

fn peak_memory_of(id: u32) -> Option<u64> {
    status_bytes(id, "VmHWM:")
}

fn status_bytes(id: u32, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field))?.trim().strip_suffix(" kB")?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

/// The processor time that a process and its ended children have used.
fn usage(id: &str) -> Option<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let ticks: u32 = fields.get(11..15)?.iter().filter_map(|field| field.parse::<u32>().ok()).sum();
    Some(TICK * ticks)
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- the end of {}:\n{}", self.log.display(), lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}
