//! The child process: limits itself, and then answers the jobs on its standard input until that is closed.

use std::{
    any::Any,
    cell::RefCell,
    collections::{HashMap, VecDeque},
    io::{self, Read},
    rc::Rc,
    time::{Duration, Instant},
};

use rustix::process::{Resource, Rlimit, setrlimit};

use super::{
    Failure, Language,
    limits::{COMPILE_TIME, MEMORY, STACK},
    meter,
    wire::{Job, JobEvent},
};
use crate::event::Event;

/// A job takes no more tasks after this long, or after this much output, so that another tenant can have a turn.
const TURN: Duration = Duration::from_millis(25);
const TURN_OUTPUT: usize = 1 << 20;
const KEPT_PROGRAMS: usize = 4096;
/// The last events stay parsed, up to this many or these bytes of data. The very last one stays whatever its size.
const KEPT_EVENTS: usize = 64;
const KEPT_EVENT_BYTES: usize = 128 << 10;

/// A compiled program. Its errors must not quote event data.
pub trait Compiled {
    fn run(&self, input: &Input) -> Result<Vec<u8>, String>;

    /// Looks for the mistakes that only a trial run shows. This is done when the program is declared.
    fn try_out(&self) -> Result<(), String> {
        Ok(())
    }
}

/// Compiles the JSON that was given to `Program::new`.
pub type Compile = fn(Language, &str) -> Result<Box<dyn Compiled>, String>;

/// An event, and the forms into which programs have parsed it.
pub struct Input {
    pub event: Event,
    forms: RefCell<Vec<Rc<dyn Any>>>,
}

impl Input {
    pub fn new(event: Event) -> Self {
        Self { event, forms: RefCell::default() }
    }

    /// Returns the event in the form `T`. Only the first program that asks for a form has it parsed.
    pub fn parsed<T: 'static>(&self, parse: impl FnOnce(&Event) -> T) -> Rc<T> {
        let known = self.forms.borrow().iter().find_map(|form| form.clone().downcast().ok());
        known.unwrap_or_else(|| {
            let form = Rc::new(meter::parsing(|| parse(&self.event)));
            self.forms.borrow_mut().push(form.clone());
            form
        })
    }
}

pub fn main(compile: Compile) -> io::Result<()> {
    // A crash is routine here, and a core file or a panic's message would hold event data.
    for (resource, limit) in [(Resource::Core, 0), (Resource::Data, MEMORY)] {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) })?;
    }
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    std::panic::set_hook(Box::new(|_| std::process::abort()));

    std::thread::Builder::new().stack_size(256 << 10).spawn(meter::watch)?;
    let worker = std::thread::Builder::new().stack_size(STACK).spawn(move || serve(compile))?;
    worker.join().expect("a panic aborts")
}

fn serve(compile: Compile) -> io::Result<()> {
    let mut worker = Worker { compile, programs: HashMap::new(), inputs: VecDeque::new() };
    let (mut parent, mut length, mut is_first_job) = (io::stdin().lock(), [0; 4], true);
    while parent.read_exact(&mut length).is_ok() {
        let mut job = vec![0; u32::from_be_bytes(length) as usize];
        parent.read_exact(&mut job)?;
        worker.answer(&postcard::from_bytes(&job).map_err(io::Error::other)?, std::mem::take(&mut is_first_job));
    }
    Ok(())
}

type Cached = Rc<Result<Box<dyn Compiled>, String>>;

struct Worker {
    compile: Compile,
    programs: HashMap<(Language, String), Cached>,
    inputs: VecDeque<Rc<Input>>,
}

impl Worker {
    /// A process's first job may be one that ended the process before it. Each answer is then sent at once, so that the
    /// parent can tell which task is at fault if this process ends too.
    fn answer(&mut self, job: &Job, is_first_job: bool) {
        let (started, mut output) = (Instant::now(), 0);
        let mut programs: Vec<Option<Cached>> = vec![None; job.programs.len()];
        for (done, &(program, event)) in (1..).zip(&job.tasks) {
            let (language, source) = job.programs[program];
            let limit = if event.is_some() { 2 * COMPILE_TIME } else { COMPILE_TIME };
            let compiled = programs[program].get_or_insert_with(|| self.compiled(language, source, limit));
            let (result, cpu_time) = match (&**compiled, event) {
                (Err(why), _) => (Err(Failure::Invalid(why.clone())), Duration::ZERO),
                (Ok(compiled), None) => {
                    meter::timed(limit, || compiled.try_out().map(|()| Vec::new()).map_err(Failure::Invalid))
                }
                (Ok(compiled), Some(event)) => {
                    let input = self.input(&job.events[event]);
                    meter::timed(language.run_time(), || compiled.run(&input).map_err(Failure::Error))
                }
            };
            output += result.as_ref().map_or(0, Vec::len);
            meter::add_answer(result, cpu_time);
            if done == job.tasks.len() || started.elapsed() > TURN || output > TURN_OUTPUT {
                break;
            } else if is_first_job {
                meter::send_answers(false);
            }
        }
        meter::send_answers(true);
    }

    fn compiled(&mut self, language: Language, source: &str, limit: Duration) -> Cached {
        if self.programs.len() >= KEPT_PROGRAMS {
            self.programs.clear();
        }
        let compile = || Rc::new(meter::timed(limit, || (self.compile)(language, source)).0);
        self.programs.entry((language, source.to_owned())).or_insert_with(compile).clone()
    }

    fn input(&mut self, event: &JobEvent) -> Rc<Input> {
        if let Some(known) = self.inputs.iter().rfind(|input| event.is(&input.event)) {
            return known.clone();
        }
        let input = Rc::new(Input::new(event.to_event()));
        self.inputs.push_back(input.clone());
        let mut bytes: usize = self.inputs.iter().map(|input| input.event.data.len()).sum();
        while self.inputs.len() > KEPT_EVENTS || (bytes > KEPT_EVENT_BYTES && self.inputs.len() > 1) {
            bytes -= self.inputs.pop_front().map_or(0, |oldest| oldest.event.data.len());
        }
        input
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_parsed_once_for_all_programs_even_in_different_jobs() {
        let mut worker = Worker { compile: |_, _| unreachable!(), programs: HashMap::new(), inputs: VecDeque::new() };
        let large = |digit: &str| Event::sample("a", &digit.repeat(KEPT_EVENT_BYTES));
        let mut parses = 0;
        for event in [large("1"), large("1"), large("2"), large("2")] {
            worker.input(&JobEvent::of(&event)).parsed(|_| parses += 1);
        }
        assert_eq!((parses, worker.inputs.len()), (2, 1));
    }
}
