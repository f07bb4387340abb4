//! Scans as their users see them.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::RangeBounds;
use std::panic::RefUnwindSafe;

use super::data::{Outcome, Store, TableError};
use super::isolation::Rule;
use super::locker::Locker;
use super::span::Rest;
use super::stream::ScanStream;
use super::table::Table;
use super::walk::Walk;
use crate::transaction::Transaction;

/// The records of a range, locked as they are read. See [`Table::scan`].
///
/// What it has yielded is protected as the isolation level promises, from where it began to the last
/// record. The rest of the range is protected once it has returned `None`. After an error it yields
/// nothing more, and keeps the locks on what it has passed. Finish or drop it soon: until then it may
/// hold locks that keep writers out of more than the range.
///
/// As an iterator it blocks the thread. A task uses [`next_async`](Self::next_async) or
/// [`into_stream`](Self::into_stream).
#[must_use = "a scan locks and reads nothing until it is iterated"]
pub struct Scan<'a, S: Store> {
    walk: Walk<'a, S>,
    locker: Locker<'a>,
}

// Its filter cannot be reached through a shared reference.
impl<S> RefUnwindSafe for Scan<'_, S> where
    S: Store<Key: RefUnwindSafe, Value: RefUnwindSafe> + RefUnwindSafe
{
}

impl<'a, S: Store> Scan<'a, S> {
    pub(super) fn new(
        table: &'a Table<S>,
        txn: &'a mut Transaction,
        rule: Rule,
        range: impl RangeBounds<S::Key>,
        backwards: bool,
    ) -> Self {
        let start = range.start_bound().map(AsRef::as_ref);
        let end = range.end_bound().map(AsRef::as_ref);
        Scan {
            walk: Walk::new(table, rule, Rest::new(start, end, backwards)),
            locker: Locker::new(txn),
        }
    }

    /// Asks the store for this many new records at a time, and at least one. Set it when the scan
    /// is to stop after a known number. By default batches double from 16 to 256.
    pub fn batch(mut self, records: usize) -> Self {
        self.walk.set_batch(records);
        self
    }

    /// Narrows the range to bounds that are slices, and so need not be keys of the store's type.
    ///
    /// ```
    /// # use grainlock::range::{Isolation::Serializable, Protocol, Table};
    /// # let locks = grainlock::LockManager::new();
    /// # let map = std::collections::BTreeMap::from([(*b"ann", 1), (*b"bea", 2), (*b"bob", 3)]);
    /// # let map = std::sync::RwLock::new(map);
    /// # let table = Table::new(&locks, locks.resource("t"), map, Protocol::Speculative)?;
    /// # let mut txn = locks.begin();
    /// let names = table.scan(&mut txn, Serializable, ..).within(&b"b"[..]..&b"c"[..]);
    /// assert_eq!(names.count(), 2);
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn within<'k>(mut self, range: impl RangeBounds<&'k [u8]>) -> Self {
        let bounds = Rest::new(
            range.start_bound().cloned(),
            range.end_bound().cloned(),
            false,
        );
        self.walk.narrow(bounds.span());
        self
    }

    /// Yields only the records whose key and value match.
    ///
    /// The filter is passed to [`Store::read_filtered`] where records need no locks of their own: in a
    /// partition that is locked whole, and in a scan that takes no locks. Elsewhere every record is
    /// read. Below `Serializable`, one that does not match keeps no lock.
    pub fn matching(
        mut self,
        filter: impl Fn(&[u8], &S::Value) -> bool + Send + Sync + 'a,
    ) -> Self {
        self.walk.add_filter(filter);
        self
    }

    /// The transaction, for any call between two records, such as a write of the last one.
    ///
    /// The scan forgets what it has read ahead. It goes on after the last record that it yielded, and
    /// sees the transaction's own writes from there.
    ///
    /// ```
    /// # use grainlock::range::{Isolation::Serializable, Protocol, Table};
    /// # let locks = grainlock::LockManager::new();
    /// # let map = std::collections::BTreeMap::from([(*b"ann", 1), (*b"bea", 2), (*b"bob", 3)]);
    /// # let map = std::sync::RwLock::new(map);
    /// # let table = Table::new(&locks, locks.resource("t"), map, Protocol::Speculative)?;
    /// # let mut txn = locks.begin();
    /// let mut scan = table.scan_for_update(&mut txn, Serializable, *b"bea"..);
    /// while let Some((key, _)) = scan.next().transpose()? {
    ///     table.delete(scan.transaction(), Serializable, key, |map| {
    ///         Ok(_ = map.write().unwrap().remove(&key))
    ///     })?;
    /// }
    /// assert_eq!(table.store().read().unwrap().len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transaction(&mut self) -> &mut Transaction {
        self.walk.pause(&mut self.locker);
        self.locker.release();
        self.locker.txn
    }

    /// As `next`, but suspends the task. It works on any runtime.
    ///
    /// # Cancel safety
    /// Dropping the future withdraws its request and loses no record, so the scan can go on.
    #[allow(clippy::type_complexity)]
    pub async fn next_async(&mut self) -> Option<Result<(S::Key, S::Value), TableError<S::Error>>> {
        let next = (self.locker)
            .suspend::<_, S>(|locker| self.walk.next(locker))
            .await;
        self.end_if_failed(next).transpose()
    }

    /// Turns the scan into a [`Stream`](futures_core::Stream).
    pub fn into_stream(self) -> ScanStream<'a, S> {
        ScanStream::new(self.walk, self.locker)
    }

    #[inline(never)]
    fn lock_next(&mut self) -> Outcome<bool, S> {
        let next = (self.locker).block::<_, S>(|locker| self.walk.lock_next(locker));
        self.end_if_failed(next)
    }

    fn end_if_failed<T>(&mut self, next: Outcome<T, S>) -> Outcome<T, S> {
        if next.is_err() {
            self.walk.give_up();
            self.locker.release();
        }
        next
    }
}

impl<S: Store> Iterator for Scan<'_, S> {
    type Item = Result<(S::Key, S::Value), TableError<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        // The record moves only once, which matters if it is wider than a few registers.
        if !self.walk.keep_next(&mut self.locker) {
            match self.lock_next() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        self.walk.pass().map(Ok)
    }
}

impl<S: Store> FusedIterator for Scan<'_, S> {}

impl<S: Store> fmt::Debug for Scan<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan")
            .field("table", self.walk.table)
            .finish_non_exhaustive()
    }
}
