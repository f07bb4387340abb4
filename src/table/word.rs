//! The packed word of mode counters.
//!
//! | Bits  | Field       | Meaning |
//! |-------|-------------|---------|
//! | 0–5   | IS          | holders of each part; a SIX holder counts in both IX and S |
//! | 6–11  | IX          | |
//! | 12–18 | S           | |
//! | 19    | U           | |
//! | 20    | X           | |
//! | 21–25 | gap S       | |
//! | 26    | gap X       | |
//! | 27–33 | pins        | caches that keep the slot's address between transactions |
//! | 34    | `WIDE`      | the counters are zero here and live in a queue, under the wait latch |
//! | 35    | `WAITERS`   | the queue is in use; implies `WIDE`, excludes `OPEN` |
//! | 36    | `COVERED`   | one cache notes the locks below privately; excludes `OPEN` |
//! | 37    | `TENTATIVE` | linked away from home and not yet known to be the only slot for its key |
//! | 38    | `OPEN`      | intention locks may be taken in cells; implies `CELLS`, excludes S, U and X |
//! | 39    | `CELLS`     | some cell may hold an intention lock |
//! | 40–63 | generation  | advances whenever the slot is reused or opened |
//!
//! A word with no counter, `WIDE` or `TENTATIVE` is *dead*, and only its slot's owner writes it.

use crate::mode::{Mode, part};
use crate::sync::SMALL;

/// The seven parts, then pins.
const FIELDS: usize = part::COUNT + 1;
const PIN: usize = part::COUNT;
const WIDTHS: [u32; FIELDS] = if SMALL {
    [1, 1, 1, 1, 1, 1, 1, 2]
} else {
    [6, 6, 7, 1, 1, 5, 1, 7]
};

const SHIFTS: [u32; FIELDS] = {
    let mut shifts = [0; FIELDS];
    let mut field = 1;
    while field < FIELDS {
        shifts[field] = shifts[field - 1] + WIDTHS[field - 1];
        field += 1;
    }
    shifts
};

/// The lowest bit (or, with `whole`, every bit) of each field in a set.
const fn spread(fields: u8, whole: bool) -> u64 {
    let mut bits = 0;
    let mut field = 0;
    while field < FIELDS {
        if fields & (1 << field) != 0 {
            bits |= (if whole { (1 << WIDTHS[field]) - 1 } else { 1 }) << SHIFTS[field];
        }
        field += 1;
    }
    bits
}

const fn by_mode(conflicts: bool) -> [u64; Mode::CODES] {
    let mut table = [0; Mode::CODES];
    let mut code = 0;
    while code < Mode::CODES {
        let mode = Mode::from_code(code as u64);
        table[code] = spread(
            if conflicts {
                mode.conflicts()
            } else {
                mode.parts()
            },
            conflicts,
        );
        code += 1;
    }
    table
}

const UNITS: &[u64; Mode::CODES] = &by_mode(false);
const CONFLICTS: &[u64; Mode::CODES] = &by_mode(true);
const HOLDERS: u64 = spread(!(1 << PIN), true);
const COUNTERS: u64 = spread(u8::MAX, true);
/// The bit above each field, into which it would carry.
const CARRIES: u64 = (spread(u8::MAX, false) & !1) | (COUNTERS + 1);

const WIDE: u64 = 1 << 34;
const WAITERS: u64 = 1 << 35;
const COVERED: u64 = 1 << 36;
const TENTATIVE: u64 = 1 << 37;
const OPEN: u64 = 1 << 38;
const CELLS: u64 = 1 << 39;
const GENERATION: u64 = 1 << 40;
const LAST_GENERATION: u64 = if SMALL { 5 } else { u64::MAX / GENERATION };

/// A change to the counters: one holder goes from a mode to another, and pins come or go.
#[derive(Clone, Copy)]
pub(crate) struct Change {
    pub from: Mode,
    pub to: Mode,
    pub pins: i32,
}

impl Change {
    pub(crate) const PIN: Change = Change {
        from: Mode::N,
        to: Mode::N,
        pins: 1,
    };
    pub(crate) const UNPIN: Change = Change {
        from: Mode::N,
        to: Mode::N,
        pins: -1,
    };

