//! Runs tenants' programs (filters, templates and schemas) in child processes, where the kernel enforces their limits.
//!
//! No library for these languages can promise to stay within a budget of memory, stack and time. So none of them runs in
//! a process that anyone else depends on. A program that exceeds a limit ends its process, which is then replaced.
//!
//! Nothing here depends on a particular language: `child.rs`, the loop in the child, is given a compile function.

pub mod child;
mod limits;
mod meter;
mod pool;
mod process;
mod program;
mod wire;

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;

use self::wire::{Job, JobEvent};
pub use self::{
    limits::{Language, Overrun},
    pool::is_slow,
    program::Program,
    wire::Failure,
};
use crate::{event::Event, share::Tenant};

/// A job takes no more tasks once it has this many, or this many bytes of programs and events.
const MAX_TASKS: usize = 2000;
const MAX_JOB_BYTES: usize = 1536 << 10;

/// No child process was available. That is not a program's fault, so the work has to be tried again.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the process that runs filters, templates and schemas is not available: {0}")]
pub struct Unavailable(String);

#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub program: &'a Arc<Program>,
    /// Without an event, the program is only compiled and checked for mistakes.
    pub event: Option<&'a Event>,
}

pub struct Answer {
    pub result: Result<Bytes, Failure>,
    /// The processor time of the run, without that of compiling the program and parsing the event.
    pub cpu_time: Duration,
}

/// Runs tasks in order for about 25 ms, and returns the answers so far: at least one, unless `tasks` is empty.
/// Tasks for the same event should be next to each other, so that it is sent and parsed only once.
pub async fn run_some(tenant: &Tenant, tasks: &[Task<'_>]) -> Result<Vec<Answer>, Unavailable> {
    if tasks.is_empty() {
        return Ok(Vec::new());
    }
    let turn = pool::take_turn(tenant).await;
    let job = job_of(tasks);
    let answers = turn.run(wire::encode(&job).into(), job.tasks.len()).await?;
    for (task, answer) in tasks.iter().zip(&answers) {
        if matches!(answer.result, Err(Failure::Overrun(_))) {
            task.program.note_overrun();
        }
    }
    Ok(answers)
}

pub async fn run_one(
    tenant: &Tenant,
    program: &Arc<Program>,
    event: &Event,
) -> Result<Result<Bytes, Failure>, Unavailable> {
    Ok(run_some(tenant, &[Task { program, event: Some(event) }]).await?.remove(0).result)
}

/// Compiles programs and checks them for mistakes. Returns the index of the first that fails, and why.
pub async fn check(tenant: &Tenant, programs: &[&Arc<Program>]) -> Result<Option<(usize, Failure)>, Unavailable> {
    let tasks: Vec<Task> = programs.iter().map(|program| Task { program, event: None }).collect();
    let mut checked = 0;
    while checked < tasks.len() {
        for answer in run_some(tenant, &tasks[checked..]).await? {
            if let Err(failure) = answer.result {
                return Ok(Some((checked, failure)));
            }
            checked += 1;
        }
    }
    Ok(None)
}

fn job_of<'a>(tasks: &[Task<'a>]) -> Job<'a> {
    let (mut job, mut indexes, mut bytes) = (Job::default(), HashMap::new(), 0);
    let mut last_event: Option<&Event> = None;
    for Task { program, event } in tasks.iter().take(MAX_TASKS) {
        if bytes >= MAX_JOB_BYTES {
            break;
        }
        let index = *indexes.entry(Arc::as_ptr(program)).or_insert_with(|| {
            bytes += program.source.len();
            job.programs.push((program.language, &program.source));
            job.programs.len() - 1
        });
        if let Some(event) = event.filter(|event| last_event.is_none_or(|last| !std::ptr::eq(last, *event))) {
            bytes += event.data.len();
            job.events.push(JobEvent::of(event));
            last_event = Some(event);
        }
        job.tasks.push((index, event.map(|_| job.events.len() - 1)));
    }
    job
}
