//! Whether the cores are *busy* with other work than short transactions.
//!
//! A thread that has yielded cannot be woken. If it left its core to one that only computes, a lock
//! that it holds or is granted lies idle for a whole time slice. Such a yield is an *absence*. One
//! during which the core ran many transactions is none, however long it took.
//!
//! This is written only after an absence. It is `Relaxed`, and changes cost and the order of arrival only.

use crate::sync::Ordering::Relaxed;
use crate::sync::{Hint, MILLISECOND, Padded, clock, current_core};
use crate::table::Table;

/// An absence lasts longer than this, and twice as much more for each review by one of the core's caches.
const ABSENCE: u64 = MILLISECOND;
/// How long the cores count as busy after an absence. That grows fourfold with each one that begins `SOON`
/// after the time is up, since one alone may be chance. Each costs a time slice, a small part of the most.
const LEAST: u64 = MILLISECOND;
const MOST: u64 = 256 * MILLISECOND;
const SOON: u64 = 32 * MILLISECOND;

#[derive(Default)]
pub(crate) struct Busy(Padded<Spell>);

/// When the last absence ended, and for how long that counts.
#[derive(Default)]
struct Spell {
    since: Hint,
    time: Hint,
}

impl Busy {
    pub(super) fn is_so(&self, now: u64) -> bool {
        now.abs_diff(self.0.since.load(Relaxed)) < self.0.time.load(Relaxed)
    }

    /// Runs a step that may yield, and learns from how long it took.
    pub(super) fn watch(&self, table: &Table, step: impl FnOnce()) {
        let core = current_core();
        let reviews = || table.reviews_on(core);
        let before = reviews();
        let start = clock();
        step();
        self.hear(start, clock(), reviews().saturating_sub(before));
    }

    fn hear(&self, start: u64, end: u64, reviews: u64) {
        // The clock of another core may be behind.
        if end.saturating_sub(start) <= ABSENCE * (1 + 2 * reviews) {
            return;
        }
        let Spell { since, time } = &*self.0;
        let last = time.load(Relaxed);
        let next = match start.checked_sub(since.load(Relaxed) + last) {
            // Another has told of the same slice, or it was preempted and did not yield.
            None => return,
            Some(0..SOON) => 4 * last,
            Some(_) => 0,
        };
        time.store(next.clamp(LEAST, MOST), Relaxed);
        since.store(end, Relaxed);
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_yield_with_few_transactions_is_an_absence() {
        let [short, long] = [5 + ABSENCE, 6 + 3 * ABSENCE];
        for (end, reviews, is_busy) in [
            (4, 0, false),
            (short, 0, false),
            (short + 1, 0, true),
            (long - 1, 1, false),
            (long, 1, true),
        ] {
            let busy = Busy::default();
            busy.hear(5, end, reviews);
            assert_eq!(busy.is_so(end), is_busy, "{end} {reviews}");
        }
    }

    #[test]
    fn the_cores_count_as_busy_for_longer_while_absences_recur() {
        let busy = Busy::default();
        let mut over = 0;
        let soon = [4, 16, 64, 256, 256].map(|time| (SOON - 1, time));
        for (lull, time) in [&[(5, 1)], &soon[..], &[(SOON, 1)]].concat() {
            let end = over + lull + 3 * MILLISECOND;
            busy.hear(over + lull, end, 0);
            // Those who were absent meanwhile bring no news.
            busy.hear(over + lull, end + 1, 0);
            over = end + time * MILLISECOND;
            assert!(busy.is_so(over - 1) && !busy.is_so(over));
        }
    }
}
