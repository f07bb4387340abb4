//! The packed word of mode counters.
//!
//! | Bits  | Field       | Meaning |
//! |-------|-------------|---------|
//! | 0–9   | IS          | holders of each part; a SIX holder counts in both IX and S |
//! | 10–19 | IX          | |
//! | 20–29 | S           | |
//! | 30    | U           | |
//! | 31    | X           | |
//! | 32–37 | gap S       | |
//! | 38    | gap X       | |
//! | 39–42 | pins        | one for all bound handles, and one for each thread that binds or reads the cells |
//! | 43    | `WIDE`      | the counters are zero here and live in a queue, under the wait latch |
//! | 44    | `WAITERS`   | the queue is in use; implies `WIDE`, excludes `OPEN` |
//! | 45    | `COVERED`   | a holder notes the locks below privately, or the last holder did; excludes `CELLS` |
//! | 46    | `TENTATIVE` | linked away from home and not yet known to be the only slot for its name |
//! | 47    | `OPEN`      | intention locks may be taken in cells; implies `CELLS`, excludes S, U and X |
//! | 48    | `CELLS`     | some cell may hold an intention lock |
//! | 49    | `BIASED`    | a cell may have been written with no full fence after it; implies `CELLS` |
//! | 50–63 | generation  | advances after each life that ends in this word |
//!
//! A word with no counter, `WIDE`, `TENTATIVE` or `CELLS` is *dead*, and only its slot's owner writes it.

use crate::mode::{Mode, part};
use crate::sync::SMALL;

