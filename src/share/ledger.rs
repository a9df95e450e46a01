//! Keeps the accounts of one pool, and decides who is served next. It reads no clock.
//!
//! The order is that of start-time fair queuing. Usage is an amount multiplied by the time that it was held. A waiter is
//! ranked by its usage so far, but never below the rank of the last one served, so being idle saves up no credit.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use super::Tenant;

/// How much one namespace may hold of what the other namespaces leave free, in quarters.
#[derive(Clone, Copy)]
pub struct Portion(usize);

impl Portion {
    pub const QUARTER: Self = Self(1);
    pub const HALF: Self = Self(2);
    pub const THREE_QUARTERS: Self = Self(3);
    pub const ALL: Self = Self(4);
}

/// A rank, and a serial number that keeps waiters of equal rank in their order of arrival.
type Place = (u128, u64);

pub struct Ticket(Arc<str>, Place);

pub struct Grant {
    tenant: Tenant,
    amount: usize,
}

struct Waiter<W> {
    tenant: Tenant,
    amount: usize,
    handle: W,
}

/// One namespace's account.
struct Account<W> {
    held: usize,
    usage: u128,
    /// Its place among the namespaces, while it has waiters.
    place: Option<Place>,
    waiters: BTreeMap<Place, Waiter<W>>,
    member_usage: HashMap<u64, u128>,
    /// What each member that has a portion holds, if anything.
    member_held: HashMap<u64, usize>,
    /// The rank of the member that was served last.
    member_floor: u128,
}

pub struct Ledger<W> {
    capacity: usize,
    portion: Portion,
    free: usize,
    accounts: HashMap<Arc<str>, Account<W>>,
    waiting: BTreeMap<Place, Arc<str>>,
    /// The rank of the namespace that was served last.
    floor: u128,
    serial: u64,
}

/// Idle entries are removed from a map only once it is this large.
const PRUNE_AT: usize = 1024;

impl<W> Ledger<W> {
    pub fn new(capacity: usize, portion: Portion) -> Self {
        let (accounts, waiting) = Default::default();
        Self { capacity, portion, free: capacity, accounts, waiting, floor: 0, serial: 0 }
    }

    /// A namespace that holds nothing may take whatever is free. Otherwise an amount above its portion could never be
    /// granted. The empty namespace is outboxd itself, which has no portion.
    fn fits(&self, namespace: &str, held: usize, amount: usize) -> bool {
        let is_within_portion = 4 * (held + amount) <= self.portion.0 * (self.free + held);
        amount <= self.free && (held == 0 || namespace.is_empty() || is_within_portion)
    }

    /// Applies the same rule within a namespace, to a member that has a portion.
    fn fits_member(&self, account: &Account<W>, tenant: &Tenant, amount: usize) -> bool {
        let Some(held) = account.member_held.get(&tenant.member).filter(|_| tenant.has_portion) else { return true };
        let left_in_namespace = (self.portion.0 * (self.free + account.held) / 4).saturating_sub(account.held);
        4 * (held + amount) <= self.portion.0 * (left_in_namespace + held)
    }

    /// The place of a namespace's next waiter, if it can be served. Members that have used up their portions are passed over.
    fn next_in(&self, namespace: &str) -> Option<Place> {
        let account = &self.accounts[namespace];
        if !self.fits(namespace, account.held, 1) {
            return None;
        }
        let (place, waiter) =
            account.waiters.iter().find(|(_, it)| self.fits_member(account, &it.tenant, it.amount))?;
        self.fits(namespace, account.held, waiter.amount).then_some(*place)
    }

    fn account(&mut self, namespace: &Arc<str>) -> &mut Account<W> {
        if self.accounts.len() >= PRUNE_AT && self.accounts.len() == self.accounts.capacity() {
            self.accounts.retain(|_, account| account.held > 0 || account.place.is_some());
            self.accounts.reserve(PRUNE_AT);
        }
        self.accounts.entry(namespace.clone()).or_insert_with(|| {
            let (waiters, member_usage, member_held) = Default::default();
            Account { held: 0, usage: 0, place: None, waiters, member_usage, member_held, member_floor: 0 }
        })
    }

