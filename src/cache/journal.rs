//! Undo records, for savepoints and for requests that fail half way.

use std::sync::Arc;

use super::entry::Entry;
use super::held::Held;
use super::run::Run;
use crate::sync::Map;

/// A savepoint's identity: the address of its allocation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Mark(Arc<()>);

pub(super) enum Record {
    /// The entry at this position was no more than this.
    Change(usize, Entry),
    Savepoint(Mark),
    /// The start of the request in progress.
    Request,
}

/// Empty unless a savepoint is set or a request is in progress.
#[derive(Default)]
pub(super) struct Journal {
    pub records: Vec<Record>,
    /// The size of the bookkeeping after it was last tidied.
    tidy_size: usize,
}

impl Journal {
    #[inline]
    pub(super) fn record(&mut self, at: usize, old: Entry) {
        if !self.records.is_empty() {
            self.records.push(Record::Change(at, old));
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        if !self.records.is_empty() || self.records.capacity() > 4096 {
            self.records.clear();
            self.records.shrink_to(4096);
        }
        self.tidy_size = 0;
    }

    #[inline]
    fn request(&self) -> Option<usize> {
        self.records
            .iter()
            .rposition(|record| matches!(record, Record::Request))
    }

    fn savepoint(&self, wanted: &Mark) -> Option<usize> {
        self.records.iter().rposition(
            |record| matches!(record, Record::Savepoint(mark) if Arc::ptr_eq(&mark.0, &wanted.0)),
        )
    }

    /// Removes the marker at `at` and those after it. The changes stay if an earlier marker needs them.
    #[inline]
    fn forget(&mut self, at: usize) {
        if at == 0 {
            self.records.clear();
        } else {
            self.records
                .extract_if(at.., |record| !matches!(record, Record::Change(..)))
                .for_each(drop);
        }
    }
}

impl Held<'_> {
    #[inline]
    pub(crate) fn begin_request(&mut self) {
        self.own.journal.records.push(Record::Request);
    }

    #[inline]
    pub(crate) fn commit_request(&mut self) {
        if let Some(at) = self.own.journal.request() {
            self.own.journal.forget(at);
        }
    }

    /// Gives up whatever the request in progress took. It must not be waiting.
    pub(crate) fn undo_request(&mut self) {
        if let Some(at) = self.own.journal.request() {
            self.undo_after(at);
            self.own.journal.records.pop();
        }
    }

    pub(crate) fn savepoint(&mut self) -> Mark {
        let mark = Mark::default();
        self.own
            .journal
            .records
            .push(Record::Savepoint(mark.clone()));
        mark
    }

    /// False if the savepoint is not one of this transaction's.
    pub(crate) fn rollback(&mut self, mark: &Mark) -> bool {
        self.own
            .journal
            .savepoint(mark)
            .map(|at| self.undo_after(at))
            .is_some()
    }

    /// False if the savepoint is not one of this transaction's.
    pub(crate) fn release_savepoint(&mut self, mark: &Mark) -> bool {
        self.own
            .journal
            .savepoint(mark)
            .map(|at| self.own.journal.forget(at))
            .is_some()
    }

    fn undo_after(&mut self, marker: usize) {
        let own: &mut super::Private = self.own;
        for record in own.journal.records.drain(marker + 1..) {
            match record {
                Record::Change(at, earlier) if at < own.log.len() => {
                    own.changes
                        .push((at, own.log.get(at), own.log.get(at).restored(earlier)));
                }
                _ => {}
            }
        }
        self.weaken_or_retain();
    }

    /// Keeps the log and its bookkeeping in proportion to the locks held. No request is in progress.
    pub(crate) fn tidy(&mut self) {
        if self.own.claims.are_too_many() {
            self.evict_claims(false);
        }
        let own: &mut super::Private = self.own;
        let size = own.holes + own.journal.records.len() + own.shorts.len();
        if size <= 2 * own.journal.tidy_size + (own.log.len() - own.holes) + super::index::SEARCHED
        {
            return;
        }
        let moved = own.log.compact(&self.cache.log);
        let new = |at| moved.get(at).copied().flatten();
        own.holes = 0;
        own.index.clear();
        own.run = Run::NONE;
        for at in 0..own.claims.active.len() {
            let claim = own.claims.active[at];
            own.claims[claim].entry = own.claims[claim].entry.and_then(new);
        }
        own.heirs = own
            .heirs
            .iter()
            .filter_map(|&(from, to)| new(from).zip(new(to)))
            .collect();
        own.shorts = (0..own.log.len())
            .filter(|&at| own.log.get(at).short() != crate::mode::Mode::N)
            .collect();
        // Between two markers, one record for each entry is enough: the weakest.
        let mut records = Vec::new();
        let mut seen = Map::default();
        for record in own.journal.records.drain(..) {
            let Record::Change(at, earlier) = record else {
                seen = Map::default();
                records.push(record);
                continue;
            };
            let Some(at) = new(at) else { continue };
            let first = *seen.entry(at).or_insert(records.len());
            match records.get_mut(first) {
                Some(Record::Change(_, weakest)) => *weakest = weakest.restored(earlier),
                _ => records.push(Record::Change(at, earlier)),
            }
        }
        own.journal.tidy_size = records.len() + own.shorts.len();
        own.journal.records = records;
    }
}
