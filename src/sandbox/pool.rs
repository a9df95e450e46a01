//! Shares the two child processes between namespaces.
//!
//! A namespace has at most one job running. The namespaces whose programs were slow lately all share one process, so the
//! other is free for those whose programs are quick.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    Answer, Failure, Unavailable,
    process::{Ending, Process},
};
use crate::{
    runtime::lock,
    share::{FairPool, Permit, Portion, Tenant},
};

const PROCESSES: usize = 2;
/// A namespace counts as slow for `SLOW_FOR` after a run that took longer than `SLOW_RUN`, a job that took longer than
/// `SLOW_JOB`, or a job that ended its process.
const SLOW_RUN: Duration = Duration::from_millis(50);
const SLOW_JOB: Duration = Duration::from_millis(500);
const SLOW_FOR: Duration = Duration::from_secs(10);
/// An unused process is ended, which frees its memory and the last events that it has seen.
const KEPT_IDLE: Duration = Duration::from_secs(30);
const TRIES: usize = 3;

static POOL: LazyLock<Pool> = LazyLock::new(|| {
    tokio::spawn(end_idle_processes());
    Pool {
        turns: FairPool::new(PROCESSES, Portion::HALF),
        slow_turns: FairPool::new(1, Portion::HALF),
        slots: Mutex::new([const { Some(None) }; PROCESSES]),
        slow_at: Mutex::default(),
    }
});

/// The process of a slot and the time of its last use, unless it has ended or was never started.
type Idle = Option<(Box<Process>, Instant)>;

struct Pool {
    turns: FairPool,
    slow_turns: FairPool,
    /// A slot is None while a job uses it.
    slots: Mutex<[Option<Idle>; PROCESSES]>,
    slow_at: Mutex<HashMap<Arc<str>, Instant>>,
}

/// Whether the namespace's programs were slow lately.
pub fn is_slow(namespace: &str) -> bool {
    lock(&POOL.slow_at).get(namespace).is_some_and(|at| at.elapsed() < SLOW_FOR)
}

/// The right to run one job.
pub struct Turn {
    namespace: Arc<str>,
    slow_permit: Option<Permit>,
    _permit: Permit,
}

pub async fn take_turn(tenant: &Tenant) -> Turn {
    loop {
        let slow_permit = if is_slow(&tenant.namespace) { Some(POOL.slow_turns.take(tenant, 1).await) } else { None };
        let _permit = POOL.turns.take(tenant, 1).await;
        // The namespace may have become slow during the wait.
        if slow_permit.is_some() || !is_slow(&tenant.namespace) {
            return Turn { namespace: tenant.namespace.clone(), slow_permit, _permit };
        }
    }
}

impl Turn {
    /// The job runs in a task of its own, so that a caller who gives up does not leave the process in mid-reply.
    pub async fn run(self, job: Bytes, tasks: usize) -> Result<Vec<Answer>, Unavailable> {
        let running = tokio::spawn(async move {
            let (started, (slot, mut process)) = (Instant::now(), self.take_slot());
            let answers = run_until_answered(&mut process, &job, tasks).await;
            let is_slow_run = |it: &Answer| it.cpu_time > SLOW_RUN || matches!(it.result, Err(Failure::Overrun(_)));
            if answers.iter().flatten().any(is_slow_run) || started.elapsed() > SLOW_JOB {
                lock(&POOL.slow_at).insert(self.namespace.clone(), Instant::now());
            }
            lock(&POOL.slots)[slot] = Some(process.map(|process| (process, Instant::now())));
            drop(self);
            answers
        });
        running.await.map_err(|_| Unavailable("outboxd is stopping".to_owned()))?
    }

    /// Slow namespaces prefer the last slot, so that the process that they keep ending is not the one in which the
    /// others have their compiled programs.
    fn take_slot(&self) -> (usize, Option<Box<Process>>) {
        let mut slots = lock(&POOL.slots);
        let mut free = slots.iter_mut().enumerate().filter(|(_, slot)| slot.is_some());
        let (index, slot) = if self.slow_permit.is_some() { free.next_back() } else { free.next() }
            .expect("there is a slot for each permit");
        (index, slot.take().flatten().map(|(process, _)| process))
    }
}

/// Runs a job until some of it is answered, in a new process if need be. Leaves the process in `kept` if it lives on.
async fn run_until_answered(
    kept: &mut Option<Box<Process>>,
    job: &[u8],
    tasks: usize,
) -> Result<Vec<Answer>, Unavailable> {
    let (mut answers, mut why) = (Vec::new(), String::new());
    for _ in 0..TRIES {
        let process = kept.take().map_or_else(Process::start, Ok).map_err(|error| Unavailable(error.to_string()))?;
        match process.run(job, tasks, &mut answers).await {
            Ending::Done(process) => *kept = Some(process),
            Ending::Gone | Ending::Aborted => {}
            Ending::Lost(cause) => why = cause,
        }
        if !answers.is_empty() {
            return Ok(answers);
        }
    }
    Err(Unavailable(why))
}

async fn end_idle_processes() {
    loop {
        tokio::time::sleep(KEPT_IDLE).await;
        for idle in lock(&POOL.slots).iter_mut().flatten() {
            idle.take_if(|(_, used_at)| used_at.elapsed() > KEPT_IDLE);
        }
        lock(&POOL.slow_at).retain(|_, at| at.elapsed() < SLOW_FOR);
    }
}