    /// Grants the amount if it fits, unless others of the same namespace are waiting.
    pub fn try_take(&mut self, tenant: &Tenant, amount: usize) -> Option<Grant> {
        let account = self.accounts.get(&tenant.namespace);
        let (held, has_waiters) = account.map_or((0, false), |account| (account.held, account.place.is_some()));
        let fits_member = account.is_none_or(|account| self.fits_member(account, tenant, amount));
        (!has_waiters && fits_member && self.fits(&tenant.namespace, held, amount))
            .then(|| self.grant(tenant.clone(), amount))
    }

    fn grant(&mut self, tenant: Tenant, amount: usize) -> Grant {
        let (floor, is_contested) = (self.floor, !self.waiting.is_empty());
        let account = self.account(&tenant.namespace);
        account.held += amount;
        if tenant.has_portion {
            *account.member_held.entry(tenant.member).or_default() += amount;
        }
        // What was used while no other namespace wanted any is not held against this one later.
        self.floor = if is_contested { floor } else { floor.max(account.usage) };
        self.free -= amount;
        Grant { tenant, amount }
    }

    pub fn enqueue(&mut self, tenant: &Tenant, amount: usize, handle: W) -> Ticket {
        self.serial += 1;
        let (serial, amount) = (self.serial, amount.min(self.capacity));
        let account = self.account(&tenant.namespace);
        let usage = account.member_usage.get(&tenant.member).copied().unwrap_or_default();
        let place = (usage.max(account.member_floor), serial);
        account.waiters.insert(place, Waiter { tenant: tenant.clone(), amount, handle });
        if account.place.is_none() {
            self.rank(&tenant.namespace);
        }
        Ticket(tenant.namespace.clone(), place)
    }

    pub fn cancel(&mut self, Ticket(namespace, place): &Ticket) {
        let waiters = &mut self.account(namespace).waiters;
        if waiters.remove(place).is_some() && waiters.is_empty() {
            self.rank(namespace);
        }
    }

    /// Gives a namespace a new place among those that wait, or none if it has no waiters.
    fn rank(&mut self, namespace: &Arc<str>) {
        self.serial += 1;
        let (floor, serial) = (self.floor, self.serial);
        let account = self.account(namespace);
        let place = (!account.waiters.is_empty()).then_some((account.usage.max(floor), serial));
        if let Some(earlier) = std::mem::replace(&mut account.place, place) {
            self.waiting.remove(&earlier);
        }
        self.waiting.extend(place.map(|place| (place, namespace.clone())));
    }

    pub fn release(&mut self, Grant { tenant, amount }: &Grant, held_for: Duration) {
        self.free += amount;
        let (floor, cost) = (self.floor, *amount as u128 * held_for.as_micros());
        let account = self.account(&tenant.namespace);
        account.held -= amount;
        if let Some(held) = account.member_held.get_mut(&tenant.member).filter(|_| tenant.has_portion) {
            *held -= amount;
            if *held == 0 {
                account.member_held.remove(&tenant.member);
            }
        }
        account.usage = account.usage.max(floor) + cost;
        if account.waiters.is_empty() {
            account.member_usage.clear();
            return;
        }
        let (members, member_floor) = (&mut account.member_usage, account.member_floor);
        if members.len() >= PRUNE_AT && members.len() == members.capacity() {
            members.retain(|_, usage| *usage > member_floor);
            members.reserve(PRUNE_AT);
        }
        let usage = members.entry(tenant.member).or_default();
        *usage = member_floor.max(*usage) + cost;
        self.rank(&tenant.namespace);
    }

