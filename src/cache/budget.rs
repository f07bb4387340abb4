//! The lock budget, leased to caches in batches.
//!
//! **Invariant: `free`, every cache's credit and every budgeted lock add up to the limit.**

use super::entry::Entry;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU64, Padded, SMALL};

pub(crate) struct Budget {
    free: Padded<AtomicU64>,
    /// How many caches may be keeping credit between two calls.
    lessees: Padded<AtomicU64>,
    pub limit: u64,
    /// How much more than it needs a cache may take at once.
    lease: u64,
    /// What is free at the escalation threshold.
    reserve: u64,
}

impl Budget {
    pub(crate) fn new(limit: Option<usize>, cores: usize) -> Budget {
        let limit = limit.map_or(u64::MAX, |limit| limit as u64).min(1 << 56);
        let lease = match limit {
            _ if SMALL => 1,
            0..256 => 0,
            _ => (limit / (16 * cores as u64)).min(64),
        };
        Budget {
            free: Padded::new(AtomicU64::new(limit)),
            lessees: Padded::new(AtomicU64::new(0)),
            limit,
            lease,
            reserve: limit - limit * 4 / 5,
        }
    }

    pub(crate) fn free(&self) -> u64 {
        // Relaxed: the governor's fences order it for those who wait, and a `Creditor` for the others.
        // One who reads it before the flags may miss a lease, which costs another round.
        self.free.load(Relaxed)
    }

    /// False if all that is not free is in use, or is about to be used by a call in progress.
    pub(crate) fn is_leased(&self) -> bool {
        // Relaxed: a call that is ordered after another sees its count, and no more is promised.
        self.lessees.load(Relaxed) > 0
    }

    /// The escalation threshold, four fifths of the limit.
    pub(crate) fn threshold(&self) -> u64 {
        self.limit - self.reserve
    }

    /// Whether `locks` is past the escalation threshold.
    pub(crate) fn is_past_threshold(&self, locks: u64) -> bool {
        locks > self.threshold()
    }

    /// Whether one more lock might pass the threshold.
    pub(crate) fn is_pressed(&self) -> bool {
        self.free() <= self.reserve
    }

    /// The credit that a cache may keep, given what is free.
    fn allowance(&self, free: u64) -> u64 {
        if free > self.limit / 2 { self.lease } else { 0 }
    }

    /// Takes at least `needed`, or nothing.
    fn take(&self, needed: u64) -> Option<u64> {
        let amount = |free| (needed + self.allowance(free)).min(free);
        // Release pairs with the Acquire of one who finds too little, and must then see this cache's flag.
        self.free
            .fetch_update(Release, Acquire, |free| {
                (free >= needed).then(|| free - amount(free))
            })
            .ok()
            .map(amount)
    }

    /// How much of `credit` a cache should give back now.
    #[inline]
    fn surplus(&self, credit: u64) -> u64 {
        credit.saturating_sub(4 * self.allowance(self.free()))
    }

    fn give(&self, amount: u64) {
        // Relaxed: as in `free`.
        self.free.fetch_add(amount, Relaxed);
    }
}

/// Set while a cache may have unused budget, so that the budget is never out of sight.
#[derive(Default)]
pub(crate) struct Creditor(AtomicBool);

impl Creditor {
    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        // Acquire pairs with the Release below: who finds the flag cleared sees the budget returned.
        self.0.load(Acquire)
    }

    #[inline]
    fn set(&self, value: bool) {
        if self.is_set() != value {
            self.0.store(value, Release);
        }
    }
}

/// One cache's share of the budget. It is kept only in a manager that is metered.
#[derive(Default)]
pub(super) struct Credit {
    /// What is leased and not used, and how many entries are budgeted.
    spare: u64,
    used: u64,
    /// Whether it is one of the budget's `lessees`.
    is_lessee: bool,
}

/// A credit with what it is drawn from. The flag is set before the credit grows.
pub(super) struct Purse<'a> {
    pub credit: &'a mut Credit,
    pub budget: &'a Budget,
    pub flag: &'a Creditor,
}

impl Credit {
    #[inline(always)]
    pub(super) fn spare(&self) -> u64 {
        self.spare
    }

    #[inline(always)]
    pub(super) fn used(&self) -> u64 {
        self.used
    }
}

impl Purse<'_> {
    /// Follows an entry's change. A newly budgeted lock uses credit, which must be there.
    #[inline(always)]
    pub(super) fn account(&mut self, old: Entry, new: Entry) {
        match (old.is_budgeted(), new.is_budgeted()) {
            (false, true) => {
                self.credit.spare -= 1;
                self.credit.used += 1;
            }
            (true, false) => self.refund(1),
            _ => {}
        }
    }

    /// Turns every budgeted lock into credit.
    pub(super) fn refund_all(&mut self) {
        if self.credit.used > 0 {
            self.refund(self.credit.used);
        }
    }

    fn refund(&mut self, locks: u64) {
        self.flag.set(true);
        self.credit.used -= locks;
        self.credit.spare += locks;
    }

    /// Makes sure of credit for `needed` more budgeted locks.
    pub(super) fn borrow(&mut self, needed: u64) -> bool {
        if needed > self.credit.spare {
            self.flag.set(true);
            self.credit.spare += self.budget.take(needed - self.credit.spare).unwrap_or(0);
        }
        needed <= self.credit.spare
    }

    /// Returns the credit that the cache may not keep.
    #[inline(always)]
    pub(super) fn return_surplus(self) {
        let spare = self.credit.spare;
        if spare == 0 || !self.credit.is_lessee || self.budget.surplus(spare) > 0 {
            self.settle();
        }
    }

    #[inline(never)]
    fn settle(mut self) {
        self.give(self.budget.surplus(self.credit.spare));
        if self.credit.spare > 0 {
            self.set_lessee(true);
        } else if self.flag.is_set() && self.budget.surplus(1) > 0 {
            // While leases are allowed the flag stays, since the next lock would only set it again.
            self.return_all();
        }
    }

    pub(super) fn return_all(&mut self) {
        self.give(self.credit.spare);
        self.flag.set(false);
        self.set_lessee(false);
    }

    #[inline]
    fn give(&mut self, amount: u64) {
        if amount > 0 {
            self.credit.spare -= amount;
            self.budget.give(amount);
        }
    }

    #[inline]
    fn set_lessee(&mut self, is_lessee: bool) {
        if self.credit.is_lessee != is_lessee {
            self.credit.is_lessee = is_lessee;
            // Relaxed, as the load in `is_leased`.
            match is_lessee {
                true => self.budget.lessees.fetch_add(1, Relaxed),
                false => self.budget.lessees.fetch_sub(1, Relaxed),
            };
        }
    }
}
