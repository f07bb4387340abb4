//! How a slot leads to its inserter's entry, in the 25 bits that it has for that.
//!
//! A *trail* is the entry's position mixed with the *badge* of its cache, which is the low bits of that
//! cache's number. The inserter gets the position back exactly. Others can read the badge if the position is
//! low, as most are. Either way it is only a guess, which the log confirms.

use crate::sync::SMALL;

/// A lower position leaves the badge as it is.
const LOW: u32 = if SMALL { 3 } else { 11 };

/// No slot can record this position or a later one.
pub(crate) const NO_POSITION: u32 = if SMALL { 6 } else { Trail::NONE.0 };

#[derive(Clone, Copy)]
pub(crate) struct Badge(u32);

impl Badge {
    /// That is one less than a trail has room for, so that `Trail::NONE` is a high position for every badge.
    pub(crate) const BITS: u32 = 13;

    pub(crate) fn of(cache: u32) -> Badge {
        Badge((cache % (1 << Badge::BITS)) << LOW)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Trail(pub(super) u32);

impl Trail {
    pub(super) const BITS: u32 = 25;
    /// That of a slot that was inserted for a handle, and has no entry.
    pub(crate) const NONE: Trail = Trail((1 << Trail::BITS) - 1);

    #[inline(always)]
    pub(crate) fn new(badge: Badge, position: u32) -> Trail {
        Trail(badge.0 ^ position)
    }

    /// Where the entry is, if the inserter has this badge.
    #[inline(always)]
    pub(crate) fn position(self, badge: Badge) -> u32 {
        self.0 ^ badge.0
    }

    /// The low bits of the inserter's number, if it has left a trail at a low position.
    pub(crate) fn inserter(self) -> Option<u32> {
        Some(self.0 >> LOW).filter(|bits| bits >> Badge::BITS == 0)
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn every_position_comes_back_and_a_low_one_shows_the_badge() {
        for cache in [1, 8191, 8192, 8193, u32::MAX - 1] {
            let badge = Badge::of(cache);
            for position in [0, 2047, 2048, 1 << 24, NO_POSITION - 1] {
                let trail = Trail::new(badge, position);
                assert!(trail.0 <= Trail::NONE.0);
                assert_eq!(trail.position(badge), position);
                assert_eq!(trail.inserter() == Some(cache % 8192), position < 2048);
            }
            assert!(Trail::NONE.position(badge) >= 1 << 24);
        }
        assert_eq!(Trail::NONE.inserter(), None);
    }
}
