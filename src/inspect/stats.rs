//! Counters and sizes.

use std::time::Duration;

use crate::cache::Counter;
use crate::manager::LockManager;
use crate::table::Event;

/// What a manager has done since it was made. The counters wrap at 2^64. Two are equal if their
/// counters are, whatever their [`wait_time`](Self::wait_time) is.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Transactions that have ended.
    pub transactions: u64,
    /// First locks of a transaction on a resource, counting intention locks and notes.
    pub locks: u64,
    /// Those of `locks` that began as private notes.
    pub noted: u64,
    /// Waits that joined a queue.
    pub waits: u64,
    /// Wake-ups sent as waits ended. A waiter that is awake then needs none.
    pub wakeups: u64,
    /// Waits that ended in [`Error::Deadlock`](crate::Error::Deadlock).
    pub deadlocks: u64,
    /// Requests that timed out.
    pub timeouts: u64,
    /// Moves within a queue, or past a meta-lock, that dissolved a cycle.
    pub reorderings: u64,
    /// Covers taken.
    pub covers: u64,
    /// Covers pushed down.
    pub push_downs: u64,
    /// Escalations, explicit or by policy.
    pub escalations: u64,
    /// Semi-escalations.
    pub semi_escalations: u64,
    /// Meta-locks set.
    pub meta_locks: u64,
    /// Elections of an immortal transaction.
    pub reliefs: u64,
    /// The total time of those `waits` that are over, each until its transaction went on.
    pub wait_time: Duration,
}

impl PartialEq for Stats {
    fn eq(&self, other: &Stats) -> bool {
        let counters = |stats: &Stats| {
            let Stats {
                transactions,
                locks,
                noted,
                waits,
                wakeups,
                deadlocks,
                timeouts,
                reorderings,
                covers,
                push_downs,
                escalations,
                semi_escalations,
                meta_locks,
                reliefs,
                wait_time: _,
            } = *stats;
            [
                transactions,
                locks,
                noted,
                waits,
                wakeups,
                deadlocks,
                timeouts,
                reorderings,
                covers,
                push_downs,
                escalations,
                semi_escalations,
                meta_locks,
                reliefs,
            ]
        };
        counters(self) == counters(other)
    }
}

/// What a manager holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Resources that are locked or awaited in the shared table.
    pub slots: usize,
    /// Blocks outside the table's buckets, for those resources whose bucket was full.
    pub overflow_blocks: usize,
    /// Resources that have waiters, a meta-lock, or more holders than their word can count.
    pub queues: usize,
    /// Locks that count against the budget.
    pub counted: usize,
}

impl LockManager {
    /// Sums the counters of each core and each open transaction.
    pub fn stats(&self) -> Stats {
        let env = &self.core().env;
        let count = env.registry.tally();
        let counted = |event| env.table.counted(event);
        Stats {
            transactions: count(Counter::Transactions),
            locks: count(Counter::Locks),
            noted: count(Counter::Noted),
            waits: counted(Event::Wait),
            wakeups: counted(Event::Wakeup),
            deadlocks: counted(Event::Deadlock),
            timeouts: counted(Event::Timeout),
            reorderings: counted(Event::Reordering),
            covers: count(Counter::Covers),
            push_downs: count(Counter::PushDowns),
            escalations: count(Counter::Escalations),
            semi_escalations: count(Counter::SemiEscalations),
            meta_locks: counted(Event::MetaLock),
            reliefs: counted(Event::Relief),
            wait_time: Duration::from_nanos(counted(Event::Waited)),
        }
    }

    /// Measures the lock table and each transaction's locks, in time proportional to their size. While transactions run,
    /// the figures are not those of one instant.
    pub fn usage(&self) -> Usage {
        let env = &self.core().env;
        let census = env.table.with_access(|table| table.census());
        Usage {
            slots: census.slots,
            overflow_blocks: census.spill_nodes,
            queues: census.queues,
            counted: env
                .registry
                .holding()
                .iter()
                .map(|cache| cache.budgeted(env.table.reclaimer()))
                .sum(),
        }
    }
}
