//! The back end that ships: the standard library's primitives under the shim's names.

pub(crate) use std::sync::MutexGuard;
use std::sync::atomic::Ordering;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence};
use std::sync::{PoisonError, RwLockReadGuard, RwLockWriteGuard, TryLockError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

pub(crate) use super::glance::{Glance, Outermost};
#[cfg(all(target_arch = "x86_64", not(grainlock_portable), not(miri)))]
pub(crate) use super::platform::tagged;
pub(crate) use super::platform::{
    asymmetric_fences, clock, core_limit, cores, cores_in_use, current_core, heavy_fence,
    prefetch_read, prefetch_write,
};
pub(crate) use super::reclaim::Reclaimer;
pub(crate) use super::timer::Alarm;

/// A word that orders nothing and decides no outcome, so a checker of interleavings passes it by.
pub(crate) type Hint = AtomicU64;
/// As [`Hint`], in half the room.
pub(crate) type SmallHint = AtomicU32;

/// Whether capacities shrink, so that overflow, growth and wrap-around happen within a few steps.
pub(crate) const SMALL: bool = false;

/// Whether hashes are seeded alike in every run.
pub(crate) const REPEATABLE: bool = false;

/// Roughly how far [`clock`] advances in a millisecond. Only hints depend on it.
pub(crate) const MILLISECOND: u64 = 1 << 21;

/// Whether intention locks may be held in per-core cells.
#[inline]
pub(crate) fn cells_enabled() -> bool {
    true
}

/// Tells a checker which structure a range of memory belongs to.
#[inline]
pub(crate) fn label(_address: u64, _bytes: usize, _structure: &'static str) {}

/// Tells a checker of a write to plain memory that a latch guards but does not contain.
#[inline]
pub(crate) fn written<T>(_place: &T) {}

/// The cheap half of a fence whose other half is [`heavy_fence`].
#[inline]
pub(crate) fn light_fence() {
    std::sync::atomic::compiler_fence(Ordering::SeqCst);
}

/// A store to a word that others may be failing to compare-and-swap. A checker that cannot model
/// that race swaps instead.
#[inline]
pub(crate) fn store_contended(word: &AtomicU64, value: u64, order: Ordering) {
    word.store(value, order);
}

/// Lets other threads run while this one waits for a short step of theirs. `round` counts from 0.
pub(crate) fn snooze(round: u32) {
    match round {
        0..6 => super::pause(round + 1),
        6..64 => thread::yield_now(),
        _ => thread::sleep(Duration::from_micros(50)),
    }
}

/// How many rounds of [`snooze`] a blocking request tries before it joins a queue.
pub(crate) const SPIN_ROUNDS: u32 = 10;

/// How long a blocked thread may stay awake, by the [`clock`], for each core of the machine.
pub(crate) const PATIENCE: u64 = MILLISECOND / 512;

/// A mutex that ignores poisoning: no caller's code runs while the data behind one is inconsistent.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Mutex<T> {
        Mutex(std::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.lock_contended())
    }

    #[inline]
    fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// Spins for about as long as a visit takes, since sleeping and waking costs several times that.
    #[cold]
    fn lock_contended(&self) -> MutexGuard<'_, T> {
        let mut attempts = (0..16).filter_map(|round| {
            super::pause(round);
            self.try_lock()
        });
        attempts
            .next()
            .unwrap_or_else(|| self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A reader-writer latch that ignores poisoning.
#[derive(Debug, Default)]
pub(crate) struct RwLock<T>(std::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> RwLock<T> {
        RwLock(std::sync::RwLock::new(value))
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Plain memory whose accesses a checker can watch.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> UnsafeCell<T> {
        UnsafeCell(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub(crate) fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        access(self.0.get())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// Puts the thread that made it to sleep until it is unparked. An early unpark is remembered.
pub(crate) struct Parker {
    thread: Thread,
    woken: AtomicBool,
}

impl Parker {
    pub(crate) fn new() -> Parker {
        Parker {
            thread: thread::current(),
            woken: AtomicBool::new(false),
        }
    }

    /// Returns after an unpark, or once the deadline has passed.
    pub(crate) fn park(&self, deadline: Option<Instant>) {
        // Acquire pairs with the Release in `unpark`.
        while !self.woken.swap(false, Ordering::Acquire) {
            match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
                None => thread::park(),
                Some(Duration::ZERO) => return,
                Some(left) => thread::park_timeout(left),
            }
        }
    }

    pub(crate) fn unpark(&self) {
        // Release pairs with the Acquire in `park`.
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mutex_can_be_taken_after_a_panic_under_it() {
        let (sender, receiver) = std::sync::mpsc::channel();
        thread::spawn(move || {
            let mutex = Mutex::new(0);
            let panicked = std::panic::catch_unwind(|| {
                let mut value = mutex.lock();
                *value = 7;
                panic!("under the mutex");
            });
            sender.send((panicked.is_err(), *mutex.lock())).unwrap();
        });
        assert_eq!(
            receiver.recv_timeout(Duration::from_secs(60)),
            Ok((true, 7))
        );
    }
}
