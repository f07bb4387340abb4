//! Snapshots and the wait graph, shown item by item to a function of the caller's.

use std::ffi::{c_char, c_void};

use grainlock::{Path, WaitReason};

use crate::manager::grainlock_manager;
use crate::mode::{self, grainlock_mode};
use crate::status::{given, grainlock_status, guard};

/// It waits for conflicting holders or earlier waiters.
pub const GRAINLOCK_REASON_LOCK: u32 = 0;
/// It waits for room in the lock budget.
pub const GRAINLOCK_REASON_BUDGET: u32 = 1;
/// It waits for adaptive escalation to let newcomers into a file again.
pub const GRAINLOCK_REASON_META_LOCK: u32 = 2;

/// One transaction's lock on one resource.
#[repr(C)]
pub struct grainlock_lock_info {
    /// The library's sizeof(grainlock_lock_info).
    pub size: u64,
    /// The holder's id.
    pub txn: u64,
    /// The resource's path, as errors print it.
    pub resource: *const c_char,
    /// The mode held.
    pub mode: grainlock_mode,
    /// False if it is only noted by its holder, under a cover or a coarse lock.
    pub published: bool,
}

/// A request that waits.
#[repr(C)]
pub struct grainlock_waiter_info {
    /// The library's sizeof(grainlock_waiter_info).
    pub size: u64,
    /// The waiter's id.
    pub txn: u64,
    /// How many microseconds it has waited there.
    pub waited_us: u64,
    /// Where it waits. This may be an ancestor of what it asked for.
    pub resource: *const c_char,
    /// The mode that it will hold there.
    pub mode: grainlock_mode,
    /// A GRAINLOCK_REASON_ constant. Later versions may add some.
    pub reason: u32,
}

/// One transaction waiting for another.
#[repr(C)]
pub struct grainlock_wait_edge {
    /// The library's sizeof(grainlock_wait_edge).
    pub size: u64,
    /// The id of the waiting transaction.
    pub waiter: u64,
    /// Its age; smaller is older.
    pub waiter_age: u64,
    /// The id of the transaction that it waits for.
    pub blocker: u64,
    /// Where it waits.
    pub resource: *const c_char,
    /// The mode that it needs there.
    pub mode: grainlock_mode,
    /// Whether it waits only because of the order of the queue, not for a held lock.
    pub queue_order: bool,
}

/// A path with its terminator. Paths print a zero byte as an escape.
fn text(path: &Path) -> String {
    format!("{path}\0")
}

/// Shows every lock to `on_lock`, by resource, and then every waiting request to `on_waiter`, by
/// resource and in queue order. Either may be null, and each gets `context`.
///
/// Transactions go on during the call, so a lock that changes hands meanwhile can show under both
/// holders or neither. An item lasts until its function returns. That may call the library, and
/// must not throw or jump out.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_snapshot(
    manager: Option<&grainlock_manager>,
    on_lock: Option<unsafe extern "C" fn(lock: *const grainlock_lock_info, context: *mut c_void)>,
    on_waiter: Option<
        unsafe extern "C" fn(waiter: *const grainlock_waiter_info, context: *mut c_void),
    >,
    context: *mut c_void,
) -> grainlock_status {
    guard(|| {
        let snapshot = given(manager, "manager")?.0.snapshot();
        for (lock, show) in snapshot.locks.iter().filter_map(|it| Some((it, on_lock?))) {
            let resource = text(&lock.resource);
            let info = grainlock_lock_info {
                size: size_of::<grainlock_lock_info>() as u64,
                txn: lock.transaction,
                resource: resource.as_ptr().cast(),
                mode: mode::encode(lock.mode),
                published: lock.published,
            };
            // SAFETY: P1.
            unsafe { show(&info, context) };
        }
        for (waiter, show) in snapshot
            .waiters
            .iter()
            .filter_map(|it| Some((it, on_waiter?)))
        {
            let resource = text(&waiter.resource);
            let info = grainlock_waiter_info {
                size: size_of::<grainlock_waiter_info>() as u64,
                txn: waiter.transaction,
                waited_us: waiter.waited.as_micros() as u64,
                resource: resource.as_ptr().cast(),
                mode: mode::encode(waiter.mode),
                reason: match waiter.reason {
                    WaitReason::Budget => GRAINLOCK_REASON_BUDGET,
                    WaitReason::MetaLock => GRAINLOCK_REASON_META_LOCK,
                    _ => GRAINLOCK_REASON_LOCK,
                },
            };
            // SAFETY: P1.
            unsafe { show(&info, context) };
        }
        Ok(())
    })
}

/// Shows `on_edge` every wait for a holder, and the waits through queue order that those do not
/// imply. Joining the graphs of several managers by id shows the deadlocks between them.
///
/// The function is called as for grainlock_snapshot(), and must not be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_wait_graph(
    manager: Option<&grainlock_manager>,
    on_edge: Option<unsafe extern "C" fn(edge: *const grainlock_wait_edge, context: *mut c_void)>,
    context: *mut c_void,
) -> grainlock_status {
    guard(|| {
        let show = given(on_edge, "on_edge")?;
        for edge in given(manager, "manager")?.0.wait_graph().edges {
            let resource = text(&edge.resource);
            let info = grainlock_wait_edge {
                size: size_of::<grainlock_wait_edge>() as u64,
                waiter: edge.waiter,
                waiter_age: edge.waiter_age,
                blocker: edge.blocker,
                resource: resource.as_ptr().cast(),
                mode: mode::encode(edge.mode),
                queue_order: edge.queue_order,
            };
            // SAFETY: P1.
            unsafe { show(&info, context) };
        }
        Ok(())
    })
}
