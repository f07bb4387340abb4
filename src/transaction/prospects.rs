//! What all threads have lately learnt about standing aside from a convoy.
//!
//! Each thread alone would have to find out, at the price of many yields, and a crowd takes
//! milliseconds for that. Resources share a prospect by hash. It is written at most a few times a
//! millisecond, is `Relaxed`, and changes cost and the order of arrival only.

use crate::sync::Ordering::Relaxed;
use crate::sync::{Hint, MILLISECOND, Padded, SMALL};

const PROSPECTS: usize = if SMALL { 1 } else { 16 };
/// How long good news and bad news count.
const HOPE: u64 = 3 * MILLISECOND;
const GLOOM: u64 = 8 * MILLISECOND;
/// Older news than this is worth writing again.
const STALE: u64 = MILLISECOND;

pub(crate) struct Prospects([Padded<Prospect>; PROSPECTS]);

/// The times of the last news of each kind.
pub(super) struct Prospect {
    good: Hint,
    bad: Hint,
}

impl Default for Prospects {
    fn default() -> Prospects {
        Prospects(std::array::from_fn(|_| {
            Padded::new(Prospect {
                good: Hint::new(0),
                bad: Hint::new(0),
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

    /// A thread that stood aside has then held its lock for long.
    pub(super) fn hear_of_slow_holder(&self, now: u64) {
        tell(&self.bad, now);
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
}
