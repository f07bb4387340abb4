//! What an engine writes first: sharded hash maps under mutexes, with no queue and no deadlock
//! detection. A conflicting request spins, then yields.

use std::collections::hash_map::Entry;

use anyhow::Result;
use crossbeam_utils::{Backoff, CachePadded};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Body, Session, System};
use crate::bench::keys::{Access, Key, Row};

const SHARDS: usize = 1024;
/// An entry's value is this, or else the number of sharers.
const WRITER: u64 = u64::MAX;

type Shard<K> = Mutex<HashMap<K, u64>>;

pub struct MutexMap<K>(Box<[CachePadded<Shard<K>>]>);

impl<K: Key> MutexMap<K> {
    pub fn new() -> Self {
        Self((0..SHARDS).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    fn shard(&self, key: &K) -> &Shard<K> {
        &self.0[key.spread(SHARDS.ilog2())]
    }

    #[inline]
    fn try_lock(&self, row: &Row<K>) -> bool {
        let write = row.access == Access::Write;
        match self.shard(&row.key).lock().entry(row.key) {
            Entry::Vacant(entry) => _ = entry.insert(if write { WRITER } else { 1 }),
            Entry::Occupied(entry) if write || *entry.get() == WRITER => return false,
            Entry::Occupied(entry) => *entry.into_mut() += 1,
        }
        true
    }

    #[inline]
    fn unlock(&self, row: &Row<K>) {
        if let Entry::Occupied(entry) = self.shard(&row.key).lock().entry(row.key) {
            match *entry.get() {
                1 | WRITER => _ = entry.remove(),
                _ => *entry.into_mut() -= 1,
            }
        }
    }
}

impl<K: Key> System<K> for MutexMap<K> {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(self))
    }
}

impl<K: Key> Session<K> for &MutexMap<K> {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        for row in rows {
            let backoff = Backoff::new();
            while !self.try_lock(row) {
                backoff.snooze();
            }
        }
        body.run();
        rows.iter().for_each(|row| self.unlock(row));
        Ok(())
    }
}
