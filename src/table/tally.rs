//! What happened to waits, counted on a line for each core.

use crate::sync::Ordering::Relaxed;
use crate::sync::{Hint, Padded, current_core};

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Wait,
    Wakeup,
    Deadlock,
    Timeout,
    Reordering,
    MetaLock,
    Relief,
    /// A nanosecond of a wait that has ended.
    Waited,
}

const EVENTS: usize = Event::Waited as usize + 1;

pub(super) struct Tally(Box<[Padded<[Hint; EVENTS]>]>);

impl Tally {
    pub(super) fn new(cores: usize) -> Tally {
        Tally((0..cores).map(|_| Padded::default()).collect())
    }

    pub(super) fn add(&self, event: Event, amount: u64) {
        // Relaxed, here and below: statistics.
        self.0[current_core() % self.0.len()][event as usize].fetch_add(amount, Relaxed);
    }

    pub(super) fn sum(&self, event: Event) -> u64 {
        let counts = self.0.iter().map(|core| core[event as usize].load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }
}