/// The seven parts, then pins.
const FIELDS: usize = part::COUNT + 1;
const PIN: usize = part::COUNT;
const WIDTHS: [u32; FIELDS] = if SMALL {
    [1, 1, 1, 1, 1, 1, 1, 2]
} else {
    [10, 10, 10, 1, 1, 6, 1, 4]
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

/// The highest bit of each intention counter.
const CROWDS: u64 = 1 << (SHIFTS[1] - 1) | 1 << (SHIFTS[2] - 1);

const WIDE: u64 = 1 << 43;
const WAITERS: u64 = 1 << 44;
const COVERED: u64 = 1 << 45;
const TENTATIVE: u64 = 1 << 46;
const OPEN: u64 = 1 << 47;
const CELLS: u64 = 1 << 48;
const BIASED: u64 = 1 << 49;
const GENERATION: u64 = 1 << 50;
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

    #[inline(always)]
    fn added(self) -> u64 {
        UNITS[self.to.code()] + (u64::from(self.pins > 0) << SHIFTS[PIN])
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Word(pub(super) u64);

impl Word {
    #[inline]
    pub(super) fn is_dead(self) -> bool {
        self.0 & (COUNTERS | WIDE | TENTATIVE | CELLS) == 0
    }

    #[inline]
    pub(super) fn is_wide(self) -> bool {
        self.0 & WIDE != 0
    }

    /// Whether the flag is set, which is all that an idle cover is.
    #[inline]
    pub(super) fn is_flagged_covered(self) -> bool {
        self.0 & COVERED != 0
    }

    /// Whether a holder may have notes below.
    #[inline]
    pub(super) fn is_covered(self) -> bool {
        self.is_flagged_covered() && !self.is_sole(Mode::N)
    }

    #[inline]
    pub(super) fn is_tentative(self) -> bool {
        self.0 & TENTATIVE != 0
    }

    #[inline]
    pub(super) fn is_open(self) -> bool {
        self.0 & OPEN != 0
    }

    #[inline]
    pub(super) fn has_cells(self) -> bool {
        self.0 & CELLS != 0
    }

    /// Whether a lane's owner needs only a light fence to enter or leave its cell.
    #[inline]
    pub(super) fn is_biased(self) -> bool {
        !self.0 & (OPEN | BIASED) == 0
    }

    /// Whether it was closed while biased, and no heavy fence is known to have followed.
    #[inline]
    pub(super) fn needs_fence(self) -> bool {
        self.0 & (OPEN | BIASED) == BIASED
    }

    /// Whether an intention counter is half full.
    #[inline]
    pub(super) fn is_crowded(self) -> bool {
        self.0 & (CROWDS | WIDE) != 0
    }

    /// Whether no life of the slot ended in its word between the two.
    #[inline]
    pub(super) fn same_generation(self, other: Word) -> bool {
        (self.0 ^ other.0) < GENERATION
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

    /// Whether it has no holder and only the one pin of its handles, if it has any of those.
    pub(super) fn is_kept_only_by_handles(self, has_handles: bool) -> bool {
        has_handles && self.0 & (COUNTERS | WIDE) == Change::PIN.added()
    }

    /// The first word of a slot's next life.
    #[inline(always)]
    #[must_use]
    pub(super) fn reborn(self, first: Change) -> Word {
        Word(self.killed().0 + first.added())
    }

    #[inline]
    #[must_use]
    pub(super) fn killed(self) -> Word {
        Word(self.0 & !(GENERATION - 1))
    }

    /// The dead word of the next generation. There is none after the last, so it never wraps.
    #[inline]
    #[must_use]
    pub(super) fn advanced(self) -> Option<Word> {
        (self.0 / GENERATION < LAST_GENERATION).then(|| Word(self.killed().0 + GENERATION))
    }

    /// The word after a holder has left, unless it is wide.
    #[inline]
    #[must_use]
    pub(super) fn without(self, mode: Mode) -> Option<Word> {
        (!self.is_wide()).then(|| Word(self.0 - UNITS[mode.code()]))
    }

    /// The word after a grant that its counters alone decide.
    #[inline(always)]
    #[must_use]
    pub(super) fn granted(self, change: Change) -> Option<Word> {
        let is_plain = self.0 & (WIDE | COVERED | CELLS) == 0;
        (is_plain && self.admits(change.from, change.to)).then(|| self.counted(change))?
    }

    /// A word that is not wide after `change`, or `None` when a counter is full. A first holder ends
    /// an idle cover.
    #[inline]
    #[must_use]
    pub(super) fn changed(self, change: Change) -> Option<Word> {
        let covered = self.is_covered() || (self.is_flagged_covered() && change.to == Mode::N);
        Some(
            self.counted(change)?
                .closed_for(change.to)
                .with_cover(covered),
        )
    }

    #[inline(always)]
    fn counted(self, change: Change) -> Option<Word> {
        let less = self.0 - UNITS[change.from.code()] - (u64::from(change.pins < 0) << SHIFTS[PIN]);
        let more = change.added();
        let sum = less + more;
        ((sum ^ less ^ more) & CARRIES == 0).then_some(Word(sum))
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

    /// Only an open word can be given a bias.
    #[must_use]
    pub(super) fn with_bias(self, set: bool) -> Word {
        self.with(BIASED, set && self.is_open())
    }

    /// Records that a closed word was found to have no holder in any cell.
    #[must_use]
    pub(super) fn without_cells(self) -> Word {
        self.with(CELLS, false)
    }

    /// The word open to cells, if its flags and the counters given allow. The opener's handle has
    /// one pin, and any other may be that of a thread which relies on the cells staying as they are.
    #[must_use]
    pub(super) fn opened(self, counts: &Counts) -> Option<Word> {
        let is_weak = counts.others(Mode::N) & Mode::IX.conflicts() == 0;
        (self.0 & (OPEN | WAITERS | COVERED) == 0 && is_weak && counts.0[PIN] == 1)
            .then(|| self.with(OPEN | CELLS, true))
    }

    /// Moves the counters out of the word, and ends an idle cover.
    #[must_use]
    pub(super) fn widened(self) -> (Word, Counts) {
        let count = |field: usize| (self.0 >> SHIFTS[field]) % (1 << WIDTHS[field]);
        (
            Word(self.0 & !COUNTERS | WIDE).with_cover(self.is_covered()),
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

    /// Adds the holders that are in cells.
    pub(super) fn add_intentions(&mut self, readers: u64, writers: u64) {
        self.0[part::IS.ilog2() as usize] += readers;
        self.0[part::IX.ilog2() as usize] += writers;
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
