//! What an engine writes first: sharded hash maps under mutexes, with no queue and no deadlock
//! detection. A conflicting request spins, then yields.

use std::collections::hash_map::Entry;
use std::hash::Hash;

use anyhow::{Result, ensure};
use crossbeam_utils::{Backoff, CachePadded};
use foldhash::HashMap;
use grainlock_shapes::{self as shapes, Manager};
use parking_lot::lock_api::{Mutex, RawMutex};

use super::{Body, Session, System};
use crate::bench::keys::{Access, Key, Row};

const SHARDS: usize = 1024;
/// An entry's value is this, or else the number of sharers.
const WRITER: u64 = u64::MAX;

type Shard<K, L> = Mutex<L, HashMap<K, u64>>;

pub struct MutexMap<K, L = parking_lot::RawMutex>(Box<[CachePadded<Shard<K, L>>]>);

/// Each method takes a key with the number that chooses its shard.
impl<K: Copy + Eq + Hash, L: RawMutex> MutexMap<K, L> {
    pub fn new() -> Self {
        Self((0..SHARDS).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    fn shard(&self, number: u64) -> &Shard<K, L> {
        &self.0[number.spread(SHARDS.ilog2())]
    }

    #[inline]
    fn try_lock(&self, key: &K, number: u64, write: bool) -> bool {
        match self.shard(number).lock().entry(*key) {
            Entry::Vacant(entry) => _ = entry.insert(if write { WRITER } else { 1 }),
            Entry::Occupied(entry) if write || *entry.get() == WRITER => return false,
            Entry::Occupied(entry) => *entry.into_mut() += 1,
        }
        true
    }

    /// The map knows no owners, so it takes the caller to be the one sharer.
    #[inline]
    fn try_upgrade(&self, key: &K, number: u64) -> bool {
        let mut shard = self.shard(number).lock();
        let sole = shard.get_mut(key).filter(|sharers| **sharers == 1);
        sole.map(|sharers| *sharers = WRITER).is_some()
    }

    #[inline]
    fn unlock(&self, key: &K, number: u64) {
        if let Entry::Occupied(entry) = self.shard(number).lock().entry(*key) {
            match *entry.get() {
                1 | WRITER => _ = entry.remove(),
                _ => *entry.into_mut() -= 1,
            }
        }
    }
}

impl<K: Key, L: RawMutex + Sync> System<K> for MutexMap<K, L> {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(self))
    }
}

impl<K: Key, L: RawMutex> Session<K> for &MutexMap<K, L> {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        for row in rows {
            let backoff = Backoff::new();
            while !self.try_lock(&row.key, row.key.number(), row.access == Access::Write) {
                backoff.snooze();
            }
        }
        body.run();
        rows.iter()
            .for_each(|row| self.unlock(&row.key, row.key.number()));
        Ok(())
    }
}

impl<K: shapes::Key, L: RawMutex + Sync> Manager<K> for MutexMap<shapes::Row<K>, L> {
    /// The rows to release.
    type Locker = Vec<shapes::Row<K>>;

    fn locker(&self, _: usize) -> Self::Locker {
        Vec::new()
    }

    #[inline(always)]
    fn lock(
        &self,
        held: &mut Self::Locker,
        row: &shapes::Row<K>,
        access: shapes::Access,
    ) -> Result<()> {
        let granted = match access {
            shapes::Access::Upgrade => self.try_upgrade(row, row.number()),
            _ => {
                held.push(*row);
                self.try_lock(row, row.number(), access == shapes::Access::Write)
            }
        };
        ensure!(granted, "two transactions of a shape conflict");
        Ok(())
    }

    #[inline(always)]
    fn end(&self, held: &mut Self::Locker) -> Result<()> {
        held.iter().for_each(|row| self.unlock(row, row.number()));
        held.clear();
        Ok(())
    }
}
