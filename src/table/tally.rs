//! What happened to waits and beside them, counted on a line for each core.

use crate::sync::Ordering::Relaxed;
use crate::sync::{Hint, Padded, PerCore, current_core};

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
    /// A cache has looked back on its last transactions, usually 64.
    Review,
}

const EVENTS: usize = Event::Review as usize + 1;

pub(super) struct Tally(PerCore<Box<Padded<[Hint; EVENTS]>>>);

impl Tally {
    pub(super) fn new() -> Tally {
        Tally(PerCore::new(Box::default))
    }

    pub(super) fn add(&self, event: Event, amount: u64) {
        // Relaxed, here and below: statistics.
        self.0.of(current_core())[event as usize].fetch_add(amount, Relaxed);
    }

    /// As `add`, but it never waits for another thread. So it counts only on a core whose counts have been used.
    pub(super) fn add_if_used(&self, event: Event) {
        if let Some(counts) = self.0.get(current_core()) {
            counts[event as usize].fetch_add(1, Relaxed);
        }
    }

    pub(super) fn on(&self, core: usize, event: Event) -> u64 {
        self.0.of(core)[event as usize].load(Relaxed)
    }

    pub(super) fn sum(&self, event: Event) -> u64 {
        let counts = self.0.iter().map(|core| core[event as usize].load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }
}
