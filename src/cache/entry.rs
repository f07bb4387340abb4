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
    pub(super) fn published(in_cell: bool) -> Form {
        if in_cell { Form::Cell } else { Form::Counted }
    }

    #[inline(always)]
    pub(crate) fn is_note(self) -> bool {
        matches!(self, Form::Covered | Form::Implied)
    }
}

/// A direct request for a long lock, as a type. Code that is compiled for it knows the other bits.
#[derive(Clone, Copy)]
pub(super) struct Long(Mode);

impl From<Long> for Entry {
    #[inline(always)]
    fn from(Long(mode): Long) -> Entry {
        Entry::request(mode, false)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(pub(super) u64);

impl Entry {
    pub(crate) const EMPTY: Entry = Entry(0);

    /// Whether it has no short part and is not escalated.
    #[inline(always)]
    pub(super) fn is_only_long(self) -> bool {
        self.0 % (1 << FORM) < 1 << SHORT
    }

    /// The same entry if it `is_only_long`, in a way that shows the compiler so.
    #[inline(always)]
    #[must_use]
    pub(super) fn as_only_long(self) -> Entry {
        Entry(self.0 & !((1 << FORM) - (1 << SHORT)))
    }

    /// The same entry if a long request like this one has made it, in this form and as no cover. It
    /// shows the compiler so.
    #[inline(always)]
    pub(super) fn as_made_by(self, request: Entry, form: Form) -> Option<Entry> {
        const KNOWN: u64 = ((1 << SLOT) - (1 << SHORT)) & !LISTED;
        let known = request.0 & (ASKED_LONG | INNER) | (form as u64) << FORM;
        (self.0 & KNOWN == known).then_some(Entry(self.0 & !KNOWN | known))
    }

    /// The same `request` or `intention`, in a way that shows the compiler what that can be.
    #[inline(always)]
    #[must_use]
    pub(super) fn as_request(self) -> Entry {
        Entry(self.0 & (((1 << ESCALATION) - 1) | ASKED_LONG | ASKED_SHORT | INNER))
    }

    #[inline(always)]
    pub(super) fn as_long(self) -> Option<Long> {
        (self.0 >> SHORT == ASKED_LONG >> SHORT).then_some(Long(self.long()))
    }

    /// The mode of a `request` or an `intention`, which has one part.
    #[inline(always)]
    pub(super) fn requested(self) -> Mode {
        Mode::from_code(self.0 | self.0 >> SHORT)
    }

    /// The same long `intention`, in a way that shows the compiler what that is.
    #[inline(always)]
    #[must_use]
    pub(super) fn as_long_intention(self) -> Entry {
        Entry((self.0 % 4) | INNER)
    }

    /// The same `intention`, in a way that shows the compiler what that is.
    #[inline(always)]
    #[must_use]
    pub(super) fn as_intention(self) -> Entry {
        Entry(self.0 & (3 | 3 << SHORT) | INNER)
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

    #[inline(always)]
    pub(super) fn is_in_cell(self) -> bool {
        self.0 & 3 << FORM == (Form::Cell as u64) << FORM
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

    /// Whether the two have one place, and are both listed or both not.
    #[inline(always)]
    pub(super) fn is_placed_as(self, other: Entry) -> bool {
        (self.0 ^ other.0) & (!0 << SLOT | COVER | LISTED | 3 << FORM) == 0
    }

    /// What a rollback must know of the entry, and nothing else.
    #[inline(always)]
    #[must_use]
    pub(super) fn bare(self) -> Entry {
        Entry(self.0 & (((1 << FORM) - 1) | ASKED_LONG | ASKED_SHORT | LOSSY | SEMI))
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

    #[inline(always)]
    pub(super) fn is_escalated(self) -> bool {
        self.0 & 3 << ESCALATION != 0
    }

    /// What was asked for, here or below.
    #[inline(always)]
    pub(super) fn base(self) -> Mode {
        if self.is_only_long() {
            self.long()
        } else {
            // In this order, the two are one index.
            self.short().join(self.long())
        }
    }

    /// What others see.
    #[inline(always)]
    pub(crate) fn mode(self) -> Mode {
        match () {
            () if self.is_only_long() => self.long(),
            () if self.is_escalated() => self.base().join(self.escalation()),
            () => self.base(),
        }
    }

    /// What the table counts for it.
    pub(super) fn published(self) -> Mode {
        match self.form().is_note() {
            true => Mode::N,
            false => self.mode(),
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

    /// A direct request for a mode other than N, which is also the entry that it makes if there is none.
    #[inline(always)]
    pub(super) fn request(mode: Mode, short: bool) -> Entry {
        let code = mode.code() as u64;
        Entry(if short {
            code << SHORT | ASKED_SHORT
        } else {
            code | ASKED_LONG
        })
    }

    /// As `request`, for the intention lock that it needs on an ancestor.
    #[inline(always)]
    pub(super) const fn intention(mode: Mode, short: bool) -> Entry {
        Entry((mode.intention().code() as u64) << if short { SHORT } else { 0 } | INNER)
    }

    /// The entry with `mode` added for one duration, or unchanged if that part includes it.
    #[inline(always)]
    #[must_use]
    pub(super) fn joined(self, mode: Mode, short: bool) -> Entry {
        match short {
            false => self.with_long(self.long().join(mode)),
            true if self.base().includes(mode) => self,
            true => self.with_short(self.short().join(mode)),
        }
    }

    /// The entry after a request. A direct one that adds nothing to what others see stays free.
    #[inline(always)]
    #[must_use]
    pub(super) fn granted(self, request: Entry) -> Entry {
        let new = match request.short() {
            Mode::N => self.joined(request.long(), false),
            short => self.joined(short, true),
        };
        let counts = new != self && (self.is_asked() || new.mode() != self.mode());
        Entry(
            new.0
                | request.0
                    & if counts {
                        INNER | ASKED_LONG | ASKED_SHORT
                    } else {
                        INNER
                    },
        )
    }

    /// The entry after a long request for a mode that it includes, less a short part that adds nothing then.
    #[inline(always)]
    #[must_use]
    pub(super) fn lengthened(self, mode: Mode) -> Entry {
        let short = Entry::request(mode, true);
        let long = Entry::request(mode, false);
        if self.bare() == short {
            return Entry(self.0 ^ short.0 ^ long.0);
        }
        let new = self.granted(long);
        match new.long().includes(new.short()) {
            true => new.with_short(Mode::N).normalised(),
            false => new,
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
        if earlier.is_empty() {
            return earlier;
        }
        let kept = earlier.0 | !(ASKED_LONG | ASKED_SHORT | LOSSY);
        // The policy takes back only semi-escalations, so a full one that replaced one would stay for good.
        let most = match earlier.is_semi() && !self.is_semi() {
            true => Mode::N,
            false => earlier.escalation(),
        };
        Entry(self.0 & kept)
            .with_long(self.long().meet(earlier.long()))
            .with_short(self.short().meet(earlier.short()))
            .with_escalation(self.escalation().meet(most), self.is_semi())
            .normalised()
    }

    /// The entry weakened so that others see exactly `mode`, which it includes. Each part keeps
    /// what it can, since a rollback may yet leave only one of them.
    #[must_use]
    pub(super) fn downgraded(self, mode: Mode) -> Entry {
        if mode == Mode::N {
            return Entry::EMPTY;
        }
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
            false if self.long().includes(Mode::IX) => {
                kept.with_long(kept.long().join(mode.node()))
            }
            false => kept.with_short(kept.short().join(mode.node())),
        }
    }

    /// Drops what a weakened entry can no longer justify. One that holds nothing becomes empty.
    #[must_use]
    pub(super) fn normalised(self) -> Entry {
        if self.0 % (1 << ESCALATION) == 0 {
            return Entry::EMPTY;
        }
        let unused = (u64::from(self.long() == Mode::N) * ASKED_LONG)
            | (u64::from(self.short() == Mode::N) * ASKED_SHORT);
        let escalation = self.escalation().meet(self.base().escalated());
        (self.with_flag(unused, false)).with_escalation(escalation, self.is_semi())
    }
}
