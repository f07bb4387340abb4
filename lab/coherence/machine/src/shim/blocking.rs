//! Latches and sleeping, built on the watched atomics.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::Waker;
use std::time::Instant;

use super::atomic::{AtomicBool, AtomicU32, report};
use super::{SYSTEM_CALL, current_core, snooze};
use crate::model::{Access, pause, step};

/// A mutex with the size of the standard one on Linux. It spins with back-off and never sleeps.
/// Taking it counts as a write of the whole value.
#[derive(Debug, Default)]
pub struct Mutex<T> {
    held: AtomicU32,
    _poisoned: bool,
    value: UnsafeCell<T>,
}

// SAFETY: `held` admits one guard at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

/// The hold on a [`Mutex`].
pub struct MutexGuard<'a, T>(&'a Mutex<T>, std::marker::PhantomData<&'a mut T>);

impl<T> Mutex<T> {
    /// Wraps a value.
    pub fn new(value: T) -> Self {
        Self {
            held: AtomicU32::new(0),
            _poisoned: false,
            value: UnsafeCell::new(value),
        }
    }

    /// Takes the mutex.
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let mut round = 0;
        // Acquire pairs with the Release in the guard's drop.
        while self.held.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            loop {
                snooze(round);
                round += 1;
                if self.held.load(Relaxed) == 0 {
                    break;
                }
            }
        }
        report(&self.value, Access::Store);
        MutexGuard(self, std::marker::PhantomData)
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed uniquely.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        // A swap, as in a mutex that must learn of sleepers. Release pairs with `lock`.
        self.0.held.swap(0, Release);
    }
}

/// A reader-writer latch with the size of the standard one on Linux. Readers, too, write its word.
#[derive(Debug, Default)]
pub struct RwLock<T> {
    /// The number of readers, or `WRITER`.
    holders: AtomicU32,
    _writer_signal: u32,
    _poisoned: bool,
    value: UnsafeCell<T>,
}

const WRITER: u32 = u32::MAX;

// SAFETY: `holders` admits one writer or any number of readers.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

/// A reader's hold on an [`RwLock`], or a writer's.
pub struct RwLockGuard<'a, T, const WRITES: bool>(&'a RwLock<T>);

impl<T> RwLock<T> {
    /// Wraps a value.
    pub fn new(value: T) -> Self {
        Self {
            holders: AtomicU32::new(0),
            _writer_signal: 0,
            _poisoned: false,
            value: UnsafeCell::new(value),
        }
    }

    #[track_caller]
    fn enter(&self, join: fn(u32) -> Option<u32>, access: Access) {
        let mut round = 0;
        // Acquire pairs with the Release in the guard's drop.
        while self.holders.fetch_update(Acquire, Relaxed, join).is_err() {
            snooze(round);
            round += 1;
        }
        report(&self.value, access);
    }

    /// Takes the latch as a reader.
    #[track_caller]
    pub fn read(&self) -> RwLockGuard<'_, T, false> {
        self.enter(
            |holders| (holders < WRITER - 1).then(|| holders + 1),
            Access::Load,
        );
        RwLockGuard(self)
    }

    /// Takes the latch as the writer.
    #[track_caller]
    pub fn write(&self) -> RwLockGuard<'_, T, true> {
        self.enter(|holders| (holders == 0).then_some(WRITER), Access::Store);
        RwLockGuard(self)
    }
}

impl<T, const WRITES: bool> Deref for RwLockGuard<'_, T, WRITES> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: no other guard writes while this one lives.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for RwLockGuard<'_, T, true> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed uniquely.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T, const WRITES: bool> Drop for RwLockGuard<'_, T, WRITES> {
    fn drop(&mut self) {
        // Release pairs with the Acquire in `enter`.
        (self.0.holders).fetch_sub(if WRITES { WRITER } else { 1 }, Release);
    }
}

/// Puts the core that made it to sleep until it is unparked. An early unpark is remembered.
pub struct Parker {
    core: usize,
    woken: AtomicBool,
}

impl Parker {
    /// A parker for the running core.
    #[allow(clippy::new_without_default, reason = "it mirrors the native back end")]
    pub fn new() -> Self {
        Self {
            core: current_core(),
            woken: AtomicBool::new(false),
        }
    }

    /// Returns after an unpark.
    ///
    /// # Panics
    /// If there is a deadline: real time would make the run unrepeatable.
    pub fn park(&self, deadline: Option<Instant>) {
        assert!(deadline.is_none(), "timeouts are not modelled");
        // Acquire pairs with the Release in `unpark`.
        while !self.woken.swap(false, Acquire) {
            step::sleep();
        }
    }

    /// Wakes the core.
    pub fn unpark(&self) {
        // Release pairs with the Acquire in `park`.
        self.woken.store(true, Release);
        step::wake(self.core, 2 * SYSTEM_CALL);
        pause(SYSTEM_CALL);
    }
}

/// A deadline for an async wait. The machine has none.
pub struct Alarm(());

impl Alarm {
    /// Always refuses.
    pub fn set(_deadline: Instant, _waker: Waker) -> Option<Self> {
        None
    }
}
