//! One transaction's lock on one resource, in one word.
//!
//! | Bits  | Field       | Meaning |
//! |-------|-------------|---------|
//! | 0–4   | long        | the mode held until the transaction ends |
//! | 5–9   | short       | the mode held until short locks are released |
//! | 10–11 | escalation  | none, S or X; never more than long and short allow below |
//! | 12–13 | form        | where the lock is held |
//! | 14    | `LISTED`    | the index finds it, because its slot does not record its position |
//! | 15    | `COVER`     | the transaction covers the resource |
//! | 16–17 | `ASKED_*`   | the long or short part was asked for directly, so the budget counts it |
//! | 18    | `INNER`     | it has served as an ancestor, so there may be locks below |
//! | 19    | `LOSSY`     | locks below were forgotten, so the escalation must stay |
//! | 20    | `SEMI`      | the escalation keeps others out, but locks below are still published |
//! | 21–63 | slot        | the slot's address, divided by 32 |
//!
//! The empty entry is a hole in a log.

use crate::mode::Mode;
use crate::table::SlotId;

const SHORT: u32 = 5;
const ESCALATION: u32 = 10;
const FORM: u32 = 12;
const LISTED: u64 = 1 << 14;
const COVER: u64 = 1 << 15;
const ASKED_LONG: u64 = 1 << 16;
const ASKED_SHORT: u64 = 1 << 17;
const INNER: u64 = 1 << 18;
const LOSSY: u64 = 1 << 19;
const SEMI: u64 = 1 << 20;
const SLOT: u32 = 21;

/// Where a lock is held.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Form {
    /// In the slot's counters.
    Counted,
    /// In the cell of the cache's core.
    Cell,
    /// Noted under a cover. The slot is the cache's own and is not linked.
    Covered,
    /// Noted under an ancestor's lock that implies it. The slot is as for `Covered`.
    Implied,
}

