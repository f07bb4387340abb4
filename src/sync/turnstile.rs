//! A mutex that many cores may want at the same moment.
//!
//! Threads that spin on a mutex take its line from the holder, who then needs longer the more of them
//! there are, and some never get in. Here each thread draws a number, and stands back until about as
//! many have left as came before it. That is only advice: a thread goes on to the mutex once it has
//! stood back for long, so one that is preempted holds nobody up.

use std::ops::{Deref, DerefMut};

use super::Ordering::Relaxed;
use super::witness::Witness;
use super::{Mutex, MutexGuard, NAP, SMALL, SmallHint, cores, snooze};

/// How many naps a turn may take.
const NAPS_A_TURN: usize = if SMALL { 0 } else { 8 };

/// The counts are hints, and are `Relaxed`.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Turnstile<T> {
    came: SmallHint,
    /// It changes under the mutex.
    left: SmallHint,
    mutex: Mutex<T>,
    /// It stands for the mutex's own making.
    made: Witness,
}

pub(crate) struct Turn<'a, T> {
    left: &'a SmallHint,
    guard: MutexGuard<'a, T>,
}

impl<T> Turnstile<T> {
    pub(crate) fn enter(&self) -> Turn<'_, T> {
        self.stand_back(self.came.fetch_add(1, Relaxed));
        let guard = self.mutex.lock();
        self.made.touch();
        Turn {
            left: &self.left,
            guard,
        }
    }

    fn stand_back(&self, number: u32) {
        let ahead = || (number.wrapping_sub(self.left.load(Relaxed)) as i32).max(0) as usize;
        let mut naps = ahead();
        let mut patience = NAPS_A_TURN * naps.min(cores());
        while naps.min(patience) > 0 {
            (0..naps.min(patience)).for_each(|_| snooze(NAP));
            patience = patience.saturating_sub(naps);
            naps = ahead();
        }
    }
}

impl<T> Deref for Turn<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for Turn<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

impl<T> Drop for Turn<'_, T> {
    fn drop(&mut self) {
        let left = self.left.load(Relaxed);
        self.left.store(left.wrapping_add(1), Relaxed);
    }
}
