//! The lock budget, leased to caches in batches.
//!
//! **Invariant: `free`, every cache's credit and every budgeted lock add up to the limit.**
//!
//! **Invariant: no lease is taken during a [`Moratorium`], and whoever declares one then sees the flag of
//! every cache that took one before.** So budget that is taken back stays free until it is used or the moratorium ends.

use std::sync::Arc;

use super::entry::Entry;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU64, Padded, SMALL, label};

/// The low bits of a balance are the free budget, and the high ones count the moratoria. No machine has
/// memory for more locks, or threads for more moratoria.
const MORATORIUM: u64 = 1 << 40;

pub(crate) struct Budget {
    balance: Padded<AtomicU64>,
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
        let limit = limit.map_or(u64::MAX, |it| it as u64).min(MORATORIUM - 1);
        let lease = match limit {
            _ if SMALL => 1,
            0..256 => 0,
            _ => (limit / (16 * cores as u64)).min(64),
        };
        Budget {
            balance: Padded::new(AtomicU64::new(limit)),
            lessees: Padded::new(AtomicU64::new(0)),
            limit,
            lease,
            reserve: limit - limit * 4 / 5,
        }
    }

    fn balance(&self) -> u64 {
        // Relaxed: the governor's fences order it for those who wait, and a `Creditor` for the others.
        // One who reads it before the flags may miss a lease, which costs another round.
        self.balance.load(Relaxed)
    }

    pub(crate) fn free(&self) -> u64 {
        self.balance() % MORATORIUM
    }

    /// Stops new leases for a while.
    pub(crate) fn moratorium(&self) -> Moratorium<'_> {
        // Acquire pairs with the Release in `take`, for the flags.
        self.balance.fetch_add(MORATORIUM, Acquire);
        Moratorium(self)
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

    /// What a balance has free outside the last quarter, in which the threshold lies. Leases come only
    /// out of that.
    fn ample(&self, balance: u64) -> u64 {
        match balance {
            ..MORATORIUM => balance.saturating_sub(self.limit / 4),
            _ => 0,
        }
    }

    /// Whether so many more locks would still fit if others took a quarter of the budget and a lease.
    pub(crate) fn is_ample_for(&self, locks: u64) -> bool {
        locks == 0 || locks.saturating_add(self.lease) <= self.ample(self.free())
    }

    /// How much more than it needs a cache may take or keep, at a balance.
    #[inline]
    fn allowance(&self, balance: u64) -> u64 {
        self.ample(balance).min(self.lease)
    }

    /// Takes `needed`, with a lease if it may, or nothing.
    fn take(&self, needed: u64, may_lease: bool) -> Option<u64> {
        let amount = |balance| needed + u64::from(may_lease) * self.allowance(balance - needed);
        // Release pairs with the Acquire of one who finds too little or declares a moratorium, and must
        // then see this cache's flag.
        self.balance
            .fetch_update(Release, Acquire, |balance| {
                (balance % MORATORIUM >= needed).then(|| balance - amount(balance))
            })
            .ok()
            .map(amount)
    }

    /// How much of `credit` a cache should give back now.
    #[inline]
    fn surplus(&self, credit: u64) -> u64 {
        credit.saturating_sub(4 * self.allowance(self.balance()))
    }

    fn give(&self, amount: u64) {
        // Relaxed: as in `balance`.
        self.balance.fetch_add(amount, Relaxed);
    }
}

/// While one lasts, caches take exactly the budget that they need.
#[must_use = "leases begin again when it is dropped"]
pub(crate) struct Moratorium<'a>(&'a Budget);

impl Drop for Moratorium<'_> {
    fn drop(&mut self) {
        // Relaxed: nothing follows from its end.
        self.0.balance.fetch_sub(MORATORIUM, Relaxed);
    }
}

/// Set while a cache may have unused budget, so that the budget is never out of sight.
#[derive(Default)]
pub(super) struct Creditor(AtomicBool);

