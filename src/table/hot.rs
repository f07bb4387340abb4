//! Locks in cells: entering and leaving them, and opening and sealing a word.
//!
//! A word is opened to the modes up to a ceiling: IX for an ancestor, or S/S for what is read.
//!
//! **Invariant: a cell holds a lock only if the word was open to it after the cell was written.** A
//! strong request closes the word and then reads the cells. Both sides write and then read with
//! `SeqCst`, so either the request sees the cell or the cell's holder sees the word closed and backs
//! off. In the same way, a holder that leaves its cell sees a waiter's flag, or the waiter sees it gone.
//! The ceiling changes only after the cells of the closed word were found to hold no more than IS, which is under both.
//!
//! While the word is *biased*, a holder with a lane of its own has only a light fence between its
//! write and its read. **Invariant: nobody relies on a reading of the cells until a heavy fence has
//! followed the closing.** The flag stays on the closed word until then. A holder that does not find
//! the word open and biased orders its write in full, and reads the word again.
//!
//! **Invariant: a word is not opened while anyone relies on a reading of its cells.** Such a reader
//! has a pin of its own, or has the latch of its queue.
//!
//! Cells keep their slot through the flag `CELLS`. Whoever leaves the cell of a closed word reads
//! them until it finds a holder, so the last to leave clears the flag.

use super::anchor::Anchor;
use super::cells::Own;
use super::grant::{Access, Asker, Refusal};
use super::node::Node;
use super::slot::Slot;
use super::word::{Change, Counts, Word};
use crate::mode::{Mode, part};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{SMALL, aside, cells_enabled, heavy_fence, light_fence};

/// Past this much memory in cells, further hot resources keep their locks in the word.
/// Half of it is kept for those that several cores use, and annexes are made only in the first quarter.
const MOST_CELL_BYTES: u64 = 64 << 20;
/// One in this many of a cache's intention locks that are not biased is a sample. It is a prime, so
/// that each ancestor of a recurring path has its turn.
const SAMPLING: u32 = if SMALL { 1 } else { 31 };

impl Slot<'_> {
    /// The parts in the cells, given a word that was read before. If that is closed, the caller keeps
    /// it so. It may leave some out once those that it has found are enough.
    fn in_cells(self, word: Word, is_enough: impl Fn(u8) -> bool) -> u8 {
        if word.needs_fence() {
            // Pairs with the light fence in `set_lane`.
            heavy_fence();
            self.update(|word| word.with_bias(false));
        }
        self.read_cells(word, is_enough)
    }

    /// As `in_cells`, but reads nothing if none can be among the `conflicts`.
    pub(super) fn in_cells_against(
        self,
        word: Word,
        conflicts: u8,
        is_enough: impl Fn(u8) -> bool,
    ) -> u8 {
        match word.cell_parts() & conflicts {
            0 => 0,
            _ => self.in_cells(word, is_enough),
        }
    }

    /// Whether no cell seems to hold a lock. It is only a hint.
    pub(super) fn looks_empty(self, word: Word) -> bool {
        self.read_cells(word, |_| true) == 0
    }

    /// Whether a holder in the counters needs another ceiling, and the cells seem to allow that. It is only a hint.
    fn wants_ceiling(self, word: Word, ceiling: Mode) -> bool {
        word.is_closed_under_other(ceiling)
            && word.may_count(ceiling.parts())
            && !exceeds_common(self.read_cells(word, exceeds_common))
    }

    /// Whether it is plain that someone besides a holder of `own` is in the way of `mode`, or about to be. It
    /// closes nothing, and so costs the others nothing.
    pub(crate) fn shows_rival(self, own: Mode, mode: Mode) -> bool {
        let word = self.load(SeqCst);
        if word.is_wide() {
            return false;
        }
        let mut counts = word.counts();
        let has_rival = |counts: &Counts| counts.others(own) & mode.conflicts() != 0;
        has_rival(&counts)
            || (self.anchor().filter(|_| word.is_open())).is_some_and(|anchor| {
                (anchor.cells.counts(word.cell_parts())).any(|(part, holders)| {
                    counts.add(part, holders);
                    has_rival(&counts)
                })
            })
    }

    fn read_cells(self, word: Word, is_enough: impl Fn(u8) -> bool) -> u8 {
        let anchor = self.anchor().filter(|_| word.has_cells());
        anchor.map_or(0, |anchor| anchor.cells.held(word.cell_parts(), is_enough))
    }

    /// The counted holders together with those that seem to be in cells.
    pub(super) fn with_cells(self, mut counts: Counts) -> Counts {
        let parts = self.load(SeqCst).cell_parts();
        let anchor = self.anchor().filter(|_| parts != 0);
        for (part, holders) in anchor.iter().flat_map(|it| it.cells.counts(parts)) {
            counts.add(part, holders);
        }
        counts
    }
}

