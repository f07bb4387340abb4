//! Where a thread's time goes, by sampling.
//!
//! A lock costs about as much as reading the clock, so timing each would mostly time the timer.
//! Instead a worker stores its phase in a byte of its own, and another thread looks at that byte
//! now and then. The share of looks that find a phase estimates its share of the elapsed time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed, Ordering::SeqCst, compiler_fence};

use crossbeam_utils::CachePadded;

#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// The workload and the store.
    Work,
    /// Anything in grainlock: its protocols, lock calls, waits, beginning and releasing.
    Locking,
    /// The same within an insert or a delete.
    GapLocking,
    /// The store reads with which an insert finds the next key.
    NextKey,
}

/// A thread's phase. All accesses are relaxed, since it guards no other memory.
pub(super) type Flag = Arc<CachePadded<AtomicU8>>;

thread_local!(static FLAG: Flag = Flag::default());

/// The calling thread's flag.
pub(super) fn flag() -> Flag {
    FLAG.with(Flag::clone)
}

/// Restores the earlier phase when it is dropped.
pub(super) struct Scope(u8);

#[inline]
fn change(next: impl FnOnce(u8) -> u8) -> u8 {
    compiler_fence(SeqCst);
    let earlier = FLAG.with(|flag| {
        let earlier = flag.load(Relaxed);
        flag.store(next(earlier), Relaxed);
        earlier
    });
    compiler_fence(SeqCst);
    earlier
}

#[inline]
pub(super) fn enter(phase: Phase) -> Scope {
    Scope(change(|_| phase as u8))
}

/// Enters the phase of a store read that a protocol makes.
#[inline]
pub(super) fn enter_store() -> Scope {
    Scope(change(|phase| match phase == Phase::GapLocking as u8 {
        true => Phase::NextKey as u8,
        false => Phase::Work as u8,
    }))
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        change(|_| self.0);
    }
}

/// How often each phase was found.
#[derive(Clone, Copy, Default)]
pub(super) struct Samples([u64; 4]);

impl Samples {
    pub(super) fn take(&mut self, flag: &Flag) {
        self.0[usize::from(flag.load(Relaxed))] += 1;
    }

    pub(super) fn add(&mut self, other: Samples) {
        self.0 = std::array::from_fn(|phase| self.0[phase] + other.0[phase]);
    }

    pub(super) fn total(&self) -> f64 {
        self.0.iter().sum::<u64>() as f64
    }

    pub(super) fn locking(&self) -> f64 {
        (self.0[Phase::Locking as usize] + self.0[Phase::GapLocking as usize]) as f64 / self.total()
    }

    pub(super) fn next_key(&self) -> f64 {
        self.0[Phase::NextKey as usize] as f64 / self.total()
    }

    /// Half the width of the 95% confidence interval of [`locking`](Self::locking).
    pub(super) fn locking_error(&self) -> f64 {
        1.96 * (self.locking() * (1.0 - self.locking()) / self.total()).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn store_reads_count_as_work_unless_they_look_for_a_gap() {
        let mut samples = Samples::default();
        for phase in [Phase::Locking, Phase::GapLocking] {
            let outer = enter(phase);
            let inner = enter_store();
            samples.take(&flag());
            drop(inner);
            samples.take(&flag());
            drop(outer);
            samples.take(&flag());
        }
        assert_eq!(samples.0, [3, 1, 1, 1]);
    }
}
