//! A table's partitions, and the names of its locks.
//!
//! Keys are byte strings under their partition, and a table without partitions is its own. All other
//! names are numbers: a partition's sentinel, and the partitions, whose numbers are never used again.

use std::borrow::Cow;
use std::sync::Arc;

use super::locker::{Locker, Stop};
use super::span::{Span, is_before};
use crate::board::Board;
use crate::config::Request;
use crate::resource::{Child, Resource};
use crate::sync::{AtomicBool, AtomicU64, Ordering, RwLock};

const SENTINEL: u64 = 0;

/// Something to lock in a partition.
#[derive(Clone, Copy)]
pub(super) enum Name<'k> {
    Partition,
    Key(&'k [u8]),
    /// It names the gap after the partition's last key.
    Sentinel,
}

impl<'k> Name<'k> {
    /// What names the gap before a key, or the last gap.
    pub(super) fn of(key: Option<&'k (impl AsRef<[u8]> + ?Sized)>) -> Name<'k> {
        key.map_or(Name::Sentinel, |key| Name::Key(key.as_ref()))
    }
}

/// The keys from `start` up to `end`.
pub(super) struct Partition {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub resource: Resource,
    pub board: Arc<Board>,
    retired: AtomicBool,
}

/// A partition that is borrowed if it cannot be replaced, so that no shared count is written.
pub(super) type Part<'l> = Cow<'l, Arc<Partition>>;

impl Partition {
    fn new(start: Vec<u8>, end: Option<Vec<u8>>, resource: Resource) -> Arc<Partition> {
        Arc::new(Partition {
            start,
            end,
            resource,
            board: Arc::default(),
            retired: AtomicBool::new(false),
        })
    }

    /// The answer stays true for as long as the caller holds a lock in the partition (R5).
    pub(super) fn is_current(&self) -> bool {
        // Relaxed: the partition's lock orders it, and the list's latch shows the successors.
        !self.retired.load(Ordering::Relaxed)
    }

    pub(super) fn span(&self) -> Span<'_> {
        Span {
            from: &self.start,
            to: self.end.as_deref(),
        }
    }

    pub(super) fn has_inside(&self, boundary: &[u8]) -> bool {
        self.start.as_slice() < boundary && is_before(boundary, self.end.as_deref())
    }

    pub(super) fn sentinel(&self) -> Child<'_, u64> {
        self.resource.key(SENTINEL)
    }

    #[cold]
    pub(super) fn handle(&self, name: Name<'_>) -> Resource {
        match name {
            Name::Partition => self.resource.clone(),
            Name::Key(key) => self.resource.child(key),
            Name::Sentinel => self.resource.child(SENTINEL),
        }
    }
}

pub(super) struct Layout {
    /// The table as one partition. Nothing is locked in it if the table is partitioned.
    pub table: Arc<Partition>,
    pub is_partitioned: bool,
    /// In order, and without holes; the first starts at the empty key.
    partitions: RwLock<Vec<Arc<Partition>>>,
    next_number: AtomicU64,
}

impl Layout {
    pub(super) fn new(resource: Resource, is_partitioned: bool) -> Layout {
        let table = Partition::new(Vec::new(), None, resource);
        let first = match is_partitioned {
            true => Partition::new(Vec::new(), None, table.resource.child(SENTINEL + 1)),
            false => Arc::clone(&table),
        };
        Layout {
            table,
            is_partitioned,
            partitions: RwLock::new(vec![first]),
            next_number: AtomicU64::new(SENTINEL + 2),
        }
    }

    pub(super) fn partitions(&self) -> Vec<Arc<Partition>> {
        self.partitions.read().clone()
    }

    /// The last partition whose start `is_reached`. It may be retired at any time.
    #[inline]
    pub(super) fn last(&self, is_reached: impl Fn(&[u8]) -> bool) -> Part<'_> {
        if !self.is_partitioned {
            return Cow::Borrowed(&self.table);
        }
        let partitions = self.partitions.read();
        let after = partitions.partition_point(|partition| is_reached(&partition.start));
        Cow::Owned(Arc::clone(&partitions[after - 1]))
    }

    /// Locks a key in its current partition (R5).
    #[inline]
    pub(super) fn lock_key<E>(
        &self,
        locker: &mut Locker<'_>,
        key: &[u8],
        request: Request,
    ) -> Result<Part<'_>, Stop<E>> {
        loop {
            let partition = self.last(|start| start <= key);
            locker.lock(&partition, Name::Key(key), request)?;
            if partition.is_current() {
                return Ok(partition);
            }
            // These locks protect nothing. Unlocking fails only for one that an escalation has
            // absorbed, and then it goes when the transaction ends.
            let _ = locker.txn.unlock(partition.resource.key(key));
            let _ = locker.txn.unlock(&partition.resource);
        }
    }

    /// Replaces neighbours, which are current and held in X, by partitions that meet at `cuts`.
    pub(super) fn replace(&self, old: &[Arc<Partition>], cuts: &[Vec<u8>]) {
        let first: &Partition = &old[0];
        let last: &Partition = &old[old.len() - 1];
        let starts = std::iter::once(&first.start).chain(cuts).cloned();
        let ends = cuts.iter().cloned().map(Some).chain([last.end.clone()]);
        let new: Vec<_> = starts
            .zip(ends)
            .map(|(start, end)| {
                // Relaxed: the number only has to be unique.
                let number = self.next_number.fetch_add(1, Ordering::Relaxed);
                Partition::new(start, end, self.table.resource.child(number))
            })
            .collect();
        let mut partitions = self.partitions.write();
        let at = partitions.partition_point(|partition| partition.start < first.start);
        for partition in partitions.splice(at..at + old.len(), new) {
            // Relaxed, as in `Partition::is_current`.
            partition.retired.store(true, Ordering::Relaxed);
        }
    }
}
