//! Making a lock that the transaction has already stronger, in whichever form it is held.
//!
//! As in `lock.rs`, nothing here waits: a step that cannot go on returns `None` and keeps the reason.

use super::Asker;
use super::ancestors::Place;
use super::entry::{Entry, Form};
use super::held::{Blocked, Held};
use super::log::{Position, Record};
use super::scope::Context;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Change, Insertion, NO_POSITION};

impl Held<'_> {
    /// Adds a request to an entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn strengthen(
        &mut self,
        at: Position,
        parent: Place,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let old = self.entry(at);
        // Apart, so that the usual entries are known to have one part.
        match old.is_only_long() && request.is_only_long() {
            true => self.strengthen_from(
                at,
                old.as_only_long(),
                parent,
                request.as_only_long(),
                asker,
            ),
            false => self.apart(move |held| held.strengthen_from(at, old, parent, request, asker)),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn strengthen_from(
        &mut self,
        at: Position,
        old: Entry,
        parent: Place,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let new = old.granted(request);
        if new != old {
            if new.bare() != old.bare() {
                self.own.journal.record(at, old);
                if request.is_inner() {
                    self.own.journal.record_in_attempt(at, old);
                }
            }
            self.raise_from(at, old, new, self.scope(parent).context(), asker)?;
        }
        self.own.copies.detach(at);
        Some(at)
    }

    /// Makes an entry the stronger `new`, in the table if that is where it belongs.
    #[inline(never)]
    pub(super) fn raise(
        &mut self,
        at: Position,
        new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        self.raise_from(at, self.entry(at), new, context, asker)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn raise_from(
        &mut self,
        at: Position,
        old: Entry,
        new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        let change = Change::mode(old.mode(), new.mode());
        // SAFETY: the entry keeps or owns its slot (C2).
        let slot = unsafe { old.slot().get() };
        let is_raised = if old.form() == Form::Counted {
            change.from == change.to || slot.grant_now(change)
        } else if old.form() == Form::Cell {
            change.from == change.to
                || (change.to == Mode::IX && self.table().strengthen_cell(slot))
        } else {
            old.form() == Form::Covered && !self.env.metered && context.is_only_covered()
        };
        if !is_raised {
            aside();
            return self.raise_anyhow(at, new, context, asker);
        }
        self.replace(at, old, new);
        Some(())
    }

    #[inline(never)]
    fn raise_anyhow(
        &mut self,
        at: Position,
        new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        let record = self.own.ledger.record(at);
        match record.entry.form() {
            Form::Covered | Form::Implied => return self.raise_note(at, new, context, asker),
            Form::Cell => return self.raise_from_cell(at, new, context, asker),
            Form::Counted => {}
        }
        let slot = self.own.ledger.slot(at);
        let change = Change::mode(record.entry.mode(), new.mode());
        if let Err(refusal) = self.table().raise(slot, change, asker) {
            return self.refused(
                Some(refusal),
                Some(at),
                Record {
                    entry: new,
                    ..record
                },
            );
        }
        self.set(at, new);
        Some(())
    }

    /// Moves a lock from its cell into the counters, and raises it there.
    fn raise_from_cell(
        &mut self,
        at: Position,
        new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        let old = self.entry(at);
        let slot = self.own.ledger.slot(at);
        self.table().force(slot, Change::mode(Mode::N, old.mode()));
        self.set(at, old.placed(slot.id(), Form::Counted));
        self.table()
            .lower_cell(slot, Change::mode(old.mode(), Mode::N));
        self.raise(at, new.placed(slot.id(), Form::Counted), context, asker)
    }

    fn raise_note(
        &mut self,
        at: Position,
        new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        let old = self.entry(at);
        let form = context.form(old, new.mode());
        let is_newly_budgeted = new.is_asked() && form != Form::Implied && !old.is_budgeted();
        if self.env.metered && is_newly_budgeted && !self.purse().borrow(1) {
            return self.stop(Blocked::Budget);
        } else if form == Form::Counted {
            return self.publish(at, new, asker);
        }
        self.set(at, new.placed(old.slot(), form));
        Some(())
    }

    /// Turns a note into the lock `new` in the table. It tries again after a lost race.
    #[inline(never)]
    pub(super) fn publish(
        &mut self,
        at: Position,
        new: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        let mut buffer = Vec::new();
        let name = self.name_of(at, &mut buffer);
        let note = self.own.ledger.record(at);
        let placed = |slot| Record {
            entry: new.placed(slot, Form::Counted),
            ..note
        };
        let published =
            self.persist(
                |held| match held.table().insert(name, new.mode(), NO_POSITION) {
                    Insertion::Inserted(slot) => Some(slot),
                    Insertion::Found(found) => match held.table().join(
                        found,
                        name,
                        Change::mode(Mode::N, new.mode()),
                        asker,
                    ) {
                        Ok(()) => Some(found.slot.id()),
                        Err(refusal) => held.refused(refusal, Some(at), placed(found.slot.id())),
                    },
                    Insertion::Raced => held.stop(Blocked::Raced),
                },
            );
        self.set(at, placed(published.ok()?).entry);
        self.recycle_note(note.entry);
        Some(())
    }
}