impl Form {
    #[inline(always)]
    pub(crate) fn is_note(self) -> bool {
        matches!(self, Form::Covered | Form::Implied)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(pub(super) u64);

impl Entry {
    pub(crate) const EMPTY: Entry = Entry(0);

    /// Whether it certainly implies nothing: no part is more than IX, and it is not escalated.
    #[inline(always)]
    pub(super) fn is_mere_intention(self) -> bool {
        let is_weak = |code: u64| code % 8 <= Mode::IX.code() as u64;
        is_weak(self.0) && is_weak(self.0 >> SHORT) && (self.0 >> ESCALATION).is_multiple_of(4)
    }

    /// Whether it is a long lock on a slot that the transaction inserted, as most are.
    #[inline(always)]
    pub(super) fn is_plain(self) -> bool {
        (self.0 % ASKED_LONG).wrapping_sub(1) < (1 << SHORT) - 1
    }

    #[inline(always)]
    fn with_field(self, shift: u32, width: u32, value: u64) -> Entry {
        Entry(self.0 & !(((1 << width) - 1) << shift) | value << shift)
    }

    #[inline(always)]
    fn with_flag(self, flag: u64, set: bool) -> Entry {
        Entry(if set { self.0 | flag } else { self.0 & !flag })
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self == Entry::EMPTY
    }

    #[inline(always)]
    pub(crate) fn slot(self) -> SlotId {
        SlotId(self.0 >> SLOT << 5)
    }

    #[inline(always)]
    pub(crate) fn form(self) -> Form {
        match (self.0 >> FORM) % 4 {
            0 => Form::Counted,
            1 => Form::Cell,
            2 => Form::Covered,
            _ => Form::Implied,
        }
    }

    /// A new entry, on a slot that records its position.
    #[inline(always)]
    #[must_use]
    pub(super) fn inserted(self, slot: SlotId) -> Entry {
        Entry(self.0 | slot.0 << (SLOT - 5))
    }

    /// The entry on any other slot, or in another form. A note covers nothing.
    #[inline(always)]
    #[must_use]
    pub(super) fn placed(self, slot: SlotId, form: Form) -> Entry {
        let entry = Entry(self.0 % (1 << SLOT)).inserted(slot).listed();
        entry
            .with_field(FORM, 2, form as u64)
            .with_cover(self.is_cover() && !form.is_note())
    }

    /// Where the lock is held, and nothing else.
    #[inline(always)]
    pub(super) fn place(self) -> (SlotId, Form, bool) {
        (self.slot(), self.form(), self.is_cover())
    }

    /// What a rollback can take from the entry, and nothing else.
    #[inline(always)]
    #[must_use]
    pub(super) fn bare(self) -> Entry {
        Entry(self.0 & (((1 << FORM) - 1) | ASKED_LONG | ASKED_SHORT | LOSSY))
    }

    #[inline(always)]
    pub(super) fn is_listed(self) -> bool {
        self.0 & LISTED != 0
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn listed(self) -> Entry {
        self.with_flag(LISTED, true)
    }

    #[inline(always)]
    pub(super) fn is_cover(self) -> bool {
        self.0 & COVER != 0
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with_cover(self, set: bool) -> Entry {
        self.with_flag(COVER, set)
    }

    #[inline(always)]
    pub(super) fn long(self) -> Mode {
        Mode::from_code(self.0)
    }

    #[inline(always)]
    pub(super) fn short(self) -> Mode {
        Mode::from_code(self.0 >> SHORT)
    }

    #[inline(always)]
    pub(super) fn escalation(self) -> Mode {
        [Mode::N, Mode::S, Mode::X, Mode::N][(self.0 >> ESCALATION) as usize % 4]
    }

    /// What was asked for, here or below.
    #[inline(always)]
    pub(super) fn base(self) -> Mode {
        self.long().join(self.short())
    }

    /// What others see.
    #[inline(always)]
    pub(crate) fn mode(self) -> Mode {
        if self.0 % (1 << FORM) < 1 << SHORT {
            self.long()
        } else {
            self.base().join(self.escalation())
        }
    }

    /// What locks below need no publishing for.
    #[inline(always)]
    pub(super) fn implied(self) -> Mode {
        if self.is_semi() {
            self.base().implied()
        } else {
            self.mode().implied()
        }
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with_long(self, mode: Mode) -> Entry {
        self.with_field(0, 5, mode.code() as u64)
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with_short(self, mode: Mode) -> Entry {
        self.with_field(SHORT, 5, mode.code() as u64)
    }

    /// `mode` is N, S or X.
    #[must_use]
    pub(super) fn with_escalation(self, mode: Mode, semi: bool) -> Entry {
        let code = u64::from(mode != Mode::N) + u64::from(mode == Mode::X);
        let entry = self.with_field(ESCALATION, 2, code).with_flag(SEMI, semi);
        if code == 0 {
            entry.with_flag(SEMI | LOSSY, false)
        } else {
            entry
        }
    }

    /// The entry with `mode` added for one duration, or unchanged if that part includes it.
    #[inline(always)]
    #[must_use]
    pub(super) fn joined(self, mode: Mode, short: bool) -> Entry {
        match short {
            _ if self.is_empty() => Entry((mode.code() as u64) << if short { SHORT } else { 0 }),
            false => self.with_long(self.long().join(mode)),
            true if self.base().includes(mode) => self,
            true => self.with_short(self.short().join(mode)),
        }
    }

    /// As `joined`, for a direct request other than N. One that adds nothing to what others see stays free.
    #[inline(always)]
    #[must_use]
    pub(super) fn joined_directly(self, mode: Mode, short: bool) -> Entry {
        let new = self.joined(mode, short);
        let asked =
            self.is_empty() || new != self && (self.is_asked() || new.mode() != self.mode());
        if asked {
            new.with_flag(if short { ASKED_SHORT } else { ASKED_LONG }, true)
        } else {
            new
        }
    }

    #[inline(always)]
    pub(super) fn is_asked(self) -> bool {
        self.0 & (ASKED_LONG | ASKED_SHORT) != 0
    }

    /// Whether the budget counts it.
    #[inline(always)]
    pub(crate) fn is_budgeted(self) -> bool {
        self.is_asked() && self.form() != Form::Implied
    }

    #[inline(always)]
    pub(super) fn is_inner(self) -> bool {
        self.0 & INNER != 0
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn made_inner(self) -> Entry {
        self.with_flag(INNER, true)
    }

    pub(super) fn is_lossy(self) -> bool {
        self.0 & LOSSY != 0
    }

    /// The entry after locks below it, which need the coarse mode `coarse`, were forgotten.
    #[must_use]
    pub(super) fn made_lossy(self, coarse: Mode) -> Entry {
        self.with_escalation(self.escalation().join(coarse), false)
            .with_flag(LOSSY, true)
    }

    #[inline(always)]
    pub(super) fn is_semi(self) -> bool {
        self.0 & SEMI != 0
    }

    /// The entry with nothing that `earlier` lacked. Undoing never strengthens a lock.
    #[must_use]
    pub(super) fn restored(self, earlier: Entry) -> Entry {
        let kept = earlier.0 | !(ASKED_LONG | ASKED_SHORT | LOSSY);
        Entry(self.0 & kept)
            .with_long(self.long().meet(earlier.long()))
            .with_short(self.short().meet(earlier.short()))
            .with_escalation(self.escalation().meet(earlier.escalation()), self.is_semi())
            .normalised()
    }

    /// The entry weakened so that others see exactly `mode`, which it includes. Each part keeps
    /// what it can, since a rollback may yet leave only one of them.
    #[must_use]
    pub(super) fn downgraded(self, mode: Mode) -> Entry {
        let kept = self
            .with_escalation(
                self.escalation().meet(mode.implied().node()),
                self.is_semi(),
            )
            .with_long(self.long().meet(mode))
            .with_short(self.short().meet(mode));
        let normal = kept.normalised();
        // No part may include `mode` alone, as when U is cut from IX and S.
        let kept = if normal.is_empty() { kept } else { normal };
        match normal.mode() == mode {
            true => normal,
            false if self.long().writes() => kept.with_long(mode),
            false => kept.with_short(mode),
        }
    }

    /// Drops what a weakened entry can no longer justify. One that holds nothing becomes empty.
    #[must_use]
    pub(super) fn normalised(self) -> Entry {
        let unused = (u64::from(self.long() == Mode::N) * ASKED_LONG)
            | (u64::from(self.short() == Mode::N) * ASKED_SHORT);
        match self.base() {
            Mode::N => Entry::EMPTY,
            base => self
                .with_flag(unused, false)
                .with_escalation(self.escalation().meet(base.escalated()), self.is_semi()),
        }
    }
}