    #[inline]
    pub(crate) fn mode(from: Mode, to: Mode) -> Change {
        Change { from, to, pins: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Word(pub(super) u64);

impl Word {
    pub(super) const NEW: Word = Word(0);

    #[inline]
    pub(super) fn is_dead(self) -> bool {
        self.0 & (COUNTERS | WIDE | TENTATIVE) == 0
    }

    #[inline]
    pub(crate) fn is_wide(self) -> bool {
        self.0 & WIDE != 0
    }

    #[inline]
    pub(crate) fn has_waiters(self) -> bool {
        self.0 & WAITERS != 0
    }

    #[inline]
    pub(crate) fn is_covered(self) -> bool {
        self.0 & COVERED != 0
    }

    #[inline]
    pub(super) fn is_tentative(self) -> bool {
        self.0 & TENTATIVE != 0
    }

    #[inline]
    pub(crate) fn is_open(self) -> bool {
        self.0 & OPEN != 0
    }

    #[inline]
    pub(super) fn has_cells(self) -> bool {
        self.0 & CELLS != 0
    }

    /// Whether both words belong to one life of the slot, with no opening between them.
    #[inline]
    pub(super) fn same_generation(self, other: Word) -> bool {
        self.0 / GENERATION == other.0 / GENERATION
    }

    /// Whether the generation can advance no further. It never wraps: the slot is retired instead.
    #[inline]
    pub(super) fn is_worn_out(self) -> bool {
        self.0 / GENERATION >= LAST_GENERATION
    }

    /// Whether `mode` is compatible with the counted holders other than one that holds `own`.
    #[inline]
    pub(super) fn admits(self, own: Mode, mode: Mode) -> bool {
        (self.0 - UNITS[own.code()]) & CONFLICTS[mode.code()] == 0
    }

    /// Whether the counters show nobody but one holder of `own`.
    #[inline]
    pub(super) fn is_sole(self, own: Mode) -> bool {
        self.0 & (HOLDERS | WIDE) == UNITS[own.code()]
    }

    /// Whether the word would be dead, with no flag to see to, once a holder of `own` left.
    #[inline]
    pub(super) fn is_last(self, own: Mode) -> bool {
        self.0 % GENERATION == UNITS[own.code()]
    }

    /// The next life of a dead slot, with its first holder.
    #[inline]
    #[must_use]
    pub(super) fn reborn(self, mode: Mode) -> Word {
        Word(self.killed().0 + GENERATION + UNITS[mode.code()])
    }

    #[inline]
    #[must_use]
    pub(super) fn killed(self) -> Word {
        Word(self.0 & !(GENERATION - 1))
    }

    /// A word that has no holder, with one.
    #[inline]
    #[must_use]
    pub(super) fn with_first(self, mode: Mode) -> Word {
        Word(self.0 + UNITS[mode.code()])
    }

    /// The word after a holder has left, unless it is wide.
    #[inline]
    #[must_use]
    pub(super) fn without(self, mode: Mode) -> Option<Word> {
        (!self.is_wide()).then(|| Word(self.0 - UNITS[mode.code()]))
    }

    /// A word that is not wide after `change`, or `None` when a counter is full.
    #[inline]
    #[must_use]
    pub(super) fn changed(self, change: Change) -> Option<Word> {
        let pin = |wanted| u64::from(wanted) << SHIFTS[PIN];
        let less = self.0 - UNITS[change.from.code()] - pin(change.pins < 0);
        let more = UNITS[change.to.code()] + pin(change.pins > 0);
        let sum = less + more;
        ((sum ^ less ^ more) & CARRIES == 0).then_some(Word(sum).closed_for(change.to))
    }

    #[inline]
    fn with(self, flags: u64, set: bool) -> Word {
        Word(if set { self.0 | flags } else { self.0 & !flags })
    }

    #[must_use]
    pub(super) fn with_tentative(self, set: bool) -> Word {
        self.with(TENTATIVE, set)
    }

    #[must_use]
    pub(super) fn with_cover(self, set: bool) -> Word {
        self.with(COVERED, set)
    }

    #[must_use]
    pub(super) fn with_waiters(self, set: bool) -> Word {
        if set {
            self.with(WAITERS, true).with(OPEN, false)
        } else {
            self.with(WAITERS, false)
        }
    }

    /// Stops new intention locks in cells if they could conflict with `mode`.
    #[inline]
    #[must_use]
    pub(super) fn closed_for(self, mode: Mode) -> Word {
        if mode.compatible(Mode::IX) {
            self
        } else {
            self.with(OPEN, false)
        }
    }

    /// Records that a closed word was found to have no holder in any cell.
    #[must_use]
    pub(super) fn without_cells(self) -> Word {
        self.with(CELLS, false)
    }

    /// The word open to cells, if its flags allow. The new generation fails any CAS that relies
    /// on an earlier scan of the cells.
    #[must_use]
    pub(super) fn opened(self) -> Option<Word> {
        (self.0 & (OPEN | WAITERS | COVERED) == 0 && !self.is_worn_out())
            .then(|| Word(self.0 + GENERATION).with(OPEN | CELLS, true))
    }

    /// Moves the counters out of the word.
    #[must_use]
    pub(super) fn widened(self) -> (Word, Counts) {
        let count = |field: usize| (self.0 >> SHIFTS[field]) % (1 << WIDTHS[field]);
        (
            Word(self.0 & !COUNTERS | WIDE),
            Counts(std::array::from_fn(count)),
        )
    }

    /// Moves the counters back, if they fit with room to spare.
    #[must_use]
    pub(super) fn narrowed(self, counts: &Counts) -> Option<Word> {
        (0..FIELDS).try_fold(self.with(WIDE | WAITERS, false), |word, field| {
            let most = (1 << WIDTHS[field]) - 1;
            (counts.0[field] <= most - most / 4)
                .then(|| Word(word.0 | counts.0[field] << SHIFTS[field]))
        })
    }
}

/// The counters of a wide word.
#[derive(Clone, Default)]
pub(crate) struct Counts([u64; FIELDS]);

impl Counts {
    pub(crate) fn apply(&mut self, change: Change) {
        for (field, count) in self.0[..PIN].iter_mut().enumerate() {
            *count = *count + u64::from(change.to.parts() >> field & 1)
                - u64::from(change.from.parts() >> field & 1);
        }
        self.0[PIN] = self.0[PIN].wrapping_add_signed(change.pins.into());
    }

    /// The parts held by anyone other than one holder of `own`.
    pub(crate) fn others(&self, own: Mode) -> u8 {
        (0..PIN).fold(0, |parts, field| {
            parts | u8::from(self.0[field] > u64::from(own.parts() >> field & 1)) << field
        })
    }

    /// Whether `found` has at least as many holders of every part.
    pub(crate) fn accounted_for_by(&self, found: &Counts) -> bool {
        (0..PIN).all(|field| self.0[field] <= found.0[field])
    }
}
