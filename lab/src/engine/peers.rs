//! The engines to compare with: one global mutex, and fjall's optimistic transactions.

use fjall::{Guard, OptimisticWriteTx, PersistMode, Readable, Slice};
use parking_lot::Mutex;

use super::kv::{Abort, Engine, Record, TableId, Txn, Work, edited};
use super::profile::{self, Phase};
use super::storage::{self, FjallStore, Storage, UndoLog};

/// Runs one transaction at a time, writing in place as the locking engine does.
pub struct Serial<'a>(Mutex<&'a Storage>);

impl<'a> Serial<'a> {
    /// Takes over the tables.
    pub fn new(storage: &'a Storage) -> Self {
        Serial(Mutex::new(storage))
    }
}

struct SerialTxn<'a> {
    tables: &'a [FjallStore],
    undo: UndoLog<'a>,
}

impl Engine for Serial<'_> {
    fn attempt(&self, _: &mut Option<u64>, work: &Work<'_>) -> Result<(), Abort> {
        let _phase = profile::enter(Phase::Locking);
        let storage = self.0.lock();
        let _phase = profile::enter(Phase::Work);
        let mut txn = SerialTxn {
            tables: &storage.tables,
            undo: UndoLog::default(),
        };
        let outcome = work(&mut txn);
        txn.undo.finish(outcome)
    }
}

impl SerialTxn<'_> {
    fn set(
        &mut self,
        table: TableId,
        key: &[u8],
        old: Option<Slice>,
        new: Option<Slice>,
    ) -> Result<bool, Abort> {
        self.undo.push(&self.tables[table], key, old);
        self.tables[table].set(key, new)?;
        Ok(true)
    }
}

impl Txn for SerialTxn<'_> {
    fn get(&mut self, table: TableId, key: &[u8]) -> Result<Option<Slice>, Abort> {
        Ok(self.tables[table].keyspace.get(key)?)
    }

    fn update(
        &mut self,
        table: TableId,
        key: &[u8],
        edit: &dyn Fn(&mut [u8]),
    ) -> Result<Option<Slice>, Abort> {
        let old = self.get(table, key)?;
        if let Some(old) = &old {
            self.set(table, key, Some(old.clone()), Some(edited(old, edit)))?;
        }
        Ok(old)
    }

    fn insert(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<bool, Abort> {
        Ok(self.get(table, key)?.is_none() && self.set(table, key, None, Some(value.into()))?)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> Result<bool, Abort> {
        let old = self.get(table, key)?;
        Ok(old.is_some() && self.set(table, key, old, None)?)
    }

    fn scan(
        &mut self,
        table: TableId,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Record>, Abort> {
        let keyspace = &self.tables[table].keyspace;
        let records = keyspace.range::<&[u8], _>(storage::bounds(from, to));
        Ok((records.take(limit).map(Guard::into_inner)).collect::<Result<_, _>>()?)
    }
}

/// fjall's own serializable snapshot isolation.
pub struct Optimistic<'a>(&'a Storage);

impl<'a> Optimistic<'a> {
    /// Takes over the tables.
    pub fn new(storage: &'a Storage) -> Self {
        Optimistic(storage)
    }
}

struct OptimisticTxn<'a> {
    tables: &'a [FjallStore],
    txn: OptimisticWriteTx,
}

impl Engine for Optimistic<'_> {
    fn attempt(&self, _: &mut Option<u64>, work: &Work<'_>) -> Result<(), Abort> {
        let mut txn = OptimisticTxn {
            tables: &self.0.tables,
            txn: (self.0.database.write_tx()?).durability(Some(PersistMode::Buffer)),
        };
        work(&mut txn)?;
        txn.txn.commit()?.map_err(|fjall::Conflict| Abort::Conflict)
    }
}

impl Txn for OptimisticTxn<'_> {
    fn get(&mut self, table: TableId, key: &[u8]) -> Result<Option<Slice>, Abort> {
        Ok(self.txn.get(&self.tables[table].keyspace, key)?)
    }

    fn update(
        &mut self,
        table: TableId,
        key: &[u8],
        edit: &dyn Fn(&mut [u8]),
    ) -> Result<Option<Slice>, Abort> {
        let old = self.get(table, key)?;
        if let Some(old) = &old {
            (self.txn).insert(&self.tables[table].keyspace, key, edited(old, edit));
        }
        Ok(old)
    }

    fn insert(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<bool, Abort> {
        let is_new = self.get(table, key)?.is_none();
        if is_new {
            self.txn.insert(&self.tables[table].keyspace, key, value);
        }
        Ok(is_new)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> Result<bool, Abort> {
        let exists = self.get(table, key)?.is_some();
        if exists {
            self.txn.remove(&self.tables[table].keyspace, key);
        }
        Ok(exists)
    }

    fn scan(
        &mut self,
        table: TableId,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Record>, Abort> {
        let keyspace = &self.tables[table].keyspace;
        Ok(storage::read(&self.txn, keyspace, from, to, limit)?)
    }
}
