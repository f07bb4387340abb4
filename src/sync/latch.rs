//! A latch that is biased towards its owner: the handshake between a cache and its visitors.
//!
//! While it is biased, the owner enters with two plain stores and its side of the manager's
//! [`Fences`]. A visitor takes the mutex, clears the bias, and waits for the owner to be outside. From
//! then on the owner takes the mutex too, until it has gone unvisited for long enough.
//!
//! An owner's entry always has that fence, so it also completes a glance that began just before.
//!
//! Invariant: the value is accessed either by the mutex's holder while the owner is not inside by
//! bias, or by the owner inside by bias while no visitor has got past its wait.

use std::ops::{Deref, DerefMut};

use super::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::{
    AtomicBool, AtomicU32, Fences, Mutex, MutexGuard, SMALL, UnsafeCell, fence, light_fence, snooze,
};

// The bias, by the fence that the owner needs.
const LIGHT: u32 = 0;
const FULL: u32 = 1;
const UNBIASED: u32 = 2;

fn bias_for(fences: Fences) -> u32 {
    if fences.are_asymmetric() { LIGHT } else { FULL }
}

/// Entries through the mutex that cost about as much as one revocation of a light bias.
const QUIET_ENTRIES: u32 = if SMALL { 2 } else { 512 };

/// What the owner touches is on one line with the start of the value.
#[repr(C)]
pub(crate) struct Latch<T> {
    inside: AtomicBool,
    fences: Fences,
    bias: AtomicU32,
    value: UnsafeCell<T>,
    /// Counts the owner's entries since the last visit.
    quiet: Mutex<u32>,
}

// SAFETY: by the module's invariant, one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Latch<T> {}

pub(crate) struct LatchGuard<'a, T> {
    latch: &'a Latch<T>,
    /// `None` when the owner entered by bias.
    mutex: Option<MutexGuard<'a, u32>>,
}

/// The guard of an owner that entered by bias.
pub(crate) struct BiasGuard<'a, T>(&'a Latch<T>);

impl<T> Latch<T> {
    pub(crate) fn new(value: T, fences: Fences) -> Latch<T> {
        Latch {
            inside: AtomicBool::new(false),
            bias: AtomicU32::new(bias_for(fences)),
            fences,
            quiet: Mutex::new(0),
            value: UnsafeCell::new(value),
        }
    }

    /// Enters as the owner.
    ///
    /// # Safety
    /// No other guard from `own` on this latch is alive, and earlier ones were dropped before this call.
    #[inline(always)]
    pub(crate) unsafe fn own(&self) -> LatchGuard<'_, T> {
        let mutex = if self.enter_by_bias() {
            None
        } else {
            Some(self.queue_up())
        };
        LatchGuard { latch: self, mutex }
    }

    /// As [`own`](Self::own), if the latch is biased.
    ///
    /// # Safety
    /// As for `own`.
    #[inline(always)]
    pub(crate) unsafe fn try_own(&self) -> Option<BiasGuard<'_, T>> {
        self.enter_by_bias().then(|| BiasGuard(self))
    }

    #[inline(always)]
    fn enter_by_bias(&self) -> bool {
        // The fence pairs with the one in `visit`. If it comes first, the visitor sees `inside` and
        // waits; if second, the owner sees that the bias was cleared.
        self.inside.store(true, Relaxed);
        light_fence();
        // Relaxed: only the owner sets the bias, under the mutex, after every earlier visit.
        if self.bias.load(Relaxed) == LIGHT {
            return true;
        }
        fence(SeqCst);
        let is_biased = self.bias.load(Relaxed) == FULL;
        if !is_biased {
            // Relaxed: the fence above releases what the owner wrote when last inside, to the
            // Acquire in `visit`.
            self.inside.store(false, Relaxed);
        }
        is_biased
    }

    #[cold]
    fn queue_up(&self) -> MutexGuard<'_, u32> {
        let mut quiet = self.quiet.lock();
        *quiet = quiet.saturating_add(1);
        if *quiet >= QUIET_ENTRIES || !self.fences.are_asymmetric() {
            // Relaxed: visitors read it under the mutex.
            self.bias.store(bias_for(self.fences), Relaxed);
        }
        quiet
    }

    /// Enters for the owner through the mutex, which leaves the bias as it is.
    ///
    /// # Safety
    /// No guard from `own` exists while this one does, and earlier ones were dropped before this call.
    pub(crate) unsafe fn share(&self) -> LatchGuard<'_, T> {
        LatchGuard {
            latch: self,
            mutex: Some(self.quiet.lock()),
        }
    }

    /// Enters from any thread. Waits for the owner's current step, never for its next one.
    pub(crate) fn visit(&self) -> LatchGuard<'_, T> {
        let mut quiet = self.quiet.lock();
        *quiet = 0;
        // Relaxed: the bias is written only under the mutex, and the fence publishes the store.
        if self.bias.load(Relaxed) != UNBIASED {
            self.bias.store(UNBIASED, Relaxed);
            self.fences.heavy();
            let mut round = 0;
            // Acquire pairs with the Release stores of `false`.
            while self.inside.load(Acquire) {
                snooze(round);
                round = round.saturating_add(1);
            }
        }
        LatchGuard {
            latch: self,
            mutex: Some(quiet),
        }
    }
}

impl<T> Deref for LatchGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by the module's invariant, this is the only guard.
        self.latch.value.with_mut(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for LatchGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: by the module's invariant, this is the only guard, and it is borrowed uniquely.
        self.latch.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> Drop for LatchGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.mutex.is_none() {
            // Release pairs with the Acquire in `visit`.
            self.latch.inside.store(false, Release);
        }
    }
}

impl<'a, T> BiasGuard<'a, T> {
    #[inline(always)]
    pub(crate) fn latch(&self) -> &'a Latch<T> {
        self.0
    }
}

impl<T> Deref for BiasGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: as for `LatchGuard`.
        self.0.value.with_mut(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for BiasGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `LatchGuard`.
        self.0.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> Drop for BiasGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release pairs with the Acquire in `visit`.
        self.0.inside.store(false, Release);
    }
}
