//! The packed word of mode counters.
//!
//! | Bits  | Field       | Meaning |
//! |-------|-------------|---------|
//! | 0     | `WIDE`      | the counters did not fit, and live in the queue; implies `QUEUED` |
//! | 1     | `QUEUED`    | its queue is live: locks are granted only under that latch |
//! | 2     | `COVERED`   | a holder notes the locks below privately, or the last holder did; excludes `CELLS` |
//! | 3     | `TENTATIVE` | linked away from home and not yet known to be the only slot for its name |
//! | 4     | `OPEN`      | locks up to the ceiling may be taken in cells; implies `CELLS`, excludes all that conflicts with the ceiling |
//! | 5     | `CELLS`     | some cell may hold a lock |
//! | 6     | `BIASED`    | a cell may have been written with no full fence after it; implies `CELLS` |
//! | 7     | `READERS`   | the *ceiling* of the cells is S/S, and not IX; implies `CELLS` |
//! | 8–9   | `WANTS_*`   | a waiter wants S or U, or X; implies `QUEUED` |
//! | 10–19 | IS          | holders of each part; a SIX holder counts in both IX and S |
//! | 20–29 | IX          | |
//! | 30–39 | S           | |
//! | 40    | U           | |
//! | 41    | X           | |
//! | 42–47 | gap S       | |
//! | 48    | gap X       | |
//! | 49–52 | pins        | one for all bound handles, and one for each thread that binds or reads the cells |
//! | 53–63 | generation  | advances after each life that ends in this word |
//!
//! A word with no counter, `QUEUED`, `TENTATIVE` or `CELLS` is *dead*, and only its slot's owner writes it.

use crate::mode::{Gap, Mode, part};
use crate::sync::SMALL;

/// The seven parts, then pins.
const FIELDS: usize = part::COUNT + 1;
const PIN: usize = part::COUNT;
/// The bits below the counters.
const FLAGS: u32 = 10;
const WIDTHS: [u32; FIELDS] = if SMALL {
    [1, 1, 1, 1, 1, 1, 1, 2]
} else {
    [10, 10, 10, 1, 1, 6, 1, 4]
};

