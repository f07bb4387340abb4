//! Intention locks in cells: entering and leaving them, and opening and sealing a word.
//!
//! **Invariant: a cell holds a lock only if the word was open after the cell was written.** A
//! strong request closes the word and then reads the cells. Both sides write and then read with
//! `SeqCst`, so either the request sees the cell or the cell's holder sees the word closed and backs
//! off. In the same way, a holder that leaves its cell sees a waiter's flag, or the waiter sees it gone.
//!
//! While the word is *biased*, a holder with a lane of its own has only a light fence between its
//! write and its read. **Invariant: nobody relies on a reading of the cells until a heavy fence has
//! followed the closing.** The flag stays on the closed word until then. A holder that does not find
//! the word open and biased orders its write in full, and reads the word again.
//!
//! **Invariant: a word is not opened while anyone relies on a reading of its cells.** Such a reader
//! has a pin of its own, or has the wait latch while the word is wide.
//!
//! Cells keep their slot through the flag `CELLS`. Whoever leaves the cell of a closed word reads
//! them all, so the last to leave clears the flag.

use super::anchor::Anchor;
use super::grant::{Access, Asker, Refusal};
use super::slot::Slot;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{
    SMALL, apart, aside, asymmetric_fences, cells_enabled, heavy_fence, light_fence,
};

/// Past this much memory in cells, further hot resources keep their intention locks in the word.
/// Half of it is kept for those that several cores use.
const MOST_CELL_BYTES: u64 = 64 << 20;
/// One in this many of a cache's intention locks that are not biased is a sample. It is a prime, so
/// that each ancestor of a recurring path has its turn.
const SAMPLING: u32 = if SMALL { 1 } else { 31 };

impl Slot<'_> {
    /// The strongest mode in the cells, given a word that was read before. If that is closed, the
    /// caller keeps it so.
    pub(super) fn in_cells(self, word: Word) -> Mode {
        if word.needs_fence() {
            // Pairs with the light fence in `Access::change_cell`.
            heavy_fence();
            self.update(|word| word.with_bias(false));
            self.anchor().into_iter().for_each(Anchor::lose_bias);
        }
        self.glimpse(word)
    }

    /// As `in_cells`, but only a hint, and for anyone.
    pub(super) fn glimpse(self, word: Word) -> Mode {
        let anchor = self.anchor().filter(|_| word.has_cells());
        anchor.map_or(Mode::N, |anchor| anchor.cells.held())
    }
}

impl<P> Access<'_, '_, P> {
    /// Takes a first intention lock through a bound handle. Returns whether it is in a cell.
    pub(crate) fn intend(
        &mut self,
        anchor: &Anchor,
        mode: Mode,
        asker: &mut Asker<'_, '_, P>,
    ) -> Result<bool, Refusal> {
        self.intend_plainly(anchor, mode)
            .map(Ok)
            .unwrap_or_else(|| {
                // SAFETY: the caller's handle keeps it (S2).
                let slot = unsafe { anchor.slot.get() };
                self.raise(slot, Change::mode(Mode::N, mode), asker)?;
                // Relaxed: a hint.
                self.warm(slot, slot.load(Relaxed), anchor, false);
                Ok(false)
            })
    }

