//! Caches: what each transaction holds, kept in memory that is private to one core.
//!
//! | Files | Job |
//! |---|---|
//! | `entry`, `log`, `scope` | one lock, the list of them, and what a lock means below it |
//! | `index`, `filing`, `families`, `notes`, `shorts` | views of the log, which `ledger` keeps in step with it |
//! | `guesses`, `journal`, `copies`, `budget`, `thrift`, `venture`, `terms` | where pages are, savepoints, a split's copies, the budget, spare memory, when to cover, how to ask |
//! | `shared`, `registry`, `owner` | what others read, how they find it, and who may enter |
//! | `attempt`, `below`, `admit`, `lock`, `raise`, `run`, `resume` | the operations of [`Held`] that take locks |
//! | `locate`, `release`, `reveal`, `escalate`, `inherit` | those that find, give up and move them |
//!
//! Each type of the first three rows owns its state and its invariant, and knows only those before
//! it. The operations compose them.
//!
//! Rules, which `SAFETY` comments cite as C1 to C4:
//!
//! 1. A cache has one [`Owner`], used by one transaction at a time. Other threads read its log
//!    freely, and change anything only as visitors, under its latch.
//! 2. Each entry in the log keeps its slot (counted, or in a cell) or owns it (a note).
//! 3. A cache is entered only with the [`Env`] of the manager that made it, which never moves.
//! 4. What is read from the table through an [`Inside`](owner::Inside) is not used after that is
//!    dropped. A call that drops it is given references only to the table's atomics.

mod admit;
mod attempt;
mod below;
mod budget;
mod copies;
mod entry;
mod escalate;
mod families;
mod filing;
mod guesses;
mod held;
mod index;
mod inherit;
mod journal;
mod ledger;
mod locate;
mod lock;
mod log;
mod notes;
mod owner;
mod raise;
mod registry;
mod release;
mod resume;
mod reveal;
mod run;
mod scope;
mod shared;
mod shorts;
mod terms;
mod thrift;
mod venture;

pub(crate) use attempt::{Goal, Kind, Start};
pub(crate) use budget::Budget;
pub(crate) use escalate::{Holding, Which};
pub(crate) use held::Held;
pub(crate) use journal::Mark;
pub(crate) use log::{Position, ROOT, Record};
pub(crate) use owner::{Cache, Owner};
pub(crate) use registry::Registry;
pub(crate) use release::{Lowering, Stuck};
pub(crate) use resume::Resumed;
pub(crate) use shared::{Counter, alert};
pub(crate) use terms::{Blocked, Queueing};

use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU64, Hint, Padded, SMALL};
use crate::table::Table;

/// What all caches of one manager share.
pub(crate) struct Env {
    pub table: Table,
    pub registry: Registry,
    pub budget: Budget,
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
    pub noted: Noted,
    /// Whether caches sign the contended resources that they take, for deadlock prevention to find.
    pub signs: bool,
    /// How many caches keep the memory of a burst. It is a hint.
    pub hoarders: Padded<AtomicU64>,
    /// How many ranges of transaction ids have been leased.
    pub id_leases: Padded<AtomicU64>,
    /// 0, or one more than the core of its first cache.
    pub first_core: Hint,
}

impl Env {
    /// A number for each core, which is 0 for the first. So one thread's run repeats on any core.
    fn rank_of(&self, core: usize) -> u64 {
        // Relaxed: a hint.
        if self.first_core.load(Relaxed) == 0 {
            self.first_core.store(core as u64 + 1, Relaxed);
        }
        core as u64 ^ (self.first_core.load(Relaxed) - 1)
    }
}

/// The parents whose children any transaction has ever noted, by hash. For all others the table
/// shows every lock, which spares a split the look at each transaction.
pub(crate) struct Noted(Box<[AtomicBool; Noted::FLAGS]>);

impl Default for Noted {
    fn default() -> Noted {
        let flags: Box<[_]> = (0..Noted::FLAGS).map(|_| AtomicBool::new(false)).collect();
        Noted(
            flags
                .try_into()
                .unwrap_or_else(|_| unreachable!("it has that length")),
        )
    }
}

impl Noted {
    const FLAGS: usize = if SMALL { 2 } else { 4096 };

    /// It is called before the note is made.
    #[inline(always)]
    fn add(&self, parent: u32) {
        let flag = &self.0[parent as usize % Noted::FLAGS];
        // Relaxed, here and below: a split is ordered after a note by its caller's latch, or by the
        // release that took the lock out of the table. A flag is never cleared.
        if !flag.load(Relaxed) {
            flag.store(true, Relaxed);
        }
    }

    pub(crate) fn may_have(&self, parent: u32) -> bool {
        self.0[parent as usize % Noted::FLAGS].load(Relaxed)
    }
}