impl Access<'_, '_> {
    /// Takes a first lock through a bound handle, in a mode that is no intention. Returns whether it
    /// is in a cell.
    pub(crate) fn hold(
        &mut self,
        anchor: &Anchor,
        mode: Mode,
        asker: &mut Asker<'_, '_>,
    ) -> Result<bool, Refusal> {
        // SAFETY: the caller's handle keeps it (S2), and then the glance (S3).
        let slot = unsafe { anchor.slot.get() };
        let word = slot.load(SeqCst);
        if word.is_open_to(mode) && self.join_in_cell(slot, word, mode) {
            return Ok(true);
        }
        let change = Change::mode(Mode::N, mode);
        if !slot.grant(word, change) {
            self.raise(slot, change, asker)?;
        }
        self.count_join(slot, word, mode);
        Ok(false)
    }

    /// Takes a first lock in a cell, if the life that `found` is from is still open to it. The caller
    /// need not keep the slot.
    #[inline(never)]
    pub(super) fn join_in_cell(&mut self, slot: Slot<'_>, found: Word, mode: Mode) -> bool {
        let accepts = move |word: Word| word.same_generation(found) && word.is_open_to(mode);
        let anchor = slot.anchor();
        // An anchor that is read between two words of one life is of that life.
        slot.confirm();
        let Some(anchor) = anchor.filter(|_| accepts(slot.load(SeqCst))) else {
            return false;
        };
        self.local.forecast.hear_of_contended(anchor.hash);
        let entered = self.enter_cell(slot, anchor, Change::mode(Mode::N, mode), accepts);
        if entered && !found.is_biased() {
            self.count_join(slot, found, mode);
        }
        entered
    }

    /// Takes a first intention lock through a bound handle. Returns whether it is in a cell.
    pub(crate) fn intend(
        &mut self,
        anchor: &Anchor,
        mode: Mode,
        asker: &mut Asker<'_, '_>,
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

    /// As `intend`, if plain stores to the caller's own lane are enough.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn intend_in_lane(&mut self, node: &Node, anchor: &Anchor, mode: Mode) -> bool {
        // SAFETY: the handle keeps it (S2). Its own copy of the address spares waiting for the anchor.
        let slot = unsafe { node.slot().get() };
        // This shows that there are cells. Only the load after the update decides.
        if !slot.load(SeqCst).is_biased_to(mode) {
            aside();
            return false;
        }
        // SAFETY: the word was open.
        let Some(own) = (unsafe { anchor.cells.own(&self.local.track, Mode::N) }) else {
            return false;
        };
        if set_lane(slot, own, mode).is_biased_to(mode) {
            return true;
        }
        self.rarely(move |access| access.lower_cell_of(slot, anchor, Change::mode(mode, Mode::N)));
        false
    }

