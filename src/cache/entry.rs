//! One transaction's lock on one resource, in one word.
//!
//! | Bits  | Field       | Meaning |
//! |-------|-------------|---------|
//! | 0–4   | long        | the mode held until the transaction ends |
//! | 5–9   | short       | the mode held until short locks are released |
//! | 10–11 | escalation  | none, S or X; never more than long and short allow below |
//! | 12–13 | form        | where the lock is held |
//! | 14–15 | `ASKED_*`   | the long or short part was asked for directly, so the budget counts it |
//! | 16    | `INNER`     | a claim refers to the entry, and there may be locks below |
//! | 17    | `LOSSY`     | locks below were forgotten, so the escalation must stay |
//! | 18    | `SEMI`      | the escalation keeps others out, but locks below are still published |
//! | 19–63 | slot        | the slot's address, divided by 8 |
//!
//! The empty entry is a hole in a log.

use crate::mode::Mode;
use crate::table::SlotId;

const SHORT: u32 = 5;
const ESCALATION: u32 = 10;
const FORM: u32 = 12;
const ASKED_LONG: u64 = 1 << 14;
const ASKED_SHORT: u64 = 1 << 15;
const INNER: u64 = 1 << 16;
const LOSSY: u64 = 1 << 17;
const SEMI: u64 = 1 << 18;
const SLOT: u32 = 19;

/// Where a lock is held.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Form {
    /// In the slot's counters.
    Counted,
    /// In one of the cache's cells.
    Cell,
    /// Noted under a cover. The slot is the cache's own and is not linked.
    Covered,
    /// Noted under an ancestor's lock that implies it. The slot is as for `Covered`.
    Implied,
}

impl Form {
    #[inline]
    pub(crate) fn is_note(self) -> bool {
        matches!(self, Form::Covered | Form::Implied)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(pub(super) u64);

impl Entry {
    pub(crate) const EMPTY: Entry = Entry(0);

    /// A long lock that was asked for directly, to be `filled`.
    #[inline]
    pub(super) fn template(form: Form) -> Entry {
        Entry(ASKED_LONG).placed(SlotId(0), form)
    }

    #[inline]
    #[must_use]
    pub(super) fn filled(self, slot: SlotId, mode: Mode) -> Entry {
        Entry(self.0 | slot.0 << (SLOT - 3) | mode.code() as u64)
    }

    /// Whether it is a long IS or IX that was taken only on the way down.
    pub(super) fn is_mere_intention(self) -> bool {
        Mode::IX.includes(self.long())
            && self
                == Entry::EMPTY
                    .with_long(self.long())
                    .made_inner()
                    .placed(self.slot(), self.form())
    }

    /// Whether it is a counted lock with only a long part, as most are.
    #[inline]
    pub(super) fn is_plain(self) -> bool {
        (self.0 % ASKED_LONG).wrapping_sub(1) < (1 << SHORT) - 1
    }

    #[inline]
    fn with_field(self, shift: u32, width: u32, value: u64) -> Entry {
        Entry(self.0 & !(((1 << width) - 1) << shift) | value << shift)
    }

    #[inline]
    fn with_flag(self, flag: u64, set: bool) -> Entry {
        Entry(if set { self.0 | flag } else { self.0 & !flag })
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self == Entry::EMPTY
    }

    #[inline]
    pub(crate) fn slot(self) -> SlotId {
        SlotId(self.0 >> SLOT << 3)
    }

    #[inline]
    pub(crate) fn form(self) -> Form {
        match (self.0 >> FORM) % 4 {
            0 => Form::Counted,
            1 => Form::Cell,
            2 => Form::Covered,
            _ => Form::Implied,
        }
    }

    #[inline]
    #[must_use]
    pub(super) fn placed(self, slot: SlotId, form: Form) -> Entry {
        Entry((self.0 % (1 << SLOT)) | slot.0 << (SLOT - 3)).with_field(FORM, 2, form as u64)
    }

    #[inline]
    pub(super) fn long(self) -> Mode {
        Mode::from_code(self.0)
    }

    #[inline]
    pub(super) fn short(self) -> Mode {
        Mode::from_code(self.0 >> SHORT)
    }

    #[inline]
    pub(super) fn escalation(self) -> Mode {
        [Mode::N, Mode::S, Mode::X, Mode::N][(self.0 >> ESCALATION) as usize % 4]
    }

    /// What was asked for, here or below.
    #[inline]
    pub(super) fn base(self) -> Mode {
        self.long().join(self.short())
    }

    /// What others see.
    #[inline]
    pub(crate) fn mode(self) -> Mode {
        if self.0 % (1 << FORM) < 1 << SHORT {
            self.long()
        } else {
            self.base().join(self.escalation())
        }
    }

    /// What locks below need no publishing for.
    #[inline]
    pub(super) fn implied(self) -> Mode {
        if self.is_semi() {
            self.base().implied()
        } else {
            self.mode().implied()
        }
    }

    #[inline]
    #[must_use]
    pub(super) fn with_long(self, mode: Mode) -> Entry {
        self.with_field(0, 5, mode.code() as u64)
    }

    #[inline]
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
    #[inline]
    #[must_use]
    pub(super) fn joined(self, mode: Mode, short: bool) -> Entry {
        match short {
            false => self.with_long(self.long().join(mode)),
            true if self.base().includes(mode) => self,
            true => self.with_short(self.short().join(mode)),
        }
    }

    /// As `joined`, for a direct request. One that adds nothing to what others see stays free.
    #[inline]
    #[must_use]
    pub(super) fn joined_directly(self, mode: Mode, short: bool) -> Entry {
        let new = self.joined(mode, short);
        let asked = new != self && (self.is_asked() || new.mode() != self.mode());
        if asked {
            new.with_flag(if short { ASKED_SHORT } else { ASKED_LONG }, true)
        } else {
            new
        }
    }

    #[inline]
    pub(super) fn is_asked(self) -> bool {
        self.0 & (ASKED_LONG | ASKED_SHORT) != 0
    }

    /// Whether the budget counts it.
    #[inline]
    pub(crate) fn is_budgeted(self) -> bool {
        self.is_asked() && self.form() != Form::Implied
    }

    #[inline]
    pub(super) fn is_inner(self) -> bool {
        self.0 & INNER != 0
    }

    #[inline]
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

    #[inline]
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
