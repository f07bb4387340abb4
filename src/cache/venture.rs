//! How often a cache ventures on a cover where there has been a conflict.
//!
//! Each resource rests after a conflict, but with thousands of them that takes millions of
//! transactions to add up. So a new cover also puts its cache in debt, which time and the cover's
//! use pay off. This changes cost and never outcomes.

/// In transactions: what a new cover costs, what each later use of it earns, and the most debt with
/// which a cache still ventures.
const COST: u64 = 1024;
const YIELD: u64 = 16;
const LIMIT: u64 = 32 * COST;
/// Further debt is forgiven, so that a cache can follow a change of workload.
const MOST: u64 = 1024 * COST;

#[derive(Default)]
pub(super) struct Venture {
    /// The turn at which it will have no debt.
    clear_at: u64,
}

impl Venture {
    /// The turn to show to a resource that may be resting. None tries for a cover at the first.
    #[inline(always)]
    pub(super) fn turn(&self, turn: u64) -> u64 {
        if self.clear_at > turn + LIMIT {
            1
        } else {
            turn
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
