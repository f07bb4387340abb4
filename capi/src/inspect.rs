//! Statistics, and questions about transactions.

use std::mem::MaybeUninit;

use crate::abi::{self, Growable};
use crate::key::{grainlock_key, with_target};
use crate::manager::{grainlock_manager, grainlock_resource};
use crate::mode::{self, grainlock_mode};
use crate::status::{given, grainlock_status, guard};
use crate::transaction::grainlock_txn;

/// What a manager has done, and what it holds now.
#[derive(Default)]
#[repr(C)]
pub struct grainlock_stats {
    /// sizeof(grainlock_stats), set by the caller.
    pub size: u64,
    /// Transactions that have ended.
    pub transactions: u64,
    /// First locks of a transaction on a resource, counting intention locks and notes.
    pub locks: u64,
    /// Those of `locks` that began as private notes.
    pub noted: u64,
    /// Waits that joined a queue.
    pub waits: u64,
    /// Wake-ups sent.
    pub wakeups: u64,
    /// Waits that ended in GRAINLOCK_DEADLOCK.
    pub deadlocks: u64,
    /// Requests that timed out.
    pub timeouts: u64,
    /// Moves within a queue that dissolved a cycle.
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
    /// Resources in the shared table now.
    pub slots: u64,
    /// Blocks by which the table has grown now.
    pub overflow_blocks: u64,
    /// Resources that have a queue now.
    pub queues: u64,
    /// Locks that count against the budget now.
    pub counted: u64,
    /// The total microseconds of those `waits` that are over, each until its transaction went on.
    pub wait_time_us: u64,
}

// SAFETY: it has only integers of one size.
unsafe impl Growable for grainlock_stats {
    const FIRST_SIZE: usize = 152;
}

/// Facts about a transaction.
#[derive(Default)]
#[repr(C)]
pub struct grainlock_txn_info {
    /// sizeof(grainlock_txn_info), set by the caller.
    pub size: u64,
    /// Its name in errors and queries.
    pub id: u64,
    /// Smaller is older. Pass it to grainlock_begin() when retrying.
    pub age: u64,
    /// How many resources it has a lock on, counting intention locks and notes.
    pub locks: u64,
}

// SAFETY: it has only integers of one size.
unsafe impl Growable for grainlock_txn_info {
    const FIRST_SIZE: usize = 32;
}

/// Reads a manager's statistics. It visits every cache and the table, so it is not for a hot path.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_get_stats(
    manager: Option<&grainlock_manager>,
    out: *mut grainlock_stats,
) -> grainlock_status {
    guard(|| {
        let locks = &given(manager, "manager")?.0;
        let stats = locks.stats();
        let usage = locks.usage();
        let all = grainlock_stats {
            size: 0,
            transactions: stats.transactions,
            locks: stats.locks,
            noted: stats.noted,
            waits: stats.waits,
            wakeups: stats.wakeups,
            deadlocks: stats.deadlocks,
            timeouts: stats.timeouts,
            reorderings: stats.reorderings,
            covers: stats.covers,
            push_downs: stats.push_downs,
            escalations: stats.escalations,
            semi_escalations: stats.semi_escalations,
            meta_locks: stats.meta_locks,
            reliefs: stats.reliefs,
            slots: usage.slots as u64,
            overflow_blocks: usage.overflow_blocks as u64,
            queues: usage.queues as u64,
            counted: usage.counted as u64,
            wait_time_us: stats.wait_time.as_micros() as u64,
        };
        // SAFETY: P1.
        unsafe { abi::write(out, &all) }
    })
}

/// Reads the facts about a transaction.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_get_txn_info(
    txn: Option<&grainlock_txn>,
    out: *mut grainlock_txn_info,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle()?;
        let info = grainlock_txn_info {
            size: 0,
            id: txn.id(),
            age: txn.age(),
            locks: txn.lock_count() as u64,
        };
        // SAFETY: P1.
        unsafe { abi::write(out, &info) }
    })
}

/// The mode recorded on the resource itself, as a direct or an intention lock. It is GRAINLOCK_N on
/// one that the transaction cannot lock, such as another manager's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_held(
    txn: Option<&grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    out: Option<&mut MaybeUninit<grainlock_mode>>,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle()?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        given(out, "out")?.write(mode::encode(
            with_target!(resource, name, |target| txn.held(target))
        ));
        Ok(())
    })
}

/// What the transaction may do with the resource: its own lock, and what its ancestors' imply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_effective(
    txn: Option<&grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    out: Option<&mut MaybeUninit<grainlock_mode>>,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle()?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        given(out, "out")?.write(mode::encode(
            with_target!(resource, name, |target| txn.effective(target))
        ));
        Ok(())
    })
}

/// The transactions for which the one with this id waits. `count` gets their number, and `ids` the
/// first `capacity` of them. `ids` may be null if `capacity` is zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_blockers(
    manager: Option<&grainlock_manager>,
    id: u64,
    ids: *mut u64,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> grainlock_status {
    guard(|| {
        let count = given(count, "count")?.write(0);
        given((capacity == 0 || !ids.is_null()).then_some(()), "ids")?;
        let blockers = given(manager, "manager")?.0.blockers(id);
        // SAFETY: P1.
        unsafe { abi::fill(ids, capacity, &blockers) };
        *count = blockers.len();
        Ok(())
    })
}
