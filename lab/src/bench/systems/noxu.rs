//! noxu-txn's lock manager, without the transaction layer above it.

use anyhow::{Result, bail};
use grainlock_shapes::{self as shapes, Manager};
use noxu_txn::{LockGrantType, LockManager, LockType, TxnError};

use super::{Body, Session, System};
use crate::bench::keys::{Access, Key, Row};

pub struct Noxu(LockManager);

impl Noxu {
    /// No timeout, and 256 lock tables. That ties with 64, and beats 16 and 1,024 or more.
    pub fn new() -> Self {
        Self(LockManager::with_config(0, 256))
    }
}

impl<K: Key> System<K> for Noxu {
    fn session(&self, thread: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(Locker {
            locks: &self.0,
            id: thread as i64 + 1,
        }))
    }
}

struct Locker<'a> {
    locks: &'a LockManager,
    id: i64,
}

impl Locker<'_> {
    /// Releases by key, since `release_all_for_locker` searches every table.
    fn release<K: Key>(&self, rows: &[Row<K>]) -> Result<(), TxnError> {
        rows.iter()
            .try_for_each(|row| self.locks.release(row.key.number(), self.id))
    }

    /// Takes all of `rows` or none.
    fn acquire<K: Key>(&self, rows: &[Row<K>]) -> Result<(), TxnError> {
        for (taken, row) in rows.iter().enumerate() {
            // It has no intention modes; a read lock is shared in the same way.
            let mode = match row.access {
                Access::Write => LockType::Write,
                Access::Read | Access::Intend => LockType::Read,
            };
            if let Err(error) = (self.locks).lock(row.key.number(), self.id, mode, false, false) {
                self.release(&rows[..taken])?;
                return Err(error);
            }
        }
        Ok(())
    }
}

impl<K: Key> Session<K> for Locker<'_> {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        // A victim tries again, as it would in an engine.
        while let Err(error) = self.acquire(rows) {
            if !matches!(error, TxnError::Deadlock(_)) {
                return Err(error.into());
            }
        }
        body.run();
        Ok(self.release(rows)?)
    }
}

impl<K: shapes::Key> Manager<K> for Noxu {
    /// An id, and the keys to release.
    type Locker = (i64, Vec<u64>);

    fn locker(&self, id: usize) -> Self::Locker {
        (id as i64 + 1, Vec::new())
    }

    #[inline(always)]
    fn lock(
        &self,
        (id, held): &mut Self::Locker,
        row: &shapes::Row<K>,
        access: shapes::Access,
    ) -> Result<()> {
        let mode = match access {
            shapes::Access::Read => LockType::Read,
            shapes::Access::Write | shapes::Access::Upgrade => LockType::Write,
        };
        match self.0.lock(row.number(), *id, mode, true, false)? {
            LockGrantType::New => held.push(row.number()),
            LockGrantType::Promotion | LockGrantType::Existing => {}
            refusal => bail!("two transactions of a shape conflict: {refusal:?}"),
        }
        Ok(())
    }

    #[inline(always)]
    fn end(&self, (id, held): &mut Self::Locker) -> Result<()> {
        Ok(held
            .drain(..)
            .try_for_each(|key| self.0.release(key, *id))?)
    }
}