    /// As `intend`, if a cell or the counters alone allow it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn intend_plainly(&mut self, anchor: &Anchor, mode: Mode) -> Option<bool> {
        // SAFETY: the caller's handle keeps it (S2).
        let slot = unsafe { anchor.slot.get() };
        let change = Change::mode(Mode::N, mode);
        // This shows that there are cells. Only the load after the update decides.
        let word = slot.load(SeqCst);
        if word.is_biased() {
            return self.enter_cell(slot, anchor, change).then_some(true);
        }
        aside();
        self.table
            .access(self.local, self.sight)
            .intend_unbiased(slot, word, anchor, mode)
    }

    #[inline(never)]
    fn intend_unbiased(
        &mut self,
        slot: Slot<'_>,
        word: Word,
        anchor: &Anchor,
        mode: Mode,
    ) -> Option<bool> {
        let change = Change::mode(Mode::N, mode);
        let is_taken = match word.is_open() {
            true => self.enter_cell(slot, anchor, change),
            false => slot.grant(word, change),
        };
        is_taken.then(|| {
            self.warm(slot, word, anchor, word.is_open());
            word.is_open()
        })
    }

    /// Hears of an intention lock that needed a read-modify-write, and opens or biases the slot if that pays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn warm(&mut self, slot: Slot<'_>, word: Word, anchor: &Anchor, in_cell: bool) {
        if !in_cell && anchor.warm(self.local.lane.core(), word.is_crowded()) && cells_enabled() {
            self.open(slot, anchor, MOST_CELL_BYTES);
        }
        self.local.intentions += 1;
        if self.local.intentions == SAMPLING {
            self.sample(slot, anchor);
        }
    }

    /// Turns IS in a cell into IX, if the slot is open.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn strengthen_cell(&mut self, slot: Slot<'_>) -> bool {
        // Relaxed: only the load after the update decides.
        let anchor = slot.anchor().filter(|_| slot.load(Relaxed).is_open());
        anchor.is_some_and(|anchor| self.enter_cell(slot, anchor, Change::mode(Mode::IS, Mode::IX)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_cell(&mut self, slot: Slot<'_>, anchor: &Anchor, change: Change) -> bool {
        let entered = self.change_cell(slot, anchor, change);
        if !entered {
            self.rarely(move |access| {
                access.lower_cell(slot, Change::mode(change.to, change.from))
            });
        }
        entered
    }

    /// Weakens or releases an intention lock in a cell.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lower_cell(&mut self, slot: Slot<'_>, change: Change) {
        let anchor = slot.anchor().expect("a slot with cells has an anchor");
        // The slot may be gone after the change, but whatever follows is harmless in any later life.
        if !self.change_cell(slot, anchor, change) {
            self.rarely(move |access| access.after_closed_cell(slot));
        }
    }

    /// Changes the caller's mode in its cell, and returns whether the word was open afterwards.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn change_cell(&mut self, slot: Slot<'_>, anchor: &Anchor, change: Change) -> bool {
        let lane = self.local.lane;
        // SAFETY: the caller has seen the word open, or holds a lock in the cell.
        let cell = unsafe { anchor.cells.of(lane) };
        if lane.is_own() {
            cell.set(change.to);
            // Pairs with the heavy fence in `Slot::in_cells`.
            light_fence();
            // SeqCst pairs with the CAS that opened the word, for what earlier holders did.
            if slot.load(SeqCst).is_biased() {
                return true;
            }
        }
        aside();
        apart(move || {
            cell.change(
                if lane.is_own() {
                    change.to
                } else {
                    change.from
                },
                change.to,
            );
            // SeqCst pairs with the CASes that close the word, and that clear `WAITERS` after an alert.
            slot.load(SeqCst).is_open()
        })
    }

    #[cold]
    fn after_closed_cell(&mut self, slot: Slot<'_>) {
        loop {
            let word = slot.load(SeqCst);
            if word.is_wide() {
                if self.table.latch(self.local).regrant(slot.id()) {
                    return;
                }
            } else {
                if word.has_cells() && !word.is_open() {
                    _ = self.with_pin(slot, Some(word), |_| drain(slot));
                }
                return;
            }
        }
    }

    /// Closes a slot on which the caller has a pin of its own, and returns what its cells hold.
    pub(super) fn seal(&mut self, slot: Slot<'_>) -> Mode {
        slot.update(|word| word.closed_for(Mode::X));
        drain(slot)
    }

    /// Opens and biases a slot once enough of its intention locks have been sampled.
    #[cold]
    fn sample(&mut self, slot: Slot<'_>, anchor: &Anchor) {
        self.local.intentions = 0;
        if asymmetric_fences() && cells_enabled() && anchor.sample() {
            self.open(slot, anchor, MOST_CELL_BYTES / 2);
            let word = slot.load(SeqCst);
            if word.is_open() {
                // A lost race leaves the slot as it is, and it is tried again later.
                _ = slot.swap(word, word.with_bias(true));
            }
        }
    }

    /// Lets intention locks on a hot slot go into cells, if its holders allow. No cells are made
    /// once all of them take `most_bytes`.
    #[cold]
    fn open(&mut self, slot: Slot<'_>, anchor: &Anchor, most_bytes: u64) {
        if anchor.cells.bytes() == 0 {
            let total = &self.table.counts.cell_bytes;
            // Relaxed: the limit need not be exact.
            if total.load(Relaxed) >= most_bytes {
                return;
            } else if anchor.cells.make() {
                total.fetch_add(anchor.cells.bytes() as u64, Relaxed);
            }
        }
        let word = slot.load(SeqCst);
        if word.is_wide() {
            self.table.latch(self.local).open(slot);
        } else if let Some(open) = word.opened(&word.widened().1) {
            // A lost race leaves the slot closed, and it is tried again later.
            _ = slot.swap(word, open);
        }
    }
}

/// Reads the cells of a slot that cannot be opened meanwhile, unless it is open, and clears the
/// flag if they are empty.
pub(super) fn drain(slot: Slot<'_>) -> Mode {
    let word = slot.load(SeqCst);
    let held = if word.is_open() {
        Mode::IX
    } else {
        slot.in_cells(word)
    };
    if held == Mode::N && word.has_cells() {
        slot.update(Word::without_cells);
    }
    held
}
