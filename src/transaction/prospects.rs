//! What all threads have lately learnt about standing aside from a convoy.
//!
//! Each thread alone would have to find out, at the price of many yields, and a crowd takes
//! milliseconds for that. Resources share a prospect by hash. It is written a few times a millisecond, and
//! otherwise only after a thread has slept. It is `Relaxed`, and changes cost and the order of arrival only.

use crate::sync::Ordering::Relaxed;
use crate::sync::{Hint, MILLISECOND, Padded, SMALL};

const PROSPECTS: usize = if SMALL { 1 } else { 16 };
/// How long good news and bad news count.
const HOPE: u64 = 3 * MILLISECOND;
const GLOOM: u64 = 8 * MILLISECOND;
/// How long bad news outweighs a newcomer's guess.
const MEMORY: u64 = 256 * MILLISECOND;
/// Older news than this is worth writing again.
const STALE: u64 = MILLISECOND;
/// So many slow holders in a row, of those that were woken, are bad news. Fewer may have been preempted.
const SLOW_RUN: u64 = 10;

pub(crate) struct Prospects([Padded<Prospect>; PROSPECTS]);

pub(super) struct Prospect {
    /// The times of the last news of each kind.
    good: Hint,
    bad: Hint,
    /// How many of the last holders that were woken have been slow, up to `SLOW_RUN`.
    slow: Hint,
}

impl Default for Prospects {
    fn default() -> Prospects {
        Prospects(std::array::from_fn(|_| {
            Padded::new(Prospect {
                good: Hint::new(0),
                bad: Hint::new(0),
                slow: Hint::new(0),
            })
        }))
    }
}

impl Prospects {
    pub(super) fn of(&self, hash: u32) -> &Prospect {
        &self.0[hash as usize % PROSPECTS]
    }
}

fn is_within(news: &Hint, now: u64, time: u64) -> bool {
    matches!(news.load(Relaxed), then @ 1.. if now.abs_diff(then) < time)
}

fn tell(news: &Hint, now: u64) {
    if !is_within(news, now, STALE) {
        news.store(now, Relaxed);
    }
}

impl Prospect {
    /// A thread has met a queue after a long time without one, so the convoy may not form again.
    pub(super) fn hear_of_streak(&self, now: u64) {
        tell(&self.good, now);
    }

    /// A cache has met its first queue. The convoy may be new, and then it is worth a try. But caches
    /// are also made while it lasts, and know less than those who have tried.
    pub(super) fn hear_of_newcomer(&self, now: u64) {
        if !is_within(&self.bad, now, MEMORY) {
            tell(&self.good, now);
        }
    }

    /// A holder has kept its lock for so long that standing aside is of no use.
    pub(super) fn hear_of_slow_holder(&self, now: u64) {
        tell(&self.bad, now);
    }

    /// A thread that slept in the queue has had its turn. Those who stand aside learn nothing
    /// themselves until the queue has drained.
    pub(super) fn hear_of_woken(&self, is_quick: bool, now: u64) {
        let before = self.slow.load(Relaxed);
        let slow = if is_quick {
            0
        } else {
            SLOW_RUN.min(before + 1)
        };
        if slow != before {
            self.slow.store(slow, Relaxed);
        }
        if slow == SLOW_RUN {
            self.hear_of_slow_holder(now);
        }
    }

    pub(super) fn is_hopeful(&self, now: u64) -> bool {
        is_within(&self.good, now, HOPE)
    }

    pub(super) fn is_gloomy(&self, now: u64) -> bool {
        is_within(&self.bad, now, GLOOM)
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn news_counts_for_its_time_and_its_resource() {
        let prospects = Prospects::default();
        let [one, other] = [0, 1].map(|hash| prospects.of(hash));
        one.hear_of_streak(5);
        one.hear_of_slow_holder(5);
        assert!(one.is_hopeful(HOPE) && !one.is_hopeful(HOPE + 5));
        assert!(one.is_gloomy(GLOOM) && !one.is_gloomy(GLOOM + 5));
        assert!(!other.is_hopeful(5) && !other.is_gloomy(5));
        one.hear_of_streak(HOPE);
        assert!(one.is_hopeful(HOPE + 5));
    }

    #[test]
    fn a_newcomer_brings_hope_only_while_no_failure_is_remembered() {
        let prospects = Prospects::default();
        let prospect = prospects.of(0);
        prospect.hear_of_newcomer(5);
        assert!(prospect.is_hopeful(5));
        prospect.hear_of_slow_holder(5);
        prospect.hear_of_newcomer(2 * GLOOM);
        assert!(!prospect.is_hopeful(2 * GLOOM));
        prospect.hear_of_newcomer(MEMORY + 5);
        assert!(prospect.is_hopeful(MEMORY + 5));
    }

    #[test]
    fn only_an_unbroken_run_of_slow_holders_is_bad_news() {
        let prospects = Prospects::default();
        let prospect = prospects.of(0);
        for _ in 0..3 {
            prospect.hear_of_woken(true, 5);
            (1..SLOW_RUN).for_each(|_| prospect.hear_of_woken(false, 5));
            assert!(!prospect.is_gloomy(5));
        }
        prospect.hear_of_woken(false, 5);
        assert!(prospect.is_gloomy(5));
    }
}
