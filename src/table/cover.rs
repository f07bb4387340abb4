//! Covers, as the word sees them.
//!
//! **Invariant: a word is flagged covered only while its coverer holds it, or nobody does.** The
//! coverer sets the flag when it is the only holder, and clears it before it leaves anyone else
//! behind. A flag with no holder is an *idle* cover. It hides nothing, the next grant clears it, and
//! it only lets the last coverer come back without resting.

use super::anchor::Anchor;
use super::grant::Access;
use super::slot::Slot;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::Relaxed;

/// Who wants a cover: a cache, and the number of its transaction.
#[derive(Clone, Copy)]
pub(crate) struct Coverer {
    pub cache: u32,
    pub turn: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Covering {
    Refused,
    Taken,
    /// The cache's idle cover was taken up again.
    Resumed,
}

impl Access<'_, '_> {
    /// Changes the caller's lock on a slot that it keeps and covers the slot, if nobody else holds it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn cover(&mut self, anchor: &Anchor, change: Change, by: Coverer) -> Covering {
        // SAFETY: the caller keeps it (S2).
        let slot = unsafe { anchor.slot.get() };
        // Relaxed: the CAS decides.
        let word = slot.load(Relaxed);
        if word.is_flagged_covered()
            && anchor.coverer() == by.cache
            && try_cover(slot, word, change)
        {
            anchor.serve(by.cache, true);
            Covering::Resumed
        } else if anchor.is_resting(by.turn) || word.is_covered() {
            Covering::Refused
        } else {
            self.rarely(move |access| access.cover_anew(slot, anchor, change, by))
        }
    }

    #[cold]
    fn cover_anew(
        &mut self,
        slot: Slot<'_>,
        anchor: &Anchor,
        change: Change,
        by: Coverer,
    ) -> Covering {
        // Relaxed, here and below: the CAS decides.
        let word = slot.load(Relaxed);
        // Another cache's idle cover counts as a conflict. The first look at the cells writes
        // nothing, so a busy slot's line stays shared.
        let looks_free =
            word.is_sole(change.from) && !word.is_flagged_covered() && slot.looks_empty(word);
        if looks_free && word.has_cells() {
            _ = self.with_pin(slot, None, |access| access.seal(slot, Mode::X));
        }
        if looks_free && try_cover(slot, slot.load(Relaxed), change) {
            anchor.serve(by.cache, false);
            Covering::Taken
        } else {
            anchor.back_off();
            Covering::Refused
        }
    }

    /// Releases the caller's lock on a slot that it covers, and leaves the cover idle if it can.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn release_cover(&mut self, slot: Slot<'_>, mode: Mode) {
        // Relaxed: the CAS decides.
        let word = slot.load(Relaxed);
        match word.without(mode) {
            Some(idle) if word.is_sole(mode) && slot.swap(word, idle).is_ok() => {
                self.bury_if_dead(slot, idle)
            }
            _ => self.rarely(move |access| {
                slot.uncover();
                access.force(slot, Change::mode(mode, Mode::N));
            }),
        }
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn try_cover(slot: Slot<'_>, word: Word, change: Change) -> bool {
    let is_free = word.is_sole(change.from) && !word.has_cells();
    is_free
        && word
            .with_cover(false)
            .granted(change)
            .is_some_and(|new| slot.swap(word, new.with_cover(true)).is_ok())
}

impl Slot<'_> {
    /// Ends the caller's cover. Whatever it noted below is published, implied or released.
    fn uncover(self) {
        self.update(|word| word.with_cover(false));
    }

    /// As `uncover`, for a cover that someone has met.
    pub(crate) fn yield_cover(self) {
        self.anchor().into_iter().for_each(Anchor::back_off);
        self.uncover();
    }
}
