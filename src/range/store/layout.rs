//! A table's partitions, and the names of its locks.
//!
//! Keys are byte strings, under their partition or else under the table. The table's other children
//! are numbers: the sentinel, and the partitions, whose numbers are never used again.

use std::sync::Arc;

use super::data::is_before;
use crate::config::Request;
use crate::error::Result;
use crate::resource::Resource;
use crate::sync::{AtomicBool, AtomicU64, Ordering, RwLock};
use crate::transaction::Transaction;

/// Names the gap after the last key.
const SENTINEL: u64 = 0;

/// The keys from `start` up to `end`.
pub(super) struct Partition {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub resource: Resource,
    retired: AtomicBool,
}

impl Partition {
    fn new(start: Vec<u8>, end: Option<Vec<u8>>, resource: Resource) -> Arc<Partition> {
        Arc::new(Partition {
            start,
            end,
            resource,
            retired: AtomicBool::new(false),
        })
    }

    /// The answer stays true for as long as the caller holds a lock in the partition (R4).
    pub(super) fn is_current(&self) -> bool {
        // Acquire pairs with the Release in `Layout::replace`.
        !self.retired.load(Ordering::Acquire)
    }

    pub(super) fn has_inside(&self, boundary: &[u8]) -> bool {
        self.start.as_slice() < boundary && is_before(boundary, self.end.as_deref())
    }
}

pub(super) struct Layout {
    pub table: Resource,
    /// If not, the only partition is the table itself.
    pub is_partitioned: bool,
    /// In order, and without holes; the first starts at the empty key.
    partitions: RwLock<Vec<Arc<Partition>>>,
    next_number: AtomicU64,
}

impl Layout {
    pub(super) fn new(table: Resource, is_partitioned: bool) -> Layout {
        let whole = match is_partitioned {
            true => table.child(SENTINEL + 1),
            false => table.clone(),
        };
        Layout {
            table,
            is_partitioned,
            partitions: RwLock::new(vec![Partition::new(Vec::new(), None, whole)]),
            next_number: AtomicU64::new(SENTINEL + 2),
        }
    }

    pub(super) fn partitions(&self) -> Vec<Arc<Partition>> {
        self.partitions.read().clone()
    }

    /// Runs `lock` on the partition of `key`, again if that was replaced meanwhile (R4).
    pub(super) fn lock_in(
        &self,
        txn: &mut Transaction,
        key: &[u8],
        mut lock: impl FnMut(&mut Transaction, &Partition) -> Result<()>,
    ) -> Result<Arc<Partition>> {
        loop {
            let partition = {
                let partitions = self.partitions.read();
                Arc::clone(&partitions[position(&partitions, key)])
            };
            lock(txn, &partition)?;
            if partition.is_current() {
                return Ok(partition);
            }
            // These locks protect nothing. Unlocking fails only for one that is not held, or that
            // an escalation has absorbed, and then it goes when the transaction ends.
            let _ = txn.unlock(partition.resource.key(key));
            let _ = txn.unlock(&partition.resource);
        }
    }

    /// Locks a key, or for `None` the sentinel.
    #[inline]
    pub(super) fn lock_key(
        &self,
        txn: &mut Transaction,
        key: Option<&[u8]>,
        request: Request,
    ) -> Result<()> {
        match key {
            None => txn.lock_with(self.table.key(SENTINEL), request),
            Some(key) if !self.is_partitioned => txn.lock_with(self.table.key(key), request),
            Some(key) => self
                .lock_in(txn, key, |txn, partition| {
                    txn.lock_with(partition.resource.key(key), request)
                })
                .map(drop),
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
                Partition::new(start, end, self.table.child(number))
            })
            .collect();
        let mut partitions = self.partitions.write();
        let at = position(&partitions, &first.start);
        for partition in partitions.splice(at..at + old.len(), new) {
            // Release pairs with the Acquire in `Partition::is_current`.
            partition.retired.store(true, Ordering::Release);
        }
    }
}

fn position(partitions: &[Arc<Partition>], key: &[u8]) -> usize {
    partitions.partition_point(|partition| partition.start.as_slice() <= key) - 1
}
