//! Starts one child process, hands it jobs, and finds out why it ended.

use std::{io, os::unix::process::ExitStatusExt, path::PathBuf, process::Stdio, time::Duration};

use bytes::Bytes;
use rustix::process::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

use super::{Answer, Failure, Overrun, wire::Reply};

/// A child ends itself when a program overruns. So one that is silent for this long is stopped or starved.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Process {
    child: Child,
    jobs: ChildStdin,
    replies: BufReader<ChildStdout>,
    has_worked: bool,
}

/// How a job ended.
pub enum Ending {
    /// The process can take another job.
    Done(Box<Process>),
    /// The process has ended, and the answers say all that is known.
    Gone,
    /// The process aborted, perhaps because of what earlier tasks had left in its memory.
    Aborted,
    /// The process was ended from outside, or could not start.
    Lost(String),
}

impl Process {
    pub fn start() -> io::Result<Box<Self>> {
        // The link still leads to the running program after an upgrade has replaced its file.
        let link = PathBuf::from("/proc/self/exe");
        let mut command = Command::new(if link.exists() { link } else { std::env::current_exe()? });
        // The child gets none of our secrets. Its allocator must not map a gigabyte ahead, which its limit would miss.
        command.arg0("outboxd").arg("sandbox").env_clear().env("MIMALLOC_ARENA_EAGER_COMMIT", "0");
        // In a group of its own, it outlives a Ctrl-C for as long as the parent needs to finish its requests.
        command.process_group(0).kill_on_drop(true);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (jobs, replies) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        Ok(Box::new(Self { child, jobs, replies: BufReader::new(replies), has_worked: false }))
    }

    /// Runs an encoded job of `tasks` tasks, and adds the answers to `answers`.
    pub async fn run(mut self: Box<Self>, job: &[u8], tasks: usize, answers: &mut Vec<Answer>) -> Ending {
        let is_new = !std::mem::replace(&mut self.has_worked, true);
        match timeout(REPLY_TIMEOUT, self.exchange(job, answers)).await {
            Ok(Ok(())) if matches!(answers.last(), Some(Answer { result: Err(Failure::Overrun(_)), .. })) => {
                Ending::Gone
            }
            Ok(Ok(())) => Ending::Done(self),
            Ok(Err(_)) => match self.cause_of_end().await {
                Ok(overrun) if is_at_fault(overrun, is_new, tasks, answers.len()) => {
                    answers.push(Answer { result: Err(Failure::Overrun(overrun)), cpu_time: Duration::ZERO });
                    Ending::Gone
                }
                Ok(_) => Ending::Aborted,
                Err(why) => Ending::Lost(why),
            },
            Err(_) => Ending::Lost("it does not answer".to_owned()),
        }
    }

    async fn exchange(&mut self, job: &[u8], answers: &mut Vec<Answer>) -> io::Result<()> {
        self.jobs.write_all(job).await?;
        loop {
            let mut message = vec![0; self.replies.read_u32().await? as usize];
            self.replies.read_exact(&mut message).await?;
            let reply: Reply = postcard::from_bytes(&message).map_err(io::Error::other)?;
            // Each output is copied, so that a body which waits to be sent does not keep the whole message in memory.
            answers.extend(reply.answers.into_iter().map(|(result, cpu_time)| Answer {
                result: result.map(|output| Bytes::copy_from_slice(output.0)),
                cpu_time,
            }));
            if reply.is_last {
                return Ok(());
            }
        }
    }

    /// Rust aborts on a stack overflow and on a failed allocation alike. Only the message on stderr tells them apart.
    async fn cause_of_end(self) -> Result<Overrun, String> {
        drop(self.jobs);
        let output = timeout(REPLY_TIMEOUT, self.child.wait_with_output()).await;
        let output = output.map_err(|_| "it does not end".to_owned())?.map_err(|error| error.to_string())?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let own_faults = [Signal::ABORT, Signal::SEGV, Signal::BUS, Signal::ILL, Signal::TRAP].map(Signal::as_raw);
        match output.status.signal().filter(|signal| own_faults.contains(signal)) {
            Some(_) if stderr.contains("overflowed its stack") => Ok(Overrun::Stack),
            Some(_) if stderr.contains("memory allocation of") => Ok(Overrun::Memory),
            Some(_) => Ok(Overrun::Crash),
            None => Err(format!("it ended with {} {}", output.status, crate::text::line(stderr.trim(), 200))),
        }
    }
}

/// Whether an abort is certainly the fault of the first task without an answer. Only a new process sends each answer at
/// once, and only its first task has all of the memory to itself.
fn is_at_fault(overrun: Overrun, is_new_process: bool, tasks: usize, answered: usize) -> bool {
    match overrun {
        Overrun::Stack => is_new_process || tasks == 1,
        _ => is_new_process && answered == 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_is_not_blamed_for_memory_that_others_may_have_used() {
        assert!(is_at_fault(Overrun::Memory, true, 5, 0) && is_at_fault(Overrun::Stack, true, 5, 3));
        assert!(!is_at_fault(Overrun::Memory, false, 1, 0) && !is_at_fault(Overrun::Memory, true, 5, 3));
        assert!(!is_at_fault(Overrun::Stack, false, 5, 0));
    }
}
