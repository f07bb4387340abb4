//! Escalation: taking a coarse lock, and moving the locks below it from the table into notes.

use super::ancestors::Located;
use super::changes;
use super::entry::{Entry, Form};
use super::holder::Holder;
use super::lock::Locker;
use super::log::{LogWriter, Position};
use super::raise;
use super::requester::{Blocked, Terms};
use super::shared::Counter;
use crate::mode::Mode;
use crate::table::{Address, Manner, Refusal};

/// Takes `mode` on a resource, and then the lock that stands for all that is held below it.
pub(super) fn on_request(txn: &mut Locker<'_>, address: Address<'_>, mode: Mode) -> Option<()> {
    let at = txn.locate(&address).at;
    let old = txn.entry_or_empty(at);
    let mode = mode.join(old.base().meet(Mode::IX));
    if mode == Mode::N {
        return Some(());
    }
    let (parent, hash) = txn.reach(address, mode, false)?;
    let new = (old.joined(mode, false)).with_escalation(old.base().join(mode).escalated(), false);
    let Some(at) = at else {
        return txn.take_anyhow(parent, address.key, hash, new).map(drop);
    };
    raise::grant(txn, at, old, new, parent, false)?;
    // After a wait, the entry has changed already.
    let is_new = old != txn.entry(at) || txn.ledger.journal().has_strengthened(at);
    absorb(txn, at, is_new);
    Some(())
}

/// Escalates the transaction's locks under `file` if that needs no wait. With `semi`, the locks
/// below stay where they are. A policy's choice is not the transaction's to undo.
pub(crate) fn by_policy(
    txn: &mut Locker<'_>,
    file: Address<'_>,
    semi: bool,
) -> Result<(), Blocked> {
    txn.catch_up(|_| false);
    let Located { above, at, .. } = txn.locate(&file);
    let at = at.ok_or(Refusal::Conflict)?;
    let old = txn.entry(at);
    let waits_here = txn.pending().is_some_and(|pending| {
        let mut ancestors = txn.ledger.upwards(pending.record.parent);
        pending.at == Some(at) || ancestors.any(|above| above == at)
    });
    let has_children = txn.ledger.families().0.of(at).is_some();
    let is_vain = !txn.site().governed && is_opposed(&txn.ledger, at);
    if waits_here
        || is_vain
        || !has_children
        || (semi && old.escalation() != Mode::N && !old.is_semi())
    {
        return Err(Refusal::Conflict.into());
    }
    let new = old.with_escalation(old.base().escalated(), semi);
    txn.persist(&mut Terms::of(Manner::Polite), |txn| {
        raise::raise_to(txn, at, new, above)
    })?;
    // Unless the policy got the coarse lock itself, now or by a semi-escalation, it may have passed waiters.
    let is_earned =
        old.mode() != new.mode() || (old.is_semi() && old.escalation().includes(new.escalation()));
    txn.ledger.journal().backdate_escalation(at, new, is_earned);
    let is_new = old != txn.entry(at);
    match semi {
        true => txn
            .shared()
            .count(Counter::SemiEscalations, usize::from(!old.is_semi())),
        false => absorb(txn, at, is_new),
    }
    Ok(())
}

/// Whether it is plain that another holder keeps a transaction that is not waiting from escalating an entry.
pub(super) fn is_opposed(log: &LogWriter, at: Position) -> bool {
    let entry = log.get(at);
    let wanted = entry.base().escalated();
    !entry.form().is_note()
        && !entry.mode().includes(wanted)
        && log.slot(at).shows_rival(entry.mode(), wanted)
}

/// Takes back the semi-escalation of a file.
pub(crate) fn undo_semi(txn: &mut Locker<'_>, file: Address<'_>) {
    let Some(at) = txn.locate(&file).at else {
        return;
    };
    txn.catch_up(|pending| pending.at == Some(at));
    let old = txn.entry(at);
    if old.is_semi() {
        changes::weaken(txn, at, old.with_escalation(Mode::N, false));
    }
}

/// Turns the locks below an escalated entry into notes. `is_new` says that the entry has changed for it.
fn absorb(holder: &mut Holder<'_>, top: Position, is_new: bool) {
    if !holder.entry(top).is_inner() {
        return;
    }
    let (families, log) = holder.ledger.families();
    let taken = families.take_unimplied(log, top);
    (holder.shared()).count(
        Counter::Escalations,
        usize::from(is_new || !taken.is_empty()),
    );
    let forget = holder.ledger.implied() + taken.len() > holder.site().note_limit;
    let mut buffer = Vec::new();
    holder.local.pool.sound();
    if !taken.is_empty() {
        holder.shift(top);
    }
    for &at in taken.iter().rev() {
        let old = holder.ledger.record(at);
        let new = match forget && !old.entry.is_inner() {
            true => Entry::EMPTY,
            false => holder.hidden(at, Form::Implied, &mut buffer),
        };
        holder.ledger.set(at, new);
        holder.give_back(old, new);
    }
    if forget && !taken.is_empty() {
        // What was forgotten may be older than any savepoint, so no rollback may undo this.
        let entry = holder.entry(top);
        holder.ledger.set(top, entry.made_lossy(entry.escalation()));
        holder.ledger.journal().make_lossy(top, entry.escalation());
        holder.pop_holes();
    }
}
