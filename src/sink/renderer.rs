//! Runs one subscription's template in the sandbox. Events that wait at the same time share a job, since a job costs
//! more than rendering an ordinary event does.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::Instant,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{Attempt, Outcome, SecondTry};
use crate::{
    event::Event,
    policy::retry::Verdict,
    runtime::lock,
    sandbox::{self, Failure, Program, Task},
    share::Tenant,
};

/// The number of bytes by which an output may exceed its memory permit before a larger permit is needed.
pub const SLACK: usize = 4096;

enum Rendered {
    Output(Bytes),
    Failed(String),
    /// The cause is not this event, so its delivery must not fail.
    CannotRun(String),
    Resting,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Arc<Event>, oneshot::Sender<Rendered>)>,
    /// Whether a task is working through `waiting`.
    is_served: bool,
}

pub struct Renderer {
    program: Arc<Program>,
    tenant: Tenant,
    queue: Mutex<Queue>,
    /// The size of the largest output so far. A template can make a large body from a small event, so memory permits
    /// are taken for at least this size.
    largest: AtomicU32,
}

impl Renderer {
    pub fn new(program: Arc<Program>, tenant: Tenant) -> Arc<Self> {
        Arc::new(Self { program, tenant, queue: Mutex::default(), largest: AtomicU32::new(0) })
    }

    pub fn largest_output(&self) -> u32 {
        self.largest.load(Ordering::Relaxed)
    }

    pub fn rests_until(&self, now: Instant) -> Option<Instant> {
        self.program.rests_until(now)
    }

    /// Returns the output, or else what becomes of the request. `permit_bytes` is the memory that it may use. If that is too
    /// little, the lane sends it again with a permit for the largest output.
    pub async fn render(
        self: &Arc<Self>,
        event: Arc<Event>,
        permit_bytes: u32,
        second_try: SecondTry,
    ) -> Result<Bytes, Outcome> {
        let output = self.render_any_size(event, second_try).await?;
        if output.len() <= permit_bytes as usize + SLACK { Ok(output) } else { Err(Outcome::Again(second_try)) }
    }

    /// Like `render`, but leaves it to the caller to compare the output with its memory.
    pub async fn render_any_size(self: &Arc<Self>, event: Arc<Event>, second_try: SecondTry) -> Result<Bytes, Outcome> {
        let (sender, rendered) = oneshot::channel();
        {
            let mut queue = lock(&self.queue);
            queue.waiting.push_back((event, sender));
            if !std::mem::replace(&mut queue.is_served, true) {
                tokio::spawn(self.clone().serve());
            }
        }
        match rendered.await {
            Ok(Rendered::Output(output)) => Ok(output),
            Ok(Rendered::Resting) | Err(_) => Err(Outcome::Again(second_try)),
            Ok(Rendered::CannotRun(why)) => Err(Outcome::Refused(why)),
            Ok(Rendered::Failed(why)) => {
                let (verdict, error) = (Verdict::Rejected { unhealthy: false }, format!("the template failed: {why}"));
                Err(Outcome::Attempted(Attempt::without_reply(verdict, error)))
            }
        }
    }

    async fn serve(self: Arc<Self>) {
        loop {
            let events: Vec<Arc<Event>> = {
                let mut queue = lock(&self.queue);
                queue.waiting.retain(|(_, sender)| !sender.is_closed());
                queue.is_served = !queue.waiting.is_empty();
                queue.waiting.iter().map(|(event, _)| event.clone()).collect()
            };
            if events.is_empty() {
                return;
            }
            let results = self.render_some(&events).await;
            let served: Vec<_> = lock(&self.queue).waiting.drain(..results.len()).collect();
            served.into_iter().zip(results).for_each(|((_, sender), result)| _ = sender.send(result));
        }
    }

    /// Returns the results of the first events, which are at least one.
    async fn render_some(&self, events: &[Arc<Event>]) -> Vec<Rendered> {
        if self.rests_until(Instant::now()).is_some() {
            return events.iter().map(|_| Rendered::Resting).collect();
        }
        let tasks: Vec<Task> = events.iter().map(|event| Task { program: &self.program, event: Some(event) }).collect();
        let answers = match sandbox::run_some(&self.tenant, &tasks).await {
            Ok(answers) => answers,
            Err(why) => return events.iter().map(|_| Rendered::CannotRun(why.to_string())).collect(),
        };
        let rendered = answers.into_iter().map(|answer| match answer.result {
            Ok(output) => {
                self.largest.fetch_max(output.len().try_into().unwrap_or(u32::MAX), Ordering::Relaxed);
                Rendered::Output(output)
            }
            Err(Failure::Invalid(why)) => {
                Rendered::CannotRun(format!("this dispatcher cannot compile the template, so upgrade it: {why}"))
            }
            Err(Failure::Error(why)) => Rendered::Failed(why),
            Err(overrun) => Rendered::Failed(overrun.describe("it") + self.program.rest_note()),
        });
        rendered.collect()
    }
}