const SHIFTS: [u32; FIELDS] = {
    let mut shifts = [FLAGS; FIELDS];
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
const CARRIES: u64 = spread(!1, false) | (COUNTERS + (1 << FLAGS));

/// The highest bit of each counter that a cell can stand in for.
const CROWDS: u64 = {
    let counters = spread(part::IS | part::IX | part::S | part::GAP_S, true);
    counters & (CARRIES >> 1)
};

const WIDE: u64 = 1;
const QUEUED: u64 = 1 << 1;
const COVERED: u64 = 1 << 2;
const TENTATIVE: u64 = 1 << 3;
const OPEN: u64 = 1 << 4;
const CELLS: u64 = 1 << 5;
const BIASED: u64 = 1 << 6;
const READERS: u64 = 1 << 7;
const WANTS_S: u64 = 1 << 8;
const WANTS_X: u64 = 1 << 9;
const GENERATION: u64 = 1 << 53;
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
        self.0 & (COUNTERS | QUEUED | TENTATIVE | CELLS) == 0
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

    /// The strongest mode that a cell may hold.
    #[inline]
    pub(super) fn ceiling(self) -> Mode {
        if self.0 & READERS == 0 {
            Mode::IX
        } else {
            Mode::READ
        }
    }

    /// Whether the ceiling includes IS or IX.
    #[inline(always)]
    pub(super) fn suits_intention(self, mode: Mode) -> bool {
        self.0 & READERS == 0 || mode == Mode::IS
    }

    #[inline]
    pub(super) fn is_open_to(self, mode: Mode) -> bool {
        self.is_open() && self.ceiling().includes(mode)
    }

    /// Whether it is closed, and its cells may hold what is under the other ceiling.
    pub(super) fn is_closed_under_other(self, ceiling: Mode) -> bool {
        self.has_cells() && !self.is_open() && self.ceiling() != ceiling
    }

    /// The parts that cells may hold. Whoever seems to have another there is backing off, to nothing or from IX to IS.
    pub(super) fn cell_parts(self) -> u8 {
        u8::from(self.has_cells()) * (self.ceiling().parts() | part::IS)
    }

    /// Those of `cell_parts` that can be held beside the counted holders of a word that is not wide.
    pub(super) fn possible_in_cells(self) -> u8 {
        let modes = [Mode::IS, Mode::IX, Mode::S, Mode::N.with_gap(Gap::S)];
        let possible = modes.into_iter().filter(|&mode| self.admits(Mode::N, mode));
        possible.fold(0, |parts, mode| parts | mode.parts()) & self.cell_parts()
    }

    #[inline]
    pub(super) fn is_queued(self) -> bool {
        self.0 & QUEUED != 0
    }

    /// Whether it shows a waiter that a first lock in `mode` could not pass.
    #[inline]
    pub(super) fn is_wanted_against(self, mode: Mode) -> bool {
        let shows = |flag, part| self.0 & flag != 0 && mode.conflicts() & part != 0;
        shows(WANTS_S, part::S) || shows(WANTS_X, part::X)
    }

    /// Whether the lowering that made it may have let a waiter in. One holder of a part can be the
    /// waiter itself.
    pub(super) fn may_admit_after(self, change: Change) -> bool {
        let counts = self.counts();
        let lost = change.from.parts() & !change.to.parts();
        self.is_queued() && (0..PIN).any(|field| lost >> field & 1 != 0 && counts.0[field] <= 1)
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

    /// Whether it is biased and `suits_intention`.
    #[inline(always)]
    pub(super) fn is_biased_to(self, intention: Mode) -> bool {
        const { assert!(Mode::IS.code() == 1 && Mode::IX.code() == 2) };
        let unsuited = (intention.code() as u64 & 2) * (READERS / 2);
        (self.0 ^ (OPEN | BIASED)) & (OPEN | BIASED | unsuited) == 0
    }

    /// Whether it was closed while biased, and no heavy fence is known to have followed.
    #[inline]
    pub(super) fn needs_fence(self) -> bool {
        self.0 & (OPEN | BIASED) == BIASED
    }

    /// Whether a counter that cells could relieve is half full, or the word is wide.
    #[inline]
    pub(super) fn is_crowded(self) -> bool {
        self.crowds() != 0
    }

    #[inline]
    pub(super) fn crowds(self) -> u64 {
        self.0 & (CROWDS | WIDE)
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

    /// Whether the counters have a holder of any of some parts, or have moved to the queue.
    #[inline(always)]
    pub(super) fn may_count(self, parts: u8) -> bool {
        self.0 & (spread(parts, true) | WIDE) != 0
    }

    /// Whether the counters show nobody but one holder of `own`.
    #[inline]
    pub(super) fn is_sole(self, own: Mode) -> bool {
        self.0 & (HOLDERS | QUEUED) == UNITS[own.code()]
    }

    /// Whether it has no holder and only the one pin of its handles, if it has any of those.
    pub(super) fn is_kept_only_by_handles(self, has_handles: bool) -> bool {
        has_handles && self.0 & (COUNTERS | QUEUED) == Change::PIN.added()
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

    /// The word after a holder has left, unless it has a queue.
    #[inline]
    #[must_use]
    pub(super) fn without(self, mode: Mode) -> Option<Word> {
        (!self.is_queued()).then(|| Word(self.0 - UNITS[mode.code()]))
    }

    /// The word after a grant that its counters alone decide.
    #[inline(always)]
    #[must_use]
    pub(super) fn granted(self, change: Change) -> Option<Word> {
        let is_plain = self.0 & (QUEUED | COVERED | CELLS) == 0;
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
        let sum = less.wrapping_add(more);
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

    /// Gives it a queue, and ends an idle cover.
    #[must_use]
    pub(super) fn queued(self) -> Word {
        self.with_cover(self.is_covered()).with(QUEUED, true)
    }

    /// A queued word with the parts that its waiters want.
    #[must_use]
    pub(super) fn with_wanted(self, parts: u8) -> Word {
        self.with(WANTS_S, parts & (part::S | part::U) != 0)
            .with(WANTS_X, parts & part::X != 0)
    }

    /// Stops all new locks in cells.
    #[must_use]
    pub(super) fn closed(self) -> Word {
        self.with(OPEN, false)
    }

    /// Stops new locks in cells if they could conflict with `mode`.
    #[inline]
    #[must_use]
    pub(super) fn closed_for(self, mode: Mode) -> Word {
        if !self.is_open() || mode.compatible(self.ceiling()) {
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
        self.with(CELLS | READERS, false)
    }

    #[must_use]
    pub(super) fn with_ceiling(self, ceiling: Mode) -> Word {
        self.with(READERS, self.has_cells() && ceiling != Mode::IX)
    }

    /// The word open to cells, if its flags and the counters given allow. The opener's handle has
    /// one pin, and any other may be that of a thread which relies on the cells staying as they are.
    /// A queued word is opened only under its latch, and while nobody waits.
    #[must_use]
    pub(super) fn opened(self, counts: &Counts, ceiling: Mode) -> Option<Word> {
        let is_weak = counts.others(Mode::N) & ceiling.conflicts() == 0
            && (!self.has_cells() || self.ceiling() == ceiling);
        (self.0 & (OPEN | COVERED) == 0 && is_weak && counts.0[PIN] == 1)
            .then(|| self.with(OPEN | CELLS, true).with_ceiling(ceiling))
    }

    /// The counters of a word that is not wide.
    pub(super) fn counts(self) -> Counts {
        Counts(std::array::from_fn(|field| {
            ((self.0 >> SHIFTS[field]) % (1 << WIDTHS[field])) as u32
        }))
    }

    /// A queued word without its counters.
    #[must_use]
    pub(super) fn widened(self) -> Word {
        Word(self.0 & !COUNTERS | WIDE)
    }

    /// Takes its queue away. A wide word gets its counters back, if they fit with room to spare.
    #[must_use]
    pub(super) fn unqueued(self, counts: Option<&Counts>) -> Option<Word> {
        let word = self.with(WIDE | QUEUED, false);
        let mut fields = counts.iter().flat_map(|counts| counts.0).enumerate();
        fields.try_fold(word, |word, (field, count)| {
            let most = (1 << WIDTHS[field]) - 1;
            (count <= most - most / 4).then(|| Word(word.0 | u64::from(count) << SHIFTS[field]))
        })
    }
}

/// Counters that cannot be full. Each holder has a cache, and those are numbered in 32 bits.
#[derive(Clone, Default)]
pub(crate) struct Counts([u32; FIELDS]);

impl Counts {
    pub(crate) fn apply(&mut self, change: Change) {
        for (field, count) in self.0[..PIN].iter_mut().enumerate() {
            *count = *count + u32::from(change.to.parts() >> field & 1)
                - u32::from(change.from.parts() >> field & 1);
        }
        self.0[PIN] = self.0[PIN].wrapping_add_signed(change.pins);
    }

    /// Adds holders of one part.
    pub(super) fn add(&mut self, part: u8, holders: u32) {
        self.0[part.ilog2() as usize] += holders;
    }

    /// The parts held by anyone other than one holder of `own`.
    pub(crate) fn others(&self, own: Mode) -> u8 {
        (0..PIN).fold(0, |parts, field| {
            parts | u8::from(self.0[field] > u32::from(own.parts() >> field & 1)) << field
        })
    }

    /// The parts that have more holders than in `found`.
    pub(crate) fn beyond(&self, found: &Counts) -> u8 {
        (0..PIN).fold(0, |parts, field| {
            parts | u8::from(self.0[field] > found.0[field]) << field
        })
    }

    /// Whether none of some parts has two holders.
    pub(crate) fn are_single(&self, parts: u8) -> bool {
        self.beyond(&Counts([1; FIELDS])) & parts == 0
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn full_pins_do_not_carry_out_of_the_last_generation() {
        let last = Word(LAST_GENERATION * GENERATION);
        let words = std::iter::successors(Some(last), |word| word.changed(Change::PIN));
        let words: Vec<_> = words.take(20).collect();
        assert_eq!(words.len(), 16);
        assert!(words.iter().all(|word| word.same_generation(last)));
    }
}
