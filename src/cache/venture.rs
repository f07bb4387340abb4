//! How often a cache ventures on a cover.
//!
//! Each resource rests after a conflict, but with thousands of them that takes millions of
//! transactions to add up. So a new cover also puts its cache in debt, which time and the cover's
//! use pay off. A cover also costs more than it saves a row or two, so a cache that has long run only
//! such transactions takes none. This changes cost and never outcomes.

use super::log::Position;
use crate::sync::SMALL;

/// In transactions: what a new cover costs, what each later use of it earns, and the most debt with
/// which a cache still ventures.
const COST: u64 = 1024;
const YIELD: u64 = 16;
const LIMIT: u64 = 32 * COST;
/// Further debt is forgiven, so that a cache can follow a change of workload.
const MOST: u64 = 1024 * COST;

/// A cache takes no cover once its log has been no longer than this for so many of its reviews in a row.
const TINY: Position = 4;
const TINY_WINDOWS: u8 = 16;

/// Each core's turns are this far ahead of the last core's. Cores that run at one pace would otherwise
/// all try for a resting resource at once, and might each find it free.
const STAGGER: u64 = if SMALL { 0 } else { 0x9e37 };

pub(super) struct Venture {
    lead: u64,
    /// The turn at which it will have no debt.
    clear_at: u64,
    tiny_windows: u8,
}

impl Venture {
    pub(super) fn new(rank: u64) -> Venture {
        Venture {
            lead: rank * STAGGER,
            clear_at: 0,
            tiny_windows: 0,
        }
    }

    /// Hears of the longest that the log has been since the last review.
    pub(super) fn review(&mut self, peak: Position) {
        self.tiny_windows = match peak {
            ..=TINY => self.tiny_windows.saturating_add(1),
            _ => 0,
        };
    }

    /// The turn to show to a resource that may be resting, unless the cache takes no cover at all.
    /// At an odd one it tries only for a resource that has never rested.
    #[inline(always)]
    pub(super) fn turn(&self, turn: u64) -> Option<u64> {
        match () {
            () if self.tiny_windows >= TINY_WINDOWS => None,
            () if self.clear_at > turn + LIMIT => Some(1),
            () => Some(turn + self.lead),
        }
    }

    pub(super) fn hear_of_new(&mut self, turn: u64) {
        self.clear_at = self.clear_at.clamp(turn, turn + MOST) + COST;
    }

    #[inline(always)]
    pub(super) fn hear_of_resumed(&mut self) {
        self.clear_at = self.clear_at.saturating_sub(YIELD);
    }
}
