//! Several requests that stand or fall together.

use super::{Savepoint, Transaction};

/// A transaction whose new locks are given back when this is dropped, unless they were kept.
pub(crate) struct Tentative<'t> {
    pub txn: &'t mut Transaction,
    start: Savepoint,
    is_kept: bool,
}

impl<'t> Tentative<'t> {
    pub(crate) fn new(txn: &'t mut Transaction) -> Tentative<'t> {
        Tentative {
            start: txn.savepoint(),
            txn,
            is_kept: false,
        }
    }

    pub(crate) fn keep(mut self) {
        self.is_kept = true;
    }
}

impl Drop for Tentative<'_> {
    fn drop(&mut self) {
        // Neither call can fail: the savepoint is this transaction's latest.
        if !self.is_kept {
            _ = self.txn.rollback(&self.start);
        }
        _ = self.txn.release_savepoint(self.start.clone());
    }
}
