//! One turn of catching up: reads a page of the journal, matches it for a cohort of subscriptions, and queues the result.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{
    CatchUp, PAGE, fan_out,
    member::{Exit, Member, POLL},
};
use crate::{
    dispatch::route::{
        batch::{Batch, LARGEST_FOR_ROUTER},
        matched::Matched,
    },
    filter::answers::Answers,
    sandbox::{self, Failure, Task, Unavailable},
    store::{self, Connection, RoutingLock, changes::FROM_BACKLOG},
};

/// A page ends at this effort. It is less than the router's, which may have to wait for the page to be written.
const PAGE_EFFORT: usize = 1000;
/// A turn asks the sandbox no more after this long, provided that it has made some progress.
const MATCHING_TIME: Duration = Duration::from_millis(100);
/// A program is slow if it takes this long for an event, on average.
const SLOW_PROGRAM: Duration = Duration::from_millis(2);
/// The filters of a cohort are too costly for the router if together they take this long for an event, on average.
const COSTLY_EVENT: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Store(#[from] store::Error),
    #[error("{0}")]
    Sandbox(#[from] Unavailable),
}

struct Page {
    batch: Batch,
    /// The seq of its last entry.
    through: i64,
    is_last: bool,
}

/// The first member leads: the page starts at its position. Members move on only once the result is committed.
/// Returns whether it queued any delivery.
pub async fn run(catch_up: &CatchUp, cohort: &mut [Member]) -> Result<bool, Error> {
    let tenant = cohort[0].tenant.clone();
    let _page_permit = catch_up.pages.take(&tenant, 1).await;
    // A wait for several pages could last for as long as other namespaces keep taking single ones.
    let further_pages = catch_up.pages.try_take(&tenant, cohort[0].pages - 1);
    let pages = if further_pages.is_some() { cohort[0].pages } else { 1 };
    let database = catch_up.database.for_tenant(&tenant);
    let page = read_page(&mut database.connect().await?, cohort, pages).await?;
    let answers = ask(&page.batch, cohort).await?;
    let (now, mut matched) = (Instant::now(), page.batch.finish(&answers, Timestamp::now()));

    fan_out::address(&database, &mut matched).await?;
    cohort[0].pages = fan_out::pages_after(&matched);
    // The router asks a slow namespace's programs nothing, so it would only send such a member back.
    let is_slow = |member: &Member| member.route.has_programs && sandbox::is_slow(&tenant.namespace);
    let mut steps = BTreeMap::new();
    for member in cohort.iter_mut() {
        let stopped_at = matched.unfinished.get(&member.route.id);
        let position = stopped_at.map_or(page.through, |seq| seq - 1).max(member.position);
        let is_at_end = page.is_last && stopped_at.is_none();
        let rejoins = is_at_end && member.may_rejoin(now) && !is_slow(member);
        member.idle_until = (is_at_end && !rejoins).then_some(now + POLL);
        steps.extend((position > member.position || rejoins).then_some((member.route.id, Step { position, rejoins })));
    }
    if steps.is_empty() {
        return Ok(false);
    }
    let _write_permit = catch_up.writes.take(&tenant, 1).await;
    let mut connection = database.connect().await?;
    let mut locked = connection.lock_routing().await?;
    let changed = write(&mut locked, cohort, &mut steps, &mut matched, page.is_last).await?;
    locked.commit().await?;
    for member in cohort {
        if changed.contains(&member.route.id) {
            member.exit = Some(Exit::Changed);
        } else if let Some(step) = steps.get(&member.route.id) {
            member.position = step.position;
            member.exit = member.exit.take().or(step.rejoins.then_some(Exit::Rejoined));
        }
    }
    Ok(!matched.hits.is_empty())
}

/// Where a turn takes one member.
struct Step {
    position: i64,
    rejoins: bool,
}

async fn read_page(connection: &mut Connection, cohort: &[Member], pages: usize) -> store::Result<Page> {
    let leader = &cohort[0];
    // No more entries are read than can be expected to fit.
    let sharing = cohort.iter().filter(|member| member.position == leader.position).count();
    let most = pages * PAGE.min(2 * PAGE_EFFORT / sharing);
    let entries = connection.journal_after(leader.position, &leader.sources, most).await?;
    let mut page = Page { batch: Batch::default(), through: leader.position, is_last: entries.len() < most };
    if entries.is_empty() {
        return Ok(page);
    }
    let numbers: Vec<i64> = entries.iter().map(|entry| entry.event).collect();
    let mut events: HashMap<_, _> =
        connection.events_without_data(&numbers).await?.into_iter().map(|event| (event.number, event)).collect();
    let mut effort = 0;
    for entry in entries {
        if page.batch.is_full() || effort >= pages * PAGE_EFFORT {
            page.is_last = false;
            break;
        }
        if let Some(event) = events.remove(&entry.event) {
            let wanting = cohort.iter().filter(|member| member.position < entry.seq && member.route.considers(&event));
            let routes: Arc<[_]> = wanting.map(|member| member.route.clone()).collect();
            effort += page.batch.push(event, entry.seq, routes);
        }
        page.through = entry.seq;
    }
    page.batch.load_data(connection).await?;
    Ok(page)
}

/// Asks the sandbox about as much of the batch as there is time for, and notes what that shows about the members.
async fn ask(batch: &Batch, cohort: &mut [Member]) -> Result<Answers, Unavailable> {
    let (routes, tasks): (Vec<i64>, Vec<Task>) = batch.tasks().map(|(route, task)| (route.id, task)).unzip();
    let number = |index: usize| tasks[index].event.map(|event| event.number);
    // These are the tasks that one route needs for one event. Without all of them, the turn would achieve nothing.
    let least = (0..tasks.len()).take_while(|index| (routes[*index], number(*index)) == (routes[0], number(0))).count();
    let (mut answers, mut answered, started) = (Answers::default(), 0, Instant::now());
    while answered < least || (answered < tasks.len() && started.elapsed() < MATCHING_TIME) {
        answered += answers.ask_some(&cohort[0].tenant, &tasks[answered..]).await?;
        if answered >= least && tasks[answered - 1].program.rests_until(Instant::now()).is_some() {
            break;
        }
    }

    let mut costs: HashMap<i64, Cost> = HashMap::new();
    for (route, task) in routes.iter().zip(&tasks).take(answered) {
        costs.entry(*route).or_default().add(task, &answers);
    }
    let events = 1 + (1..answered).filter(|index| number(*index) != number(index - 1)).count();
    let is_costly = costs.values().map(|cost| cost.time).sum::<Duration>() > COSTLY_EVENT * events as u32;
    for member in cohort {
        let Some(cost) = costs.get(&member.route.id) else { continue };
        let is_slow = cost.has_overrun || cost.time > SLOW_PROGRAM * cost.runs;
        member.is_slow |= is_slow;
        if is_slow || is_costly || (cost.has_large_event && member.route.reads_data) {
            member.costly_at = Some(Instant::now());
        }
        if cost.is_invalid {
            member.exit = Some(Exit::Unreadable);
        }
    }
    Ok(answers)
}

/// What one route's programs did in a turn.
#[derive(Default)]
struct Cost {
    runs: u32,
    time: Duration,
    has_overrun: bool,
    has_large_event: bool,
    is_invalid: bool,
}

impl Cost {
    fn add(&mut self, task: &Task, answers: &Answers) {
        let Some((event, (failure, cpu_time))) =
            task.event.and_then(|it| Some((it, answers.outcome(task.program, it)?)))
        else {
            return;
        };
        (self.runs, self.time) = (self.runs + 1, self.time + cpu_time);
        self.has_overrun |= matches!(failure, Some(Failure::Overrun(_)));
        self.is_invalid |= matches!(failure, Some(Failure::Invalid(_)));
        self.has_large_event |= event.size > LARGEST_FOR_ROUTER;
    }
}

/// Queues the deliveries and stores the new positions. Returns the members whose rows have changed since they were read,
/// for which nothing is written.
async fn write(
    locked: &mut RoutingLock<'_>,
    cohort: &[Member],
    steps: &mut BTreeMap<i64, Step>,
    matched: &mut Matched,
    is_last_page: bool,
) -> store::Result<Vec<i64>> {
    let rows = locked.routes(Some(&steps.keys().copied().collect::<Vec<_>>())).await?;
    let rows: HashMap<i64, _> = rows.into_iter().map(|row| (row.id, row)).collect();
    let is_as_read = |Member { route, position, .. }: &Member| {
        rows.get(&route.id).is_some_and(|row| {
            row.behind == Some(*position) && row.timeline == route.timeline && row.order_by == route.order_by
        })
    };
    let moving = cohort.iter().filter(|member| steps.contains_key(&member.route.id));
    let changed: Vec<i64> = moving.filter(|member| !is_as_read(member)).map(|member| member.route.id).collect();
    steps.retain(|id, _| !changed.contains(id));
    matched.forget(|id| !steps.contains_key(&id));
    fan_out::wake(locked, matched).await?;
    matched.write(locked, (!is_last_page).then_some(FROM_BACKLOG)).await?;

    let mut by_position: BTreeMap<(i64, bool), Vec<i64>> = BTreeMap::new();
    steps.iter().for_each(|(id, step)| by_position.entry((step.position, step.rejoins)).or_default().push(*id));
    for ((position, rejoins), ids) in by_position {
        // The lock keeps events out of the journal. So if none is left now, the router's next batch has the next one.
        if rejoins && locked.journal_after(position, &cohort[0].sources, 1).await?.is_empty() {
            locked.set_behind(&ids, None).await?;
            locked.mark_edited(&ids).await?;
        } else {
            locked.set_behind(&ids, Some(position)).await?;
            ids.iter().for_each(|id| _ = steps.insert(*id, Step { position, rejoins: false }));
        }
    }
    Ok(changed)
}
