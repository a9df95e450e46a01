//! Asks the sandbox about events, and keeps its answers. With those at hand, matching is a pure function.

use std::{collections::HashMap, sync::Arc, time::Duration};

use super::matcher::Verdict;
use crate::{
    event::Event,
    sandbox::{self, Answer, Failure, Program, Task, Unavailable},
    share::Tenant,
};

struct Known {
    /// The program's address is in the key, so it is kept alive to keep that address from being used again.
    _program: Arc<Program>,
    verdict: Result<Verdict, Failure>,
    cpu_time: Duration,
}

/// What each program has said of each event. Events are told apart by their numbers.
#[derive(Default)]
pub struct Answers(HashMap<(usize, i64), Known>);

fn key(program: &Arc<Program>, event: &Event) -> (usize, i64) {
    (Arc::as_ptr(program).addr(), event.number)
}

impl Answers {
    pub async fn to(tenant: &Tenant, tasks: &[Task<'_>]) -> Result<Self, Unavailable> {
        let mut answers = Self::default();
        answers.ask_all(tenant, tasks).await.map(|()| answers)
    }

    /// Asks about all the tasks, however many turns that takes.
    pub async fn ask_all(&mut self, tenant: &Tenant, mut tasks: &[Task<'_>]) -> Result<(), Unavailable> {
        while !tasks.is_empty() {
            tasks = &tasks[self.ask_some(tenant, tasks).await?..];
        }
        Ok(())
    }

    /// Takes one turn in the sandbox, and returns how many of the tasks were answered.
    pub async fn ask_some(&mut self, tenant: &Tenant, tasks: &[Task<'_>]) -> Result<usize, Unavailable> {
        let answers = sandbox::run_some(tenant, tasks).await?;
        let count = answers.len();
        tasks.iter().zip(answers).for_each(|(task, answer)| self.insert(task, answer));
        Ok(count)
    }

    pub fn insert(&mut self, task: &Task, Answer { result, cpu_time }: Answer) {
        let read = |bytes: bytes::Bytes| postcard::from_bytes(&bytes).map_err(|it| Failure::Error(it.to_string()));
        let known = Known { _program: task.program.clone(), verdict: result.and_then(read), cpu_time };
        self.0.extend(task.event.map(|event| (key(task.program, event), known)));
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Whether there is an answer that may be acted on. A program that does not compile gives none, because it may have
    /// been written for a newer release.
    pub fn has(&self, program: &Arc<Program>, event: &Event) -> bool {
        self.0.get(&key(program, event)).is_some_and(|known| !matches!(known.verdict, Err(Failure::Invalid(_))))
    }

    /// How the program failed on the event, if it did, and the processor time that it took.
    pub fn outcome(&self, program: &Arc<Program>, event: &Event) -> Option<(Option<&Failure>, Duration)> {
        self.0.get(&key(program, event)).map(|known| (known.verdict.as_ref().err(), known.cpu_time))
    }

    pub(super) fn verdict(&self, program: &Arc<Program>, event: &Event) -> Result<&Verdict, String> {
        let known = self.0.get(&key(program, event)).ok_or("it has not been evaluated")?;
        known.verdict.as_ref().map_err(|failure| failure.describe("the filter") + program.rest_note())
    }
}

#[cfg(test)]
impl Answers {
    /// Runs the programs in this process, since a unit test has no child to run them in.
    pub fn in_process<'a>(tasks: impl IntoIterator<Item = Task<'a>>) -> Self {
        use crate::sandbox::child::{Compiled, Input};
        let mut answers = Self::default();
        for task in tasks {
            let matcher = super::matcher::Matcher::compile(&task.program.read()).map_err(Failure::Invalid);
            let result = matcher.map(|it| it.run(&Input::new(task.event.unwrap().clone())).unwrap().into());
            answers.insert(&task, Answer { result, cpu_time: Duration::ZERO });
        }
        answers
    }
}
