//! The scan iterator, and what its protocols share.
//!
//! A protocol reads each batch under short locks. A record's long lock is taken only as it is
//! yielded, so stopping at any point needs nothing but the release of the short ones.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, RangeBounds};

use super::cover::Covering;
use super::data::{Outcome, Records, Store, TableError, is_before, read, successor};
use super::isolation::Rule;
use super::speculate::Speculation;
use super::table::{Protocol, Table};
use crate::mode::Mode;
use crate::transaction::Transaction;

type Record<S> = (<S as Store>::Key, <S as Store>::Value);

const FIRST_BATCH: usize = 16;
const LARGEST_BATCH: usize = 256;

/// The records of a range, locked as they are read. See [`Table::scan`].
///
/// What it has yielded is protected as the isolation level promises, from the start of the range to
/// the last record. The rest of the range is protected once it has returned `None`. After an error
/// it yields nothing more. Finish or drop it soon: until then it may hold a cover that keeps
/// writers out of more than the range.
#[must_use = "a scan locks and reads nothing until it is iterated"]
pub struct Scan<'a, S: Store> {
    cursor: Cursor<'a, S>,
    walk: Walk<S>,
    ready: std::vec::IntoIter<Record<S>>,
    largest_batch: usize,
}

/// The part of the range that has yet to be read.
pub(super) struct Cursor<'a, S> {
    pub table: &'a Table<S>,
    pub txn: &'a mut Transaction,
    pub rule: Rule,
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
    pub batch: usize,
    /// Whether the records of this batch need locks of their own.
    pub locks_records: bool,
}

enum Walk<S: Store> {
    Dirty { is_exhausted: bool },
    Speculative(Speculation<S>),
    Covered(Covering),
    Over,
}

impl<'a, S: Store> Scan<'a, S> {
    pub(super) fn new(
        table: &'a Table<S>,
        txn: &'a mut Transaction,
        rule: Rule,
        range: impl RangeBounds<S::Key>,
    ) -> Self {
        let from = match range.start_bound() {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => successor(key.as_ref()),
            Bound::Unbounded => Vec::new(),
        };
        let to = match range.end_bound() {
            Bound::Included(key) => Some(successor(key.as_ref())),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        let walk = match table.protocol {
            _ if rule.needed == Mode::N => Walk::Dirty {
                is_exhausted: false,
            },
            Protocol::Speculative => Walk::Speculative(Speculation::new()),
            Protocol::TableCover | Protocol::PartitionCover => Walk::Covered(Covering::default()),
        };
        Scan {
            cursor: Cursor {
                table,
                txn,
                rule,
                from,
                to,
                batch: FIRST_BATCH,
                locks_records: rule.keeps_records(),
            },
            walk,
            ready: Vec::new().into_iter(),
            largest_batch: LARGEST_BATCH,
        }
    }

    /// Asks the store for this many new records at a time, and at least one. Set it when the scan
    /// is to stop after a known number. By default batches double from 16 to 256.
    pub fn batch(mut self, records: usize) -> Self {
        self.cursor.batch = records.max(1);
        self.largest_batch = self.cursor.batch;
        self
    }

    /// Fetches the next batch, which may be empty. Returns false at the end of the range.
    fn refill(&mut self) -> Outcome<bool, S> {
        let cursor = &mut self.cursor;
        if !is_before(&cursor.from, cursor.to.as_deref()) {
            return Ok(false);
        }
        let records = match &mut self.walk {
            Walk::Over | Walk::Dirty { is_exhausted: true } => None,
            Walk::Dirty { is_exhausted } => {
                let records = cursor.read(cursor.to.as_deref(), cursor.batch)?;
                *is_exhausted = records.len() < cursor.batch;
                Some(records)
            }
            Walk::Speculative(speculation) => speculation.advance(cursor)?,
            Walk::Covered(covering) => covering.advance(cursor)?,
        };
        let Some(records) = records else {
            return Ok(false);
        };
        if let Some((last, _)) = records.last() {
            cursor.from.clear();
            cursor.from.extend_from_slice(last.as_ref());
            cursor.from.push(0);
            cursor.batch = cursor.batch.saturating_mul(2).min(self.largest_batch);
        }
        self.ready = records.into_iter();
        Ok(true)
    }

    /// Yields a record that needs a lock, or a new batch first.
    fn step(&mut self) -> Outcome<Option<Record<S>>, S> {
        loop {
            if let Some(record) = self.ready.next() {
                let cursor = &mut self.cursor;
                let key = record.0.as_ref();
                match &mut self.walk {
                    _ if !cursor.locks_records => {}
                    Walk::Covered(covering) => covering.keep(cursor, key)?,
                    _ => (cursor.table.layout).lock_key(
                        cursor.txn,
                        Some(key),
                        cursor.rule.kept.into(),
                    )?,
                }
                return Ok(Some(record));
            }
            if !self.refill()? {
                return Ok(None);
            }
        }
    }

    fn stop(&mut self) {
        if !matches!(std::mem::replace(&mut self.walk, Walk::Over), Walk::Over) {
            self.ready = Vec::new().into_iter();
            self.cursor.txn.release_short();
        }
    }
}

impl<S: Store> Cursor<'_, S> {
    /// Reads on from the cursor, without moving it.
    pub(super) fn read(&self, to: Option<&[u8]>, limit: usize) -> Outcome<Records<S>, S> {
        read(&self.table.store, &self.from, to, limit)
    }

    /// The first key past the range and before `end`.
    pub(super) fn key_past_range(&self, end: Option<&[u8]>) -> Outcome<Option<S::Key>, S> {
        let Some(to) = &self.to else { return Ok(None) };
        Ok(read(&self.table.store, to, end, 1)?
            .pop()
            .map(|(key, _)| key))
    }
}

impl<S: Store> Iterator for Scan<'_, S> {
    type Item = Result<(S::Key, S::Value), TableError<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.cursor.locks_records
            && let Some(record) = self.ready.next()
        {
            return Some(Ok(record));
        }
        let item = self.step().transpose();
        if !matches!(item, Some(Ok(_))) {
            self.stop();
        }
        item
    }
}

impl<S: Store> FusedIterator for Scan<'_, S> {}

impl<S: Store> Drop for Scan<'_, S> {
    fn drop(&mut self) {
        self.stop();
    }
}

impl<S: Store> fmt::Debug for Scan<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan")
            .field("table", self.cursor.table)
            .finish_non_exhaustive()
    }
}
