//! Taking a [`Run`](super::shorts::Run) of short locks, and making some of them long.

use super::entry::Entry;
use super::held::Held;
use super::index::Needs;
use crate::mode::Mode;
use crate::table::Node;

/// A run fetches the bucket of the key that is this many further on.
const AHEAD: usize = 16;

impl Held<'_> {
    /// Starts a new run, and returns its length. It ends before the first key that is refused. It is
    /// empty unless the intention locks are held, and there is neither a budget nor a coarse lock.
    pub(crate) fn lock_run(&mut self, base: &Node, keys: &[&[u8]], mode: Mode) -> usize {
        self.own.ledger.run().start(mode);
        let recalled = self.own.ledger.recall(base, Needs::for_request(mode, true));
        let Some(parent) = recalled.filter(|_| !self.env.metered && mode != Mode::N) else {
            return 0;
        };
        let context = parent.context();
        if context.hides() && !context.is_only_covered() {
            return 0;
        }
        let hashing = self.env.table.hashing();
        let now = self.table_now();
        let request = Entry::request(mode, true);
        let mut hashes = [0; AHEAD];
        for turn in 0..keys.len() + AHEAD {
            let hash = &mut hashes[turn % AHEAD];
            if let Some(due) = turn.checked_sub(AHEAD) {
                let taken = self.take(parent, keys[due], *hash, request);
                let Some(at) = taken else { return due };
                self.own.ledger.run().add(at);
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
    pub(crate) fn keep_of_run(&mut self, count: usize) {
        for _ in 0..count {
            let (at, mode) = self.own.ledger.run().keep_next();
            let old = self.entry(at);
            let new = old.lengthened(mode);
            if new != old {
                self.own.journal.record(at, old);
                self.replace(at, old, new);
            }
            self.own.copies.detach(at);
        }
    }
}
