//! Taking a *run* of short locks on children of one handle, and making some of them long.

use super::entry::Entry;
use super::holder::Holder;
use super::ledger::Needs;
use super::lock::Locker;
use crate::mode::Mode;
use crate::table::Node;

/// A run fetches the bucket of the key that is this many further on.
const AHEAD: usize = 16;

/// Starts a new run, and returns its length. It ends before the first key that is refused. It is
/// empty unless the intention locks are held, and there is neither a budget nor a coarse lock.
pub(crate) fn lock(txn: &mut Locker<'_>, base: &Node, keys: &[&[u8]], mode: Mode) -> usize {
    txn.ledger.run().start(mode);
    let recalled = txn.ledger.recall(base, Needs::for_request(mode, true));
    let Some(parent) = recalled.filter(|_| !txn.site().metered && mode != Mode::N) else {
        return 0;
    };
    let context = parent.context();
    if context.hides() && !context.is_only_covered() {
        return 0;
    }
    let hashing = txn.site().table.hashing();
    let now = txn.table_now();
    let request = Entry::request(mode, true);
    let mut hashes = [0; AHEAD];
    for turn in 0..keys.len() + AHEAD {
        let hash = &mut hashes[turn % AHEAD];
        if let Some(due) = turn.checked_sub(AHEAD) {
            let taken = txn.take(parent, keys[due], *hash, request);
            let Some(at) = taken else { return due };
            txn.ledger.run().add(at);
        }
        if let Some(&key) = keys.get(turn) {
            *hash = hashing.of(base.hash, key.into());
            if !context.hides() {
                now.prefetch(*hash);
            }
        }
    }
    keys.len()
}

/// Makes the run's next locks long. Their parent has the long intention lock for that.
pub(crate) fn keep(holder: &mut Holder<'_>, count: usize) {
    let ledger = &mut holder.ledger;
    for _ in 0..count {
        let (at, mode) = ledger.run().keep_next();
        // A lock of a forgotten scan can have been taken away, and its place given to another.
        let old = (at < ledger.len()).then(|| ledger.get(at));
        let Some(old) = old.filter(|old| old.base().includes(mode)) else {
            continue;
        };
        let new = old.lengthened(mode);
        if new != old {
            ledger.record_change(at, old, false);
            ledger.replace(at, old, new);
        }
        ledger.detach(at);
    }
}
