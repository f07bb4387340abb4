//! The quantities that a caller can measure, from its own calls or by introspection.

use grainlock::Mode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gauge {
    /// The locks of a transaction as it runs. Its end does not count as a fall.
    Locks,
    /// The locks, their distinct parents and the bytes of their keys, at one end after another.
    LocksAtEnd,
    ParentsAtEnd,
    KeyBytesAtEnd,
    /// The parents of an ending transaction, if the seven before it had as many.
    RepeatedParents,
    /// The locks that an ending transaction has given up one at a time.
    Unlocked,
    /// The locks that one rollback releases.
    Undone,
    /// The locks of the largest holder of the gap, at one split after another.
    LocksAtSplit,
    /// The locks that `snapshot` shows as not published.
    Unpublished,
    /// The length of one `lock_all` after another.
    Batch,
    /// The calls that one transaction made in a row before a call of `files`.
    CallsBetweenVisits,
    /// The bytes of the key, and the segments of the path, of one granted lock after another.
    KeyLength,
    Depth,
    /// The bytes of the string in one granted tuple after another.
    TupleLength,
    /// The transactions in a row whose last lock was under one parent.
    Streak,
    /// The transactions that have begun and not ended.
    Open,
    /// The holders of one resource in this mode.
    Holders(Mode),
    /// `Usage::queues` while nobody waits.
    Overflowed,
    /// The requests that wait.
    Waiters,
    /// `Usage::overflow_blocks` under the default hash.
    Blocks,
    /// `Usage::slots` while all keys have one hash.
    Colliding,
    /// The budget of one manager after another.
    Budget,
    /// `Usage::counted`, in hundredths of the budget.
    BudgetPercent,
    /// The locks that a transaction was granted and that `lock_count` leaves out.
    Forgotten,
    /// The bytes of a key, and the segments of a path, whether granted or refused.
    LongestKey,
    LongestPath,
    /// The transactions between a push-down and the next cover, by `Stats::covers`.
    CoverRest,
    /// How often one cache has locked and released one key.
    Lives,
    /// How often one parent has been made hot and then locked as a whole.
    Reopenings,
    /// How often one parent has been used until it is surely biased, and then locked as a whole.
    Unbiasings,
    /// The locks taken under one coarse lock.
    Notes,
    /// The keys that are chained below a handle.
    ChainedKeys,
    /// The handles that have been parents, and the locks below one that was made after very many.
    Handles,
    HandleUses,
    /// The savepoints of a transaction, and those between which one lock was strengthened.
    Savepoints,
    Upgrades,
    /// The resources that are locked at once, by two transactions.
    Slots,
    /// The small transactions between two very large ones.
    Lull,
    /// The transactions that one thread has begun.
    Begun,
}

/// The kinds of test. Each answers for the thresholds of its gauges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Scripts whose every reply is predicted.
    Plain,
    /// The same, with one hash for all keys.
    Colliding,
    /// Scripts under a budget, an escalation policy or a note limit.
    Metered,
    /// Loops that are too long, or names that are too large, for a script.
    Marathon,
}

impl Gauge {
    pub fn family(self) -> Family {
        use Gauge::*;
        match self {
            Colliding => Family::Colliding,
            Budget | BudgetPercent | Forgotten => Family::Metered,
            LongestKey | LongestPath | CoverRest | Lives | Reopenings | Notes => Family::Marathon,
            Unbiasings => Family::Marathon,
            ChainedKeys | Handles | HandleUses | Savepoints | Upgrades | Slots | Lull | Begun => {
                Family::Marathon
            }
            _ => Family::Plain,
        }
    }
}
