//! Making a lock that the transaction has already stronger, in whichever form it is held.
//!
//! As in `lock.rs`, nothing here waits: a step that cannot go on returns `None` and keeps the reason.

use super::entry::{Entry, Form};
use super::held::Held;
use super::log::{Position, Record};
use super::scope::{Context, Scope};
use super::terms::Blocked;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Change, Insertion, NO_POSITION, Node};

impl Held<'_> {
    /// Adds a request to an entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn strengthen(
        &mut self,
        at: Position,
        parent: Scope,
        request: Entry,
    ) -> Option<Position> {
        self.strengthen_as(Form::Counted, at, parent, request)
    }

    /// As `strengthen`, and compiled for an entry in the expected form that a like request has made.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn strengthen_as(
        &mut self,
        form: Form,
        at: Position,
        parent: Scope,
        request: Entry,
    ) -> Option<Position> {
        let expected = self.entry(at).as_made_by(request, form);
        match expected.filter(|_| request.is_only_long()) {
            Some(old) => self.strengthen_from(at, old, parent, request.as_only_long()),
            None => self.strengthen_any(at, parent, request),
        }
    }

    #[inline(never)]
    fn strengthen_any(&mut self, at: Position, parent: Scope, request: Entry) -> Option<Position> {
        self.strengthen_from(at, self.entry(at), parent, request)
    }

    /// As `strengthen`, for an ancestor that has no bound handle. Returns its scope.
    #[inline(never)]
    pub(super) fn strengthen_keyed(
        &mut self,
        at: Position,
        parent: Scope,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        self.strengthen(at, parent, intention.as_intention())?;
        Some(self.open(parent, at, self.entry(at), hash))
    }

    /// As `strengthen`, for a bound handle. Returns its scope.
    #[inline(never)]
    pub(super) fn strengthen_bound(
        &mut self,
        at: Position,
        parent: Scope,
        node: &Node,
        request: Entry,
    ) -> Option<Scope> {
        const WRITING: Entry = Entry::intention(Mode::X, false);
        let reading = self.entry(at).as_made_by(WRITING, Form::Cell);
        let entry =
            if let Some(old) = reading.filter(|old| request == WRITING && old.long() == Mode::IS) {
                self.strengthen_from(at, old.with_long(Mode::IS), parent, WRITING)?;
                WRITING
            } else {
                self.strengthen_any(at, parent, request)?;
                self.entry(at)
            };
        let is_dynamic = node.bound().granularity(parent.is_dynamic()).0;
        let scope = (self.open(parent, at, entry, node.hash)).with_dynamic(is_dynamic);
        if request.is_inner() {
            self.own.ledger.remember(node, scope);
        }
        Some(scope)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn strengthen_from(
        &mut self,
        at: Position,
        old: Entry,
        parent: Scope,
        request: Entry,
    ) -> Option<Position> {
        let new = old.granted(request);
        if new != old {
            if new.bare() != old.bare() {
                self.own.journal.record(at, old);
                if request.is_inner() {
                    self.own.journal.record_in_attempt(at, old);
                }
            }
            self.raise_from(at, old, new, parent.context())?;
        }
        self.own.copies.detach(at);
        Some(at)
    }

    /// Makes an entry the stronger `new`, in the table if that is where it belongs.
    #[inline(never)]
    pub(super) fn raise(&mut self, at: Position, new: Entry, context: Context) -> Option<()> {
        self.raise_from(at, self.entry(at), new, context)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn raise_from(&mut self, at: Position, old: Entry, new: Entry, context: Context) -> Option<()> {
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
            return self.raise_anyhow(at, new, context);
        }
        self.replace(at, old, new);
        Some(())
    }

    #[inline(never)]
    fn raise_anyhow(&mut self, at: Position, new: Entry, context: Context) -> Option<()> {
        let record = self.own.ledger.record(at);
        match record.entry.form() {
            Form::Covered | Form::Implied => return self.raise_note(at, new, context),
            Form::Cell => return self.raise_from_cell(at, new, context),
            Form::Counted => {}
        }
        let slot = self.own.ledger.slot(at);
        let change = Change::mode(record.entry.mode(), new.mode());
        if let Err(refusal) = self.ask(record.parent, |table, asker| {
            table.raise(slot, change, asker)
        }) {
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
    fn raise_from_cell(&mut self, at: Position, new: Entry, context: Context) -> Option<()> {
        let old = self.entry(at);
        let slot = self.own.ledger.slot(at);
        self.table().force(slot, Change::mode(Mode::N, old.mode()));
        self.set(at, old.placed(slot.id(), Form::Counted));
        self.table()
            .lower_cell(slot, Change::mode(old.mode(), Mode::N));
        self.raise(at, new.placed(slot.id(), Form::Counted), context)
    }

    fn raise_note(&mut self, at: Position, new: Entry, context: Context) -> Option<()> {
        let old = self.entry(at);
        let form = context.form(old, new.mode());
        let is_newly_budgeted = new.is_asked() && form != Form::Implied && !old.is_budgeted();
        if self.env.metered && is_newly_budgeted && !self.purse().borrow(1) {
            return self.stop(Blocked::Budget);
        } else if form == Form::Counted {
            return self.publish(at, new);
        }
        self.set(at, new.placed(old.slot(), form));
        Some(())
    }

    /// Turns a note into the lock `new` in the table.
    #[inline(never)]
    pub(super) fn publish(&mut self, at: Position, new: Entry) -> Option<()> {
        let mut buffer = Vec::new();
        let name = self.name_of(at, &mut buffer);
        let note = self.own.ledger.record(at);
        let placed = |slot| Record {
            entry: new.placed(slot, Form::Counted),
            ..note
        };
        let slot = match self.table().insert(name, new.mode(), NO_POSITION) {
            Insertion::Inserted(slot) => slot,
            Insertion::Raced => return self.stop(Blocked::Raced),
            Insertion::Found(found) => {
                let change = Change::mode(Mode::N, new.mode());
                let joined = self.ask(note.parent, |table, asker| {
                    table.join(found, name, change, asker)
                });
                if let Err(refusal) = joined {
                    return self.refused(refusal, Some(at), placed(found.slot.id()));
                }
                found.slot.id()
            }
        };
        self.set(at, placed(slot).entry);
        self.recycle_note(note.entry);
        Some(())
    }
}
