//! Strict two-phase locking over fjall.

use std::ops::Bound;

use anyhow::Result;
use fjall::Slice;
use grainlock::range::{Isolation::Serializable, Partitioning, Protocol, Table};
use grainlock::{Granularity, LockManager, Transaction, TransactionOptions, Wait};

use super::kv::{Abort, Engine, Record, TableId, Txn, Work, edited};
use super::profile::{self, Phase};
use super::storage::{FjallStore, Storage, UndoLog};

/// The records in one partition under the partition cover protocol.
pub(super) const PARTITION_RECORDS: usize = 100;

/// The engine that grainlock guards.
pub struct Locking {
    locks: LockManager,
    tables: Vec<Table<FjallStore>>,
}

impl Locking {
    /// Takes over tables that have been loaded, and partitions them if the protocol needs that.
    pub fn new(storage: &Storage, granularity: Granularity, protocol: Protocol) -> Result<Locking> {
        let locks = LockManager::builder().granularity(granularity).build()?;
        let database = locks.resource("db");
        let tables: Vec<_> = (storage.tables.iter().enumerate())
            .map(|(id, store)| Table::new(&locks, database.child(id), store.clone(), protocol))
            .collect::<grainlock::Result<_>>()?;
        if protocol == Protocol::PartitionCover {
            for table in &tables {
                table.repartition(&Partitioning::by_data(PARTITION_RECORDS), Wait::Never)?;
            }
        }
        Ok(Locking { locks, tables })
    }
}

struct LockingTxn<'a> {
    tables: &'a [Table<FjallStore>],
    locks: Transaction,
    undo: UndoLog<'a>,
}

impl Engine for Locking {
    fn attempt(&self, age: &mut Option<u64>, work: &Work<'_>) -> Result<(), Abort> {
        // This covers `begin`, and the release when `txn` is dropped.
        let _phase = profile::enter(Phase::Locking);
        let options = TransactionOptions::new();
        let mut txn = LockingTxn {
            tables: &self.tables,
            locks: (self.locks).begin_with(age.map_or(options, |age| options.age(age))),
            undo: UndoLog::default(),
        };
        *age = Some(txn.locks.age());
        let _phase = profile::enter(Phase::Work);
        let outcome = work(&mut txn);
        txn.undo.finish(outcome)
    }
}

impl Txn for LockingTxn<'_> {
    fn get(&mut self, table: TableId, key: &[u8]) -> Result<Option<Slice>, Abort> {
        let _phase = profile::enter(Phase::Locking);
        Ok(self.tables[table].get(&mut self.locks, Serializable, key)?)
    }

    fn update(
        &mut self,
        table: TableId,
        key: &[u8],
        edit: &dyn Fn(&mut [u8]),
    ) -> Result<Option<Slice>, Abort> {
        let _phase = profile::enter(Phase::Locking);
        let table = &self.tables[table];
        Ok(
            table.update(&mut self.locks, Serializable, key, |store, old| {
                let _phase = profile::enter(Phase::Work);
                self.undo.push(table.store(), key, Some(old.clone()));
                store.set(key, Some(edited(old, edit)))
            })?,
        )
    }

    fn insert(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<bool, Abort> {
        let _phase = profile::enter(Phase::GapLocking);
        let table = &self.tables[table];
        Ok(table.insert(&mut self.locks, Serializable, key, |store| {
            let _phase = profile::enter(Phase::Work);
            self.undo.push(table.store(), key, None);
            store.set(key, Some(value.into()))
        })?)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> Result<bool, Abort> {
        let table = &self.tables[table];
        let old = {
            let _phase = profile::enter(Phase::GapLocking);
            table.delete(&mut self.locks, Serializable, key, |store| {
                store.set(key, None)
            })?
        };
        Ok((old.map(|old| self.undo.push(table.store(), key, Some(old)))).is_some())
    }

    fn scan(
        &mut self,
        table: TableId,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Record>, Abort> {
        let _phase = profile::enter(Phase::Locking);
        let end: Bound<Slice> = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.into()));
        let range = (Bound::Included(from.into()), end);
        let scan = self.tables[table].scan(&mut self.locks, Serializable, range);
        Ok(scan.batch(limit).take(limit).collect::<Result<_, _>>()?)
    }
}
