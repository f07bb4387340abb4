//! Making a lock that the transaction has already stronger, in whichever form it is held.
//!
//! As in `lock.rs`, nothing here waits: a step that cannot go on returns `None` and keeps the reason.

use super::entry::{Entry, Form};
use super::log::{Position, Record};
use super::requester::{Blocked, Requester};
use super::scope::Scope;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Change, Insertion};

/// Adds a request to an entry. It is compiled for one in the expected form that a like request has made.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn strengthen(
    txn: &mut Requester<'_>,
    form: Form,
    at: Position,
    parent: Scope,
    request: Entry,
) -> Option<Position> {
    let expected = txn.entry(at).as_made_by(request, form);
    match expected.filter(|_| request.is_only_long()) {
        Some(old) => grant(
            txn,
            at,
            old,
            old.granted(request.as_only_long()),
            parent,
            request.is_inner(),
        ),
        None => strengthen_any(txn, at, parent, request),
    }
}

/// As `strengthen`, with no expectation.
#[inline(never)]
pub(super) fn strengthen_any(
    txn: &mut Requester<'_>,
    at: Position,
    parent: Scope,
    request: Entry,
) -> Option<Position> {
    let old = txn.entry(at);
    let is_ancestor = request.is_inner();
    grant(txn, at, old, old.granted(request), parent, is_ancestor)?;
    if is_ancestor && txn.credit().is_some() && txn.entry(at).is_budgeted() != old.is_budgeted() {
        // It was implied, and has used the request's credit. More is needed before the next intention lock.
        return txn.stop(Blocked::Raced);
    }
    Some(at)
}

/// As `raise_to`, at the transaction's own request. A rollback can undo it, and the entry is now needed
/// for its own sake, even if it does not change.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn grant(
    txn: &mut Requester<'_>,
    at: Position,
    old: Entry,
    new: Entry,
    parent: Scope,
    is_ancestor: bool,
) -> Option<Position> {
    if new != old {
        let raised = raise(txn, at, old, new, parent);
        // A refusal must leave no trace, but a grant that is waited for comes by another way.
        if new.bare() != old.bare() && (raised.is_some() || txn.pending().is_some()) {
            txn.ledger.record_change(at, old, is_ancestor);
        }
        raised?;
    }
    txn.ledger.detach(at);
    Some(at)
}

/// Makes an entry the stronger `new`, in the table if that is where it belongs.
#[inline(never)]
pub(super) fn raise_to(
    txn: &mut Requester<'_>,
    at: Position,
    new: Entry,
    parent: Scope,
) -> Option<()> {
    raise(txn, at, txn.entry(at), new, parent)
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn raise(
    txn: &mut Requester<'_>,
    at: Position,
    old: Entry,
    new: Entry,
    parent: Scope,
) -> Option<()> {
    let change = Change::mode(old.mode(), new.mode());
    // SAFETY: the entry keeps or owns its slot (C2).
    let slot = unsafe { old.slot().get() };
    let is_raised = if old.form() == Form::Counted {
        change.from == change.to || slot.grant_now(change)
    } else if old.form() == Form::Cell {
        change.from == change.to || (change.to == Mode::IX && txn.table().strengthen_cell(slot))
    } else {
        old.form() == Form::Covered && txn.credit().is_none() && parent.context().is_only_covered()
    };
    if !is_raised {
        aside();
        return raise_anyhow(txn, at, new, parent);
    }
    txn.ledger.replace(at, old, new);
    Some(())
}

#[inline(never)]
fn raise_anyhow(txn: &mut Requester<'_>, at: Position, new: Entry, parent: Scope) -> Option<()> {
    let record = txn.ledger.record(at);
    let old = record.entry;
    let slot = txn.ledger.slot(at);
    if old.form().is_note() {
        return raise_note(txn, at, new, parent);
    } else if old.is_in_cell() {
        // It moves into the counters, to be raised there.
        let counted = |entry: Entry| entry.placed(slot.id(), Form::Counted);
        txn.table().force(slot, Change::mode(Mode::N, old.mode()));
        txn.ledger.set(at, counted(old));
        txn.table()
            .lower_cell(slot, Change::mode(old.mode(), Mode::N));
        return raise_to(txn, at, counted(new), parent);
    }
    let change = Change::mode(old.mode(), new.mode());
    txn.ask(
        Some(at),
        Record {
            entry: new,
            ..record
        },
        |table, asker| table.raise(slot, change, asker).map_err(Some),
    )?;
    txn.ledger.set(at, new);
    Some(())
}

fn raise_note(txn: &mut Requester<'_>, at: Position, new: Entry, parent: Scope) -> Option<()> {
    let note = txn.ledger.record(at);
    let form = parent.context().form(note.entry, new.mode());
    if new.is_asked() && form != Form::Implied && !note.entry.is_budgeted() && !txn.borrow(1) {
        return txn.stop(Blocked::Budget);
    } else if form != Form::Counted {
        txn.ledger.set(at, new.placed(note.entry.slot(), form));
        return Some(());
    }
    let mut buffer = Vec::new();
    let name = txn.ledger.name_of(at, &mut buffer);
    let trail = txn.ledger.trail_to(at);
    let entry = match txn.table().insert(name, new.mode(), trail) {
        Insertion::Inserted(slot) => new.placed(slot, form),
        Insertion::Raced => return txn.stop(Blocked::Raced),
        Insertion::Found(found) => {
            let entry = new.placed(found.slot.id(), form);
            txn.ask(Some(at), Record { entry, ..note }, |table, asker| {
                table.join(found, name, Change::mode(Mode::N, new.mode()), asker)
            })?;
            entry
        }
    };
    txn.ledger.set(at, entry);
    txn.recycle_note(note.entry);
    Some(())
}
