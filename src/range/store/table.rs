//! A store under a locking protocol.

use std::fmt;
use std::ops::RangeBounds;

use super::data::Store;
use super::isolation::{Isolation, RECORD};
use super::layout::Layout;
use super::scan::Scan;
use crate::manager::LockManager;
use crate::mode::Mode;
use crate::resource::Resource;
use crate::transaction::Transaction;

/// How a serializable scan locks keys that it does not know yet. Weaker scans are all speculative.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// Reads a batch of keys and then locks them. If a writer has finished meanwhile, it reads them
    /// again. It locks the least.
    Speculative,
    /// Keeps writers out of the whole table during the scan, and afterwards holds only the keys.
    TableCover,
    /// Locks whole partitions inside the range, and keys only at its two ends. The table has one
    /// partition until it is [repartitioned](Table::repartition).
    PartitionCover,
}

/// An ordered [`Store`] whose reads and writes take the locks that an [`Isolation`] level needs.
///
/// The table does the locking and the reading. The caller writes, in the closures that it passes,
/// and keeps the undo log. To abort, restore the old values **in reverse order**, straight into the
/// store, and then drop the transaction or roll it back to its savepoint. Undoing needs no lock.
///
/// Calls block the thread, and each has an async form. The transaction's timeout bounds the wait for
/// each lock, and one call may take many.
/// Calls may use [`release_short`](Transaction::release_short), so hold no short
/// locks of your own across them.
///
/// ```
/// use std::collections::BTreeMap;
/// use std::sync::RwLock;
/// use std::time::Duration;
///
/// use grainlock::range::{Isolation::Serializable, Protocol, Table};
/// use grainlock::{LockManager, TransactionOptions};
///
/// let locks = LockManager::new();
/// let map = RwLock::new(BTreeMap::from([(*b"ann", 1), (*b"eve", 2), (*b"joe", 3)]));
/// let table = Table::new(&locks, locks.resource("staff"), map, Protocol::Speculative)?;
/// let insert = |txn: &mut _, key: [u8; 3]| {
///     table.insert(txn, Serializable, key, |map| Ok(_ = map.write().unwrap().insert(key, 0)))
/// };
///
/// let mut reader = locks.begin();
/// let found = table.scan(&mut reader, Serializable, *b"abe"..*b"dan");
/// assert_eq!(found.collect::<Result<Vec<_>, _>>()?, [(*b"ann", 1)]);
///
/// let mut writer = locks.begin_with(TransactionOptions::new().timeout(Duration::ZERO));
/// assert!(insert(&mut writer, *b"bob").is_err()); // it would be a phantom
/// assert!(insert(&mut writer, *b"kim")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Table<S> {
    pub(super) locks: LockManager,
    pub(super) store: S,
    pub(super) protocol: Protocol,
    pub(super) layout: Layout,
}

impl<S: Store> Table<S> {
    /// Puts a store under `resource`, a resource of `locks`.
    ///
    /// Everything below `resource` is the table's to name, so make one table for a store and share
    /// it. Locking `resource` itself locks the whole table.
    ///
    /// # Errors
    /// [`Error::Misuse`](crate::Error::Misuse) if the resource is another manager's or past a limit.
    pub fn new(
        locks: &LockManager,
        resource: Resource,
        store: S,
        protocol: Protocol,
    ) -> crate::Result<Table<S>> {
        locks.core().check(resource.0.address())?;
        Ok(Table {
            locks: locks.clone(),
            store,
            protocol,
            layout: Layout::new(resource, protocol == Protocol::PartitionCover),
        })
    }

    /// The store, for undoing and for loading. Access through it takes no locks.
    pub fn store(&self) -> &S {
        &self.store
    }

    /// Iterates over the records of a range in ascending order. Nothing happens before the first
    /// call of `next`. A range that ends before it starts is empty, and locks nothing.
    pub fn scan<'a>(
        &'a self,
        txn: &'a mut Transaction,
        isolation: Isolation,
        range: impl RangeBounds<S::Key>,
    ) -> Scan<'a, S> {
        Scan::new(self, txn, isolation.rule(Mode::S), range, false)
    }

    /// As [`scan`](Self::scan), with exclusive locks.
    pub fn scan_for_update<'a>(
        &'a self,
        txn: &'a mut Transaction,
        isolation: Isolation,
        range: impl RangeBounds<S::Key>,
    ) -> Scan<'a, S> {
        Scan::new(self, txn, isolation.rule(RECORD), range, false)
    }

    /// As [`scan`](Self::scan), in descending order. If the store has no [`Store::read_rev`], it
    /// yields [`Error::Misuse`](crate::Error::Misuse).
    pub fn scan_rev<'a>(
        &'a self,
        txn: &'a mut Transaction,
        isolation: Isolation,
        range: impl RangeBounds<S::Key>,
    ) -> Scan<'a, S> {
        Scan::new(self, txn, isolation.rule(Mode::S), range, true)
    }

    /// As [`scan_rev`](Self::scan_rev), with exclusive locks.
    pub fn scan_rev_for_update<'a>(
        &'a self,
        txn: &'a mut Transaction,
        isolation: Isolation,
        range: impl RangeBounds<S::Key>,
    ) -> Scan<'a, S> {
        Scan::new(self, txn, isolation.rule(RECORD), range, true)
    }
}

impl<S> fmt::Debug for Table<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("resource", &self.layout.table.resource)
            .field("protocol", &self.protocol)
            .finish_non_exhaustive()
    }
}
