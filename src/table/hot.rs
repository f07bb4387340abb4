//! Intention locks in cells: entering and leaving them, and opening and sealing a word.
//!
//! **Invariant: a cell holds a lock only if the word was open after the cell was written.** A
//! strong request closes the word and then reads the cells. Both sides write and then read with
//! `SeqCst`, so either the request sees the cell or the cell's holder sees the word closed and backs
//! off. In the same way, a holder that leaves its cell sees a waiter's flag, or the waiter sees it gone.
//!
//! **Invariant: a word is not opened while anyone relies on a reading of its cells.** Such a reader
//! has a pin of its own, or has the wait latch while the word is wide.
//!
//! Cells keep their slot through the flag `CELLS`. Whoever leaves the cell of a closed word reads
//! them all, so the last to leave clears the flag.

use super::anchor::Anchor;
use super::cells::Cells;
use super::grant::{Access, Asker, Refusal};
use super::slot::Slot;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::cells_enabled;

/// Past this much memory in cells, further hot resources keep their intention locks in the word.
const MOST_CELL_BYTES: u64 = 64 << 20;

impl Slot<'_> {
    /// The strongest mode in the cells, given a word that was read before.
    pub(super) fn in_cells(self, word: Word) -> Mode {
        let anchor = self.anchor().filter(|_| word.has_cells());
        anchor.map_or(Mode::N, |anchor| anchor.cells.held())
    }
}

impl<P> Access<'_, '_, P> {
    /// Takes a first intention lock through a bound handle. Returns whether it is in the core's cell.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn intend(
        &mut self,
        slot: Slot<'_>,
        anchor: &Anchor,
        core: usize,
        mode: Mode,
        asker: &mut Asker<'_, '_, P>,
    ) -> Result<bool, Refusal> {
        let change = Change::mode(Mode::N, mode);
        // This shows that there are cells. Only the load after the update decides.
        let word = slot.load(SeqCst);
        if word.is_open() && self.enter_cell(slot, anchor, core, change) {
            return Ok(true);
        }
        self.raise_from(slot, word, change, asker)?;
        if anchor.warm(core, word.is_crowded()) && cells_enabled() {
            self.rarely(move |access| access.open(slot, anchor));
        }
        Ok(false)
    }

    /// Turns IS in a core's cell into IX, if the slot is open.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn strengthen_cell(&mut self, slot: Slot<'_>, core: usize) -> bool {
        // Relaxed: only the load after the update decides.
        let anchor = slot.anchor().filter(|_| slot.load(Relaxed).is_open());
        anchor.is_some_and(|anchor| {
            self.enter_cell(slot, anchor, core, Change::mode(Mode::IS, Mode::IX))
        })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_cell(&mut self, slot: Slot<'_>, anchor: &Anchor, core: usize, change: Change) -> bool {
        anchor.cells.change(core, change.from, change.to);
        // SeqCst pairs with the CAS that closes the word.
        let entered = slot.load(SeqCst).is_open();
        if !entered {
            self.rarely(move |access| {
                access.lower_cell(slot, core, Change::mode(change.to, change.from))
            });
        }
        entered
    }

    /// Weakens or releases an intention lock in a cell.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lower_cell(&mut self, slot: Slot<'_>, core: usize, change: Change) {
        let anchor = slot.anchor().expect("a slot with cells has an anchor");
        anchor.cells.change(core, change.from, change.to);
        // SeqCst pairs with the CASes that close the word, and that clear `WAITERS` after an alert.
        // The slot may be gone now, but whatever follows is harmless in any later life.
        if !slot.load(SeqCst).is_open() {
            self.rarely(move |access| access.after_closed_cell(slot));
        }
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

    /// Lets intention locks on a hot slot go into cells, if its holders allow.
    #[cold]
    fn open(&mut self, slot: Slot<'_>, anchor: &Anchor) {
        if anchor.cells.bytes() == 0 {
            let total = &self.table.counts.cell_bytes;
            // Relaxed: the limit need not be exact.
            if total.load(Relaxed) >= MOST_CELL_BYTES {
                return;
            } else if anchor.cells.make(self.table.cores) {
                total.fetch_add(Cells::bytes_for(self.table.cores) as u64, Relaxed);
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
