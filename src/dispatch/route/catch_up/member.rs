//! A subscription that is catching up, and the decisions about it: whose turn it is, and when it may rejoin the router.
//!
//! It is a *member* of its namespace's group. The members that read the same page of the journal in a turn are a *cohort*.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use crate::{dispatch::route::matching::Route, share::Tenant};

/// How long a subscription must wait to rejoin the router after its filter was last found to be costly.
const REJOIN_DELAY: Duration = Duration::from_secs(30);
/// How often a member that is at the end of the journal looks for more, and the longest that a group sleeps.
pub const POLL: Duration = Duration::from_millis(100);
/// The most members in one turn, and the most bytes of their timelines. These are read again under the routing lock.
const MAX_COHORT: usize = 500;
const MAX_COHORT_BYTES: usize = 1 << 20;

/// Why a member leaves its group.
pub enum Exit {
    Rejoined,
    /// Its row is no longer as it was read.
    Changed,
    Unreadable,
}

pub struct Member {
    pub route: Arc<Route>,
    pub tenant: Tenant,
    /// The namespaces that it reads.
    pub sources: Vec<String>,
    timeline_bytes: usize,
    /// The seq up to which its events have been routed.
    pub position: i64,
    /// How many pages it wants to read in its next turn. Only a portal wants more than one.
    pub pages: usize,
    /// Whether its filter is so slow that it would hold up the others of a turn.
    pub is_slow: bool,
    /// When matching for it last took longer than the router allows.
    pub costly_at: Option<Instant>,
    pub idle_until: Option<Instant>,
    pub exit: Option<Exit>,
    exits: oneshot::Sender<Exit>,
}

impl Member {
    pub fn new(route: Route, tenant: Tenant, position: i64, exits: oneshot::Sender<Exit>) -> Self {
        Self {
            sources: route.namespaces(),
            timeline_bytes: serde_json::to_vec(&route.timeline).map_or(0, |json| json.len()),
            route: Arc::new(route),
            tenant,
            position,
            pages: 1,
            is_slow: false,
            costly_at: None,
            idle_until: None,
            exit: None,
            exits,
        }
    }

    /// False once its worker has stopped.
    pub fn is_wanted(&self) -> bool {
        !self.exits.is_closed()
    }

    pub fn stay_or_exit(mut self) -> Option<Self> {
        let Some(exit) = self.exit.take() else { return Some(self) };
        self.exits.send(exit).ok();
        None
    }

    /// Whether it may rejoin the router once it has read the whole journal. A portal never does.
    pub fn may_rejoin(&self, now: Instant) -> bool {
        !self.route.timeline.is_of_portal() && self.costly_at.is_none_or(|at| now - at > REJOIN_DELAY)
    }

    pub fn rests_until(&self, now: Instant) -> Option<Instant> {
        self.route.programs().filter_map(|program| program.rests_until(now)).max()
    }
}

/// Takes the members for the next turn: the first that has work, followed by those that can share its page. If none has
/// work, the error is the time at which to look again.
pub fn take_cohort(members: &mut VecDeque<Member>, now: Instant) -> Result<Vec<Member>, Instant> {
    let ready_at = |member: &Member| member.idle_until.max(member.rests_until(now)).unwrap_or(now);
    let leader = members.iter().position(|member| ready_at(member) <= now).and_then(|first| members.remove(first));
    let Some(leader) = leader else { return Err(members.iter().map(ready_at).fold(now + POLL, Instant::min)) };
    let (mut bytes, mut cohort) = (leader.timeline_bytes, vec![leader]);
    for member in std::mem::take(members) {
        let is_on_the_way = member.sources == cohort[0].sources && member.position >= cohort[0].position;
        let fits = cohort.len() < MAX_COHORT && bytes + member.timeline_bytes <= MAX_COHORT_BYTES;
        if is_on_the_way && fits && member.rests_until(now).is_none() {
            bytes += member.timeline_bytes;
            cohort.push(member);
        } else {
            members.push_back(member);
        }
    }
    Ok(cohort)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dispatch::route::fixtures::row;

    fn member(id: i64, position: i64) -> Member {
        Member::new(Route::compile(row(id, Vec::new())), Tenant::default(), position, oneshot::channel().0)
    }

    #[test]
    fn a_turn_takes_along_those_that_are_not_behind_its_leader_and_read_the_same_namespaces() {
        let now = Instant::now();
        let idle = Member { idle_until: Some(now + POLL / 2), ..member(1, 2) };
        let foreign = Member { sources: vec!["other".to_owned()], ..member(4, 5) };
        let mut members = VecDeque::from([idle, member(2, 5), member(3, 9), foreign]);
        let mut next =
            || take_cohort(&mut members, now).map(|all| all.iter().map(|it| it.route.id).collect::<Vec<_>>());
        assert_eq!([next(), next(), next()], [Ok(vec![2, 3]), Ok(vec![4]), Err(now + POLL / 2)]);
    }

    #[test]
    fn a_costly_filter_rejoins_only_after_a_delay() {
        let now = Instant::now();
        let costly = Member { costly_at: Some(now), ..member(1, 0) };
        assert!(member(1, 0).may_rejoin(now) && costly.may_rejoin(now + REJOIN_DELAY + POLL));
        assert!(!costly.may_rejoin(now + REJOIN_DELAY));
    }
}
