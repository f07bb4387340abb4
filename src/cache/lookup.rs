//! What a transaction holds on one resource. Nothing here takes or changes a lock.

use super::ancestors::Located;
use super::lock::Locker;
use super::log::Position;
use super::scope::Contexts;
use crate::mode::Mode;
use crate::table::Address;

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