impl Creditor {
    #[inline]
    pub(super) fn is_set(&self) -> bool {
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

/// One cache's share of the budget. Its flag is set before it grows.
pub(super) struct Credit {
    budget: Arc<Budget>,
    flag: Arc<Padded<Creditor>>,
    /// What is leased and not used, and how many entries are budgeted.
    spare: u64,
    used: u64,
    /// No file has more of those than this.
    fullest: u64,
    /// Whether it is one of the budget's `lessees`.
    is_lessee: bool,
}

impl Credit {
    pub(super) fn new(budget: &Arc<Budget>) -> Credit {
        let flag = Arc::<Padded<Creditor>>::default();
        label(
            Arc::as_ptr(&flag).addr() as u64,
            size_of::<Creditor>(),
            "cache",
        );
        Credit {
            budget: Arc::clone(budget),
            flag,
            spare: 0,
            used: 0,
            fullest: 0,
            is_lessee: false,
        }
    }

    pub(super) fn flag(&self) -> Arc<Padded<Creditor>> {
        Arc::clone(&self.flag)
    }

    #[inline(always)]
    pub(super) fn spare(&self) -> u64 {
        self.spare
    }

    #[inline(always)]
    pub(super) fn used(&self) -> u64 {
        self.used
    }

    #[inline(always)]
    pub(super) fn fullest(&self) -> u64 {
        self.fullest
    }

    /// Hears how many budgeted entries the fullest file has.
    pub(super) fn set_fullest(&mut self, locks: u64) {
        self.fullest = locks;
    }

    /// Follows an entry's change. A newly budgeted lock uses credit, which must be there.
    #[inline(always)]
    pub(super) fn account(&mut self, old: Entry, new: Entry) {
        match (old.is_budgeted(), new.is_budgeted()) {
            (false, true) => {
                self.spare -= 1;
                self.used += 1;
                self.fullest += 1;
            }
            (true, false) => self.refund(1),
            _ => {}
        }
    }

    /// Turns every budgeted lock into credit.
    pub(super) fn refund_all(&mut self) {
        if self.used > 0 {
            self.refund(self.used);
        }
    }

    fn refund(&mut self, locks: u64) {
        self.flag.set(true);
        self.used -= locks;
        self.fullest = self.fullest.min(self.used);
        self.spare += locks;
    }

    /// Makes sure of credit for `needed` more budgeted locks. If it takes any, it may lease more.
    pub(super) fn borrow(&mut self, needed: u64, may_lease: bool) -> bool {
        if needed > self.spare {
            self.flag.set(true);
            self.spare += self
                .budget
                .take(needed - self.spare, may_lease)
                .unwrap_or(0);
        }
        needed <= self.spare
    }

    /// Returns the credit that the cache may not keep.
    #[inline(always)]
    pub(super) fn return_surplus(&mut self) {
        let spare = self.spare;
        if spare == 0 || !self.is_lessee || self.budget.surplus(spare) > 0 {
            self.settle();
        }
    }

    #[inline(never)]
    fn settle(&mut self) {
        self.give(self.budget.surplus(self.spare));
        if self.spare > 0 {
            self.set_lessee(true);
        } else if self.flag.is_set() && self.budget.surplus(1) > 0 {
            // While leases are allowed the flag stays, since the next lock would only set it again.
            self.return_all();
        }
    }

    pub(super) fn return_all(&mut self) {
        self.give(self.spare);
        self.flag.set(false);
        self.set_lessee(false);
    }

    #[inline]
    fn give(&mut self, amount: u64) {
        if amount > 0 {
            self.spare -= amount;
            self.budget.give(amount);
        }
    }

    #[inline]
    fn set_lessee(&mut self, is_lessee: bool) {
        if self.is_lessee != is_lessee {
            self.is_lessee = is_lessee;
            // Relaxed, as the load in `is_leased`.
            match is_lessee {
                true => self.budget.lessees.fetch_add(1, Relaxed),
                false => self.budget.lessees.fetch_sub(1, Relaxed),
            };
        }
    }
}
