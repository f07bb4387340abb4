//! What a transaction holds on one resource. Nothing here takes or changes a lock.

use super::ancestors::Located;
use super::entry::Form;
use super::lock::Locker;
use super::log::Position;
use super::scope::Contexts;
use crate::mode::Mode;
use crate::table::{Address, SlotId};

/// The mode recorded on a resource, and that together with what its ancestors imply.
pub(crate) fn modes(txn: &mut Locker<'_>, address: Address<'_>) -> (Mode, Mode) {
    let Located { above, at, .. } = txn.locate(&address);
    let held = txn.entry_or_empty(at).mode();
    (held, held.join(above.context().implied()))
}

/// As `modes`, less what the request in progress has taken, since that may yet be undone.
pub(crate) fn settled_modes(txn: &mut Locker<'_>, address: Address<'_>) -> (Mode, Mode) {
    if !txn.ledger.has_request() {
        return modes(txn, address);
    }
    let Located { above, at, .. } = txn.locate(&address);
    let settled = |at| txn.ledger.settled(at);
    let held = at.map_or(Mode::N, |at| settled(at).mode());
    let hiders = Contexts::default().below(&txn.ledger, above.at(), settled);
    (held, held.join(hiders.context.implied()))
}

/// The long part of its lock on a resource, less what the request in progress has taken.
pub(crate) fn long_mode(txn: &mut Locker<'_>, address: Address<'_>) -> Mode {
    position(txn, address).map_or(Mode::N, |at| txn.ledger.settled(at).long())
}

/// Where its entry for a resource is.
pub(crate) fn position(txn: &mut Locker<'_>, address: Address<'_>) -> Option<Position> {
    txn.locate(&address).at
}

/// What it has in the counters of a resource and of its ancestors.
pub(crate) fn counted(txn: &mut Locker<'_>, address: Address<'_>) -> Vec<(SlotId, Mode)> {
    let Located { above, at, .. } = txn.locate(&address);
    let entries = (txn.ledger.upwards(at.unwrap_or(above.at()))).map(|at| txn.entry(at));
    (entries.filter(|entry| entry.form() == Form::Counted))
        .map(|entry| (entry.slot(), entry.mode()))
        .collect()
}

/// Leaves its cache's number at each ancestor of a resource on which it has a coarse lock in the table.
pub(crate) fn sign_above(txn: &mut Locker<'_>, address: Address<'_>) {
    let above = txn.locate(&address).above;
    let is_coarse = |&at: &Position| txn.entry(at).published().implied() != Mode::N;
    for at in txn.ledger.upwards(above.at()).filter(is_coarse) {
        txn.ledger.slot(at).sign(txn.shared().number);
    }
}
