//! The cheapest latch: one atomic operation to take it, and a plain store to leave.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;
use parking_lot::lock_api::RawMutex;

pub struct Spin(AtomicBool);

// SAFETY: only the thread whose swap finds the flag clear holds the latch, until it clears the flag.
unsafe impl RawMutex for Spin {
    #[allow(clippy::declare_interior_mutable_const)]
    const INIT: Self = Self(AtomicBool::new(false));

    type Guard = ();

    #[inline]
    fn lock(&self) {
        while self.try_lock().is_none() {
            let backoff = Backoff::new();
            // Relaxed: the swap decides.
            while self.0.load(Relaxed) {
                backoff.snooze();
            }
        }
    }

    #[inline]
    fn try_lock(&self) -> Option<()> {
        // Acquire pairs with the Release in `unlock`.
        (!self.0.swap(true, Acquire)).then_some(())
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        self.0.store(false, Release);
    }

    fn is_locked(&self) -> bool {
        self.0.load(Relaxed)
    }
}
