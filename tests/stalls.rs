//! Deadlock prevention against a holder that stalls in the middle of a call.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use grainlock::{DeadlockPolicy, Error, LockManager, Mode, TransactionOptions};

/// Far longer than a waiter keeps looking for a holder.
const STALL: Duration = Duration::from_millis(150);

thread_local! {
    /// The row that this thread is locking, if it is to stall.
    static LOCKING: Cell<u64> = const { Cell::new(0) };
}

/// 0, or the row at which the holder has stalled.
static STALLED_AT: AtomicU64 = AtomicU64::new(0);

/// Stalls where a log or a slab is made. A log grows after the lock has been granted.
struct Stalling;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Stalling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if let row @ 1.. = LOCKING.replace(0) {
            STALLED_AT.store(row, SeqCst);
            thread::sleep(STALL);
        }
        // SAFETY: the caller's promise.
        unsafe { System.alloc_zeroed(layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Stalling = Stalling;

/// A rival asks for each row at which the holder stalls. Returns whether its first poll was pending,
/// for each that it did not get, and whether the holder was wounded.
fn contest(policy: DeadlockPolicy, rival_age: u64) -> (Vec<bool>, bool) {
    let locks = LockManager::builder().deadlock(policy).build().unwrap();
    let table = locks.resource("table");
    let begin = |age| locks.begin_with(TransactionOptions::new().age(age));
    let mut waited = Vec::new();
    let mut holder = begin(5);
    holder.lock(table.key(0), Mode::X).unwrap();
    for row in 1..40 {
        thread::scope(|scope| {
            let locking = scope.spawn(|| {
                LOCKING.set(row);
                _ = holder.try_lock(table.key(row), Mode::X);
                LOCKING.set(0);
            });
            while !locking.is_finished() && STALLED_AT.load(SeqCst) == 0 {
                thread::yield_now();
            }
            if STALLED_AT.swap(0, SeqCst) == row {
                let mut rival = begin(rival_age);
                let request = pin!(rival.lock_async(table.key(row), Mode::X));
                match request.poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(Error::Deadlock { .. })) => waited.push(false),
                    Poll::Ready(Err(error)) => panic!("{error}"),
                    Poll::Pending => waited.push(true),
                }
            }
        });
    }
    let next = holder.try_lock(table.key(100), Mode::X);
    (waited, matches!(next, Err(Error::Deadlock { .. })))
}

#[test]
fn a_wait_is_judged_although_the_holder_stalls_before_it_has_logged_the_lock() {
    let (waited, _) = contest(DeadlockPolicy::WaitDie, 9);
    assert!(!waited.is_empty() && !waited.contains(&true), "{waited:?}");
    assert_eq!(contest(DeadlockPolicy::WoundWait, 1), (vec![true], true));
}
