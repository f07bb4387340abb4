//! The handshake between a thread that is in a glance and a collector of garbage.
//!
//! Each thread has a *presence*, a counter that is odd while the thread is in a glance.
//!
//! **Invariant: garbage is freed only after every glance that could have read its address has
//! ended.** A reader makes its counter odd and then reads addresses. A collector takes garbage that is
//! already unlinked and then reads the counters. The manager's `Fences` stand between each pair. So
//! either the reader cannot find the garbage, or the collector sees the odd value and keeps the garbage
//! until it changes.

use super::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::{AtomicU64, fence, heavy_fence, light_fence};

/// The counter of a presence that no thread has, and of one that has just been claimed.
const FREE: u64 = 0;
pub(super) const CLAIMED: u64 = 2;

/// Takes a presence, if no thread has it.
pub(super) fn claim(counter: &AtomicU64) -> bool {
    // Acquire pairs with the Release that freed it, so that its readers' steps stay in one order.
    (counter.compare_exchange(FREE, CLAIMED, Acquire, Relaxed)).is_ok()
}

/// Gives up a presence, outside any glance.
pub(super) fn free(counter: &AtomicU64) {
    // Release pairs with the Acquires in `claim` and `Watch`.
    counter.store(FREE, Release);
}

/// Begins a glance, unless the counter is odd already. The caller completes the light fence.
#[inline(always)]
pub(super) fn step_in(counter: &AtomicU64) -> bool {
    // Relaxed: only this thread writes it.
    let before = counter.load(Relaxed);
    if before & 1 == 0 {
        begin(counter, before + 1);
    }
    before & 1 == 0
}

/// As `step_in`, for a glance whose end frees the presence.
pub(super) fn step_in_once(counter: &AtomicU64) {
    begin(counter, FREE.wrapping_sub(1));
}

#[inline(always)]
fn begin(counter: &AtomicU64, odd: u64) {
    // Release carries on that of the last glance's end.
    counter.store(odd, Release);
    // Pairs with the fences in `order_after_unlinking`.
    light_fence();
}

#[inline(always)]
pub(super) fn step_out(counter: &AtomicU64) {
    // Release pairs with the Acquires in `Watch`, for what the glance read.
    counter.store(counter.load(Relaxed).wrapping_add(1), Release);
}

/// What a collector does before it reads the counters.
pub(super) fn order_after_unlinking(asymmetric: bool) {
    // These pair with the fences in `Fences::complete` and in `begin`.
    fence(SeqCst);
    if asymmetric {
        heavy_fence();
    }
}

/// A glance that was seen in progress.
#[derive(Clone, Copy)]
pub(super) struct Watch<'p>(&'p AtomicU64, u64);

impl Watch<'_> {
    pub(super) fn of(counter: &AtomicU64) -> Option<Watch<'_>> {
        // Acquire pairs with the Release in `step_out`.
        Some(Watch(counter, counter.load(Acquire))).filter(|watch| watch.1 % 2 == 1)
    }

    pub(super) fn has_ended(self) -> bool {
        // Acquire pairs with the Release in `step_out`.
        self.0.load(Acquire) != self.1
    }
}