    /// As `intend`, if a cell or the counters alone allow it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn intend_plainly(&mut self, anchor: &Anchor, mode: Mode) -> Option<bool> {
        // SAFETY: the caller's handle keeps it (S2).
        let slot = unsafe { anchor.slot.get() };
        let change = Change::mode(Mode::N, mode);
        // As in `intend_in_lane`.
        let word = slot.load(SeqCst);
        let is_taken = match word.is_open() {
            true => self.enter_cell(slot, anchor, change, move |word| word.suits_intention(mode)),
            false => slot.grant(word, change),
        };
        if is_taken && !word.is_biased() {
            self.warm(slot, word, anchor, word.is_open());
        }
        is_taken.then_some(word.is_open())
    }

    /// Hears of an intention lock that needed a read-modify-write, and opens or biases the slot if that pays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn warm(&mut self, slot: Slot<'_>, word: Word, anchor: &Anchor, in_cell: bool) {
        if !in_cell && anchor.warm(self.local.track.core(), word.is_crowded()) && cells_enabled() {
            self.open(slot, anchor, Mode::IX, MOST_CELL_BYTES);
        }
        self.local.intentions += 1;
        if self.local.intentions == SAMPLING {
            self.sample(slot, anchor);
        }
    }

    /// Turns IS in a cell into IX, if the slot is open to that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn strengthen_cell(&mut self, slot: Slot<'_>) -> bool {
        // Relaxed: the load after the update decides.
        let is_open = slot.load(Relaxed).is_open_to(Mode::IX);
        let Some(anchor) = slot.anchor().filter(|_| is_open) else {
            return false;
        };
        let accepts = |word: Word| word.suits_intention(Mode::IX);
        self.enter_cell(slot, anchor, Change::mode(Mode::IS, Mode::IX), accepts)
    }

    /// Strengthens the caller's mode in its cell, if the word is open afterwards and `accepts` it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_cell(
        &mut self,
        slot: Slot<'_>,
        anchor: &Anchor,
        change: Change,
        accepts: impl Fn(Word) -> bool + Copy,
    ) -> bool {
        let entered = self.change_cell(slot, anchor, change, accepts);
        if !entered {
            let back = Change::mode(change.to, change.from);
            self.rarely(move |access| access.lower_cell_of(slot, anchor, back));
        }
        entered
    }

    /// Releases a lock in a cell. Its mode is needed only if a plain store to a near lane is not enough.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn leave_cell(&mut self, slot: Slot<'_>, mode: impl FnOnce() -> Mode) {
        // SAFETY: a slot has its anchor for as long as it has cells.
        let anchor = unsafe { slot.known_anchor() };
        // SAFETY: the caller holds a lock in the cell. Any mode but N says so.
        match unsafe { anchor.cells.own(&self.local.track, Mode::IS) } {
            Some(own) if set_lane(slot, own, Mode::N).is_biased() => {}
            Some(own) => self.rarely(move |access| {
                if !after_lane(slot, own).is_open() {
                    access.after_closed_cell(slot);
                }
            }),
            None => {
                self.rarely(move |access| access.lower_cell(slot, Change::mode(mode(), Mode::N)))
            }
        }
    }

    /// Weakens or releases a lock in a cell.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lower_cell(&mut self, slot: Slot<'_>, change: Change) {
        let anchor = slot.anchor().expect("a slot with cells has an anchor");
        self.lower_cell_of(slot, anchor, change);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lower_cell_of(&mut self, slot: Slot<'_>, anchor: &Anchor, change: Change) {
        // The slot may be gone after the change, but whatever follows is harmless in any later life.
        if !self.change_cell(slot, anchor, change, |_| true) {
            self.rarely(move |access| access.after_closed_cell(slot));
        }
    }

    /// Changes the caller's mode in its cell, and returns whether the word was open afterwards, and
    /// such as it `accepts`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn change_cell(
        &mut self,
        slot: Slot<'_>,
        anchor: &Anchor,
        change: Change,
        accepts: impl Fn(Word) -> bool,
    ) -> bool {
        let track = &self.local.track;
        // SAFETY: the caller has seen the word open, or holds a lock in the cell.
        let own = unsafe { anchor.cells.own(track, change.from) };
        if let Some(own) = own {
            let word = set_lane(slot, own, change.to);
            return (word.is_biased() && accepts(word)) || {
                aside();
                let word = after_lane(slot, own);
                word.is_open() && accepts(word)
            };
        }
        // SAFETY: as above.
        unsafe { anchor.cells.change(track, change.from, change.to) };
        // SeqCst pairs with the CASes that close the word.
        let word = slot.load(SeqCst);
        if change.from == Mode::N && track.is_in_annex() && word.is_biased() && accepts(word) {
            self.make_annex(anchor);
        }
        word.is_open() && accepts(word)
    }

    /// Gives the caller's lane room for the next time. Its lock keeps the slot.
    #[cold]
    fn make_annex(&self, anchor: &Anchor) {
        self.add_cells(MOST_CELL_BYTES / 4, || anchor.cells.annex(self.local.track));
    }

    /// Makes cells, unless all of them take `most_bytes` already.
    fn add_cells(&self, most_bytes: u64, make: impl FnOnce() -> usize) {
        let total = &self.table.counts.cell_bytes;
        // Relaxed: the limit need not be exact.
        if total.load(Relaxed) < most_bytes {
            total.fetch_add(make() as u64, Relaxed);
        }
    }

    #[cold]
    fn after_closed_cell(&mut self, slot: Slot<'_>) {
        loop {
            let word = slot.load(SeqCst);
            if word.is_queued() {
                if let Some(mut latched) = self.table.latch(slot, self.sight) {
                    return latched.regrant(self.local);
                }
            } else {
                if word.has_cells() && !word.is_open() {
                    _ = self.with_pin(slot, Some(word), |_| drain(slot, Mode::X));
                }
                return;
            }
        }
    }

    /// Closes a slot on which the caller has a pin of its own, and returns parts that are in its cells. If
    /// any conflicts with `mode`, then so does one of those.
    pub(super) fn seal(&mut self, slot: Slot<'_>, mode: Mode) -> u8 {
        slot.update(Word::closed);
        drain(slot, mode)
    }

    /// Opens and biases a slot once enough of its intention locks have been sampled.
    #[cold]
    fn sample(&mut self, slot: Slot<'_>, anchor: &Anchor) {
        self.local.intentions = 0;
        if self.table.fences().are_asymmetric() && anchor.sample() {
            self.open_and_bias(slot, anchor, Mode::IX);
        }
    }

    /// The caller has a handle to the slot.
    pub(super) fn open_and_bias(&mut self, slot: Slot<'_>, anchor: &Anchor, ceiling: Mode) {
        if cells_enabled() {
            self.open(slot, anchor, ceiling, MOST_CELL_BYTES / 2);
            // Relaxed: the CAS decides.
            let word = slot.load(Relaxed);
            if word.is_open() && self.table.fences().are_asymmetric() {
                // A lost race leaves the slot as it is, and it is tried again later.
                _ = slot.swap(word, word.with_bias(true));
            }
        }
    }

    /// Lets locks up to a ceiling go into the cells of a hot slot, if its holders allow. No cells are
    /// made once all of them take `most_bytes`.
    #[cold]
    fn open(&mut self, slot: Slot<'_>, anchor: &Anchor, ceiling: Mode, most_bytes: u64) {
        if !anchor.cells.exist() {
            self.add_cells(most_bytes, || anchor.cells.make());
            if !anchor.cells.exist() {
                return;
            }
        }
        // Relaxed: the CAS decides, or the latch.
        let mut word = slot.load(Relaxed);
        if slot.wants_ceiling(word, ceiling) {
            _ = self.with_pin(slot, None, |_| change_ceiling(slot, ceiling));
            word = slot.load(Relaxed);
        }
        while !word.is_queued() {
            let open = word.opened(&word.counts(), ceiling);
            let Some(Err(actual)) = open.map(|open| slot.swap(word, open)) else {
                return;
            };
            word = actual;
        }
        let latched = word.is_wide().then(|| self.table.latch(slot, self.sight));
        if let Some(mut latched) = latched.flatten() {
            latched.open(ceiling);
        }
    }
}

