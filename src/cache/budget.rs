//! The lock budget, leased to caches in batches.
//!
//! **Invariant: `free`, every cache's credit and every budgeted lock add up to the limit.**

use crate::sync::Ordering::SeqCst;
use crate::sync::{AtomicU64, Padded, SMALL};

pub(crate) struct Budget {
    free: Padded<AtomicU64>,
    pub limit: u64,
    /// How much more than it needs a cache may take at once.
    lease: u64,
}

// Every access to `free` is SeqCst and pairs with the governor's `watching` flag: a transaction that
// returns budget sees the flag, or the waiter that raised it sees the budget.
impl Budget {
    pub(crate) fn new(limit: Option<usize>, cores: usize) -> Budget {
        let limit = limit.map_or(u64::MAX, |limit| limit as u64).min(1 << 56);
        let lease = match limit {
            _ if SMALL => 1,
            0..256 => 0,
            _ => (limit / (16 * cores as u64)).min(64),
        };
        Budget {
            free: Padded(AtomicU64::new(limit)),
            limit,
            lease,
        }
    }

    pub(crate) fn free(&self) -> u64 {
        self.free.load(SeqCst)
    }

    /// Whether `locks` is past the escalation threshold, four fifths of the limit.
    pub(crate) fn is_past_threshold(&self, locks: u64) -> bool {
        locks * 5 > self.limit * 4
    }

    /// Whether one more lock might pass the threshold.
    pub(crate) fn is_pressed(&self) -> bool {
        self.is_past_threshold(self.limit - self.free() + 1)
    }

    /// The credit that a cache may keep, given what is free.
    fn allowance(&self, free: u64) -> u64 {
        if free > self.limit / 2 { self.lease } else { 0 }
    }

    /// Takes at least `needed`, or nothing.
    pub(super) fn take(&self, needed: u64) -> Option<u64> {
        let amount = |free| (needed + self.allowance(free)).min(free);
        self.free
            .fetch_update(SeqCst, SeqCst, |free| {
                (free >= needed).then(|| free - amount(free))
            })
            .ok()
            .map(amount)
    }

    /// How much of `credit` a cache should give back now.
    #[inline]
    pub(super) fn surplus(&self, credit: u64) -> u64 {
        credit.saturating_sub(4 * self.allowance(self.free()))
    }

    pub(super) fn give(&self, amount: u64) {
        self.free.fetch_add(amount, SeqCst);
    }
}