    /// Grants the first waiter that fits, and returns its handle.
    pub fn serve_next(&mut self) -> Option<(Grant, W)> {
        let mut namespaces = self.waiting.iter().take_while(|_| self.free > 0);
        let (place, namespace, next) = namespaces.find_map(|(place, it)| Some((*place, it, self.next_in(it)?)))?;
        let namespace = namespace.clone();
        self.floor = self.floor.max(place.0);
        let account = self.account(&namespace);
        let Waiter { tenant, amount, handle } = account.waiters.remove(&next)?;
        account.member_floor = account.member_floor.max(next.0);
        self.rank(&namespace);
        Some((self.grant(tenant, amount), handle))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(ledger: &mut Ledger<()>, namespace: &str) -> usize {
        std::iter::from_fn(|| ledger.try_take(&Tenant::new(namespace, 0), 1)).count()
    }

    #[test]
    fn each_namespace_gets_its_portion_of_what_the_others_leave() {
        let mut ledger = Ledger::new(64, Portion::HALF);
        assert_eq!(["a", "b", "c", "a", ""].map(|namespace| take_all(&mut ledger, namespace)), [32, 16, 8, 0, 8]);
    }

    #[test]
    fn customers_divide_what_their_namespace_may_hold_in_the_same_way_and_apart_from_its_team() {
        let (mut ledger, customer) = (Ledger::new(128, Portion::HALF), |id: &str| Tenant::customer("shop", id));
        let mut take = |id| std::iter::from_fn(|| ledger.try_take(&customer(id), 1)).count();
        assert_eq!(["a", "b", "c", "a"].map(&mut take), [32, 16, 8, 0]);
        assert_eq!(take_all(&mut ledger, "shop"), 36);
    }

    #[test]
    fn a_customer_that_has_its_portion_does_not_hold_up_those_who_wait_behind_it() {
        let (mut ledger, customer) = (Ledger::new(64, Portion::HALF), |id: &str| Tenant::customer("shop", id));
        while ledger.try_take(&customer("greedy"), 1).is_some() {}
        ["greedy", "acme"].into_iter().for_each(|id| _ = ledger.enqueue(&customer(id), 1, id));
        assert_eq!([(); 2].map(|()| ledger.serve_next().map(|(_, id)| id)), [Some("acme"), None]);
    }

    /// Serves tenants that always want more, each holding the only unit for its time. Returns whom it served.
    fn serve(tenants: &[(Tenant, u64)], turns: usize) -> Vec<usize> {
        let mut ledger = Ledger::new(1, Portion::HALF);
        for (index, (tenant, _)) in tenants.iter().enumerate() {
            ledger.enqueue(tenant, 1, index);
        }
        let turn = |_| {
            let (grant, index) = ledger.serve_next().unwrap();
            ledger.release(&grant, Duration::from_millis(tenants[index].1));
            ledger.enqueue(&tenants[index].0, 1, index);
            index
        };
        (0..turns).map(turn).collect()
    }

    #[test]
    fn namespaces_get_equal_time_however_many_members_they_have() {
        let crowd = (0..100).map(|member| (Tenant::new("crowd", member), 10));
        let tenants: Vec<_> = [(Tenant::new("shop", 0), 1)].into_iter().chain(crowd).collect();
        assert_eq!(serve(&tenants, 1100).iter().filter(|index| **index == 0).count(), 1000);
    }

    #[test]
    fn a_member_that_has_been_idle_goes_before_the_busy_ones_of_its_namespace() {
        let (mut ledger, member) = (Ledger::new(1, Portion::HALF), |number: u64| Tenant::new("shop", number));
        (0..50).for_each(|number| _ = ledger.enqueue(&member(number), 1, number));
        for turn in 1..=120 {
            let (grant, number) = ledger.serve_next().unwrap();
            ledger.release(&grant, Duration::from_micros(1000 + turn));
            ledger.enqueue(&member(number), 1, number);
        }
        ledger.enqueue(&member(99), 1, 99);
        assert_eq!(ledger.serve_next().unwrap().1, 99);
    }
}
