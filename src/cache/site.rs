//! What the caches of one manager work on, and its settings for them.

use std::sync::Arc;

use super::budget::Budget;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, Hint, Padded};
use crate::table::Table;

pub(crate) struct Site {
    pub table: Table,
    pub budget: Arc<Budget>,
    /// Whether budgeted locks are counted as they come and go.
    pub metered: bool,
    /// Whether the governor hears of requests made while the budget is pressed.
    pub governed: bool,
    /// The budgeted locks, in one file and in all, at which a transaction is asked to escalate.
    pub file_limit: usize,
    pub transaction_limit: usize,
    pub note_limit: usize,
    /// Whether covers are taken where no subtree says otherwise.
    pub dynamic: bool,
    /// Whether caches always sign the contended resources that they take, for deadlock prevention to find.
    pub signs: bool,
    /// How many caches keep the memory of a burst. It is a hint.
    pub hoarders: Padded<AtomicU64>,
    /// How many ranges of transaction ids have been leased.
    pub id_leases: Padded<AtomicU64>,
    /// 0, or one more than the core of its first cache.
    pub first_core: Hint,
}

impl Site {
    /// A number for each core, which is 0 for the first. So one thread's run repeats on any core.
    pub(super) fn rank_of(&self, core: usize) -> u64 {
        // Relaxed: a hint.
        if self.first_core.load(Relaxed) == 0 {
            self.first_core.store(core as u64 + 1, Relaxed);
        }
        core as u64 ^ (self.first_core.load(Relaxed) - 1)
    }
}
