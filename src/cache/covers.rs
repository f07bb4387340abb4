//! Taking covers and giving them up.
//!
//! A cover says that no other transaction holds a lock at or below a resource, so the locks below
//! can be noted privately. It is no lock: whoever meets one pushes it down, and goes on.
//!
//! **Invariant: a cover leaves the word only after its notes are published or covered anew.**
//!
//! Each resource rests after a conflict, but with thousands of them that takes millions of
//! transactions to add up. So a new cover also puts its cache in debt, which time and the cover's
//! use pay off. A cover also costs more than it saves a row or two, so a cache that has long run only
//! such transactions takes none. This changes cost and never outcomes.

use super::holder::Holder;
use super::ledger::Need;
use super::log::Position;
use super::reveal;
use super::shared::Counter;
use crate::sync::SMALL;
use crate::table::{Anchor, Change, Coverer, Covering, SlotId};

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

/// Just after the turn at which it may try for any resource, a cache skips up to this many turns. Otherwise
/// transactions that take tables in rotation would always spend those turns on the same tables.
const SKIP: u64 = 64;

pub(super) struct Covers {
    lead: u64,
    /// The turn at which it will have no debt.
    clear_at: u64,
    tiny_windows: u8,
}

impl Covers {
    pub(super) fn new(rank: u64) -> Covers {
        Covers {
            lead: rank * STAGGER,
            clear_at: 0,
            tiny_windows: 0,
        }
    }

    /// Hears of the longest that the log has been since the last review.
    pub(super) fn review(&mut self, turn: u64, peak: Position) {
        if (turn + self.lead) % Anchor::LONGEST_CYCLE < SKIP {
            self.lead += turn.wrapping_mul(0x9e37_79b9_7f4a_7c15) / (u64::MAX / SKIP + 1);
        }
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

    /// Makes a change to the lock on a slot that is kept, and covers it, if nobody else holds it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take(
        &mut self,
        holder: &mut Holder<'_>,
        anchor: &Anchor,
        change: Change,
    ) -> bool {
        let shared = holder.shared();
        let Some(turn) = self.turn(shared.turn()) else {
            return false;
        };
        let cache = shared.number;
        let covering = holder
            .table()
            .cover(anchor, change, Coverer { cache, turn });
        if covering == Covering::Taken {
            shared.count(Counter::Covers, 1);
            self.clear_at = self.clear_at.clamp(shared.turn(), shared.turn() + MOST) + COST;
        } else if covering == Covering::Resumed {
            self.clear_at = self.clear_at.saturating_sub(YIELD);
        }
        covering != Covering::Refused
    }

    /// Gives up the cover on `slot`, if the holder has it. Children with locks below them become
    /// covers in turn, if they may; the other notes are published.
    pub(super) fn push_down(&mut self, holder: &mut Holder<'_>, slot: SlotId) -> bool {
        let notes = holder.ledger.notes();
        let Some(at) = notes.cover(slot) else {
            return false;
        };
        let hidden = notes.take(at, Need::Cover);
        holder.shared().count(Counter::PushDowns, 1);
        holder.ledger.set(at, holder.entry(at).with_cover(false));
        let hidden = reveal::in_order(holder, hidden);
        reveal::reform(holder, &hidden, |holder, at| self.take_in_turn(holder, at));
        holder.ledger.slot(at).yield_cover();
        true
    }

    /// Covers an entry that has just been published.
    fn take_in_turn(&mut self, holder: &mut Holder<'_>, at: Position) {
        let entry = holder.entry(at);
        let anchor = entry
            .is_inner()
            .then(|| holder.ledger.slot(at).anchor())
            .flatten();
        let unchanged = Change::mode(entry.mode(), entry.mode());
        if anchor.is_some_and(|it| it.granularity(true).1 && self.take(holder, it, unchanged)) {
            holder.ledger.set(at, entry.with_cover(true));
        }
    }
}
