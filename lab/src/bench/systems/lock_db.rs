//! lock-db, which leaves waiting to its caller: a conflicting request spins, then yields.

use anyhow::Result;
use crossbeam_utils::Backoff;
use grainlock_shapes::{self as shapes, Manager};
use lock_db::{LockManager, LockMode, ResourceId, TxnId};

use super::{Body, Capacity, Session, System};
use crate::bench::keys::{Access, Key, Row};

pub struct LockDb {
    locks: LockManager,
    /// `release_all` visits every shard, so small transactions release by key.
    release_all: bool,
}

impl LockDb {
    pub fn new(capacity: Capacity) -> Self {
        Self::around(LockManager::new(), capacity)
    }

    /// Its fastest form on few threads: one shard makes one list of a transaction's locks, where
    /// many shards allocate a list each.
    pub fn unsharded(capacity: Capacity) -> Self {
        Self::around(LockManager::with_shards(1), capacity)
    }

    fn around(locks: LockManager, capacity: Capacity) -> Self {
        let release_all = capacity.rows >= locks.shards();
        Self { locks, release_all }
    }
}

impl<K: Key> System<K> for LockDb {
    fn session(&self, thread: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(Locker {
            system: self,
            id: TxnId::new(thread as u64),
        }))
    }
}

struct Locker<'a> {
    system: &'a LockDb,
    id: TxnId,
}

impl<K: Key> Session<K> for Locker<'_> {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        let locks = &self.system.locks;
        for row in rows {
            let mode = match row.access {
                Access::Read => LockMode::Shared,
                Access::Write => LockMode::Exclusive,
                Access::Intend => LockMode::IntentionExclusive,
            };
            let resource = ResourceId::new(row.key.number());
            let backoff = Backoff::new();
            // `request` would also search for deadlocks, under one global mutex.
            while locks.try_acquire(self.id, resource, mode).is_err() {
                backoff.snooze();
            }
        }
        body.run();
        if self.system.release_all {
            locks.release_all(self.id);
        } else {
            for row in rows {
                locks.release(self.id, ResourceId::new(row.key.number()))?;
            }
        }
        Ok(())
    }
}

impl<K: shapes::Key> Manager<K> for LockDb {
    /// An id, and the keys to release unless all are released at once.
    type Locker = (TxnId, Vec<ResourceId>);

    fn locker(&self, id: usize) -> Self::Locker {
        (TxnId::new(id as u64), Vec::new())
    }

    #[inline(always)]
    fn lock(
        &self,
        (id, held): &mut Self::Locker,
        row: &shapes::Row<K>,
        access: shapes::Access,
    ) -> Result<()> {
        let resource = ResourceId::new(row.number());
        let mode = match access {
            shapes::Access::Read => LockMode::Shared,
            shapes::Access::Write | shapes::Access::Upgrade => LockMode::Exclusive,
        };
        if !self.release_all && access != shapes::Access::Upgrade {
            held.push(resource);
        }
        Ok(self.locks.try_acquire(*id, resource, mode)?)
    }

    #[inline(always)]
    fn end(&self, (id, held): &mut Self::Locker) -> Result<()> {
        if self.release_all {
            self.locks.release_all(*id);
        }
        // A row that was read twice is refused the second time.
        held.drain(..)
            .for_each(|it| _ = self.locks.release(*id, it));
        Ok(())
    }
}
