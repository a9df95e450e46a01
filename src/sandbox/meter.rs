//! In a child process: times each step of a task, collects the answers, and ends the process when a step overruns.
//!
//! It measures processor time and not elapsed time, so that a busy or paused machine does not make a program fail.

use std::{
    io::Write,
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

use super::{
    Failure, Overrun,
    limits::PARSE_TIME,
    wire::{self, Output, Reply},
};
use crate::runtime::lock;

const CHECK_INTERVAL: Duration = Duration::from_millis(10);

static METER: Mutex<Meter> = Mutex::new(Meter { step: None, answers: Vec::new(), is_watched: false });
static STEP_BEGUN: Condvar = Condvar::new();

struct Meter {
    step: Option<Step>,
    /// The answers that have not been sent yet.
    answers: Vec<(Result<Vec<u8>, Failure>, Duration)>,
    /// False while `watch` waits for a step to begin.
    is_watched: bool,
}

#[derive(Clone, Copy)]
struct Step {
    started: Duration,
    limit: Duration,
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

/// Runs `work` within a limit, and returns the time that it took. If it is part of another step, that one's clock stops.
pub(super) fn timed<T>(limit: Duration, work: impl FnOnce() -> T) -> (T, Duration) {
    let (started, mut meter) = (processor_time(), lock(&METER));
    let outer = meter.step.replace(Step { started, limit });
    if !std::mem::replace(&mut meter.is_watched, true) {
        STEP_BEGUN.notify_one();
    }
    drop(meter);
    let result = work();
    let (now, mut meter) = (processor_time(), lock(&METER));
    let cpu_time = now.saturating_sub(meter.step.map_or(started, |step| step.started));
    meter.step = outer.map(|outer| Step { started: outer.started + (now - started), ..outer });
    (result, cpu_time)
}

/// Parses an event without charging the time to the program that asked.
pub(super) fn parsing<T>(parse: impl FnOnce() -> T) -> T {
    timed(PARSE_TIME, parse).0
}

pub(super) fn add_answer(result: Result<Vec<u8>, Failure>, cpu_time: Duration) {
    lock(&METER).answers.push((result, cpu_time));
}

pub(super) fn send_answers(is_last: bool) {
    lock(&METER).send(is_last);
}

impl Meter {
    fn send(&mut self, is_last: bool) {
        let answers = self
            .answers
            .iter()
            .map(|(result, cpu_time)| (result.as_deref().map(Output).map_err(Clone::clone), *cpu_time));
        let reply = wire::encode(&Reply { answers: answers.collect(), is_last });
        self.answers.clear();
        let mut parent = std::io::stdout().lock();
        if parent.write_all(&reply).and_then(|()| parent.flush()).is_err() {
            std::process::exit(0);
        }
    }
}

/// Runs on a thread of its own. When a step overruns, it sends that as the task's answer and ends the process, which is
/// the only way to stop the work.
pub(super) fn watch() -> ! {
    loop {
        std::thread::sleep(CHECK_INTERVAL);
        let mut meter = lock(&METER);
        let Some(Step { started, limit }) = meter.step else {
            meter.is_watched = false;
            drop(STEP_BEGUN.wait_while(meter, |meter| !meter.is_watched).unwrap_or_else(PoisonError::into_inner));
            continue;
        };
        if processor_time().saturating_sub(started) > limit {
            meter.answers.push((Err(Failure::Overrun(Overrun::Time(limit))), limit));
            meter.send(true);
            std::process::exit(0);
        }
    }
}
