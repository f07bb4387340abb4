//! How many buckets the table should have. Everything here is `Relaxed`, and changes cost and never outcomes.
//!
//! The size follows the number of slots. But to shrink and grow again costs several times as much as the
//! locks of the burst that needed the room. So a table that has twice had to grow again waits out the next *lull*.

use std::cmp::Ordering::{Equal, Greater, Less};

use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, Hint, Padded, SMALL, cores_in_use};

/// One step changes the order by at most this, which bounds a group.
const STEP: u32 = 4;
const MOST_ORDER: u32 = if usize::BITS > 32 { 28 } else { 24 };
/// No larger array is kept through a lull. This one takes 4 MiB.
const MOST_KEPT: u32 = 16;

/// The most slots for an array. A small one is emptier, since it fits the processor's cache anyway. A
/// large one is fuller, since its memory counts for more than the occasional second CAS.
fn capacity(order: u32) -> u64 {
    let quarters = match order {
        _ if SMALL => 16,
        ..13 => 3,
        13..20 => 7,
        _ => 11,
    };
    (quarters << order) / 4
}

/// Cores that share few buckets would meet in them, however few locks they hold.
pub(super) fn least_order(cores: usize) -> u32 {
    match SMALL {
        true => 1,
        false => (cores * 128).next_power_of_two().ilog2().clamp(10, 16),
    }
}

/// In a lull of so many ticks, the transactions cost many times as much as resizing this array would.
fn longest_lull(order: u32) -> u64 {
    match order {
        ..=MOST_KEPT => (1 << order) / 4,
        _ => 0,
    }
}

#[derive(Default)]
pub(super) struct Sizing {
    /// The slots that exist, in pools too.
    slots: Padded<AtomicU64>,
    lull: Padded<Lull>,
}

/// The time since the array became too large, in *ticks*. Each cache ticks once in some dozens of transactions.
#[derive(Default)]
struct Lull {
    length: Hint,
    /// Up to this length the lull is timed, in case the table has to grow again. It is 0 until it shrinks.
    timed: Hint,
    /// The lengths of the last two that ended so, or 0 for one that was too long to time.
    past: [Hint; 2],
}

impl Sizing {
    /// Hears that slots were made or given up.
    pub(super) fn count(&self, change: i64) {
        self.slots.fetch_add(change as u64, Relaxed);
    }

    /// An array grows once it is over its capacity, and shrinks to half full once under an eighth.
    fn fitting(&self, order: u32) -> u32 {
        // One cache may give up slots before another has reported them.
        let slots = (self.slots.load(Relaxed) as i64).max(0) as u64;
        let least = least_order(cores_in_use());
        let wanted = match capacity(order) {
            most if slots > most || order < least => slots,
            most if slots < most / 8 => 2 * slots,
            _ => return order,
        };
        let least = order.saturating_sub(STEP).max(least);
        let most = (order + STEP).min(MOST_ORDER);
        (least..most)
            .find(|&order| capacity(order) >= wanted)
            .unwrap_or(most)
    }

    /// The order that an array of this one is to have next. If it `is_patient`, it may wait with shrinking.
    pub(super) fn next_order(&self, order: u32, is_patient: bool) -> u32 {
        let fitting = self.fitting(order);
        match fitting.cmp(&order) {
            Greater => self.lull.end_in_growth(),
            Equal => self.lull.end_in_use(),
            Less if is_patient && self.lull.goes_on(order) => return order,
            Less => {}
        }
        fitting
    }

    /// Lets time pass, and says whether an array of this order is too large.
    pub(super) fn tick(&self, order: u32) -> bool {
        // The least array is the usual one, and then nothing is read that other cores write.
        let is_idle = order > least_order(cores_in_use()) && self.fitting(order) < order;
        let length = self.lull.length.load(Relaxed);
        if is_idle || length < self.lull.timed.load(Relaxed) {
            self.lull.length.store(length + 1, Relaxed);
        }
        is_idle
    }
}

impl Lull {
    /// Whether an array that is too large should stay. Otherwise the lull is timed from here on.
    fn goes_on(&self, order: u32) -> bool {
        let usual = self.past[0].load(Relaxed).min(self.past[1].load(Relaxed));
        let stays = usual <= longest_lull(order) && self.length.load(Relaxed) < 2 * usual;
        if !stays && self.timed.load(Relaxed) == 0 {
            self.timed.store(longest_lull(order), Relaxed);
        }
        stays
    }

    /// The array has use for its size. Unless it has shrunk to that, the lull is over.
    fn end_in_use(&self) {
        if self.length.load(Relaxed) > 0 && self.timed.load(Relaxed) == 0 {
            self.length.store(0, Relaxed);
        }
    }

    fn end_in_growth(&self) {
        let length = self.length.swap(0, Relaxed);
        if let timed @ 1.. = self.timed.swap(0, Relaxed) {
            let last = self.past[0].swap(if length < timed { length } else { 0 }, Relaxed);
            self.past[1].store(last, Relaxed);
        }
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    /// A table whose resizings take no time.
    struct Table(Sizing, u32);

    impl Table {
        fn new() -> Table {
            Table(Sizing::default(), least_order(cores_in_use()))
        }

        fn fit(&mut self, is_patient: bool) {
            for _ in 0..MOST_ORDER {
                self.1 = self.0.next_order(self.1, is_patient);
            }
        }

        /// Runs a burst that fills an array of this order, and a lull. Returns for how many ticks it was kept.
        fn kept(&mut self, order: u32, lull: u64) -> u64 {
            for change in [capacity(order) as i64, -(capacity(order) as i64)] {
                self.0.count(change);
                self.fit(true);
            }
            let is_kept = |_: &u64| {
                let is_kept = self.1 == order;
                if self.0.tick(self.1) {
                    self.fit(true);
                }
                is_kept
            };
            (0..lull).filter(is_kept).count() as u64
        }
    }

    #[test]
    fn an_array_is_kept_through_the_third_lull_for_twice_the_usual_time() {
        let mut table = Table::new();
        let kept = [10, 12, 19, 19, 500].map(|lull| table.kept(MOST_KEPT, lull));
        assert_eq!(kept, [0, 0, 19, 19, 20]);
    }

    #[test]
    fn longer_lulls_are_learnt_and_one_that_is_too_long_ends_the_habit() {
        let mut table = Table::new();
        let endless = longest_lull(MOST_KEPT) + 1;
        let lulls = [10, 10, 100, 100, 100, endless, 100];
        let kept = lulls.map(|lull| table.kept(MOST_KEPT, lull));
        assert_eq!(kept, [0, 0, 20, 20, 100, 200, 0]);
    }

    #[test]
    fn a_huge_array_is_never_kept() {
        let mut table = Table::new();
        (0..3).for_each(|_| _ = table.kept(MOST_KEPT, 10));
        assert_eq!([10; 4].map(|lull| table.kept(MOST_KEPT + 1, lull)), [0; 4]);
    }

    #[test]
    fn an_impatient_caller_has_a_kept_array_shrunk() {
        let mut table = Table::new();
        assert_eq!([10; 3].map(|lull| table.kept(MOST_KEPT, lull)), [0, 0, 10]);
        table.fit(false);
        assert_eq!(table.1, least_order(cores_in_use()));
    }
}