/// Sets the mode in the caller's own lane, and then reads the word. That is enough only if it is biased.
#[cfg_attr(not(debug_assertions), inline(always))]
fn set_lane(slot: Slot<'_>, own: Own<'_>, mode: Mode) -> Word {
    own.set(mode);
    // Pairs with the heavy fence in `Slot::in_cells`.
    light_fence();
    // SeqCst pairs with the CAS that opened the word, for what earlier holders did.
    slot.load(SeqCst)
}

/// Reads the word again, in full order after `set_lane`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn after_lane(slot: Slot<'_>, own: Own<'_>) -> Word {
    own.order();
    // SeqCst pairs with the CASes that close the word.
    slot.load(SeqCst)
}

/// Whether some parts are more than both ceilings have in common.
fn exceeds_common(parts: u8) -> bool {
    parts & !part::IS != 0
}

/// Gives a slot that cannot be opened meanwhile another ceiling, if its cells allow. One long reader of a row
/// would otherwise keep its table closed.
fn change_ceiling(slot: Slot<'_>, ceiling: Mode) {
    // SeqCst pairs with the CAS that closed it.
    let word = slot.load(SeqCst);
    if word.is_closed_under_other(ceiling) && !exceeds_common(slot.in_cells(word, exceeds_common)) {
        slot.update(|word| word.with_ceiling(ceiling));
    }
}

/// Reads the cells of a slot that cannot be opened meanwhile, unless it is open, and clears the
/// flag if they are empty. Returns what `Access::seal` does.
pub(super) fn drain(slot: Slot<'_>, mode: Mode) -> u8 {
    let word = slot.load(SeqCst);
    let held = match word.is_open() {
        true => word.cell_parts(),
        false => slot.in_cells(word, |held| held & mode.conflicts() != 0),
    };
    if held == 0 && word.has_cells() {
        slot.update(Word::without_cells);
    }
    held
}
