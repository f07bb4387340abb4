//! The floor and the mutex map of `bench`, on the machine's atomics.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use foldhash::fast::FixedState;
use grainlock_machine::model::{Access as Touch, touch};
use grainlock_machine::{AtomicU64, Mutex, label, snooze};
use hashbrown::HashTable;
use hashbrown::hash_table::OccupiedEntry;

use super::systems::Transact;
use crate::bench::keys::{Access, Key, Row};

const WORDS: usize = 1 << 16;
const SHARDS: usize = 1024;
/// An entry's value is this, or else the number of sharers.
const WRITER: u64 = u64::MAX;
/// The control bytes that one probe of a hash table reads.
const GROUP: usize = 16;

fn labelled<T: Default>(count: usize, structure: &'static str) -> Box<[T]> {
    let items: Box<[_]> = (0..count).map(|_| T::default()).collect();
    label(
        items.as_ptr().addr() as u64,
        size_of_val(&*items),
        structure,
    );
    items
}

pub(super) struct Floor(Box<[AtomicU64]>);

impl Floor {
    pub fn new() -> Self {
        Self(labelled(WORDS, "floor word"))
    }
}

impl Transact for Floor {
    fn transact(&self, _: usize, rows: &[Row<u64>], work: &dyn Fn()) {
        let words = rows
            .iter()
            .map(|row| &self.0[row.key.spread(WORDS.ilog2())]);
        for word in words.clone() {
            // Acquire pairs with the `fetch_sub` below.
            if word.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
                word.fetch_add(1, Acquire);
            }
        }
        work();
        words.for_each(|word| _ = word.fetch_sub(1, Release));
    }
}

/// A key and its holders.
type Entry = (u64, u64);

pub(super) struct MutexMap(Box<[CachePadded<Mutex<HashTable<Entry>>>]>);

fn hash(key: u64) -> u64 {
    FixedState::default().hash_one(key)
}

/// Reports the plain memory that a change to an entry uses: the entry, and the control bytes from
/// its own on, which hashbrown keeps in order right after the entries in reverse. Both count as
/// writes from the start, which spares the map the upgrade that a real probe's load would add.
fn touch_entry(entry: &OccupiedEntry<'_, Entry>) {
    let address = std::ptr::from_ref(entry.get()).addr();
    let index = entry.bucket_index();
    let control = address + (index + 1) * size_of::<Entry>() + index;
    label(address as u64, size_of::<Entry>(), "map entry");
    label(control as u64, GROUP, "map control bytes");
    touch(control, GROUP, Touch::Store);
    touch(address, size_of::<Entry>(), Touch::Store);
}

impl MutexMap {
    pub fn new() -> Self {
        Self(labelled(SHARDS, "map shard"))
    }

    /// Replaces a key's holders, where 0 is none, unless `change` refuses.
    fn update(&self, key: u64, change: impl FnOnce(u64) -> Option<u64>) -> bool {
        let mut shard = self.0[key.spread(SHARDS.ilog2())].lock();
        let mut entry = shard
            .entry(hash(key), |entry| entry.0 == key, |entry| hash(entry.0))
            .or_insert((key, 0));
        touch_entry(&entry);
        match change(entry.get().1) {
            None => return false,
            Some(0) => _ = entry.remove(),
            Some(holders) => entry.get_mut().1 = holders,
        }
        true
    }
}

impl Transact for MutexMap {
    fn transact(&self, _: usize, rows: &[Row<u64>], work: &dyn Fn()) {
        for row in rows {
            let join = |holders: u64| match row.access {
                Access::Write => (holders == 0).then_some(WRITER),
                Access::Read | Access::Intend => holders.checked_add(1),
            };
            let mut round = 0;
            while !self.update(row.key, join) {
                snooze(round);
                // Like the real one, it comes to yield but never to sleep.
                round = (round + 1).min(6);
            }
        }
        work();
        for row in rows {
            self.update(row.key, |holders| {
                Some(if holders == WRITER { 0 } else { holders - 1 })
            });
        }
    }
}
